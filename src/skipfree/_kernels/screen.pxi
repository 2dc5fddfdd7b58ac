# Input checks, part of chain.pyx. _diagnose.py puts the same rules into words.

cdef double WIDEST_SPAN = 1e-250  # a slower state could not be told from one with no way out


cdef double power_of_two_scale(double largest) noexcept nogil:
    """The power of two that brings `largest` into (1/2, 1], within the range of doubles."""
    cdef uint64_t bits
    if not largest > 0:
        return 1
    memcpy(&bits, &largest, 8)
    bits = (2045 - min(max((bits - 1) >> 52, <uint64_t>1), <uint64_t>2043)) << 52
    memcpy(&largest, &bits, 8)
    return largest


cdef Checks checks_of(object options, double eps, Py_ssize_t terms) except *:
    """The checks for input of precision `eps`, whose rows have `terms` entries."""
    cdef Checks checks
    checks.row_tol = options.row_tolerance(eps)
    checks.leak_tol = (4 + sqrt(terms)) * eps if options.row_tol is None else checks.row_tol
    checks.defective, checks.continuous_only = options.defective, False
    return checks


cdef int time_of(Work* w, Model* model, int lane, const Checks* checks) noexcept nogil:
    """0 if the rows fit continuous time, 1 if discrete, -1 if neither."""
    cdef Py_ssize_t i
    cdef double out, own, total, tol = checks.row_tol
    cdef bint continuous = True, discrete = not checks.continuous_only
    for i in range(model.stay.rows):
        out, own = at(w, model.outflow, i, 0)[lane], at(w, model.stay, i, 0)[lane]
        total = out + own
        if checks.defective:
            continuous &= -DBL_MAX <= total <= tol * out and own <= 0
            discrete &= own >= -tol and total - 1 <= tol
        else:
            continuous &= fabs(total) <= tol * out and out <= DBL_MAX
            discrete &= own >= -tol and fabs(total - 1) <= tol
    return 0 if continuous else 1 if discrete else -1


cdef double exact_loss(Work* w, Model* model, Py_ssize_t i, int lane, bint discrete) noexcept nogil:
    """What row i lacks. That may be far below its entries, so the sum is compensated."""
    cdef Py_ssize_t j, k, m = model.blocks.cols
    cdef double term, part_, total = discrete, error = 0, before
    for k in range(model.blocks.rows // m):
        for j in range(m):
            term = -at(w, model.blocks, k * m + i, j)[lane]
            if k == model.local and j == i:
                term = -at(w, model.stay, i, 0)[lane]
            before, total = total, total + term
            part_ = total - before
            error += (before - (total - part_)) + (term - part_)
    return max(total + error, 0.0)


cdef bint settle_rows(
    Work* w, Model* model, int lane, const Checks* checks, bint discrete
) noexcept nogil:
    """Find the lane's killing and scale. Returns whether its rates lie within WIDEST_SPAN."""
    cdef Py_ssize_t i
    cdef double missing, fastest = 0, slowest = DBL_MAX
    cdef double* out
    cdef double* own
    for i in range(model.stay.rows):
        out, own = at(w, model.outflow, i, 0) + lane, at(w, model.stay, i, 0) + lane
        if checks.defective or discrete:
            missing = discrete - (out[0] + own[0])
            if checks.defective and missing > checks.leak_tol * (1 if discrete else out[0]):
                missing = exact_loss(w, model, i, lane, discrete)
                at(w, model.leak, i, 0)[lane] = missing
                out[0] += missing
                model.leaky |= 1 << lane
            elif fabs(missing) > 1e-15:
                own[0] += missing
            own[0] = max(own[0], 0.0)
        fastest = max(fastest, out[0])
        slowest = min(slowest, out[0] if out[0] > 0 else DBL_MAX)
    model.scale[lane] = power_of_two_scale(fastest)
    model.fastest[lane] = fastest * model.scale[lane] if fastest > 0 else 1
    model.discrete |= <unsigned>discrete << lane
    return slowest >= WIDEST_SPAN * fastest and slowest >= 1e-300


cdef void clear_lane(Work* w, Mat a, int lane) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            at(w, a, i, j)[lane] = 0


cdef int screen(Work* w, Model* model, Mat blocks, int local, const Checks* checks) except -1 nogil:
    cdef Py_ssize_t k, m = blocks.cols
    cdef int lane, time
    model.blocks, model.local, model.discrete, model.leaky = blocks, local, 0, 0
    model.phases, model.leak = matrix(w, m, m)[0], matrix(w, m, 1)[0]
    model.outflow, model.stay = matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    copy(w, model.stay, diagonal(w, block(blocks, local)))
    fill(w, diagonal(w, block(blocks, local)), 0)
    fill(w, model.leak, 0)
    cdef unsigned valid = nonnegative(w, blocks)
    if blocks.rows == m:
        copy(w, model.phases, blocks)
    for k in range(1, blocks.rows // m):
        add(w, model.phases, block(blocks, 0) if k == 1 else model.phases, block(blocks, k))
    row_sums(w, model.outflow, model.phases)
    for lane in range(w.width):
        time = time_of(w, model, lane, checks) if valid >> lane & 1 else -1
        if time < 0 or not settle_rows(w, model, lane, checks, time):
            fail(w, 1 << lane, INVALID)
            model.scale[lane] = model.fastest[lane] = 1
            clear_lane(w, blocks, lane)
            clear_lane(w, model.phases, lane)
            clear_lane(w, model.outflow, lane)
            clear_lane(w, model.leak, lane)
    cdef Mat factor = wrap(w, model.scale, 1, 1)
    times(w, blocks, blocks, factor)
    times(w, model.phases, model.phases, factor)
    times(w, model.outflow, model.outflow, factor)
    if model.leaky:
        times(w, model.leak, model.leak, factor)
    return 0
