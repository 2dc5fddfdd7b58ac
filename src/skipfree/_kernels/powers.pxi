# R, R^2, R^4, ... and what is computed from them without subtraction. Part of levels.pyx.

# Squaring doubles the relative error each time. A law that needs more squarings than this gets its
# powers from the reduction instead, where R^(2^t) is the R of the chain after t steps.
cdef int TRUSTED_SQUARINGS = 13

cdef struct Powers:
    int count
    Mat power[MAX_STAGES]  # R^(2^t) / 2^exponent[t]
    double exponent[MAX_STAGES][MAX_WIDTH]
    bint scaled[MAX_STAGES]  # whether any exponent is not zero
    int partial_count
    Mat partial[MAX_STAGES]  # (I + R + ... + R^(2^t - 1)) end
    Mat* exact
    int exact_count[MAX_WIDTH]
    Mat spare  # a column


cdef inline double widen(double mantissa, double exponent) noexcept nogil:
    return mantissa if exponent == 0 else ldexp(mantissa, <int>min(max(exponent, -3000.0), 3000.0))


cdef void rescale(Work* w, Mat a, double* exponent) noexcept nogil:
    """Keep `a` near 1 in each lane, by moving powers of two into `exponent`."""
    cdef double[MAX_WIDTH] size
    cdef int lane, shift
    cdef bint needed = False
    largest(w, a, size)
    for lane in range(w.width):
        if 0 < size[lane] < 1e-20 or 1e20 < size[lane] < INFINITY:
            size[lane], needed = power_of_two_scale(size[lane]), True
            frexp(size[lane], &shift)
            exponent[lane] -= shift - 1
        else:
            size[lane] = 1
    if needed:
        times(w, a, a, wrap(w, size, 1, 1))


cdef void lift_first(Work* w, Powers* p) noexcept nogil:
    """Bring an R that is tiny throughout near 1, or its square would vanish."""
    cdef double[MAX_WIDTH] size
    cdef int lane, shift
    largest(w, p.power[0], size)
    for lane in range(w.width):
        size[lane] = power_of_two_scale(size[lane]) if size[lane] < 1e-20 else 1
        frexp(size[lane], &shift)
        p.exponent[0][lane] = 1 - shift
        p.scaled[0] |= shift != 1
    if p.scaled[0]:
        times(w, p.power[0], p.power[0], wrap(w, size, 1, 1))


cdef int extend(Work* w, Powers* p, int t) except -1 nogil:
    """Make power t available."""
    cdef Py_ssize_t m = p.power[0].rows
    cdef unsigned known
    cdef int lane, k
    for k in range(p.count, t + 1):
        p.power[k], p.scaled[k], known = matrix(w, m, m)[0], False, 0
        multiply(w, p.power[k], p.power[k - 1], p.power[k - 1])
        for lane in range(w.width):
            known |= <unsigned>(k < p.exact_count[lane]) << lane
            p.exponent[k][lane] = 0 if known >> lane & 1 else 2 * p.exponent[k - 1][lane]
        if known:
            copy_lanes(w, p.power[k], p.exact[k], known)
        rescale(w, p.power[k], p.exponent[k])
        for lane in range(w.width):
            p.scaled[k] |= p.exponent[k][lane] != 0
        p.count = k + 1
        tick(w, 2.0 * m * m * m)
    return 0


cdef int apply_power(Work* w, Powers* p, int t, Mat result, Mat column) except -1 nogil:
    """result = R^(2^t) column"""
    cdef double[MAX_WIDTH] factor
    cdef int lane
    extend(w, p, t)
    multiply(w, result, p.power[t], column)
    if p.scaled[t]:
        for lane in range(w.width):
            factor[lane] = widen(1, p.exponent[t][lane])
        times(w, result, result, wrap(w, factor, 1, 1))
    return 0


cdef int sum_powers(Work* w, Powers* p, Mat column, int limit) except -1 nogil:
    """column = (I - R)^-1 column. Returns the lanes for which `limit` powers were too few."""
    cdef unsigned active = healthy(w)
    cdef int t
    for t in range(limit):
        apply_power(w, p, t, p.spare, column)
        active &= ~accumulate(w, column, p.spare, DBL_EPSILON / 2, active)
        if not active:
            break
    return active


cdef int extend_partial(Work* w, Powers* p, int t) except -1 nogil:
    cdef int k
    for k in range(p.partial_count, t + 1):
        p.partial[k] = matrix(w, p.spare.rows, 1)[0]
        apply_power(w, p, k - 1, p.partial[k], p.partial[k - 1])
        add(w, p.partial[k], p.partial[k], p.partial[k - 1])
        p.partial_count = k + 1
    return 0


cdef int find_reached(Work* w, Mat start, Mat rates, Mat reached) except -1 nogil:
    """Mark with 1 the phases that start R^k ever loads. Returns whether some are left out.

    The others may decay more slowly, and would then crowd the true tail out of the powers.
    """
    cdef Py_ssize_t i, j, count, done, m = rates.rows
    cdef int* found = integers(w, m)
    cdef int lane
    cdef bint partial = False
    for lane in range(w.width):
        count, done = 0, 0
        for j in range(m):
            at(w, reached, j, 0)[lane] = at(w, start, 0, j)[lane] > 0
            found[count] = j
            count += at(w, start, 0, j)[lane] > 0
        while done < count < m:
            i, done = found[done], done + 1
            for j in range(m):
                if at(w, rates, i, j)[lane] > 0 and not at(w, reached, j, 0)[lane]:
                    at(w, reached, j, 0)[lane], found[count] = 1, j
                    count += 1
        partial |= count < m
    return partial


cdef int load_rates(Work* w, Mat blocks, const Stack* given, double* factor) except -1 nogil:
    """Load a valid QBD as `screen` would leave it, and give the `factor` that scaled it."""
    cdef int k, lane
    for k in range(3):
        load(w, block(blocks, k), &given[k], 0)
    fill(w, diagonal(w, block(blocks, 1)), 0)
    largest(w, blocks, factor)
    for lane in range(w.width):
        factor[lane] = power_of_two_scale(factor[lane])
    times(w, blocks, blocks, wrap(w, factor, 1, 1))
    return 0


cdef int powers_by_reduction(
    Work* w, Powers* p, const Stack* given, unsigned lanes, Mat reached
) except -1 nogil:
    """Start the table again, with the first powers of those lanes to full relative accuracy."""
    cdef Py_ssize_t m = reached.rows
    cdef Mat blocks = matrix(w, 3 * m, m)[0]
    cdef double[MAX_WIDTH] factor
    cdef Reduction* r = <Reduction*>allocate(w, sizeof(Reduction) // sizeof(double) + 1)
    cdef int t, lane
    load_rates(w, blocks, given, factor)
    r.down, r.local, r.up, r.leak = block(blocks, 0), block(blocks, 1), block(blocks, 2), NULL
    r.tol, r.max_iter, r.lanes, r.keep_stages = 0, MAX_STAGES, lanes, True
    w.may_defer = False
    reduce(w, r)
    # R_t = F N + R_(t+1) D N, since R_(t+1) is the square of R_t.
    for t in range(r.stages - 2, -1, -1):
        multiply_add(w, r.rises[t], r.rises[t + 1], r.falls[t])
    for t in range(r.stages):
        times(w, r.rises[t], r.rises[t], reached)
    for lane in range(w.width):
        # The last stage lacks the term of the next.
        p.exact_count[lane] = w.iterations[lane] - 1 if lanes >> lane & 1 else 0
    copy_lanes(w, p.power[0], r.rises[0], lanes)
    p.exact, p.count = r.rises, 1
    return 0
