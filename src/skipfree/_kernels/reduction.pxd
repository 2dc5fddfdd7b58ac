# Cyclic reduction of a QBD without subtraction, in either back end.

from skipfree._kernels.runtime cimport Mat, Work

cdef enum:
    MAX_STAGES = 128

cdef struct Reduction:
    # Input, which is not changed: nonnegative rates of at most about 1, as `screen` leaves them.
    Mat down, local, up  # `local` has zeros on its diagonal
    Mat* leak  # column of killing rates, or NULL
    double tol  # 0 for full precision
    int max_iter  # 0 for the default
    unsigned lanes  # those to solve
    bint keep_stages

    # Output. G = times down and R = up times.
    Mat times  # -U^-1: the time spent on a level before the first visit to the one below
    Mat exits  # column: the row sums of -U
    Mat traps  # column: as `invert` gives them, in the lanes `trapped`
    unsigned trapped
    int stages  # with keep_stages, F N and D N of each step; zero once a lane has converged
    Mat rises[MAX_STAGES]
    Mat falls[MAX_STAGES]

# Sets w.iterations and NOT_CONVERGED, reports G to the observer, and may defer lanes.
cdef int reduce(Work* w, Reduction* r) except -1 nogil

# From the input of `r` and any g: u = local + up g, and in each lane the largest entry of
# down + local g + up g g (with the true diagonal), over the largest rate out of a state.
cdef int measure(Work* w, const Reduction* r, Mat g, Mat u, double* residual) except -1 nogil

# Fill the output of `r` with no iteration, from `returns`, which is up G or R down. In the lanes
# `stable`, all that goes up is taken to return.
cdef int close_with(Work* w, Reduction* r, Mat returns, unsigned stable) except -1 nogil
