# The three functional iterations and Newton's, part of named.pyx.

cdef double NOISE = 1e-13  # a smaller relative change is too rough to give a rate
cdef double DIVERGED = 1e8  # G is substochastic

# sum(blocks[k] x^(k - 1), k >= 1), evaluated over the blocks that are not zero.
cdef struct Series:
    Mat blocks
    Py_ssize_t terms, squarings
    Py_ssize_t* used  # descending, and ending in 1
    Mat squares  # a stack of x^2, x^4, ...
    Mat sum, spare

# The rate at which changes shrink, measured over the last one or two eightfold falls.
cdef struct Progress:
    double older, newer
    int older_step, newer_step
    double rate  # fixed once changes sink into NOISE; until then 0
    double expected  # the change that this rate predicts


cdef int first_iterate(Work* w, Task* t) except -1 nogil:
    """Zero, or after a shift a matrix of rank one with G's dominant eigenvalue and vector."""
    cdef Mark start = mark(w)
    cdef Shifted both = t.shifted
    if t.shifted.outer and not t.shifted.inner:  # from zero the first step would overshoot
        apply_shift(w, &t.equation, SHIFT_DOUBLE, &both)
    copy(w, t.answer, both.correction)
    release(w, start)
    return 0


cdef int prepare_series(Work* w, Series* s, Mat blocks) except -1 nogil:
    cdef Py_ssize_t k, m = blocks.cols, count = blocks.rows // m
    s.blocks, s.terms, s.squarings = blocks, 0, 0
    s.used = <Py_ssize_t*>allocate(w, count)
    for k in range(count - 1, 0, -1):
        if k == 1 or norm(w, block(blocks, k)) > 0:
            while s.terms and (s.used[s.terms - 1] - k) >> s.squarings > 1:
                s.squarings += 1
            s.used[s.terms] = k
            s.terms += 1
    s.squares = matrix(w, s.squarings * m, m)[0]
    s.sum, s.spare = matrix(w, m, m)[0], matrix(w, m, m)[0]
    return 0


cdef inline Mat square(const Series* s, Mat x, Py_ssize_t times_) noexcept nogil:
    return block(s.squares, times_ - 1) if times_ else x


cdef int sum_series(Work* w, Series* s, Mat x) except -1 nogil:
    cdef Py_ssize_t i, bit, gap
    for bit in range(s.squarings):
        multiply(w, square(s, x, bit + 1), square(s, x, bit), square(s, x, bit))
    copy(w, s.sum, block(s.blocks, s.used[0]))
    for i in range(1, s.terms):
        gap = s.used[i - 1] - s.used[i]
        for bit in range(s.squarings + 1):
            if gap >> bit & 1:
                multiply(w, s.spare, s.sum, square(s, x, bit))
                s.sum, s.spare = s.spare, s.sum
        add(w, s.sum, s.sum, block(s.blocks, s.used[i]))
        tick(w, 2.0 * x.rows * x.rows * x.rows)
    return 0


cdef double remaining_error(Progress* p, int step, double change, double target) noexcept nogil:
    """change / (1 - rate), or infinity while that is surely above `target`."""
    cdef double rate
    if change == 0:
        return 0
    if p.rate:
        p.expected *= p.rate
        return min(change, p.expected) / (1 - p.rate)
    if change > p.newer:  # the changes have not begun to fall
        p.older = p.newer = change
        p.older_step = p.newer_step = step
    elif 8 * change < p.newer:
        p.older, p.older_step, p.newer, p.newer_step = p.newer, p.newer_step, change, step
    if change > max(target, NOISE) or (step == p.older_step and change > NOISE):
        return INFINITY
    rate = pow(change / p.older, 1.0 / (step - p.older_step)) if step > p.older_step else 0.5
    if change <= NOISE and rate < 1:
        p.rate, p.expected = max(rate, 1e-3), change
    return change / (1 - rate) if rate < 1 else INFINITY


cdef int fixed_point_form(Work* w, const Task* t, Mat blocks) except -1 nogil:
    """Rewrite sum(blocks[k] x^k) = 0 as the natural or traditional map of x."""
    cdef Py_ssize_t k, m = blocks.cols
    cdef Mat local = matrix(w, m, m)[0], exits = matrix(w, m, 1)[0], spare = matrix(w, m, m)[0]
    if t.algorithm == NATURAL:
        for k in range(t.equation.count):
            times(w, block(blocks, k), block(blocks, k), t.equation.pace)
        add_identity(w, block(blocks, 1), 1)
        return 0
    copy(w, local, block(blocks, 1))
    fill(w, block(blocks, 1), 0)
    copy(w, exits, t.equation.leak)
    for k in range(t.equation.count):
        add_row_sums(w, exits, block(blocks, k))
    negated_inverse(w, t, local, exits)
    for k in range(t.equation.count):
        multiply(w, spare, local, block(blocks, k))
        copy(w, block(blocks, k), spare)
        tick(w, 2.0 * m * m * m)
    return 0


cdef double damp(Work* w, Mat step, Mat last, double damping) noexcept nogil:
    """The share of a step to take, given the share so far.

    Sending a root to infinity can give the map a slope below -1 at G. Steps then swing back and
    forth without shrinking, and a shorter one cancels the swing.
    """
    cdef double slope = dot(step, last) / dot(last, last)
    return damping / min(1 - slope, 4.0) if slope < -0.9 and norm(w, last) > NOISE else damping


