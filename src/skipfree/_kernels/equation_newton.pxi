# Newton's step through a Schur form (Perez, Telek and Van Houdt, 2012), part of equation.pyx.
#
# The step E solves sum(S_j E x^j) = -residual. With x = Q T Q' and Y = E Q, the columns of Y
# follow one by one, or two by two for a complex pair, each from a system of order m or 2 m.
# For a QBD a second Schur form makes those systems triangular, so the step costs O(m^3).

cdef Py_ssize_t LAPACK_FROM = 20  # the order from which its elimination beats the loops here


cdef int horner(Work* w, Mat blocks, Mat x, Mat partial, Mat residual) except -1 nogil:
    cdef Py_ssize_t j, m = x.rows, degree = partial.rows // m
    copy(w, partial, part(w, blocks, m, 0, partial.rows, m))
    copy(w, residual, block(blocks, 0))
    for j in range(degree - 1, -1, -1):
        multiply_add(w, block(partial, j - 1) if j else residual, block(partial, j), x)
        tick(w, 2.0 * m * m * m)
    return 0


cdef void solve_banded(Mat a, double* x, Py_ssize_t band) noexcept nogil:
    """x = a^-1 x with partial pivoting, where `a` is zero below its `band`-th subdiagonal."""
    cdef Py_ssize_t i, j, k, best, end, n = a.rows
    cdef double ratio
    cdef double* row
    cdef double* other
    for k in range(n):
        row, best, end = a.p + k * a.ld, k, min(n, k + band + 1)
        for i in range(k + 1, end):
            if fabs(a.p[i * a.ld + k]) > fabs(a.p[best * a.ld + k]):
                best = i
        if best != k:
            for j in range(k, n):
                exchange(row + j, a.p + best * a.ld + j)
            exchange(x + k, x + best)
        for i in range(k + 1, end):
            other = a.p + i * a.ld
            if other[k]:
                ratio = other[k] / row[k]
                for j in range(k + 1, n):
                    other[j] -= ratio * row[j]
                x[i] -= ratio * x[k]
    for k in range(n - 1, -1, -1):
        row, ratio = a.p + k * a.ld, x[k]
        for j in range(k + 1, n):
            ratio -= row[j] * x[j]
        x[k] = ratio / row[k]


