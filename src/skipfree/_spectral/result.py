"""Zeros with their null vectors, and the matrix G that they make."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ConvergenceError
from .._frozen import Frozen, read_only
from .._input import Array
from .._status import Status
from .clusters import sorted_labels

SAME = 3e-14
"""Zeros this close are one multiple zero."""
TRUSTED = 1e-10
"""The largest estimated error with which G or a boundary vector is handed out."""
_RESOLVED = 1e-8  # the same for a zero
_ROUNDING = 2e-16
_NULL = 1e-11  # a singular value that counts as zero, in a matrix whose rows have size 1


class Nulls(NamedTuple):
    """A row for each matrix."""

    vectors: Array
    shaken: Array  # the vectors as other rounding errors might have left them
    residuals: Array


def null_vectors(
    matrices: Array, sizes: Array, ranks: Array | None = None, slack: Array | float = 0.0
) -> Nulls:
    """Return a unit null vector of each matrix, and its residual with rows scaled by `sizes`.

    `ranks` picks among several independent ones; where there are too few, the first is repeated.
    `slack` is how far the error of its zero moves each row of a matrix.
    """
    sizes = np.where(sizes > 0, sizes, 1)
    scaled = matrices / sizes[..., None]
    _, values, rows = np.linalg.svd(scaled if scaled.imag.any() else scaled.real)
    each, last = np.arange(len(scaled)), scaled.shape[-1] - 1
    picked = np.full(len(scaled), last) if ranks is None else np.maximum(last - ranks, 0)
    picked = np.where(values[each, picked] <= _NULL, picked, last)
    vectors = rows[each, picked].conj().astype(complex)
    largest = vectors[each, abs(vectors).argmax(axis=1)]
    vectors *= (abs(largest) / largest)[:, None]
    residuals = np.linalg.norm((scaled @ vectors[..., None])[..., 0], axis=1)
    # Rounding mixes in each other singular vector, in inverse proportion to its value.
    blur = np.maximum((slack / sizes).max(axis=1, keepdims=True), _ROUNDING)
    shares = blur / np.maximum(values, 10 * blur) * np.exp(1j * np.arange(last + 1) ** 2)
    shares[each, picked] = 0
    return Nulls(vectors, vectors + (shares[:, None] @ rows.conj())[:, 0], residuals)


def ill_conditioned(what: str, cause: str) -> ConvergenceError:
    """Return the refusal to build `what` from null vectors."""
    return ConvergenceError(
        f"the spectral method cannot give {what} accurately: {cause}; use "
        'solve_mg1(blocks, method="auto") or solve_queue, which need no null vectors',
        status=Status.BREAKDOWN,
    )


class Zeros(Frozen):
    """(z I - A(z)) v = 0: the zeros in the closed unit disk, and their null vectors.

    Attributes
    ----------
    z : ndarray of complex
        The zeros by falling real part, each as often as its multiplicity.
    multiplicity : ndarray of int
        The multiplicity of each entry of `z`.
    minimal : ndarray of bool
        Marks the m eigenvalues of G. The others lie on the unit circle, and exist only if the
        chain is not positive recurrent.
    vectors : ndarray of complex
        Column i is a right null vector of length 1 for ``z[i]``. A multiple zero has as many
        independent columns as exist; the rest repeat one of them.
    residuals : ndarray
        The length of (z I - A(z)) v for each zero, with rows scaled to the size of their terms.
    errors : ndarray
        An estimate of the error of each zero.
    iterations : int
        The most Newton steps that one zero took.
    """

    z: Array
    multiplicity: Array
    minimal: Array
    vectors: Array
    residuals: Array
    errors: Array
    iterations: int
    _shaken: Array

    def _arrange(self, z: Array, errors: Array, minimal: Array, iterations: int) -> Array:
        """Store the zeros in order, and return that order."""
        if not errors.max() <= _RESOLVED:
            worst = errors.argmax()
            raise ill_conditioned(
                "the zeros",
                f"rounding leaves the one at {z[worst]:.6g} open by {errors[worst]:.1e}",
            )
        noise = np.maximum(4 * errors, 1e-16) * (errors > 0)
        z = np.where(abs(z.imag) <= noise, z.real, z)
        labels = sorted_labels(z, SAME)
        order = np.lexsort((errors, ~minimal, labels))
        self._labels = labels = labels[order]
        self._set(z=z[order], errors=errors[order], minimal=minimal[order])
        self._set(multiplicity=np.bincount(labels)[labels], iterations=iterations)
        return order

    @functools.cached_property
    def G(self) -> Array:
        """G = V diag(z) V^-1, over the `minimal` zeros and their null vectors V.

        Its entries have absolute accuracy. If V is too ill-conditioned for an error of 1e-10,
        this raises `ConvergenceError`.
        """
        G = self._built("G", lambda z, basis: np.linalg.solve(basis.T, (basis * z).T).T)
        fault = max(abs(G.imag).max(), -G.real.min(), G.real.sum(axis=1).max() - 1)
        if not fault <= TRUSTED:
            raise ill_conditioned("G", f"the result is {fault:.1e} from being substochastic")
        return read_only(np.ascontiguousarray(np.maximum(G.real, 0)))

    def _built(self, what: str, build: Callable[[Array, Array], Array]) -> Array:
        """Return `build(z, vectors)` for the minimal zeros, unless their errors would spoil it.

        Independent null vectors are not enough: one whose zero lies beside a zero outside the
        disk is itself uncertain. So the result is built again from disturbed ones.
        """
        z, errors = self.z[self.minimal], self.errors[self.minimal]
        basis = self.vectors[:, self.minimal]
        values = np.linalg.svd(basis, compute_uv=False)
        error = max(errors.max(), self.residuals.max(), _ROUNDING)
        if not error * values[0] <= TRUSTED * values[-1]:
            condition = values[0] / max(values[-1], 1e-300)
            raise ill_conditioned(
                what,
                f"the null vectors have condition number {condition:.1e}, and the zeros errors "
                f"up to {error:.1e}",
            )
        try:
            result = build(z, basis)
            other = build(
                z + errors * np.exp(1j * np.arange(len(z))), self._shaken[:, self.minimal]
            )
        except np.linalg.LinAlgError:
            raise ill_conditioned(what, "its equations are singular") from None
        if not (change := abs(result - other).max()) <= TRUSTED:
            raise ill_conditioned(what, f"rounding in the null vectors moves it by {change:.1e}")
        return result

    def __len__(self) -> int:
        return len(self.z)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self)} in the closed unit disk, "
            f"{self._labels[-1] + 1} distinct, error {self.errors.max():.1e}>"
        )
