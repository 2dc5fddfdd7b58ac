# The equation sum(A_k G^k) = G of one M/G/1-type chain or QBD, in the dense back end: its roots
# and shifts, Newton's step, and the check of an answer.

from skipfree._kernels.blocks cimport largest
from skipfree._kernels.runtime cimport Kernel, Mat, Stack, Work

# One model of a _method.Chain, written as sum(blocks[k] G^k) = 0. Each row is divided by its
# pace, which leaves G as it is and makes a stiff model well scaled.
cdef struct Equation:
    Mat given  # the chain's own stack, without the local diagonal: at least 3 blocks
    Mat given_leak
    Mat pace  # column: the power of two next above each state's outflow
    Mat blocks  # given / pace, with minus the outflow on the local diagonal
    Mat leak
    Mat law  # row: the left null vector of the sum of `blocks`, unless `leaky`
    # Column: 0 for a phase that stays within a bounded band of levels above its own for ever. It
    # would make the equation singular, so `blocks` kills there instead, and G is the same.
    Mat live
    Py_ssize_t count  # of blocks; trailing zero blocks are dropped
    int recurrence, classes
    bint leaky
    bint cornered  # a live phase leads to one that is not
    double imbalance  # the drift over the flow down

cdef enum Shift:
    UNSHIFTED, SHIFT_ONE, SHIFT_TAU, SHIFT_DOUBLE

# An equation of the same form whose roots lie further from the unit circle.
cdef struct Shifted:
    Mat blocks
    Mat correction  # G minus the solution of `blocks`
    Mat rate_correction  # the same for the R of a QBD
    bint inner, outer  # whether the root sp(G) went to 0, and the root 1 / sp(R) to infinity

cdef class EquationKernel(Kernel):
    cdef Stack blocks, leak, law, drift, recurrence, classes

    cdef int load_equation(self, Work* w, Equation* equation) except -1 nogil

# *z = 1 / sp(R) if `outer`, else sp(G); NaN if the search overflows. Returns 1 if that is a finite
# root other than 0 and 1, with nonnegative null vectors of `blocks` in `left` and `right`.
cdef int find_root(
    Work* w, const Equation* equation, bint outer, double* z, Mat left, Mat right
) except -1 nogil

# Returns 0, and leaves `result` unshifted, if the model lacks a root that `shift` would move.
cdef int apply_shift(
    Work* w, const Equation* equation, Shift shift, Shifted* result
) except -1 nogil

# Horner's rule: residual = sum(blocks[k] x^k), and partial[j] = sum(blocks[j + 1 + k] x^k).
# `partial` is a stack of one block less than `blocks`.
cdef int horner(Work* w, Mat blocks, Mat x, Mat partial, Mat residual) except -1 nogil

# The residual of the unshifted equation, right to its own last place. Much slower than `horner`.
cdef int precise_residual(Work* w, const Equation* equation, Mat x, Mat residual) except -1 nogil

# Newton's correction to x for sum(blocks[k] x^k) = 0: x + step is the next iterate. Takes what
# `horner` gave, with `step` holding the residual. Returns 0 if the derivative is singular.
cdef int newton_step(Work* w, Mat partial, Mat x, Mat step) except -1 nogil

# A bound on the distance of g from the minimal solution in any entry, for the price of one
# residual. It grows as the inverse of the drift, and is infinite where it proves nothing.
cdef double error_bound(Work* w, const Equation* equation, Mat g) except -1 nogil

# Whether g is within `limit` of the minimal solution; this goes further than `error_bound`.
cdef int is_accurate(Work* w, const Equation* equation, Mat g, double limit) except -1 nogil

# The same for a QBD's answer, which is R if `is_rate`, and for the other matrix derived from it.
# It may clear rounding errors from entries of G that must be zero.
cdef int is_accurate_pair(
    Work* w, const Equation* equation, Mat answer, bint is_rate, double limit
) except -1 nogil

cdef double distance(Work* w, Mat a, Mat b) except -1 nogil


cdef inline double norm(Work* w, Mat a) noexcept nogil:
    cdef double size
    largest(w, a, &size)
    return size


cdef inline double dot(Mat a, Mat b) noexcept nogil:
    """The inner product of two contiguous vectors or matrices."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(a.rows * a.cols):
        total += a.p[i] * b.p[i]
    return total


cdef inline double error_limit(double tol) noexcept nogil:
    """The error beyond which an answer is refused, given the user's `tol` or 0."""
    return max(1e-9, 30 * tol)
