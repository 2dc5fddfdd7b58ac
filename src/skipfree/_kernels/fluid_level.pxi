# The stationary level: its boundaries, and the unbounded buffer. Part of fluid.pyx.

cdef int time_by_phase(Work* w, Fluid* f, Mat dwell) except -1 nogil:
    """dwell (m x n): time in each of the user's phases, per unit of the user's level."""
    cdef Mark start = mark(w)
    cdef Mat ordered = matrix(w, f.m, dwell.cols)[0]
    identity(w, columns_of(w, ordered, 0, f.m))
    copy(w, columns_of(w, ordered, f.m, f.z), f.idle)
    times(w, ordered, ordered, f.pace)
    fill(w, dwell, 0)
    scatter(w, dwell, ordered, NULL, f.order)
    release(w, start)
    return 0


cdef bint is_isolated(Work* w, Mat moves, Py_ssize_t phase, int lane) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(moves.rows):
        if at(w, moves, phase, j)[lane] > 0 or at(w, moves, j, phase)[lane] > 0:
            return False
    return True


# The chain of the boundaries has these states: draining phases and those of rate zero at the
# bottom; then, in a finite buffer, filling phases and those of rate zero at the top.
cdef struct Boundary:
    Mat chain
    Mat departures  # states x m: rates of leaving the boundary, by the phase in which it is left
    Mat mass  # row, by state
    Mat flux  # row, by phase: mass times departures


cdef class LevelKernel(FluidKernel):
    """`earlier` is a status for each model, and `empty` may be None."""

    cdef Stack earlier, empty
    cdef Checks empty_checks

    cdef int bind_queue(self, queue) except -1:
        self.bind_model(queue.options, queue.eps, queue.generator, queue.rates)
        self.bind(&self.earlier, queue.status, 0)
        self.bind(&self.empty, queue.empty, 2)
        self.empty_checks = checks_of(queue.options, queue.empty_eps, self.generator.cols)
        self.empty_checks.continuous_only, self.empty_checks.defective = True, False
        return 0

    cdef int begin(self, Work* w, Fluid* f, Boundary* b, bint finite) except -1 nogil:
        """Fill in the moves along the boundaries. Returns the lanes that are still healthy."""
        cdef Py_ssize_t i, n = f.rates.rows, low = f.d + f.z, high = f.p + f.z if finite else 0
        cdef Mat moves = f.model.phases
        cdef Model empty
        cdef double[MAX_WIDTH] factor
        cdef int* top = integers(w, n)
        cdef int lane
        for lane in range(w.width):
            if address(&self.earlier, w.index[lane])[0]:
                w.status[lane] = address(&self.earlier, w.index[lane])[0]
        fail(w, f.model.leaky, UNSTABLE)
        fail(w, f.leaky if f.m else w.lanes, NOT_UNIQUE)
        if self.empty.start != NULL:
            moves = matrix(w, n, n)[0]
            load(w, moves, &self.empty, 0)
            screen(w, &empty, moves, 0, &self.empty_checks)
            divide(w, scalar(w, factor), scalar(w, f.model.scale), scalar(w, empty.scale))
            times(w, moves, moves, scalar(w, factor))
        b.chain, b.departures = matrix(w, low + high, low + high)[0], matrix(w, low + high, f.m)[0]
        fill(w, b.chain, 0)
        fill(w, b.departures, 0)
        gather(w, part(w, b.chain, 0, 0, low, low), moves, f.order + f.p, f.order + f.p)
        gather(w, part(w, b.departures, 0, 0, low, f.p), moves, f.order + f.p, f.order)
        if finite:
            for i in range(high):
                top[i] = f.order[i if i < f.p else i + f.d]
            gather(w, part(w, b.chain, low, low, high, high), f.model.phases, top, top)
            gather(
                w, part(w, b.departures, low, f.p, high, f.d), f.model.phases, top, f.order + f.p
            )
        # A phase that nothing enters and that moves nothing is padding: lead it to the rest.
        for i in range(f.z):
            for lane in range(w.width):
                if at(w, f.frozen, i, 0)[lane]:
                    if is_isolated(w, moves, f.order[f.m + i], lane):
                        fill_lane(w, rows_of(w, b.chain, f.d + i, 1), lane, 1)
                    if finite:
                        fill_lane(w, rows_of(w, b.chain, low + f.p + i, 1), lane, 1)
        return healthy(w)

    cdef int balance(self, Work* w, Boundary* b, Mat time) except -1 nogil:
        """Solve the completed chain, given the mean `time` away for each phase of departure."""
        cdef Mat zeros = matrix(w, b.chain.rows, 1)[0]
        cdef Drift result
        cdef double[MAX_WIDTH] total
        cdef int lane
        fill(w, zeros, 0)
        fill(w, diagonal(w, b.chain), 0)
        classify(w, &result, b.chain, zeros, zeros)
        b.mass, b.flux = result.law, matrix(w, 1, time.rows)[0]
        multiply(w, b.flux, b.mass, columns_of(w, b.departures, 0, time.rows))
        multiply(w, scalar(w, total), b.flux, time)
        for lane in range(w.width):
            total[lane] += 1
            if result.classes[lane] != 1:
                fail(w, 1 << lane, NOT_UNIQUE)
            elif not isfinite(total[lane]):
                fail(w, 1 << lane, BREAKDOWN)
        divide(w, b.mass, b.mass, scalar(w, total))
        divide(w, b.flux, b.flux, scalar(w, total))
        return 0