cdef int solve_columns(Work* w, Mat terms, Mat corner, Mat y, bint triangular) except -1 nogil:
    """Solve sum(corner^j Y terms[j]') = y in place, where `corner` is of order 1 or 2."""
    cdef Py_ssize_t i, j, p, q, b = y.rows, m = y.cols, degree = terms.rows // m
    cdef Mark start = mark(w)
    cdef Mat powers = matrix(w, b * b, degree)[0], sums = matrix(w, b * b, m * m)[0]
    cdef Mat system = wrap(w, sums.p, m, m), x = matrix(w, m, b)[0]
    cdef double* entry
    cdef lapack_int* pivots
    for p in range(b):
        for q in range(b):
            entry = at(w, powers, p * b + q, 0)
            entry[0] = p == q
    for j in range(1, degree):
        for p in range(b):
            for q in range(b):
                entry = at(w, powers, p * b + q, j)
                entry[0] = 0
                for i in range(b):
                    entry[0] += at(w, corner, p, i)[0] * at(w, powers, i * b + q, j - 1)[0]
    multiply(w, sums, powers, wrap(w, terms.p, degree, m * m))
    if b == 2:  # the two unknowns of each phase lie side by side, which keeps the band narrow
        system = matrix(w, 2 * m, 2 * m)[0]
        for p in range(4):
            for i in range(m):
                entry = at(w, system, 2 * i + p // 2, p % 2)
                for j in range(m):
                    entry[2 * j] = sums.p[(p * m + i) * m + j]
    transpose(w, x, y)
    if triangular or b * m < LAPACK_FROM:
        solve_banded(system, x.p, 2 * b - 1 if triangular else b * m)
    else:
        pivots = <lapack_int*>allocate(w, b * m)
        if factor(w, system, pivots):
            solve_left(w, system, pivots, wrap(w, x.p, b * m, 1))
        else:
            fill(w, x, NAN)
    transpose(w, y, x)
    release(w, start)
    return tick(w, 8.0 * m * m * (degree if triangular else degree + m))


cdef int substitute(Work* w, Mat terms, Mat lower, Mat y, bint triangular) except -1 nogil:
    """Solve sum(lower^j Y terms[j]') = y in place, for a lower quasi-triangular `lower`."""
    cdef Py_ssize_t j, b, i = 0, m = y.rows, degree = terms.rows // m
    cdef Mat flipped = matrix(w, terms.rows, m)[0], corner, rows, own
    cdef Mat products = matrix(w, m, degree * m)[0]  # lower^j Y, side by side
    cdef Mat carried = matrix(w, 2, degree * m)[0]
    for j in range(degree):
        transpose(w, block(flipped, j), block(terms, j))
    while i < m:
        b = 2 if i + 1 < m and at(w, lower, i, i + 1)[0] != 0 else 1
        corner, rows = part(w, lower, i, i, b, b), part(w, y, i, 0, b, m)
        own, carried.rows = part(w, products, i, 0, b, degree * m), b
        fill(w, carried, 0)
        if i:
            multiply(
                w, part(w, carried, 0, m, b, (degree - 1) * m), part(w, lower, i, 0, b, i),
                part(w, products, 0, 0, i, (degree - 1) * m),
            )
            copy(w, own, carried)
            propagate(w, own, corner, m)
            multiply_subtract(w, rows, own, flipped)
        solve_columns(w, terms, corner, rows, triangular)
        copy(w, own, carried)
        copy(w, part(w, own, 0, 0, b, m), rows)
        propagate(w, own, corner, m)
        i += b
    return 0


cdef void propagate(Work* w, Mat rows, Mat corner, Py_ssize_t m) noexcept nogil:
    """Add to each group of m columns `corner` times the group before it."""
    cdef Py_ssize_t j
    cdef double* x = rows.p
    cdef double* y
    cdef double a = corner.p[0], b, c, d
    if rows.rows == 1:
        for j in range(m, rows.cols):
            x[j] += a * x[j - m]
        return
    y, b, c, d = x + rows.ld, corner.p[1], corner.p[corner.ld], corner.p[corner.ld + 1]
    for j in range(m, rows.cols):
        x[j] += a * x[j - m] + b * y[j - m]
        y[j] += c * x[j - m] + d * y[j - m]


cdef int solve_linearised(Work* w, Mat partial, Mat x, Mat step) except -1 nogil:
    cdef Py_ssize_t m = x.rows
    cdef Mat t = matrix(w, m, m)[0], q = matrix(w, m, m)[0], p = matrix(w, m, m)[0]
    cdef Mat y = matrix(w, m, m)[0], spare = matrix(w, m, m)[0], terms = partial
    cdef double* values = allocate(w, 2 * m)
    cdef bint triangular = partial.rows == 2 * m
    if triangular:
        terms = matrix(w, 2 * m, m)[0]
        copy(w, t, block(partial, 0))
        if not inverse(w, t):
            return 0
        multiply(w, block(terms, 1), t, block(partial, 1))
        identity(w, block(terms, 0))
        if not schur(w, block(terms, 1), p, values, values + m):
            return 0
        multiply(w, y, t, step)
        transpose(w, spare, p)
        multiply(w, step, spare, y)
    copy(w, t, x)
    if not schur(w, t, q, values, values + m):
        return 0
    multiply(w, spare, step, q)
    transpose(w, y, spare)
    transpose(w, spare, t)
    substitute(w, terms, spare, y, triangular)
    multiply(w, spare, q, y)
    transpose(w, y if triangular else step, spare)
    if triangular:
        multiply(w, step, p, y)
    scale(w, step, -1, step)
    return isfinite(norm(w, step))


cdef int newton_step(Work* w, Mat partial, Mat x, Mat step) except -1 nogil:
    cdef Mark start = mark(w)
    cdef int regular = solve_linearised(w, partial, x, step)
    release(w, start)
    tick(w, 60.0 * x.rows * x.rows * x.rows)
    return regular
