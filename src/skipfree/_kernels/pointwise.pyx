"""Pointwise cyclic reduction (Bini et al. 2006): the products of series, at roots of unity.

Three series are evaluated by real transforms, so at half of the q roots, and the two products are
interpolated. That gives them modulo z^q - 1. They are accepted only if their last terms are
negligible and they are also right at a point that is no root; otherwise q doubles, and only the
new roots are visited.
"""

from cpython.memoryview cimport PyMemoryView_GET_BUFFER
from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, isfinite
from libc.stdint cimport uintptr_t

from skipfree._kernels.blocks cimport (
    combine, fill, largest, maximum, multiply, part, row_sums, scale, subtract, wrap,
)
from skipfree._kernels.runtime cimport (
    BREAKDOWN, MAX_WIDTH, TOO_LARGE, Mark, Mat, Work, allocate, fail, healthy, instruction_set,
    mark, matrix, release, tick,
)
from skipfree._kernels.structured cimport (
    Censored, Halving, Reduction, Series, every, flat, invert_level, resize, set_floor, significant,
    term, terms, total, within,
)

cdef extern from "pointwise.h" nogil:
    ctypedef struct Spectrum "sf_spectrum":
        double* p
        Py_ssize_t ld, rows, first, step, count

    ctypedef struct Roots "sf_roots":
        int width
        void (*transpose)(Mat*, double, Mat*) noexcept nogil
        void (*spread)(double*, Py_ssize_t, Spectrum*) noexcept nogil
        void (*collect)(Spectrum*, double*, Py_ssize_t) noexcept nogil
        unsigned (*solve)(double*, double*, Py_ssize_t) noexcept nogil
        void (*apply)(double*, double*, Py_ssize_t) noexcept nogil

    const Roots* sf_roots_for(int isa)

cdef const Roots* roots = sf_roots_for(instruction_set())
cdef Py_ssize_t VALUE = 2 * roots.width
cdef double NOISE = 2 * DBL_EPSILON  # in an interpolated term, relative to the entry's total

# The roots that one round visits, and the values there.
cdef struct Round:
    Py_ssize_t q
    bint doubled  # the even roots are those of the round before
    Py_ssize_t m, groups, stride
    double* table
    Mat real  # the arrays of a plan
    Spectrum spectrum


cdef inline int execute(void* transform) except -1 with gil:
    (<object>transform)()
    return 0


cdef inline double* start_of(array) except NULL:
    return <double*>PyMemoryView_GET_BUFFER(memoryview(array)).buf


cdef int evaluate(Work* w, Round* r, int slot, Mat series, void* forward) except -1 nogil:
    """Put a series, one term to a row, at the new roots into matrix `slot` of the table."""
    cdef Py_ssize_t first = 0
    cdef Mat source, target
    while first < series.cols:
        r.spectrum.rows = min(r.real.rows, series.cols - first)
        source = part(w, series, 0, first, series.rows, r.spectrum.rows)
        target = part(w, r.real, 0, 0, r.spectrum.rows, series.rows)
        roots.transpose(&target, 1, &source)
        fill(w, part(w, r.real, 0, series.rows, r.spectrum.rows, r.q - series.rows), 0)
        execute(forward)
        roots.spread(r.table + (slot * series.cols + first) * VALUE, r.stride, &r.spectrum)
        tick(w, 100.0 * r.q * r.real.rows)
        first += r.real.rows
    return 0


cdef int interpolate(Work* w, Round* r, int slot, Series* s, void* backward) except -1 nogil:
    """Make `s`, which is right modulo z^(q/2) - 1 if r.doubled, right modulo z^q - 1."""
    cdef Py_ssize_t first = 0, size = r.m * r.m, known = r.q // 2 if r.doubled else 0
    cdef Mat source, target, low, high
    resize(s, r.q)
    while first < size:
        r.spectrum.rows = min(r.real.rows, size - first)
        if r.doubled:
            fill(w, wrap(w, r.spectrum.p, 1, r.spectrum.rows * r.spectrum.ld), 0)
        roots.collect(&r.spectrum, r.table + (slot * size + first) * VALUE, r.stride)
        execute(backward)
        source = part(w, r.real, 0, known, r.spectrum.rows, r.q - known)
        target = part(w, every(s, known, 1), 0, first, r.q - known, r.spectrum.rows)
        roots.transpose(&target, 1.0 / r.q, &source)
        tick(w, 100.0 * r.q * r.real.rows)
        first += r.real.rows
    if r.doubled:
        # The old roots gave low + high, and the new ones have just given (high - low) / 2.
        low, high = flat(terms(s, 0, known)), flat(terms(s, known, known))
        combine(w, high, 0.5, low, 1, high)
        subtract(w, low, low, high)
    return 0


