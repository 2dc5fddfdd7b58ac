"""The named methods that reduce without transforms."""

import functools

import numpy as np

from .._kernels.structured import Convolution, Ramaswami
from .._method import Chain, Method, Outcome, apply
from .._options import SHIFTS, Options
from .._similarity import reverse, solve_through, usable
from .._status import NULL, POSITIVE, TRANSIENT, Status
from .driver import affordable, reduce, unsolved

_TERMS = 1 << 13
_FLOPS = 2e10  # a step on series of n terms takes a few times n^2 m^3
_RAREST_PHASE = 1e-6  # the way back from a dual magnifies errors by the spread of the phase law


def _h(chain: Chain, options: Options, upward: bool = False) -> Outcome:
    _, length, m, _ = chain.blocks.shape
    limit = affordable(max(min(_TERMS, int((_FLOPS / m**3) ** 0.5)), 1024, 64 * length), m)
    build = functools.partial(Convolution, upward=upward, limit=limit)
    return reduce(build, chain, options, subtracts=False)


def _shifted_h_star(chain: Chain, options: Options) -> Outcome:
    """Shifts are defined on the Ramaswami dual, where H* is H with every matrix transposed."""
    flipped = np.select(
        [chain.recurrence == NULL, (chain.recurrence == POSITIVE) | chain.leak.any(axis=-1)],
        [NULL, TRANSIENT],
        POSITIVE,
    )
    chain = chain._replace(drift=-chain.drift, recurrence=flipped.astype(chain.recurrence.dtype))
    return solve_through(_h, *reverse(chain, chain.law), options)


def _h_star(chain: Chain, options: Options) -> Outcome:
    if options.shift in (None, "none"):
        return _h(chain, options, upward=True)
    outcome = unsolved(chain, np.full(len(chain.law), Status.NO_SHIFT, np.int8))
    possible = (chain.classes == 1) & usable(chain.law, _RAREST_PHASE)
    apply(_shifted_h_star, chain, options, possible, outcome)
    return outcome


H = Method(solve=_h, shifts=SHIFTS)
H_STAR = Method(solve=_h_star, shifts=SHIFTS, gives="R")
RAMASWAMI_REDUCTION = Method(solve=functools.partial(reduce, Ramaswami), shifts=SHIFTS)
