"""The named method, and its limit on roots."""

import functools

from .._kernels.pointwise import Pointwise
from .._method import Chain, Method, Outcome
from .._options import SHIFTS, Options
from .._structured.driver import affordable, reduce
from . import fft

_ROOTS = 1 << 16
_ROOTS_PER_BLOCK = 128


def _solve(chain: Chain, options: Options) -> Outcome:
    _, length, m, _ = chain.blocks.shape
    limit = affordable(options.max_roots or max(_ROOTS, _ROOTS_PER_BLOCK * length), m)
    return reduce(functools.partial(Pointwise, plans=fft.plans(), limit=limit), chain, options)


CR = Method(solve=_solve, shifts=SHIFTS, roots=True)
