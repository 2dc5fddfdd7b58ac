"""Cyclic reduction (Bini and Meini 1996) in which every quantity is a sum of nonnegative terms.

Each step censors the chain to every other level. With D down, F up and N the inverse of the
M-matrix that has off-diagonal -L and row sums (D + F) e,

    L += D N F + F N D,   H += F N D,   D = D N D,   F = F N F,

and H tends to F G. Zero rows and columns of D and F stay zero, so only the others are held.
Phases in which neither has a row or a column are censored out before the first step.
"""

from libc.float cimport DBL_EPSILON
from libc.string cimport memset

from skipfree._kernels.blocks cimport (
    accumulate, add, add_row_sums, copy, copy_lanes, fill, gather, invert, largest, maximum,
    multiply, multiply_add, part, row_sums, scatter, subtract, times, used_columns, used_rows,
)
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, NOT_CONVERGED, Mark, fail, integers, mark, matrix, observe, release, tick,
    unless_deferred,
)

# Null recurrence takes 54 steps, and one more for each factor of two between the rates.
cdef int STEP_LIMIT = 2000

# Some of the phases: a run of them from `first`, or else those listed.
cdef struct Subset:
    int* index
    int first, count

# D or F, without its zero rows and columns.
cdef struct Move:
    Subset rows, cols
    Mat rates, spare
    Mat sums
    Mat reach  # N times the move

cdef struct State:
    Move down, up
    Subset every, one
    Subset gained_rows, gained_cols  # where H lies among the phases of the whole model
    Mat local, times, sums, traps, gained, product, scratch, other_scratch
    Mat leak, level_leak, killed  # killing: on the inner levels, on the first, and N leak
    bint leaky


cdef inline Subset subset(int* index, int count) noexcept nogil:
    # Copying costs more than a few zero terms do.
    cdef int span = index[count - 1] - index[0] + 1 if count else 0
    if 5 * count >= 4 * span:
        return Subset(NULL, index[0] if count else 0, span)
    return Subset(index, 0, count)


cdef inline Mat window(Work* w, Mat a, Subset* rows, Subset* cols) noexcept nogil:
    return part(w, a, rows.first, cols.first, rows.count, cols.count)


cdef inline Mat shaped(Work* w, Mat room, Py_ssize_t rows, Py_ssize_t cols) noexcept nogil:
    return Mat(room.p, cols * w.width, rows, cols)


cdef inline Mat pick(Work* w, Mat a, Subset* rows, Subset* cols, Mat room) noexcept nogil:
    """a[rows, cols]: a view if possible, or else a copy in `room`."""
    a = window(w, a, rows, cols)
    if rows.index == NULL and cols.index == NULL:
        return a
    room = shaped(w, room, rows.count, cols.count)
    gather(w, room, a, rows.index, cols.index)
    return room


cdef inline void place(Work* w, Mat c, Subset* rows, Subset* cols, Mat a) noexcept nogil:
    """c[rows, cols] += a"""
    c = window(w, c, rows, cols)
    if rows.index == NULL and cols.index == NULL:
        add(w, c, c, a)
    else:
        scatter(w, c, a, rows.index, cols.index)


cdef int take_move(Work* w, Move* move, Mat rates) except -1 nogil:
    cdef int* rows = integers(w, 2 * rates.rows)
    cdef int* cols = rows + rates.rows
    move.rows = subset(rows, used_rows(w, rates, rows))
    move.cols = subset(cols, used_columns(w, rates, cols))
    move.rates = matrix(w, move.rows.count, move.cols.count)[0]
    move.spare = matrix(w, move.rows.count, move.cols.count)[0]
    move.sums = matrix(w, move.rows.count, 1)[0]
    move.reach = matrix(w, rates.rows, move.cols.count)[0]
    rates = window(w, rates, &move.rows, &move.cols)
    gather(w, move.rates, rates, move.rows.index, move.cols.index)
    return 0


cdef inline void follow(Work* w, State* s, Mat c, Move* move, Mat a) noexcept nogil:
    """c = the move times `a`, which has a row for every phase."""
    cdef Subset whole = Subset(NULL, 0, a.cols)
    multiply(w, c, move.rates, pick(w, a, &move.cols, &whole, s.scratch))


