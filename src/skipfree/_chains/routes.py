"""Which chain a method for G is given, so that it yields the G or R that was asked for."""

from functools import partial

import numpy as np

from .._method import Chain, Method, Outcome, apply
from .._options import Options
from .._similarity import Solver, reverse, solve_through, twist, usable
from .._solution import failures
from .._status import NULL, TRANSIENT, Status

_MILD_WEIGHTS = 1e-3
"""An optional dual magnifies errors by the spread of its weights, so that must be moderate."""


def solve_for_g(method: Method, chain: Chain, options: Options) -> Outcome:
    """Solve M/G/1-type chains, the transient ones through the combined dual."""
    transient = (chain.recurrence == TRANSIENT) & ~chain.leak.any(axis=-1)
    if not transient.any():
        return method.solve(chain, options)
    dual = twist(chain, transient, options.workers, _MILD_WEIGHTS)
    return solve_through(method.solve, *dual, options)


def solve_for_r(method: Method, dual: str, chain: Chain, options: Options) -> Outcome:
    """Solve GI/M/1-type chains through a dual. `chain` has their blocks, read as of M/G/1 type."""
    solve = partial(_solve_reversed, method, dual)
    outcome = _unsolved(chain)
    irreducible = (chain.classes == 1) & usable(chain.law)
    apply(partial(_as_a_whole, solve), chain, options, irreducible, outcome)
    apply(partial(_class_by_class, solve), chain, options, ~irreducible, outcome)
    return outcome


def _unsolved(chain: Chain) -> Outcome:
    count, m = chain.law.shape
    status = np.full(count, Status.BREAKDOWN, np.int8)
    return Outcome(np.zeros((count, m, m)), status, np.zeros(count, np.intc))


def _solve_reversed(method: Method, dual: str, chain: Chain, options: Options) -> Outcome:
    """Solve a Ramaswami dual. Its own combined dual is the Bright dual of the original."""
    leaky = chain.leak.any(axis=-1)
    if dual == "auto":
        wanted = (chain.recurrence == TRANSIENT) & ~leaky
    else:
        wanted = (chain.recurrence != NULL) & (dual == "bright")
    chain, similarity = twist(chain, wanted, options.workers)

    def solve_those_it_can(chain: Chain, options: Options) -> Outcome:
        outcome = _unsolved(chain)
        allowed = np.asarray(method.defective | ~chain.leak.any(axis=-1))
        apply(method.solve, chain, options, allowed, outcome)
        return outcome

    return solve_through(solve_those_it_can, chain, similarity, options)


def _as_a_whole(solve: Solver, chain: Chain, options: Options) -> Outcome:
    return solve_through(solve, *reverse(chain, chain.law), options)


def _class_by_class(solve: Solver, chain: Chain, options: Options) -> Outcome:
    from .reducible import couple, separate

    apart, laws = separate(chain, options.workers)
    outcome = _unsolved(chain)

    def solve_with_laws(part: Chain, options: Options) -> Outcome:
        return solve_through(solve, *reverse(part, laws[usable(laws)]), options)

    apply(solve_with_laws, apart, options, usable(laws), outcome)
    couple(chain, outcome.matrix, np.flatnonzero(~failures(outcome.status)))
    return outcome
