# A law with pmf(L + j) proportional to start R^j end, after L listed levels. Part of levels.pyx.

cdef double TIE = 1e-12  # as in _distribution.py
cdef double LIFT = 64  # as in _geometric.py

cdef enum:
    PMF, SF, LOGSF, CDF, LEVEL, QUANTILE, MOMENTS, SUM

QUESTIONS = ("pmf", "sf", "logsf", "cdf", "level", "quantile", "moments", "sum")

# A number that may lie outside the range of doubles.
cdef struct Wide:
    double mantissa, exponent

cdef struct Series:
    Powers powers
    Mat start, end
    Mat total  # (I - R)^-1 end
    unsigned delicate

# start R^j, with the probability of the levels that it has passed.
cdef struct Walker:
    Mat row
    double exponent[MAX_WIDTH]
    double passed[MAX_WIDTH]


cdef inline Wide plus(Wide a, Wide b, double* rounding) noexcept nogil:
    """a + b, compensated: `rounding` is what earlier sums lost, on the scale of `a`."""
    if b.mantissa == 0:
        return a
    if a.mantissa == 0 or b.exponent > a.exponent:
        rounding[0] = widen(rounding[0], a.exponent - b.exponent)
        a = Wide(widen(a.mantissa, a.exponent - b.exponent), b.exponent)
    cdef double term = widen(b.mantissa, b.exponent - a.exponent) + rounding[0]
    cdef double total = a.mantissa + term
    rounding[0] = min(a.mantissa, term) - (total - max(a.mantissa, term))
    return Wide(total, a.exponent)


cdef inline double* entry(const Stack* stack, Py_ssize_t model, Py_ssize_t k) noexcept nogil:
    return <double*>(address(stack, model) + k * stack.row_step)


cdef class Geometric(Kernel):
    """Binds a _geometric.Law."""

    cdef Stack status, weights, exponents, start, rates, end, norm, below, above, delicate
    cdef Stack[3] blocks

    def __init__(self, law):
        Kernel.__init__(self, law.status.shape)
        self.bind(&self.status, law.status, 0)
        self.bind(&self.weights, law.weights, 1)
        self.bind(&self.exponents, law.exponents, 1)
        self.bind(&self.start, law.start, 2)
        self.bind(&self.rates, law.rates, 2)
        self.bind(&self.end, law.end, 1)
        self.bind(&self.norm, law.norm, 1)
        self.bind(&self.below, law.below, 1)
        self.bind(&self.above, law.above, 2)
        self.bind(&self.delicate, law.delicate, 0)
        for k in range(3):
            self.bind(&self.blocks[k], law.blocks[k] if law.blocks else None, 2)

    cdef int open_series(self, Work* w, Series* s) except -1 nogil:
        cdef Py_ssize_t m = self.rates.cols
        cdef Powers* p = &s.powers
        cdef Mat reached = matrix(w, m, 1)[0]
        cdef int lane
        s.start, s.end, s.total = matrix(w, 1, m)[0], matrix(w, m, 1)[0], matrix(w, m, 1)[0]
        p.power[0], p.spare, p.partial[0] = matrix(w, m, m)[0], matrix(w, m, 1)[0], s.end
        p.count, p.partial_count, p.scaled[0] = 1, 1, False
        for lane in range(w.width):
            p.exact_count[lane] = 0
        load(w, s.start, &self.start, 0)
        load(w, p.power[0], &self.rates, 0)
        if self.end.start == NULL:
            fill(w, s.end, 1)
        else:
            load(w, s.end, &self.end, 0)
        if find_reached(w, s.start, p.power[0], reached):
            times(w, p.power[0], p.power[0], reached)
        lift_first(w, p)
        copy(w, s.total, s.end)
        cdef bint exact = self.blocks[0].start != NULL
        s.delicate = sum_powers(w, p, s.total, TRUSTED_SQUARINGS if exact else MAX_STAGES)
        if s.delicate and exact:
            powers_by_reduction(w, p, self.blocks, s.delicate, reached)
            copy(w, s.total, s.end)
            fail(w, sum_powers(w, p, s.total, MAX_STAGES), TOO_LARGE)
        else:
            fail(w, s.delicate, TOO_LARGE)
        return 0

    cdef void inherit_status(self, Work* w) noexcept nogil:
        cdef int lane
        for lane in range(w.width):
            w.status[lane] = address(&self.status, w.index[lane])[0]