cdef inline void wait_for(Work* w, State* s, Mat c, Move* move, Mat a) noexcept nogil:
    """c = N times `a`, which has the rows of the move."""
    multiply(w, c, pick(w, s.times, &s.every, &move.rows, s.scratch), a)


cdef int list_busy(Work* w, Reduction* r, int* order) except -1 nogil:
    """List the phases in which a change of level starts or ends, then the rest. Count the first."""
    cdef int i, k, busy = 0, m = r.local.rows
    cdef int* marks = integers(w, m)
    memset(marks, 0, m * sizeof(int))
    for k in range(2):
        for i in range(used_rows(w, r.up if k else r.down, order)):
            marks[order[i]] = 1
        for i in range(used_columns(w, r.up if k else r.down, order)):
            marks[order[i]] = 1
    k = m
    for i in range(m):
        if marks[i]:
            order[busy], busy = i, busy + 1
        else:
            order[k - 1], k = i, k - 1
    return busy


cdef Mat* gathered(Work* w, Mat a, int* rows, int count, int* cols, int width) except NULL nogil:
    cdef Mat* result = matrix(w, count, width)
    gather(w, result[0], a, rows, cols)
    return result


cdef int censor_idle(Work* w, State* s, int* order, int p) except -1 nogil:
    """Cut s.local and s.leak down to the first p phases of `order`."""
    cdef int q = s.local.rows - p
    cdef int* idle = order + p
    cdef Mat inside = gathered(w, s.local, idle, q, idle, q)[0]
    cdef Mat back = gathered(w, s.local, idle, q, order, p)[0]
    cdef Mat away = gathered(w, s.local, order, p, idle, q)[0]
    cdef Mat lost = gathered(w, s.leak, idle, q, NULL, 1)[0]
    cdef Mat sums = matrix(w, q, 1)[0], traps = matrix(w, q, 1)[0], visits = matrix(w, p, q)[0]
    s.local = gathered(w, s.local, order, p, order, p)[0]
    s.leak = gathered(w, s.leak, order, p, NULL, 1)[0]
    row_sums(w, sums, back)
    add(w, sums, sums, lost)
    s.leaky |= invert(w, inside, sums, &traps)
    add(w, lost, lost, traps)
    multiply(w, visits, away, inside)
    multiply_add(w, s.local, visits, back)
    multiply_add(w, s.leak, visits, lost)
    return 0


cdef int lift(Work* w, Subset* phases, int* order) except -1 nogil:
    """Renumber a subset of the phases in `order` as they are in the whole model."""
    cdef int* index = integers(w, phases.count)
    cdef int i
    for i in range(phases.count):
        index[i] = order[phases.first + i if phases.index == NULL else phases.index[i]]
    phases.index, phases.first = index, 0
    return 0


cdef int begin(Work* w, State* s, Reduction* r) except -1 nogil:
    cdef int busy, m = r.local.rows
    cdef Mat down = r.down, up = r.up
    cdef int* order = NULL
    s.local, s.leak, s.leaky = matrix(w, m, m)[0], matrix(w, m, 1)[0], r.leak != NULL
    copy(w, s.local, r.local)
    if s.leaky:
        copy(w, s.leak, r.leak[0])
    else:
        fill(w, s.leak, 0)
    # In lanes, this would make a model's rounding depend on the zeros of its neighbours.
    if w.width == 1 and m > 8 and not r.keep_stages:
        order = integers(w, m)
        busy = list_busy(w, r, order)
        if 0 < busy < 0.9 * m:
            censor_idle(w, s, order, busy)
            m = busy
            down = gathered(w, down, order, m, order, m)[0]
            up = gathered(w, up, order, m, order, m)[0]
    take_move(w, &s.down, down)
    take_move(w, &s.up, up)
    s.gained_rows, s.gained_cols = s.up.rows, s.down.cols
    if m < r.local.rows:
        lift(w, &s.gained_rows, order)
        lift(w, &s.gained_cols, order)
    s.every, s.one = Subset(NULL, 0, m), Subset(NULL, 0, 1)
    s.times, s.traps = shaped(w, r.times, m, m), shaped(w, r.traps, m, 1)
    s.gained = matrix(w, s.up.rows.count, s.down.cols.count)[0]
    s.product, s.scratch = matrix(w, m, m)[0], matrix(w, m, m)[0]
    s.sums, s.killed, s.other_scratch = matrix(w, m, 1)[0], matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    s.level_leak = matrix(w, s.up.rows.count, 1)[0]
    fill(w, s.gained, 0)
    fill(w, s.level_leak, 0)
    return 0


