# Reductions of M/G/1-type and GI/M/1-type chains, for the dense back end only.

from libc.math cimport fabs

from skipfree._kernels.runtime cimport Kernel, Mat, Stack, Work

# A matrix power series, as a vertical stack of its terms. It owns its memory, which can grow.
cdef struct Series:
    double* p
    Py_ssize_t capacity, length, rows, cols

# The first level, which no reduction removes. Every block was multiplied by (I - A_1)^-1.
cdef struct Level:
    bint upward  # block 0 goes up, and R is wanted
    bint shifted  # the blocks have both signs; otherwise nothing is ever subtracted
    Mat given  # the model's own blocks
    Mat times  # (I - A_1)^-1
    Mat down  # block 0
    Mat correction  # what a shift took from G
    Mat gained  # the returns to this level found so far
    Mat exits, lost  # columns: what leaves the level for good, and what has not come back yet
    Mat traps
    Mat remainder  # the last estimate of what `gained` still lacks
    bint quiet  # that estimate was negligible
    Mat answer

# The chain on every 2^n-th level. Term 1 of `a` is zero: it has been eliminated.
cdef struct Censored:
    Series a
    Series hat  # between the first level and the k-th above it; term 0 is in Level.gained
    Series next_a, next_hat
    Series spare[3]
    Mat leak
    double cut  # a term below this fraction of its entry's total is dropped
    double span  # the most moves, on average, from an odd level to an even one; 0 after a shift
    bint upward, shifted


cdef class Reduction(Kernel):
    cdef Stack blocks, shifted, correction, leak, result
    cdef bint upward

    cdef int reduce(self, Work* w, Level* level, Censored* c) except -1 nogil
    cdef int judge(
        self, Work* w, Level* level, Mat away, Mat up, Mat down, int roots
    ) except -1 nogil


cdef class Halving(Reduction):
    cdef Py_ssize_t limit  # on terms or roots
    cdef bint exact  # `products` gets every entry of every term to relative accuracy

    # With X = (I - a_odd)^-1 a_even: next_a = a_even X and next_hat = hat_odd X.
    # Returns the roots used.
    cdef int products(self, Work* w, Censored* c) except -1 nogil


cdef int resize(Series* s, Py_ssize_t length) except -1 nogil
cdef int invert_level(Work* w, Mat a, Mat sums, bint shifted, Mat* traps) except -1 nogil
cdef Py_ssize_t significant(Series* s, Py_ssize_t end, Mat floor) noexcept nogil
cdef void total(Work* w, Mat result, Series* s, Py_ssize_t first, Py_ssize_t step) noexcept nogil
cdef void set_floor(Work* w, Mat floor, Series* s, double cut, bint shifted) noexcept nogil


cdef inline Mat terms(Series* s, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    return Mat(s.p + first * s.rows * s.cols, s.cols, count * s.rows, s.cols)


cdef inline Mat term(Series* s, Py_ssize_t k) noexcept nogil:
    return terms(s, k, 1)


cdef inline Mat every(Series* s, Py_ssize_t first, Py_ssize_t step) noexcept nogil:
    """Terms first, first + step, ..., each flattened to a row."""
    cdef Py_ssize_t size = s.rows * s.cols
    return Mat(s.p + first * size, step * size, max(s.length - first + step - 1, 0) // step, size)


cdef inline Mat flat(Mat a) noexcept nogil:
    """A contiguous matrix as one row."""
    return Mat(a.p, a.rows * a.cols, 1, a.rows * a.cols)


cdef inline bint within(Mat a, Mat bound, double factor) noexcept nogil:
    """Whether |a| <= factor bound in every entry, for contiguous matrices."""
    cdef Py_ssize_t i
    for i in range(a.rows * a.cols):
        if not fabs(a.p[i]) <= factor * bound.p[i]:
            return False
    return True
