# Doubling without subtraction, part of passage.pyx. It needs no dual, root or drift.
#
# A strip is the chain on levels 1 to h, with block 0 going down. From its top level or its bottom
# one, a path is killed, or reaches level 0, or jumps out to level h + 1 + o for some o < N, the
# longest jump. Those probabilities make a row of blocks: [killed | down | out_0 ... out_(N-1)].
# One more level costs N products. What jumps out of a strip into another lands at most N levels
# up, and from there goes down one level at a time, through strips N - 1, ..., 0 levels short of the
# whole. So a strip of h levels gives one of 2 h + N, in N^2 products and no more room than the
# blocks take. `down` from the bottom tends to G. A GI/M/1-type chain is the same chain upside down,
# and its R is block 0 times the time spent on the top level before a jump out.

cdef int ROUND_LIMIT = 2000  # null recurrence takes about 54

cdef struct Strip:
    Py_ssize_t m, reach  # reach is N m
    Mat first  # block 0
    Mat base  # [leak | 0 | A_1 | A_2 ...]
    Mat rates, older  # of leaving the top level: [killed | down | back to it | out]
    Mat times, traps  # `times` times those rates gives probabilities
    Mat ended, track, out  # from the bottom: [killed | down], and `out`, which slides along `track`
    Mat ended_before, ended_since, ending  # before this round, in it, and on the newest level
    Mat mass, spent  # the row sums of `out` are their difference
    Mat factor, sums


cdef inline Mat ends_of(Work* w, Mat row, Py_ssize_t m) noexcept nogil:
    return part(w, row, 0, 0, row.rows, m + 1)


cdef inline Mat down_of(Work* w, Mat row, Py_ssize_t m) noexcept nogil:
    return part(w, row, 0, 1, row.rows, m)


cdef inline Mat out_of(Work* w, Strip* s, Mat row) noexcept nogil:
    return part(w, row, 0, row.cols - s.reach, row.rows, s.reach)


cdef int make_strip(Work* w, Problem* p, Strip* s) except -1 nogil:
    cdef Py_ssize_t k, m = p.m, width = 1 + p.count * m
    s.m, s.reach, s.first = m, (p.count - 2) * m, block(p.model.blocks, 0)
    s.base = matrix(w, m, width)[0]
    s.rates, s.older = matrix(w, m, width)[0], matrix(w, m, width)[0]
    s.times, s.factor = matrix(w, m, m)[0], matrix(w, m, m)[0]
    s.traps, s.sums = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    s.ended, s.track = matrix(w, m, m + 1)[0], matrix(w, m, 2 * s.reach)[0]
    s.ended_since, s.ending = matrix(w, m, m + 1)[0], matrix(w, m, m + 1)[0]
    s.spent, s.mass = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    copy(w, ends_of(w, s.base, 0), p.model.leak)
    fill(w, down_of(w, s.base, m), 0)
    for k in range(1, p.count):
        copy(w, part(w, s.base, 0, 1 + k * m, m, m), block(p.model.blocks, k))
    return 0


cdef int add_top(Work* w, Strip* s, Mat below) except -1 nogil:
    """Add a level, given `factor`: block 0 times what makes probabilities of the row `below`."""
    cdef Py_ssize_t m = s.m
    copy(w, s.older, s.base)
    multiply_add(w, ends_of(w, s.older, m), s.factor, ends_of(w, below, m))
    multiply_add(w, part(w, s.older, 0, m + 1, m, s.reach), s.factor, out_of(w, s, below))
    s.rates, s.older = s.older, s.rates
    row_sums(w, s.sums, out_of(w, s, s.rates))
    add_row_sums(w, s.sums, ends_of(w, s.rates, m))
    copy(w, s.times, part(w, s.rates, 0, m + 1, m, m))
    if invert(w, s.times, s.sums, &s.traps):
        # What enters a class that never leaves the strip is as good as killed.
        add(w, ends_of(w, s.rates, 0), ends_of(w, s.rates, 0), s.traps)
    return 0


cdef void extend_bottom(Work* w, Strip* s) noexcept nogil:
    """Follow what jumped from the bottom to the level that was just added."""
    cdef Py_ssize_t i
    multiply(w, s.factor, part(w, s.out, 0, 0, s.m, s.m), s.times)
    s.out = part(w, s.out, 0, s.m, s.m, s.reach)
    multiply_add(w, s.out, s.factor, out_of(w, s, s.rates))
    multiply(w, s.ending, s.factor, ends_of(w, s.rates, s.m))
    # Level after level rounds alike, so errors would pile up. Small changes are therefore summed
    # among themselves, and the total of `out` is held to what they leave of it.
    add(w, s.ended_since, s.ended_since, s.ending)
    add(w, s.ended, s.ended_before, s.ended_since)
    add_row_sums(w, s.spent, s.ending)
    row_sums(w, s.sums, s.out)
    for i in range(s.m * w.width):
        if s.spent.p[i] < s.sums.p[i]:
            s.sums.p[i] = (s.mass.p[i] - s.spent.p[i]) / s.sums.p[i]
        else:
            s.mass.p[i], s.spent.p[i], s.sums.p[i] = s.sums.p[i], 0, 1
    times(w, s.out, s.out, s.sums)


