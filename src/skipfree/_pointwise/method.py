"""The named method, and its limit on roots."""

import functools

from .._kernels.pointwise import Pointwise
from .._method import Chain, Method, Outcome
from .._options import SHIFTS, Options
from .._structured.driver import affordable, reduce
from . import fft

_ROOTS = 1 << 16
_VALUES = 1 << 23  # of one series: all that a step holds then takes under a gigabyte


def _solve(chain: Chain, options: Options) -> Outcome:
    _, length, m, _ = chain.blocks.shape
    default = max(min(_ROOTS, _VALUES // m**2), 1024, 64 * length)
    limit = affordable(options.max_roots or default, m)
    return reduce(functools.partial(Pointwise, plans=fft.plans(), limit=limit), chain, options)


CR = Method(solve=_solve, shifts=SHIFTS, roots=True)
