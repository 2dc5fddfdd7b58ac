"""Transient laws of a chain with one absorbing state, by uniformisation and repeated squaring.

Every term is nonnegative, so small entries keep their digits. Each square is scaled back to row
sums of 1: otherwise rounding in the diagonal would grow with the fastest rate times the time.
"""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, exp, fabs, ldexp, log, pow, sqrt

from skipfree._kernels.blocks cimport (
    accumulate, add_row_sums, at, copy, copy_lanes, diagonal, divide, fill, identity, invert,
    largest, maximum, multiply, part, row_sums, scale, subtract, times, wrap,
)
from skipfree._kernels.chain cimport power_of_two_scale
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, Kernel, Mat, Stack, Work, allocate, load, matrix, store, tick,
)

cdef enum:
    MAX_POWERS = 1000
    MAX_TERMS = 200  # by then a term of the series has underflowed
    MATRIX_TERMS = 24

cdef double TICK = 0.0625  # the shortest step, as the mean number of jumps in it

cdef struct Flow:
    Mat jumps  # the uniformised chain, with the absorbing state last
    double unit[MAX_WIDTH]  # mean time between its jumps, a power of two
    Mat sums
    int count
    bint exhausted  # the last power absorbs everything
    Mat powers[MAX_POWERS]  # k is the transition matrix over 2**k ticks


cdef int load_rates(
    Work* w, Mat moves, Mat exits, Stack* given_moves, Stack* given_exits, double* unit
) except -1 nogil:
    """Read the rates, times the `unit` that brings the largest total to about 1."""
    cdef Mat total = matrix(w, moves.rows, 1)[0]
    cdef int lane
    load(w, moves, given_moves, 0)
    load(w, exits, given_exits, 0)
    fill(w, diagonal(w, moves), 0)
    copy(w, total, exits)
    add_row_sums(w, total, moves)
    largest(w, total, unit)
    for lane in range(w.width):
        unit[lane] = power_of_two_scale(unit[lane])
    times(w, moves, moves, wrap(w, unit, 1, 1))
    times(w, exits, exits, wrap(w, unit, 1, 1))
    return 0


cdef int begin(Work* w, Flow* flow, Stack* moves, Stack* exits) except -1 nogil:
    cdef Py_ssize_t n = moves.rows
    cdef Mat jumps = matrix(w, n + 1, n + 1)[0]
    flow.jumps, flow.sums, flow.count, flow.exhausted = jumps, matrix(w, n + 1, 1)[0], 0, False
    fill(w, jumps, 0)
    load_rates(w, part(w, jumps, 0, 0, n, n), part(w, jumps, 0, n, n, 1), moves, exits, flow.unit)
    row_sums(w, flow.sums, jumps)
    fill(w, diagonal(w, jumps), 1)
    subtract(w, diagonal(w, jumps), diagonal(w, jumps), flow.sums)
    return 0


cdef int series(
    Work* w, Flow* flow, Mat total, double* mean, int terms, Mat term, Mat spare
) except -1 nogil:
    """total = total exp(mean jumps), summed until each entry has settled."""
    cdef double[MAX_WIDTH] factor
    cdef unsigned active = w.lanes
    cdef int j, lane
    copy(w, term, total)
    for j in range(1, terms + 1):
        for lane in range(w.width):
            factor[lane] = mean[lane] / j
        multiply(w, spare, term, flow.jumps)
        times(w, term, spare, wrap(w, factor, 1, 1))
        active &= ~accumulate(w, total, term, DBL_EPSILON, active)
        if not active:
            break
        tick(w, 2.0 * term.rows * term.cols * term.cols)
    return 0


cdef inline void make_stochastic(Work* w, Flow* flow, Mat a) noexcept nogil:
    row_sums(w, flow.sums, a)
    divide(w, a, a, flow.sums)


