# The terms of Ramaswami's recursion, part of stationary.pyx. _stationary/ramaswami.py has the
# notation. Blocks lie side by side here, so that one product removes a level.

cdef double AGREEMENT = 1e-12  # between two forms of a diagonal, if G has its small entries


cdef int remove_levels(Work* w, Mat row, Mat g, Py_ssize_t keep) except -1 nogil:
    """Send the rates to each level that starts after column `keep` on to where they come down.

    Levels go from the highest, so each is left with its rates in the chain watched up to it.
    """
    cdef Py_ssize_t m = g.rows, j = row.cols - m
    while j > keep:
        multiply_add(w, columns(w, row, j - g.cols, g.cols), columns(w, row, j, m), g)
        tick(w, 2.0 * row.rows * m * g.cols)
        j -= m
    return 0


cdef int star(Work* w, double* a, Py_ssize_t m, bint wanted) except -1 nogil:
    """Whether the nonnegative `a` has spectral radius below 1. If `wanted`, a = (I - a)^-1.

    Only the pivots subtract, so a diagonal scaling of `a` does no harm.
    """
    cdef Py_ssize_t i, j, k, first
    cdef double factor
    for k in range(m):
        if not a[k * m + k] < 1:
            return 0
        factor, first = 1 / (1 - a[k * m + k]), 0 if wanted else k + 1
        a[k * m + k] = 1
        for j in range(first, m):
            a[k * m + j] = min(a[k * m + j] * factor, DBL_MAX)
        for i in range(first, m):
            if i != k and a[i * m + k] > 0:
                factor, a[i * m + k] = min(a[i * m + k], DBL_MAX), 0
                for j in range(first, m):
                    a[i * m + j] += factor * a[k * m + j]
        tick(w, 8.0 * m * m)
    return 1


cdef int visits_by_star(Work* w, Mat visits, Mat r, unsigned lanes) except -1 nogil:
    """visits = (I - r)^-1 in those lanes."""
    cdef Py_ssize_t i, j, m = r.rows
    cdef int lane
    cdef double* a = allocate(w, m * m)
    for lane in range(w.width):
        if lanes >> lane & 1:
            for i in range(m):
                for j in range(m):
                    a[i * m + j] = at(w, r, i, j)[lane]
            if not star(w, a, m, True):
                fail(w, 1 << lane, BREAKDOWN)
            for i in range(m):
                for j in range(m):
                    at(w, visits, i, j)[lane] = a[i * m + j]
    return 0


cdef int visits_by_drift(
    Work* w, Mat visits, Model* model, Mat g, Mat local, Mat exits, Mat rises, Mat entry
) except -1 nogil:
    """visits = (I - R(1))^-1 = I + rises M^-1 without subtraction. Returns the lanes left undone.

    M = -(local + rises) is singular at zero drift. But the law of the phases times M is a multiple
    of the stationary row of G, and the drift gives the factor: those are the sums that `invert`
    needs. That holds on one closed class, so the row `entry` must lie in it.
    """
    cdef Py_ssize_t i, j, m = g.rows, depth = g.cols // m
    cdef int lane
    cdef unsigned undone = 0
    cdef double weight, leaving, entering
    cdef Drift drift, falling
    cdef Mat landing = matrix(w, m, m)[0], a = matrix(w, m, m)[0], weights = matrix(w, 1, m)[0]
    cdef Mat length = matrix(w, m, 1)[0], sums = matrix(w, m, 1)[0]
    classify_chain(w, &drift, model, False)
    fill(w, landing, 0)
    fill(w, length, 0)
    for j in range(depth):
        add(w, landing, landing, columns(w, g, j * m, m))
        add_row_sums(w, length, landing)
    for lane in range(w.width):
        for i in range(m):
            if at(w, drift.law, 0, i)[lane] == 0:
                for j in range(m):
                    at(w, landing, i, j)[lane] = at(w, drift.law, 0, j)[lane]
    fill(w, sums, 0)
    classify(w, &falling, landing, length, sums)
    add(w, landing, local, rises)
    transpose(w, a, landing)
    times(w, a, a, drift.law)
    for lane in range(w.width):
        for j in range(m):
            weight = at(w, weights, 0, j)[lane] = at(w, drift.law, 0, j)[lane]
            if weight == 0:
                at(w, sums, j, 0)[lane] = 1
                undone |= <unsigned>(at(w, entry, 0, j)[lane] > 0) << lane
                continue
            entering = -drift.drift[lane] * model.scale[lane] / falling.drift[lane]
            entering *= at(w, falling.law, 0, j)[lane]
            at(w, sums, j, 0)[lane] = entering
            leaving = at(w, exits, j, 0)[lane]
            entering += weight * at(w, rises, j, j)[lane]
            for i in range(m):
                if i != j:
                    leaving += at(w, local, j, i)[lane]
                    entering += at(w, a, j, i)[lane]
            leaving *= weight
            if not (leaving > 1e-150 and fabs(entering - leaving) <= AGREEMENT * leaving):
                undone |= 1 << lane
    undone |= invert(w, a, sums, NULL)
    transpose(w, landing, a)
    times(w, landing, landing, weights)
    identity(w, visits)
    multiply_add(w, visits, rises, landing)
    return undone


