# When a named method stops. Part of fluid.pyx; dense only.
#
# A small step does not prove a small error: near null recurrence, with stiff rates, or on the way
# to a solution that is not the minimal one. So a method that wants to stop is held against
# doubling, which costs about as much as one or two of its steps and always finds the minimal one.

cdef double WORST_ERROR = 1e-10
cdef double NOISE = 1e-9  # a step below this may be all rounding

cdef struct Progress:
    double tol
    int limit
    int patience  # steps without a new smallest one, after which only rounding is left
    double floor  # a step of this share of the iterate is rounding
    double last, smallest
    int stalled
    bint has_reference
    Mat reference


cdef int is_confirmed(Work* w, Fluid* f, Progress* progress, Mat psi) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Mat gap = matrix(w, f.p, f.d)[0], rest = matrix(w, f.p, 1)[0]
    cdef bint observed = w.observed
    cdef int steps = w.iterations[0]
    cdef double error
    if not progress.has_reference:
        w.observed, progress.has_reference = False, True
        doubling(w, f, progress.reference, rest, NULL, 0, 0)
        w.observed, w.iterations[0] = observed, steps
    subtract(w, gap, psi, progress.reference)
    largest(w, gap, &error)
    release(w, start)
    return error <= max(WORST_ERROR, 10 * progress.tol)


cdef int finished(Work* w, Fluid* f, Progress* progress, Mat psi, Mat step) except -1 nogil:
    """Add `step` to Psi. Returns 1 if the iteration is over, with the status set."""
    cdef double change, size, ratio
    add(w, psi, psi, step)
    largest(w, step, &change)
    largest(w, psi, &size)
    w.iterations[0] += 1
    if not size < 1e50:
        fail(w, 1, BREAKDOWN)
        return 1
    if w.observed and report(w, f, psi, change):
        return 1
    ratio, progress.last = change / progress.last, change
    progress.stalled = 0 if change < progress.smallest else progress.stalled + 1
    progress.smallest = min(progress.smallest, change)
    cdef bint stuck = change <= progress.floor * size or (
        change < NOISE and progress.stalled > progress.patience + w.iterations[0] // 50
    )
    cdef bint close = 0 < ratio < 1 and change * ratio / (1 - ratio) <= max(
        progress.tol, DBL_EPSILON * size
    )
    if (stuck or close) and is_confirmed(w, f, progress, psi):
        return 1
    if change == 0 or w.iterations[0] >= progress.limit:
        fail(w, 1, BREAKDOWN if stuck and ratio != 1 else NOT_CONVERGED)
        return 1
    return 0
