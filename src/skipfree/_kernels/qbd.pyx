"""G, R and U of a QBD: by subtraction-free reduction, or completed from another method's G or R."""

from libc.math cimport INFINITY

from skipfree._kernels.blocks cimport (
    add, add_row_sums, at, block, copy_lanes, diagonal, fill, invert, maximum, multiply, part,
    row_sums, scale, subtract, times, used_columns, wrap,
)
from skipfree._kernels.chain cimport Drift, FamilyKernel, Model, checks_of, classify_chain, screen
from skipfree._kernels.reduction cimport Reduction, measure, reduce
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, POSITIVE, Kernel, Mat, Stack, Work, healthy, integers, load, matrix, store, tick,
)


cdef void mark_endless(Work* w, Reduction* r, Mat rate_matrix) noexcept nogil:
    """Where a move up can end in a class that never comes down, R counts an infinite time."""
    cdef Py_ssize_t i, j, k, m = rate_matrix.rows
    cdef int lane
    for lane in range(w.width):
        for k in range(m):
            if not at(w, r.traps, k, 0)[lane]:
                continue
            for j in range(m):
                if at(w, r.times, k, j)[lane] > 0:
                    for i in range(m):
                        if at(w, rate_matrix, i, j)[lane] > 0:
                            at(w, rate_matrix, i, j)[lane] = INFINITY


cdef int set_diagonal(Work* w, Mat u, Model* model, Mat exits) except -1 nogil:
    """Turn local + up G, scaled and without the local diagonal, into the user's U."""
    cdef Mat own = matrix(w, u.rows, 1)[0], rest = matrix(w, u.rows, 1)[0]
    cdef double[MAX_WIDTH] undo
    cdef int lane
    for lane in range(w.width):
        undo[lane] = 1 / model.scale[lane]
    times(w, u, u, wrap(w, undo, 1, 1))
    if model.discrete:
        add(w, own, diagonal(w, u), model.stay)
    fill(w, diagonal(w, u), 0)
    times(w, rest, exits, wrap(w, undo, 1, 1))
    add_row_sums(w, rest, u)
    scale(w, diagonal(w, u), -1, rest)
    copy_lanes(w, diagonal(w, u), own, model.discrete)
    return 0


cdef int returns_in_one_phase(Work* w, Reduction* r, Mat returns, Drift* drift) except -1 nogil:
    """Whether all that goes up comes down into one phase; if so, `returns` is up G."""
    if w.width > 1 or w.observed or drift.recurrence[0] != POSITIVE:
        return False
    cdef int* columns = integers(w, returns.rows)
    if used_columns(w, r.down, columns) != 1:
        return False
    fill(w, returns, 0)
    row_sums(w, part(w, returns, 0, columns[0], returns.rows, 1), r.up)
    return True


cdef int close_with(Work* w, Reduction* r, Mat returns, Drift* drift) except -1 nogil:
    """Fill the output of `r` from `returns`, which is up G, or R down."""
    cdef Py_ssize_t m = returns.rows
    cdef Mat lost = matrix(w, m, 1)[0]
    cdef unsigned recurrent = 0
    cdef int lane
    r.times, r.exits, r.traps = matrix(w, m, m)[0], matrix(w, m, 1)[0], matrix(w, m, 1)[0]
    row_sums(w, lost, r.up)
    row_sums(w, r.exits, returns)
    subtract(w, lost, lost, r.exits)
    fill(w, r.exits, 0)
    for lane in range(w.width):
        recurrent |= <unsigned>(drift.recurrence[lane] == POSITIVE) << lane
    copy_lanes(w, lost, r.exits, recurrent)
    maximum(w, r.exits, r.exits, lost)
    if r.leak != NULL:
        add(w, r.exits, r.exits, r.leak[0])
    add_row_sums(w, r.exits, r.down)
    add(w, r.times, returns, r.local)
    r.trapped = invert(w, r.times, r.exits, &r.traps)
    return 0


cdef class Solve(FamilyKernel):
    """`known` is "G" or "R" if that output already holds a method's answer, and otherwise empty."""

    cdef Stack[3] given
    cdef Stack g, r, u
    cdef bint g_known, r_known

    def __init__(self, shape, options, double eps, given, facts, outputs, str known):
        Kernel.__init__(self, shape, None if known else options)
        for k in range(3):
            self.bind(&self.given[k], given[k], 2)
        self.checks = checks_of(options, eps, 3 * self.given[0].cols)
        self.bind_facts(facts)
        self.bind(&self.g, outputs[0], 2)
        self.bind(&self.r, outputs[1], 2)
        self.bind(&self.u, outputs[2], 2)
        self.g_known, self.r_known = known == "G", known == "R"

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, m = self.g.cols
        cdef Mat blocks = matrix(w, 3 * m, m)[0]
        cdef Model model
        cdef Drift drift
        cdef Reduction r
        cdef double[MAX_WIDTH] residual
        for k in range(3):
            load(w, block(blocks, k), &self.given[k], 0)
        screen(w, &model, blocks, 1, &self.checks)
        classify_chain(w, &drift, &model, False)
        r.down, r.local, r.up = block(blocks, 0), block(blocks, 1), block(blocks, 2)
        r.leak = &model.leak if model.leaky else NULL
        r.tol, r.max_iter, r.lanes, r.keep_stages = self.tol, self.max_iter, healthy(w), False
        cdef Mat result = model.phases, u = matrix(w, m, m)[0]
        if self.g_known:
            load(w, result, &self.g, 0)
            multiply(w, u, r.up, result)
            close_with(w, &r, u, &drift)
        elif self.r_known:
            load(w, result, &self.r, 0)
            multiply(w, u, result, r.down)
            close_with(w, &r, u, &drift)
        elif returns_in_one_phase(w, &r, u, &drift):
            close_with(w, &r, u, &drift)
        else:
            reduce(w, &r)

        if not self.r_known:
            multiply(w, result, r.up, r.times)
            if r.trapped:
                mark_endless(w, &r, result)
            store(w, result, &self.r, 0)
        if self.g_known:
            load(w, result, &self.g, 0)
        else:
            multiply(w, result, r.times, r.down)
            store(w, result, &self.g, 0)
        measure(w, &r, result, u, residual)
        set_diagonal(w, u, &model, r.exits)
        store(w, u, &self.u, 0)
        self.store_facts(w, &model, &drift, residual)
        return tick(w, 10.0 * m * m * m)