cdef class Totals(Geometric):
    """Fills in the law's norm, below, above and delicate, and `means`: E[X] and E[(X - L)^+]."""

    cdef Stack means

    def __init__(self, law, means):
        Geometric.__init__(self, law)
        self.bind(&self.means, means, 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Series s
        cdef double[MAX_WIDTH] mass, excess
        cdef Mat column
        cdef int lane
        self.inherit_status(w)
        s.delicate = 0
        fill(w, wrap(w, mass, 1, 1), 0)
        fill(w, wrap(w, excess, 1, 1), 0)
        if self.rates.start != NULL:
            self.open_series(w, &s)
            column = matrix(w, s.end.rows, 1)[0]
            multiply(w, wrap(w, mass, 1, 1), s.start, s.total)
            apply_power(w, &s.powers, 0, column, s.total)
            fail(w, sum_powers(w, &s.powers, column, MAX_STAGES), TOO_LARGE)
            multiply(w, wrap(w, excess, 1, 1), s.start, column)
        for lane in range(w.width):
            address(&self.delicate, w.index[lane])[0] = s.delicate >> lane & 1
            if not self.add_up(w.index[lane], mass[lane], excess[lane]):
                fail(w, 1 << lane, BREAKDOWN)
        return tick(w, 20.0 * self.weights.rows)

    cdef bint add_up(self, Py_ssize_t model, double mass, double excess) noexcept nogil:
        cdef Py_ssize_t k, levels = self.weights.rows
        cdef double* exponents = entry(&self.exponents, model, 0)
        cdef double* weights = entry(&self.weights, model, 0)
        cdef double* below = entry(&self.below, model, 0)
        cdef double* means = entry(&self.means, model, 0)
        cdef Wide* above = <Wide*>entry(&self.above, model, 0)
        cdef Wide* norm = <Wide*>entry(&self.norm, model, 0)
        cdef Wide total = Wide(mass, exponents[levels])
        cdef Wide passed = Wide(0, 0)
        cdef double rest, rounding = 0
        for k in range(levels - 1, -1, -1):
            above[k] = total
            total = plus(total, Wide(weights[k], exponents[k]), &rounding)
        norm[0], rounding = Wide(1 / total.mantissa, -total.exponent), 0
        means[0] = means[1] = widen(excess * norm.mantissa, exponents[levels] + norm.exponent)
        for k in range(levels):
            above[k] = Wide(above[k].mantissa / total.mantissa, above[k].exponent + norm.exponent)
            passed = plus(passed, Wide(weights[k], exponents[k]), &rounding)
            below[k] = widen(passed.mantissa * norm.mantissa, passed.exponent + norm.exponent)
            rest = widen(above[k].mantissa, above[k].exponent)
            # The smaller side has the digits, and is the one that quantiles go by.
            if rest < below[k]:
                below[k] = 1 - rest
            else:
                above[k] = Wide(1 - below[k], 0)
            means[0] += rest
        return 0 < total.mantissa < INFINITY


cdef inline void weigh(Work* w, Walker* x, Mat column, double* result) noexcept nogil:
    cdef int lane
    multiply(w, wrap(w, result, 1, 1), x.row, column)
    for lane in range(w.width):
        result[lane] = widen(result[lane], x.exponent[lane])


cdef int step(Work* w, Powers* p, int t, Walker* x, Walker* y, bint counting) except -1 nogil:
    """y = x, moved up 2^t levels."""
    cdef int lane
    extend(w, p, t)
    if counting:
        extend_partial(w, p, t)
        weigh(w, x, p.partial[t], y.passed)
    multiply(w, y.row, x.row, p.power[t])
    for lane in range(w.width):
        y.exponent[lane] = x.exponent[lane] + p.exponent[t][lane]
        y.passed[lane] = x.passed[lane] + (y.passed[lane] if counting else 0)
    rescale(w, y.row, y.exponent)
    return tick(w, 4.0 * y.row.cols * y.row.cols)


cdef class Ask(Geometric):
    """Answers one of QUESTIONS into `answers`, of shape (*batch, count) or (*batch, count, m).

    `points` is int64 offsets j in ascending order; for quantiles, pairs of cdf and sf, both times
    2^LIFT; for "sum", a column w, and the answer is (I - R)^-1 w. Moments are
    E[C(X - L, i); X >= L].
    """

    cdef Stack points, answers
    cdef int question

    def __init__(self, law, str question, points, answers):
        Geometric.__init__(self, law)
        self.question = QUESTIONS.index(question)
        self.bind(&self.points, points, 2 if self.question == QUANTILE else 1)
        self.bind(&self.answers, answers, 2 if self.question == LEVEL else 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Series s
        cdef Walker origin
        cdef Py_ssize_t i, levels = self.weights.rows
        cdef double[MAX_WIDTH] factor
        cdef double* norm
        cdef int lane
        self.inherit_status(w)
        if self.rates.start != NULL:
            self.open_series(w, &s)
            origin.row = s.start
            for lane in range(w.width):
                i, norm = w.index[lane], entry(&self.norm, w.index[lane], 0)
                factor[lane] = norm[0]
                origin.exponent[lane] = norm[1] + entry(&self.exponents, i, levels)[0]
                origin.passed[lane] = entry(&self.below, i, levels - 1)[0] if levels else 0
            times(w, origin.row, origin.row, wrap(w, factor, 1, 1))
            rescale(w, origin.row, origin.exponent)
        if self.question == QUANTILE:
            for i in range(self.answers.rows):
                self.quantile(w, &s, &origin, i)
        elif self.question == MOMENTS:
            self.moments(w, &s, &origin)
        elif self.question == SUM:
            load(w, s.total, &self.points, 0)
            sum_powers(w, &s.powers, s.total, MAX_STAGES)
            store(w, s.total, &self.answers, 0)
        else:
            self.walk(w, &s, &origin)
        return 0

    cdef inline void answer(self, Work* w, Py_ssize_t i, double* values) noexcept nogil:
        cdef int lane
        for lane in range(w.width):
            entry(&self.answers, w.index[lane], i)[0] = values[lane]

    cdef int moments(self, Work* w, Series* s, Walker* origin) except -1 nogil:
        cdef Mat column = matrix(w, s.end.rows, 1)[0]
        cdef double[MAX_WIDTH] value
        cdef Py_ssize_t i
        for i in range(self.answers.rows):
            if i:
                apply_power(w, &s.powers, 0, column, s.total)
                sum_powers(w, &s.powers, column, MAX_STAGES)
                s.total, column = column, s.total
                rescale(w, s.total, origin.exponent)
            weigh(w, origin, s.total, value)
            self.answer(w, i, value)
        return 0

    cdef inline double side(self, Walker* x, int lane, double own, double beyond) noexcept nogil:
        """The cdf, sf or logsf at a level, from the smaller of the two sums."""
        cdef double above = widen(beyond, x.exponent[lane])
        cdef double below = x.passed[lane] + widen(own, x.exponent[lane])
        if self.question == CDF:
            return 1 - above if above < below else below
        if self.question == SF:
            return above if above < below else 1 - below
        return log(beyond) + x.exponent[lane] * log(2) if above < below else log1p(-below)

    cdef int walk(self, Work* w, Series* s, Walker* x) except -1 nogil:
        cdef Py_ssize_t i, j, m = s.end.rows
        cdef int64_t gap, level = 0
        cdef Walker other
        cdef Walker* y = &other
        cdef Mat column
        cdef double[MAX_WIDTH] value, beyond
        cdef int t, lane
        y.row = matrix(w, 1, m)[0]
        cdef bint summed = self.question != PMF and self.question != LEVEL
        if summed:
            column = matrix(w, m, 1)[0]
            apply_power(w, &s.powers, 0, column, s.total)
        for i in range(self.points.rows):
            gap, t = (<int64_t*>entry(&self.points, 0, i))[0] - level, 0
            level += gap
            while gap:
                if gap & 1:
                    step(w, &s.powers, t, x, y, summed)
                    x, y = y, x
                gap, t = gap >> 1, t + 1
            multiply(w, wrap(w, value, 1, 1), x.row, s.end)
            if summed:
                multiply(w, wrap(w, beyond, 1, 1), x.row, column)
            for lane in range(w.width):
                if self.question == LEVEL:
                    for j in range(m):
                        entry(&self.answers, w.index[lane], i)[j] = widen(
                            at(w, x.row, 0, j)[lane], x.exponent[lane]
                        )
                elif summed:
                    value[lane] = self.side(x, lane, value[lane], beyond[lane])
                else:
                    value[lane] = widen(value[lane], x.exponent[lane])
            if self.question != LEVEL:
                self.answer(w, i, value)
        return 0

    cdef Py_ssize_t listed_quantile(self, Py_ssize_t model, double* wanted) noexcept nogil:
        """The first listed level that meets the quantile, or L."""
        cdef Py_ssize_t middle, low = -1, high = self.weights.rows
        cdef Wide above
        while high - low > 1:
            middle = (low + high) // 2
            above = (<Wide*>entry(&self.above, model, middle))[0]
            if falls_short(wanted, entry(&self.below, model, middle)[0], above):
                low = middle
            else:
                high = middle
        return high

    cdef int quantile(self, Work* w, Series* s, Walker* origin, Py_ssize_t i) except -1 nogil:
        cdef double* wanted = entry(&self.points, 0, i)
        cdef double[MAX_WIDTH] level
        cdef unsigned active = 0, under
        cdef int lane, t, top = 0
        for lane in range(w.width):
            level[lane] = self.listed_quantile(w.index[lane], wanted)
            active |= <unsigned>(level[lane] == self.weights.rows) << lane
        active &= healthy(w)
        cdef Walker x = origin[0], y
        if active and self.rates.start != NULL:
            x.row, y.row = matrix(w, 1, s.end.rows)[0], matrix(w, 1, s.end.rows)[0]
            copy(w, x.row, origin.row)
            while top < MAX_STAGES - 1 and leap(w, s, top, &x, &y, wanted) & active:
                top += 1
            for t in range(top - 1, -1, -1):
                under = leap(w, s, t, &x, &y, wanted) & active
                copy_lanes(w, x.row, y.row, under)
                for lane in range(w.width):
                    if under >> lane & 1:
                        x.exponent[lane], x.passed[lane] = y.exponent[lane], y.passed[lane]
                        level[lane] += ldexp(1, t)
        self.answer(w, i, level)
        return 0


cdef inline bint falls_short(double* wanted, double below, Wide above) noexcept nogil:
    """Whether a level with this cdf and sf lies under the quantile; the smaller side decides."""
    if wanted[1] < wanted[0]:
        return widen(above.mantissa, above.exponent + LIFT) > wanted[1] * (1 + TIE)
    return widen(below, LIFT) < wanted[0] * (1 - TIE)


cdef int leap(Work* w, Series* s, int t, Walker* x, Walker* y, double* wanted) except -1 nogil:
    """Step from x to y. Returns the lanes in which all the levels passed fall short."""
    cdef double[MAX_WIDTH] above
    cdef int lane, under = 0
    step(w, &s.powers, t, x, y, wanted[1] >= wanted[0])
    multiply(w, wrap(w, above, 1, 1), y.row, s.total)
    for lane in range(w.width):
        under |= falls_short(wanted, y.passed[lane], Wide(above[lane], y.exponent[lane])) << lane
    return under
