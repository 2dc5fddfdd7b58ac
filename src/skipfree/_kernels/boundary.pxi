# The levels of a QBD up to where it starts to repeat, or up to its capacity. Part of levels.pyx.
#
# From the top down, each level is censored into the one below:
#     N_k = (-U_k)^-1,   R_k = up_(k-1) N_k,   U_(k-1) = local_(k-1) + R_k down_(k-1),
# where -U_k has row sums down_(k-1) e, so that nothing is subtracted at any drift.

# Level k's own block, and the moves between it and level k + 1.
cdef struct Level:
    Stack local, up, down

# The blocks around the level in hand, and what is known of the levels above it.
cdef struct Sweep:
    Mat local, up, down  # within it, up from it, and down into it
    Mat entry, exit  # up into it, and down from it
    Mat times, censored, leak, passed_leak, sums, traps, outflow, own
    Mat slack  # rounding that a row may have taken over from the repeating blocks
    Mat seed  # the law of the closed class, on its lowest level
    Py_ssize_t seed_level[MAX_WIDTH]
    int classes[MAX_WIDTH]
    double scale[MAX_WIDTH]
    double target[MAX_WIDTH]


cdef inline Mat sized(Work* w, Mat room, Py_ssize_t rows, Py_ssize_t cols) noexcept nogil:
    return wrap(w, room.p, rows, cols)


cdef bint unentered(Work* w, Mat a, Py_ssize_t j, int lane) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(a.rows):
        if at(w, a, i, j)[lane] != 0:
            return False
    return True


