# How a kernel is written.
#
# Subclass Kernel. Its __init__ calls Kernel.__init__(self, batch_shape, options) and binds each
# input and output array to a Stack. Its solve(w) handles one group of models without the GIL:
# allocate with matrix(w, rows, cols)[0], load, compute with blocks.pxd, store. Python runs it with
# _batch.run, which picks the back end and the threads. qbd.pyx is a short example.
#
# - A group is w.width models in the lanes back end, and one in the dense. Spare lanes repeat the
#   last model. A model's result must not depend on its neighbours: freeze it when it converges.
# - solve reports through w.status and w.iterations, which start at zero. Outputs of a model that
#   failed may hold anything; Python overwrites them.
# - Memory lasts until solve returns, or until release(w, mark) gives back all since mark(w).
# - Call tick in every loop that may run long, so that Ctrl-C is seen.
# - Functions that allocate, tick or observe are `except -1 nogil`, which costs nothing until
#   they raise. Subnormal results are flushed to zero.
# - SIMD code of a module NAME goes in csrc/NAME.simd.c, over vec.h. Choose its build with
#   SF_DISPATCH of cpu.h and instruction_set().

cdef extern from "blocks.h" nogil:
    enum:
        MAX_WIDTH "SF_MAX_WIDTH"
        SET "SF_SET"
        ADD "SF_ADD"
        SUBTRACT "SF_SUBTRACT"
        MULTIPLY "SF_MULTIPLY"
        DIVIDE "SF_DIVIDE"
        MAXIMUM "SF_MAXIMUM"

    ctypedef struct Mat "sf_mat":
        double* p
        Py_ssize_t ld  # doubles from one row to the next
        Py_ssize_t rows
        Py_ssize_t cols

    ctypedef struct Place "sf_place":
        char* start[8]
        Py_ssize_t row_step
        Py_ssize_t col_step
        int single

    ctypedef struct Ops "sf_ops":
        int width
        void (*multiply)(Mat*, Mat*, Mat*, int) noexcept nogil
        unsigned (*invert)(Mat*, Mat*, Mat*, double*) noexcept nogil
        void (*entrywise)(Mat*, Mat*, Mat*, int) noexcept nogil
        void (*combine)(Mat*, double, Mat*, double, Mat*) noexcept nogil
        void (*fill)(Mat*, double) noexcept nogil
        void (*copy)(Mat*, Mat*, unsigned) noexcept nogil
        void (*row_sums)(Mat*, Mat*, int) noexcept nogil
        unsigned (*accumulate)(Mat*, Mat*, double, unsigned) noexcept nogil
        void (*largest)(Mat*, double*) noexcept nogil
        unsigned (*nonnegative)(Mat*) noexcept nogil
        int (*support)(Mat*, int, int*) noexcept nogil
        void (*transpose)(Mat*, Mat*) noexcept nogil
        void (*gather)(Mat*, Mat*, const int*, const int*) noexcept nogil
        void (*scatter)(Mat*, Mat*, const int*, const int*) noexcept nogil
        void (*pack)(Mat*, Place*) noexcept nogil
        void (*unpack)(Mat*, Place*) noexcept nogil

cdef extern from "guard.h" nogil:
    enum:
        GUARD "SF_GUARD"
    void sf_guard(double* p, Py_ssize_t doubles)

# The integer of SciPy's Cython BLAS and LAPACK. Cython checks it against theirs at import.
ctypedef int lapack_int

# As in _status.py. DEFERRED never leaves the driver.
cdef enum:
    SUCCESS, INVALID, NOT_CONVERGED, BREAKDOWN, UNSTABLE, STOPPED, NOT_UNIQUE, TOO_LARGE, NO_SHIFT
    DEFERRED = 100

cdef enum:
    UNKNOWN, POSITIVE, NULL_RECURRENT, TRANSIENT

cdef enum:
    MAX_AXES = 32
    MAX_SLABS = 48

# An array of shape (*batch, rows, cols) or (*batch, blocks, rows, cols), with any strides.
cdef struct Stack:
    char* start  # NULL if no array was given
    bint single
    Py_ssize_t blocks, rows, cols
    Py_ssize_t block_step, row_step, col_step
    int axes
    Py_ssize_t lengths[MAX_AXES]
    Py_ssize_t steps[MAX_AXES]

cdef struct Mark:
    int slab
    double* free
    double* end

