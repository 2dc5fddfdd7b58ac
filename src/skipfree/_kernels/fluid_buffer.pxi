# The stationary level in a finite buffer. Part of fluid.pyx.
#
# The buffer is a stack of 2**depth slices, so thin that the trapezoidal rule is exact for each in
# double precision. Doubling joins them into one strip, whatever the drift. The fluxes that enter a
# strip give those in its middle, and so any level is reached by halving. Nothing is subtracted.

cdef enum:
    MAX_DEPTH = 720

DEEPEST = MAX_DEPTH

cdef double LARGEST_MEND = 1e-12  # beyond this it is not rounding, but a flux that underflowed

cdef struct Buffer:
    int depth
    Boundary ends
    double bottom[MAX_WIDTH]  # total mass
    double top[MAX_WIDTH]
    Mat dwell
    Mat time  # column: time per slice of level
    Mat thin  # the strip of one slice
    Mat thin_time  # column: the mean time in it
    # From the fluxes into 2**(k + 1) slices: those in the middle, the mass below it, and above.
    Mat middles[MAX_DEPTH]

# Where a descent has got to: a strip, its fluxes, and the masses outside it.
cdef struct Descent:
    Mat flux, middle
    double below[MAX_WIDTH]
    double above[MAX_WIDTH]


cdef int record_middle(Work* w, Fluid* f, Strip* s, Mat middle) except -1 nogil:
    cdef Py_ssize_t p = f.p, d = f.d, m = f.m
    cdef Mark start = mark(w)
    cdef Mat arriving = matrix(w, m, p)[0]
    cdef Mat rising = columns_of(w, middle, 0, p), falling = columns_of(w, middle, p, d)
    cdef Mat lower = columns_of(w, middle, m, 1), upper = columns_of(w, middle, m + 1, 1)
    copy(w, rows_of(w, arriving, 0, p), near_through(w, s))
    multiply(w, rows_of(w, arriving, p, d), far_through(w, s), s.far.back)
    fill(w, middle, 0)
    multiply(w, rising, arriving, s.crossings)
    copy(w, rows_of(w, falling, p, d), far_through(w, s))
    multiply_add(w, falling, rising, s.near.back)
    copy(w, rows_of(w, lower, 0, p), s.near.extra)
    multiply_add(w, lower, falling, s.far.extra)
    copy(w, rows_of(w, upper, p, d), s.far.extra)
    multiply_add(w, upper, rising, s.near.extra)
    release(w, start)
    return 0


cdef int free_fluxes(Work* w, Fluid* f, Mat fluxes) except -1 nogil:
    """The row of the stationary probability times the speed, for each moving phase."""
    cdef Py_ssize_t i
    cdef int lane
    find_drift(w, f)
    for i in range(f.m):
        for lane in range(w.width):
            at(w, fluxes, 0, i)[lane] = (
                at(w, f.drift.law, 0, f.order[i])[lane] * fabs(at(w, f.rates, f.order[i], 0)[lane])
            )
    return 0


cdef void keep_drift(Work* w, Fluid* f, Strip* s, Mat fluxes) noexcept nogil:
    """Of the free `fluxes`, what rises through a strip less what falls through is the drift.

    Near zero drift an error in that balance doubles with the width, so it is mended each time.
    """
    cdef double[MAX_WIDTH] up, down
    cdef double drift, factor
    cdef int lane
    if not (f.p and f.d):
        return
    row_sums(w, rows_of(w, s.sums, 0, f.p), near_through(w, s))
    row_sums(w, rows_of(w, s.sums, f.p, f.d), far_through(w, s))
    multiply(w, scalar(w, up), columns_of(w, fluxes, 0, f.p), rows_of(w, s.sums, 0, f.p))
    multiply(w, scalar(w, down), columns_of(w, fluxes, f.p, f.d), rows_of(w, s.sums, f.p, f.d))
    for lane in range(w.width):
        drift = 0 if f.drift.recurrence[lane] == NULL_RECURRENT else f.drift.drift[lane]
        factor = (down[lane] + drift) / up[lane] if drift > 0 else (up[lane] - drift) / down[lane]
        if not fabs(factor - 1) <= LARGEST_MEND:
            factor = 1
        up[lane], down[lane] = factor if drift > 0 else 1, 1 if drift > 0 else factor
    times(w, near_through(w, s), near_through(w, s), scalar(w, up))
    times(w, far_through(w, s), far_through(w, s), scalar(w, down))


