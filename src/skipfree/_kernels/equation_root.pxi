# The real roots of det(zI - A(z)) on either side of 1, part of equation.pyx.
#
# I - A(z) / z is a regular M-matrix exactly when sp(G) < z < 1 / sp(R), which elimination without
# pivoting decides, for a reducible chain too. Near an end of that interval its last pivot passes
# smoothly through zero, so the secant rule finds the end, and bisection guards it. The row sums
# carry the factor z - 1 explicitly, so a root next to 1 is found as accurately as any other.

cdef double FARTHEST = 1e290

cdef struct Search:
    Mat factors  # m x (m + 2): the LU factors, then the row sums and their sizes before cancelling
    Mat falls  # column: the rates down
    Mat tails  # row j: the rates up by more than j levels
    Py_ssize_t last  # the phase that swaps places with m - 1, to be eliminated last
    double value  # the last pivot, over |z - 1| unless the chain leaks; NaN if an earlier one fails
    bint overflowed
    bint precise  # work in twice the precision
    Mat low  # the low parts of `factors`, if so


cdef int evaluate(Work* w, const Equation* equation, Search* s, double z) except -1 nogil:
    cdef Py_ssize_t i, k, m = s.factors.rows
    cdef Mat a = part(w, s.factors, 0, 0, m, m)
    cdef double rises
    copy(w, a, block(equation.blocks, equation.count - 1))
    for k in range(equation.count - 2, 0, -1):
        combine(w, a, z, a, 1, block(equation.blocks, k))
    combine(w, a, 1, a, 1 / z, block(equation.blocks, 0))
    for i in range(m):
        rises = 0
        for k in range(s.tails.rows - 1, -1, -1):
            rises = rises * z + s.tails.p[k * m + i]
        at(w, a, i, m)[0] = equation.leak.p[i] - (z - 1) * (rises - s.falls.p[i] / z)
        at(w, a, i, m + 1)[0] = equation.leak.p[i] + fabs(z - 1) * (rises + s.falls.p[i] / z)
    return tick(w, (4.0 * equation.count + m) * m * m)


cdef inline void exchange(double* x, double* y) noexcept nogil:
    x[0], y[0] = y[0], x[0]


cdef void move_to_end(Work* w, Mat a, Py_ssize_t phase) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(a.cols):
        exchange(at(w, a, phase, i), at(w, a, a.rows - 1, i))
    for i in range(a.rows):
        exchange(at(w, a, i, phase), at(w, a, i, a.rows - 1))


cdef int is_inside(Work* w, const Equation* equation, Search* s, double z) except -1 nogil:
    """Whether z lies strictly between the two roots. If so, `factors` is complete."""
    cdef Py_ssize_t j, k, m = s.factors.rows
    cdef Mat a = s.factors, column
    cdef double pivot = 0
    cdef double* row
    if s.precise:
        a.cols = m
        evaluate_precisely(w, equation, z, a, s.low)
        move_to_end(w, s.low, s.last)
    else:
        evaluate(w, equation, s, z)
    move_to_end(w, a, s.last)
    s.value = NAN
    for k in range(m):
        row = at(w, a, k, 0)
        pivot = -row[k]
        if not s.precise and row[m + 1] < 0.5:  # the row sum then cancels less than the diagonal
            pivot = row[m]
            for j in range(k + 1, m):
                pivot += row[j]
        if s.precise and pivot > 0:
            eliminate_precisely(w, a, s.low, k)
            tick(w, 40.0 * m * m)
        row[k], s.overflowed = pivot, not isfinite(pivot)
        if k == m - 1:
            s.value = pivot if equation.leaky else pivot / fabs(z - 1)
        elif not pivot > 0:
            break
        elif not s.precise:
            column = part(w, a, k + 1, k, m - k - 1, 1)
            scale(w, column, 1 / pivot, column)
            multiply_add(
                w, part(w, a, k + 1, k + 1, m - k - 1, m - k + 1), column,
                part(w, a, k, k + 1, 1, m - k + 1),
            )
    return pivot > 0


cdef void null_vector(Work* w, const Search* s, Mat vector, bint left) noexcept nogil:
    """Inverse iteration with the nearly singular factors. Nothing in it subtracts."""
    cdef Py_ssize_t i, k, m = s.factors.rows, ld = s.factors.ld
    cdef Py_ssize_t down = 1 if left else ld, across = ld if left else 1
    cdef double* a = s.factors.p
    cdef double* x = vector.p
    fill(w, vector, 1)
    for _ in range(4):
        for k in range(m):
            for i in range(k):
                x[k] += a[k * down + i * across] * x[i]
            if left:
                x[k] /= a[k * ld + k]
        for k in range(m - 1, -1, -1):
            for i in range(k + 1, m):
                x[k] += a[k * down + i * across] * x[i]
            if not left:
                x[k] /= a[k * ld + k]
        normalise(w, vector)
    exchange(x + s.last, x + m - 1)


