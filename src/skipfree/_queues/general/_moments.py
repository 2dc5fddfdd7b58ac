"""Moments of the length and the workload of a single server, from their ladder heights.

Both have a generating function idle (I - L)^-1, where L describes the next record height. Its
Taylor coefficients are sums of positive terms, so high moments and slowly changing phases cost no
accuracy, as they would in a recursion on the singular equation of Pollaczek and Khinchine.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._input import Array
from ..._processes._algebra import kron, row_sums, stationary_law, times
from ._series import (
    expanded,
    exponentials,
    identity,
    ladder_steps,
    overshoots,
    power_sum,
    product,
    renewed,
    scaled,
    suffix_sums,
)

if TYPE_CHECKING:
    from ._single_server import Capped, SingleServer


def _finite(values: Array) -> Array:
    """Return `values` with zeros for the moments that diverge; the caller knows which do."""
    return np.where(np.isinf(values), 0, values)


def service_series(queue: "SingleServer", order: int) -> Array:
    """Return the series of E[exp(s X); next mode | mode], in units of the mean service time."""
    moments = [law.binomial_moments(queue.service_rate, order) for law in queue.service.laws]
    series = queue.service.mixed([_finite(moment) for moment in moments]).swapaxes(0, 1)
    series[0] = queue.service.transitions
    return series


def workload_series(queue: "SingleServer", order: int) -> Array:
    """Return the series of E[exp(s V); V > 0, phase], for the workload V in mean service times."""
    capped, service, G = queue.capped_for(order), queue.service, queue.G
    step, arrival_eye = queue.busy_step(G)[:, None], np.eye(queue.arrivals.order)
    units = (queue.service_rate / queue.speed)[:, None] ** np.arange(order + 1)
    units[units > 1e250] = np.nan  # what they multiply has underflowed
    # For each law, the record that falls within a service, with the phase at that height.
    records = [
        power_sum(step, overshoots(w, _finite(t[:, : order + 2])) * units[..., None], identity(G))
        for w, t in capped.counts
    ]
    one = kron(service_series(queue, order), arrival_eye)
    within, ladder = np.zeros((2, order + 1, *G.shape))
    later = identity(G)[:, 0]
    for size in range(1, queue.arrivals.degree + 1):
        # The record falls within the first service of the batch, or within one of the others.
        within = product(one, within) if size > 1 else within
        for share, record in zip(service.shares, records, strict=True):
            within += kron(share, arrival_eye) @ later @ record[:, :, 0].swapaxes(0, 1)
        ladder += kron(np.eye(service.order), queue.steps[:, size]) @ within
        later = later @ G
    return renewed(queue.idle[:, None] @ ladder, ladder)


def length_series(queue: "SingleServer", order: int) -> Array:
    """Return the series of E[z**L; phase], for the length L at an arbitrary time."""
    capped = queue.capped_for(order)
    ladder = expanded(ladder_steps(queue.blocks(capped), queue.G), order)
    if (matters := ~queue.negligible(capped, order + 1)).any():
        ladder += np.where(matters[:, None, None], _beyond_cap(queue, capped, order), 0)
    idle = queue.idle[:, None]
    series = scaled(exponentials(np.ones(1), order), renewed(idle @ ladder, ladder))
    series[0] += idle
    return series


def _beyond_cap(queue: "SingleServer", capped: "Capped", order: int) -> Array:
    """Return what the steps beyond the cap add to the ladder of the length.

    By then each step multiplies by its dominant eigenvalue u(z) alone. They add
    E[u(z)**(M - N) - 1; M >= N] step(z)**N to A(z), and that times (zI - G)^-1 to the ladder.
    """
    step, less_one = expanded(queue.steps, order), exponentials(np.ones(1), order)
    less_one[0] = 0
    slope = _dominant_slope(queue.steps, step, less_one)
    growth = scaled(less_one, slope)
    power = np.zeros(step.shape)
    power[0] = np.eye(queue.arrivals.order)
    if capped.steps:
        power = step
        for _ in range(capped.steps.bit_length() - 1):
            power = product(power, power)
    added = np.zeros((order + 1, *queue.G.shape))
    for share, (_, tails) in zip(queue.service.shares, capped.counts, strict=True):
        total = np.zeros(slope.shape)
        for j in range(order + 1, 0, -1):
            total = scaled(growth, total)
            total[0] += _finite(tails[:, j])
        added += kron(share, scaled(scaled(slope, total), power))
    # (z - 1)(zI - G)^-1 is the limit of G, plus a part that vanishes at z = 1.
    limit, eye = stationary_law(queue.G)[:, None, :], np.eye(queue.phases)
    settled = row_sums(added)[..., None] * limit
    shifted = np.broadcast_to(-less_one[..., None, None] * eye, added.shape).copy()
    shifted[0] = queue.G - limit
    return settled + renewed(scaled(less_one, added - settled), shifted)


def _dominant_slope(steps: Array, step: Array, less_one: Array) -> Array:
    """Return the series of (u(z) - 1) / (z - 1), for the dominant eigenvalue u of the `step`."""
    order = len(step) - 1
    gains = expanded(suffix_sums(row_sums(steps)[:, 1:]), order)
    left, slope = np.zeros(gains.shape), np.zeros(gains.shape[:2])
    left[0] = stationary_law(step[0])
    inverse = np.linalg.inv(np.eye(steps.shape[-1]) - step[0] + left[0][:, None, :])
    growth = np.zeros(slope.shape)
    for j in range(order + 1):
        if j:
            growth[j] = (less_one[j:0:-1] * slope[:j]).sum(axis=0)
            drive = times(left[:j], step[j:0:-1]) - left[:j] * growth[j:0:-1, :, None]
            left[j] = times(drive.sum(axis=0), inverse)
        slope[j] = row_sums(left[: j + 1] * gains[j::-1]).sum(axis=0)
    return slope
