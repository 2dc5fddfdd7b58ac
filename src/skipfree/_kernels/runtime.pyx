"""The driver of all kernels: groups of models, memory, signals, and the choice of SIMD build."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.memoryview cimport PyMemoryView_GET_BUFFER
from libc.stdint cimport uint64_t, uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

import os

import numpy as np

cdef extern from "cpu.h" nogil:
    """
    #include "blocks.h"
    void (*sf_blas_multiply)(sf_ref, double, sf_ref, sf_ref, double);
    #define sf_ops_for(isa) SF_DISPATCH(sf_ops, isa)
    """
    void* sf_blas_multiply
    const Ops* sf_ops_for(int isa)
    int sf_best_isa()
    unsigned sf_flush_subnormals()
    void sf_restore_mode(unsigned mode)

cdef double POLL_FLOPS = 5e7  # milliseconds of work, even for scalar code
cdef Py_ssize_t FIRST_SLAB = 12000  # doubles; small enough for malloc to keep between calls

AVAILABLE = ("portable", "avx2", "avx512")[:sf_best_isa() + 1]
ACTIVE = os.environ.get("SKIPFREE_SIMD", "").strip().lower() or AVAILABLE[len(AVAILABLE) - 1]
if ACTIVE not in AVAILABLE:
    raise ImportError(
        f"SKIPFREE_SIMD is {ACTIVE!r}, but this processor and build run only "
        f"{', '.join(AVAILABLE)}; name one of those, or unset it"
    )
cdef int active_set = AVAILABLE.index(ACTIVE)
WIDTH = back_end(True).width
(<void**>&sf_blas_multiply)[0] = <void*>blas_multiply


class Cancelled(BaseException):
    """Unwinds a thread whose batch was given up."""


cdef void blas_multiply(Mat* c, double x, Mat* a, Mat* b, double y) noexcept nogil:
    # BLAS sees each row-major matrix as its transpose, and so computes c' = b' a'.
    cdef lapack_int m = c.cols, n = c.rows, k = a.cols, lda = a.ld, ldb = b.ld, ldc = c.ld
    dgemm("N", "N", &m, &n, &k, &x, b.p, &ldb, a.p, &lda, &y, c.p, &ldc)


cdef int instruction_set() noexcept nogil:
    return active_set


cdef const Ops* back_end(bint lanes) noexcept nogil:
    return sf_ops_for(active_set) + (1 if lanes else 0)


cdef int out_of_memory(Py_ssize_t doubles) except -1 with gil:
    raise MemoryError(f"cannot allocate {doubles * 8e-9:.3g} GB of workspace")


cdef int grow(Work* w, Py_ssize_t doubles) except -1 nogil:
    """Move on to a slab with room for `doubles`. Slabs never move, and serve group after group."""
    cdef int slab = w.top.slab + 1
    cdef Py_ssize_t size = max(doubles + 1, FIRST_SLAB << min(slab, 30))
    if slab == MAX_SLABS or not 0 <= doubles < <Py_ssize_t>1 << 44:
        out_of_memory(doubles)
    if slab == w.slab_count or w.slab_sizes[slab] <= doubles:
        w.slab_count = max(w.slab_count, slab + 1)
        free(w.slabs[slab])
        w.slabs[slab] = <char*>malloc(size * sizeof(double) + 64)
        if w.slabs[slab] == NULL:
            out_of_memory(size)
        w.slab_sizes[slab] = size
    w.top.slab = slab
    w.top.free = <double*>(w.slabs[slab] + 64 - <uintptr_t>w.slabs[slab] % 64)
    w.top.end = w.top.free + w.slab_sizes[slab]
    return 0


cdef int handle_signals(Work* w) except -1 with gil:
    if (<Kernel>w.kernel).cancelled:
        raise Cancelled
    sf_restore_mode(w.caller_mode)
    PyErr_CheckSignals()
    sf_flush_subnormals()
    return 0


cdef int poll(Work* w) except -1 nogil:
    w.credit = POLL_FLOPS
    if w.sees_signals or (<Kernel>w.kernel).cancelled:
        handle_signals(w)
    return 0


cdef int tell_observer(
    Work* w, Mat iterate, double change, double residual, int roots
) except -1 with gil:
    sf_restore_mode(w.caller_mode)
    array = np.empty((iterate.rows, iterate.cols))
    view = memoryview(array)
    cdef Mat target = Mat(
        <double*>PyMemoryView_GET_BUFFER(view).buf, iterate.cols, iterate.rows, iterate.cols
    )
    w.ops.copy(&target, &iterate, 1)
    cdef bint stop = (<Kernel>w.kernel).observer(w.index[0], array, change, residual, roots)
    sf_flush_subnormals()
    return stop


cdef int observe(Work* w, Mat iterate, double change, double residual, int roots) except -1 nogil:
    if w.observed and tell_observer(w, iterate, change, residual, roots):
        fail(w, 1, STOPPED)
        return 1
    return 0


cdef unsigned unless_deferred(Work* w, unsigned active) noexcept nogil:
    cdef int lane, busy = 0
    if not w.may_defer or active == w.lanes:
        return active
    for lane in range(w.width):
        busy += active >> lane & 1
    # Starting again wastes the steps so far, so wait until the idle lanes have wasted some too.
    w.idle_steps += w.width - busy
    if 2 * busy > w.width or w.idle_steps < 2 * w.width:
        return active
    fail(w, active, DEFERRED)
    return 0


cdef inline void transfer(
    Work* w, Mat a, const Stack* stack, Py_ssize_t k, bint inward
) noexcept nogil:
    cdef Place place
    cdef int lane
    cdef Py_ssize_t left = a.rows
    cdef bint seamless = stack.block_step == stack.rows * stack.row_step
    place.row_step, place.col_step, place.single = stack.row_step, stack.col_step, stack.single
    for lane in range(w.width):
        place.start[lane] = address(stack, w.index[lane]) + k * stack.block_step
    while True:
        a.rows = left if seamless else min(left, stack.rows)
        if inward:
            w.ops.pack(&a, &place)
        else:
            w.ops.unpack(&a, &place)
        left -= a.rows
        if not left:
            return
        a.p += a.rows * a.ld
        for lane in range(w.width):
            place.start[lane] += stack.block_step


cdef void load(Work* w, Mat a, const Stack* stack, Py_ssize_t k) noexcept nogil:
    transfer(w, a, stack, k, True)


cdef void store(Work* w, Mat a, const Stack* stack, Py_ssize_t k) noexcept nogil:
    transfer(w, a, stack, k, False)


cdef struct Tally:
    signed char* status
    int* iterations
    bint failed
    int waiting
    Py_ssize_t deferred[2 * MAX_WIDTH]


cdef int run_group(Kernel kernel, Work* w, int count, Tally* tally) except -1 nogil:
    """Solve the first `count` models of w.index, and record how each ended."""
    cdef int lane
    cdef Mark empty = mark(w)
    for lane in range(w.width):
        w.index[lane] = w.index[min(lane, count - 1)]
        w.status[lane], w.iterations[lane] = SUCCESS, 0
    w.idle_steps = 0
    kernel.solve(w)
    release(w, empty)
    tick(w, 1000)
    for lane in range(count):
        if w.status[lane] == DEFERRED:
            tally.deferred[tally.waiting] = w.index[lane]
            tally.waiting += 1
        else:
            tally.status[w.index[lane]] = w.status[lane]
            tally.iterations[w.index[lane]] = w.iterations[lane]
            tally.failed |= w.status[lane] != SUCCESS and w.status[lane] != STOPPED
    return 0


cdef int run_range(
    Kernel kernel, Work* w, Py_ssize_t first, Py_ssize_t end, bint stop_early, Tally* tally
) except -1 nogil:
    cdef int lane, count
    cdef bint several = w.width > 1 and end - first > 2 * w.width
    while first < end or tally.waiting:
        w.may_defer = several and first < end and tally.waiting < w.width
        if tally.waiting >= w.width or first == end:
            count = min(tally.waiting, w.width)
            tally.waiting -= count
            for lane in range(count):
                w.index[lane] = tally.deferred[tally.waiting + lane]
        else:
            count = <int>min(end - first, w.width)
            for lane in range(count):
                w.index[lane] = first + lane
            first += count
        run_group(kernel, w, count, tally)
        if stop_early and tally.failed:
            first = end
    return 0


cdef class Kernel:
    """An algorithm bound to the arrays of one batch."""

    def __init__(self, tuple shape, options=None):
        self.shape, self.count, self.buffers = shape, 1, []
        for length in shape:
            self.count *= length
        if options is not None:
            self.tol, self.max_iter = options.tol or 0, options.max_iter or 0
            self.observer = options.observer

    cdef int bind(self, Stack* stack, object array, int core_axes) except -1:
        """Describe `array`, whose last `core_axes` (0 to 3) axes belong to one model.

        Its other axes broadcast to the batch. One core axis is a column. None binds nothing.
        """
        stack.start = NULL
        if array is None:
            return 0
        view = memoryview(array)
        self.buffers.append(view)
        cdef Py_buffer* buffer = PyMemoryView_GET_BUFFER(view)
        cdef int axis, own, outer = buffer.ndim - core_axes, batch = len(self.shape)
        cdef Py_ssize_t length, step
        cdef Py_ssize_t[3] lengths = [1, 1, 1]
        cdef Py_ssize_t[3] steps = [0, buffer.itemsize, buffer.itemsize]
        if not 0 <= outer <= batch:
            raise ValueError(f"shape {view.shape} does not fit the batch {self.shape}")
        for axis in range(core_axes):
            own = axis if core_axes == 3 else axis + 1
            lengths[own], steps[own] = buffer.shape[outer + axis], buffer.strides[outer + axis]
        stack.blocks, stack.rows, stack.cols = lengths[0], lengths[1], lengths[2]
        stack.block_step, stack.row_step, stack.col_step = steps[0], steps[1], steps[2]
        stack.single = buffer.itemsize == 4
        stack.axes, stack.steps[0] = 0, 0
        for axis in range(batch):
            length, own, step = self.shape[axis], axis - (batch - outer), 0
            if own >= 0 and buffer.shape[own] != 1:
                if buffer.shape[own] != length:
                    raise ValueError(f"shape {view.shape} does not fit the batch {self.shape}")
                step = buffer.strides[own]
            if length <= 1:
                continue
            if stack.axes and stack.steps[stack.axes - 1] == step * length:
                stack.axes -= 1
                length *= stack.lengths[stack.axes]
            if stack.axes == MAX_AXES:
                raise ValueError(f"a batch may have at most {MAX_AXES} axes")
            stack.lengths[stack.axes], stack.steps[stack.axes] = length, step
            stack.axes += 1
        stack.start = <char*>buffer.buf
        return 0

    cdef int solve(self, Work* w) except -1 nogil:
        return 0

    def run(
        self, Py_ssize_t first, Py_ssize_t end, status, iterations, bint lanes, bint stop_early,
        bint sees_signals
    ):
        """Solve models first to end - 1 on this thread; return whether any failed."""
        cdef Work w
        cdef Tally tally
        cdef int slab
        status, iterations = memoryview(status), memoryview(iterations)
        tally.status = <signed char*>PyMemoryView_GET_BUFFER(status).buf
        tally.iterations = <int*>PyMemoryView_GET_BUFFER(iterations).buf
        tally.failed, tally.waiting = False, 0
        memset(&w, 0, sizeof(w))
        w.observed = self.observer is not None
        w.ops = back_end(lanes and not w.observed)
        w.width, w.lanes, w.top.slab = w.ops.width, (1 << w.ops.width) - 1, -1
        w.kernel, w.sees_signals, w.credit = <void*>self, sees_signals, POLL_FLOPS
        w.caller_mode = sf_flush_subnormals()
        try:
            with nogil:
                run_range(self, &w, first, end, stop_early, &tally)
        finally:
            sf_restore_mode(w.caller_mode)
            for slab in range(w.slab_count):
                free(w.slabs[slab])
        return tally.failed


def digest(words, uint64_t seed):
    """Hash a contiguous array of 32-bit or 64-bit items, to notice that it was edited."""
    view = memoryview(words)
    cdef Py_buffer* buffer = PyMemoryView_GET_BUFFER(view)
    cdef const unsigned* p = <const unsigned*>buffer.buf
    cdef Py_ssize_t i, count = buffer.len // 4
    cdef uint64_t odd = 0x9E3779B97F4A7C15ULL, other = seed
    with nogil:
        for i in range(0, count - 3, 4):
            seed = ((seed << 23 | seed >> 41) ^ (p[i] | <uint64_t>p[i + 1] << 32)) * odd
            other = ((other << 23 | other >> 41) ^ (p[i + 2] | <uint64_t>p[i + 3] << 32)) * odd
        for i in range(count - count % 4, count):
            seed = ((seed << 23 | seed >> 41) ^ p[i]) * odd
    return seed ^ (other << 17 | other >> 47)
