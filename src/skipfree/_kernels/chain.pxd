# Checking a model, and finding its drift. Both work in either back end.

from skipfree._kernels.runtime cimport MAX_WIDTH, Kernel, Mat, Stack, Work

cdef struct Checks:
    double row_tol  # rounding allowed in a row sum
    double leak_tol  # a smaller loss from a row is rounding, not killing
    bint defective
    bint continuous_only

# A checked model in continuous-time form, times `scale`. A discrete model is the same thing, since
# its diagonal changes neither G nor R. The diagonal of the local block is held as zero.
cdef struct Model:
    Mat blocks  # a vertical stack
    int local  # which block stays on the level
    Mat phases  # the sum of the blocks; its diagonal means nothing
    Mat leak  # column: the rate of killing
    Mat outflow  # column: all rates out of a state, killing included
    Mat stay  # column: the diagonal as a probability, unscaled, in discrete lanes
    double scale[MAX_WIDTH]  # the power of two that brings the largest outflow into (1/2, 1]
    double fastest[MAX_WIDTH]  # that outflow, or 1 if nothing moves
    unsigned discrete  # lanes
    unsigned leaky

# With several closed classes of phases, `drift`, `recurrence` and `law` are those of the class that
# drifts up the most. A class that never changes level and that nothing enters is padding.
cdef struct Drift:
    Mat law  # row: the stationary law of the phases
    double drift[MAX_WIDTH]
    signed char recurrence[MAX_WIDTH]
    int classes[MAX_WIDTH]  # closed classes, padding included

cdef double power_of_two_scale(double largest) noexcept nogil
cdef Checks checks_of(object options, double eps, Py_ssize_t terms) except *

# Check and scale `blocks` in place. An invalid lane gets the status INVALID and a harmless model.
cdef int screen(Work* w, Model* model, Mat blocks, int local, const Checks* checks) except -1 nogil

# drift = law (up - down), for nonnegative columns `up` and `down`. `phases` is not changed.
cdef int classify(Work* w, Drift* result, Mat phases, Mat up, Mat down) except -1 nogil

# The same for a chain, in the user's units. Block 0 goes down, or up if `upward`.
# Killing makes a chain transient.
cdef int classify_chain(Work* w, Drift* result, const Model* model, bint upward) except -1 nogil


# A kernel with the outputs that every family has: binds `facts`, a _solution.Facts.
cdef class FamilyKernel(Kernel):
    cdef Checks checks
    cdef Stack drift, recurrence, residual, discrete

    cdef int bind_facts(self, object facts) except -1
    cdef void store_facts(
        self, Work* w, const Model* model, const Drift* drift, const double* residual
    ) noexcept nogil