cdef void enter(Work* w, Buffer* buffer, Descent* walk) noexcept nogil:
    copy(w, walk.flux, buffer.ends.flux)
    copy(w, scalar(w, walk.below), scalar(w, buffer.bottom))
    copy(w, scalar(w, walk.above), scalar(w, buffer.top))


cdef void take_half(Work* w, Fluid* f, Descent* walk, unsigned upper) noexcept nogil:
    """Go on to the upper half in those lanes, and to the lower in the rest."""
    cdef int lane
    copy_lanes(w, columns_of(w, walk.flux, 0, f.p), columns_of(w, walk.middle, 0, f.p), upper)
    copy_lanes(w, columns_of(w, walk.flux, f.p, f.d), columns_of(w, walk.middle, f.p, f.d), ~upper)
    for lane in range(w.width):
        if upper >> lane & 1:
            walk.below[lane] += at(w, walk.middle, 0, f.m)[lane]
        else:
            walk.above[lane] += at(w, walk.middle, 0, f.m + 1)[lane]


cdef void shift_moments(Work* w, Mat sums, Mat scratch, double* distance) noexcept nogil:
    """Row j holds sums of x**j; make them sums of (x + distance)**j, by Pascal's rule."""
    cdef Py_ssize_t first, count
    for first in range(1, sums.rows):
        count = sums.rows - first
        times(
            w, rows_of(w, scratch, 0, count), rows_of(w, sums, first - 1, count),
            scalar(w, distance),
        )
        add(
            w, rows_of(w, sums, first, count), rows_of(w, sums, first, count),
            rows_of(w, scratch, 0, count),
        )


cdef class Bounded(LevelKernel):
    """Solves the buffer, and then fills `result` with the `answer` of a subclass."""

    cdef Stack capacity, depth, result

    def __init__(self, queue, capacity, depth, result):
        Kernel.__init__(self, queue.status.shape)
        self.bind_queue(queue)
        self.bind(&self.capacity, capacity, 0)
        self.bind(&self.depth, depth, 0)
        self.bind(&self.result, result, 3)

    cdef unsigned alike(self, Work* w, Mat rates, int leader) noexcept nogil:
        cdef unsigned lanes = FluidKernel.alike(self, w, rates, leader)
        cdef int lane
        for lane in range(w.width):
            if number(w, &self.depth, lane, 0) != number(w, &self.depth, leader, 0):
                lanes &= ~(1 << lane)
        return lanes

    cdef int answer(self, Work* w, Fluid* f, Buffer* buffer) except -1 nogil:
        """The masses by phase: block 0 at the bottom, and block 1 at the top."""
        cdef Mat row = matrix(w, 1, f.rates.rows)[0], mass = buffer.ends.mass
        mass_at_zero(w, f, &buffer.ends, row)
        store(w, row, &self.result, 0)
        fill(w, row, 0)
        scatter(w, row, columns_of(w, mass, f.d + f.z, f.p), NULL, f.order)
        scatter(w, row, columns_of(w, mass, f.m + f.z, f.z), NULL, f.order + f.m)
        store(w, row, &self.result, 1)
        return 0

    cdef int solve_alike(self, Work* w, Fluid* f) except -1 nogil:
        cdef Py_ssize_t p = f.p, d = f.d, m = f.m, low = f.d + f.z
        cdef Buffer buffer
        cdef Boundary* b = &buffer.ends
        cdef Strip s
        cdef double[MAX_WIDTH] thickness, half
        cdef int k, lane
        buffer.depth = <int>number(w, &self.depth, 0, 0)
        for lane in range(w.width):
            thickness[lane] = ldexp(number(w, &self.capacity, lane, 0), -buffer.depth)
            half[lane] = 0.5
        per_level(w, f, thickness)
        if not self.begin(w, f, b, True):
            return 0
        cdef Mat time = matrix(w, m, 1)[0], fluxes = matrix(w, 1, m)[0]
        free_fluxes(w, f, fluxes)
        buffer.dwell, buffer.thin = matrix(w, m, f.rates.rows)[0], matrix(w, m, m)[0]
        buffer.time, buffer.thin_time = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
        time_by_phase(w, f, buffer.dwell)
        row_sums(w, time, buffer.dwell)
        times(w, time, time, scalar(w, thickness))
        copy(w, buffer.time, time)
        first_strip(w, f, buffer.thin, time, half, half)
        copy(w, buffer.thin_time, time)
        begin_strip(w, f, &s, buffer.thin, time, TIME, True)
        for k in range(buffer.depth):
            buffer.middles[k] = matrix(w, m, m + 2)[0]
            leave_middle(w, &s)
            record_middle(w, f, &s, buffer.middles[k])
            double_near(w, &s, 0, w.lanes)
            double_far(w, &s, 0, w.lanes)
            keep_drift(w, f, &s, fluxes)
        cdef Mat rising = columns_of(w, b.departures, 0, p)
        cdef Mat falling = columns_of(w, b.departures, p, d)
        cdef Mat to_bottom = columns_of(w, b.chain, 0, d), to_top = columns_of(w, b.chain, low, p)
        multiply_add(w, to_bottom, rising, s.near.back)
        multiply_add(w, to_bottom, falling, far_through(w, &s))
        multiply_add(w, to_top, rising, near_through(w, &s))
        multiply_add(w, to_top, falling, s.far.back)
        self.balance(w, b, time)
        row_sums(w, scalar(w, buffer.bottom), columns_of(w, b.mass, 0, low))
        row_sums(w, scalar(w, buffer.top), columns_of(w, b.mass, low, p + f.z))
        return self.answer(w, f, &buffer)


