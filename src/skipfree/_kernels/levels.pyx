"""Stationary distributions of QBDs, and matrix-geometric laws in general."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, frexp, ldexp, log, log1p
from libc.stdint cimport int64_t

from skipfree._kernels.blocks cimport (
    accumulate, add, add_row_sums, at, block, copy, copy_lanes, diagonal, fill, invert, largest,
    multiply, multiply_add, nonnegative, part, row_sums, scale, times, wrap,
)
from skipfree._kernels.chain cimport Drift, classify, power_of_two_scale
from skipfree._kernels.reduction cimport MAX_STAGES, Reduction, reduce
from skipfree._kernels.runtime cimport (
    BREAKDOWN, INVALID, MAX_WIDTH, NOT_UNIQUE, SUCCESS, TOO_LARGE, Kernel, Mat, Stack, Work,
    address, allocate, fail, healthy, integers, load, matrix, store, tick,
)

include "powers.pxi"
include "tail.pxi"
include "boundary.pxi"