cdef int prepare_search(Work* w, const Equation* equation, Search* s) except -1 nogil:
    cdef Py_ssize_t k, m = equation.blocks.cols
    cdef Mat sums
    s.factors, s.falls = matrix(w, m, m + 2)[0], matrix(w, m, 1)[0]
    s.tails = matrix(w, equation.count - 2, m)[0]
    row_sums(w, s.falls, block(equation.blocks, 0))
    for k in range(equation.count - 3, -1, -1):
        sums = wrap(w, at(w, s.tails, k, 0), m, 1)
        row_sums(w, sums, block(equation.blocks, k + 2))
        if k < equation.count - 3:
            add(w, sums, sums, wrap(w, at(w, s.tails, k + 1, 0), m, 1))
    s.last, s.precise = 0, False
    for k in range(m):
        if equation.law.p[k] > equation.law.p[s.last]:
            s.last = k
    return 0


cdef inline double midpoint(double near, double far) noexcept nogil:
    """Halve the bracket 1 < near < far, in a scale that suits its width."""
    if far > 2 * near:
        return sqrt(near) * sqrt(far)
    return 1 + (far - 1) / 8 if far - 1 > 64 * (near - 1) else (near + far) / 2


cdef double bracket(Work* w, const Equation* equation, Search* s, bint outer) except -1 nogil:
    """The last x inside the interval, where z is x if `outer` and else 1 / x.

    Returns infinity if overflow hides the end.
    """
    cdef double near = 1 + 4 * DBL_EPSILON, far = INFINITY, x, width = INFINITY, step
    cdef bint blind = True
    cdef int stalled = 0
    # Next to 1 the row sums are exact, which is better than any precision.
    cdef bint precise = s.precise
    s.precise = False
    if not is_inside(w, equation, s, near if outer else 1 / near):
        return 1
    s.precise = precise
    # The secant runs through the two points with the smallest values so far.
    cdef double best = near, best_value = s.value, second = NAN, second_value = INFINITY
    x = 1 + 1.0 / equation.count
    while far - near > 4 * DBL_EPSILON * near and near < FARTHEST:
        if is_inside(w, equation, s, x if outer else 1 / x):
            near = x
        else:
            far, blind = x, s.overflowed
        if fabs(s.value) < fabs(best_value):
            second, second_value, best, best_value = best, best_value, x, s.value
        elif fabs(s.value) < fabs(second_value):
            second, second_value = x, s.value
        stalled += 1
        if far - near < width / 2:
            stalled, width = 0, far - near
        x = best - best_value * (best - second) / (best_value - second_value)
        step = 2 * DBL_EPSILON * near
        if stalled < 5 and near - step <= x <= min(far + step, 16 * near):
            x = min(max(x, near + step), far - step)
        elif isfinite(far):
            x, stalled = midpoint(near, far), 3
        else:
            x = min(near * near * near, FARTHEST) if near > 2 else 4 * near - 3 + 1e-3
    return INFINITY if blind else near


cdef double condition(
    Work* w, const Equation* equation, double z, Mat left, Mat right
) except -1 nogil:
    """How much the search magnifies rounding: much, if a fast cycle ends on its own level."""
    cdef Py_ssize_t i, k, m = right.rows
    cdef Mat slope = matrix(w, m, 1)[0], own = matrix(w, m, 1)[0], flow = matrix(w, m, 1)[0]
    cdef double size = 0
    fill(w, slope, 0)
    fill(w, flow, 0)
    for k in range(equation.count - 1, -1, -1):
        multiply(w, own, block(equation.blocks, k), right)
        combine(w, slope, z, slope, k - 1, own)
        combine(w, flow, z, flow, fabs(k - 1.0), own)
    for i in range(m):
        size += left.p[i] * flow.p[i]
    return size * min(fabs(z - 1), 1.0) / fabs(dot(left, slope))


cdef int search(
    Work* w, const Equation* equation, Search* s, bint outer, double* z, Mat left, Mat right
) except -1 nogil:
    cdef double x = bracket(w, equation, s, outer)
    z[0] = x if outer else 1 / x
    if x == INFINITY:
        # There is a root exactly if some cycle of phases moves the level that way.
        fill(w, right, 0)
        excursions(w, equation.blocks, 1 if outer else -1, right.p, INFINITY)
        if norm(w, right) == INFINITY:
            z[0] = NAN
    if x == 1 or x == INFINITY or not is_inside(w, equation, s, z[0]):
        return 0
    null_vector(w, s, left, True)
    null_vector(w, s, right, False)
    return isfinite(norm(w, left) + norm(w, right))


cdef int find_root(
    Work* w, const Equation* equation, bint outer, double* z, Mat left, Mat right
) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Search s
    prepare_search(w, equation, &s)
    cdef bint found = search(w, equation, &s, outer, z, left, right)
    if found and fabs(z[0] - 1) > 1e-13 and condition(w, equation, z[0], left, right) > 1e3:
        s.precise, s.low = True, matrix(w, right.rows, right.rows)[0]
        found = search(w, equation, &s, outer, z, left, right)
    release(w, start)
    return found
