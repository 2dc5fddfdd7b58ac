"""G of an M/G/1-type chain and R of a GI/M/1-type chain, by the fastest safe route.

Three blocks are a QBD. Longer chains are made recurrent (passage_twist.pxi) and iterated
(passage_iterate.pxi), at a cost that is linear in the degree. A model whose error that cannot bound
goes on to doubling without subtraction (passage_strips.pxi), which solves everything.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp, fabs, isfinite, pow, sqrt

from skipfree._kernels.blocks cimport (
    accumulate, add, add_row_sums, at, block, combine, copy, copy_lanes, diagonal, divide, fill,
    identity, invert, largest, maximum, multiply, multiply_add, multiply_subtract, nonnegative,
    part, row_sums, scale, subtract, times, transpose, wrap,
)
from skipfree._kernels.chain cimport Drift, FamilyKernel, Model, checks_of, classify_chain, screen
from skipfree._kernels.reduction cimport Reduction, reduce
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, NOT_CONVERGED, POSITIVE, TRANSIENT, Kernel, Mark, Mat, Stack, Work, fail, healthy,
    load, mark, matrix, observe, release, store, tick,
)

include "endless.pxi"
include "passage_problem.pxi"
include "passage_twist.pxi"
include "passage_anderson.pxi"
include "passage_iterate.pxi"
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
        p.tol, p.max_iter = self.tol, self.max_iter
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
                left &= ~iterate(w, &p, left)
            if left & healthy(w):
                double_strips(w, &p, left & healthy(w))
        store(w, p.result, &self.output, 0)
        measure(w, &p, p.result, residual)
        self.store_facts(w, &p.model, &p.drift, residual)
        return 0
