"""Independent answers for the spectral tests."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from support import published


def paper(name):
    return published(f"nishimura_harashima_{name}")


def as_complex(pairs):
    return np.array(pairs) @ [1, 1j]


def assert_same_set(found, expected, tolerance):
    """The two lists hold the same numbers, with the same multiplicities, in any order."""
    assert len(found) == len(expected)
    distances = abs(np.subtract.outer(found, expected))
    assert distances[linear_sum_assignment(distances)].max() <= tolerance


def with_exponential_service(arrival_blocks, rate):
    """The continuous-time blocks of a BMAP/M/1 queue."""
    service = rate * np.eye(len(arrival_blocks[0]))
    return np.array([service, arrival_blocks[0] - service, *arrival_blocks[1:]])


def ring(m):
    """The arrivals of Table 1."""
    return np.array([2 * np.roll(np.eye(m), 1, axis=1) - 3 * np.eye(m), np.eye(m)])
