# The change of measure that makes a chain recurrent, part of passage.pyx.
#
# If z <= 1 is the least root of the chain and v its positive vector, the blocks z^(k-1) V^-1 A_k V
# lose no mass and drift down, and their G is V^-1 G V / z: the combined dual of Taylor and
# Van Houdt (2010). Newton's method finds log z and log v together, with the curvature in z taken
# into account so that it leaves the root at 1. It may fail, for the caller has another route.

cdef int TWIST_STEPS = 60
cdef double TWIST_TOL = 1e-13  # of the last correction, which is still applied

cdef enum:
    PLAIN, EXCESS, VALUE, SLOPE, CURVATURE, MOMENTS

cdef struct Twist:
    double log_root[MAX_WIDTH]  # z itself may round to 1 when phases mix slowly
    bint upper  # whether the root above 1 is sought
    Mat vector  # column
    Mat ratios  # v[j] / v[i]
    Mat law  # row: the stationary law of the twisted phases
    Mat weights, moments  # the weights of the blocks, and the stack of sums that they give


cdef void set_ratios(Work* w, Mat ratios, Mat vector) noexcept nogil:
    fill(w, ratios, 1)
    times(w, ratios, ratios, as_row(w, vector))
    divide(w, ratios, ratios, vector)


cdef void sum_blocks(Work* w, Twist* t, Mat blocks) noexcept nogil:
    """The twisted sums of the blocks, with weights 1, z^n - 1, z^n, n z^n and n^2 z^n."""
    cdef Py_ssize_t k
    cdef int lane
    cdef double z, gap, power, excess
    for lane in range(w.width):
        z, gap = exp(t.log_root[lane]), expm1(t.log_root[lane])
        power, excess = 1 / z, -gap / z
        for k in range(t.weights.cols):
            at(w, t.weights, PLAIN, k)[lane] = 1
            at(w, t.weights, EXCESS, k)[lane] = excess
            at(w, t.weights, VALUE, k)[lane] = power
            at(w, t.weights, SLOPE, k)[lane] = (k - 1) * power
            at(w, t.weights, CURVATURE, k)[lane] = (k - 1.0) * (k - 1) * power
            power, excess = (power * z, excess * z + gap) if k else (1.0, 0.0)
    multiply(w, flat(w, t.moments, MOMENTS), t.weights, flat(w, blocks, t.weights.cols))
    set_ratios(w, t.ratios, t.vector)
    for k in range(MOMENTS):
        times(w, block(t.moments, k), block(t.moments, k), t.ratios)


cdef void find_surplus(Work* w, Problem* p, Twist* t, Mat surplus, Mat spare) noexcept nogil:
    """The row sums of the twisted generator. Uses up the ratios."""
    cdef double[MAX_WIDTH] growth
    cdef unsigned distant = 0
    cdef int lane
    # Near z = 1 and a constant v, only the differences from those hold any digits.
    fill(w, t.ratios, 0)
    add(w, t.ratios, t.ratios, as_row(w, t.vector))
    subtract(w, t.ratios, t.ratios, t.vector)
    divide(w, t.ratios, t.ratios, as_row(w, t.vector))
    times(w, t.ratios, t.ratios, block(t.moments, PLAIN))
    row_sums(w, surplus, t.ratios)
    add_row_sums(w, surplus, block(t.moments, EXCESS))
    subtract(w, surplus, surplus, p.model.leak)
    row_sums(w, spare, block(t.moments, PLAIN))
    divide(w, spare, spare, p.model.outflow)
    largest(w, spare, growth)
    for lane in range(w.width):
        distant |= <unsigned>(growth[lane] > 4) << lane
    if distant:
        row_sums(w, spare, block(t.moments, VALUE))
        subtract(w, spare, spare, p.model.outflow)
        copy_lanes(w, surplus, spare, distant)


cdef int invert_phases(Work* w, Problem* p, Twist* t, Mat exits) except -1 nogil:
    """Turn the VALUE sum into times until the busiest phase is left, and renew the law."""
    cdef Py_ssize_t i, busiest
    cdef int lane
    cdef double[MAX_WIDTH] total
    times(w, t.law, t.law, as_row(w, p.model.outflow))
    fill(w, exits, 0)
    for lane in range(w.width):
        busiest = 0
        for i in range(1, p.m):
            if at(w, t.law, 0, i)[lane] > at(w, t.law, 0, busiest)[lane]:
                busiest = i
        at(w, exits, busiest, 0)[lane] = at(w, p.model.outflow, busiest, 0)[lane]
    cdef unsigned trapped = invert(w, block(t.moments, VALUE), exits, NULL)
    multiply(w, t.law, as_row(w, exits), block(t.moments, VALUE))
    make_stochastic(w, t.law, scalar(w, total))
    return trapped


cdef void deviation(Work* w, Twist* t, Mat result, Mat rates, double* mean) noexcept nogil:
    """Solve Poisson's equation for `rates`, which are changed, and give their `mean`."""
    cdef double[MAX_WIDTH] centre
    multiply(w, scalar(w, mean), t.law, rates)
    subtract(w, rates, rates, scalar(w, mean))
    multiply(w, result, block(t.moments, VALUE), rates)
    multiply(w, scalar(w, centre), t.law, result)
    subtract(w, result, result, scalar(w, centre))


cdef inline double lower_root(double value, double slope, double curvature) noexcept nogil:
    """The lower zero of a parabola, or else its lowest point, as far as it can be trusted."""
    cdef double step = -slope / curvature, square = slope * slope - 2 * value * curvature
    if square >= 0:
        step = 2 * value / (sqrt(square) - slope) if slope < 0 else step - sqrt(square) / curvature
    return -2 if step < -2 else 2 if step > 2 else step


