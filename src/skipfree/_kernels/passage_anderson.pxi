# Anderson acceleration, part of passage.pyx.
#
# The differences of the last few steps are kept orthogonal, so the least-squares problem is a
# projection and needs no pivoting.

cdef enum:
    MEMORY = 6

cdef struct Anderson:
    Mat past  # each row: a difference of steps, then the matching difference of iterates
    Mat inverse_norms  # column: 1 over the squared length of each first half
    Mat last, newest  # rows like those of `past`
    Mat weights
    int seen


cdef int start_anderson(Work* w, Anderson* a, Py_ssize_t size) except -1 nogil:
    a.past, a.inverse_norms = matrix(w, MEMORY, 2 * size)[0], matrix(w, MEMORY, 1)[0]
    a.last, a.newest = matrix(w, 1, 2 * size)[0], matrix(w, 1, 2 * size)[0]
    a.weights, a.seen = matrix(w, MEMORY, 1)[0], 0
    return 0


cdef Mat project(Work* w, Anderson* a, double* vector, int used) noexcept nogil:
    """The row of coefficients of `vector` along the first `used` differences."""
    cdef Py_ssize_t size = a.past.cols // 2
    cdef Mat weights = part(w, a.weights, 0, 0, used, 1)
    multiply(w, weights, part(w, a.past, 0, 0, used, size), wrap(w, vector, size, 1))
    times(w, weights, weights, part(w, a.inverse_norms, 0, 0, used, 1))
    return as_row(w, weights)


cdef void accelerate(Work* w, Anderson* a, Mat x, Mat step) noexcept nogil:
    """Move `x` on, given the `step` that the plain iteration would take from it."""
    cdef Py_ssize_t size = a.past.cols // 2
    cdef int lane, used = min(a.seen - 1, MEMORY), slot = (a.seen - 1) % MEMORY
    cdef double* norm
    x, step = flat(w, x, 1), flat(w, step, 1)
    add(w, x, x, step)
    copy(w, part(w, a.newest, 0, 0, 1, size), step)
    copy(w, part(w, a.newest, 0, size, 1, size), x)
    if a.seen:
        norm = at(w, a.inverse_norms, slot, 0)
        fill(w, scalar(w, norm), 0)
        subtract(w, a.last, a.newest, a.last)
        if used:
            multiply_subtract(
                w, a.last, project(w, a, a.last.p, used), part(w, a.past, 0, 0, used, 2 * size)
            )
        copy(w, part(w, a.past, slot, 0, 1, 2 * size), a.last)
        multiply(w, scalar(w, norm), wrap(w, a.last.p, 1, size), wrap(w, a.last.p, size, 1))
        for lane in range(w.width):
            norm[lane] = 1 / norm[lane] if norm[lane] > 1e-100 else 0
        used = min(a.seen, MEMORY)
        multiply_subtract(w, x, project(w, a, step.p, used), part(w, a.past, 0, size, used, size))
    a.last, a.newest, a.seen = a.newest, a.last, a.seen + 1