cdef class BoundedCurves(Bounded):
    """For each point, given as a share of the capacity: cdf, sf, and the density.

    A share with a minus sign is measured from the top. The density is by phase if `result` has
    room for that.
    """

    cdef Stack shares

    def __init__(self, queue, capacity, depth, result, shares):
        Bounded.__init__(self, queue, capacity, depth, result)
        self.bind(&self.shares, shares, 1)

    cdef int answer(self, Work* w, Fluid* f, Buffer* buffer) except -1 nogil:
        cdef Py_ssize_t i, point, m = f.m
        cdef Descent walk
        cdef Mat row = matrix(w, 1, self.result.cols)[0], weights = buffer.dwell
        cdef Mat here = matrix(w, 1, m)[0]
        cdef double[MAX_WIDTH] left
        cdef double span, rest, low, high, time
        cdef unsigned beyond, from_top
        cdef int k, lane
        walk.flux, walk.middle = matrix(w, 1, m)[0], matrix(w, 1, m + 2)[0]
        if row.cols == 3:
            weights = matrix(w, m, 1)[0]
            row_sums(w, weights, buffer.dwell)
        for point in range(self.shares.rows):
            span, from_top = ldexp(1, buffer.depth), 0
            for lane in range(w.width):
                left[lane] = span * number(w, &self.shares, lane, point)
                from_top |= <unsigned>(signbit(left[lane]) != 0) << lane
                left[lane] = fabs(left[lane])
            enter(w, buffer, &walk)
            for k in range(buffer.depth - 1, -1, -1):
                beyond, span = 0, span / 2
                for lane in range(w.width):
                    if left[lane] >= span:
                        left[lane] -= span
                        beyond |= 1 << lane
                multiply(w, walk.middle, walk.flux, buffer.middles[k])
                take_half(w, f, &walk, beyond ^ from_top)
            multiply(w, here, walk.flux, buffer.thin)
            for i in range(m):
                for lane in range(w.width):
                    low, high = at(w, walk.flux, 0, i)[lane], at(w, here, 0, i)[lane]
                    if i >= f.p:
                        low, high = high, low
                    span, rest = left[lane], 1 - left[lane]
                    if from_top >> lane & 1:
                        span, rest = rest, span
                    time = at(w, buffer.time, i, 0)[lane] / 2
                    at(w, here, 0, i)[lane] = rest * low + span * high
                    walk.below[lane] += span * time * (low + at(w, here, 0, i)[lane])
                    walk.above[lane] += rest * time * (high + at(w, here, 0, i)[lane])
            copy(w, columns_of(w, row, 0, 1), scalar(w, walk.below))
            copy(w, columns_of(w, row, 1, 1), scalar(w, walk.above))
            multiply(w, columns_of(w, row, 2, weights.cols), here, weights)
            store(w, row, &self.result, point)
            tick(w, buffer.depth * (2.0 * m * m + 200))
        return 0