cdef int invert_level(Work* w, State* s) except -1 nogil:
    copy(w, s.times, s.local)
    copy(w, s.sums, s.leak)
    row_sums(w, s.down.sums, s.down.rates)
    row_sums(w, s.up.sums, s.up.rates)
    place(w, s.sums, &s.down.rows, &s.one, s.down.sums)
    place(w, s.sums, &s.up.rows, &s.one, s.up.sums)
    if invert(w, s.times, s.sums, &s.traps):
        # What enters a class that never leaves the level is as good as killed.
        add(w, s.leak, s.leak, s.traps)
        s.leaky = True
    return 0


cdef void pass_on_killing(Work* w, State* s, unsigned active) noexcept nogil:
    cdef Mat lost = shaped(w, s.other_scratch, s.down.rows.count, 1)
    multiply(w, s.killed, s.times, s.leak)
    follow(w, s, lost, &s.down, s.killed)
    place(w, s.leak, &s.down.rows, &s.one, lost)
    lost.rows = s.up.rows.count
    follow(w, s, lost, &s.up, s.killed)
    place(w, s.leak, &s.up.rows, &s.one, lost)
    accumulate(w, s.level_leak, lost, 0, active)


cdef void add_escape(Work* w, State* s, Mat lost, unsigned lanes) noexcept nogil:
    """Count as lost what goes up twice in a row: F N F e, without forming the next F."""
    cdef Mat escape = shaped(w, s.other_scratch, s.up.rows.count, 1)
    wait_for(w, s, s.sums, &s.up, s.up.sums)
    follow(w, s, escape, &s.up, s.sums)
    accumulate(w, lost, escape, 0, lanes)


cdef void halve(Work* w, State* s, Mat returned) noexcept nogil:
    """Finish a step whose F N D is `returned`."""
    cdef Mat dipped = shaped(w, s.product, s.down.rows.count, s.up.cols.count)
    place(w, s.local, &s.up.rows, &s.down.cols, returned)
    wait_for(w, s, s.up.reach, &s.up, s.up.rates)
    follow(w, s, dipped, &s.down, s.up.reach)
    place(w, s.local, &s.down.rows, &s.up.cols, dipped)
    follow(w, s, s.down.spare, &s.down, s.down.reach)
    follow(w, s, s.up.spare, &s.up, s.up.reach)
    s.down.rates, s.down.spare = s.down.spare, s.down.rates
    s.up.rates, s.up.spare = s.up.spare, s.up.rates


cdef int close_level(
    Work* w, State* s, Reduction* r, Mat level_leak, Mat times_, Mat exits
) except -1 nogil:
    """Invert the first level, given what it loses on the way up. Returns the trapped lanes."""
    copy(w, times_, r.local)
    place(w, times_, &s.gained_rows, &s.gained_cols, s.gained)
    row_sums(w, exits, r.down)
    if r.leak != NULL:
        add(w, exits, exits, r.leak[0])
    place(w, exits, &s.gained_rows, &s.one, level_leak)
    return invert(w, times_, exits, &r.traps)


cdef int keep_stage(Work* w, State* s, Move* move, Mat* kept, unsigned active) except -1 nogil:
    cdef Py_ssize_t m = s.local.rows
    cdef Mat rows = shaped(w, s.product, move.rows.count, m)
    kept[0] = matrix(w, m, m)[0]
    follow(w, s, rows, move, s.times)
    fill(w, s.scratch, 0)
    place(w, s.scratch, &move.rows, &s.every, rows)
    fill(w, kept[0], 0)
    copy_lanes(w, kept[0], s.scratch, active)
    return 0


