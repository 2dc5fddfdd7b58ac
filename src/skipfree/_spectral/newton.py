"""Newton's method from a given start, for one determinant or a system of them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ConvergenceError, ModelError
from .._frozen import Frozen, read_only
from .._input import Array, as_count, as_real
from .._kernels.determinant import Function, Newton, Polynomial, Symbol, traces
from .._status import Status
from .result import null_vectors

_EPS = np.finfo(float).eps
_NOT_A_ZERO = 1e-8


class NewtonSolution(Frozen):
    """det R(z) = 0 and R(z) vector = 0: what Newton's method reached.

    Attributes
    ----------
    z : complex or ndarray
        The zero; for a system, one value for each variable.
    vector : ndarray or tuple of ndarray
        A right null vector of length 1; for a system, one for each matrix.
    residual : float
        The length of R(z) vector, with each row of R scaled to the size of its terms.
    iterations : int
    iterates : ndarray
        The start and every later point.
    """

    z: Any
    vector: Any
    residual: float
    iterations: int
    iterates: Array

    def __init__(self, iterates: list[Any], vector: Any, residual: float) -> None:
        trail = read_only(np.array(iterates))
        self._set(z=trail[-1], vector=vector, residual=float(residual))
        self._set(iterations=len(trail) - 1, iterates=trail)

    def __repr__(self) -> str:
        return (
            f"<NewtonSolution: z = {self.z}, {self.iterations} iterations, "
            f"residual {self.residual:.1e}>"
        )


def as_complex(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a complex copy of `value`."""
    try:
        if np.asarray(value).dtype.kind in "US" or value is None:
            raise TypeError
        array = np.array(value, dtype=complex, order="C")
    except (TypeError, ValueError):
        raise ModelError(f"`{name}` must be a rectangular array of numbers") from None
    if finite and not np.isfinite(array).all():
        raise ModelError(f"`{name}` holds {array[~np.isfinite(array)][0]}; pass finite numbers")
    return array


def _square(name: str, value: Any, order: int | None = None) -> Array:
    matrix = as_complex(name, value, finite=False)
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    wanted = order or (len(matrix) if matrix.size else 1)
    if matrix.shape != (wanted, wanted):
        raise ModelError(
            f"`{name}` returned shape {matrix.shape}, but must return a {wanted} x {wanted} matrix"
        )
    return matrix


def function_symbol(name: str, function: Any, derivative: Any, probe: complex) -> Symbol:
    """Return the symbol of a user's function, whose order is read at `probe`."""
    if not callable(derivative):
        raise ModelError(f"`{name}` is a function, so `derivative` must be one too")
    order = len(_square(name, function(np.complex128(probe))))

    def evaluate(point: complex) -> tuple[Array, Array, Array]:
        z = np.complex128(point)
        value, slope = (
            _square(name, function(z), order),
            _square("derivative", derivative(z), order),
        )
        return value, slope, abs(value) + abs(z) * abs(slope)

    return Function(evaluate, order)


def _limits(tol: float | None, max_iter: int) -> tuple[float, int]:
    given = as_real("tol", 0 if tol is None else tol)[0]
    if given.ndim or not 0 <= given < 1:
        raise ModelError(f"`tol` must be one number from 0 to below 1, not {tol!r}")
    return max(float(given), _EPS), as_count("max_iter", max_iter, 1)


def _stuck(z: Any) -> ConvergenceError:
    return ConvergenceError(
        f"Newton's method broke down at z = {z}, where the matrix is not finite or its "
        "determinant has no slope; try another `start`",
        status=Status.BREAKDOWN,
    )


def _exhausted(z: Any, max_iter: int) -> ConvergenceError:
    return ConvergenceError(
        f"Newton's method was at z = {z} after {max_iter} iterations; start nearer a zero (a real "
        "`start` never leaves the real axis of a real problem), or raise `max_iter`"
    )


def _null_vector(
    z: Any, value: Array, size: Array, slack: Array, tol: float
) -> tuple[Array, float]:
    """Return the null vector and its residual; `slack` is the change of R over the scale of z."""
    if not np.isfinite(value).all():
        raise _stuck(z)
    vectors, _, residuals = null_vectors(value[None], (size + slack).sum(axis=1)[None])
    if residuals[0] > max(_NOT_A_ZERO, 100 * tol):
        raise _stuck(z)
    return read_only(vectors[0]), residuals[0]


