"""The small matrices of a queue: F(z) of each source, and h(alpha) of the service."""

from typing import NamedTuple

import numpy as np

from .._input import Array
from .._laws import Law, as_law
from .._processes import MAP, Process, SemiMarkov


class Values(NamedTuple):
    """A matrix function at several points, with the magnitudes of the terms in each entry."""

    value: Array
    slope: Array
    size: Array


class Source:
    """F(z) = sum_k blocks[k] z**k."""

    def __init__(self, blocks: Array) -> None:
        self.blocks, self.order = blocks, blocks.shape[-1]
        self.speed = float(-blocks[0].diagonal().min())
        self._flat = blocks.reshape(len(blocks), -1)
        self._slopes, self._sizes = (
            np.arange(1, len(blocks))[:, None] * self._flat[1:],
            abs(self._flat),
        )

    def __call__(self, z: Array) -> Values:
        powers, shape = np.vander(z, len(self._flat), True), (len(z), self.order, self.order)
        value = powers.real @ self._flat + 1j * (powers.imag @ self._flat)
        slope = powers.real[:, :-1] @ self._slopes + 1j * (powers.imag[:, :-1] @ self._slopes)
        return Values(*(part.reshape(shape) for part in (value, slope, abs(powers) @ self._sizes)))


class Service:
    """h(alpha)[p, q] = E[exp(alpha X); next mode q | mode p]."""

    def __init__(self, service: Process) -> None:
        self._markovian = service if isinstance(service, MAP) else None
        self._terms: list[tuple[Law, Array]] = []
        self.rate = float(service.rate)
        self.order = service.order if isinstance(service, MAP | SemiMarkov) else 1
        if isinstance(service, SemiMarkov):
            for law in dict.fromkeys(law for row in service._table for law in row if law):
                uses = np.array([[other is law for other in row] for row in service._table])
                self._terms.append((as_law(law), uses * service.transitions))
        elif self._markovian is None:
            self._terms.append((as_law(service, name="service"), np.ones((1, 1))))

    def __call__(self, alpha: Array) -> Values:
        # No zero has a positive real part, and there the transform need not exist.
        s = -np.minimum(alpha.real, 0) - 1j * alpha.imag
        if self._markovian is not None:
            spent = np.linalg.inv(s[:, None, None] * np.eye(self.order) - self._markovian.D0)
            value = spent @ self._markovian.D1
            slope = spent @ value
        else:
            value, slope = np.zeros((2, len(s), self.order, self.order), dtype=complex)
            for law, weights in self._terms:
                value += law.transform(s[None])[0, :, None, None] * weights
                slope -= law.derivative(s[None])[0, :, None, None] * weights
        size = abs(value) + abs(s)[:, None, None] * abs(slope) + np.eye(self.order)
        return Values(value, slope, size)


def shifted(eigenvalue: Array, matrix: Values) -> tuple[Array, Array]:
    """Return eigenvalue I - matrix, and the sizes of its entries."""
    diagonal = eigenvalue[:, None, None] * np.eye(matrix.value.shape[-1])
    return diagonal - matrix.value, abs(diagonal) + matrix.size
