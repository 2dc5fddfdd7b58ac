# From a generator and rates to the generator in level, T = |C|^-1 Q. Part of fluid.pyx.

cdef double WIDEST_SPAN = 1e-250

# Phases are sorted: p filling, then d draining, then z with rate zero. The last are censored, so T
# has order m = p + d. Time is in units of model.scale, and the level in units of `unit`.
cdef struct Fluid:
    Model model
    Drift drift
    Py_ssize_t p, d, z, m
    int* order
    Mat rates  # column, as given
    Mat moves  # T with zeros on its diagonal
    Mat leak  # column: killing, or entering phases that never move the level again
    Mat outflow  # column: minus the diagonal of T
    Mat pace  # column: time spent in the phase itself, per unit of the user's level
    Mat idle  # m x z: time in phases of rate zero, per unit of time in a moving one
    Mat frozen  # column: marks one phase in each closed class of rate zero
    double unit[MAX_WIDTH]
    double fastest[MAX_WIDTH]  # the largest outflow, or 1
    unsigned leaky


cdef inline Mat scalar(Work* w, double* values) noexcept nogil:
    return wrap(w, values, 1, 1)


cdef inline Mat rows_of(Work* w, Mat a, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return part(w, a, first, 0, count, a.cols)


cdef inline Mat columns_of(Work* w, Mat a, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return part(w, a, 0, first, a.rows, count)


cdef inline Mat quarter(Work* w, Fluid* f, Mat a, int row, int column) noexcept nogil:
    """Block (row, column) of an m x m matrix, where 1 is filling and 2 is draining."""
    return part(
        w, a, 0 if row == 1 else f.p, 0 if column == 1 else f.p,
        f.p if row == 1 else f.d, f.d if column == 2 else f.p,
    )


cdef inline int sign(double rate) noexcept nogil:
    return (rate > 0) - (rate < 0)


cdef int sort_phases(Work* w, Fluid* f) except -1 nogil:
    cdef Py_ssize_t i, n = f.rates.rows
    cdef Py_ssize_t[3] place = [0, 0, 0]  # the next free one for signs -1, 0 and 1
    cdef int kind
    for i in range(n):
        place[1 + sign(at(w, f.rates, i, 0)[0])] += 1
    f.d, f.z, f.p, f.m = place[0], place[1], place[2], n - place[1]
    place[0], place[1], place[2] = f.p, f.m, 0
    f.order = integers(w, n)
    for i in range(n):
        kind = 1 + sign(at(w, f.rates, i, 0)[0])
        f.order[place[kind]] = i
        place[kind] += 1
    return 0


cdef int censor(Work* w, Fluid* f) except -1 nogil:
    """Fill `moves` and `leak`, per unit of time, with the phases of rate zero cut out."""
    cdef Py_ssize_t m = f.m, z = f.z
    cdef int* still = f.order + m
    cdef double[MAX_WIDTH] loss
    cdef int lane
    f.moves, f.leak = matrix(w, m, m)[0], matrix(w, m, 1)[0]
    f.idle, f.frozen, f.leaky = matrix(w, m, z)[0], matrix(w, z, 1)[0], f.model.leaky
    gather(w, f.moves, f.model.phases, f.order, f.order)
    gather(w, f.leak, f.model.leak, f.order, NULL)
    if not z:
        return 0
    cdef Mark start = mark(w)
    cdef Mat spent = matrix(w, z, z)[0], into = matrix(w, m, z)[0], back = matrix(w, z, m)[0]
    cdef Mat lost = matrix(w, z, 1)[0], sums = matrix(w, z, 1)[0]
    gather(w, spent, f.model.phases, still, still)
    gather(w, into, f.model.phases, f.order, still)
    gather(w, back, f.model.phases, still, f.order)
    gather(w, lost, f.model.leak, still, NULL)
    copy(w, sums, lost)
    add_row_sums(w, sums, back)
    if invert(w, spent, sums, &f.frozen):
        add(w, lost, lost, f.frozen)
    multiply(w, f.idle, into, spent)
    multiply_add(w, f.moves, f.idle, back)
    multiply_add(w, f.leak, f.idle, lost)
    fill(w, diagonal(w, f.moves), 0)
    largest(w, f.leak, loss)
    for lane in range(w.width):
        f.leaky |= <unsigned>(loss[lane] > 0) << lane
    release(w, start)
    return tick(w, 2.0 * (m + z) * (m + z) * z)


cdef int per_level(Work* w, Fluid* f, const double* unit) except -1 nogil:
    """Divide by the speeds. Unless `unit` is given, it brings the largest outflow to about 1."""
    cdef Py_ssize_t i, m = f.m
    cdef Mat factor = matrix(w, m, 1)[0]
    cdef double[MAX_WIDTH] top_speed
    cdef double share, rate, slowest, fastest, fit
    cdef bint valid
    cdef int lane
    f.outflow, f.pace = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    copy(w, f.outflow, f.leak)
    add_row_sums(w, f.outflow, f.moves)
    largest(w, f.rates, top_speed)
    for lane in range(w.width):
        valid, slowest, fastest = isfinite(top_speed[lane]), INFINITY, 0
        fit = power_of_two_scale(top_speed[lane])
        for i in range(m):
            share = 1 / fabs(at(w, f.rates, f.order[i], 0)[lane] * fit)
            rate = at(w, f.outflow, i, 0)[lane] * share
            at(w, factor, i, 0)[lane] = share
            valid &= share * WIDEST_SPAN <= 1
            fastest, slowest = max(fastest, rate), min(slowest, rate if rate > 0 else INFINITY)
        fit /= f.model.scale[lane]
        share = power_of_two_scale(fastest)
        f.unit[lane], f.fastest[lane] = share / fit, fastest * share if fastest > 0 else 1
        if not (valid and slowest >= WIDEST_SPAN * fastest and 1e-300 <= f.unit[lane] <= 1e300):
            fail(w, 1 << lane, INVALID)
            share, fit = 0, 0
            fill_lane(w, factor, lane, 0)
        elif unit != NULL:
            f.unit[lane], share = unit[lane], unit[lane] * fit
        for i in range(m):
            at(w, f.pace, i, 0)[lane] = at(w, factor, i, 0)[lane] * fit
            at(w, factor, i, 0)[lane] *= share
    times(w, f.moves, f.moves, factor)
    times(w, f.outflow, f.outflow, factor)
    if f.leaky:
        times(w, f.leak, f.leak, factor)
    return 0


cdef void fill_lane(Work* w, Mat a, int lane, double value) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            at(w, a, i, j)[lane] = value


cdef int find_drift(Work* w, Fluid* f) except -1 nogil:
    cdef Mat up = matrix(w, f.rates.rows, 1)[0], down = matrix(w, f.rates.rows, 1)[0]
    cdef int lane
    fill(w, down, 0)
    maximum(w, up, f.rates, down)
    subtract(w, down, up, f.rates)
    classify(w, &f.drift, f.model.phases, up, down)
    for lane in range(w.width):
        if f.model.leaky >> lane & 1:
            f.drift.recurrence[lane] = TRANSIENT
    return 0


cdef int with_diagonal(Work* w, Fluid* f, Mat t) except -1 nogil:
    copy(w, t, f.moves)
    scale(w, diagonal(w, t), -1, f.outflow)
    return 0


cdef class FluidKernel(FamilyKernel):
    """Hands `solve_alike` the models of a group one pattern of signs at a time."""

    cdef Stack generator, rates

    cdef int bind_model(self, options, double eps, generator, rates) except -1:
        self.bind(&self.generator, generator, 2)
        self.bind(&self.rates, rates, 1)
        self.checks = checks_of(options, eps, self.generator.cols)
        self.checks.continuous_only = True
        return 0

    cdef int solve_alike(self, Work* w, Fluid* f) except -1 nogil:
        """Solve a group for which `rates`, `model`, the order and `censor` are done."""
        return 0

    cdef unsigned alike(self, Work* w, Mat rates, int leader) noexcept nogil:
        """The lanes that can be solved together with this one."""
        cdef unsigned lanes = w.lanes
        cdef Py_ssize_t i
        cdef int lane
        cdef double* row
        for i in range(rates.rows):
            row = at(w, rates, i, 0)
            for lane in range(w.width):
                lanes &= ~(<unsigned>(sign(row[lane]) != sign(row[leader])) << lane)
        return lanes

    cdef int solve_loaded(self, Work* w, Mat rates) except -1 nogil:
        cdef Fluid f
        cdef Mat generator = matrix(w, rates.rows, rates.rows)[0]
        f.rates = rates
        load(w, generator, &self.generator, 0)
        screen(w, &f.model, generator, 0, &self.checks)
        sort_phases(w, &f)
        censor(w, &f)
        return self.solve_alike(w, &f)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Mat rates = matrix(w, self.rates.rows, 1)[0]
        load(w, rates, &self.rates, 0)
        if w.width == 1 or self.alike(w, rates, 0) == w.lanes:
            return self.solve_loaded(w, rates)
        cdef Py_ssize_t[MAX_WIDTH] index
        cdef signed char[MAX_WIDTH] status
        cdef int[MAX_WIDTH] iterations
        cdef unsigned together, left = w.lanes
        cdef int lane, leader
        cdef Mark start = mark(w)
        w.may_defer = False
        for lane in range(w.width):
            index[lane] = w.index[lane]
        for leader in range(w.width):
            if not left >> leader & 1:
                continue
            load(w, rates, &self.rates, 0)
            together = self.alike(w, rates, leader)
            for lane in range(w.width):
                w.index[lane] = index[lane if together >> lane & 1 else leader]
                w.status[lane], w.iterations[lane] = SUCCESS, 0
            load(w, rates, &self.rates, 0)
            self.solve_loaded(w, rates)
            for lane in range(w.width):
                w.index[lane] = index[lane]
                if together >> lane & 1:
                    status[lane], iterations[lane] = w.status[lane], w.iterations[lane]
            left &= ~together
            release(w, start)
        for lane in range(w.width):
            w.status[lane], w.iterations[lane] = status[lane], iterations[lane]
        return 0