cdef class Boundary(Kernel):
    """Writes each level's vector, its sum, and the power of two that both stand for.

    `levels` holds (local, up, down) for each boundary level and then for the repeating ones.
    `u` is the solution's U, or None if level `last` is the top. A top of None takes in the moves
    up, and with `reflect` level 0 takes in the moves down.
    """

    cdef Level* levels
    cdef Py_ssize_t listed, last, widest, between
    cdef Stack[3] blocks
    cdef Stack top, u, status, discrete, vectors, weights, exponents
    cdef bint reflect
    cdef double row_tol, eps

    def __init__(self, status, discrete, levels, last, top, u, reflect, row_tol, eps, outputs):
        Kernel.__init__(self, status.shape)
        self.listed, self.last, self.reflect = len(levels) - 1, last, reflect
        self.row_tol, self.eps = row_tol, eps
        self.levels = <Level*>PyMem_Malloc(len(levels) * sizeof(Level))
        if self.levels == NULL:
            raise MemoryError
        cdef Py_ssize_t k
        for k, (local, up, down) in enumerate(levels):
            self.bind(&self.levels[k].local, local, 2)
            self.bind(&self.levels[k].up, up, 2)
            self.bind(&self.levels[k].down, down, 2)
            self.widest = max(self.widest, self.levels[k].local.cols)
        for k in range(min(self.last, self.listed)):
            self.between += self.size(k) * self.size(k + 1)
        self.between += max(self.last - self.listed, 0) * self.size(self.listed) ** 2
        self.blocks[0], self.blocks[1] = self.level(self.listed).down, self.level(self.listed).local
        self.blocks[2] = self.level(self.listed).up
        self.bind(&self.top, top, 2)
        self.bind(&self.u, u, 2)
        self.bind(&self.status, status, 0)
        self.bind(&self.discrete, discrete, 0)
        self.bind(&self.vectors, outputs[0], 2)
        self.bind(&self.weights, outputs[1], 1)
        self.bind(&self.exponents, outputs[2], 1)

    def __dealloc__(self):
        PyMem_Free(self.levels)

    cdef inline Level* level(self, Py_ssize_t k) noexcept nogil:
        return &self.levels[min(k, self.listed)]

    cdef inline Py_ssize_t size(self, Py_ssize_t k) noexcept nogil:
        return self.level(k).local.cols

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Sweep s
        cdef Py_ssize_t k
        cdef Mat ratio
        cdef double* ratios = allocate(w, self.between * w.width) + self.between * w.width
        cdef int lane
        self.begin(w, &s)
        for k in range(self.last, -1, -1):
            # Between the boundary and the top, the blocks stay as they are.
            if not self.listed < k < self.last - 2:
                self.fetch(w, &s, k)
            self.censor(w, &s, k, ratio)
            if k:
                ratios -= self.size(k - 1) * self.size(k) * w.width
                ratio = wrap(w, ratios, self.size(k - 1), self.size(k))
                multiply(w, ratio, s.entry, s.times)
            tick(w, 6.0 * s.local.rows * s.local.rows * s.local.rows)
        for lane in range(w.width):
            if s.classes[lane] != 1:
                fail(w, 1 << lane, NOT_UNIQUE)
        return self.ascend(w, &s, ratios)

    cdef int begin(self, Work* w, Sweep* s) except -1 nogil:
        cdef Py_ssize_t k, n = self.widest, m = self.blocks[0].cols
        cdef Mat blocks = matrix(w, 3 * m, m)[0]
        cdef int lane
        s.local, s.up, s.down = matrix(w, n, n)[0], matrix(w, n, n)[0], matrix(w, n, n)[0]
        s.entry, s.exit, s.times = matrix(w, n, n)[0], matrix(w, n, n)[0], matrix(w, n, n)[0]
        s.censored, s.seed, s.slack = matrix(w, n, n)[0], matrix(w, 1, n)[0], matrix(w, m, 1)[0]
        s.leak, s.passed_leak, s.sums = matrix(w, n, 1)[0], matrix(w, n, 1)[0], matrix(w, n, 1)[0]
        s.traps, s.outflow, s.own = matrix(w, n, 1)[0], matrix(w, n, 1)[0], matrix(w, n, 1)[0]
        load_rates(w, blocks, self.blocks, s.scale)
        fill(w, s.slack, 0)
        for k in range(3):
            add_row_sums(w, s.slack, block(blocks, k))
        scale(w, s.slack, 8 * self.eps, s.slack)
        fill(w, s.seed, 0)
        for lane in range(w.width):
            w.status[lane] = address(&self.status, w.index[lane])[0]
            s.target[lane] = s.scale[lane] * address(&self.discrete, w.index[lane])[0]
            s.seed_level[lane], s.classes[lane] = -1, 0
        return 0

    cdef inline Mat read(self, Work* w, Sweep* s, Mat room, const Stack* stack) noexcept nogil:
        room = sized(w, room, stack.rows, stack.cols)
        load(w, room, stack, 0)
        times(w, room, room, wrap(w, s.scale, 1, 1))
        return room

    cdef void fetch(self, Work* w, Sweep* s, Py_ssize_t k) noexcept nogil:
        """Load and check the blocks of level k."""
        cdef Py_ssize_t n = self.size(k)
        cdef bint is_top = k == self.last and self.u.start == NULL
        cdef bint own_top = is_top and self.top.start != NULL
        if k < self.last:
            s.up, s.entry, s.down, s.exit = s.entry, s.up, s.exit, s.down
        else:
            s.up = sized(w, s.up, n, 0) if own_top else self.read(w, s, s.up, &self.level(k).up)
            s.down = sized(w, s.down, 0, n) if is_top else self.read(w, s, s.down, &self.blocks[0])
        s.local = self.read(w, s, s.local, &self.top if own_top else &self.level(k).local)
        s.entry, s.exit = sized(w, s.entry, 0, n), sized(w, s.exit, n, 0)
        if k:
            s.entry = self.read(w, s, s.entry, &self.level(k - 1).up)
            s.exit = self.read(w, s, s.exit, &self.level(k - 1).down)
        elif self.reflect and not own_top:
            s.exit = self.read(w, s, s.exit, &self.blocks[0])
        self.check(w, s, k)
        if s.exit.cols and not k:
            add(w, s.local, s.local, s.exit)
            s.exit.cols = 0
        if is_top and not own_top:
            add(w, s.local, s.local, s.up)
        fill(w, diagonal(w, s.local), 0)

    cdef void check(self, Work* w, Sweep* s, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t i, n = s.local.rows
        cdef double out, own, allowed
        cdef int lane
        s.own.rows = s.outflow.rows = n
        copy(w, s.own, diagonal(w, s.local))
        fill(w, diagonal(w, s.local), 0)
        row_sums(w, s.outflow, s.local)
        add_row_sums(w, s.outflow, s.up)
        add_row_sums(w, s.outflow, s.exit)
        cdef unsigned valid = nonnegative(w, s.local) & nonnegative(w, s.up)
        valid &= nonnegative(w, s.exit)
        for lane in range(w.width):
            for i in range(n):
                out, own = at(w, s.outflow, i, 0)[lane], at(w, s.own, i, 0)[lane]
                allowed = self.row_tol * (s.target[lane] if s.target[lane] else out)
                allowed += at(w, s.slack, i, 0)[lane] if n == s.slack.rows else 0
                if not (fabs(out + own - s.target[lane]) <= allowed < INFINITY):
                    valid &= ~(1 << lane)
                if s.target[lane] and own < -allowed:
                    valid &= ~(1 << lane)
            if not valid >> lane & 1 and w.status[lane] == SUCCESS:
                w.status[lane], w.iterations[lane] = INVALID, <int>min(k, 2000000000)

    cdef int censor(self, Work* w, Sweep* s, Py_ssize_t k, Mat ratio) except -1 nogil:
        """Invert level k, given R_(k+1)."""
        cdef Py_ssize_t n = s.local.rows
        s.times, s.censored = sized(w, s.times, n, n), sized(w, s.censored, n, n)
        s.leak, s.passed_leak = s.passed_leak, s.leak
        s.leak.rows = s.sums.rows = s.traps.rows = n
        if k == self.last and self.u.start != NULL:
            self.read(w, s, s.times, &self.u)
        else:
            copy(w, s.times, s.local)
        if k == self.last:
            fill(w, s.leak, 0)
        else:
            multiply_add(w, s.times, ratio, s.down)
            multiply(w, s.leak, ratio, s.passed_leak)
        if not k:
            copy(w, s.censored, s.times)
        row_sums(w, s.sums, s.exit)
        add(w, s.sums, s.sums, s.leak)
        if invert(w, s.times, s.sums, &s.traps):
            add(w, s.leak, s.leak, s.traps)
            self.note_classes(w, s, k)
        return 0

    cdef int note_classes(self, Work* w, Sweep* s, Py_ssize_t k) except -1 nogil:
        """Count the closed classes whose lowest level is k, and keep the law of one."""
        cdef Py_ssize_t i, j, n = s.local.rows
        cdef unsigned overflowed = 0
        cdef Drift drift
        cdef int lane
        for lane in range(w.width):
            for i in range(n):
                if not at(w, s.traps, i, 0)[lane] or self.is_padding(w, s, i, lane):
                    continue
                s.seed_level[lane] = k
                s.classes[lane] = min(s.classes[lane] + 1, 2)
                for j in range(n):
                    at(w, s.seed, 0, j)[lane] = at(w, s.times, i, j)[lane]
                    overflowed |= <unsigned>(not at(w, s.times, i, j)[lane] < INFINITY) << lane
        overflowed &= healthy(w)
        if overflowed and not k:
            classify(w, &drift, s.censored, s.outflow, s.sums)
            copy_lanes(w, part(w, s.seed, 0, 0, 1, n), drift.law, overflowed)
        return 0

    cdef bint is_padding(self, Work* w, Sweep* s, Py_ssize_t i, int lane) noexcept nogil:
        return (
            self.vectors.cols > 1  # a chain of one state is in that state
            and at(w, s.outflow, i, 0)[lane] == 0
            and unentered(w, s.local, i, lane)
            and unentered(w, s.entry, i, lane)
            and unentered(w, s.down, i, lane)
        )

    cdef int ascend(self, Work* w, Sweep* s, double* ratios) except -1 nogil:
        cdef Stack vectors = self.vectors
        cdef Mat x = s.local, y = s.times
        cdef double[MAX_WIDTH] exponent, total
        cdef Py_ssize_t k, n
        cdef unsigned seeded
        cdef int lane
        fill(w, wrap(w, exponent, 1, 1), 0)
        for k in range(self.last + 1):
            n, seeded = self.size(k), 0
            x, y = sized(w, y, 1, n), x
            if k:
                multiply(w, x, y, wrap(w, ratios, y.cols, n))
                ratios += y.cols * n * w.width
            else:
                fill(w, x, 0)
            for lane in range(w.width):
                seeded |= <unsigned>(s.seed_level[lane] == k) << lane
            copy_lanes(w, x, part(w, s.seed, 0, 0, 1, n), seeded)
            rescale(w, x, exponent)
            store(w, x, &vectors, 0)
            vectors.start += n * sizeof(double)
            row_sums(w, wrap(w, total, 1, 1), x)
            for lane in range(w.width):
                entry(&self.exponents, w.index[lane], k)[0] = exponent[lane]
                if k < self.weights.rows:
                    entry(&self.weights, w.index[lane], k)[0] = total[lane]
            tick(w, 2.0 * n * n)
        return 0