cdef int mass_at_zero(Work* w, Fluid* f, Boundary* b, Mat row) except -1 nogil:
    fill(w, row, 0)
    scatter(w, row, columns_of(w, b.mass, 0, f.d + f.z), NULL, f.order + f.p)
    return 0


cdef class Unbounded(LevelKernel):
    """The density is start exp(K x) weights, and end = (-K)^-1 weights e.

    The outputs start as zeros, with room for the most filling phases of any model.
    """

    cdef Stack start, k, end, weights, atoms

    def __init__(self, queue, start, k, end, weights, atoms):
        Kernel.__init__(self, queue.status.shape)
        self.bind_queue(queue)
        self.bind(&self.start, start, 2)
        self.bind(&self.k, k, 2)
        self.bind(&self.end, end, 1)
        self.bind(&self.weights, weights, 2)
        self.bind(&self.atoms, atoms, 2)

    cdef int solve_alike(self, Work* w, Fluid* f) except -1 nogil:
        cdef Py_ssize_t p = f.p, n = f.rates.rows
        cdef Boundary b
        per_level(w, f, NULL)
        if not self.begin(w, f, &b, False):
            return 0
        cdef Mat psi = matrix(w, p, f.d)[0], end = matrix(w, p, 1)[0], atoms = matrix(w, 1, n)[0]
        cdef Mat dwell = matrix(w, f.m, n)[0], time = matrix(w, f.m, 1)[0]
        cdef Mat k = quarter(w, f, f.moves, 1, 1), weights = rows_of(w, dwell, 0, p)
        time_by_phase(w, f, dwell)
        row_sums(w, time, dwell)
        times(w, time, time, scalar(w, f.unit))
        doubling(w, f, psi, end, &time, 0, 0)
        multiply_add(w, columns_of(w, b.chain, 0, f.d), columns_of(w, b.departures, 0, p), psi)
        self.balance(w, &b, end)
        mass_at_zero(w, f, &b, atoms)
        multiply_add(w, k, psi, quarter(w, f, f.moves, 2, 1))
        divide(w, k, k, scalar(w, f.unit))
        multiply_add(w, weights, psi, rows_of(w, dwell, p, f.d))
        store(w, atoms, &self.atoms, 0)
        if p:
            store(w, b.flux, &self.start, 0)
            store(w, k, &self.k, 0)
            store(w, end, &self.end, 0)
            store(w, weights, &self.weights, 0)
        return 0
