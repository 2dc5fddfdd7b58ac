# A X + X B = C by the method of Bartels and Stewart (1972). Part of fluid.pyx; dense only.
#
# The triangular equation is split recursively (Jonsson and Kagstrom 2002), which leaves nearly all
# of its work to matrix products.

cdef Py_ssize_t LEAF = 12
cdef Py_ssize_t SMALL_SCHUR = 48

# a = q t q', with t upper triangular except for 2 x 2 blocks.
cdef struct Form:
    Mat t, q, q_transposed
    bint is_plain  # q is the identity, and is not held
    double* scratch


cdef int new_form(Work* w, Form* form, Py_ssize_t n) except -1 nogil:
    form.t, form.q, form.q_transposed = matrix(w, n, n)[0], matrix(w, n, n)[0], matrix(w, n, n)[0]
    form.is_plain, form.scratch = False, allocate(w, 2 * n)
    return 0


cdef int decompose(Work* w, Form* form, Mat a) except -1 nogil:
    """Returns 1, or 0 on failure."""
    copy(w, form.t, a)
    if a.rows <= SMALL_SCHUR:
        identity(w, form.q_transposed)
        if small_schur(form.t, form.q_transposed, form.scratch):
            transpose(w, form.q, form.q_transposed)
            return 1
        copy(w, form.t, a)
    cdef int done = schur(w, form.t, form.q, form.scratch, form.scratch + a.rows)
    transpose(w, form.q_transposed, form.q)
    tick(w, 25.0 * a.rows * a.rows * a.rows)
    return done


cdef inline double quotient(double value, double divisor) noexcept nogil:
    # Closed classes of phases make equations singular, but their part of the solution is zero.
    return value / divisor if divisor != 0 else 0


cdef inline void solve_pair(
    double a, double b, double c, double d, double* x, double* y
) noexcept nogil:
    """Overwrite (x, y) with [a b; c d]^-1 (x, y)."""
    cdef double fit = quotient(1, fabs(a) + fabs(b) + fabs(c) + fabs(d))
    a, b, c, d = a * fit, b * fit, c * fit, d * fit
    fit = quotient(fit, a * d - b * c)
    x[0], y[0] = (d * x[0] - b * y[0]) * fit, (a * y[0] - c * x[0]) * fit


cdef void solve_two_by_two(Mat a, Mat b, Mat x) noexcept nogil:
    """By Cayley and Hamilton, (A^2 + tr(B) A + det(B) I) X = A C + C adj(B)."""
    cdef double fit = 1 / (fabs(a.p[0]) + fabs(a.p[1]) + fabs(b.p[0]) + fabs(b.p[1]))
    cdef double a0 = a.p[0] * fit, a1 = a.p[1] * fit, a2 = a.p[a.ld] * fit, a3 = a.p[a.ld + 1] * fit
    cdef double b0 = b.p[0] * fit, b1 = b.p[1] * fit, b2 = b.p[b.ld] * fit, b3 = b.p[b.ld + 1] * fit
    cdef double c0 = x.p[0] * fit, c1 = x.p[1] * fit, c2 = x.p[x.ld] * fit, c3 = x.p[x.ld + 1] * fit
    cdef double cross = a1 * a2 - b1 * b2, trace = a0 + a3 + b0 + b3
    cdef double upper = (a0 + b0) * (a0 + b3) + cross, lower = (a3 + b0) * (a3 + b3) + cross
    x.p[0], x.p[1] = (a0 + b3) * c0 + a1 * c2 - b2 * c1, (a0 + b0) * c1 + a1 * c3 - b1 * c0
    x.p[x.ld] = (a3 + b3) * c2 + a2 * c0 - b2 * c3
    x.p[x.ld + 1] = (a3 + b0) * c3 + a2 * c1 - b1 * c2
    solve_pair(upper, a1 * trace, a2 * trace, lower, x.p, x.p + x.ld)
    solve_pair(upper, a1 * trace, a2 * trace, lower, x.p + 1, x.p + x.ld + 1)