cdef int find_twist(Work* w, Problem* p, Twist* t, Mat blocks, unsigned active) except -1 nogil:
    """Improve z, v and the law in the `active` lanes, and return those that converged."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t i, m = p.m
    cdef Mat rates = matrix(w, m, 1)[0], spare = matrix(w, m, 1)[0]
    cdef Mat shift = matrix(w, m, 1)[0], response = matrix(w, m, 1)[0]
    cdef double[MAX_WIDTH] value, slope, curvature, pace, reaction
    cdef double step, change, size, side = -1 if t.upper else 1
    cdef unsigned found = 0
    cdef int lane, _
    t.weights, t.moments = matrix(w, MOMENTS, p.count)[0], matrix(w, MOMENTS * m, m)[0]
    for _ in range(TWIST_STEPS):
        if not active:
            break
        sum_blocks(w, t, blocks)
        find_surplus(w, p, t, rates, spare)
        active &= ~invert_phases(w, p, t, spare)
        deviation(w, t, shift, rates, value)
        row_sums(w, rates, block(t.moments, SLOPE))
        deviation(w, t, response, rates, slope)
        row_sums(w, rates, block(t.moments, CURVATURE))
        multiply(w, spare, block(t.moments, SLOPE), response)
        combine(w, rates, 1, rates, 2, spare)
        multiply(w, scalar(w, curvature), t.law, rates)
        multiply(w, scalar(w, pace), t.law, p.model.outflow)
        largest(w, response, reaction)
        for lane in range(w.width):
            if not active >> lane & 1:
                continue
            step = side * lower_root(value[lane], side * slope[lane], curvature[lane])
            t.log_root[lane], size = side * min(side * (t.log_root[lane] + step), 0.0), fabs(step)
            for i in range(m):
                change = at(w, shift, i, 0)[lane] + step * at(w, response, i, 0)[lane]
                at(w, t.vector, i, 0)[lane] *= 1 + change if change > 0 else 1 / (1 - change)
                size = max(size, fabs(change))
                if not 1e-100 < at(w, t.vector, i, 0)[lane] < 1e100:
                    size = INFINITY
            # The square of the rounding in v shifts the root, and with it the v that is found.
            change = DBL_EPSILON * DBL_EPSILON * pace[lane] * (1 + reaction[lane])
            if size <= TWIST_TOL and change < TWIST_TOL / 10 * -side * slope[lane]:
                found |= 1 << lane
            if size <= TWIST_TOL or not isfinite(size):
                active &= ~(1 << lane)
        tick(w, (10.0 * p.count + 2 * m) * m * m)
    release(w, start)
    return found


# The recurrent M/G/1-type chain that stands in for a problem.
cdef struct Recurrent:
    Mat blocks
    unsigned rescaled  # lanes: its G times `factors`, entry by entry, is the G or R' sought
    Mat factors


cdef int make_recurrent(Work* w, Problem* p, Recurrent* r, unsigned lanes) except -1 nogil:
    """Fill `r`, and return those of the `lanes` for which there is such a chain."""
    cdef Py_ssize_t i, k, m = p.m
    cdef unsigned losing = p.model.leaky
    cdef double[MAX_WIDTH] root, power
    cdef int lane, escaping = POSITIVE if p.upward else TRANSIENT
    cdef Mat source = p.model.blocks
    cdef Twist t
    for lane in range(w.width):
        t.log_root[lane] = 0
        losing |= <unsigned>(p.drift.recurrence[lane] == escaping) << lane
        if p.drift.classes[lane] != 1 and (p.upward or losing >> lane & 1):
            lanes &= ~(1 << lane)
        for i in range(m if p.upward else 0):
            if not at(w, p.drift.law, 0, i)[lane] > 1e-100:
                lanes &= ~(1 << lane)
    losing &= lanes
    r.blocks, r.rescaled = p.model.blocks, lanes if p.upward else losing
    if not r.rescaled:
        return lanes
    r.blocks, r.factors = matrix(w, p.count * m, m)[0], matrix(w, m, m)[0]
    t.vector, t.ratios = matrix(w, m, 1)[0], matrix(w, m, m)[0]
    fill(w, r.factors, 1)
    if p.upward:  # the Ramaswami dual
        set_ratios(w, r.factors, wrap(w, p.drift.law.p, m, 1))
        for k in range(p.count):
            transpose(w, block(r.blocks, k), block(p.model.blocks, k))
            times(w, block(r.blocks, k), block(r.blocks, k), r.factors)
        source = r.blocks
    if losing:
        t.law, t.upper = matrix(w, 1, m)[0], False
        copy(w, t.law, p.drift.law)
        fill(w, t.vector, 1)
        lanes &= ~losing | find_twist(w, p, &t, source, losing)
        set_ratios(w, t.ratios, t.vector)
        for lane in range(w.width):
            root[lane] = exp(t.log_root[lane])
            power[lane] = 1 / root[lane]
        times(w, r.factors, r.factors, t.ratios)
        times(w, r.factors, r.factors, scalar(w, power))
        for k in range(p.count):
            times(w, block(r.blocks, k), block(source, k), t.ratios)
            times(w, block(r.blocks, k), block(r.blocks, k), scalar(w, power))
            for lane in range(w.width):
                power[lane] = power[lane] * root[lane] if k else 1
    fill(w, t.ratios, 1)
    divide(w, r.factors, t.ratios, r.factors)
    return lanes
