# The U-based iteration for a recurrent chain, with a bound on its error. Part of passage.pyx.
#
# With H_j = sum_{k >= j} A_k X^(k-j) and N = -H_1^-1, the iteration maps X to N A_0, and an error
# E to sum_{j >= 1} N H_(j+1) E X^j. All iterates are stochastic, so the rows of E sum to zero, and
# X^j shrinks them like s^j for some s <= 1. Hence, with B(s) = sum_j s^j N H_(j+1), the error is at
# most (I - B(s))^-1 times the last change. That bound sees a slow mode however little it has moved,
# and exists only at the minimal solution. With a typical eigenvalue of X for s, the same matrix
# makes a step close to Newton's.

cdef double TARGET = 3e-14  # for the sum of the errors in a row
cdef double NOISE = 1e-15  # what rounding leaves of the change in a row
cdef double PROMISE = 2e-13  # twice the largest error of an entry
cdef double NEAR = 1e-6  # a change so small that the bound is that of the solution
cdef int RENEWAL = 4  # the step from which X is good enough to speed up all the others
cdef int PATIENCE = 12  # steps in which the change must halve

cdef struct Iteration:
    Recurrent chain
    Mat x, image, step
    Mat level  # H_1, and then N
    Mat tail  # sum_j s^j H_(j+1)
    Mat speedup  # (I - B(s))^-1 - I
    Mat spare, other_spare, column
    Mat exits  # A_0 e
    unsigned close  # lanes given up only because rounding would be magnified too much


cdef int start_iteration(Work* w, Iteration* it, Py_ssize_t m) except -1 nogil:
    it.x, it.image, it.step = matrix(w, m, m)[0], matrix(w, m, m)[0], matrix(w, m, m)[0]
    it.level, it.tail, it.speedup = matrix(w, m, m)[0], matrix(w, m, m)[0], matrix(w, m, m)[0]
    it.spare, it.other_spare = matrix(w, m, m)[0], matrix(w, m, m)[0]
    it.column, it.exits, it.close = matrix(w, m, 1)[0], matrix(w, m, 1)[0], 0
    row_sums(w, it.exits, block(it.chain.blocks, 0))
    return 0


cdef int sum_series(Work* w, Problem* p, Iteration* it, double* shrink) except -1 nogil:
    """Set `level` to H_1, and `tail` for s = `shrink` unless that is NULL."""
    cdef Py_ssize_t k
    copy(w, it.level, block(it.chain.blocks, p.count - 1))
    if shrink != NULL:
        fill(w, it.tail, 0)
    for k in range(p.count - 2, 0, -1):
        if shrink != NULL:
            add(w, it.tail, it.tail, it.level)
            times(w, it.tail, it.tail, scalar(w, shrink))
        it.level, it.spare = it.spare, it.level
        copy(w, it.level, block(it.chain.blocks, k))
        multiply_add(w, it.level, it.spare, it.x)
        tick(w, 2.0 * p.m * p.m * p.m)
    return 0


cdef int invert_with_tail(Work* w, Iteration* it) except -1 nogil:
    """spare = (I - B(s))^-1 N. Returns the lanes in which that is not a nonnegative matrix."""
    add(w, it.spare, it.level, it.tail)
    row_sums(w, it.column, it.tail)
    subtract(w, it.column, it.exits, it.column)
    cdef unsigned trapped = invert(w, it.spare, it.column, NULL)
    return trapped | w.lanes & ~nonnegative(w, it.spare)


cdef int take_image(Work* w, Iteration* it) except -1 nogil:
    """Finish a step from H_1. Returns the lanes in which some phase has no way down."""
    cdef unsigned trapped = invert(w, it.level, it.exits, NULL)
    multiply(w, it.image, it.level, block(it.chain.blocks, 0))
    return trapped


cdef void typical_shrinking(Work* w, Iteration* it, double* shrink) noexcept nogil:
    """The mean of the eigenvalues of X other than 1."""
    cdef int lane
    copy(w, it.column, diagonal(w, it.x))
    row_sums(w, scalar(w, shrink), as_row(w, it.column))
    for lane in range(w.width):
        shrink[lane] = min(max((shrink[lane] - 1) / (it.x.rows - 1), 0.0), 1.0)


cdef void least_shrinking(Work* w, Iteration* it, unsigned lanes, double* shrink) noexcept nogil:
    """The rate at which the powers of X forget their row, by Doeblin's bound."""
    cdef Mat power = it.spare, square = it.other_spare, floor = as_row(w, it.column)
    cdef double[MAX_WIDTH] shared
    cdef Py_ssize_t i
    cdef int lane, exponent = 1
    copy(w, power, it.x)
    while lanes:
        multiply(w, square, power, power)
        power, square, exponent = square, power, 2 * exponent
        scale(w, square, -1, power)
        fill(w, floor, -1)
        for i in range(power.rows):
            maximum(w, floor, floor, part(w, square, i, 0, 1, power.cols))
        row_sums(w, scalar(w, shared), floor)
        for lane in range(w.width):
            if lanes >> lane & 1 and (shared[lane] <= -0.5 or exponent == 1024):
                shrink[lane] = pow(max(1 + shared[lane], 0.5), 1.0 / exponent)
                lanes &= ~(1 << lane)


