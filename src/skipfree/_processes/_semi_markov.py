"""Times whose law follows a Markov chain of modes."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ModelError
from .._input import Array, as_matrix, batch_shape
from ._algebra import row_sums, stationary_law
from ._base import Process, Renewal, as_process, markov_covariance
from ._checks import Checks

Table = tuple[tuple[Renewal | None, ...], ...]


class SemiMarkov(Process):
    """P(next mode = j, X <= x | mode = i) = transitions[i, j] F_ij(x): correlated service times.

    Parameters
    ----------
    transitions : array_like, shape (..., n, n)
        Probabilities of the next customer's mode, with one closed class.
    laws : sequence
        Either n laws, F_ij = laws[i], or n rows of n laws, F_ij = laws[i][j], where None will do
        for a transition that never happens. A law is a `PH`, a `Deterministic` or a frozen
        `scipy.stats` distribution. Their batches broadcast.

    Attributes
    ----------
    transitions : ndarray
    laws : tuple
        The laws, in the layout given.
    order : int
        The number of modes, n.

    Examples
    --------
    >>> import skipfree
    >>> laws = [skipfree.Deterministic(1.0), skipfree.Deterministic(3.0)]
    >>> service = skipfree.SemiMarkov([[0.75, 0.25], [0.25, 0.75]], laws)
    >>> float(service.mean()), float(service.lag_correlation(1))
    (2.0, 0.5)
    """

    transitions: Array
    laws: tuple[Any, ...]
    order: int
    _transitions: Array
    _table: Table  # the law of every transition, whichever layout was given

    def __init__(self, transitions: ArrayLike, laws: Any) -> None:
        steps, eps = as_matrix("transitions", transitions)
        order = steps.shape[-1]
        given = _row("laws", laws, order)
        if any(isinstance(row, list | tuple | np.ndarray) for row in given):
            layout: tuple[Any, ...] = tuple(
                tuple(
                    None if law is None else _law(f"laws[{i}][{j}]", law)
                    for j, law in enumerate(_row(f"laws[{i}]", row, order))
                )
                for i, row in enumerate(given)
            )
        else:
            layout = tuple(_law(f"laws[{i}]", law) for i, law in enumerate(given))
        table = _tabulated(layout)
        present = {f"laws[{i}][{j}]": law for i, j, law in _cells(table)}
        shapes = {name: law.shape for name, law in present.items()}
        checks = Checks(batch_shape(transitions=steps.shape[:-2], **shapes), order**2)
        for law in present.values():
            checks.inherit(law.status)
        steps = checks.probabilities("transitions", steps, 2, eps)
        checks.one_class("`transitions`", steps)
        checks.refuse(
            (steps > 0) & np.array([[law is None for law in row] for row in table]),
            lambda at, move: (
                f"`laws[{move[0]}][{move[1]}]` is None, but that transition has probability "
                f"{steps[at]:g}; give it a law"
            ),
        )
        self._fill(steps, layout, checks)

    def _fill(self, steps: Array, layout: tuple[Any, ...], checks: Checks) -> Self:
        order = len(layout)
        steps = checks.mended(checks.spread(steps, 2), 1 / order)
        self._adopt(checks)
        self._set(_transitions=steps, _table=_tabulated(layout), order=order)
        self._set(transitions=self._masked(steps), laws=layout)
        return self

    @functools.cached_property
    def _law(self) -> Array:
        """The stationary law of the mode, from customer to customer."""
        return stationary_law(self._transitions)

    @property
    def _weights(self) -> Array:
        """The long-run share of each transition."""
        return self._law[..., None] * self._transitions

    def _by_transition(self, measure: Callable[[Renewal], Array]) -> Array:
        """Return the `measure` of each transition's law, with zeros for those that do not recur."""
        values, measure = np.zeros(self._transitions.shape), functools.cache(measure)
        for i, j, law in _cells(self._table):
            values[..., i, j] = measure(law)
        return np.where(self._weights > 0, values, 0.0)

    def _average(self, values: Array) -> Array:
        return row_sums(row_sums(self._weights * values))

    def _moment(self, order: int) -> Array:
        return self._average(self._by_transition(lambda law: law._moment(order)))

    def _centred(self) -> Array:
        """Return each transition's mean less the whole mean, exactly zero if all are alike."""
        means = self._by_transition(lambda law: law._moment(1))
        gaps = np.where(self._weights > 0, means - means.max(axis=(-2, -1), keepdims=True), 0.0)
        return np.where(self._weights > 0, gaps - self._average(gaps)[..., None, None], 0.0)

    def _variance(self) -> Array:
        within = self._average(self._by_transition(lambda law: law._variance()))
        return np.where(np.isinf(within), np.inf, within + self._average(self._centred() ** 2))

    def _covariance(self, lags: list[int]) -> Array:
        timed = self._transitions * self._centred()
        return markov_covariance(self._law, self._transitions, timed, lags)

    def _stretched(self, factor: Array, checks: Checks) -> Self:
        def stretch(item: Any) -> Any:
            if isinstance(item, tuple):
                return tuple(map(stretch, item))
            return None if item is None else item._stretched(factor, checks)

        return object.__new__(type(self))._fill(self._transitions, stretch(self.laws), checks)

    @property
    def _entries(self) -> int:
        return self.order**2

    def _summary(self) -> str:
        return f"{self.order} modes, "


def _row(name: str, laws: Any, order: int) -> list[Any]:
    if not isinstance(laws, list | tuple | np.ndarray) or getattr(laws, "ndim", 1) == 0:
        raise ModelError(f"`{name}` must be a list with one entry for each of the {order} modes")
    if len(laws) != order:
        raise ModelError(f"`{name}` has {len(laws)} entries, but `transitions` has {order} modes")
    return list(laws)


def _law(name: str, value: Any) -> Renewal:
    law = as_process(name, value)
    if not isinstance(law, Renewal):
        raise ModelError(
            f"`{name}` is a {type(law).__name__}, but must be the law of one time: a PH, a "
            "Deterministic or a frozen scipy.stats distribution"
        )
    return law


def _tabulated(layout: tuple[Any, ...]) -> Table:
    return tuple(row if isinstance(row, tuple) else (row,) * len(layout) for row in layout)


def _cells(table: Table) -> list[tuple[int, int, Renewal]]:
    return [(i, j, law) for i, row in enumerate(table) for j, law in enumerate(row) if law]
