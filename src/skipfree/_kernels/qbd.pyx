"""G, R and U of a QBD: by subtraction-free reduction, or completed from another method's G or R."""

from libc.math cimport INFINITY

from skipfree._kernels.blocks cimport (
    add, add_row_sums, at, block, copy_lanes, diagonal, fill, multiply, part, row_sums, scale,
    times, used_columns, wrap,
)
from skipfree._kernels.chain cimport Drift, FamilyKernel, Model, checks_of, classify_chain, screen
from skipfree._kernels.reduction cimport Reduction, close_with, measure, reduce
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, POSITIVE, Kernel, Mat, Stack, Work, healthy, integers, load, matrix, store, tick,
)

include "endless.pxi"


cdef int set_diagonal(Work* w, Mat u, Model* model, Mat exits) except -1 nogil:
    """Turn local + up G, scaled and without the local diagonal, into the user's U."""
    cdef Mat own = matrix(w, u.rows, 1)[0], rest = matrix(w, u.rows, 1)[0]
    cdef double[MAX_WIDTH] undo
    cdef int lane
    for lane in range(w.width):
        undo[lane] = 1 / model.scale[lane]
    times(w, u, u, wrap(w, undo, 1, 1))
    if model.discrete:
        add(w, own, diagonal(w, u), model.stay)
    fill(w, diagonal(w, u), 0)
    times(w, rest, exits, wrap(w, undo, 1, 1))
    add_row_sums(w, rest, u)
    scale(w, diagonal(w, u), -1, rest)
    copy_lanes(w, diagonal(w, u), own, model.discrete)
    return 0


cdef int returns_in_one_phase(Work* w, Reduction* r, Mat returns) except -1 nogil:
    """Whether a stable chain comes down into one phase only; if so, `returns` is up G."""
    if w.width > 1 or w.observed:
        return False
    cdef int* columns = integers(w, returns.rows)
    if used_columns(w, r.down, columns) != 1:
        return False
    fill(w, returns, 0)
    row_sums(w, part(w, returns, 0, columns[0], returns.rows, 1), r.up)
    return True


cdef class Solve(FamilyKernel):
    """`known` is "G" or "R" if that output already holds a method's answer, and otherwise empty."""

    cdef Stack[3] given
    cdef Stack g, r, u
    cdef bint g_known, r_known

    def __init__(self, shape, options, double eps, given, facts, outputs, str known):
        Kernel.__init__(self, shape, None if known else options)
        for k in range(3):
            self.bind(&self.given[k], given[k], 2)
        self.checks = checks_of(options, eps, 3 * self.given[0].cols)
        self.bind_facts(facts)
        self.bind(&self.g, outputs[0], 2)
        self.bind(&self.r, outputs[1], 2)
        self.bind(&self.u, outputs[2], 2)
        self.g_known, self.r_known = known == "G", known == "R"

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, m = self.g.cols
        cdef Mat blocks = matrix(w, 3 * m, m)[0]
        cdef Model model
        cdef Drift drift
        cdef Reduction r
        cdef double[MAX_WIDTH] residual
        for k in range(3):
            load(w, block(blocks, k), &self.given[k], 0)
        screen(w, &model, blocks, 1, &self.checks)
        classify_chain(w, &drift, &model, False)
        r.down, r.local, r.up = block(blocks, 0), block(blocks, 1), block(blocks, 2)
        r.leak = &model.leak if model.leaky else NULL
        r.tol, r.max_iter, r.lanes, r.keep_stages = self.tol, self.max_iter, healthy(w), False
        cdef Mat result = model.phases, u = matrix(w, m, m)[0]
        cdef unsigned stable = 0
        for k in range(w.width):
            stable |= <unsigned>(drift.recurrence[k] == POSITIVE) << k
        if self.g_known:
            load(w, result, &self.g, 0)
            multiply(w, u, r.up, result)
            close_with(w, &r, u, stable)
        elif self.r_known:
            load(w, result, &self.r, 0)
            multiply(w, u, result, r.down)
            close_with(w, &r, u, stable)
        elif stable and returns_in_one_phase(w, &r, u):
            close_with(w, &r, u, stable)
        else:
            reduce(w, &r)

        if not self.r_known:
            multiply(w, result, r.up, r.times)
            if r.trapped:
                mark_endless(w, r.times, r.traps, result)
            store(w, result, &self.r, 0)
        if self.g_known:
            load(w, result, &self.g, 0)
        else:
            multiply(w, result, r.times, r.down)
            store(w, result, &self.g, 0)
        measure(w, &r, result, u, residual)
        set_diagonal(w, u, &model, r.exits)
        store(w, u, &self.u, 0)
        self.store_facts(w, &model, &drift, residual)
        return tick(w, 10.0 * m * m * m)
