# Alternating-directional doubling (Wang, Wang and Li 2012) in which nothing is subtracted (Nguyen
# and Poloni 2015). Part of fluid.pyx.
#
# A strip of levels is a stochastic matrix [E G; H F]. What enters it in a "near" phase goes through
# (E) or comes back (G); what enters from the other side, in a "far" phase, comes back (H) or goes
# through (F). Two strips make one of twice the width. With N = (I - G H)^-1,
#
#     X = N [E, G F],   Y = H X + [0, F],   [E, G] = E X + [0, G],   [H, F] = F Y + [H, 0],
#
# where X and Y say how the pair is left from its middle. An extra column carries either the mass
# that is lost inside, or the mean time spent there.

# Null recurrence takes 54 steps, and one more for each factor of two between the rates.
cdef int STEP_LIMIT = 2000
cdef double MARGIN = 0.9  # keeps the one subtraction, 1 - step outflow, away from cancellation

cdef enum Extra:
    NOTHING, LOSS, TIME

cdef struct Side:
    Py_ssize_t count
    Mat rows, spare  # count x (m + extra); E or F lies in place, and the rest is scratch
    Mat back  # G or H
    Mat extra

cdef struct Strip:
    Side near, far
    Extra carries
    Py_ssize_t m, width
    Mat crossings  # N
    Mat x, y, sums


cdef inline Mat near_through(Work* w, Strip* s) noexcept nogil:
    return columns_of(w, s.near.rows, 0, s.near.count)


cdef inline Mat far_through(Work* w, Strip* s) noexcept nogil:
    return columns_of(w, s.far.rows, s.near.count, s.far.count)


cdef int first_strip(
    Work* w, Fluid* f, Mat strip, Mat extra, double* up_step, double* down_step
) except -1 nogil:
    """strip = (I - T D)^-1 (I + T D'), and `extra` from per level to per strip.

    D' has `up_step` on filling phases and `down_step` on draining ones, and D has them swapped.
    """
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = f.m
    cdef Mat inverse_d = matrix(w, m, 1)[0], steps = matrix(w, m, 1)[0], own = matrix(w, m, 1)[0]
    cdef Mat forward = matrix(w, m, m)[0], stay = matrix(w, m, 1)[0]
    cdef Mat across = wrap(w, inverse_d.p, 1, m)
    cdef double[MAX_WIDTH] width
    fill(w, steps, 0)
    add(w, rows_of(w, steps, 0, f.p), rows_of(w, steps, 0, f.p), scalar(w, up_step))
    add(w, rows_of(w, steps, f.p, f.d), rows_of(w, steps, f.p, f.d), scalar(w, down_step))
    fill(w, inverse_d, 1)
    divide(w, rows_of(w, inverse_d, 0, f.p), rows_of(w, inverse_d, 0, f.p), scalar(w, down_step))
    divide(w, rows_of(w, inverse_d, f.p, f.d), rows_of(w, inverse_d, f.p, f.d), scalar(w, up_step))
    add(w, scalar(w, width), scalar(w, up_step), scalar(w, down_step))
    copy(w, strip, f.moves)
    add(w, own, inverse_d, f.leak)
    invert(w, strip, own, NULL)
    times(w, strip, strip, inverse_d)
    if extra.cols:
        multiply(w, own, strip, extra)
        times(w, extra, own, scalar(w, width))
    # Off the diagonal the product is a mere scaling of the inverse; on it, that would cancel.
    transpose(w, forward, f.moves)
    times(w, forward, forward, steps)
    times(w, own, f.outflow, steps)
    fill(w, stay, 1)
    subtract(w, diagonal(w, forward), stay, own)
    times(w, forward, forward, strip)
    row_sums(w, own, forward)
    times(w, across, across, scalar(w, width))
    times(w, strip, strip, across)
    copy(w, diagonal(w, strip), own)
    release(w, start)
    return tick(w, 2.0 * m * m * m)


