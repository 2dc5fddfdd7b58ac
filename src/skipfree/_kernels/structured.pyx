"""Reductions that censor a skip-free chain to every 2^n-th level, and read G or R off the first.

structured_level.pxi is what they all share. structured_halving.pxi is cyclic reduction on power
series, short of the products of series: structured_convolution.pxi forms those term by term
(Algorithms H and H*), and pointwise.pyx at roots of unity. structured_ramaswami.pxi reduces a QBD.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport isfinite
from libc.stdlib cimport free, realloc
from libc.string cimport memset

from skipfree._kernels.blocks cimport (
    add, add_row_sums, block, copy, diagonal, fill, identity, invert, largest, maximum,
    multiply, multiply_add, part, row_sums, scale, subtract, wrap,
)
from skipfree._kernels.lapack cimport inverse
from skipfree._kernels.runtime cimport (
    BREAKDOWN, NOT_CONVERGED, STOPPED, SUCCESS, TOO_LARGE, Mark, fail, healthy, integers, load,
    mark, matrix, observe, release, store, tick,
)

include "structured_series.pxi"
include "structured_level.pxi"
include "structured_halving.pxi"
include "structured_convolution.pxi"
include "structured_ramaswami.pxi"
