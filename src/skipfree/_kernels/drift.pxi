# The stationary law of the phases and the drift, part of chain.pyx.

cdef double NULL_DRIFT = 2e-15  # of the larger flow: what rounding leaves of an exact balance


cdef inline signed char recurrence_of(double up, double down) noexcept nogil:
    if fabs(up - down) <= NULL_DRIFT * max(up, down):
        return NULL_RECURRENT
    return POSITIVE if up < down else TRANSIENT


cdef int laws_with_rescaling(Work* w, Mat phases, Mat times_, Mat traps, int lane) except -1 nogil:
    """Redo one lane whose law spans more than the range of doubles, by plain elimination."""
    cdef Py_ssize_t i, j, k, m = phases.rows
    cdef double* a = allocate(w, m * m)
    cdef double* x = allocate(w, m)
    cdef double pivot
    for i in range(m):
        for j in range(m):
            a[i * m + j] = at(w, phases, i, j)[lane]
    for k in range(m):
        pivot = 0
        for j in range(k + 1, m):
            pivot += a[k * m + j]
        at(w, traps, k, 0)[lane] = pivot <= 1e-290
        for i in range(k + 1, m):
            if a[i * m + k] > 0:
                a[i * m + k] = a[i * m + k] / pivot if pivot > 1e-290 else 0
                for j in range(k + 1, m):
                    a[i * m + j] += a[i * m + k] * a[k * m + j]
        tick(w, m * m)
    for k in range(m):
        if at(w, traps, k, 0)[lane]:
            for j in range(m - 1, -1, -1):
                x[j] = j == k
                for i in range(j + 1, k + 1):
                    x[j] += x[i] * a[i * m + j]
                if x[j] > 1:
                    for i in range(k, j - 1, -1):
                        x[i] /= x[j]
            for j in range(m):
                at(w, times_, k, j)[lane] = x[j]
    return 0


cdef bint is_entered(Work* w, Mat phases, Mat law, int lane) noexcept nogil:
    """Whether any rate leads from outside the support of `law` into it."""
    cdef Py_ssize_t i, j
    for j in range(phases.rows):
        if at(w, law, 0, j)[lane] > 0:
            for i in range(phases.rows):
                if at(w, law, 0, i)[lane] == 0 and at(w, phases, i, j)[lane] > 0:
                    return True
    return False


cdef bint worst_class(
    Work* w, Drift* result, Mat phases, Mat times_, Mat traps, Mat up, Mat down, int lane
) noexcept nogil:
    """Classify one lane of a reducible process. Returns False if a law overflowed."""
    cdef Py_ssize_t j, k, m = phases.rows
    cdef double total, rise, fall, weight
    cdef bint padding, only_padding = True
    cdef Mat law
    result.classes[lane] = 0
    for k in range(m):
        if not at(w, traps, k, 0)[lane]:
            continue
        law, total, rise, fall = part(w, times_, k, 0, 1, m), 0, 0, 0
        for j in range(m):
            total += at(w, law, 0, j)[lane]
        if not isfinite(total):
            return False
        for j in range(m):
            weight = at(w, law, 0, j)[lane] / total
            rise += weight * at(w, up, j, 0)[lane]
            fall += weight * at(w, down, j, 0)[lane]
        padding = rise == 0 and fall == 0 and not is_entered(w, phases, law, lane)
        result.classes[lane] += 1
        if only_padding or (not padding and rise - fall > result.drift[lane]):
            result.drift[lane], result.recurrence[lane] = rise - fall, recurrence_of(rise, fall)
            for j in range(m):
                at(w, result.law, 0, j)[lane] = at(w, law, 0, j)[lane] / total
        only_padding &= padding
    return result.classes[lane] > 0


cdef int classify(Work* w, Drift* result, Mat phases, Mat up, Mat down) except -1 nogil:
    # Killed at one state of each closed class, a chain that starts there spends times in
    # proportion to the stationary law of that class. So one inverse gives the laws of all.
    cdef Py_ssize_t m = phases.rows
    cdef int lane
    cdef double[MAX_WIDTH] total, rise, fall, early
    result.law = matrix(w, 1, m)[0]
    cdef Mark start = mark(w)
    cdef Mat times_ = matrix(w, m, m)[0], zeros = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
    copy(w, times_, phases)
    fill(w, zeros, 0)
    invert(w, times_, zeros, &traps)
    row_sums(w, wrap(w, total, 1, 1), part(w, times_, m - 1, 0, 1, m))
    divide(w, result.law, part(w, times_, m - 1, 0, 1, m), wrap(w, total, 1, 1))
    multiply(w, wrap(w, rise, 1, 1), result.law, up)
    multiply(w, wrap(w, fall, 1, 1), result.law, down)
    largest(w, part(w, traps, 0, 0, m - 1, 1), early)
    for lane in range(w.width):
        if not early[lane] and isfinite(total[lane]):
            result.drift[lane], result.classes[lane] = rise[lane] - fall[lane], 1
            result.recurrence[lane] = recurrence_of(rise[lane], fall[lane])
        elif not (
            isfinite(total[lane]) and worst_class(w, result, phases, times_, traps, up, down, lane)
        ):
            laws_with_rescaling(w, phases, times_, traps, lane)
            worst_class(w, result, phases, times_, traps, up, down, lane)
    release(w, start)
    return tick(w, 2.0 * m * m * m)


cdef int classify_chain(Work* w, Drift* result, const Model* model, bint upward) except -1 nogil:
    cdef Py_ssize_t k, m = model.blocks.cols
    cdef Mat up = matrix(w, m, 1)[0], down = matrix(w, m, 1)[0], sums = matrix(w, m, 1)[0], side
    cdef int lane
    fill(w, up, 0)
    fill(w, down, 0)
    for k in range(model.blocks.rows // m):
        if k != model.local:
            side = up if (k > model.local) != upward else down
            row_sums(w, sums, block(model.blocks, k))
            combine(w, side, 1, side, fabs(<double>(k - model.local)), sums)
    classify(w, result, model.phases, up, down)
    for lane in range(w.width):
        result.drift[lane] /= model.scale[lane]
        if model.leaky >> lane & 1:
            result.recurrence[lane] = TRANSIENT
    return 0
