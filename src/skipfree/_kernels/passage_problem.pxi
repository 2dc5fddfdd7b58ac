# What the routes of passage.pyx share: the model, its residual, and the count of iterations.

cdef struct Problem:
    Model model
    Drift drift
    Py_ssize_t m, count  # phases and blocks
    bint upward  # block 0 goes up, and the result is R
    double tol
    int max_iter
    unsigned alone  # lanes that need the dense back end
    Mat result
    Mat shown  # the iterate that the observer saw last


cdef inline Mat flat(Work* w, Mat a, Py_ssize_t rows) noexcept nogil:
    """The entries of a contiguous matrix, in this many rows."""
    return wrap(w, a.p, rows, a.rows * a.cols // rows)


cdef inline Mat as_row(Work* w, Mat column) noexcept nogil:
    return wrap(w, column.p, 1, column.rows)


cdef inline Mat scalar(Work* w, double* lanes) noexcept nogil:
    return wrap(w, lanes, 1, 1)


cdef inline void make_stochastic(Work* w, Mat a, Mat sums) noexcept nogil:
    row_sums(w, sums, a)
    divide(w, a, a, sums)


cdef void drop_endless(Work* w, Mat a, Mat rate_matrix) noexcept nogil:
    """Zero the entries of `a` where the other is infinite. Both are contiguous."""
    cdef Py_ssize_t i
    for i in range(a.rows * a.ld):
        if rate_matrix.p[i] == INFINITY:
            a.p[i] = 0


cdef int measure(Work* w, Problem* p, Mat solution, double* residual) except -1 nogil:
    """The largest entry of the residual, over the largest rate out of a state."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t k, m = p.m
    cdef Mat total = matrix(w, m, m)[0], earlier = matrix(w, m, m)[0], x = solution
    cdef int lane
    if p.upward:
        x = matrix(w, m, m)[0]
        copy(w, x, solution)
        drop_endless(w, x, solution)
    copy(w, total, block(p.model.blocks, p.count - 1))
    for k in range(p.count - 2, -1, -1):
        total, earlier = earlier, total
        copy(w, total, block(p.model.blocks, k))
        if p.upward:
            multiply_add(w, total, x, earlier)
        else:
            multiply_add(w, total, earlier, x)
        if k == 1:
            subtract(w, diagonal(w, total), diagonal(w, total), p.model.outflow)
        tick(w, 2.0 * m * m * m)
    if p.upward:
        drop_endless(w, total, solution)
    largest(w, total, residual)
    for lane in range(w.width):
        residual[lane] /= p.model.fastest[lane]
    release(w, start)
    return 0


cdef int end_step(Work* w, Problem* p, unsigned active, unsigned done) except -1 nogil:
    """Count an iteration, whose iterate is p.result, and return the lanes that go on."""
    cdef double change, residual
    cdef int lane
    if w.observed:
        subtract(w, p.shown, p.shown, p.result)
        largest(w, p.shown, &change)
        copy(w, p.shown, p.result)
        measure(w, p, p.result, &residual)
        observe(w, p.result, change, residual, 0)
    for lane in range(w.width):
        w.iterations[lane] += active >> lane & 1
        if w.iterations[lane] == p.max_iter:
            fail(w, active & ~done & 1 << lane, NOT_CONVERGED)
    return active & ~done & healthy(w)
