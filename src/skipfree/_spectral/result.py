"""Zeros with their null vectors, and the matrix G that they make."""

import functools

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
_NULL = 1e-11  # a singular value that counts as zero, in a matrix whose rows have size 1


def null_vectors(matrices: Array, sizes: Array, ranks: Array | None = None) -> tuple[Array, Array]:
    """Return a unit null vector of each matrix, and its residual with rows scaled by `sizes`.

    `ranks` picks among several independent ones; where there are too few, the first is repeated.
    """
    scaled = matrices / np.where(sizes > 0, sizes, 1)[..., None]
    _, values, rows = np.linalg.svd(scaled if scaled.imag.any() else scaled.real)
    each, last = np.arange(len(scaled)), scaled.shape[-1] - 1
    picked = np.full(len(scaled), last) if ranks is None else np.maximum(last - ranks, 0)
    picked = np.where(values[each, picked] <= _NULL, picked, last)
    vectors = rows[each, picked].conj().astype(complex)
    largest = vectors[each, abs(vectors).argmax(axis=1)]
    vectors *= (abs(largest) / largest)[:, None]
    return vectors, np.linalg.norm((scaled @ vectors[..., None])[..., 0], axis=1)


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
        basis, z = self.vectors[:, self.minimal], self.z[self.minimal]
        self._check_basis(basis, "G")
        G = np.linalg.solve(basis.T, (basis * z).T).T
        fault = max(abs(G.imag).max(), -G.real.min(), G.real.sum(axis=1).max() - 1)
        if not fault <= TRUSTED:
            raise ill_conditioned("G", f"the result is {fault:.1e} from being substochastic")
        return read_only(np.ascontiguousarray(np.maximum(G.real, 0)))

    def _check_basis(self, basis: Array, what: str) -> None:
        """Raise if solving with `basis` would magnify the errors beyond trust."""
        values = np.linalg.svd(basis, compute_uv=False)
        error = max(self.errors.max(), self.residuals.max(), 2e-16)
        if not error * values[0] <= TRUSTED * values[-1]:
            condition = values[0] / max(values[-1], 1e-300)
            raise ill_conditioned(
                what,
                f"the null vectors have condition number {condition:.1e}, and the zeros errors "
                f"up to {error:.1e}",
            )

    def __len__(self) -> int:
        return len(self.z)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self)} in the closed unit disk, "
            f"{self._labels[-1] + 1} distinct, error {self.errors.max():.1e}>"
        )
