# The first two levels of a GI/M/1-type chain, part of stationary.pyx.

cdef int power_sum(Work* w, Mat total, Mat r, Mat stack) except -1 nogil:
    """total = S_0 + r S_1 + r^2 S_2 + ..., for a vertical stack of blocks with the rows of `r`."""
    cdef Py_ssize_t k, m = r.rows
    cdef Mark start = mark(w)
    cdef Mat higher = matrix(w, m, stack.cols)[0]
    fill(w, total, 0)
    for k in range(stack.rows // m - 1, -1, -1):
        multiply(w, higher, r, total)
        add(w, total, higher, part(w, stack, k * m, 0, m, stack.cols))
        tick(w, 2.0 * m * m * stack.cols)
    release(w, start)
    return 0


cdef class FirstLevels(ChainLevels):
    """Levels 0 and 1 up to a factor, side by side in `law`, and R without its rounding noise.

    `top` is the block row of level 0, and `falls` has the blocks to it from levels 1, 2, ...,
    at least as many as `blocks` has after its first.
    """

    cdef Stack falls, law, r

    def __init__(self, problem, falls, law, r):
        ChainLevels.__init__(self, problem)
        self.bind(&self.falls, falls, 3)
        self.bind(&self.law, law, 2)
        self.bind(&self.r, r, 2)

    cdef int check_falls(self, Work* w, Mat falls, Model* model, Mat own) except -1 nogil:
        """Level k has the blocks up to k, and `falls` in place of the rest."""
        cdef Py_ssize_t k, m = own.rows
        cdef Mat kept = matrix(w, m, 1)[0], out = matrix(w, m, 1)[0]
        fail(w, w.lanes & ~nonnegative(w, falls), INVALID)
        row_sums(w, kept, block(model.blocks, 0))
        for k in range(1, self.falls.blocks + 1):
            if k < self.blocks.blocks:
                add_row_sums(w, kept, block(model.blocks, k))
            divide(w, out, kept, wrap(w, model.scale, 1, 1))
            add_row_sums(w, out, part(w, falls, (k - 1) * m, 0, m, falls.cols))
            check_sums(w, out, own, model.discrete, self.row_tol)
        return 0

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t m = self.blocks.cols, first = self.top.rows, n = first + m
        cdef Mat own = matrix(w, m, 1)[0]
        cdef Mat falls = matrix(w, self.falls.blocks * m, first)[0], rates = matrix(w, n, n)[0]
        cdef Mat top = part(w, rates, 0, 0, first, n), up = columns(w, top, first, m)
        cdef Mat down = part(w, rates, first, 0, m, first)
        cdef Mat local = part(w, rates, first, first, m, m)
        cdef Model model
        cdef int steps = 0
        self.begin(w, &model, own, top, 1)
        cdef Mat blocks = model.blocks
        load(w, falls, &self.falls, 0)
        if self.given:
            self.check_falls(w, falls, &model, own)
        times(w, falls, falls, wrap(w, model.scale, 1, 1))

        cdef Mat found = matrix(w, m, m)[0], r = matrix(w, m, m)[0], step = matrix(w, m, m)[0]
        cdef Mat stays = matrix(w, m, m)[0], exits = matrix(w, m, 1)[0], traps = matrix(w, m, 1)[0]
        load(w, found, &self.found, 0)
        fill(w, r, 0)
        admit(w, r, found, block(blocks, 0))
        while True:
            power_sum(w, local, r, part(w, blocks, m, 0, blocks.rows - m, m))
            power_sum(w, down, r, falls)
            row_sums(w, exits, down)
            copy(w, stays, local)
            invert(w, stays, exits, &traps)
            multiply(w, step, block(blocks, 0), stays)
            if not improve(w, r, found, step, &steps):
                break
        refuse_entry(w, up, stays, traps)

        cdef Mat moving = matrix(w, n, 1)[0], law = matrix(w, 1, n)[0]
        row_sums(w, part(w, moving, 0, 0, first, 1), up)
        copy(w, part(w, moving, first, 0, m, 1), exits)
        unique_law(w, law, rates, moving)
        store(w, law, &self.law, 0)
        store(w, r, &self.r, 0)
        return 0
