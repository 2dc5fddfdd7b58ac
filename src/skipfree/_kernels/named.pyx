"""The named methods for G and R, in the dense back end.

Each solves the shifted form of an Equation, and its answer is checked before it counts.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, hypot, isfinite, pow, sqrt

from skipfree._kernels.blocks cimport (
    add, add_row_sums, block, combine, copy, diagonal, divide, fill, identity, invert, maximum,
    multiply, multiply_add, multiply_subtract, part, row_sums, scale, subtract, times, wrap,
)
from skipfree._kernels.equation cimport (
    SHIFT_DOUBLE, SHIFT_ONE, UNSHIFTED, Equation, EquationKernel, Shift, Shifted, apply_shift,
    distance, dot, error_limit, find_root, horner, is_accurate, is_accurate_pair, newton_step, norm,
    precise_residual,
)
from skipfree._kernels.lapack cimport inverse, reorder_schur, schur
from skipfree._kernels.runtime cimport (
    BREAKDOWN, NO_SHIFT, NOT_CONVERGED, NULL_RECURRENT, POSITIVE, SUCCESS, TRANSIENT, Mark, Mat,
    Stack, Work, allocate, fail, lapack_int, load, mark, matrix, observe, release, store, tick,
)

ALGORITHMS = (
    "natural", "traditional", "u-based", "newton", "invariant-subspace", "invariant-subspace-schur",
    "cr", "lr", "h*", "hu", "lr*", "lru",
)

cdef enum Algorithm:
    NATURAL, TRADITIONAL, U_BASED, NEWTON, SIGN, SCHUR, CR, LR, H_STAR, HU, LR_STAR, LRU

cdef struct Task:
    Algorithm algorithm
    Equation equation
    Shifted shifted
    bint plain  # no shift is applied
    bint is_qbd, is_rate  # both G and R are wanted; the answer is R
    bint confirmed
    double tol  # the user's, or 0
    double target  # the error to aim for
    int max_iter
    Mat answer  # the first iterate, and then the latest
    Mat shown  # the last iterate that the observer saw

include "named_task.pxi"
include "named_iterations.pxi"
include "named_reductions.pxi"
include "named_subspace.pxi"


cdef Shift default_shift(const Task* t) noexcept nogil:
    if t.algorithm == SIGN or t.algorithm == SCHUR:
        return SHIFT_DOUBLE
    if t.algorithm == NEWTON and fabs(t.equation.imbalance) < 1e-4:
        return SHIFT_DOUBLE if t.equation.leaky else SHIFT_ONE
    return UNSHIFTED


cdef class Run(EquationKernel):
    """`algorithm` indexes ALGORITHMS, and `shift` is a Shift, or -1 for the method's default."""

    cdef Stack start, result
    cdef Algorithm algorithm
    cdef int shift
    cdef bint is_qbd

    def __init__(self, chain, options, int algorithm, int shift, bint is_qbd, result):
        EquationKernel.__init__(self, chain, options)
        self.algorithm, self.shift, self.is_qbd = <Algorithm>algorithm, shift, is_qbd
        self.bind(&self.start, options.start, 2)
        self.bind(&self.result, result, 2)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t m = self.result.rows
        cdef Task t
        t.algorithm, t.is_qbd, t.is_rate = self.algorithm, self.is_qbd, self.algorithm >= H_STAR
        t.tol, t.target, t.max_iter = self.tol, max(self.tol, DBL_EPSILON / 2), self.max_iter
        t.answer, t.shown = matrix(w, m, m)[0], matrix(w, m, m)[0]
        self.load_equation(w, &t.equation)
        cdef Shift shift = <Shift>self.shift if self.shift >= 0 else default_shift(&t)
        if not apply_shift(w, &t.equation, shift, &t.shifted):
            if self.shift >= 0:
                fail(w, 1, NO_SHIFT)
                return 0
            apply_shift(w, &t.equation, SHIFT_ONE, &t.shifted)
        self.attempt(w, &t)
        # A shift moves one root, and slowly mixing or periodic phases crowd several next to it.
        if t.algorithm == NEWTON and self.shift < 0 and not t.plain:
            if w.status[0] == BREAKDOWN or w.status[0] == NOT_CONVERGED and not t.max_iter:
                w.status[0] = SUCCESS
                apply_shift(w, &t.equation, UNSHIFTED, &t.shifted)
                self.attempt(w, &t)
        store(w, t.answer, &self.result, 0)
        return 0

    cdef int attempt(self, Work* w, Task* t) except -1 nogil:
        cdef Mark before = mark(w)
        t.plain, t.confirmed = not (t.shifted.inner or t.shifted.outer), False
        if self.start.start != NULL:
            load(w, t.answer, &self.start, 0)
        elif t.algorithm <= NEWTON:
            first_iterate(w, t)
        else:
            fill(w, t.answer, 0)
        copy(w, t.shown, t.answer)
        if t.algorithm <= U_BASED:
            functional_iteration(w, t)
        elif t.algorithm == NEWTON:
            newton(w, t)
        elif t.algorithm <= SCHUR:
            invariant_subspace(w, t)
        else:
            reduction(w, t)
        release(w, before)
        if w.status[0] == SUCCESS and not (t.confirmed or confirm(w, t)):
            fail(w, 1, BREAKDOWN)
        return 0