cdef int first_power(Work* w, Flow* flow, Mat power) except -1 nogil:
    # A path through all the states needs as many terms, unless it is spread over shorter steps.
    cdef Py_ssize_t size = power.rows
    cdef Mat term = matrix(w, size, size)[0], spare = matrix(w, size, size)[0]
    cdef double[MAX_WIDTH] mean
    cdef int halvings = 0
    while size > 12 and size > 2 << halvings:
        halvings += 1
    fill(w, wrap(w, mean, 1, 1), ldexp(TICK, -halvings))
    identity(w, power)
    series(w, flow, power, mean, MATRIX_TERMS, term, spare)
    make_stochastic(w, flow, power)
    for _ in range(halvings):
        multiply(w, spare, power, power)
        copy(w, power, spare)
        make_stochastic(w, flow, power)
        tick(w, 2.0 * size * size * size)
    return 0


cdef int extend(Work* w, Flow* flow) except -1 nogil:
    """Add a power. Returns 0 if there is no need, or no room."""
    cdef Py_ssize_t size = flow.jumps.rows
    cdef double[MAX_WIDTH] left
    cdef int lane
    if flow.exhausted or flow.count == MAX_POWERS:
        return 0
    cdef Mat power = matrix(w, size, size)[0]
    if flow.count:
        multiply(w, power, flow.powers[flow.count - 1], flow.powers[flow.count - 1])
        make_stochastic(w, flow, power)
    else:
        first_power(w, flow, power)
    flow.powers[flow.count] = power
    flow.count += 1
    if flow.count > 12:
        largest(w, part(w, power, 0, 0, size, size - 1), left)
        flow.exhausted = True
        for lane in range(w.width):
            flow.exhausted &= left[lane] == 0
    tick(w, 2.0 * size * size * size)
    return 1


cdef class Absorbing(Kernel):
    """A kernel on the chain with rates `moves` among n states, and `exits` from them."""

    cdef Stack moves, exits, start, result

    def __init__(self, shape, moves, exits):
        Kernel.__init__(self, shape)
        self.bind(&self.moves, moves, 2)
        self.bind(&self.exits, exits, 1)


cdef class Occupation(Absorbing):
    """result = (-T)^-1, the mean times in the states before absorption."""

    def __init__(self, shape, moves, exits, result):
        Absorbing.__init__(self, shape, moves, exits)
        self.bind(&self.result, result, 2)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t n = self.moves.rows
        cdef Mat spent = matrix(w, n, n)[0], exits = matrix(w, n, 1)[0]
        cdef double[MAX_WIDTH] unit
        load_rates(w, spent, exits, &self.moves, &self.exits, unit)
        invert(w, spent, exits, NULL)
        times(w, spent, spent, wrap(w, unit, 1, 1))
        store(w, spent, &self.result, 0)
        return tick(w, 2.0 * n * n * n)


cdef class PerronRoot(Kernel):
    """The spectral radius of a nonnegative matrix, to full relative accuracy.

    It lies between the least and the greatest row sum. Squaring brings those together, and a
    diagonal similarity that evens them out keeps the entries in range.
    """

    cdef Stack given, result

    def __init__(self, shape, given, result):
        Kernel.__init__(self, shape)
        self.bind(&self.given, given, 2)
        self.bind(&self.result, result, 0)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t i, n = self.given.rows
        cdef Mat a = matrix(w, n, n)[0], square = matrix(w, n, n)[0], sums = matrix(w, n, 1)[0]
        cdef Mat divisors = matrix(w, n, 1)[0]
        cdef double[MAX_WIDTH] top, root, floor
        cdef double least, power = 1
        cdef unsigned active = w.lanes
        cdef int lane
        load(w, a, &self.given, 0)
        fill(w, wrap(w, root, 1, 1), 1)
        fill(w, wrap(w, floor, 1, 1), DBL_MIN)
        while active and power > 1e-20:
            row_sums(w, sums, a)
            maximum(w, divisors, sums, wrap(w, floor, 1, 1))
            divide(w, a, a, divisors)
            times(w, a, a, wrap(w, sums.p, 1, n))
            row_sums(w, sums, a)
            largest(w, sums, top)
            for lane in range(w.width):
                if active >> lane & 1:
                    least = top[lane]
                    for i in range(n):
                        least = min(least, at(w, sums, i, 0)[lane] or least)
                    root[lane] *= pow(top[lane], power)
                    if not (top[lane] - least) * power > 2 * DBL_EPSILON * least:
                        # A row of zeros may yet drain the others, but only within n steps.
                        active &= ~(<unsigned>(power < 1.0 / n or not top[lane] > 0) << lane)
                top[lane] = max(top[lane], DBL_MIN)
            divide(w, square, a, wrap(w, top, 1, 1))
            multiply(w, a, square, square)
            power /= 2
            tick(w, 2.0 * n * n * n)
        store(w, wrap(w, root, 1, 1), &self.result, 0)
        return 0


