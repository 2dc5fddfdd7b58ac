"""Fluid queues: Psi by every method, with K and U, and the stationary level."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, ldexp, signbit, sqrt

from skipfree._kernels.blocks cimport (
    accumulate, add, add_row_sums, at, combine, copy, copy_lanes, diagonal, divide, fill, gather,
    identity, invert, largest, maximum, multiply, multiply_add, multiply_subtract, part, row_sums,
    scale, scatter, subtract, times, transpose, wrap,
)
from skipfree._kernels.chain cimport (
    Checks, Drift, FamilyKernel, Model, checks_of, classify, power_of_two_scale, screen,
)
from skipfree._kernels.exponential cimport number
from skipfree._kernels.lapack cimport factor, reorder_schur, schur, solve_left, solve_right
from skipfree._kernels.runtime cimport (
    BREAKDOWN, INVALID, MAX_WIDTH, NOT_CONVERGED, NOT_UNIQUE, NULL_RECURRENT, SUCCESS, TRANSIENT,
    UNSTABLE, Kernel, Mark, Mat, Stack, Work, address, allocate, fail, healthy, integers,
    lapack_int, load, mark, matrix, observe, release, store, tick, unless_deferred,
)

include "fluid_model.pxi"
include "fluid_doubling.pxi"
include "fluid_progress.pxi"
include "fluid_schur.pxi"
include "fluid_sylvester.pxi"
include "fluid_iterations.pxi"
include "fluid_reductions.pxi"
include "fluid_level.pxi"
include "fluid_buffer.pxi"

cdef enum Method:
    DOUBLING, NEWTON, FP3, FIRST_EXIT, LAST_ENTRANCE, ASMUSSEN, LOGARITHMIC, CYCLIC, SCHUR

cdef dict CODES = {
    "auto": DOUBLING, "doubling": DOUBLING, "newton": NEWTON, "fp3": FP3, "first-exit": FIRST_EXIT,
    "last-entrance": LAST_ENTRANCE, "asmussen": ASMUSSEN, "lr": LOGARITHMIC, "cr": CYCLIC,
    "schur": SCHUR,
}
cdef int LINEAR_LIMIT = 50000
cdef int NEWTON_LIMIT = 200


cdef class LevelGenerator(FluidKernel):
    """Puts T, over the sorted phases that move the level, in the top left corner of `result`."""

    cdef Stack result

    def __init__(self, shape, options, double eps, generator, rates, result):
        Kernel.__init__(self, shape)
        self.bind_model(options, eps, generator, rates)
        self.bind(&self.result, result, 2)

    cdef int solve_alike(self, Work* w, Fluid* f) except -1 nogil:
        per_level(w, f, NULL)
        with_diagonal(w, f, f.moves)
        divide(w, f.moves, f.moves, scalar(w, f.unit))
        store(w, f.moves, &self.result, 0)
        return 0


cdef class Solve(FluidKernel):
    """Puts [K Psi; . U] in the top left corner of `result`, which is (..., n, n).

    The named methods other than "doubling" need the dense back end. `options.start` is None,
    "schur", or an array laid out as Psi or as `returns`.
    """

    cdef Stack result, start
    cdef Method method
    cdef bint schur_start
    cdef readonly Py_ssize_t filling, moving  # numbers of phases, if there is just one model

    def __init__(self, shape, options, double eps, generator, rates, facts, result):
        Kernel.__init__(self, shape, options)
        self.bind_model(options, eps, generator, rates)
        self.bind_facts(facts)
        self.bind(&self.result, result, 2)
        self.method, self.schur_start = CODES[options.method], isinstance(options.start, str)
        self.bind(&self.start, None if self.schur_start else options.start, 2)

    cdef int solve_alike(self, Work* w, Fluid* f) except -1 nogil:
        cdef Mat psi = matrix(w, f.p, f.d)[0], rest = matrix(w, f.p, 1)[0]
        cdef double[MAX_WIDTH] residual
        if self.count == 1:
            self.filling, self.moving = f.p, f.m
        per_level(w, f, NULL)
        find_drift(w, f)
        if self.method == DOUBLING or not (f.p and f.d and healthy(w)):
            doubling(w, f, psi, rest, NULL, self.tol, self.max_iter)
        else:
            self.run_named(w, f, psi, rest)
        self.complete(w, f, psi, rest, residual)
        self.store_facts(w, &f.model, &f.drift, residual)
        return 0

    cdef int run_named(self, Work* w, Fluid* f, Mat psi, Mat rest) except -1 nogil:
        cdef Mark start = mark(w)
        cdef Method method = self.method
        cdef Progress progress
        cdef double zero = 0
        cdef Py_ssize_t i
        progress.tol, progress.limit, progress.patience = self.tol, LINEAR_LIMIT, 10
        progress.last, progress.smallest, progress.stalled = INFINITY, INFINITY, 0
        progress.reference, progress.has_reference = matrix(w, f.p, f.d)[0], False
        progress.floor = DBL_EPSILON
        if method == NEWTON:
            # One step more would meet a singular equation at null recurrence.
            progress.limit, progress.patience, progress.floor = NEWTON_LIMIT, 0, 16 * DBL_EPSILON
        elif method == LOGARITHMIC or method == CYCLIC:
            progress.limit = progress.patience = STEP_LIMIT
        if self.max_iter:
            progress.limit = self.max_iter
        self.first_iterate(w, f, psi)
        if method == SCHUR:
            if not (ordered_schur(w, f, psi) and is_confirmed(w, f, &progress, psi)):
                fail(w, 1, BREAKDOWN)
        elif method == LOGARITHMIC:
            logarithmic_reduction(w, f, psi, &progress)
        elif method == CYCLIC:
            cyclic_reduction(w, f, psi, &progress)
        elif method == NEWTON or method == LAST_ENTRANCE:
            fixed_point(w, f, psi, &progress, MOVING_K, method == NEWTON)
        elif method == ASMUSSEN:
            fixed_point(w, f, psi, &progress, DIAGONAL, True)
        else:
            fixed_point(w, f, psi, &progress, T11, method == FIRST_EXIT)
        maximum(w, psi, psi, scalar(w, &zero))
        row_sums(w, rest, psi)
        for i in range(f.p):
            rest.p[i] = 1 - rest.p[i]
        release(w, start)
        return 0

    cdef int first_iterate(self, Work* w, Fluid* f, Mat psi) except -1 nogil:
        cdef Mat returns
        if self.start.start == NULL:
            if not (self.schur_start and ordered_schur(w, f, psi)):
                fill(w, psi, 0)
        elif self.start.rows == f.rates.rows:
            returns = matrix(w, f.rates.rows, f.rates.rows)[0]
            load(w, returns, &self.start, 0)
            gather(w, psi, returns, f.order, f.order + f.p)
        else:
            load(w, psi, &self.start, 0)
        return 0

    cdef int complete(self, Work* w, Fluid* f, Mat psi, Mat rest, double* size) except -1 nogil:
        """Store Psi, K and U, and put the size of the residual in `size`."""
        cdef Mat t = matrix(w, f.m, f.m)[0], u = matrix(w, f.d, f.d)[0]
        cdef Mat residual = matrix(w, f.p, f.d)[0], exits = matrix(w, f.d, 1)[0]
        cdef double[MAX_WIDTH] undo
        cdef int lane
        with_diagonal(w, f, t)
        riccati_residual(w, f, t, psi, u, residual)
        largest(w, residual, size)
        for lane in range(w.width):
            size[lane] /= f.fastest[lane]
            undo[lane] = 1 / f.unit[lane]
            if w.status[lane] == SUCCESS and not self.tol and not f.leaky >> lane & 1:
                if f.drift.recurrence[lane] != TRANSIENT:
                    fill_lane(w, rest, lane, 0)
        # The diagonal of U comes from its row sums, which are known without subtraction.
        copy(w, exits, rows_of(w, f.leak, f.p, f.d))
        multiply_add(w, exits, quarter(w, f, t, 2, 1), rest)
        fill(w, diagonal(w, u), 0)
        add_row_sums(w, exits, u)
        subtract(w, diagonal(w, u), diagonal(w, u), exits)
        multiply_add(w, quarter(w, f, t, 1, 1), psi, quarter(w, f, t, 2, 1))
        copy(w, quarter(w, f, t, 2, 2), u)
        times(w, t, t, scalar(w, undo))
        copy(w, quarter(w, f, t, 1, 2), psi)
        store(w, t, &self.result, 0)
        return 0
