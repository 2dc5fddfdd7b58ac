# Arithmetic in twice the working precision (Dekker, 1971), part of equation.pyx.
#
# Newton's iteration is as accurate as its residual, and a root as accurate as its pivots, so this
# rescues both where they are ill conditioned. The compiler must not fuse its products.


cdef inline double upper_half(double x) noexcept nogil:
    cdef double spread = 134217729.0 * x
    return spread - (spread - x)


cdef inline void add_exactly(double* high, double* low, double term) noexcept nogil:
    cdef double total = high[0] + term, taken = total - high[0]
    low[0] += (high[0] - (total - taken)) + (term - taken)
    high[0] = total


cdef void add_product(Mat high, Mat low, double a, double a_low, double* x) noexcept nogil:
    """high + low += (a + a_low) x, for rows."""
    cdef Py_ssize_t j
    cdef double product, x1, x2, a1 = upper_half(a), a2 = a - a1
    for j in range(high.cols):
        product, x1 = a * x[j], upper_half(x[j])
        x2 = x[j] - x1
        low.p[j] += ((a1 * x1 - product) + a1 * x2 + a2 * x1) + a2 * x2 + a_low * x[j]
        add_exactly(high.p + j, low.p + j, product)


cdef double diagonal_rounding(Work* w, const Equation* equation, Py_ssize_t i) noexcept nogil:
    """What the local diagonal lacks for row i to balance exactly."""
    cdef Py_ssize_t j, k
    cdef double high = equation.leak.p[i], low = 0
    for k in range(equation.count):
        for j in range(equation.blocks.cols):
            add_exactly(&high, &low, at(w, block(equation.blocks, k), i, j)[0])
    return -(high + low)


cdef int precise_residual(Work* w, const Equation* equation, Mat x, Mat residual) except -1 nogil:
    cdef Py_ssize_t i, j, k, m = x.rows
    cdef Mark start = mark(w)
    cdef Mat high = matrix(w, 1, m)[0], low = matrix(w, 1, m)[0]
    cdef Mat old_high = matrix(w, 1, m)[0], old_low = matrix(w, 1, m)[0]
    for i in range(m):
        fill(w, high, 0)
        fill(w, low, 0)
        for k in range(equation.count - 1, -1, -1):
            high, old_high, low, old_low = old_high, high, old_low, low
            copy(w, high, part(w, block(equation.blocks, k), i, 0, 1, m))
            fill(w, low, 0)
            if k == 1:
                low.p[i] = diagonal_rounding(w, equation, i)
            for j in range(m):
                if old_high.p[j] or old_low.p[j]:
                    add_product(high, low, old_high.p[j], old_low.p[j], at(w, x, j, 0))
            tick(w, 30.0 * m * m)
        add(w, part(w, residual, i, 0, 1, m), high, low)
    release(w, start)
    return 0


cdef void add_multiple(Mat high, Mat low, double a, double a_low, Mat x, Mat x_low) noexcept nogil:
    """high + low += (a + a_low) (x + x_low), for rows, leaving `low` as small as it can be."""
    cdef Py_ssize_t j
    cdef double rest
    add_product(high, low, a, a_low, x.p)
    for j in range(high.cols):
        rest, low.p[j] = low.p[j] + a * x_low.p[j], 0
        add_exactly(high.p + j, low.p + j, rest)


cdef int evaluate_precisely(
    Work* w, const Equation* equation, double z, Mat high, Mat low
) except -1 nogil:
    """high + low = sum(blocks[k] z^k)"""
    cdef Py_ssize_t i, k, m = high.rows
    cdef Mark start = mark(w)
    cdef Mat old = matrix(w, 1, m)[0], old_low = matrix(w, 1, m)[0], row, row_low
    fill(w, high, 0)
    fill(w, low, 0)
    for i in range(m):
        row, row_low = part(w, high, i, 0, 1, m), part(w, low, i, 0, 1, m)
        for k in range(equation.count - 1, -1, -1):
            copy(w, old, row)
            copy(w, old_low, row_low)
            copy(w, row, part(w, block(equation.blocks, k), i, 0, 1, m))
            fill(w, row_low, 0)
            if k == 1:
                row_low.p[i] = diagonal_rounding(w, equation, i)
            add_multiple(row, row_low, z, 0, old, old_low)
        tick(w, 40.0 * equation.count * m)
    release(w, start)
    return 0


cdef void eliminate_precisely(Work* w, Mat high, Mat low, Py_ssize_t k) noexcept nogil:
    """One step of elimination, on minus the matrix; the multipliers are left in `high`."""
    cdef Py_ssize_t i, n = high.rows - k - 1
    cdef double ratio, rest, rest_low, pivot = -at(w, high, k, k)[0]
    for i in range(k + 1, high.rows):
        rest, rest_low = at(w, high, i, k)[0], at(w, low, i, k)[0]
        ratio = rest / pivot
        add_multiple(
            wrap(w, &rest, 1, 1), wrap(w, &rest_low, 1, 1), ratio, 0, part(w, high, k, k, 1, 1),
            part(w, low, k, k, 1, 1),
        )
        add_multiple(
            part(w, high, i, k + 1, 1, n), part(w, low, i, k + 1, 1, n), ratio, rest / pivot,
            part(w, high, k, k + 1, 1, n), part(w, low, k, k + 1, 1, n),
        )
        at(w, high, i, k)[0] = ratio