def newton(
    matrix: ArrayLike | Callable[[complex], ArrayLike],
    start: complex,
    derivative: Callable[[complex], ArrayLike] | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 200,
) -> NewtonSolution:
    """det R(z) = 0, by the iteration z <- z - 1 / trace(R(z)^-1 R'(z)).

    Each step inverts one matrix. This is Theorem 1 of Nishimura and Harashima (2000).

    Parameters
    ----------
    matrix : array_like, shape (K, m, m), or callable
        The coefficients of R(z) = sum_k matrix[k] z**k, real or complex; or the function R.
    start : complex
    derivative : callable, optional
        The function R', if `matrix` is a function.
    tol : float, optional
        Stop at a step this small relative to |z|, or to min(|start|, 1) if that is larger. By
        default, go on until rounding takes over.
    max_iter : int

    Returns
    -------
    NewtonSolution

    Raises
    ------
    ConvergenceError
        If the iteration reaches no zero.

    Examples
    --------
    >>> from skipfree import spectral
    >>> found = spectral.newton([[[0, -2], [-1, 0]], [[1, 0], [0, 1]]], 1.0)
    >>> round(float(found.z.real), 12)
    1.414213562373
    """
    first, (tol, max_iter) = as_complex("start", start), _limits(tol, max_iter)
    if first.ndim:
        raise ModelError(f"`start` has shape {first.shape}, but must be one number")
    if callable(matrix):
        symbol = function_symbol("matrix", matrix, derivative, complex(first))
    else:
        terms = as_complex("matrix", matrix)
        terms = terms[:, None, None] if terms.ndim == 1 else terms
        if terms.ndim != 3 or terms.shape[1] != terms.shape[2] or not terms.size:
            raise ModelError(
                f"`matrix` has shape {terms.shape}, but must be a function or the square "
                "coefficients of a polynomial, (K, m, m)"
            )
        if derivative is not None:
            raise ModelError("`derivative` goes with a function; a polynomial has its own")
        symbol = Polynomial(terms)
    floor = min(abs(complex(first)), 1.0)
    search, iterates = Newton(symbol, first[None], floor=floor, tol=tol), [complex(first)]
    search.last_step[0] = 0  # small steps count only once they shrink: beside a pole they grow
    while search.active[0]:
        if len(iterates) > max_iter:
            raise _exhausted(iterates[-1], max_iter)
        search.run(1)
        if search.steps[0] == len(iterates):
            iterates.append(search.points[0])
        elif search.active[0]:
            raise _stuck(iterates[-1])
    value, slope, size = symbol.at(iterates[-1])
    found = _null_vector(iterates[-1], value, size, floor * abs(slope), tol)
    return NewtonSolution(iterates, *found)


def newton_system(
    matrices: Callable[[Array], Sequence[ArrayLike]],
    start: ArrayLike,
    derivatives: Callable[[Array], Sequence[Sequence[ArrayLike]]],
    *,
    tol: float | None = None,
    max_iter: int = 200,
) -> NewtonSolution:
    """det R_i(z) = 0 for i = 1 ... K, by z <- z - T^-1 e with T_ij = trace(R_i^-1 dR_i / dz_j).

    This is Theorem 2 of Nishimura and Harashima (2000).

    Parameters
    ----------
    matrices : callable
        Takes the K variables as one array and returns the K matrices, whose orders may differ.
    start : array_like, shape (K,)
    derivatives : callable
        Takes the same and returns K rows of K matrices: row i, place j is dR_i / dz_j.
    tol, max_iter
        As for `newton`.

    Returns
    -------
    NewtonSolution

    Examples
    --------
    >>> from skipfree import spectral
    >>> found = spectral.newton_system(
    ...     lambda z: [z[0] * z[1] - 6, z[0] + z[1] - 5], [1, 4], lambda z: [[z[1], z[0]], [1, 1]]
    ... )
    >>> found.z.real.round(12)
    array([2., 3.])
    """
    z, (tol, max_iter) = as_complex("start", start), _limits(tol, max_iter)
    if z.ndim != 1 or not z.size:
        raise ModelError(f"`start` has shape {z.shape}, but must hold one number for each variable")
    if not (callable(matrices) and callable(derivatives)):
        raise ModelError("`matrices` and `derivatives` must be functions of the variables")

    def listed(name: str, items: Any) -> Any:
        if not hasattr(items, "__len__") or len(items) != len(z):
            raise ModelError(f"`{name}` must give {len(z)} entries, one for each value of `start`")
        return items

    def evaluate() -> list[tuple[Array, Array, Array]]:
        equations = []
        values, rows = listed("matrices", matrices(z.copy())), derivatives(z.copy())
        for given, row in zip(values, listed("derivatives", rows), strict=True):
            value = _square("matrices", given)
            slopes = np.array(
                [_square("derivatives", d, len(value)) for d in listed("derivatives", row)]
            )
            equations.append((value, slopes, abs(value) + np.tensordot(abs(z), abs(slopes), 1)))
        return equations

    iterates, floor, converged, last = [z], np.minimum(abs(z), 1), False, 0.0
    while not converged:
        if len(iterates) > max_iter:
            raise _exhausted(z, max_iter)
        found = [
            traces(value[None], slopes[None], size[None]) for value, slopes, size in evaluate()
        ]
        jacobian, noise = (np.concatenate(part) for part in zip(*found, strict=True))
        if (noise >= 0.25).all():
            break
        try:
            with np.errstate(all="ignore"):
                scale = 1 / abs(jacobian).max(axis=1)
                step = np.linalg.solve(jacobian * scale[:, None], scale)
        except np.linalg.LinAlgError:
            raise _stuck(z) from None
        if not np.isfinite(step).all():
            raise _stuck(z)
        small = (abs(step) <= tol * np.maximum(abs(z), floor)).all() and abs(step).max() < last
        converged, last, z = bool(small or (noise >= 1e-3).all()), abs(step).max(), z - step
        iterates.append(z)
    nulls = [
        _null_vector(z, value, size, np.tensordot(floor, abs(slopes), 1), tol)
        for value, slopes, size in evaluate()
    ]
    vectors, residuals = zip(*nulls, strict=True)
    return NewtonSolution(iterates, vectors, max(residuals))
