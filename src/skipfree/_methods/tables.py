"""Which named methods each family has, and which keywords they honour."""

import functools

import numpy as np

from .._batch import run
from .._kernels.named import ALGORITHMS, Run
from .._limits import require_memory
from .._method import Chain, Method, Outcome
from .._options import SHIFTS, Options

_TAKE_START = ("natural", "traditional", "u-based", "newton")
_SUBSPACE = ("invariant-subspace", "invariant-subspace-schur")
_GIVE_R = ("h*", "hu", "lr*", "lru")


def _solve(name: str, is_qbd: bool, chain: Chain, options: Options) -> Outcome:
    count, length, m, _ = chain.blocks.shape
    order = m
    if name in _SUBSPACE:
        order *= max(length - 1, 2)
        require_memory(
            32.0 * order**2 * min(options.workers, count),
            f"method {name!r}, whose matrix has order {order:,},",
            "use method='newton' or 'auto'",
        )
    result = np.zeros((count, m, m))
    shift = -1 if options.shift is None else SHIFTS.index(options.shift)
    kernel = Run(chain, options, ALGORITHMS.index(name), shift, is_qbd, result)
    status, iterations, _ = run(kernel, order, options.workers, lanes=False)
    return Outcome(result, status, iterations)


def _method(name: str, *, is_qbd: bool) -> Method:
    return Method(
        solve=functools.partial(_solve, name, is_qbd),
        gives="R" if name in _GIVE_R else "G",
        shifts=SHIFTS[::-1] if name in _SUBSPACE else SHIFTS,
        start=name in _TAKE_START,
        iterative=name != "invariant-subspace-schur",
    )


QBD_METHODS = {name: _method(name, is_qbd=True) for name in ALGORITHMS}
MG1_METHODS = {name: _method(name, is_qbd=False) for name in _TAKE_START + _SUBSPACE}
