# Pivoted elimination and Schur forms, for row-major matrices of the dense back end only.

from skipfree._kernels.runtime cimport Mat, Work, lapack_int

# a = a^-1 with partial pivoting. Returns 1, or 0 if `a` is singular or not finite.
cdef int inverse(Work* w, Mat a) except -1 nogil

# LU factors with partial pivoting, in place; `pivots` holds a.rows integers. Returns whether `a`
# is regular and finite. Then b = a^-1 b, and b = b a^-1.
cdef bint factor(Work* w, Mat a, lapack_int* pivots) noexcept nogil
cdef int solve_left(Work* w, Mat a, lapack_int* pivots, Mat b) except -1 nogil
cdef void solve_right(Mat a, lapack_int* pivots, Mat b) noexcept nogil

# The real Schur form a = q t q', with t in place of `a`, and its eigenvalues in order down the
# diagonal. Returns 1, or 0 on failure.
cdef int schur(Work* w, Mat a, Mat q, double* real, double* imaginary) except -1 nogil

# Reorder such a form so that the eigenvalues with chosen[i] nonzero come first (a complex pair
# moves together). Returns their number, or -2 if they are too close to the others to swap.
cdef int reorder_schur(Work* w, Mat t, Mat q, lapack_int* chosen) except -1 nogil
