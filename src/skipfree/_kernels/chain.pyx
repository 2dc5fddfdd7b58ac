"""Checks, scaling and drift of a model, and its uniformised form for the named methods."""

from libc.float cimport DBL_MAX
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from skipfree._kernels.blocks cimport (
    add, at, block, combine, copy, diagonal, divide, fill, invert, largest, multiply, nonnegative,
    part, row_sums, times, wrap,
)
from skipfree._kernels.runtime cimport (
    INVALID, NULL_RECURRENT, POSITIVE, TRANSIENT, UNKNOWN, Mark, address, allocate, fail, load,
    mark, matrix, release, store, tick,
)

include "screen.pxi"
include "drift.pxi"


cdef class FamilyKernel(Kernel):
    cdef int bind_facts(self, object facts) except -1:
        self.bind(&self.drift, facts.drift, 0)
        self.bind(&self.recurrence, facts.recurrence, 0)
        self.bind(&self.residual, facts.residual, 0)
        return self.bind(&self.discrete, facts.discrete, 0)

    cdef void store_facts(
        self, Work* w, const Model* model, const Drift* drift, const double* residual
    ) noexcept nogil:
        cdef int lane
        cdef Py_ssize_t i
        cdef bint valid
        # Facts are contiguous, so the flat index is the offset.
        for lane in range(w.width):
            i, valid = w.index[lane], w.status[lane] != INVALID
            (<double*>self.drift.start)[i] = drift.drift[lane] if valid else NAN
            (<double*>self.residual.start)[i] = residual[lane] if residual != NULL else NAN
            self.recurrence.start[i] = drift.recurrence[lane] if valid else UNKNOWN
            self.discrete.start[i] = model.discrete >> lane & 1


cdef class Uniformise(FamilyKernel):
    """Fills a _method.Chain from the user's blocks."""

    cdef Stack given, blocks, leak, law, rate, classes
    cdef int local
    cdef bint upward

    def __init__(self, shape, options, double eps, given, int local, bint upward, facts, outputs):
        Kernel.__init__(self, shape)
        self.bind(&self.given, given, 3)
        self.checks = checks_of(options, eps, self.given.blocks * self.given.cols)
        self.local, self.upward = local, upward
        self.bind_facts(facts)
        self.bind(&self.blocks, outputs[0], 3)
        self.bind(&self.leak, outputs[1], 1)
        self.bind(&self.law, outputs[2], 2)
        self.bind(&self.rate, outputs[3], 0)
        self.bind(&self.classes, outputs[4], 0)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t i, m = self.given.cols
        cdef Mat blocks = matrix(w, self.given.blocks * m, m)[0]
        cdef Model model
        cdef Drift drift
        cdef int lane
        cdef double[MAX_WIDTH] undo, rate
        load(w, blocks, &self.given, 0)
        screen(w, &model, blocks, self.local, &self.checks)
        classify_chain(w, &drift, &model, self.upward)
        for lane in range(w.width):
            undo[lane], rate[lane] = 1, 1 / model.scale[lane]
            if model.discrete >> lane & 1:
                undo[lane], rate[lane] = rate[lane], 1
            else:
                for i in range(m):
                    at(w, model.stay, i, 0)[lane] = 1 - at(w, model.outflow, i, 0)[lane]
            (<int*>address(&self.classes, w.index[lane]))[0] = drift.classes[lane]
        if model.discrete:
            times(w, blocks, blocks, wrap(w, undo, 1, 1))
            times(w, model.leak, model.leak, wrap(w, undo, 1, 1))
        copy(w, diagonal(w, block(blocks, self.local)), model.stay)
        store(w, blocks, &self.blocks, 0)
        store(w, model.leak, &self.leak, 0)
        store(w, drift.law, &self.law, 0)
        store(w, wrap(w, rate, 1, 1), &self.rate, 0)
        self.store_facts(w, &model, &drift, NULL)
        return tick(w, 4.0 * blocks.rows * m)
