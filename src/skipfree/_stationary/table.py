"""The values of a recursion y_n = f_n + y_(n-1) R_1 + ... + y_(n-d) R_d, computed on demand.

Levels come in chunks that double in length, and a model gets only the chunks that it is asked
about. How a level is reached depends on the model alone, so that a value never depends on what was
asked before:

- by the recursion itself, or by its FFT form when the chunk and d are both long;
- as a multiple of an earlier chunk, once one has ended in a multiple of the state it began with.
  No term is negative, so the bounds on that ratio hold for ever after;
- from `limit` on, by powers of the companion matrix. If that is too large, the level is refused.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from .._batch import run
from .._errors import ModelError
from .._input import Array
from .._kernels.stationary import Leap, Walk
from .._limits import require_memory
from .._status import Status
from . import fourier

Part = Literal["values", "sums", "below"]

_FIRST_CHUNK = 32
_LARGEST_COMPANION = 512
_SETTLES_FROM = 512  # over fewer levels the rounding of one would outweigh that of all
_MOST_VALUES = 1 << 23  # levels times phases, for one model
_PROBE_TERMS = 1 << 27  # a fraction of a second


def widened(mantissas: Array, exponents: Array) -> Array:
    """Return mantissas * 2**exponents; `mantissas` may have more axes at the end."""
    if not exponents.any():
        return mantissas
    exponents = np.clip(exponents, -4000, 4000)
    exponents = exponents.reshape(exponents.shape + (1,) * (mantissas.ndim - exponents.ndim))
    whole = np.ceil(exponents)
    return np.ldexp(mantissas * np.exp2(exponents - whole), whole.astype(np.intc))


class Chunk(NamedTuple):
    """Consecutive levels of some models, along the first axis of each field."""

    values: Array
    """(n, levels, 2, m), to be multiplied by 2**`exponents`."""
    sums: Array
    """(n, levels, 2): the same, summed over the phases."""
    exponents: Array
    below: Array
    """(n, levels): the first of the two sums, unscaled and added up from level 0."""
    window: Array
    """(n, 2, d m): the last d levels, on the scale of the last."""
    growth: Array
    """(n,): log2 of the factor by which the chunk repeats from here on, or NaN if it does not."""


def _power_of_two(least: int) -> int:
    return 1 << (max(least, 1) - 1).bit_length()


class Table:
    """The recursions of a flat batch, from the `weights` and `forcing` of its terms."""

    def __init__(self, weights: Array, forcing: Array, workers: int) -> None:
        self.weights, self.forcing, self.workers = weights, forcing, workers
        # Each chunk comes with the place of every model in it, or -1. The tuple is only ever
        # replaced, so threads need no lock: at worst two of them do the same work.
        self.chunks: tuple[tuple[Array, Chunk], ...] = ()
        _, span, m = weights.shape
        self.leaps = span <= _LARGEST_COMPANION
        self.free = _power_of_two(forcing.shape[1])
        least = 2 * max(self.free, _SETTLES_FROM)
        if self.leaps:
            self.limit = self.probe = max(least, _power_of_two(4 * span * span // m))
        else:
            self.limit = max(least, _power_of_two(_MOST_VALUES // m))
            self.probe = min(_power_of_two(_PROBE_TERMS // (span * m)), self.limit)
            self.probe *= self.probe >= least

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "chunks": ()}

    def read(self, levels: Array, part: Part, row: int) -> tuple[Array, Array]:
        """Return mantissas and exponents at `levels`, (models, count); zeros where it is negative.

        "below" is NaN beyond the chunks.
        """
        phases = self.weights.shape[2:] if part == "values" else ()
        values, exponents = np.zeros(levels.shape + phases), np.zeros(levels.shape)
        models, places = (levels >= 0).nonzero()
        left = levels[models, places]
        first, number, previous = 0, 0, None
        while left.size:
            if first == self.probe and (far := left >= self.limit).any():
                at = models[far], places[far]
                values[at], exponents[at] = self._leap(previous, models[far], left[far], part, row)
                models, places, left = models[~far], places[~far], left[~far]
                continue
            slots, chunk = previous = self._chunk(number, first, models, previous)
            length, slot = chunk.below.shape[1], slots[models]
            done = (left < first + length) | ~np.isnan(chunk.growth[slot])
            rounds, offset = np.divmod(left[done] - first, length)
            at, slot = (models[done], places[done]), slot[done]
            if part == "below":
                values[at] = np.where(rounds, np.nan, chunk.below[slot, offset])
            else:
                values[at] = getattr(chunk, part)[slot, offset, row]
                growth = np.where(rounds, chunk.growth[slot], 0)
                exponents[at] = chunk.exponents[slot, offset] + rounds * growth
            models, places, left = models[~done], places[~done], left[~done]
            first, number = first + length, number + 1
        return values, exponents

    def _chunk(
        self, number: int, first: int, models: Array, previous: tuple[Array, Chunk] | None
    ) -> tuple[Array, Chunk]:
        """Return chunk `number`, which starts at level `first`, with at least those `models`."""
        known = self.chunks
        slots, chunk = known[number] if number < len(known) else (None, None)
        slots = np.full(len(self.weights), -1) if slots is None else slots.copy()
        missing = np.zeros(len(slots), bool)
        missing[models] = True
        rows = np.flatnonzero(missing & (slots < 0))
        if chunk is not None and not rows.size:
            return slots, chunk
        slots[rows] = slots.max() + 1 + np.arange(rows.size)
        more = self._computed(first, rows, previous)
        if chunk is not None:
            more = Chunk(*map(np.concatenate, zip(chunk, more, strict=True)))
        if number <= len(known):
            self.chunks = (*known[:number], (slots, more), *known[number + 1 :])
        return slots, more

    def _computed(self, first: int, rows: Array, previous: tuple[Array, Chunk] | None) -> Chunk:
        length, (_, span, m) = first or _FIRST_CHUNK, self.weights.shape
        require_memory(
            8 * rows.size * (first + 2 * length) * (2 * m + 4),
            f"{first + length:,} levels of {rows.size:,} models",
            "ask for lower levels, or of fewer models at a time",
        )
        if previous is None:
            start, exponent, total = np.zeros((rows.size, 2, span)), *np.zeros((2, rows.size))
        else:
            slot, last = previous[0][rows], previous[1]
            start, exponent, total = (
                last.window[slot],
                last.exponents[slot, -1],
                last.below[slot, -1],
            )
        weights, window = (
            self.weights if rows.size == len(self.weights) else self.weights[rows],
            start.copy(),
        )
        values, exponents = np.empty((rows.size, length, 2, m)), np.empty((rows.size, length))
        state = (window, exponent.copy(), values, exponents)
        if first >= self.free and fourier.pays(length, span // m, m):
            drop = last.exponents[slot, 0] - exponent
            slopes = (np.log2(last.sums[slot, -1, 1] / last.sums[slot, 0, 1]) - drop) / (
                first / 2 - 1
            )
            for k, slope in enumerate(slopes):
                one = [field[k : k + 1] for field in state]
                if not fourier.advance(weights[k], slope, *(field[0] for field in one)):
                    run(Walk(weights[k : k + 1], None, first, *one), m, lanes=False)
        else:
            forcing = self.forcing[rows] if first < self.free else None
            run(Walk(weights, forcing, first, *state), m, self.workers, lanes=False)
        sums = np.einsum("...i->...", values)
        below = total[:, None] + widened(sums[..., 0], exponents).cumsum(axis=1)
        growth = np.where(sums[:, -1, 1] == 0, -np.inf, np.nan)
        if first >= max(self.free, _SETTLES_FROM):
            ratio = sums[:, -1, 1] / last.sums[slot, -1, 1]
            alike = abs(window - ratio[:, None, None] * start) <= length * 2.0**-52 * window
            steady = np.log2(ratio) + (exponents[:, -1] - exponent)
            growth = np.where(alike.all(axis=(1, 2)) & (steady < 0), steady, growth)
        return Chunk(values, sums, exponents, below, window, growth)

    def _leap(
        self,
        previous: tuple[Array, Chunk] | None,
        models: Array,
        levels: Array,
        part: Part,
        row: int,
    ) -> tuple[Array | float, Array | float]:
        """Return mantissas and exponents at `levels` of `models`, which are in order."""
        if previous is None or not self.leaps:
            raise ModelError(
                f"level {levels.max():,} is out of reach: this chain has too many blocks and "
                f"phases for a closed form, and its recursion stops at {self.limit:,} levels; ask "
                "for lower ones, and extend the tail with `decay_rate`",
                status=Status.TOO_LARGE,
            )
        if part == "below":
            return np.nan, 0.0
        rows, starts, model = np.unique(models, return_index=True, return_inverse=True)
        place, m = np.arange(models.size) - starts[model], self.weights.shape[2]
        shape = (rows.size, place.max() + 1)
        require_memory(
            16 * (m + 1) * shape[0] * shape[1], "these levels", "ask for fewer at a time"
        )
        steps, values, exponents = (
            np.full(shape, -1, np.int64),
            np.empty((*shape, 2, m)),
            np.empty(shape),
        )
        steps[model, place] = levels - self.probe
        slot, last = previous[0][rows], previous[1]
        exponent = last.exponents[slot, -1]
        slope = (exponent - last.exponents[slot, 0]) / last.exponents.shape[1]
        kernel = Leap(self.weights[rows], last.window[slot], slope, steps, values, exponents)
        run(kernel, self.weights.shape[1], self.workers, lanes=False)
        found = values[model, place, row]
        return found if part == "values" else found.sum(axis=1), (exponents + exponent[:, None])[
            model, place
        ]
