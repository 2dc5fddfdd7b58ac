# Cyclic and logarithmic reduction of a QBD, and Hunt's four routes to R; part of named.pyx.
#
# Step j of "cr" gives G(2^j), over the paths that stay below level 2^j; "lr" gives G(2^j - 1).
# Without a shift the row sums of each matrix to invert are carried along, so nothing subtracts.

cdef double NEGLIGIBLE = 1e-100  # an increment that no slow phase could still build on

cdef struct Stage:
    Mat down, local, up, leak  # the chain watched on every 2^j-th level
    Mat falls, rises, lost  # those three times (-local)^-1, on the left or for (LR)* on the right
    Mat total  # the sum that converges: U, or G or R less its correction
    Mat total_leak  # column: the killing on those paths
    Mat escape  # the paths that `total` leaves out, because they go too far
    Mat increment  # what the last step added to `total`
    Mat times  # (-U)^-1 so far, in cyclic reduction
    Mat spare, column


cdef int start_stage(Work* w, const Task* t, Stage* s) except -1 nogil:
    cdef Py_ssize_t m = t.answer.rows
    cdef Mat room = matrix(w, 7 * m, m)[0]
    s.down, s.local = block(t.shifted.blocks, 0), block(t.shifted.blocks, 1)
    s.up = block(t.shifted.blocks, 2)
    s.falls, s.rises, s.total = block(room, 0), block(room, 1), block(room, 2)
    s.escape, s.increment, s.times = block(room, 3), block(room, 4), block(room, 5)
    s.spare = block(room, 6)
    s.leak, s.lost = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    s.total_leak, s.column = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    copy(w, s.leak, t.equation.leak)
    if is_cyclic(t):
        copy(w, s.total, s.local)
        copy(w, s.total_leak, s.leak)
    else:
        fill(w, s.total, 0)
        fill(w, s.total_leak, 0)
        identity(w, s.escape)
    return 0


cdef inline bint is_cyclic(const Task* t) noexcept nogil:
    return t.algorithm == CR or t.algorithm == H_STAR or t.algorithm == HU


cdef inline void replace(Work* w, Stage* s, Mat* c, Mat a, Mat b) noexcept nogil:
    """c = a b, where c may be a or b."""
    multiply(w, s.spare, a, b)
    c[0], s.spare = s.spare, c[0]


cdef int eliminate(Work* w, const Task* t, Stage* s) except -1 nogil:
    """Fill `falls`, `rises` and `lost`."""
    row_sums(w, s.column, s.down)
    add_row_sums(w, s.column, s.up)
    add(w, s.column, s.column, s.leak)
    copy(w, s.spare, s.local)
    negated_inverse(w, t, s.spare, s.column)
    if t.algorithm == LR_STAR:
        multiply(w, s.falls, s.down, s.spare)
        multiply(w, s.rises, s.up, s.spare)
    else:
        multiply(w, s.falls, s.spare, s.down)
        multiply(w, s.rises, s.spare, s.up)
    multiply(w, s.lost, s.spare, s.leak)
    return 0


cdef void cyclic_step(Work* w, Stage* s) noexcept nogil:
    multiply(w, s.increment, s.up, s.falls)
    add(w, s.total, s.total, s.increment)
    add(w, s.local, s.local, s.increment)
    multiply_add(w, s.local, s.down, s.rises)
    multiply_add(w, s.total_leak, s.up, s.lost)
    multiply_add(w, s.leak, s.up, s.lost)
    multiply_add(w, s.leak, s.down, s.lost)
    replace(w, s, &s.down, s.down, s.falls)
    replace(w, s, &s.up, s.up, s.rises)


cdef void logarithmic_step(Work* w, Stage* s) noexcept nogil:
    multiply(w, s.increment, s.escape, s.falls)
    add(w, s.total, s.total, s.increment)
    multiply_add(w, s.total_leak, s.escape, s.lost)
    replace(w, s, &s.escape, s.escape, s.rises)
    multiply(w, s.local, s.falls, s.rises)
    multiply_add(w, s.local, s.rises, s.falls)
    add_identity(w, s.local, -1)
    copy(w, s.leak, s.lost)
    multiply_add(w, s.leak, s.falls, s.lost)
    multiply_add(w, s.leak, s.rises, s.lost)
    multiply(w, s.down, s.falls, s.falls)
    multiply(w, s.up, s.rises, s.rises)


cdef void dual_logarithmic_step(Work* w, Stage* s) noexcept nogil:
    # The dual's blocks are not stochastic, so the chain stays undivided, where row sums are known.
    multiply(w, s.increment, s.rises, s.escape)
    add(w, s.total, s.total, s.increment)
    replace(w, s, &s.escape, s.falls, s.escape)
    multiply_add(w, s.local, s.rises, s.down)
    multiply_add(w, s.local, s.falls, s.up)
    multiply_add(w, s.leak, s.up, s.lost)
    multiply_add(w, s.leak, s.down, s.lost)
    replace(w, s, &s.down, s.falls, s.down)
    replace(w, s, &s.up, s.rises, s.up)


