# What the methods share, part of named.pyx.


cdef inline void add_identity(Work* w, Mat a, double factor) noexcept nogil:
    add(w, diagonal(w, a), diagonal(w, a), wrap(w, &factor, 1, 1))


cdef int negated_inverse(Work* w, const Task* t, Mat a, Mat sums) except -1 nogil:
    """a = (-a)^-1, or the status BREAKDOWN and a return of 0.

    Without a shift -a is an M-matrix with row sums `sums`, and elimination need not subtract.
    """
    if t.plain:
        invert(w, a, sums, NULL)
        return 1
    scale(w, a, -1, a)
    return pivoted_inverse(w, a)


cdef int pivoted_inverse(Work* w, Mat a) except -1 nogil:
    if inverse(w, a):
        return 1
    fail(w, 1, BREAKDOWN)
    return 0


cdef int next_step(Work* w, const Task* t, int usual_limit) except -1 nogil:
    """Count one more iteration, if the last went well and the limit allows."""
    if w.iterations[0] >= (t.max_iter or usual_limit):
        fail(w, 1, NOT_CONVERGED)
    if w.status[0] != SUCCESS:
        return 0
    w.iterations[0] += 1
    return 1


cdef int confirm(Work* w, Task* t) except -1 nogil:
    """Whether the answer is right, once cleared of stray rounding. If so, it is left cleared."""
    cdef Mark start = mark(w)
    cdef Mat tidy = matrix(w, t.answer.rows, t.answer.rows)[0]
    cdef double zero = 0, limit = error_limit(t.tol)
    if isfinite(norm(w, t.answer)):
        maximum(w, tidy, t.answer, wrap(w, &zero, 1, 1))
        if not t.is_rate:
            times(w, tidy, tidy, t.equation.live)
        t.confirmed = (
            is_accurate_pair(w, &t.equation, tidy, t.is_rate, limit) if t.is_qbd
            else is_accurate(w, &t.equation, tidy, limit)
        )
    if t.confirmed:
        copy(w, t.answer, tidy)
    release(w, start)
    return t.confirmed


cdef double residual_of_answer(Work* w, const Task* t) except -1 nogil:
    """The largest entry of the residual, over the largest rate out of a state."""
    cdef Py_ssize_t k, m = t.answer.rows
    cdef Mat blocks = matrix(w, t.equation.given.rows, m)[0], outflow = matrix(w, m, 1)[0]
    cdef Mat residual = matrix(w, m, m)[0], partial = matrix(w, blocks.rows - m, m)[0]
    copy(w, blocks, t.equation.given)
    copy(w, outflow, t.equation.given_leak)
    for k in range(t.equation.count):
        add_row_sums(w, outflow, block(blocks, k))
    scale(w, diagonal(w, block(blocks, 1)), -1, outflow)
    if t.is_rate:
        multiply_add(w, block(blocks, 1), t.answer, block(blocks, 0))
        copy(w, residual, block(blocks, 2))
        multiply_add(w, residual, t.answer, block(blocks, 1))
    else:
        horner(w, blocks, t.answer, partial, residual)
    return norm(w, residual) / (norm(w, outflow) or 1)


cdef int show(Work* w, const Task* t) except -1 nogil:
    """Give the answer so far to the observer, if there is one. Returns whether to stop."""
    if not w.observed:
        return 0
    cdef Mark start = mark(w)
    cdef double change = distance(w, t.answer, t.shown), residual = residual_of_answer(w, t)
    release(w, start)
    copy(w, t.shown, t.answer)
    return observe(w, t.answer, change, residual, 0)
