"""The rates at which the tails of a queue fall."""

from collections.abc import Callable

import numpy as np

from ..._input import Array
from ..._matrix_exponential import perron_root
from ..._processes._algebra import closed, row_sums
from ._traffic import Arrivals, Service

_EXACT = 2e-15


def decay_rate(
    arrivals: Arrivals, service: Service, most: Array | float = np.inf, tol: float = _EXACT
) -> Array:
    """Return the r of exp(-r x) in the tail of a single server's workload; 0 for a heavy tail.

    It is the positive root of d(h(r)) = r, with d as in `_growth` and h the spectral
    radius of E[exp(r X); next mode], or the point where h becomes infinite if that comes first.
    It is sought no further than `most`, and may fall short by the share `tol`.
    """

    def excess(r: Array) -> Array:
        gaps = service.mixed([law.tail_transform(-r[:, None])[:, 0].real for law in service.laws])
        slope = _perron_slope(closed(service.transitions), gaps, r, service.law > 0)
        return slope * _growth(arrivals, r * slope) - 1

    with np.errstate(divide="ignore"):
        ceiling = 1 / service.worst([1 / law.abscissa() for law in service.laws])
    return _rising_root(excess, arrivals.rate, np.minimum(ceiling, most), tol)


def length_decay(arrivals: Arrivals, rate: Array) -> Array:
    """Return 1 / z for the root z >= 1 of d(z) = `rate`, the decay rate of the workload."""
    ceiling = np.where(rate > 0, np.inf, 0.0)
    return 1 / (
        1 + _rising_root(lambda x: x * _growth(arrivals, x) / rate - 1, np.ones(len(rate)), ceiling)
    )


def _growth(arrivals: Arrivals, x: Array) -> Array:
    """Return d(1 + x) / x, where d(z) is the rightmost eigenvalue of D(z)."""
    gaps, batches = (
        ((1 + x[:, None]) ** np.arange(arrivals.degree)).cumsum(1),
        arrivals.blocks[:, 1:],
    )
    slope = np.where(batches > 0, gaps[..., None, None] * batches, 0).sum(axis=1)
    return _perron_slope(closed(arrivals.blocks.sum(axis=1)), slope, x, arrivals.law > 0)


def _perron_slope(base: Array, slope: Array, x: Array, recurrent: Array) -> Array:
    """Return p / x, where p is the rightmost eigenvalue of the generator `base` plus x slope.

    Only the `recurrent` phases count. An overflow gives inf.
    """
    finite = np.isfinite(x[:, None, None] * slope).all(axis=(1, 2))
    if base.shape[-1] == 1:
        return np.where(finite, slope[:, 0, 0], np.inf)
    eye, speed = np.eye(base.shape[-1]), abs(base).max(axis=(1, 2))
    inside = recurrent[:, :, None] & recurrent[:, None, :] & finite[:, None, None]
    lifted = np.where(inside, base + speed[:, None, None] * eye + x[:, None, None] * slope, 0)
    root = perron_root(lifted)
    result = (root - speed) / x
    # Near x = 0 that difference cancels. The ratio is also the mean of the row sums of `slope`
    # over the left eigenvector, which inverse iteration finds.
    if (near := finite & (root < 1.01 * speed)).any():
        shifted = (1 + 1e-13) * eye - (lifted[near] / root[near, None, None]).swapaxes(1, 2)
        left = 1.0 * recurrent[near, :, None]
        for _ in range(4):
            left = np.linalg.solve(shifted, left)
            left /= left.sum(axis=1, keepdims=True)
        result[near] = row_sums(left[..., 0] * row_sums(slope[near]))
    return np.where(finite, result, np.inf)


def _rising_root(
    excess: Callable[[Array], Array], guess: Array, ceiling: Array, tol: float = _EXACT
) -> Array:
    """Return the greatest x up to `ceiling` at which the increasing `excess` is not positive."""
    low, high, x = np.zeros(len(guess)), ceiling, np.minimum(guess, ceiling / 2)
    at_low, at_high = np.full((2, len(guess)), np.nan)
    step, was_below = 0, np.zeros(len(guess), dtype=bool)
    with np.errstate(all="ignore"):
        while (open_ := (low < (1 - tol) * high) & (high > 1e-300) & (low < 1e300)).any():
            value = np.log1p(excess(np.where(open_, x, low)))
            below, above = open_ & (value <= 0), open_ & ~(value <= 0)
            # False position with the Illinois rule; every fourth step bisects.
            at_low = np.where(below, value, np.where(above & ~was_below, at_low / 2, at_low))
            at_high = np.where(above, value, np.where(below & was_below, at_high / 2, at_high))
            low, high, was_below = np.where(below, x, low), np.where(above, x, high), below
            step += 1
            x = low + (high - low) * at_low / (at_low - at_high)
            x = np.clip(x, low * (1 + tol / 4), high * (1 - tol / 4))
            x = np.where(np.isfinite(x + at_high) & bool(step % 4), x, (low + high) / 2)
            x = np.where(np.isinf(high), 4 * low, np.where(low > 0, x, high / 8))
    return low
