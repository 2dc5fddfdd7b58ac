# The fixed-point iterations of Bean, O'Reilly and Taylor (2005), Newton's, and the ordered Schur
# method. Part of fluid.pyx; dense only.
#
# Each iteration adds the H with A H + H B = -(the residual). A is T11, K or the diagonal of T11,
# and B is T22 or U. The iterates are the paper's, but rounding in the solve does not stay in them.

cdef enum Left:
    T11, MOVING_K, DIAGONAL


cdef int correct_row_sums(Work* w, Fluid* f, Mat t, Mat psi, Mat residual) except -1 nogil:
    """Make residual e = -K (e - Psi e) - killing hold, as it does without rounding.

    Near null recurrence the residual is of second order in the error. Computed this way its
    critical part keeps its digits, and Newton's method does not stall at half the precision.
    """
    cdef Mark start = mark(w)
    cdef Mat deficit = matrix(w, f.p, 1)[0], lost = matrix(w, f.m, 1)[0]
    cdef Mat excess = rows_of(w, lost, 0, f.p)
    cdef Mat sums = matrix(w, f.p, 1)[0], spread = matrix(w, f.p, f.d)[0]
    cdef Py_ssize_t i
    row_sums(w, sums, psi)
    fill(w, deficit, 1)
    subtract(w, deficit, deficit, sums)
    copy(w, lost, f.leak)
    multiply_add(w, lost, columns_of(w, t, 0, f.p), deficit)
    multiply_add(w, excess, psi, rows_of(w, lost, f.p, f.d))
    add_row_sums(w, excess, residual)
    for i in range(f.p):
        excess.p[i] = excess.p[i] / sums.p[i] if fabs(deficit.p[i]) < 0.01 else 0
    times(w, spread, psi, excess)
    subtract(w, residual, residual, spread)
    release(w, start)
    return 0


cdef int kill_endless_filling(Work* w, Fluid* f, Mat t) except -1 nogil:
    """A closed class of filling phases makes T11 singular. Killing in it changes no iterate."""
    cdef Mark start = mark(w)
    cdef Mat spent = matrix(w, f.p, f.p)[0], exits = matrix(w, f.p, 1)[0]
    cdef Mat traps = matrix(w, f.p, 1)[0], own = diagonal(w, quarter(w, f, t, 1, 1))
    copy(w, spent, quarter(w, f, t, 1, 1))
    copy(w, exits, rows_of(w, f.leak, 0, f.p))
    add_row_sums(w, exits, quarter(w, f, t, 1, 2))
    if invert(w, spent, exits, &traps):
        subtract(w, own, own, traps)
    release(w, start)
    return 0


cdef int fixed_point(
    Work* w, Fluid* f, Mat psi, Progress* progress, Left kind, bint moving_u
) except -1 nogil:
    cdef Py_ssize_t p = f.p, d = f.d
    cdef Mat t = matrix(w, f.m, f.m)[0], k = matrix(w, p, p)[0], u = matrix(w, d, d)[0]
    cdef Mat step = matrix(w, p, d)[0]
    cdef Form left, right
    cdef bint regular = True, refactor = True
    new_form(w, &left, p)
    new_form(w, &right, d)
    with_diagonal(w, f, t)
    kill_endless_filling(w, f, t)
    if kind == T11:
        regular = decompose(w, &left, quarter(w, f, t, 1, 1))
    elif kind == DIAGONAL:
        fill(w, left.t, 0)
        copy(w, diagonal(w, left.t), diagonal(w, quarter(w, f, t, 1, 1)))
        left.is_plain = True
    if not moving_u:
        regular &= decompose(w, &right, quarter(w, f, t, 2, 2))
    while True:
        riccati_residual(w, f, t, psi, u, step)
        correct_row_sums(w, f, t, psi, step)
        if kind == MOVING_K and refactor:
            copy(w, k, quarter(w, f, t, 1, 1))
            multiply_add(w, k, psi, quarter(w, f, t, 2, 1))
            regular &= decompose(w, &left, k)
        if moving_u and refactor:
            regular &= decompose(w, &right, u)
        if not regular:
            fail(w, 1, BREAKDOWN)
            return 0
        scale(w, step, -1, step)
        solve_sylvester(w, &left, &right, step)
        if finished(w, f, progress, psi, step):
            return 0
        if kind == MOVING_K and moving_u:
            # Newton's next step is about last ratio**2, and stale factors would err by ratio**2
            # of that. Once that is below rounding, new ones cannot change the iterate.
            refactor = not (progress.ratio > 0 and progress.last * progress.ratio**4 < DBL_EPSILON)
            refactor |= progress.ratio > 0.01


cdef int move_zero_eigenvalue(Work* w, Fluid* f, Mat h) except -1 nogil:
    """Push the eigenvalue 0 of `h` to its own side, without changing the wanted subspace."""
    cdef Py_ssize_t i, m = f.m
    cdef Mat flux = matrix(w, 1, m)[0], direction = matrix(w, m, 1)[0]
    cdef double total = 0, mean = 0
    for i in range(m):
        mean += f.outflow.p[i] / m
    if f.drift.recurrence[0] != TRANSIENT:
        mean /= m
        add(w, h, h, scalar(w, &mean))
        return 0
    for i in range(m):
        flux.p[i] = f.drift.law.p[f.order[i]] * f.rates.p[f.order[i]]
        total += fabs(flux.p[i])
    for i in range(m):
        flux.p[i] /= total
        direction.p[i] = -mean if i < f.p else mean
    multiply_add(w, h, direction, flux)
    return 0


cdef int ordered_schur(Work* w, Fluid* f, Mat psi) except -1 nogil:
    """[Psi; I] spans the invariant subspace of [T11 T12; -T21 -T22] that is furthest right.

    Returns 1, or 0 if that subspace could not be split off.
    """
    cdef Py_ssize_t i, j, ahead, p = f.p, d = f.d, m = f.m
    cdef Mat h = matrix(w, m, m)[0], q = matrix(w, m, m)[0]
    cdef Mat lower = part(w, q, p, 0, d, d)
    cdef double* real = allocate(w, 2 * m)
    cdef lapack_int* chosen = <lapack_int*>allocate(w, m)
    with_diagonal(w, f, h)
    scale(w, rows_of(w, h, p, d), -1, rows_of(w, h, p, d))
    if not f.leaky:
        move_zero_eigenvalue(w, f, h)
    if not schur(w, h, q, real, real + m):
        return 0
    for i in range(m):
        ahead = 0
        for j in range(m):
            ahead += real[j] > real[i] or (real[j] == real[i] and j < i)
        chosen[i] = ahead < d
    if reorder_schur(w, h, q, chosen) != d or not factor(w, lower, chosen):
        return 0
    copy(w, psi, part(w, q, 0, 0, p, d))
    solve_right(lower, chosen, psi)
    tick(w, 30.0 * m * m * m)
    return 1