cdef class Terms(ChainLevels):
    """From G and the boundary to `head`, `forcing`, `weights` and `visits` of a ramaswami.Terms.

    `top` holds the block rows of the boundary. `down` leads into it, if not the chain's own blocks.
    """

    cdef Stack down, head, forcing, weights, visits

    def __init__(self, problem, down, head, forcing, weights, visits):
        ChainLevels.__init__(self, problem)
        self.bind(&self.down, down, 2)
        self.bind(&self.head, head, 2)
        self.bind(&self.forcing, forcing, 3)
        self.bind(&self.weights, weights, 2)
        self.bind(&self.visits, visits, 2)

    cdef int load_down(self, Work* w, Mat down, Model* model, Mat own) except -1 nogil:
        cdef Py_ssize_t k
        cdef Mat out = matrix(w, down.rows, 1)[0]
        load(w, down, &self.down, 0)
        fail(w, w.lanes & ~nonnegative(w, down), INVALID)
        fill(w, out, 0)
        for k in range(1, self.blocks.blocks):
            add_row_sums(w, out, block(model.blocks, k))
        divide(w, out, out, wrap(w, model.scale, 1, 1))
        add_row_sums(w, out, down)
        check_sums(w, out, own, model.discrete, self.row_tol)
        times(w, down, down, wrap(w, model.scale, 1, 1))
        return 0

    cdef int watch_level(
        self, Work* w, Model* model, Mat row, Mat g, Mat stays, Mat exits, Mat traps
    ) except -1 nogil:
        """Fill a clean, stochastic `g`, the chain's `row` with the levels above removed, and the
        times `stays` that it spends on its level before it takes one of the `exits` down."""
        cdef Py_ssize_t i, k, m = g.rows
        cdef int lane, steps = 0
        cdef Mat found = matrix(w, m, g.cols)[0], kept = matrix(w, m, g.cols)[0]
        cdef Mat step = matrix(w, m, g.cols)[0]
        load(w, found, &self.found, 0)
        fill(w, kept, 0)
        for k in range(model.local):
            copy(w, columns(w, step, k * m, m), block(model.blocks, k))
        admit(w, kept, found, step)
        while True:
            row_sums(w, exits, kept)
            for i in range(m):
                for lane in range(w.width):
                    if at(w, exits, i, 0)[lane] == 0:
                        at(w, exits, i, 0)[lane] = 1
            divide(w, g, kept, exits)
            fill(w, columns(w, row, row.cols - m, m), 0)
            for k in range(self.blocks.blocks):
                copy(w, columns(w, row, k * m, m), block(model.blocks, k))
            remove_levels(w, row, g, g.cols)
            row_sums(w, exits, columns(w, row, 0, g.cols))
            copy(w, stays, columns(w, row, g.cols, m))
            invert(w, stays, exits, &traps)
            multiply(w, step, stays, columns(w, row, 0, g.cols))
            if not improve(w, kept, found, step, &steps):
                return 0

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t k, m = self.blocks.cols, depth = self.found.cols // m
        cdef Py_ssize_t first = self.top.rows, degree = self.weights.rows // m
        cdef Mat own = matrix(w, m, 1)[0], top = matrix(w, first, self.top.cols)[0]
        cdef Model model
        self.begin(w, &model, own, top, depth)
        cdef Mat row = matrix(w, m, (depth + 1 + degree) * m)[0], g = matrix(w, m, depth * m)[0]
        cdef Mat down = columns(w, row, 0, depth * m)
        if self.down.start != NULL:
            down = matrix(w, m, first)[0]
            self.load_down(w, down, &model, own)
        cdef Mat stays = matrix(w, m, m)[0], exits = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
        self.watch_level(w, &model, row, g, stays, exits, traps)

        cdef Mat head = matrix(w, 1, first)[0], ups = columns(w, top, first, top.cols - first)
        refuse_entry(w, ups, stays, traps)
        self.boundary_law(w, head, top, g, stays, down)

        # Row 0 of `forcing` drives the levels, and row 1 their sums from each level on.
        cdef Mat forcing = matrix(w, 2, self.forcing.blocks * m)[0]
        cdef Mat flows = matrix(w, 1, ups.cols)[0], entry = matrix(w, 1, m)[0]
        fill(w, forcing, 0)
        fill(w, entry, 0)
        multiply(w, flows, head, ups)
        for k in range(ups.cols // m - 1, -1, -1):
            multiply(w, part(w, forcing, 0, k * m, 1, m), columns(w, flows, k * m, m), stays)
            add(w, entry, entry, part(w, forcing, 0, k * m, 1, m))
            copy(w, part(w, forcing, 1, k * m, 1, m), entry)
        cdef Mat weights = matrix(w, degree * m, m)[0], rises = matrix(w, m, m)[0]
        fill(w, rises, 0)
        for k in range(degree):
            multiply(w, block(weights, k), columns(w, row, (depth + degree - k) * m, m), stays)
            add(w, rises, rises, columns(w, row, (depth + degree - k) * m, m))
            tick(w, 2.0 * m * m * m)
        cdef Mat visits = matrix(w, m, m)[0], local = columns(w, row, depth * m, m)
        cdef unsigned undone = visits_by_drift(w, visits, &model, g, local, exits, rises, entry)
        if undone:
            multiply(w, local, rises, stays)
            visits_by_star(w, visits, local, undone)
        return self.finish(w, head, forcing, weights, visits, entry)

    cdef int boundary_law(
        self, Work* w, Mat head, Mat top, Mat g, Mat stays, Mat down
    ) except -1 nogil:
        """Remove all levels from `top`, and find the law of the chain watched on the boundary."""
        cdef Py_ssize_t level, other, m = g.rows, first = top.rows
        cdef Mat moving = matrix(w, first, 1)[0], last = matrix(w, m, first)[0], between
        row_sums(w, moving, columns(w, top, first, top.cols - first))
        add_column_sums(w, moving, down)
        for level in range(g.cols // m):
            for other in range(g.cols // m):
                if level != other:
                    between = part(w, top, level * m, other * m, m, m)
                    add_row_sums(w, part(w, moving, level * m, 0, m, 1), between)
        remove_levels(w, top, g, first)
        multiply(w, last, stays, down)
        multiply_add(w, columns(w, top, 0, first), columns(w, top, first, m), last)
        return unique_law(w, head, columns(w, top, 0, first), moving)

    cdef int finish(
        self, Work* w, Mat head, Mat forcing, Mat weights, Mat visits, Mat entry
    ) except -1 nogil:
        """Complete the second row of `forcing`, normalise, and store."""
        cdef Py_ssize_t i, k, m = visits.rows, degree = weights.rows // m
        cdef int lane
        cdef double[MAX_WIDTH] mass
        cdef Mat total = matrix(w, 1, m)[0], tails = part(w, forcing, 1, 0, 1, forcing.cols)
        multiply(w, total, entry, visits)
        # Phases that are never reached must not set the decay rate.
        for i in range(m):
            for lane in range(w.width):
                at(w, entry, 0, i)[lane] = at(w, total, 0, i)[lane] > 0
        cdef Mat reached = matrix(w, m, 1)[0]
        transpose(w, reached, entry)
        fill(w, entry, 0)
        for k in range(degree):
            times(w, block(weights, k), block(weights, k), reached)
            multiply_add(w, entry, total, block(weights, k))
            i = (degree - 1 - k) * m
            add(w, columns(w, tails, i, m), columns(w, tails, i, m), entry)
        row_sums(w, wrap(w, mass, 1, 1), head)
        add_row_sums(w, wrap(w, mass, 1, 1), total)
        for lane in range(w.width):
            if not (isfinite(mass[lane]) and mass[lane] > 0):
                fail(w, 1 << lane, BREAKDOWN)
        divide(w, head, head, wrap(w, mass, 1, 1))
        divide(w, forcing, forcing, wrap(w, mass, 1, 1))
        for k in range(self.forcing.blocks):
            store(w, columns(w, forcing, k * m, m), &self.forcing, k)
        store(w, head, &self.head, 0)
        store(w, weights, &self.weights, 0)
        store(w, visits, &self.visits, 0)
        return 0