cdef int take_side(
    Work* w, Strip* s, Side* side, Mat rows, Mat extra, Py_ssize_t own, Py_ssize_t other
) except -1 nogil:
    """Copy a side's rows, whose own columns start at `own` and the rest at `other`."""
    side.count = rows.rows
    side.rows, side.spare = matrix(w, rows.rows, s.width)[0], matrix(w, rows.rows, s.width)[0]
    side.back = matrix(w, rows.rows, s.m - rows.rows)[0]
    side.extra = rows_of(w, extra, own, rows.rows)
    copy(w, side.back, columns_of(w, rows, other, side.back.cols))
    copy(
        w, columns_of(w, side.rows, 0 if side == &s.near else s.near.count, side.count),
        columns_of(w, rows, own, side.count),
    )
    return 0


cdef int begin_strip(
    Work* w, Fluid* f, Strip* s, Mat strip, Mat extra, Extra carries, bint filling_near
) except -1 nogil:
    cdef Py_ssize_t count = f.p if filling_near else f.d
    cdef Py_ssize_t near = 0 if filling_near else f.p, far = f.p if filling_near else 0
    s.m, s.width, s.carries = f.m, f.m + extra.cols, carries
    take_side(w, s, &s.near, rows_of(w, strip, near, count), extra, near, far)
    take_side(w, s, &s.far, rows_of(w, strip, far, f.m - count), extra, far, near)
    s.crossings, s.sums = matrix(w, count, count)[0], matrix(w, f.m, 1)[0]
    s.x, s.y = matrix(w, count, s.width)[0], matrix(w, f.m - count, s.width)[0]
    return 0


cdef int leave_middle(Work* w, Strip* s) except -1 nogil:
    """Find N and X."""
    cdef Py_ssize_t a = s.near.count
    cdef Mat sums = rows_of(w, s.sums, 0, a), last
    if s.carries:
        copy(w, columns_of(w, s.far.rows, s.m, 1), s.far.extra)
    multiply(
        w, columns_of(w, s.near.rows, a, s.width - a), s.near.back,
        columns_of(w, s.far.rows, a, s.width - a),
    )
    if s.carries:
        last = columns_of(w, s.near.rows, s.m, 1)
        add(w, last, last, s.near.extra)
    row_sums(w, sums, columns_of(w, s.near.rows, 0, s.m + (s.carries == LOSS)))
    multiply(w, s.crossings, s.near.back, s.far.back)
    invert(w, s.crossings, sums, NULL)
    multiply(w, s.x, s.crossings, s.near.rows)
    return tick(w, 3.0 * s.m * s.m * s.m)


cdef inline unsigned absorb(
    Work* w, Strip* s, Side* side, Py_ssize_t other, double tol, unsigned lanes
) noexcept nogil:
    """Move on to the rows in `spare`. Returns the lanes in which the side has settled."""
    cdef unsigned done, steady
    side.rows, side.spare = side.spare, side.rows
    done = accumulate(w, side.back, columns_of(w, side.rows, other, side.back.cols), tol, lanes)
    if s.carries:
        steady = accumulate(w, side.extra, columns_of(w, side.rows, s.m, 1), tol, lanes)
        if s.carries == TIME:
            done &= steady
    return done


cdef unsigned double_near(Work* w, Strip* s, double tol, unsigned lanes) noexcept nogil:
    multiply(w, s.near.spare, near_through(w, s), s.x)
    return absorb(w, s, &s.near, s.near.count, tol, lanes)


cdef unsigned double_far(Work* w, Strip* s, double tol, unsigned lanes) noexcept nogil:
    cdef Py_ssize_t a = s.near.count, b = s.far.count
    cdef Mat sums = rows_of(w, s.sums, 0, b), onward = columns_of(w, s.y, a, s.width - a)
    cdef Mat ones = columns_of(w, s.far.spare, 0, 1)
    multiply(w, s.y, s.far.back, s.x)
    add(w, onward, onward, columns_of(w, s.far.rows, a, s.width - a))
    # Elimination makes X stochastic. Y has to be made so, or its rounding would double each step.
    row_sums(w, sums, columns_of(w, s.y, 0, s.m + (s.carries == LOSS)))
    fill(w, ones, 1)
    divide(w, sums, ones, sums)
    times(w, s.y, s.y, sums)
    multiply(w, s.far.spare, far_through(w, s), s.y)
    return absorb(w, s, &s.far, 0, tol, lanes)