cdef inline bint is_paired(Mat t, Py_ssize_t i) noexcept nogil:
    """Whether rows i - 1 and i form a block."""
    return 0 < i < t.rows and t.p[i * t.ld + i - 1] != 0


cdef void substitute(Work* w, Mat a, Mat b, Mat x) noexcept nogil:
    cdef Py_ssize_t i, j, k, r, c, rows, cols, end = a.rows
    cdef double* own
    cdef double* left
    cdef double* right
    cdef double value
    while end:
        rows = 1 + is_paired(a, end - 1)
        i, j = end - rows, 0
        while j < b.rows:
            cols = 1 + is_paired(b, j + 1)
            for r in range(i, end):
                for c in range(j, j + cols):
                    value = x.p[r * x.ld + c]
                    for k in range(end, a.rows):
                        value -= a.p[r * a.ld + k] * x.p[k * x.ld + c]
                    for k in range(j):
                        value -= x.p[r * x.ld + k] * b.p[k * b.ld + c]
                    x.p[r * x.ld + c] = value
            own, left, right = x.p + i * x.ld + j, a.p + i * a.ld + i, b.p + j * b.ld + j
            if rows == cols == 1:
                own[0] = quotient(own[0], left[0] + right[0])
            elif cols == 1:
                solve_pair(
                    left[0] + right[0], left[1], left[a.ld], left[a.ld + 1] + right[0], own,
                    own + x.ld,
                )
            elif rows == 1:
                solve_pair(
                    left[0] + right[0], right[b.ld], right[1], left[0] + right[b.ld + 1], own,
                    own + 1,
                )
            else:
                solve_two_by_two(
                    Mat(left, a.ld, 2, 2), Mat(right, b.ld, 2, 2), Mat(own, x.ld, 2, 2)
                )
            j += cols
        end = i


cdef void solve_triangular(Work* w, Mat a, Mat b, Mat x) noexcept nogil:
    cdef Py_ssize_t half, rest, rows = x.rows, cols = x.cols
    if max(rows, cols) <= LEAF:
        substitute(w, a, b, x)
    elif rows >= cols:
        half = rows // 2 + is_paired(a, rows // 2)
        rest = rows - half
        solve_triangular(w, part(w, a, half, half, rest, rest), b, rows_of(w, x, half, rest))
        multiply_subtract(
            w, rows_of(w, x, 0, half), part(w, a, 0, half, half, rest), rows_of(w, x, half, rest)
        )
        solve_triangular(w, part(w, a, 0, 0, half, half), b, rows_of(w, x, 0, half))
    else:
        half = cols // 2 + is_paired(b, cols // 2)
        rest = cols - half
        solve_triangular(w, a, part(w, b, 0, 0, half, half), columns_of(w, x, 0, half))
        multiply_subtract(
            w, columns_of(w, x, half, rest), columns_of(w, x, 0, half),
            part(w, b, 0, half, half, rest),
        )
        solve_triangular(w, a, part(w, b, half, half, rest, rest), columns_of(w, x, half, rest))


cdef int solve_sylvester(Work* w, Form* a, Form* b, Mat x) except -1 nogil:
    """Overwrite C, in `x`, with X. Only `a` may be plain."""
    cdef Mark start = mark(w)
    cdef Mat turned = matrix(w, x.rows, x.cols)[0]
    multiply(w, turned, x, b.q)
    if a.is_plain:
        solve_triangular(w, a.t, b.t, turned)
    else:
        multiply(w, x, a.q_transposed, turned)
        solve_triangular(w, a.t, b.t, x)
        multiply(w, turned, a.q, x)
    multiply(w, x, turned, b.q_transposed)
    release(w, start)
    return tick(w, 5.0 * x.rows * x.cols * (x.rows + x.cols))
