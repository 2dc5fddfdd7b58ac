"""G of an M/G/1-type chain and R of a GI/M/1-type chain, by the fastest safe route.

Three blocks are a QBD. Longer chains are made recurrent (passage_twist.pxi) and iterated
(passage_iterate.pxi), at a cost that is linear in the degree. Where its error cannot be bounded,
Newton's method comes next (passage_newton.pxi), which is linear too. What is left goes to doubling
without subtraction (passage_strips.pxi), which is quadratic and solves everything.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, expm1, fabs, isfinite, pow, sin, sqrt

from skipfree._kernels.blocks cimport (
    accumulate, add, add_row_sums, at, block, combine, copy, copy_lanes, diagonal, divide, fill,
    identity, invert, largest, maximum, multiply, multiply_add, multiply_subtract, nonnegative,
    part, row_sums, scale, subtract, times, transpose, wrap,
)
from skipfree._kernels.chain cimport (
    Drift, FamilyKernel, Model, checks_of, classify_chain, power_of_two_scale, screen,
)
from skipfree._kernels.equation cimport newton_step
from skipfree._kernels.reduction cimport Reduction, reduce
from skipfree._kernels.runtime cimport (
    BREAKDOWN, MAX_WIDTH, NOT_CONVERGED, POSITIVE, SUCCESS, TRANSIENT, Kernel, Mark, Mat, Stack,
    Work, address, back_end, fail, healthy, load, mark, matrix, observe, release, store, tick,
)

include "endless.pxi"
include "passage_problem.pxi"
include "passage_twist.pxi"
include "passage_anderson.pxi"
include "passage_iterate.pxi"
include "passage_newton.pxi"
include "passage_strips.pxi"


cdef int solve_three_blocks(Work* w, Problem* p) except -1 nogil:
    cdef Reduction r
    cdef Mat blocks = p.model.blocks
    r.down, r.local, r.up = block(blocks, 0), block(blocks, 1), block(blocks, 2)
    if p.upward:
        r.down, r.up = r.up, r.down
    r.leak = &p.model.leak if p.model.leaky else NULL
    r.tol, r.max_iter, r.lanes, r.keep_stages = p.tol, p.max_iter, healthy(w), False
    reduce(w, &r)
    if not p.upward:
        multiply(w, p.result, r.times, r.down)
        return 0
    multiply(w, p.result, r.up, r.times)
    if r.trapped:
        mark_endless(w, r.times, r.traps, p.result)
    return 0


cdef inline bint newton_pays(Problem* p) noexcept nogil:
    """Whether a step of it, which has a Schur form, takes less time than a doubling."""
    return p.count * p.count >= 200 + 800 // p.m


cdef int solve_recurrent(Work* w, Problem* p, unsigned lanes) except -1 nogil:
    """Solve what the routes that are linear in the degree can, and return the other lanes."""
    cdef Mark start = mark(w)
    cdef Iteration it
    cdef unsigned direct, solved = 0, fit = make_recurrent(w, p, &it.chain, lanes)
    if fit:
        start_iteration(w, &it, p.m)
        direct = fit & lands_alike(w, &it)
        if direct:
            # X is then G, provided that every phase has a way down.
            sum_series(w, p, &it, NULL)
            solved = direct & ~take_image(w, &it)
            copy(w, it.image, it.x)
            publish(w, p, &it, solved)
        fit &= ~direct
    if fit:
        solved |= converge(w, p, &it, fit)
        fit &= ~solved & healthy(w)
    if fit and newton_pays(p):
        if w.width == 1:
            solved = newton(w, p, &it, it.close)
        else:
            p.alone = fit
    release(w, start)
    return lanes & ~solved & ~p.alone & healthy(w)


cdef class Solve(FamilyKernel):
    """Fills `output` with G, or R if `upward`. If that is `known`, it only finds the facts."""

    cdef Stack given, output
    cdef bint upward, known

    def __init__(self, shape, options, double eps, given, bint upward, facts, output, bint known):
        Kernel.__init__(self, shape, None if known else options)
        self.bind(&self.given, given, 3)
        self.checks = checks_of(options, eps, self.given.blocks * self.given.cols)
        self.bind_facts(facts)
        self.bind(&self.output, output, 2)
        self.upward, self.known = upward, known

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Mark start = mark(w)
        cdef Problem p
        cdef Py_ssize_t m = self.given.cols, rows = self.given.blocks * m
        cdef Mat blocks = matrix(w, max(rows, 3 * m), m)[0]
        cdef double[MAX_WIDTH] residual
        cdef unsigned left
        load(w, part(w, blocks, 0, 0, rows, m), &self.given, 0)
        fill(w, part(w, blocks, rows, 0, blocks.rows - rows, m), 0)
        screen(w, &p.model, blocks, 1, &self.checks)
        classify_chain(w, &p.drift, &p.model, self.upward)
        p.m, p.count, p.upward = m, blocks.rows // m, self.upward
        p.tol, p.max_iter, p.alone = self.tol, self.max_iter, 0
        p.result, p.shown = matrix(w, m, m)[0], matrix(w, m, m)[0]
        fill(w, p.result, 0)
        fill(w, p.shown, 0)
        if self.known:
            load(w, p.result, &self.output, 0)
        elif p.count == 3 and not (p.upward and w.observed):  # `reduce` shows G, never R
            solve_three_blocks(w, &p)
        else:
            left = healthy(w)
            if p.count > 3 and not 0 < p.tol < NOISE:
                left = solve_recurrent(w, &p, left)
            if left:
                double_strips(w, &p, left)
        store(w, p.result, &self.output, 0)
        measure(w, &p, p.result, residual)
        self.store_facts(w, &p.model, &p.drift, residual)
        release(w, start)
        return self.solve_alone(w, p.alone) if p.alone else 0

    cdef int solve_alone(self, Work* w, unsigned lanes) except -1 nogil:
        """Solve those lanes afresh, one by one in the dense back end."""
        cdef Py_ssize_t first = w.index[0]
        cdef int lane, status = w.status[0], iterations = w.iterations[0], width = w.width
        cdef bint may_defer = w.may_defer
        w.ops, w.width, w.lanes, w.may_defer = back_end(False), 1, 1, False
        for lane in range(width):
            if lanes >> lane & 1:
                w.index[0], w.status[0], w.iterations[0] = w.index[lane], SUCCESS, 0
                self.solve(w)
                w.status[lane], w.iterations[lane] = w.status[0], w.iterations[0]
                if not lane:
                    status, iterations = w.status[0], w.iterations[0]
        w.ops, w.width, w.lanes, w.may_defer = back_end(True), width, (1 << width) - 1, may_defer
        w.index[0], w.status[0], w.iterations[0] = first, status, iterations
        return 0


cdef class FindTwist(Kernel):
    """Improves guesses of log z, v and the twisted law, for a _method.Chain. Dense only."""

    cdef Stack blocks, leak, recurrence, log_root, vector, law

    def __init__(self, chain, log_root, vector, law):
        Kernel.__init__(self, log_root.shape)
        self.bind(&self.blocks, chain.blocks, 3)
        self.bind(&self.leak, chain.leak, 1)
        self.bind(&self.recurrence, chain.recurrence, 0)
        self.bind(&self.log_root, log_root, 0)
        self.bind(&self.vector, vector, 1)
        self.bind(&self.law, law, 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Problem p
        cdef Twist t
        cdef Py_ssize_t k, m = self.blocks.cols
        cdef Mat blocks = matrix(w, self.blocks.blocks * m, m)[0], law = matrix(w, m, 1)[0]
        p.m, p.count = m, self.blocks.blocks
        p.model.leak, p.model.outflow = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
        t.vector, t.ratios, t.law = matrix(w, m, 1)[0], matrix(w, m, m)[0], as_row(w, law)
        t.upper = address(&self.recurrence, w.index[0])[0] == POSITIVE
        load(w, blocks, &self.blocks, 0)
        load(w, p.model.leak, &self.leak, 0)
        load(w, scalar(w, t.log_root), &self.log_root, 0)
        load(w, t.vector, &self.vector, 0)
        load(w, law, &self.law, 0)
        fill(w, diagonal(w, block(blocks, 1)), 0)
        copy(w, p.model.outflow, p.model.leak)
        for k in range(p.count):
            add_row_sums(w, p.model.outflow, block(blocks, k))
        if not find_twist(w, &p, &t, blocks, 1):
            fail(w, 1, BREAKDOWN)
        store(w, scalar(w, t.log_root), &self.log_root, 0)
        store(w, t.vector, &self.vector, 0)
        store(w, law, &self.law, 0)
        return 0