cdef void unscale_rate(Work* w, const Task* t, Mat result, Mat rate) noexcept nogil:
    """Dividing rows by their pace leaves G alone, but changes R by a similarity."""
    times(w, result, rate, t.equation.pace)
    divide(w, result, result, wrap(w, t.equation.pace.p, 1, rate.rows))


cdef int rate_through_u(Work* w, const Task* t, Stage* s, Mat missed) except -1 nogil:
    """Turn the answer from G into R. The column `missed` is 1 - G e, and `times` gets (-U)^-1."""
    cdef Mat up = block(t.equation.blocks, 2)
    row_sums(w, s.column, block(t.equation.blocks, 0))
    add(w, s.column, s.column, t.equation.leak)
    multiply_add(w, s.column, up, missed)
    copy(w, s.times, block(t.equation.blocks, 1))
    multiply_add(w, s.times, up, t.answer)
    negated_inverse(w, t, s.times, s.column)
    multiply(w, t.answer, up, s.times)
    return 0


cdef int approximate(
    Work* w, const Task* t, Stage* s, double* escape, double* step
) except -1 nogil:
    """Form the answer so far, with the sizes of what it leaves out and of its last increment."""
    cdef Mat down = block(t.equation.blocks, 0), up = block(t.equation.blocks, 2)
    if t.algorithm == LR_STAR:
        add(w, t.answer, s.total, t.shifted.rate_correction)
        unscale_rate(w, t, t.answer, t.answer)
        unscale_rate(w, t, s.spare, s.escape)
        escape[0] = norm(w, s.spare)
        unscale_rate(w, t, s.spare, s.increment)
        step[0] = norm(w, s.spare) / max(1.0, norm(w, t.answer))
        return 0
    if is_cyclic(t):
        row_sums(w, s.column, down)
        add_row_sums(w, s.column, s.up)
        add(w, s.column, s.column, s.total_leak)
        copy(w, s.times, s.total)
        negated_inverse(w, t, s.times, s.column)
        # The total tends to U under any shift, so the original blocks complete it.
        if t.algorithm == H_STAR:
            multiply(w, t.answer, up, s.times)
        else:
            multiply(w, t.answer, s.times, down)
        multiply(w, s.spare, s.times, s.increment)
        step[0] = norm(w, s.spare)
        multiply(w, s.escape, s.times, s.up)
        multiply(w, s.lost, s.times, s.total_leak)
    else:
        add(w, t.answer, s.total, t.shifted.correction)
        step[0] = norm(w, s.increment)
        copy(w, s.lost, s.total_leak)
    escape[0] = norm(w, s.escape)
    if t.algorithm == HU or t.algorithm == LRU:
        add_row_sums(w, s.lost, s.escape)
        rate_through_u(w, t, s, s.lost)
        multiply(w, s.spare, up, s.escape)
        multiply(w, s.increment, s.times, s.spare)
        escape[0] = norm(w, s.increment)
    if t.is_rate:
        unscale_rate(w, t, t.answer, t.answer)
    return 0


cdef double far_side(Work* w, const Task* t, Stage* s) noexcept nogil:
    """The size of what multiplies `escape` in the error: a high power of G, or of R for (LR)*."""
    cdef double size
    if t.algorithm == LR_STAR:
        unscale_rate(w, t, s.spare, s.rises)
    size = norm(w, s.spare if t.algorithm == LR_STAR else s.falls)
    return size * size


cdef int reduction(Work* w, Task* t) except -1 nogil:
    cdef Py_ssize_t m = t.answer.rows
    cdef Stage s
    cdef double escape, step, far, target = t.target / 2
    start_stage(w, t, &s)
    while next_step(w, t, 1200 if t.plain else 100):
        eliminate(w, t, &s)
        if is_cyclic(t):
            cyclic_step(w, &s)
        elif t.algorithm == LR_STAR:
            dual_logarithmic_step(w, &s)
        else:
            logarithmic_step(w, &s)
        tick(w, 20.0 * m * m * m)
        far, step = far_side(w, t, &s), norm(w, s.increment)
        if not isfinite(far + step):
            fail(w, 1, BREAKDOWN)
        # Forming the answer can cost a third of a step, so it waits until the end may be near.
        if not w.observed and min(far, step, norm(w, s.up)) > sqrt(target):
            continue
        approximate(w, t, &s, &escape, &step)
        if w.status[0] != SUCCESS or show(w, t):
            break
        # A small increment alone could be the start of a slow phase's. After a shift nothing
        # better is known, and the final check stands guard.
        if min(escape, far * max(escape, 1.0)) <= target:
            break
        # With classes of both drifts neither factor vanishes, but their product does. It may
        # also be zero at first, until paths are long enough to pass through every phase.
        if step <= NEGLIGIBLE and m >> min(w.iterations[0] // 2, 30) == 0:
            break
        if not t.plain and max(step * step, escape * far) <= target / 16:
            if not t.tol or confirm(w, t):
                break
    return 0
