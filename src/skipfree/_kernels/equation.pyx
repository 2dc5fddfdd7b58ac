"""What the named methods share. equation.pxd describes each function."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from skipfree._kernels.blocks cimport (
    add, add_row_sums, at, block, combine, copy, diagonal, divide, fill, identity,
    maximum, multiply, multiply_add, multiply_subtract, nonnegative, part, row_sums, scale,
    subtract, times, transpose, wrap,
)
from skipfree._kernels.chain cimport power_of_two_scale
from skipfree._kernels.lapack cimport factor, inverse, schur, solve_left
from skipfree._kernels.reduction cimport Reduction, close_with, reduce
from skipfree._kernels.runtime cimport (
    BREAKDOWN, NO_SHIFT, NULL_RECURRENT, POSITIVE, SUCCESS, TRANSIENT, Mark, address, allocate,
    fail, lapack_int, load, mark, matrix, release, store, tick,
)

include "equation_load.pxi"
include "equation_root.pxi"
include "equation_shift.pxi"
include "equation_newton.pxi"
include "equation_precise.pxi"
include "equation_verify.pxi"


cdef class FindRoot(EquationKernel):
    """Fills a shifts.Root; the status is SUCCESS where the root was found."""

    cdef Stack tau, left, right

    def __init__(self, chain, tau, left, right):
        EquationKernel.__init__(self, chain)
        self.bind(&self.tau, tau, 0)
        self.bind(&self.left, left, 1)
        self.bind(&self.right, right, 1)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Equation equation
        self.load_equation(w, &equation)
        cdef Py_ssize_t m = equation.blocks.cols
        cdef Mat left = matrix(w, 1, m)[0], right = matrix(w, m, 1)[0]
        cdef Mat column = wrap(w, left.p, m, 1)
        cdef double tau = 1
        if equation.recurrence != NULL_RECURRENT and find_root(
            w, &equation, equation.recurrence == POSITIVE, &tau, left, right
        ):
            divide(w, column, column, equation.pace)
            normalise(w, column)
            store(w, column, &self.left, 0)
            store(w, right, &self.right, 0)
        else:
            fail(w, 1, BREAKDOWN)
        store(w, wrap(w, &tau, 1, 1), &self.tau, 0)
        return 0


cdef class ApplyShift(EquationKernel):
    """Fills a shifts.Shifted. Unless `strict`, a model that cannot be shifted is no failure."""

    cdef Stack result, correction
    cdef Shift shift
    cdef bint strict

    def __init__(self, chain, int shift, bint strict, result, correction):
        EquationKernel.__init__(self, chain)
        self.shift, self.strict = <Shift>shift, strict
        self.bind(&self.result, result, 3)
        self.bind(&self.correction, correction, 2)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Equation equation
        cdef Shifted shifted
        cdef Py_ssize_t i
        self.load_equation(w, &equation)
        if not apply_shift(w, &equation, self.shift, &shifted) and self.strict:
            fail(w, 1, NO_SHIFT)
        for i in range(shifted.blocks.cols):
            at(w, block(shifted.blocks, 1), i, i)[0] += 1
        store(w, shifted.blocks, &self.result, 0)
        store(w, shifted.correction, &self.correction, 0)
        return 0


cdef class Verify(EquationKernel):
    """Gives the status BREAKDOWN where `g` is not the minimal solution."""

    cdef Stack g

    def __init__(self, chain, g, double tol):
        EquationKernel.__init__(self, chain)
        self.bind(&self.g, g, 2)
        self.tol = tol

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Equation equation
        cdef Mat g = matrix(w, self.g.rows, self.g.rows)[0]
        self.load_equation(w, &equation)
        load(w, g, &self.g, 0)
        if not is_accurate(w, &equation, g, error_limit(self.tol)):
            fail(w, 1, BREAKDOWN)
        return 0
