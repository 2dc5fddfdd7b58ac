# Power series of matrices: their memory, sums, and where they may be cut.


cdef int resize(Series* s, Py_ssize_t length) except -1 nogil:
    """Keep the first terms. New ones are not initialised, and older views become invalid."""
    cdef Py_ssize_t size = max(length, 1) * s.rows * s.cols
    cdef void* moved
    if size > s.capacity:
        size = max(size, s.capacity + s.capacity // 2)
        moved = realloc(s.p, size * sizeof(double))
        if moved == NULL:
            with gil:
                raise MemoryError(f"cannot allocate {size * 8e-9:.3g} GB for a power series")
        s.p, s.capacity = <double*>moved, size
    s.length = length
    return 0


cdef int extend(Work* w, Series* s, Py_ssize_t length) except -1 nogil:
    """Append zero terms, if there are fewer than `length`."""
    cdef Py_ssize_t old = s.length
    if length > old:
        resize(s, length)
        fill(w, flat(terms(s, old, length - old)), 0)
    return 0


cdef int extract(Work* w, Series* part_, Series* s, Py_ssize_t first) except -1 nogil:
    """Copy terms first, first + 2, ... of `s`."""
    part_.cols = s.cols
    resize(part_, every(s, first, 2).rows)
    copy(w, every(part_, 0, 1), every(s, first, 2))
    return 0


cdef void add_rows(Work* w, Mat result, Mat rows) noexcept nogil:
    """Add every row to `result`, the last first: the terms of a series get smaller."""
    cdef Py_ssize_t k
    for k in range(rows.rows - 1, -1, -1):
        add(w, result, result, part(w, rows, k, 0, 1, rows.cols))


cdef void total(Work* w, Mat result, Series* s, Py_ssize_t first, Py_ssize_t step) noexcept nogil:
    """The sum of terms first, first + step, ..."""
    fill(w, result, 0)
    add_rows(w, flat(result), every(s, first, step))


cdef void set_floor(Work* w, Mat floor, Series* s, double cut, bint shifted) noexcept nogil:
    """The size up to which each entry of a term is negligible.

    That is relative to the entry's own total, so that slow rates survive. After a shift entries
    are differences, known only next to the identity or to the largest of them.
    """
    cdef double size
    if shifted:
        largest(w, every(s, 0, 1), &size)
        fill(w, floor, cut * max(size, 0.25))
    else:
        total(w, floor, s, 0, 1)
        scale(w, floor, cut, floor)


cdef Py_ssize_t significant(Series* s, Py_ssize_t end, Mat floor) noexcept nogil:
    """How many of the first `end` terms are left without those at the end that are negligible."""
    while end and within(term(s, end - 1), floor, 1):
        end -= 1
    return end


cdef int trim(Work* w, Series* s, Py_ssize_t fewest, double cut, bint shifted) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Mat floor = matrix(w, s.rows, s.cols)[0]
    set_floor(w, floor, s, cut, shifted)
    extend(w, s, fewest)
    s.length = max(significant(s, s.length, floor), fewest)
    release(w, start)
    return 0


cdef int premultiply(Work* w, Mat factor, Series* s, Py_ssize_t first) except -1 nogil:
    """Multiply the terms from `first` on by `factor`, on the left."""
    cdef Mark start = mark(w)
    cdef Mat old = matrix(w, s.rows, s.cols)[0]
    cdef Py_ssize_t k
    for k in range(first, s.length):
        copy(w, old, term(s, k))
        multiply(w, term(s, k), factor, old)
        tick(w, 2.0 * s.rows * s.rows * s.cols)
    release(w, start)
    return 0


cdef int evaluate(Work* w, Mat result, Mat blocks, Mat x, bint upward) except -1 nogil:
    """The sum of A_k x^k over a stack of blocks, or of x^k A_k if `upward`."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t k, m = x.rows
    cdef Mat inner = matrix(w, m, m)[0]
    fill(w, result, 0)
    for k in range(blocks.rows // m - 1, -1, -1):
        multiply(w, inner, x if upward else result, result if upward else x)
        add(w, result, inner, block(blocks, k))
        tick(w, 2.0 * m * m * m)
    release(w, start)
    return 0
