# The first level: from a model to its normalised blocks, when to stop, and from there to G or R.

# Null recurrence takes some 55 steps, and one more for each factor of two between the rates.
cdef int STEP_LIMIT = 1200


cdef int invert_level(Work* w, Mat a, Mat sums, bint shifted, Mat* traps) except -1 nogil:
    """a = (I - a)^-1. Without a shift, `sums` is the row sums of I - a and `traps` as in invert."""
    if not shifted:
        return invert(w, a, sums, traps)
    cdef double one = 1
    scale(w, a, -1, a)
    add(w, diagonal(w, a), diagonal(w, a), wrap(w, &one, 1, 1))
    if not inverse(w, a):
        fail(w, 1, BREAKDOWN)
    return 0


cdef inline Mat last_column(Work* w, Mat a) noexcept nogil:
    return part(w, a, 0, a.cols - 1, a.rows, 1)


cdef int normalise(Work* w, Censored* c, Mat times, Mat traps) except -1 nogil:
    """Eliminate term 1 of `a`, with times = (I - a_1)^-1. What never leaves a level is killed."""
    cdef Mark start = mark(w)
    cdef Mat moves = matrix(w, times.rows, times.rows)[0], sums = matrix(w, times.rows, 1)[0]
    copy(w, times, term(&c.a, 1))
    fill(w, term(&c.a, 1), 0)
    total(w, moves, &c.a, 0, 1)
    copy(w, sums, c.leak)
    add_row_sums(w, sums, moves)
    fill(w, traps, 0)
    invert_level(w, times, sums, c.shifted, &traps)
    premultiply(w, times, &c.a, 0)
    add(w, sums, c.leak, traps)
    multiply(w, c.leak, times, sums)
    release(w, start)
    return 0


