# The block operations, for whichever back end `w` has. Shapes must agree; nothing checks them.
# A result may be an operand, except in multiply, transpose, gather and scatter.
# A vector is a matrix with one column or one row. Empty matrices are allowed.

from skipfree._kernels.runtime cimport (
    ADD, DIVIDE, MAXIMUM, MULTIPLY, SET, SUBTRACT, Mat, Work, reserve,
)


cdef inline double* at(Work* w, Mat a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Entry (i, j); index the result by lane, which is 0 in the dense back end."""
    return a.p + i * a.ld + j * w.width


cdef inline Mat wrap(Work* w, double* p, Py_ssize_t rows, Py_ssize_t cols) noexcept nogil:
    """A matrix over existing memory; wrap(w, x, 1, 1) makes a scalar of `double x[MAX_WIDTH]`."""
    return Mat(p, cols * w.width, rows, cols)


cdef inline Mat part(
    Work* w, Mat a, Py_ssize_t i, Py_ssize_t j, Py_ssize_t rows, Py_ssize_t cols
) noexcept nogil:
    """The view of a[i:i + rows, j:j + cols]."""
    return Mat(at(w, a, i, j), a.ld, rows, cols)


cdef inline Mat block(Mat a, Py_ssize_t k) noexcept nogil:
    """Square block k of a vertical stack of them."""
    return Mat(a.p + k * a.cols * a.ld, a.ld, a.cols, a.cols)


cdef inline Mat diagonal(Work* w, Mat a) noexcept nogil:
    """The diagonal of a square matrix, as a view with one column."""
    return Mat(a.p, a.ld + w.width, a.rows, 1)


cdef inline void multiply(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    """c = a b"""
    w.ops.multiply(&c, &a, &b, SET)


cdef inline void multiply_add(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    """c += a b"""
    w.ops.multiply(&c, &a, &b, ADD)


cdef inline void multiply_subtract(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    """c -= a b"""
    w.ops.multiply(&c, &a, &b, SUBTRACT)


cdef inline int invert(Work* w, Mat a, Mat sums, Mat* traps) except -1 nogil:
    """a = the inverse of the M-matrix with off-diagonal -a and row sums `sums`, a column.

    The diagonal of `a` is ignored, and every entry comes out to full relative accuracy.
    A class of states with no way out would make the matrix singular, so one state of each such
    class is given a row sum of 1. Returns the lanes in which that happened. The column `traps`,
    unless NULL, gets what was added to each row sum. A pivot below 1e-290 counts as zero, so
    scale the largest rate to about 1.
    """
    cdef Py_ssize_t size = (a.rows * a.rows + 16 * a.rows + 256) * w.width
    return <int>w.ops.invert(&a, &sums, traps, reserve(w, size) if a.rows > 4 else NULL)


# In the next five, b may also be a column, a row or a scalar, which is repeated to fit.

cdef inline void add(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    w.ops.entrywise(&c, &a, &b, ADD)


cdef inline void subtract(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    w.ops.entrywise(&c, &a, &b, SUBTRACT)


cdef inline void times(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    w.ops.entrywise(&c, &a, &b, MULTIPLY)


cdef inline void divide(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    w.ops.entrywise(&c, &a, &b, DIVIDE)


cdef inline void maximum(Work* w, Mat c, Mat a, Mat b) noexcept nogil:
    w.ops.entrywise(&c, &a, &b, MAXIMUM)


cdef inline void combine(Work* w, Mat c, double x, Mat a, double y, Mat b) noexcept nogil:
    """c = x a + y b"""
    w.ops.combine(&c, x, &a, y, &b)


cdef inline void scale(Work* w, Mat c, double x, Mat a) noexcept nogil:
    """c = x a"""
    w.ops.combine(&c, x, &a, 0, NULL)


cdef inline void fill(Work* w, Mat c, double value) noexcept nogil:
    w.ops.fill(&c, value)


cdef inline void identity(Work* w, Mat c) noexcept nogil:
    fill(w, c, 0)
    fill(w, diagonal(w, c), 1)


cdef inline void copy(Work* w, Mat c, Mat a) noexcept nogil:
    w.ops.copy(&c, &a, 0xff)


cdef inline void copy_lanes(Work* w, Mat c, Mat a, unsigned lanes) noexcept nogil:
    """c = a in those lanes; the others keep their values."""
    w.ops.copy(&c, &a, lanes)


cdef inline void row_sums(Work* w, Mat c, Mat a) noexcept nogil:
    """c = a e"""
    w.ops.row_sums(&c, &a, SET)


cdef inline void add_row_sums(Work* w, Mat c, Mat a) noexcept nogil:
    """c += a e"""
    w.ops.row_sums(&c, &a, ADD)


cdef inline unsigned accumulate(Work* w, Mat c, Mat a, double tol, unsigned lanes) noexcept nogil:
    """c += a in those lanes. Returns the ones among them with a <= tol c in every entry."""
    return w.ops.accumulate(&c, &a, tol, lanes)


cdef inline void largest(Work* w, Mat a, double* result) noexcept nogil:
    """result[lane] = max |a|, or infinity if there is a NaN."""
    w.ops.largest(&a, result)


cdef inline unsigned nonnegative(Work* w, Mat a) noexcept nogil:
    """The lanes in which no entry is negative or NaN."""
    return w.ops.nonnegative(&a)


cdef inline int used_rows(Work* w, Mat a, int* index) noexcept nogil:
    """List the rows that are not zero in every lane, and return their number."""
    return w.ops.support(&a, 0, index)


cdef inline int used_columns(Work* w, Mat a, int* index) noexcept nogil:
    return w.ops.support(&a, 1, index)


cdef inline void transpose(Work* w, Mat c, Mat a) noexcept nogil:
    w.ops.transpose(&c, &a)


cdef inline void gather(Work* w, Mat c, Mat a, const int* rows, const int* cols) noexcept nogil:
    """c = a[rows, cols]; NULL lists 0, 1, 2, ..."""
    w.ops.gather(&c, &a, rows, cols)


cdef inline void scatter(Work* w, Mat c, Mat a, const int* rows, const int* cols) noexcept nogil:
    """c[rows, cols] += a; NULL lists 0, 1, 2, ..."""
    w.ops.scatter(&c, &a, rows, cols)
