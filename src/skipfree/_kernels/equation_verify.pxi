# Whether an answer is the minimal solution, part of equation.pyx.
#
# A small residual proves little: the equation has other solutions, and a stiff or nearly critical
# one has poor matrices with tiny residuals. So three tests of the error itself are tried, by cost:
# a bound, Newton's correction on the shifted equation, and subtraction-free reduction.

cdef Py_ssize_t CHEAP_REFERENCE = 48, LARGEST_REFERENCE = 640  # orders of the QBD to reduce
cdef double ROUNDING = 2 * DBL_EPSILON  # in a row of the residual, whose terms sum to about 1


cdef void absolute(Mat a) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(a.rows * a.cols):
        a.p[i] = fabs(a.p[i])


cdef double distance(Work* w, Mat a, Mat b) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Mat gap = matrix(w, a.rows, a.cols)[0]
    subtract(w, gap, a, b)
    release(w, start)
    return norm(w, gap)


cdef double weighted_bound(Work* w, Mat partial, Mat residual, Mat v, double z) except -1 nogil:
    """Given G v <= z v, the error E obeys -sum(partial[j] z^j) |E| v <= |residual| v."""
    cdef Py_ssize_t j, m = v.rows
    cdef Mat a = matrix(w, m, m)[0], source = matrix(w, m, 1)[0], bound = matrix(w, m, 1)[0]
    cdef double least = INFINITY, most = norm(w, v)
    fill(w, a, 0)
    for j in range(partial.rows // m - 1, -1, -1):
        combine(w, a, z, a, -1, block(partial, j))
    fill(w, source, ROUNDING * most)
    multiply_add(w, source, residual, v)
    if not inverse(w, a):
        return INFINITY
    multiply(w, bound, a, source)
    for j in range(m):
        # Only an M-matrix, which proves minimality, maps a positive vector to a positive one.
        if not bound.p[j] > 0:
            return INFINITY
        least = min(least, v.p[j])
    return norm(w, bound) / least


cdef double error_bound(Work* w, const Equation* equation, Mat g) except -1 nogil:
    cdef Py_ssize_t m = g.rows
    cdef Mark start = mark(w)
    cdef Mat x = matrix(w, m, m)[0], residual = matrix(w, m, m)[0], v = matrix(w, m, 1)[0]
    cdef Mat partial = matrix(w, equation.blocks.rows - m, m)[0]
    cdef double zero = 0, one = 1, z, bound = INFINITY
    maximum(w, x, g, wrap(w, &zero, 1, 1))
    cdef double clipped = distance(w, x, g)
    horner(w, equation.blocks, x, partial, residual)
    absolute(residual)
    if equation.recurrence == POSITIVE or equation.leaky:
        fill(w, v, 1)
        bound = weighted_bound(w, partial, residual, v, 1)
    if equation.recurrence == TRANSIENT and not bound < 1e-13:
        # v = (I - x)^-1 e has x v = v - e, which shows that the spectral radius is below 1.
        scale(w, x, -1, x)
        add(w, diagonal(w, x), diagonal(w, x), wrap(w, &one, 1, 1))
        if inverse(w, x):
            row_sums(w, v, x)
            if nonnegative(w, v):
                z = max(1 - 1 / norm(w, v), 0.0)
                bound = min(bound, weighted_bound(w, partial, residual, v, z))
    release(w, start)
    return bound + clipped


cdef double error_estimate(Work* w, const Equation* equation, Mat g, double limit) except -1 nogil:
    """Newton's correction after the shift of 1, plus what rounding could hide in it.

    That shift leaves G as the only substochastic solution, if the chain is recurrent or has one
    closed class.
    """
    cdef Py_ssize_t i, m = g.rows
    cdef Shifted shifted
    cdef Mat x = matrix(w, m, m)[0], step = matrix(w, m, m)[0], noise = matrix(w, m, m)[0]
    cdef Mat partial = matrix(w, equation.blocks.rows - m, m)[0], sums = matrix(w, m, 1)[0]
    cdef unsigned state = 1
    copy(w, x, g)
    absolute(x)
    row_sums(w, sums, x)
    if norm(w, sums) > 1 + m * limit or distance(w, x, g) > 2 * limit:
        return INFINITY
    if equation.recurrence == TRANSIENT and equation.classes > 1:
        return INFINITY
    if not apply_shift(w, equation, SHIFT_ONE, &shifted):
        return INFINITY
    subtract(w, x, g, shifted.correction)
    horner(w, shifted.blocks, x, partial, step)
    for i in range(m * m):
        state = 1664525 * state + 1013904223
        noise.p[i] = ROUNDING * ((state >> 8) / 8388608.0 - 1)
    if not (newton_step(w, partial, x, step) and newton_step(w, partial, x, noise)):
        return INFINITY
    cdef double estimate = norm(w, step) + 4 * norm(w, noise)
    # Where phases mix slowly, rounding hides too much. Without the shift it can be avoided, but
    # then a transient chain has a stochastic solution as well.
    if estimate <= limit or equation.recurrence == TRANSIENT and (
        equation.cornered or dot(equation.law, sums) > (1 - 1e-6) * dot(equation.law, equation.live)
    ):
        return estimate
    horner(w, equation.blocks, g, partial, step)
    precise_residual(w, equation, g, step)
    return 2 * norm(w, step) if newton_step(w, partial, g, step) else INFINITY


cdef int reference(Work* w, const Equation* equation, Reduction* r) except -1 nogil:
    """Reduce the chain as a QBD, whose levels each hold count - 2 of the chain's.

    Returns whether that converged. The model's status, iterations and observer are not touched.
    """
    cdef Py_ssize_t i, j, k, m = equation.given.cols, levels = equation.count - 2, n = levels * m
    cdef Mat blocks = matrix(w, 3 * n, n)[0], leak = matrix(w, n, 1)[0]
    cdef int status = w.status[0], iterations = w.iterations[0]
    cdef bint observed = w.observed, converged
    fill(w, blocks, 0)
    for i in range(levels):
        copy(w, part(w, leak, i * m, 0, m, 1), equation.given_leak)
        for k in range(equation.count):
            j = levels + i + k - 1
            copy(
                w, part(w, block(blocks, j // levels), i * m, j % levels * m, m, m),
                block(equation.given, k),
            )
    r.down, r.local, r.up = block(blocks, 0), block(blocks, 1), block(blocks, 2)
    r.leak = &leak if equation.leaky else NULL
    r.tol, r.max_iter, r.lanes, r.keep_stages = 0, 0, 1, False
    w.status[0], w.observed = SUCCESS, False
    reduce(w, r)
    converged = w.status[0] == SUCCESS
    w.status[0], w.iterations[0], w.observed = status, iterations, observed
    return converged


cdef int matches_reference(
    Work* w, const Equation* equation, Reduction* r, Mat g, double limit
) except -1 nogil:
    cdef Py_ssize_t m = g.rows
    cdef Mat exact = matrix(w, m, m)[0]
    if not reference(w, equation, r):
        return 0
    multiply(w, exact, part(w, r.times, 0, 0, m, m), block(equation.given, 0))
    return distance(w, exact, g) <= limit


cdef int is_accurate(Work* w, const Equation* equation, Mat g, double limit) except -1 nogil:
    cdef Py_ssize_t order = (equation.count - 2) * g.rows
    cdef Mark start = mark(w)
    cdef Reduction r
    cdef bint cheap = equation.count == 3 or order <= CHEAP_REFERENCE
    cdef bint accurate = isfinite(norm(w, g)) and (
        error_bound(w, equation, g) <= limit
        or not cheap and error_estimate(w, equation, g, limit) <= limit
        or (cheap or order <= LARGEST_REFERENCE) and matches_reference(w, equation, &r, g, limit)
    )
    release(w, start)
    return accurate


cdef bint clear_where_zero(Mat a, Mat pattern) noexcept nogil:
    """Returns whether that changed `a`."""
    cdef Py_ssize_t i
    cdef bint changed = False
    for i in range(a.rows * a.cols):
        if a.p[i] and not pattern.p[i]:
            a.p[i], changed = 0, True
    return changed


cdef int is_accurate_pair(
    Work* w, const Equation* equation, Mat answer, bint is_rate, double limit
) except -1 nogil:
    # A slow phase magnifies an error of G in R, so the check of G alone would not do.
    cdef Py_ssize_t i, j, m = answer.rows
    cdef Mat down = block(equation.given, 0), up = block(equation.given, 2)
    cdef Mat stays = matrix(w, m, m)[0], g = answer, rate = answer, other = matrix(w, m, m)[0]
    cdef Reduction r
    if not isfinite(norm(w, answer)):
        return 0
    multiply(w, stays, answer if is_rate else up, down if is_rate else answer)
    r.down, r.local, r.up = down, block(equation.given, 1), up
    r.leak = <Mat*>&equation.given_leak
    close_with(w, &r, stays, equation.recurrence == POSITIVE)  # as the solution will
    cdef bint trapped = r.trapped
    stays = r.times
    if is_rate:
        g = matrix(w, m, m)[0]
        multiply(w, g, stays, down)
    else:
        rate = matrix(w, m, m)[0]
        multiply(w, rate, up, stays)
    cdef double room = limit * max(1.0, norm(w, rate)), bound = error_bound(w, equation, g)
    cdef Mat rises = matrix(w, m, 1)[0], returns = matrix(w, m, 1)[0]
    if bound <= limit and not trapped:
        # To first order R changes by R up E (-U)^-1, and (-U)^-1 has its columns' largest
        # entries on the diagonal.
        row_sums(w, rises, up)
        multiply(w, returns, rate, rises)
        multiply(w, other, up, stays)
        bound *= 2 * norm(w, returns) * norm(w, diagonal(w, stays))
        if bound + distance(w, other, rate) <= room:
            return 1
    if not matches_reference(w, equation, &r, g, limit):
        return 0
    multiply(w, other, up, r.times)
    if r.trapped and not is_rate:
        # Which entries of R are infinite depends on which entries of G are exactly zero.
        multiply(w, stays, r.times, down)
        if clear_where_zero(answer, stays):
            return is_accurate_pair(w, equation, answer, is_rate, limit)
        if not trapped:
            return 0
    if r.trapped and is_rate:  # R is infinite wherever a trap can be entered from below
        for j in range(m):
            for i in range(m):
                if r.traps.p[j] and at(w, other, i, j)[0] > 0:
                    return 0
    return distance(w, other, rate) <= limit * max(1.0, norm(w, other))
