# Newton's method for a recurrent chain whose phases mix slowly. Part of passage.pyx; dense only.
#
# Such an equation magnifies errors in the residual by the mixing time, so the residual is found to
# 26 more bits. From zero the iterates rise to G, but only by a bit a step near null recurrence. So
# once they are nearly stochastic they are made so, and the eigenvalue 1 is left out of the steps.
# That may lead to another solution, which is noticed: the rise then resumes, and tries again later.

cdef double SPLITTER = 1.5 * 2.0 ** 26  # adding it rounds to a multiple of 2^-26
cdef double LARGEST_GAIN = 1e9  # of an error in the residual, which is about 1e-23
cdef int RISING_STEPS = 60, FINAL_STEPS = 8

# A matrix with entries of at most 1, as high + low. Products of high parts, and the sums of those
# along a row of weight at most 2, are exact.
cdef struct Split:
    Mat high, low

cdef struct Newton:
    Split blocks  # each row times a power of two that brings its outflow near 1; true diagonal
    Split x, total, earlier
    Mat partial  # H_1, H_2, ...
    Mat rising, last_rise
    bint hopeless  # the equation magnifies rounding too much


cdef int make_split(Work* w, Split* s, Py_ssize_t rows, Py_ssize_t cols) except -1 nogil:
    s.high, s.low = matrix(w, rows, cols)[0], matrix(w, rows, cols)[0]
    return 0


cdef void split(Work* w, Split* s, Mat a) noexcept nogil:
    add(w, s.high, a, scalar(w, &SPLITTER))
    subtract(w, s.high, s.high, scalar(w, &SPLITTER))
    subtract(w, s.low, a, s.high)