cdef int cross_upper(Work* w, Strip* s, Mat lower, Mat crossed, Mat back) except -1 nogil:
    """Grow `s` by N levels, and follow through it what jumps out of the strip `lower`.

    That has the rows of the top and then the bottom. `crossed` gets what becomes of them, except
    for what is `back` on the top level of `lower`.
    """
    cdef Mark start = mark(w)
    cdef Py_ssize_t jump, m = s.m, longest = s.reach // s.m - 1
    cdef Mat bottom = part(w, lower, m, 0, m, lower.cols), landed = matrix(w, 2 * m, m)[0]
    fill(w, s.track, 0)
    s.out = part(w, s.track, 0, 0, m, s.reach)
    copy(w, s.out, out_of(w, s, bottom))
    row_sums(w, s.mass, s.out)
    fill(w, s.spent, 0)
    s.ended_before = ends_of(w, bottom, m)
    fill(w, s.ended_since, 0)
    copy(w, ends_of(w, crossed, m), ends_of(w, lower, m))
    fill(w, out_of(w, s, crossed), 0)
    fill(w, back, 0)
    for jump in range(longest, -1, -1):
        if jump < longest:
            multiply(w, s.factor, s.first, s.times)
            add_top(w, s, s.rates)
        extend_bottom(w, s)
        add(w, landed, back, part(w, lower, 0, 1 + m + jump * m, 2 * m, m))
        multiply_add(w, out_of(w, s, crossed), landed, s.out)
        multiply_add(w, ends_of(w, crossed, 0), landed, ends_of(w, s.ended, 0))
        multiply(w, back, landed, down_of(w, s.ended, m))
        tick(w, 8.0 * m * m * (s.reach + 2 * m))
    release(w, start)
    return 0


cdef int join(
    Work* w, Strip* s, Mat whole, Mat crossed, Mat back, Mat gain, bint upward
) except -1 nogil:
    """Put `s` on top of the lower strip. `gain` is what that adds to G, or to the top's `out_0`."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = s.m, width = whole.cols
    cdef Mat top = part(w, whole, 0, 0, m, width), bottom = part(w, whole, m, 0, m, width)
    cdef Mat leaves = part(w, crossed, 0, 0, m, width), visits = part(w, back, 0, 0, m, m)
    cdef Mat seam = matrix(w, m, width)[0], returns = part(w, back, m, 0, m, m)
    row_sums(w, s.sums, leaves)
    if invert(w, visits, s.sums, &s.traps):
        add(w, ends_of(w, leaves, 0), ends_of(w, leaves, 0), s.traps)
    multiply(w, seam, visits, leaves)
    copy(w, bottom, part(w, crossed, m, 0, m, width))
    multiply_add(w, bottom, returns, seam)
    multiply(w, s.factor, s.times, down_of(w, s.rates, m))
    multiply(w, top, s.factor, seam)
    multiply_add(w, ends_of(w, top, 0), s.times, ends_of(w, s.rates, 0))
    multiply_add(w, out_of(w, s, top), s.times, out_of(w, s, s.rates))
    if upward:
        multiply(w, gain, s.factor, part(w, seam, 0, m + 1, m, m))
    else:
        multiply(w, gain, returns, down_of(w, seam, m))
    # An error in a row sum would otherwise double with the height.
    make_stochastic(w, whole, matrix(w, 2 * m, 1)[0])
    release(w, start)
    return 0


cdef int double_strips(Work* w, Problem* p, unsigned active) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Strip s
    make_strip(w, p, &s)
    cdef Py_ssize_t m = p.m, width = 1 + m + s.reach
    cdef Mat whole = matrix(w, 2 * m, width)[0], crossed = matrix(w, 2 * m, width)[0]
    cdef Mat back = matrix(w, 2 * m, m)[0], gain = matrix(w, m, m)[0], found = matrix(w, m, m)[0]
    cdef Mat top = part(w, whole, 0, 0, m, width)
    cdef unsigned done
    cdef int rounds = 0
    # In a strip of no levels, the top is already down and the bottom already out.
    fill(w, whole, 0)
    identity(w, down_of(w, top, m))
    identity(w, part(w, whole, m, m + 1, m, m))
    copy(w, s.factor, s.first)
    add_top(w, &s, top)
    while active:
        cross_upper(w, &s, whole, crossed, back)
        join(w, &s, whole, crossed, back, gain, p.upward)
        copy(w, s.factor, s.first)
        add_top(w, &s, top)
        if p.upward:
            multiply(w, found, s.first, s.times)
            multiply(w, s.factor, s.first, gain)
            multiply(w, part(w, back, 0, 0, m, m), s.factor, s.times)
            multiply(w, gain, found, part(w, back, 0, 0, m, m))
        else:
            copy(w, found, part(w, whole, m, 1, m, m))
        copy(w, s.factor, found)
        done = accumulate(w, s.factor, gain, p.tol if p.tol else DBL_EPSILON / 2, active)
        if p.upward:
            mark_endless(w, s.times, s.traps, found)
        copy_lanes(w, p.result, found, active)
        rounds += 1
        active = end_step(w, p, active, done if rounds > 1 else 0)
        if rounds == ROUND_LIMIT:
            fail(w, active, NOT_CONVERGED)
            break
    release(w, start)
    return 0