# One thread's state.
cdef struct Work:
    const Ops* ops
    int width
    unsigned lanes  # all of them
    Py_ssize_t index[MAX_WIDTH]  # each lane's model, in the flattened batch
    signed char status[MAX_WIDTH]
    int iterations[MAX_WIDTH]
    bint observed  # a history or a callback wants every iterate; the back end is then dense
    bint may_defer
    int idle_steps
    double credit
    Mat newest
    Mark top
    int slab_count
    char* slabs[MAX_SLABS]
    Py_ssize_t slab_sizes[MAX_SLABS]
    void* kernel
    bint sees_signals
    unsigned caller_mode


cdef class Kernel:
    cdef readonly tuple shape
    cdef readonly Py_ssize_t count
    cdef readonly object observer
    cdef public bint cancelled
    cdef double tol  # 0 asks for full precision
    cdef int max_iter  # 0 asks for the method's default
    cdef list buffers

    cdef int bind(self, Stack* stack, object array, int core_axes) except -1
    cdef int solve(self, Work* w) except -1 nogil


cdef int instruction_set() noexcept nogil
cdef const Ops* back_end(bint lanes) noexcept nogil
cdef int grow(Work* w, Py_ssize_t doubles) except -1 nogil
cdef int poll(Work* w) except -1 nogil

# Read block k of each lane's model into `a`, or write it from `a`. If `a` is smaller than the
# block it takes the top left corner; if taller, it runs on through blocks k + 1, ...
cdef void load(Work* w, Mat a, const Stack* stack, Py_ssize_t k) noexcept nogil
cdef void store(Work* w, Mat a, const Stack* stack, Py_ssize_t k) noexcept nogil

# Report an iterate, if w.observed. Returns 1, with the status set to STOPPED, if told to stop.
cdef int observe(Work* w, Mat iterate, double change, double residual, int roots) except -1 nogil

# Call once a step with the lanes still iterating. If a few slow ones are holding up the rest, it
# marks them to be run again among their like, and returns 0; otherwise it returns `active`.
cdef unsigned unless_deferred(Work* w, unsigned active) noexcept nogil


cdef inline char* address(const Stack* stack, Py_ssize_t index) noexcept nogil:
    """Where model `index` starts, for arrays of any type."""
    cdef char* p = stack.start
    cdef int axis
    for axis in range(stack.axes - 1, 0, -1):
        p += index % stack.lengths[axis] * stack.steps[axis]
        index //= stack.lengths[axis]
    return p + index * stack.steps[0]


cdef inline double* reserve(Work* w, Py_ssize_t doubles) except NULL nogil:
    """Room that lasts only until the next allocation."""
    if w.top.end - w.top.free <= doubles + MAX_WIDTH + GUARD:
        grow(w, doubles + MAX_WIDTH + GUARD)
    sf_guard(w.top.free, doubles)
    return w.top.free


cdef inline double* allocate(Work* w, Py_ssize_t doubles) except NULL nogil:
    """Uninitialised memory, aligned to a cache line."""
    cdef double* p = reserve(w, doubles)
    w.top.free = p + (doubles + MAX_WIDTH - 1) // MAX_WIDTH * MAX_WIDTH + GUARD
    return p


cdef inline int* integers(Work* w, Py_ssize_t count) except NULL nogil:
    return <int*>allocate(w, count // 2 + 1)


cdef inline Mat* matrix(Work* w, Py_ssize_t rows, Py_ssize_t cols) except NULL nogil:
    """An uninitialised matrix. Take [0] at once: only a pointer can carry an error."""
    w.newest = Mat(allocate(w, rows * cols * w.width), cols * w.width, rows, cols)
    return &w.newest


cdef inline Mark mark(Work* w) noexcept nogil:
    return w.top


cdef inline void release(Work* w, Mark since) noexcept nogil:
    w.top = since


cdef inline int tick(Work* w, double flops) except -1 nogil:
    """Account for about this much work in each lane."""
    w.credit -= flops * w.width + 500
    if w.credit < 0:
        poll(w)
    return 0


cdef inline void fail(Work* w, unsigned lanes, int status) noexcept nogil:
    """Give those lanes this status, unless they have one already."""
    cdef int lane
    if lanes:
        for lane in range(w.width):
            if lanes >> lane & 1 and w.status[lane] == SUCCESS:
                w.status[lane] = status


cdef inline unsigned healthy(Work* w) noexcept nogil:
    """The lanes whose status is still SUCCESS."""
    cdef unsigned lanes = 0
    cdef int lane
    for lane in range(w.width):
        lanes |= <unsigned>(w.status[lane] == SUCCESS) << lane
    return lanes