cdef int solve_with_pivots(Work* w, double* group, double* work, Py_ssize_t m) except -1 nogil:
    """Do what roots.solve does in the first lane, through the real form of twice the order."""
    cdef Mark start = mark(w)
    cdef Mat system = matrix(w, 2 * m, 2 * m)[0]
    cdef Mat even = matrix(w, 2 * m, m)[0], x = matrix(w, 2 * m, m)[0]
    cdef Py_ssize_t i, j, width = roots.width
    cdef double* value
    for i in range(m):
        for j in range(m):
            value = group + (i * m + j) * VALUE
            system.p[2 * m * i + j] = system.p[2 * m * (m + i) + m + j] = value[0]
            system.p[2 * m * i + m + j], system.p[2 * m * (m + i) + j] = -value[width], value[width]
            value += m * m * VALUE
            even.p[m * i + j], even.p[m * (m + i) + j] = value[0], value[width]
    invert_level(w, system, system, True, NULL)
    multiply(w, x, system, even)
    for i in range(m):
        for j in range(m):
            value = work + (2 * m * i + m + j) * VALUE
            value[0], value[width] = x.p[m * i + j], x.p[m * (m + i) + j]
    release(w, start)
    return tick(w, 40.0 * m * m * m)


cdef int multiply_at_roots(Work* w, Round* r) except -1 nogil:
    cdef Mark start = mark(w)
    cdef double* work = allocate(w, 2 * r.m * r.m * VALUE)
    cdef double* group
    cdef Py_ssize_t k, lane
    cdef unsigned unsafe
    for k in range(r.groups):
        group = r.table + k * r.stride
        unsafe = roots.solve(group, work, r.m)
        for lane in range(roots.width):
            if unsafe >> lane & 1:
                solve_with_pivots(w, group + lane, work + lane, r.m)
        roots.apply(group, work, r.m)
        tick(w, 14.0 * r.m * r.m * r.m * VALUE)
    release(w, start)
    return 0


cdef inline void weigh(Work* w, Mat result, Mat powers, Mat series) noexcept nogil:
    multiply(w, flat(result), part(w, powers, 0, 0, 1, series.rows), series)


cdef int right_inside(Work* w, Censored* c, Py_ssize_t q, Mat* floors) except -1 nogil:
    """Whether the interpolated products are right at z = exp(-1 / q).

    A series with gaps can have nothing in its last terms and still wrap around. At this z every
    term that wrapped is counted e times too heavily or more, and without a shift none can cancel.
    """
    cdef Mark start = mark(w)
    cdef Py_ssize_t k, i, m = c.a.rows
    cdef Mat powers = matrix(w, 1, q)[0], sums = matrix(w, m, 1)[0]
    cdef Mat times = matrix(w, m, m)[0], factor = matrix(w, m, m)[0], x = matrix(w, m, m)[0]
    cdef Mat direct = matrix(w, m, m)[0], found = matrix(w, m, m)[0]
    cdef double slack
    cdef bint right = True
    for k in range(q):
        powers.p[k] = exp(-<double>k / q)
    weigh(w, times, powers, every(&c.a, 1, 2))
    row_sums(w, sums, times)
    for i in range(m):
        sums.p[i] = 1 - sums.p[i]
    invert_level(w, times, sums, c.shifted, NULL)
    largest(w, times, &slack)
    slack = max(slack, 1) * (32 + 4 * m + q / 16.0)
    weigh(w, factor, powers, every(&c.a, 0, 2))
    multiply(w, x, times, factor)
    for k in range(2):
        if k:
            weigh(w, factor, powers, every(&c.hat, 1, 2))
        multiply(w, direct, factor, x)
        weigh(w, found, powers, every(&c.next_hat if k else &c.next_a, 0, 1))
        for i in range(m * m):
            right &= fabs(found.p[i] - direct.p[i]) <= slack * floors[k].p[i]
    release(w, start)
    return right


