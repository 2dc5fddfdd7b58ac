"""The shim over LAPACK, which sees a row-major matrix as its transpose."""

from libc.math cimport fabs, isfinite
from scipy.linalg.cython_lapack cimport dgees, dgetrf, dgetri, dgetrs, dtrsen

from skipfree._kernels.blocks cimport copy, largest, multiply_subtract, part, scale, transpose
from skipfree._kernels.runtime cimport Mark, allocate, mark, matrix, release

cdef Py_ssize_t SMALL = 40  # up to here, row operations beat the cost of calling LAPACK


cdef inline bint finite(Work* w, Mat a) noexcept nogil:
    cdef double size
    largest(w, a, &size)
    return isfinite(size)


cdef inline lapack_int* pivot_list(Work* w, Py_ssize_t count) except NULL nogil:
    return <lapack_int*>allocate(w, count)


cdef inline void swap(double* x, double* y, Py_ssize_t count, Py_ssize_t step) noexcept nogil:
    cdef Py_ssize_t i
    if x != y:
        for i in range(count):
            x[i * step], y[i * step] = y[i * step], x[i * step]


cdef int gauss_jordan(Work* w, Mat a, lapack_int* pivots) except -1 nogil:
    cdef Py_ssize_t i, k, best, n = a.rows
    cdef Mat column = matrix(w, n, 1)[0], row = matrix(w, 1, n)[0]
    cdef double pivot
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if fabs(a.p[i * a.ld + k]) > fabs(a.p[best * a.ld + k]):
                best = i
        pivots[k], pivot = best, a.p[best * a.ld + k]
        if pivot == 0:
            return 0
        swap(a.p + k * a.ld, a.p + best * a.ld, n, 1)
        for i in range(n):
            column.p[i], a.p[i * a.ld + k] = a.p[i * a.ld + k], 0
        column.p[k], a.p[k * a.ld + k] = 0, 1
        scale(w, row, 1 / pivot, part(w, a, k, 0, 1, n))
        copy(w, part(w, a, k, 0, 1, n), row)
        multiply_subtract(w, a, column, row)
    for k in range(n - 1, -1, -1):
        swap(a.p + k, a.p + pivots[k], n, a.ld)
    return 1


cdef int inverse(Work* w, Mat a) except -1 nogil:
    cdef Mark start = mark(w)
    cdef lapack_int n = a.rows, ld = a.ld, room = 64 * a.rows, info = 0
    cdef lapack_int* pivots = pivot_list(w, n)
    cdef bint regular
    if n <= SMALL:
        regular = gauss_jordan(w, a, pivots)
    else:
        regular = factor(w, a, pivots)
        if regular:
            dgetri(&n, a.p, &ld, pivots, allocate(w, room), &room, &info)
    release(w, start)
    return regular and finite(w, a)


cdef bint factor(Work* w, Mat a, lapack_int* pivots) noexcept nogil:
    cdef lapack_int n = a.rows, ld = a.ld, info = 0
    if n:
        dgetrf(&n, &n, a.p, &ld, pivots, &info)
    return info == 0 and finite(w, a)


cdef void solve_rows(char* form, Mat a, lapack_int* pivots, Mat b) noexcept nogil:
    cdef lapack_int n = a.rows, lda = a.ld, count = b.rows, ldb = b.ld, info = 0
    if n and count:
        dgetrs(form, &n, &count, a.p, &lda, pivots, b.p, &ldb, &info)


cdef void solve_right(Mat a, lapack_int* pivots, Mat b) noexcept nogil:
    solve_rows("N", a, pivots, b)


cdef int solve_left(Work* w, Mat a, lapack_int* pivots, Mat b) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Mat flipped = matrix(w, b.cols, b.rows)[0]
    transpose(w, flipped, b)
    solve_rows("T", a, pivots, flipped)
    transpose(w, b, flipped)
    release(w, start)
    return 0


cdef void flip(Mat a) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(i):
            a.p[i * a.ld + j], a.p[j * a.ld + i] = a.p[j * a.ld + i], a.p[i * a.ld + j]


cdef int schur(Work* w, Mat a, Mat q, double* real, double* imaginary) except -1 nogil:
    cdef lapack_int n = a.rows, lda = a.ld, ldq = q.ld, room = 128 * n + 4200, kept, info = 0
    if not n or not finite(w, a):
        return n == 0
    cdef Mark start = mark(w)
    cdef double* scratch = allocate(w, room)
    flip(a)
    dgees(
        "V", "N", NULL, &n, a.p, &lda, &kept, real, imaginary, q.p, &ldq, scratch, &room, NULL,
        &info,
    )
    flip(a)
    flip(q)
    release(w, start)
    return info == 0


cdef int reorder_schur(Work* w, Mat t, Mat q, lapack_int* chosen) except -1 nogil:
    cdef lapack_int n = t.rows, ldt = t.ld, ldq = q.ld, one = 1, spare, kept = 0, info = 0
    cdef double unused
    if not n:
        return 0
    cdef Mark start = mark(w)
    cdef double* scratch = allocate(w, 3 * n)
    flip(t)
    flip(q)
    dtrsen(
        "N", "V", <bint*>chosen, &n, t.p, &ldt, q.p, &ldq, scratch, scratch + n, &kept, &unused,
        &unused, scratch + 2 * n, &n, &spare, &one, &info,
    )
    flip(t)
    flip(q)
    release(w, start)
    return kept if info == 0 else -2