cdef class Evolve(Absorbing):
    """result[k] = start P(points[k]) weights, where P has the absorbing state last."""

    cdef Stack points, weights

    def __init__(self, shape, moves, exits, start, points, weights, result):
        Absorbing.__init__(self, shape, moves, exits)
        self.bind(&self.start, start, 2)
        self.bind(&self.points, points, 1)
        self.bind(&self.weights, weights, 2)
        self.bind(&self.result, result, 3)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, rows = self.start.rows, size = self.start.cols
        cdef Flow flow
        cdef Mat start = matrix(w, rows, size)[0], now = matrix(w, rows, size)[0]
        cdef Mat term = matrix(w, rows, size)[0], spare = matrix(w, rows, size)[0]
        cdef Mat weights = matrix(w, size, self.weights.cols)[0]
        cdef Mat result = matrix(w, rows, weights.cols)[0]
        cdef double[MAX_WIDTH] left, factor
        cdef double longest, span
        cdef unsigned taken
        cdef int lane, level
        begin(w, &flow, &self.moves, &self.exits)
        load(w, start, &self.start, 0)
        load(w, weights, &self.weights, 0)
        for k in range(self.points.rows):
            longest, level, span = 0, -1, TICK / 2
            for lane in range(w.width):
                left[lane] = number(w, &self.points, lane, k) / flow.unit[lane]
                longest = max(longest, left[lane])
            while 2 * span <= longest and (level + 1 < flow.count or extend(w, &flow)):
                level, span = level + 1, 2 * span
            for lane in range(w.width):
                left[lane] = left[lane] if left[lane] < 2 * span else span
            copy(w, now, start)
            while level >= 0:
                taken = 0
                for lane in range(w.width):
                    if left[lane] >= span:
                        left[lane] -= span
                        taken |= 1 << lane
                if taken:
                    multiply(w, spare, now, flow.powers[level])
                    copy_lanes(w, now, spare, taken)
                level, span = level - 1, span / 2
            series(w, &flow, now, left, MAX_TERMS, term, spare)
            for lane in range(w.width):
                factor[lane] = exp(-left[lane])
            multiply(w, result, now, weights)
            times(w, result, result, wrap(w, factor, 1, 1))
            store(w, result, &self.result, k)
            tick(w, 2.0 * (flow.count + 10) * rows * size * size)
        return 0


cdef struct Goal:
    double level[MAX_WIDTH]
    unsigned upper  # lanes in which the mass left must fall to it; in the rest, the absorbed rise


cdef inline void watched(Work* w, Goal* goal, Mat law, double* mass) noexcept nogil:
    cdef int lane
    row_sums(w, wrap(w, mass, 1, 1), part(w, law, 0, 0, 1, law.cols - 1))
    for lane in range(w.width):
        if not goal.upper >> lane & 1:
            mass[lane] = at(w, law, 0, law.cols - 1)[lane]


cdef unsigned short_of(Work* w, Goal* goal, Mat law) noexcept nogil:
    """The lanes in which `law` has not yet met the goal."""
    cdef double[MAX_WIDTH] mass
    cdef unsigned lanes = 0
    cdef int lane
    watched(w, goal, law, mass)
    for lane in range(w.width):
        if mass[lane] > goal.level[lane] if goal.upper >> lane & 1 else (
            mass[lane] < goal.level[lane]
        ):
            lanes |= 1 << lane
    return lanes