cdef int accept(Work* w, Censored* c, Py_ssize_t q) except -1 nogil:
    """If q roots were enough, cut the products where their noise begins, and return 1."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t k, m = c.a.rows, room = q - max(q // 16, 1)
    cdef Mat spike = matrix(w, m, m)[0]
    cdef Series* found[2]
    cdef Mat[2] floors
    cdef Py_ssize_t[2] lengths
    cdef double size, zero = 0, tiny = 1e-290  # below this, flushing to zero makes its own noise
    cdef bint enough = True
    found[:] = [&c.next_a, &c.next_hat]
    for k in range(2):
        if enough:
            floors[k] = matrix(w, m, m)[0]
            set_floor(w, floors[k], found[k], NOISE, c.shifted)
            largest(w, floors[k], &size)
            if not isfinite(size):
                fail(w, 1, BREAKDOWN)
            maximum(w, floors[k], floors[k], wrap(w, &tiny, 1, 1))
            # Rounding that varies smoothly with z does not average out: it makes a few spikes,
            # up to the length of a sum times the noise. So small terms count only in a run.
            scale(w, spike, 2 + m, floors[k])
            lengths[k] = significant(found[k], q, spike)
            while lengths[k] <= room and not within(term(found[k], lengths[k]), floors[k], 1):
                lengths[k] += 1
            enough = lengths[k] <= room
        if enough:
            # Nor may what is cut add up, as a long tail does that has wrapped around many times.
            total(w, spike, found[k], lengths[k], 1)
            enough = within(spike, floors[k], 32 + 4 * m + lengths[k] + 4 * c.span)
    enough = enough and right_inside(w, c, q, floors)
    for k in range(2 * enough):
        found[k].length = lengths[k]
        if not c.shifted:
            maximum(w, every(found[k], 0, 1), every(found[k], 0, 1), wrap(w, &zero, 1, 1))
    release(w, start)
    return enough


cdef class Pointwise(Halving):
    """`plans` lends transforms, as in _pointwise/fft.py. More than `limit` roots is TOO_LARGE."""

    cdef object plans

    def __init__(self, options, chain, shifted, result, plans, Py_ssize_t limit):
        Reduction.__init__(self, options, chain, shifted, result)
        self.plans, self.limit, self.exact = plans, limit, False

    cdef int visit(self, Work* w, Censored* c, Round* r) except -1 with gil:
        plan = self.plans.borrow(r.q, r.m * r.m)
        real, forward, backward = plan.real, plan.forward, plan.backward
        r.real = Mat(start_of(real), real.strides[0] // 8, len(real), r.q)
        r.spectrum.p, r.spectrum.ld = start_of(plan.spectrum), plan.spectrum.strides[0] // 8
        try:
            with nogil:
                evaluate(w, r, 0, every(&c.a, 1, 2), <void*>forward)
                evaluate(w, r, 1, every(&c.a, 0, 2), <void*>forward)
                evaluate(w, r, 2, every(&c.hat, 1, 2), <void*>forward)
                multiply_at_roots(w, r)
                interpolate(w, r, 0, &c.next_a, <void*>backward)
                interpolate(w, r, 1, &c.next_hat, <void*>backward)
        finally:
            self.plans.give_back(plan)
        return 0

    cdef int products(self, Work* w, Censored* c) except -1 nogil:
        cdef Round r
        cdef Py_ssize_t fewest = max((max(c.a.length, c.hat.length) + 1) // 2, <Py_ssize_t>c.span)
        r.m, r.q, r.doubled = c.a.rows, 2, False
        r.stride = 3 * r.m * r.m * VALUE
        # Up to a register of roots costs no more than one does.
        while r.q < fewest or (r.q < max(MAX_WIDTH, fewest * 5 // 4) and 2 * r.q <= self.limit):
            r.q *= 2
        while r.q <= self.limit:
            r.spectrum.first, r.spectrum.step = r.doubled, 1 + r.doubled
            r.spectrum.count = r.q // 4 if r.doubled else r.q // 2 + 1
            r.groups = (r.spectrum.count + roots.width - 1) // roots.width
            resize(c.spare, 3 * VALUE * r.groups + MAX_WIDTH)
            r.table = c.spare[0].p + (64 - <uintptr_t>c.spare[0].p % 64) // 8
            self.visit(w, c, &r)
            if accept(w, c, r.q) or not healthy(w):
                return r.q
            r.q, r.doubled = 2 * r.q, True
        fail(w, 1, TOO_LARGE)
        return 0