cdef void size_of_step(Work* w, Iteration* it, double* change) noexcept nogil:
    """The largest change of a row; for a rescaled chain, also that of an entry of the result."""
    cdef double[MAX_WIDTH] moved, size
    cdef int lane
    scale(w, it.spare, -1, it.step)
    maximum(w, it.spare, it.spare, it.step)
    row_sums(w, it.column, it.spare)
    largest(w, it.column, change)
    if it.chain.rescaled:
        times(w, it.spare, it.spare, it.chain.factors)
        largest(w, it.spare, moved)
        times(w, it.spare, it.image, it.chain.factors)
        largest(w, it.spare, size)
        for lane in range(w.width):
            if it.chain.rescaled >> lane & 1:
                change[lane] = max(change[lane], moved[lane] / size[lane])


cdef void publish(Work* w, Problem* p, Iteration* it, unsigned lanes) noexcept nogil:
    """Make the image the result in those lanes."""
    cdef Mat result = it.image
    if it.chain.rescaled:
        times(w, it.spare, result, it.chain.factors)
        result = it.spare
    if p.upward:
        transpose(w, it.other_spare, result)
        result = it.other_spare
    copy_lanes(w, p.result, result, lanes)


cdef unsigned lands_alike(Work* w, Iteration* it) noexcept nogil:
    """Set the rows of X to the mean law of A_0. Returns the lanes where that has rank one."""
    cdef Mat down = block(it.chain.blocks, 0), landing = part(w, it.step, 0, 0, 1, it.x.cols)
    cdef double[MAX_WIDTH] total
    fill(w, it.column, 1)
    multiply(w, landing, as_row(w, it.column), down)
    make_stochastic(w, landing, scalar(w, total))
    multiply(w, it.x, it.column, landing)
    multiply(w, it.spare, it.exits, landing)
    subtract(w, it.image, it.spare, down)
    scale(w, it.other_spare, -1, it.image)
    maximum(w, it.image, it.image, it.other_spare)
    combine(w, it.spare, (6 + sqrt(down.rows)) * DBL_EPSILON, it.spare, -1, it.image)
    return nonnegative(w, it.spare)


cdef int converge(Work* w, Problem* p, Iteration* it, unsigned active) except -1 nogil:
    """Iterate from the identity, and return the lanes that were solved."""
    cdef Anderson anderson
    cdef double[MAX_WIDTH] shrink, change, goal, record, gain, zero
    cdef int[MAX_WIDTH] record_step
    cdef unsigned solved = 0, near = 0, bounded = 0, unsafe, done
    cdef int lane, step = 0
    cdef Py_ssize_t k
    cdef bint renewing
    start_anderson(w, &anderson, p.m * p.m)
    for lane in range(w.width):
        zero[lane], goal[lane], record[lane], record_step[lane] = 0, -1, INFINITY, 0
    copy(w, it.level, block(it.chain.blocks, 1))
    for k in range(2, p.count):
        add(w, it.level, it.level, block(it.chain.blocks, k))
    active &= ~take_image(w, it)
    copy(w, it.x, it.image)
    while active:
        renewing = step == 0 or step == RENEWAL
        if renewing:
            typical_shrinking(w, it, shrink)
            near = 0
        least_shrinking(w, it, near, shrink)
        sum_series(w, p, it, &shrink[0] if near or renewing else NULL)
        if renewing:
            anderson.seen = 0
            unsafe = invert_with_tail(w, it)
            multiply(w, it.speedup, it.spare, it.tail)
            fill(w, it.spare, 0)
            copy_lanes(w, it.speedup, it.spare, unsafe)
        elif near:
            active &= ~(near & invert_with_tail(w, it))
            multiply(w, it.column, it.spare, it.exits)
            largest(w, it.column, gain)
            for lane in range(w.width):
                if near >> lane & 1:
                    goal[lane] = max((p.tol if p.tol else TARGET) / gain[lane], NOISE)
                    if not gain[lane] * NOISE <= max(p.tol, PROMISE):
                        it.close |= active & 1 << lane
                        active &= ~(1 << lane)
        active &= ~take_image(w, it)
        subtract(w, it.step, it.image, it.x)
        size_of_step(w, it, change)
        step, bounded, near, done = step + 1, bounded | near, 0, 0
        for lane in range(w.width):
            near |= <unsigned>(change[lane] <= NEAR) << lane
            done |= <unsigned>(change[lane] <= goal[lane]) << lane
            if 2 * change[lane] < record[lane]:
                record[lane], record_step[lane] = change[lane], step
            elif step - record_step[lane] > PATIENCE:
                active &= ~(1 << lane)
        if not active:
            break
        if done & active or w.observed:
            publish(w, p, it, active)
        solved |= done & active
        active = end_step(w, p, active, done)
        near &= active & ~bounded
        if active:
            copy(w, it.spare, it.step)
            multiply_add(w, it.step, it.speedup, it.spare)
            accelerate(w, &anderson, it.x, it.step)
            maximum(w, it.x, it.x, scalar(w, zero))
            make_stochastic(w, it.x, it.column)
    return solved