cdef void close_rows(Work* w, Mat blocks, Mat sums) noexcept nogil:
    cdef Py_ssize_t k
    fill(w, sums, 0)
    for k in range(blocks.rows // blocks.cols):
        add_row_sums(w, sums, block(blocks, k))
    scale(w, diagonal(w, block(blocks, 1)), -1, sums)


cdef int start_newton(Work* w, Problem* p, Iteration* it, Newton* n) except -1 nogil:
    cdef Py_ssize_t k, m = p.m
    make_split(w, &n.blocks, p.count * m, m)
    make_split(w, &n.x, m, m)
    make_split(w, &n.total, m, m)
    make_split(w, &n.earlier, m, m)
    n.partial = matrix(w, (p.count - 1) * m, m)[0]
    n.rising, n.last_rise, n.hopeless = matrix(w, m, m)[0], matrix(w, m, m)[0], False
    for k in range(m):
        it.column.p[k] = power_of_two_scale(p.model.outflow.p[k]) / 2
    for k in range(p.count):
        times(w, block(n.blocks.low, k), block(it.chain.blocks, k), it.column)
    split(w, &n.blocks, n.blocks.low)
    close_rows(w, n.blocks.high, it.column)
    close_rows(w, n.blocks.low, it.column)
    return 0


cdef int fine_residual(Work* w, Problem* p, Iteration* it, Newton* n) except -1 nogil:
    """Horner's rule in split arithmetic: fills `partial`, and puts the residual of X in `step`."""
    cdef Py_ssize_t k
    cdef Mat rounded
    split(w, &n.x, it.x)
    for k in range(p.count - 1, -1, -1):
        copy(w, n.total.high, block(n.blocks.high, k))
        copy(w, n.total.low, block(n.blocks.low, k))
        if k < p.count - 1:
            multiply_add(w, n.total.high, n.earlier.high, n.x.high)
            multiply_add(w, n.total.low, n.earlier.high, n.x.low)
            multiply_add(w, n.total.low, n.earlier.low, it.x)
        rounded = block(n.partial, k - 1) if k else it.step
        add(w, rounded, n.total.high, n.total.low)
        split(w, &n.earlier, rounded)
        subtract(w, n.earlier.low, n.total.high, n.earlier.high)
        add(w, n.earlier.low, n.earlier.low, n.total.low)
        tick(w, 6.0 * p.m * p.m * p.m)
    return 0


cdef int without_unit_root(Work* w, Iteration* it) except -1 nogil:
    """Take the part along X's stationary law out of `step`, and out of X into `other_spare`."""
    cdef Mat law = part(w, it.tail, 0, 0, 1, it.x.cols), traps = wrap(w, it.level.p, it.x.rows, 1)
    cdef double total
    copy(w, it.spare, it.x)
    fill(w, it.column, 0)
    invert(w, it.spare, it.column, &traps)
    multiply(w, law, as_row(w, traps), it.spare)
    make_stochastic(w, law, scalar(w, &total))
    subtract(w, it.other_spare, it.x, law)
    row_sums(w, it.column, it.step)
    multiply_subtract(w, it.step, it.column, law)
    return 0


cdef int end_newton_step(Work* w, Problem* p, Iteration* it, bint done) except -1 nogil:
    """Returns whether to go on."""
    if done or w.observed:
        copy(w, it.image, it.x)
        publish(w, p, it, 1)
    return end_step(w, p, 1, done)


cdef int is_trustworthy(Work* w, Problem* p, Iteration* it, Newton* n) except -1 nogil:
    """Whether the solution X is the minimal one, and rounding cannot have moved it far."""
    cdef double shrink = 1 - 0.1 / LARGEST_GAIN, gain, spread = 1, size = 1
    cdef Py_ssize_t i
    for i in range(p.m * p.m):
        it.step.p[i] = sin(1.0 + i * i)  # noise, which no mode will be blind to
    without_unit_root(w, it)
    if not newton_step(w, n.partial, it.other_spare, it.step):
        return 0
    largest(w, it.step, &gain)
    if it.chain.rescaled:
        times(w, it.spare, it.x, it.chain.factors)
        largest(w, it.spare, &size)
        largest(w, it.chain.factors, &spread)
    n.hopeless = not gain * max(spread / size, 1.0) <= LARGEST_GAIN
    sum_series(w, p, it, &shrink)
    return not (n.hopeless or invert_with_tail(w, it))


cdef int polish(Work* w, Problem* p, Iteration* it, Newton* n) except -1 nogil:
    """Take a stochastic X to the solution next to it. Returns whether that is G."""
    cdef double size, before = INFINITY, zero = 0
    cdef bint done
    cdef int _
    for _ in range(FINAL_STEPS):
        fine_residual(w, p, it, n)
        without_unit_root(w, it)
        if not newton_step(w, n.partial, it.other_spare, it.step):
            return 0
        largest(w, it.step, &size)
        if not size < min(before, 1.0):
            return 0
        add(w, it.x, it.x, it.step)
        maximum(w, it.x, it.x, scalar(w, &zero))
        make_stochastic(w, it.x, it.column)
        done, before = size <= (p.tol if p.tol > TARGET else TARGET), size
        if done and not is_trustworthy(w, p, it, n):
            return 0
        if not end_newton_step(w, p, it, done):
            return done
    return 0


cdef int newton(Work* w, Problem* p, Iteration* it, bint close) except -1 nogil:
    """Returns whether it found G. If X is `close` to that, it starts there."""
    cdef Newton n
    cdef double missing, threshold = 1e-2, zero = 0, one = 1, tiny = 1e-300
    cdef Mat gaps = matrix(w, p.m, 1)[0]
    cdef int _
    start_newton(w, p, it, &n)
    if close and polish(w, p, it, &n):
        return 1
    fill(w, n.rising, 0)
    for _ in range(RISING_STEPS):
        if n.hopeless or not healthy(w):
            break
        copy(w, it.x, n.rising)
        fine_residual(w, p, it, &n)
        if not newton_step(w, n.partial, it.x, it.step):
            break
        maximum(w, n.last_rise, it.step, scalar(w, &tiny))
        add(w, it.x, it.x, it.step)
        maximum(w, it.x, it.x, scalar(w, &zero))
        copy(w, n.rising, it.x)
        row_sums(w, gaps, it.x)
        largest(w, gaps, &missing)
        if not (missing < 1 + 1e-3 and end_newton_step(w, p, it, False)):
            break
        subtract(w, gaps, gaps, scalar(w, &one))
        largest(w, gaps, &missing)
        if missing > threshold:
            continue
        # What a row lacks is likely to go where its last step went.
        make_stochastic(w, n.last_rise, it.column)
        times(w, n.last_rise, n.last_rise, gaps)
        subtract(w, it.x, it.x, n.last_rise)
        maximum(w, it.x, it.x, scalar(w, &zero))
        make_stochastic(w, it.x, it.column)
        if polish(w, p, it, &n):
            return 1
        threshold = missing / 100
        if threshold < 1e-10:
            break
    return 0