cdef int measure(Work* w, const Reduction* r, Mat g, Mat u, double* residual) except -1 nogil:
    cdef Mark start = mark(w)
    cdef Mat outflow = matrix(w, g.rows, 1)[0], error = matrix(w, g.rows, g.rows)[0]
    cdef double[MAX_WIDTH] fastest
    cdef int lane
    add(w, error, r.down, r.up)
    add(w, error, error, r.local)
    row_sums(w, outflow, error)
    if r.leak != NULL:
        add(w, outflow, outflow, r.leak[0])
    copy(w, u, r.local)
    multiply_add(w, u, r.up, g)
    times(w, error, g, outflow)
    subtract(w, error, r.down, error)
    multiply_add(w, error, u, g)
    largest(w, error, residual)
    largest(w, outflow, fastest)
    for lane in range(w.width):
        residual[lane] /= fastest[lane] if fastest[lane] > 0 else 1
    release(w, start)
    return 0


cdef int show(Work* w, State* s, Reduction* r, Mat previous, bint finished) except -1 nogil:
    """Give the observer the G that stopping now would return."""
    cdef Mark start = mark(w)
    cdef Py_ssize_t m = r.local.rows
    cdef Mat g = matrix(w, m, m)[0], u = matrix(w, m, m)[0], out = matrix(w, m, 1)[0]
    cdef Mat lost = matrix(w, s.up.rows.count, 1)[0]
    cdef double change, residual
    copy(w, lost, s.level_leak)
    if not finished:
        add_escape(w, s, lost, 1)
    close_level(w, s, r, lost, u, out)
    multiply(w, g, u, r.down)
    subtract(w, u, g, previous)
    largest(w, u, &change)
    copy(w, previous, g)
    measure(w, r, g, u, &residual)
    release(w, start)
    return observe(w, previous, change, residual, 0)


cdef int reduce(Work* w, Reduction* r) except -1 nogil:
    cdef Py_ssize_t m = r.local.rows
    cdef State s
    cdef Mat returned, previous
    cdef unsigned done, active = r.lanes
    cdef int lane, step = 0, limit = r.max_iter if r.max_iter else STEP_LIMIT
    cdef double tol = r.tol if r.tol else DBL_EPSILON / 2
    r.times, r.exits, r.traps = matrix(w, m, m)[0], matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    r.stages = 0
    cdef Mark start = mark(w)
    begin(w, &s, r)
    returned = shaped(w, s.product, s.up.rows.count, s.down.cols.count)
    if w.observed:
        previous = matrix(w, m, m)[0]
        fill(w, previous, 0)
    while True:
        step += 1
        invert_level(w, &s)
        if r.keep_stages and r.stages < MAX_STAGES:
            keep_stage(w, &s, &s.up, &r.rises[r.stages], active)
            keep_stage(w, &s, &s.down, &r.falls[r.stages], active)
            r.stages += 1
        wait_for(w, &s, s.down.reach, &s.down, s.down.rates)
        follow(w, &s, returned, &s.up, s.down.reach)
        # Measured against what came back before, not against the local rates, which may dwarf it.
        done = accumulate(w, s.gained, returned, tol, active)
        if s.leaky:
            pass_on_killing(w, &s, active)
        if done:
            add_escape(w, &s, s.level_leak, done)
        if w.observed and show(w, &s, r, previous, done) and not done:
            add_escape(w, &s, s.level_leak, active)
            done = active
        if step == limit:
            fail(w, active & ~done, NOT_CONVERGED)
            done = active
        if done:
            for lane in range(w.width):
                if done >> lane & 1:
                    w.iterations[lane] = step
        active = unless_deferred(w, active & ~done)
        if not active:
            break
        halve(w, &s, returned)
        tick(w, 14.0 * m * m * m)
    r.trapped = close_level(w, &s, r, s.level_leak, r.times, r.exits)
    if not r.keep_stages:
        release(w, start)
    return 0


cdef int close_with(Work* w, Reduction* r, Mat returns, unsigned stable) except -1 nogil:
    cdef Py_ssize_t m = returns.rows
    cdef Mat lost = matrix(w, m, 1)[0]
    r.times, r.exits, r.traps = matrix(w, m, m)[0], matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    row_sums(w, lost, r.up)
    row_sums(w, r.exits, returns)
    subtract(w, lost, lost, r.exits)
    fill(w, r.exits, 0)
    copy_lanes(w, lost, r.exits, stable)
    maximum(w, r.exits, r.exits, lost)
    if r.leak != NULL:
        add(w, r.exits, r.exits, r.leak[0])
    add_row_sums(w, r.exits, r.down)
    add(w, r.times, returns, r.local)
    r.trapped = invert(w, r.times, r.exits, &r.traps)
    return 0
