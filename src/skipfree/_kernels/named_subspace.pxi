# The invariant subspace method of Akar and Sohraby (1997), part of named.pyx.
#
# The columns of [I; G; G^2; ...] span the deflating subspace of the companion pencil A - z B that
# belongs to its m smallest roots. The Cayley transform (A + B)^-1 (A - B) moves those to the left
# half-plane. It is similar to the companion matrix of the transformed polynomial, but has none of
# its binomial coefficients, which would ruin a long degree.

cdef double BERTH = 1e-4  # of a root next to the unit circle that has no partner left


cdef double dividing_radius(Work* w, const Task* t) except -1 nogil:
    """The radius of a circle between the m smallest roots and the others."""
    cdef Py_ssize_t m = t.answer.rows
    cdef const Equation* equation = &t.equation
    cdef Mat left = matrix(w, 1, m)[0], right = matrix(w, m, 1)[0]
    cdef double inner = 1, outer = 1, widest = pow(4.0, 1.0 / equation.count)
    if equation.recurrence != POSITIVE and equation.recurrence != NULL_RECURRENT:
        find_root(w, equation, False, &inner, left, right)
    if equation.recurrence == POSITIVE or equation.leaky:
        find_root(w, equation, True, &outer, left, right)
    inner = inner if inner > 1 / widest else 1 / widest
    outer = outer if outer < widest else widest
    if outer - inner < 1e-6 and t.shifted.inner != t.shifted.outer:
        return 1 - BERTH if t.shifted.inner else 1 + BERTH
    return sqrt(inner * outer)


cdef int cayley_transform(Work* w, Mat blocks, double radius, Mat f) except -1 nogil:
    """f = I - 2 (A + B)^-1 B, for the roots over `radius`. Returns 0 if -1 is one of them."""
    cdef Py_ssize_t j, k, m = blocks.cols, degree = f.rows // m
    cdef Mat value = matrix(w, m, m)[0], tail = matrix(w, m, m)[0], first
    # Solving (A + B) x = B y by substitution gives x[0] = -P(-1)^-1 sum(T[k] y[k]), where the
    # T[k] are the partial sums of Horner's rule for P(-1), and x[j + 1] = y[j] - x[j].
    cdef Mat tails = matrix(w, m, f.cols)[0]
    fill(w, tail, 0)
    for k in range(degree, -1, -1):
        combine(w, tail, -1, tail, pow(radius, k), block(blocks, k))
        if k:
            copy(w, part(w, tails, 0, (k - 1) * m, m, m), tail)
    copy(w, value, tail)
    if not pivoted_inverse(w, value):
        return 0
    first = part(w, f, 0, 0, m, f.cols)
    multiply(w, first, value, tails)
    scale(w, first, 2, first)
    for j in range(1, degree):
        scale(w, part(w, f, j * m, 0, m, f.cols), -1, part(w, f, (j - 1) * m, 0, m, f.cols))
        add_identity(w, part(w, f, j * m, (j - 1) * m, m, m), -2)
    add_identity(w, f, 1)
    return 1


cdef int from_basis(Work* w, const Task* t, Mat basis, double radius) except -1 nogil:
    """The answer from the first 2 m rows of a basis of the subspace. Returns 0 if there is none."""
    cdef Py_ssize_t m = t.answer.rows
    cdef Mat top = part(w, basis, 0, 0, m, m)
    if not inverse(w, top):
        return 0
    multiply(w, t.answer, part(w, basis, m, 0, m, m), top)
    combine(w, t.answer, radius, t.answer, 1, t.shifted.correction)
    return 1


cdef int from_sign(Work* w, const Task* t, Mat sign, double radius) except -1 nogil:
    """Pick m columns of the projector I - sign, by elimination with column pivoting."""
    cdef Py_ssize_t i, j, best, m = t.answer.rows, n = sign.cols
    cdef Mark start = mark(w)
    cdef Mat rest = matrix(w, 2 * m, n)[0], basis = matrix(w, 2 * m, m)[0], row = matrix(w, 1, n)[0]
    cdef Mat column
    copy(w, rest, part(w, sign, 0, 0, 2 * m, n))
    add_identity(w, rest, -1)
    for i in range(m):
        copy(w, row, part(w, rest, i, 0, 1, n))
        best, column = 0, part(w, basis, 0, i, 2 * m, 1)
        for j in range(n):
            if fabs(row.p[j]) > fabs(row.p[best]):
                best = j
        scale(w, column, 1 / row.p[best], part(w, rest, 0, best, 2 * m, 1))
        multiply_subtract(w, rest, column, row)
        tick(w, 8.0 * m * n)
    cdef int regular = from_basis(w, t, basis, radius)
    release(w, start)
    return regular


cdef int by_sign(Work* w, Task* t, Mat sign, double radius) except -1 nogil:
    cdef Py_ssize_t n = sign.rows
    cdef Mat other = matrix(w, n, n)[0]
    cdef double weight, change = INFINITY, before
    while next_step(w, t, 100):
        copy(w, other, sign)
        if not pivoted_inverse(w, other):
            break
        # Balancing the two norms cuts short the slow start; near the end it would only disturb.
        weight = sqrt(norm(w, other) / norm(w, sign)) if change > 0.01 else 1
        combine(w, other, weight / 2 - 1, sign, 0.5 / weight, other)
        add(w, sign, sign, other)
        before, change = change, norm(w, other) / norm(w, sign)
        tick(w, 4.0 * n * n * n)
        if w.observed:
            from_sign(w, t, sign, radius)
            if show(w, t):
                break
        if change * change * norm(w, sign) <= t.target / 4 or before < 1e-5 and change > before / 2:
            if not from_sign(w, t, sign, radius):
                fail(w, 1, BREAKDOWN)
            if not t.tol or change < 1e-9 or confirm(w, t):
                break
    return 0


cdef int by_schur(Work* w, const Task* t, Mat f, double radius) except -1 nogil:
    cdef Py_ssize_t i, j, smaller, m = t.answer.rows, n = f.rows
    cdef Mat q = matrix(w, n, n)[0]
    cdef double* real = allocate(w, n)
    cdef double* imaginary = allocate(w, n)
    cdef lapack_int* chosen = <lapack_int*>allocate(w, n)
    w.iterations[0] = 1
    if schur(w, f, q, real, imaginary):
        for i in range(n):  # back to the moduli of the roots, so as to count off exactly m
            real[i] = hypot(1 + real[i], imaginary[i]) / hypot(1 - real[i], imaginary[i])
        for i in range(n):
            smaller = 0
            for j in range(n):
                smaller += real[j] < real[i] or real[j] == real[i] and j < i
            chosen[i] = smaller < m
        tick(w, 30.0 * n * n * n)
        if reorder_schur(w, f, q, chosen) == m and from_basis(w, t, q, radius):
            return 0
    fail(w, 1, BREAKDOWN)
    return 0


cdef int invariant_subspace(Work* w, Task* t) except -1 nogil:
    cdef Py_ssize_t n = t.shifted.blocks.rows - t.answer.rows
    cdef Mat f = matrix(w, n, n)[0]
    cdef double radius = dividing_radius(w, t)
    if cayley_transform(w, t.shifted.blocks, radius, f):
        return by_sign(w, t, f, radius) if t.algorithm == SIGN else by_schur(w, t, f, radius)
    return 0