cdef class BoundedQuantile(Bounded):
    """The least shares of the capacity with cdf >= `below`, or sf <= `above`."""

    cdef Stack below, above

    def __init__(self, queue, capacity, depth, result, below, above):
        Bounded.__init__(self, queue, capacity, depth, result)
        self.bind(&self.below, below, 1)
        self.bind(&self.above, above, 1)

    cdef int answer(self, Work* w, Fluid* f, Buffer* buffer) except -1 nogil:
        cdef Py_ssize_t point, m = f.m
        cdef Descent walk
        cdef double[MAX_WIDTH] below, above, share, mass
        cdef double span, missing
        cdef unsigned upper
        cdef int k, lane
        walk.flux, walk.middle = matrix(w, 1, m)[0], matrix(w, 1, m + 2)[0]
        for point in range(self.below.rows):
            for lane in range(w.width):
                below[lane] = number(w, &self.below, lane, point)
                above[lane], share[lane] = number(w, &self.above, lane, point), 0
            enter(w, buffer, &walk)
            span = 1
            for k in range(buffer.depth - 1, -1, -1):
                upper, span = 0, span / 2
                multiply(w, walk.middle, walk.flux, buffer.middles[k])
                for lane in range(w.width):
                    if (
                        walk.above[lane] + at(w, walk.middle, 0, m + 1)[lane] > above[lane]
                        if above[lane] < below[lane]
                        else walk.below[lane] + at(w, walk.middle, 0, m)[lane] < below[lane]
                    ):
                        share[lane] += span
                        upper |= 1 << lane
                take_half(w, f, &walk, upper)
            multiply(w, scalar(w, mass), walk.flux, buffer.thin_time)
            for lane in range(w.width):
                missing = below[lane] - walk.below[lane]
                if above[lane] < below[lane]:
                    missing = walk.above[lane] + mass[lane] - above[lane]
                if missing > 0:
                    share[lane] += span * min(missing / mass[lane], 1.0)
            store(w, scalar(w, share), &self.result, point)
            tick(w, buffer.depth * (2.0 * m * m + 200))
        return 0


cdef class BoundedMoments(Bounded):
    """A column of the moments, without the atoms, of the level or of the room above it.

    Those are measured in `units`, one for each model.
    """

    cdef bint from_top
    cdef Stack units

    def __init__(self, queue, capacity, depth, result, bint from_top, units):
        Bounded.__init__(self, queue, capacity, depth, result)
        self.bind(&self.units, units, 1)
        self.from_top = from_top

    cdef int answer(self, Work* w, Fluid* f, Buffer* buffer) except -1 nogil:
        # Row j sums, over all strips of one width, their fluxes times their distance**j.
        cdef Py_ssize_t m = f.m, rows = self.result.rows
        cdef Py_ssize_t first = f.p if self.from_top else 0, count = f.d if self.from_top else f.p
        cdef Mat near = matrix(w, rows, m)[0], far = matrix(w, rows, m)[0]
        cdef Mat middle = matrix(w, rows, m)[0], result = matrix(w, rows, 1)[0]
        cdef double[MAX_WIDTH] distance, width
        cdef int k, lane
        for lane in range(w.width):
            width[lane] = f.unit[lane] / number(w, &self.units, lane, 0)
        fill(w, near, 0)
        copy(w, rows_of(w, near, 0, 1), buffer.ends.flux)
        for k in range(buffer.depth - 1, -1, -1):
            multiply(w, middle, near, columns_of(w, buffer.middles[k], 0, m))
            copy(w, far, near)
            copy(w, columns_of(w, far, first, count), columns_of(w, middle, first, count))
            copy(w, columns_of(w, middle, first, count), columns_of(w, near, first, count))
            scale(w, scalar(w, distance), ldexp(1, k), scalar(w, width))
            shift_moments(w, far, near, distance)
            add(w, near, middle, far)
            tick(w, 2.0 * rows * m * (rows + m))
        scale(w, scalar(w, distance), 0.5, scalar(w, width))
        shift_moments(w, near, far, distance)
        multiply(w, result, near, buffer.thin_time)
        store(w, result, &self.result, 0)
        return 0