cdef int apply_map(Work* w, const Task* t, Series* series, Mat x, Mat image) except -1 nogil:
    cdef Mat down = block(series.blocks, 0), exits, least
    sum_series(w, series, x)
    if t.algorithm != U_BASED:
        copy(w, image, down)
        multiply_add(w, image, series.sum, x)
        return 0
    cdef Mark start = mark(w)
    exits, least = matrix(w, x.rows, 1)[0], matrix(w, x.rows, 1)[0]
    if t.plain:  # the row sums of -U, which rounding must not take below the direct ways out
        row_sums(w, least, down)
        add(w, least, least, t.equation.leak)
        row_sums(w, exits, series.sum)
        scale(w, exits, -1, exits)
        maximum(w, exits, exits, least)
    negated_inverse(w, t, series.sum, exits)
    multiply(w, image, series.sum, down)
    release(w, start)
    return 0


cdef int functional_iteration(Work* w, Task* t) except -1 nogil:
    cdef Py_ssize_t m = t.answer.rows
    cdef Mat x = matrix(w, m, m)[0], image = matrix(w, m, m)[0], origin = matrix(w, m, m)[0]
    cdef Mat last = matrix(w, m, m)[0]
    cdef Series series
    cdef Progress progress = Progress(0, 0, 0, 0, 0, 0)
    cdef double size, change, damping = 1, target = t.target, floor = norm(w, t.shifted.correction)
    if t.algorithm != U_BASED:
        fixed_point_form(w, t, t.shifted.blocks)
    prepare_series(w, &series, t.shifted.blocks)
    # Cheap steps may be many: the usual limit is some seconds of work.
    cdef double cost = (series.terms + 2) * (2.0 * m * m * m + 2000)
    cdef int limit = <int>min(max(1e10 / cost, 1e4), 1e6)
    subtract(w, origin, t.answer, t.shifted.correction)
    copy(w, x, origin)
    fill(w, last, 0)
    while next_step(w, t, limit):
        apply_map(w, t, &series, x, image)
        subtract(w, x, x, image)
        if t.shifted.outer:
            damping = damp(w, x, last, damping)
            copy(w, last, x)
            combine(w, image, 1, image, 1 - damping, x)
        size = norm(w, image) + floor
        change = norm(w, x) / (size or 1)
        x, image = image, x
        if not size < DIVERGED and t.shifted.outer and damping > 1e-4:
            damping, change = damping / 4, 1  # it swung out before it could be damped
            copy(w, x, origin)
            fill(w, last, 0)
        elif not size < DIVERGED:
            fail(w, 1, BREAKDOWN)
        tick(w, cost)
        add(w, t.answer, x, t.shifted.correction)
        if w.status[0] != SUCCESS or show(w, t):
            break
        if remaining_error(&progress, w.iterations[0], change, target) <= target:
            # A slow mode can hide under faster ones, so a loose `tol` is not taken on trust.
            if target <= DBL_EPSILON or confirm(w, t):
                break
            target = max(target / 100, DBL_EPSILON)
    return 0


cdef int reachable(Work* w, const Equation* equation, Mat paths) except -1 nogil:
    """1 where one phase can lead to another, and 0 elsewhere."""
    cdef Py_ssize_t i, length = 1, m = paths.rows
    cdef Mat longer = matrix(w, m, m)[0]
    identity(w, longer)
    for i in range(equation.count):
        add(w, longer, longer, block(equation.given, i))
    while True:
        for i in range(m * m):
            paths.p[i] = longer.p[i] > 0
        if length >= m:
            return 0
        multiply(w, longer, paths, paths)
        tick(w, 2.0 * m * m * m)
        length *= 2


cdef int newton(Work* w, Task* t) except -1 nogil:
    cdef Py_ssize_t m = t.answer.rows
    cdef Mat blocks = t.shifted.blocks, x = matrix(w, m, m)[0], step = matrix(w, m, m)[0]
    cdef Mat partial = matrix(w, blocks.rows - m, m)[0]
    cdef double change, ratio, before = 0
    cdef bint precise = False, done
    cdef int first = w.iterations[0]
    # A recurrent class beside a transient one makes the derivative singular, but only in entries
    # that lead from one to the other. So it is taken a little way off, and those are kept at zero.
    cdef bint mixed = t.plain and t.equation.classes > 1 and t.equation.recurrence == TRANSIENT
    cdef Mat paths = x, point = x
    if mixed:
        paths, point = matrix(w, m, m)[0], matrix(w, m, m)[0]
        reachable(w, &t.equation, paths)
        times(w, t.answer, t.answer, paths)
    subtract(w, x, t.answer, t.shifted.correction)
    while next_step(w, t, first + (100 if t.plain else 60)):
        horner(w, blocks, x, partial, step)
        # Slow convergence means a nearly double root, where a plain residual loses half the digits.
        precise |= t.plain and w.iterations[0] > first + 12
        if precise:
            precise_residual(w, &t.equation, x, step)
        if mixed:
            scale(w, point, 1 - 1e-11, x)
        change = INFINITY
        if not norm(w, step) or newton_step(w, partial, point, step):
            if mixed:
                times(w, step, step, paths)
            change = norm(w, step)
        if not change < DIVERGED:
            fail(w, 1, BREAKDOWN)
            break
        ratio = change / before if before else INFINITY
        done = change <= 16 * DBL_EPSILON or ratio < 1 and change * ratio <= t.target * (1 - ratio)
        done |= before > 0 and ratio > 0.9 and change < 1e-9  # rounding has taken over
        add(w, x, x, step)
        add(w, t.answer, x, t.shifted.correction)
        if show(w, t):
            break
        before = change
        if done and (confirm(w, t) or change < 1e-9 and (precise or not t.plain)):
            break
        if done and t.plain and not precise:
            precise, before = True, 0
    return 0
