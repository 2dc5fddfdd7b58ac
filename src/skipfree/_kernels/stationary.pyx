"""Stationary distributions of M/G/1-type, GI/M/1-type and non-skip-free chains."""

from libc.float cimport DBL_MAX
from libc.math cimport fabs, floor, frexp, isfinite, ldexp
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memmove

from skipfree._kernels.blocks cimport (
    add, add_row_sums, at, block, combine, copy, copy_lanes, diagonal, divide, fill, identity,
    invert, largest, multiply, multiply_add, nonnegative, part, row_sums, scale, times, transpose,
    wrap,
)
from skipfree._kernels.chain cimport (
    Checks, Drift, Model, checks_of, classify, classify_chain, power_of_two_scale, screen,
)
from skipfree._kernels.runtime cimport (
    BREAKDOWN, INVALID, MAX_WIDTH, NOT_CONVERGED, NOT_UNIQUE, Kernel, Mark, Mat, Stack, Work,
    address, allocate, fail, healthy, load, mark, matrix, release, store, tick,
)

include "stationary_boundary.pxi"
include "stationary_gim1.pxi"
include "stationary_mg1.pxi"
include "stationary_recursion.pxi"
