"""The named methods that reduce without transforms."""

import functools

from .._kernels.structured import Convolution, Ramaswami
from .._method import Chain, Method, Outcome
from .._options import SHIFTS, Options
from .driver import affordable, reduce

_TERMS = 1 << 13  # a step takes time in the square of this
_TERMS_PER_BLOCK = 64


def _h(chain: Chain, options: Options, upward: bool = False) -> Outcome:
    _, length, m, _ = chain.blocks.shape
    limit = affordable(max(_TERMS, _TERMS_PER_BLOCK * length), m)
    return reduce(functools.partial(Convolution, upward=upward, limit=limit), chain, options)


def _h_star(chain: Chain, options: Options) -> Outcome:
    return _h(chain, options, upward=True)


H = Method(solve=_h, shifts=SHIFTS)
H_STAR = Method(solve=_h_star, gives="R")
RAMASWAMI_REDUCTION = Method(solve=functools.partial(reduce, Ramaswami), shifts=SHIFTS)
