# Infinite entries of R, for the kernels that find it from a GTH inverse.

cdef void mark_endless(Work* w, Mat times_, Mat traps, Mat rate_matrix) noexcept nogil:
    """Where a move up can end in a class that never comes down, R counts an infinite time."""
    cdef Py_ssize_t i, j, k, m = rate_matrix.rows
    cdef int lane
    for lane in range(w.width):
        for k in range(m):
            if not at(w, traps, k, 0)[lane]:
                continue
            for j in range(m):
                if at(w, times_, k, j)[lane] > 0:
                    for i in range(m):
                        if at(w, rate_matrix, i, j)[lane] > 0:
                            at(w, rate_matrix, i, j)[lane] = INFINITY