cdef int riccati_residual(
    Work* w, Fluid* f, Mat t, Mat psi, Mat u, Mat residual
) except -1 nogil:
    """u = T22 + T21 Psi, and residual = T12 + T11 Psi + Psi u."""
    copy(w, u, quarter(w, f, t, 2, 2))
    multiply_add(w, u, quarter(w, f, t, 2, 1), psi)
    copy(w, residual, quarter(w, f, t, 1, 2))
    multiply_add(w, residual, quarter(w, f, t, 1, 1), psi)
    multiply_add(w, residual, psi, u)
    return tick(w, 1.0 * f.m * f.m * f.m)


cdef int report(Work* w, Fluid* f, Mat psi, double change) except -1 nogil:
    """Show an iterate to the observer. Returns 1 if told to stop."""
    cdef Mark start = mark(w)
    cdef Mat t = matrix(w, f.m, f.m)[0], u = matrix(w, f.d, f.d)[0]
    cdef Mat residual = matrix(w, f.p, f.d)[0]
    cdef double size
    with_diagonal(w, f, t)
    riccati_residual(w, f, t, psi, u, residual)
    largest(w, residual, &size)
    release(w, start)
    return observe(w, psi, change, size / f.fastest[0], 0)


cdef void longest_step(Work* w, Mat outflow, double* step) noexcept nogil:
    cdef int lane
    largest(w, outflow, step)
    for lane in range(w.width):
        step[lane] = MARGIN / (max(step[lane], 1e-100) if step[lane] > 0 else 1)


cdef int doubling(
    Work* w, Fluid* f, Mat psi, Mat rest, Mat* time, double tol, int max_iter
) except -1 nogil:
    """Find Psi, and in the column `rest` either e - Psi e or the mean time to return.

    It is the latter if `time`, the time per unit of level in each phase, is given.
    """
    if not (f.p and f.d):
        fill(w, rest, 1)
        return 0
    cdef Mark start = mark(w)
    cdef Extra carries = TIME if time != NULL else LOSS if f.leaky else NOTHING
    cdef Mat strip = matrix(w, f.m, f.m)[0], extra = matrix(w, f.m, carries != NOTHING)[0]
    cdef Mat left = matrix(w, f.p, 1)[0]
    cdef double[MAX_WIDTH] up_step, down_step
    cdef double change
    cdef Strip s
    cdef bint filling_near = f.p <= f.d  # the near side's order is that of the inverse
    cdef Side* filling = &s.near if filling_near else &s.far
    cdef unsigned done, active = healthy(w)
    cdef int lane, step = 0, limit = max_iter if max_iter else STEP_LIMIT
    if carries:
        copy(w, extra, time[0] if carries == TIME else f.leak)
    longest_step(w, rows_of(w, f.outflow, 0, f.p), up_step)
    longest_step(w, rows_of(w, f.outflow, f.p, f.d), down_step)
    first_strip(w, f, strip, extra, up_step, down_step)
    begin_strip(w, f, &s, strip, extra, carries, filling_near)
    tol = tol if tol else DBL_EPSILON / 2
    fill(w, rest, 0)
    while active:
        step += 1
        leave_middle(w, &s)
        done = double_near(w, &s, tol, active) if filling_near else double_far(w, &s, tol, active)
        if w.observed:
            largest(w, columns_of(w, filling.rows, f.p if filling_near else 0, f.d), &change)
            done |= report(w, f, filling.back, change)
        if step == limit:
            fail(w, active & ~done, NOT_CONVERGED)
            done = active
        if done:
            if carries == TIME:
                fill(w, left, 0)
            else:
                row_sums(w, left, near_through(w, &s) if filling_near else far_through(w, &s))
            if carries:
                add(w, left, left, filling.extra)
            copy_lanes(w, rest, left, done)
            for lane in range(w.width):
                if done >> lane & 1:
                    w.iterations[lane] = step
        active = unless_deferred(w, active & ~done)
        if active and filling_near:
            double_far(w, &s, 0, active)
        elif active:
            double_near(w, &s, 0, active)
    copy(w, psi, filling.back)
    release(w, start)
    return 0