cdef int conclude(Work* w, Level* level) except -1 nogil:
    """Set level.answer to the G or R of the paths found so far."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t i, j, m = level.gained.rows
    cdef Mat visits = matrix(w, m, m)[0], times = matrix(w, m, m)[0]
    cdef Mat sums = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
    copy(w, visits, level.gained)
    add(w, sums, level.exits, level.lost)
    fill(w, traps, 0)
    invert_level(w, visits, sums, level.shifted, &traps)
    if level.upward:
        multiply(w, times, visits, level.times)
        multiply(w, level.answer, block(level.given, 0), times)
        # R is infinite if a move up can end in a class that stays on the level.
        for j in range(m):
            if traps.p[j] or level.traps.p[j]:
                for i in range(m):
                    if level.answer.p[i * m + j] > 0:
                        fail(w, 1, BREAKDOWN)
    else:
        copy(w, level.answer, level.correction)
        multiply_add(w, level.answer, visits, level.down)
    release(w, start)
    return 0


cdef int show(Work* w, Level* level, int roots) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = level.gained.rows
    cdef Mat difference = matrix(w, m, m)[0]
    cdef double change, residual
    copy(w, difference, level.answer)
    conclude(w, level)
    subtract(w, difference, difference, level.answer)
    largest(w, difference, &change)
    evaluate(w, difference, level.given, level.answer, level.upward)
    subtract(w, difference, difference, level.answer)
    largest(w, difference, &residual)
    release(w, start)
    return observe(w, level.answer, change, residual, roots)


cdef int settled(Work* w, Level* level, Mat away, Mat up, Mat down, double tol) except -1 nogil:
    """Whether the returns that `gained` lacks are negligible.

    They take one factor from `away`, the moves between the first level and those above it,
    and then some moves `up` and one `down` in the censored chain. For G these come in that
    order; for R, `down` is the first level's move up, and comes first.
    """
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = away.rows
    cdef Mat detours = matrix(w, m, m)[0], onward = matrix(w, m, m)[0]
    cdef Mat remainder = matrix(w, m, m)[0], sums = matrix(w, m, 1)[0]
    cdef double first, second
    cdef bint done, quiet
    if level.shifted:
        largest(w, away, &first)
        largest(w, down, &second)
        if not isfinite(first * second):
            fail(w, 1, BREAKDOWN)
        # Terms of both signs may cancel in `away`, so one small product is not believed.
        quiet = first * second * m <= tol
        done = quiet and (level.quiet or second * m <= tol)
    else:
        # Halving each move up keeps every route open, yet lets `down` vanish if it is escaping.
        scale(w, detours, 0.5, up)
        fill(w, sums, 0.5)
        invert(w, detours, sums, NULL)
        multiply(w, onward, detours, away if level.upward else down)
        multiply(w, remainder, down if level.upward else away, onward)
        # A rare route is tiny at first, but doubles at each step, and may hide behind a common one.
        quiet = within(remainder, level.gained, tol) and within(remainder, level.remainder, 1)
        row_sums(w, sums, down if level.upward else away)
        largest(w, sums, &first)
        done = quiet and (level.quiet or first <= tol)
        copy(w, level.remainder, remainder)
    level.quiet = quiet
    release(w, start)
    return done


cdef class Reduction(Kernel):
    """`shifted` is None, or the chain as _methods.shifts.shifted returns it."""

    def __init__(self, options, chain, shifted, result, bint upward=False):
        Kernel.__init__(self, result.shape[:1], options)
        self.bind(&self.blocks, chain.blocks, 3)
        self.bind(&self.leak, chain.leak, 1)
        self.bind(&self.shifted, shifted and shifted.blocks, 3)
        self.bind(&self.correction, shifted and shifted.correction, 2)
        self.bind(&self.result, result, 2)
        self.upward = upward

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, m = self.result.cols
        cdef Level level
        cdef Censored c
        cdef Series* owned[7]
        memset(&c, 0, sizeof(c))
        owned[:4] = [&c.a, &c.hat, &c.next_a, &c.next_hat]
        for k in range(3):
            owned[4 + k] = &c.spare[k]
        for k in range(7):
            owned[k].rows = owned[k].cols = m
        c.upward = level.upward = self.upward
        c.shifted = level.shifted = self.shifted.start != NULL
        c.cut, c.leak, level.quiet = DBL_EPSILON / 16, matrix(w, m, 1)[0], False
        level.given = matrix(w, self.blocks.blocks * m, m)[0]
        level.times, level.answer = matrix(w, m, m)[0], matrix(w, m, m)[0]
        level.gained, level.remainder = matrix(w, m, m)[0], matrix(w, m, m)[0]
        level.exits, level.lost = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
        level.down, level.correction = matrix(w, m, m)[0], matrix(w, m, m)[0]
        level.traps = matrix(w, m, 1)[0]
        fill(w, level.correction, 0)
        fill(w, level.gained, 0)
        fill(w, level.remainder, 0)
        fill(w, level.answer, 0)
        load(w, level.given, &self.blocks, 0)
        load(w, c.leak, &self.leak, 0)
        try:
            extend(w, &c.a, max(self.blocks.blocks, 3))
            if c.shifted:
                load(w, terms(&c.a, 0, c.a.length), &self.shifted, 0)
                load(w, level.correction, &self.correction, 0)
            else:
                copy(w, terms(&c.a, 0, self.blocks.blocks), level.given)
            normalise(w, &c, level.times, level.traps)
            copy(w, level.down, term(&c.a, 0))
            copy(w, level.exits, c.leak)
            if not c.upward:
                add_row_sums(w, level.exits, level.down)
            if healthy(w):
                self.reduce(w, &level, &c)
        finally:
            for k in range(7):
                free(owned[k].p)
        if w.status[0] == SUCCESS or w.status[0] == STOPPED:
            conclude(w, &level)
            store(w, level.answer, &self.result, 0)
        return 0

    cdef int reduce(self, Work* w, Level* level, Censored* c) except -1 nogil:
        """Bring `gained`, `exits` and `lost` up to date, step by step, until `judge` says so."""
        return 0

    cdef int judge(
        self, Work* w, Level* level, Mat away, Mat up, Mat down, int roots
    ) except -1 nogil:
        """End a step, and return whether it was the last. The matrices are as in `settled`."""
        if not healthy(w):
            return True
        w.iterations[0] += 1
        cdef bint done = settled(w, level, away, up, down, self.tol if self.tol else DBL_EPSILON)
        if w.observed:
            show(w, level, roots)
        if not done and w.iterations[0] >= (self.max_iter if self.max_iter else STEP_LIMIT):
            fail(w, 1, NOT_CONVERGED)
        tick(w, 20.0 * away.rows * away.rows * away.rows)
        return done or not healthy(w)