cdef double crossing(const double* c, int step, int terms, double level, bint upper) noexcept nogil:
    """The t in [0, 1] at which exp(-TICK t) sum c[j] t**j reaches `level`."""
    cdef double value, slope, gap, change, low = 0, high = 1, t = 0.5
    cdef int j
    for _ in range(200):
        value, slope = c[(terms - 1) * step], 0
        for j in range(terms - 2, -1, -1):
            slope, value = slope * t + value, value * t + c[j * step]
        gap = log(value / level) - TICK * t
        if fabs(gap) <= DBL_EPSILON:
            break
        low, high = (t, high) if (gap > 0) == upper else (low, t)
        change = -gap / (t * (slope / value - TICK))
        # A law that starts like a power of t is a straight line in logarithms.
        t *= 1 + change if upper or value < 2 * c[0] else exp(change)
        if fabs(change) < 1e-9:
            break
        if not low < t < high:
            t = sqrt(low) * sqrt(high) if low else high * min(high, 0.25)
            if high - low <= DBL_EPSILON * high or t == 0:
                break
    return t


cdef class Quantile(Absorbing):
    """The least times by which the absorbed mass is `below`, or the rest is down to `above`."""

    cdef Stack below, above

    def __init__(self, shape, moves, exits, start, below, above, result):
        Absorbing.__init__(self, shape, moves, exits)
        self.bind(&self.start, start, 2)
        self.bind(&self.below, below, 1)
        self.bind(&self.above, above, 1)
        self.bind(&self.result, result, 3)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, size = self.start.cols
        cdef Flow flow
        cdef Goal goal
        cdef Mat start = matrix(w, 1, size)[0], now = matrix(w, 1, size)[0]
        cdef Mat term = matrix(w, 1, size)[0], spare = matrix(w, 1, size)[0]
        cdef double* masses = allocate(w, (MAX_TERMS + 1) * w.width)
        cdef double[MAX_WIDTH] time
        cdef int[MAX_WIDTH] terms
        cdef double below, above, span
        cdef unsigned sought, taken, active
        cdef int j, lane, level
        begin(w, &flow, &self.moves, &self.exits)
        load(w, start, &self.start, 0)
        for k in range(self.below.rows):
            goal.upper = 0
            for lane in range(w.width):
                below, above = number(w, &self.below, lane, k), number(w, &self.above, lane, k)
                goal.level[lane], time[lane], terms[lane] = min(below, above), 0, MAX_TERMS + 1
                goal.upper |= <unsigned>(above < below) << lane
            sought = taken = short_of(w, &goal, start)
            level = 0
            while taken and (level < flow.count or extend(w, &flow)):
                multiply(w, spare, start, flow.powers[level])
                taken &= short_of(w, &goal, spare)
                level += 1
            for lane in range(w.width):
                time[lane] = INFINITY if taken >> lane & 1 else 0
            copy(w, now, start)
            for level in range(level - 2, -1, -1):
                multiply(w, spare, now, flow.powers[level])
                taken, span = sought & short_of(w, &goal, spare), ldexp(1, level)
                copy_lanes(w, now, spare, taken)
                for lane in range(w.width):
                    time[lane] += span if taken >> lane & 1 else 0
            copy(w, term, now)
            watched(w, &goal, term, masses)
            j, active = 0, sought
            while active and j < MAX_TERMS:
                j += 1
                multiply(w, spare, term, flow.jumps)
                scale(w, term, TICK / j, spare)
                watched(w, &goal, term, masses + j * w.width)
                for lane in range(w.width):
                    terms[lane] = j + 1 if active >> lane & 1 else terms[lane]
                active &= ~accumulate(w, now, term, DBL_EPSILON, active)
            for lane in range(w.width):
                if sought >> lane & 1:
                    time[lane] += crossing(
                        masses + lane, w.width, terms[lane], goal.level[lane],
                        goal.upper >> lane & 1,
                    )
                time[lane] *= TICK * flow.unit[lane]
            store(w, wrap(w, time, 1, 1), &self.result, k)
            tick(w, 4.0 * (flow.count + 10) * size * size)
        return 0
