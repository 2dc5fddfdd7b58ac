"""The number in a queue that is the level of a chain, plus a bounded count."""

from typing import Literal, Protocol

import numpy as np

from ..._distribution import LevelDistribution
from ..._input import Array
from ..._limits import require_memory
from ..._stationary.ramaswami import LEVEL, RecursiveLevels
from ..._stationary.table import widened
from ..._status import Status
from ._batch import Batch, Partial
from ._series import expanded, moment_from, product

LevelCurve = Literal["pmf", "sf"]
_SUMMED = 4096  # levels up to which a small cdf is a sum
_FAINT = 1e-280  # below this, the blocks that have underflowed may count


class Source(Protocol):
    """A queue whose length has the generating function Y(z) kernel(z), for a row Y by phase."""

    batch: Batch
    servers: int

    def kernel(self, arriving: bool) -> Array:
        """Return the kernel, (models, K, phases), for an arriving customer or for any time."""

    def level_curve(self, which: LevelCurve, kernel: Array, points: Array) -> Array:
        """Return `convolved` for the chain."""

    def level_series(self, order: int) -> tuple[Array, Array]:
        """Return the Taylor series of Y, and whether its last term is infinite."""

    def level_decay(self) -> Array:
        """Return the limit of the ratio of consecutive tail probabilities."""


def convolved(levels: RecursiveLevels, which: LevelCurve, kernel: Array, points: Array) -> Array:
    """Return the pmf or sf of the level plus a count, which `kernel` weighs for each phase."""
    require_memory(
        32 * kernel.size * points.shape[1], "these probabilities", "ask for fewer at a time"
    )
    wanted = points[..., None] - np.arange(kernel.shape[1])
    values = by_phase(levels, which, np.maximum(wanted, 0))
    below = (wanted < 0)[..., None]
    if which == "pmf":
        values = np.where(below, 0, values)
    elif below.any():
        values = values + below * by_phase(
            levels, "pmf", np.zeros((len(points), 1, 1), dtype=np.int64)
        )
    return np.einsum("mpki,mki->mp", values, kernel)


def by_phase(levels: RecursiveLevels, which: LevelCurve, wanted: Array) -> Array:
    """Return the probabilities at or above the `wanted` levels, with phases on a last axis."""

    def hook(points: Array) -> Array:
        if which == "sf":
            return levels._above(points)
        return widened(*levels._read(points, levels._terms.head, "values", LEVEL))

    if (wanted == wanted[:1]).all():
        distinct, back = np.unique(wanted[0].ravel(), return_inverse=True)
        rows = hook(np.broadcast_to(distinct, (len(wanted), len(distinct))))[:, back]
    else:
        rows = hook(wanted.reshape(len(wanted), -1))
    return rows.reshape(*wanted.shape, rows.shape[-1])


class QueueLength(Partial, LevelDistribution):
    """The number of customers in a queue with general service times."""

    def __init__(self, source: Source, arriving: bool) -> None:
        super().__init__(source.batch)
        self._source, self._arriving = source, arriving

    def _curve(self, which: LevelCurve, points: Array) -> Array:
        return self._source.level_curve(which, self._source.kernel(self._arriving), points)

    def _pmf(self, points: Array) -> Array:
        return self._solved(lambda at: self._curve("pmf", at), points)

    def _sf(self, points: Array) -> Array:
        return self._solved(lambda at: self._curve("sf", at), points)

    def _logsf(self, points: Array) -> Array:
        return self._solved(self._logs, points)

    def _logs(self, points: Array) -> Array:
        values = self._curve("sf", points)
        logs = np.log(values)
        if (near := values > 0.9).any():
            logs = np.where(near, np.log1p(-self._below(np.where(near, points, 0))), logs)
        if (deep := values < _FAINT).any():
            logs = np.where(deep, self._extended(np.where(deep, points, 0), deep), logs)
        return logs

    def _extended(self, points: Array, deep: Array) -> Array:
        """Return the log of the tail at the `deep` points, along the line that it has joined."""
        slope, period = np.log(self._source.level_decay())[:, None], self._source.servers
        message = (
            "this far out the tail of the length is below the range of doubles, and not yet "
            "geometric; ask for a lower level"
        )
        wanted = deep.any(axis=1, keepdims=True)
        self._batch.require(((slope < 0) | ~wanted)[:, 0], message, Status.TOO_LARGE)
        top = np.where(wanted, np.minimum(period + np.log(_FAINT) / slope, 2.0**62), 0)
        top = top.astype(np.int64)
        while (faint := (self._curve("sf", top) < _FAINT) & (top > 0)).any():
            top = np.where(faint, top - top // 16 - 1, top)
        # Batches and servers can leave a ripple, whose period divides the number of servers.
        last = np.where(deep, top - (top - points) % period, 0)
        first = last - period * (last // (8 * period) + 1)
        ends = self._curve("sf", np.maximum(np.hstack([first, last]), 0))
        start, end = np.hsplit(np.log(ends), 2)
        logs = end + slope * (points - last)
        doubt = abs((end - start) / (last - first) - slope) * (points - last)
        straight = (first >= 0) & (doubt <= 1e-8 * abs(logs)) & np.isfinite(logs)
        self._batch.require((straight | ~deep).all(axis=1), message, Status.TOO_LARGE)
        return logs

    def _cdf(self, points: Array) -> Array:
        return self._solved(self._below, points)

    def _below(self, points: Array) -> Array:
        values = 1 - self._curve("sf", points)
        small = (values < 0.5) & (points < _SUMMED)
        if small.any():
            wanted = np.where(small, points, 0)
            levels = np.minimum(np.arange(wanted.max() + 1), wanted.max(axis=1, keepdims=True))
            sums = self._curve("pmf", levels).cumsum(axis=1)
            values = np.where(small, np.take_along_axis(sums, wanted, axis=1), values)
        return values

    def _raw_moment(self, order: int) -> Array:
        series, infinite = self._source.level_series(order)
        kernel = expanded(self._source.kernel(self._arriving), order)[..., None]
        coefficient = product(series, kernel)[order, :, 0, 0]
        return np.where(infinite, np.inf, moment_from(coefficient, order))

    def _decay_rate(self) -> Array:
        return self._solved(self._source.level_decay)
