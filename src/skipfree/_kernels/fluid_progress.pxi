# When a named method stops. Part of fluid.pyx; dense only.
#
# A small step does not prove a small error: near null recurrence, with stiff rates, or on the way
# to a solution that is not the minimal one. So a method that wants to stop must bound its error.
# Where the bound is of no use it is held against doubling, which always finds the minimal solution.

cdef double WORST_ERROR = 1e-10
cdef double NOISE = 1e-9  # a step below this may be all rounding

cdef struct Progress:
    double tol
    int limit
    int patience  # steps without a new smallest one, after which only rounding is left
    double floor  # a step of this share of the iterate is rounding
    double last, smallest  # steps
    double ratio  # of the last step to the one before
    int stalled
    bint has_reference
    Mat reference


cdef int is_bounded(Work* w, Fluid* f, Mat psi, double allowed) except -1 nogil:
    """Whether the error E is provably small, from K E + E U = -R with the iterate's K and R.

    The true U is a generator or loses mass. So if -K v >= |R| e for some v > 0, then |E| e <= v.
    """
    cdef Mark start = mark(w)
    cdef Py_ssize_t i, j, p = f.p
    cdef Mat t = matrix(w, f.m, f.m)[0], u = matrix(w, f.d, f.d)[0], residual = matrix(w, p, f.d)[0]
    cdef Mat k = quarter(w, f, t, 1, 1), factors = matrix(w, p, p)[0]
    cdef Mat sizes = matrix(w, p, 1)[0], v = matrix(w, p, 1)[0], image = matrix(w, p, 1)[0]
    cdef lapack_int* pivots = <lapack_int*>allocate(w, p)
    with_diagonal(w, f, t)
    riccati_residual(w, f, t, psi, u, residual)
    multiply_add(w, k, psi, quarter(w, f, t, 2, 1))
    copy(w, sizes, rows_of(w, f.outflow, 0, p))
    multiply_add(w, sizes, psi, rows_of(w, f.outflow, p, f.d))
    scale(w, sizes, 8 * DBL_EPSILON, sizes)  # what rounding may hide in R
    for i in range(p):
        for j in range(f.d):
            sizes.p[i] += fabs(at(w, residual, i, j)[0])
    copy(w, factors, k)
    cdef bint bounded = factor(w, factors, pivots)
    if bounded:
        scale(w, v, -2, sizes)
        solve_left(w, factors, pivots, v)
        multiply(w, image, k, v)
        for i in range(p):
            bounded &= 0 < v.p[i] <= allowed and -image.p[i] >= sizes.p[i]
            for j in range(f.d):
                bounded &= at(w, psi, i, j)[0] >= -DBL_EPSILON
    release(w, start)
    return bounded


cdef int is_confirmed(Work* w, Fluid* f, Progress* progress, Mat psi) except -1 nogil:
    cdef double allowed = max(WORST_ERROR, 10 * progress.tol)
    if not progress.has_reference and is_bounded(w, f, psi, allowed):
        return 1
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
    return error <= allowed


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
    ratio = progress.ratio = change / progress.last
    progress.last = change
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
