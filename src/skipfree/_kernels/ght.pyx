"""The iteration of Gail, Hantler and Taylor (1997) for a chain that falls up to N levels at once.

The row g = (G_N ... G_1) says where a path first lands below its level. With C(g) the block
companion matrix whose last row is g, the first row of C(g)^k says the same of a path from k levels
above the lowest landing, so g = sum_k A_k (first row of C(g)^k). Horner's rule needs only that row.
"""

from libc.float cimport DBL_EPSILON

from skipfree._kernels.blocks cimport (
    add, add_row_sums, block, copy_lanes, diagonal, divide, fill, largest, maximum, multiply,
    part, row_sums, subtract, times,
)
from skipfree._kernels.runtime cimport (
    MAX_WIDTH, NOT_CONVERGED, Kernel, Mat, Stack, Work, address, fail, healthy, load, matrix,
    observe, store, tick,
)

cdef int STEP_LIMIT = 100_000


cdef int skip_waiting(Work* w, Mat blocks, Py_ssize_t depth, Mat outflow) except -1 nogil:
    """Keep only the steps that move, which changes no landing. `outflow` comes in as the leak."""
    cdef Py_ssize_t k, count = blocks.rows // blocks.cols
    cdef Mat least = matrix(w, 1, 1)[0]
    fill(w, diagonal(w, block(blocks, depth)), 0)
    for k in range(count):
        add_row_sums(w, outflow, block(blocks, k))
    fill(w, least, 1e-300)
    maximum(w, outflow, outflow, least)
    for k in range(count):
        divide(w, block(blocks, k), block(blocks, k), outflow)
    return 0


cdef int take_step(Work* w, Mat blocks, Mat row, Mat image, Mat spare) except -1 nogil:
    cdef Py_ssize_t k, m = row.rows, rest = row.cols - m, count = blocks.rows // m
    cdef Mat total = image, earlier = spare, shifted
    if count % 2:
        total, earlier = earlier, total
    fill(w, total, 0)
    for k in range(count - 1, -1, -1):
        total, earlier = earlier, total
        multiply(w, total, part(w, earlier, 0, rest, m, m), row)
        shifted = part(w, total, 0, m, m, rest)
        add(w, shifted, shifted, part(w, earlier, 0, 0, m, rest))
        add(w, part(w, total, 0, 0, m, m), part(w, total, 0, 0, m, m), block(blocks, k))
        tick(w, 2.0 * m * m * row.cols)
    return 0


cdef class Iterate(Kernel):
    """Improves `rows` in place. Those of the models that are `stochastic` are kept so."""

    cdef Stack blocks, leak, stochastic, rows

    def __init__(self, chain, options, stochastic, rows):
        Kernel.__init__(self, rows.shape[:1], options)
        self.bind(&self.blocks, chain.blocks, 3)
        self.bind(&self.leak, chain.leak, 1)
        self.bind(&self.stochastic, stochastic, 0)
        self.bind(&self.rows, rows, 2)

    cdef int solve(self, Work* w) except -1 nogil:
        cdef Py_ssize_t m = self.rows.rows, width = self.rows.cols
        cdef Mat blocks = matrix(w, self.blocks.blocks * m, m)[0], row = matrix(w, m, width)[0]
        cdef Mat image = matrix(w, m, width)[0], spare = matrix(w, m, width)[0]
        cdef Mat outflow = matrix(w, m, 1)[0], sums = matrix(w, m, 1)[0]
        cdef double[MAX_WIDTH] change, before, fastest, residual
        cdef unsigned stochastic = 0, active = w.lanes
        cdef int lane, limit = self.max_iter if self.max_iter else STEP_LIMIT
        load(w, blocks, &self.blocks, 0)
        load(w, outflow, &self.leak, 0)
        load(w, row, &self.rows, 0)
        skip_waiting(w, blocks, width // m, outflow)
        largest(w, outflow, fastest)
        for lane in range(w.width):
            stochastic |= <unsigned>(address(&self.stochastic, w.index[lane])[0] != 0) << lane
            before[lane] = 0
        take_step(w, blocks, row, image, spare)
        while active:
            if stochastic:
                row_sums(w, sums, image)
                divide(w, spare, image, sums)
                copy_lanes(w, image, spare, stochastic)
            subtract(w, spare, image, row)
            largest(w, spare, change)
            copy_lanes(w, row, image, active)
            take_step(w, blocks, row, image, spare)
            if w.observed:
                subtract(w, spare, image, row)
                times(w, spare, spare, outflow)
                largest(w, spare, residual)
                observe(w, row, change[0], residual[0] / fastest[0], 0)
            for lane in range(w.width):
                if not active >> lane & 1:
                    continue
                w.iterations[lane] += 1
                if has_settled(change[lane], before[lane], self.tol):
                    active &= ~(1 << lane)
                elif w.iterations[lane] == limit or not change[lane] < 1e100:
                    fail(w, 1 << lane, NOT_CONVERGED)
                before[lane] = change[lane]
            active &= healthy(w)
        store(w, row, &self.rows, 0)
        return 0


cdef inline bint has_settled(double change, double before, double tol) noexcept nogil:
    """Whether the changes to come add up to less than `tol`, or are only rounding."""
    if change >= before:
        return change <= 2 * DBL_EPSILON
    return change <= max(tol, DBL_EPSILON / 4) * (1 - change / before) or change <= DBL_EPSILON / 4
