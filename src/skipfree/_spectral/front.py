"""The zeros and the boundary vector of a chain that the user gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._diagnose import bad_entry, bad_row, invalid_model
from .._errors import ModelError, UnstableError
from .._frozen import read_only
from .._input import Array, as_blocks, as_matrix
from .._method import uniformise
from .._options import Options, one_of
from .._processes._algebra import closed, recurrent_phases, stationary_law
from .._solution import new_facts
from .._status import Status
from .chain import BlockChain, Chain, FunctionChain, chain_zeros
from .newton import function_symbol
from .result import Zeros
from .rough import rough_G


def _one_model(name: str, value: Any) -> tuple[Array, float]:
    blocks, eps = as_blocks(name, value)
    if blocks.ndim > 3:
        raise ModelError(
            f"`{name}` has shape {blocks.shape}, but must be one model, (K, m, m); "
            'solve_mg1(method="spectral") takes a batch'
        )
    return np.pad(blocks.astype(float), [(0, max(0, 3 - len(blocks))), (0, 0), (0, 0)]), eps


def _names(name: str, blocks: Array) -> list[str]:
    return [f"{name}[{k}]" for k in range(len(blocks))]


def _read(value: Any, defective: bool) -> tuple[BlockChain, Array, bool]:
    """Return the checked chain, its blocks in discrete time, and whether they were given so."""
    (blocks, eps), options = _one_model("blocks", value), Options(defective=bool(defective))
    facts = new_facts((), blocks.size)
    uniformised, status = uniformise(blocks, eps, options, facts)
    if status[0]:
        tol = options.row_tolerance(eps)
        error = invalid_model(list(blocks), _names("blocks", blocks), 1, tol, defective=defective)
        error.index = ()
        raise error
    chain = BlockChain(blocks, uniformised.leak[0] * uniformised.rate[0])
    return chain, uniformised.blocks[0], bool(facts.discrete)


def _given_start(start: Any, order: int) -> Array | None:
    if isinstance(start, str):
        one_of("start", start, ["lattice"])
        return None
    rough = as_matrix("start", start)[0].astype(float)
    if rough.shape != (order, order) or not np.isfinite(rough).all():
        raise ModelError(
            f"`start` has shape {rough.shape}; pass a finite {order} x {order} guess at G, or "
            '"lattice"'
        )
    return rough


def zeros(
    blocks: ArrayLike | Callable[[complex], ArrayLike],
    derivative: Callable[[complex], ArrayLike] | None = None,
    *,
    start: ArrayLike | str | None = None,
    defective: bool = False,
) -> Zeros:
    """det(z I - A(z)) = 0 for |z| <= 1, where A(z) = sum_k blocks[k] z**k.

    In continuous time, where rows sum to 0, the equation is det A(z) = 0. The zeros are sought
    together, each deflating the others, until there are as many as theory demands.

    Parameters
    ----------
    blocks : array_like, shape (K, m, m), or callable
        One chain as for `solve_mg1`: block 0 goes a level down. Or the function A of a chain in
        discrete time, analytic in the disk.
    derivative : callable, optional
        The function A', if `blocks` is a function.
    start : array_like or "lattice", optional
        A guess at G, whose eigenvalues are the starts, or "lattice" for points spread over the
        disk. By default blocks get a rough G and a function gets the lattice.
    defective : bool
        Admit rows that lose mass.

    Returns
    -------
    Zeros

    Raises
    ------
    ConvergenceError
        If a zero is missing, or cannot be resolved in double precision.

    Examples
    --------
    >>> from skipfree import spectral
    >>> spectral.zeros([0.25, 0.25, 0.5]).z.real.round(12)
    array([1. , 0.5])
    """
    chain: Chain
    if callable(blocks):
        chain = FunctionChain(function_symbol("blocks", blocks, derivative, 1))
        if chain.loss.any() and not defective:
            row = chain.loss.argmax()
            raise ModelError(
                f"row {row} of `blocks`(1) sums to {1 - chain.loss[row]:.12g}, not 1; if mass is "
                "meant to be lost, pass defective=True"
            )
        start = "lattice" if start is None else start
    elif derivative is not None:
        raise ModelError("`derivative` goes with a function; blocks have their own")
    else:
        chain, stochastic, _ = _read(blocks, defective)
        start = rough_G(stochastic, defective) if start is None else start
    return chain_zeros(chain, _given_start(start, len(chain.moves)))


def _read_boundary(boundary: Any, chain: BlockChain, discrete: bool) -> Array:
    """Return the blocks of level 0 as rates, so that their rows sum to 0."""
    if boundary is None:
        rates = chain.blocks[1:].copy()
        rates[0] += chain.blocks[0]
    else:
        rates, eps = _one_model("boundary", boundary)
        if rates.shape[1:] != chain.moves.shape:
            raise ModelError(
                f"`boundary` has {rates.shape[-1]} phases and `blocks` has {len(chain.moves)}; "
                "for a level 0 of another size use solve_mg1(blocks).stationary(boundary, down)"
            )
        given, tol = list(rates), Options().row_tolerance(eps)
        names = _names("boundary", rates)
        error = bad_entry(given, names, 0) or bad_row(given, names, 0, tol, target=int(discrete))
        if error:
            raise error
    rates[0] = closed(rates[0], rates[1:].sum(axis=(0, 2)))
    return rates


def boundary_vector(blocks: ArrayLike, boundary: ArrayLike | None = None) -> Array:
    """pi_0 (B(z) - I) v = 0 for each zero z other than 1 and its null vector v.

    With one equation that normalises the whole distribution, these fix the stationary
    probabilities of level 0: Proposition 1 of Nishimura and Harashima (2000).

    Parameters
    ----------
    blocks : array_like, shape (K, m, m)
        One positive recurrent chain, as for `solve_mg1`.
    boundary : array_like, shape (L, m, m), optional
        B_0, B_1, ...: from level 0 to levels 0, 1, ... By default a move below level 0 ends there.

    Returns
    -------
    ndarray, shape (m,)

    Raises
    ------
    UnstableError
        If the drift is not negative.
    ConvergenceError
        If the null vectors are too ill-conditioned.

    Examples
    --------
    >>> from skipfree import spectral
    >>> spectral.boundary_vector([4.0, -5.0, 1.0]).round(12)
    array([0.75])
    """
    chain, stochastic, discrete = _read(blocks, False)
    rates, m = _read_boundary(boundary, chain, discrete), len(chain.moves)
    if not recurrent_phases(chain.moves).any():
        raise ModelError(
            "the phases of `blocks` have several closed classes, which Proposition 1 excludes; "
            "use solve_mg1(blocks).stationary(boundary)",
            index=(),
            status=Status.NOT_UNIQUE,
        )
    law, found = stationary_law(chain.moves), chain_zeros(chain, rough_G(stochastic))
    drift = law @ chain.drift
    if not found.minimal.all():
        raise UnstableError(
            f"there is no boundary vector: the drift is {drift:.6g}, but must be negative; "
            "lower the load",
            index=(),
        )
    generator = closed(chain.moves)
    pull = abs(generator).max() or 1.0
    bias = np.linalg.solve(pull * law - generator, chain.drift - drift)
    lifted = np.arange(len(rates)) @ rates.sum(axis=2) - chain.drift
    one = np.flatnonzero((found.z == 1) & (found.errors == 0))[0]

    def build(z: Array, basis: Array) -> Array:
        # Row i is the equation of zero i; the one of z = 1 is empty, and gives way to the norm.
        system = np.einsum("ik,kri->ir", np.vander(z, len(rates), True), rates @ basis)
        system[one] = lifted + (rates.sum(axis=0) - generator) @ bias
        return np.linalg.solve(system, -drift * np.eye(m)[one])

    return read_only(np.maximum(found._built("the boundary vector", build).real, 0))
