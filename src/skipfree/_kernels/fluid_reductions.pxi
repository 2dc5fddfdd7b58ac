# Logarithmic and cyclic reduction on Ramaswami's (1999) QBD. Part of fluid.pyx; dense only.
#
# In rates, with theta the largest outflow, the QBD has up = [theta I, 0; 0, 0], local = [T11, 0;
# T21, 0] and down = [0, T12; 0, theta I + T22]. It goes up only into filling phases and down only
# into draining ones, so `moves` holds both, [up, down, killing], in m x (m + 1).

cdef int ramaswami_blocks(Work* w, Fluid* f, Mat local, Mat moves) except -1 nogil:
    cdef Py_ssize_t i
    fill(w, local, 0)
    fill(w, moves, 0)
    copy(w, columns_of(w, local, 0, f.p), columns_of(w, f.moves, 0, f.p))
    copy(w, columns_of(w, moves, f.p, f.d), columns_of(w, f.moves, f.p, f.d))
    copy(w, columns_of(w, moves, f.m, 1), f.leak)
    for i in range(f.m):
        at(w, moves, i, i)[0] = max(f.fastest[0] - (f.outflow.p[i] if i >= f.p else 0), 0.0)
    return 0


cdef int leave_level(Work* w, Mat local, Mat moves, Mat exits) except -1 nogil:
    """exits = how a level is left, given the rates `local` within it, which are overwritten."""
    cdef Mark start = mark(w)
    cdef Mat sums = matrix(w, local.rows, 1)[0], traps = matrix(w, local.rows, 1)[0]
    cdef Mat killing = columns_of(w, exits, exits.cols - 1, 1)
    row_sums(w, sums, moves)
    cdef bint trapped = invert(w, local, sums, &traps)
    multiply(w, exits, local, moves)
    if trapped:
        multiply_add(w, killing, local, traps)
    release(w, start)
    return tick(w, 8.0 * local.rows * local.rows * local.rows)


cdef int move_twice(Work* w, Fluid* f, Mat moves, Mat exits, Mat local, Mat twice) except -1 nogil:
    """Follow `moves` by `exits`: what returns to the level is added to `local`."""
    cdef Py_ssize_t p = f.p, d = f.d, m = f.m
    cdef Mat up = columns_of(w, moves, 0, p), down = columns_of(w, moves, p, d)
    cdef Mat killing = columns_of(w, twice, m, 1)
    multiply_add(w, columns_of(w, local, p, d), up, quarter(w, f, exits, 1, 2))
    multiply_add(w, columns_of(w, local, 0, p), down, quarter(w, f, exits, 2, 1))
    multiply(w, columns_of(w, twice, 0, p), up, quarter(w, f, exits, 1, 1))
    multiply(w, columns_of(w, twice, p, d), down, quarter(w, f, exits, 2, 2))
    copy(w, killing, columns_of(w, moves, m, 1))
    multiply_add(w, killing, columns_of(w, moves, 0, m), columns_of(w, exits, m, 1))
    return 0


cdef int logarithmic_reduction(Work* w, Fluid* f, Mat psi, Progress* progress) except -1 nogil:
    cdef Py_ssize_t p = f.p, m = f.m
    cdef Mat local = matrix(w, m, m)[0], moves = matrix(w, m, m + 1)[0]
    cdef Mat exits = matrix(w, m, m + 1)[0]
    cdef Mat climbed = matrix(w, p, p)[0], onward = matrix(w, p, m)[0]
    cdef Mat gain = columns_of(w, onward, p, f.d)
    ramaswami_blocks(w, f, local, moves)
    identity(w, climbed)
    while True:
        leave_level(w, local, moves, exits)
        multiply(w, onward, climbed, part(w, exits, 0, 0, p, m))
        if finished(w, f, progress, psi, gain):
            return 0
        copy(w, climbed, columns_of(w, onward, 0, p))
        fill(w, local, 0)
        move_twice(w, f, exits, exits, local, moves)


cdef int cyclic_reduction(Work* w, Fluid* f, Mat psi, Progress* progress) except -1 nogil:
    cdef Py_ssize_t p = f.p, d = f.d, m = f.m
    cdef Mat local = matrix(w, m, m)[0], moves = matrix(w, m, m + 1)[0]
    cdef Mat spent = matrix(w, m, m)[0], exits = matrix(w, m, m + 1)[0]
    cdef Mat twice = matrix(w, m, m + 1)[0], first = matrix(w, m, m + 1)[0]
    # The first level: what comes back from above, what is killed there, and how it is left.
    cdef Mat returned = matrix(w, p, d + 1)[0], within = matrix(w, p, p)[0]
    cdef Mat leaving = matrix(w, p, d + 1)[0], left = matrix(w, p, d + 1)[0]
    cdef Mat back = columns_of(w, returned, 0, d), lost = columns_of(w, leaving, d, 1)
    cdef Mat gain = columns_of(w, left, 0, d), up = part(w, moves, 0, 0, p, p)
    cdef double theta = f.fastest[0]
    ramaswami_blocks(w, f, local, moves)
    copy(w, first, moves)
    fill(w, returned, 0)
    while True:
        # A draining phase leaves the first level at rate theta, so it is eliminated at once.
        multiply(w, within, back, quarter(w, f, f.moves, 2, 1))
        combine(w, within, 1 / theta, within, 1, quarter(w, f, f.moves, 1, 1))
        multiply(w, leaving, back, part(w, first, p, p, d, d + 1))
        combine(w, leaving, 1 / theta, leaving, 1, part(w, first, 0, p, p, d + 1))
        add(w, lost, lost, columns_of(w, returned, d, 1))
        add_row_sums(w, lost, up)
        leave_level(w, within, leaving, left)
        subtract(w, gain, gain, psi)
        if finished(w, f, progress, psi, gain):
            return 0
        copy(w, spent, local)
        leave_level(w, spent, moves, exits)
        multiply_add(w, returned, up, part(w, exits, 0, p, p, d + 1))
        move_twice(w, f, moves, exits, local, twice)
        copy(w, moves, twice)
