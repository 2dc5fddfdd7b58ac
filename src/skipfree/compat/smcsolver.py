"""The functions of SMCSolver (Bini, Meini, Steffe and Van Houdt, 2006), over skipfree's solvers.

Arguments have SMCSolver's order and layout, and options are keywords with its names. An option
that cannot be honoured raises `ModelError`, and an iteration that does not converge raises
`ConvergenceError`. Every function also takes continuous time. See docs/porting.md.

Examples
--------
>>> G, R, U = QBD_CR(0.5, 0.25, 0.25)
>>> QBD_pi(0.5, 0.75, R)[:3].round(12).tolist()
[0.5, 0.25, 0.125]
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._chains import solve_gim1, solve_mg1, solve_nsf
from .._errors import ModelError, UnstableError
from .._input import Array, as_count
from .._matrix_exponential import perron_root
from .._options import one_of
from .._qbd import solve_qbd
from ._arguments import (
    accepted,
    block_row,
    flag,
    is_empty,
    keywords,
    matrix,
    problem,
    scalar,
    split,
    square,
)
from ._vectors import MOST_LEVELS, check_g, flat_vector, geometric_levels

__all__ = [
    "GIM1_Caudal",
    "GIM1_R",
    "GIM1_pi",
    "MG1_CR",
    "MG1_Decay",
    "MG1_FI",
    "MG1_IS",
    "MG1_NI",
    "MG1_RR",
    "MG1_pi",
    "NSF_GHT",
    "NSF_pi",
    "QBD_CR",
    "QBD_Caudal",
    "QBD_FI",
    "QBD_IS",
    "QBD_LR",
    "QBD_NI",
    "QBD_pi",
]

_Triple = tuple[Array, Array, Array]
_DUALS = {"A": "auto", "R": "ramaswami", "B": "bright"}


def _qbd(routine: str, blocks: tuple[ArrayLike, ...], options: dict[str, Any]) -> _Triple:
    down, local, up = (square(f"A{k}", block) for k, block in enumerate(blocks))
    solution = solve_qbd(down, local, up, **keywords(routine, options, len(down)))
    return solution.G.copy(), solution.R.copy(), solution.U.copy()


def _mg1(routine: str, row: ArrayLike, options: dict[str, Any]) -> Array:
    return solve_mg1(**problem(routine, row, options)).G.copy()


def QBD_CR(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, **options: Any) -> _Triple:
    """Solve ``G = A0 + A1 G + A2 G^2`` by cyclic reduction, and return G, R and U.

    Parameters
    ----------
    A0, A1, A2 : array_like, (m, m)
        One level down, within the level, and one level up.
    **options
        ``Mode``: "Shift" (default) or "Basic". ``ShiftType``, ``MaxNumIt``.
    """
    return _qbd("QBD_CR", (A0, A1, A2), options)


def QBD_LR(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, **options: Any) -> _Triple:
    """Solve ``G = A0 + A1 G + A2 G^2`` by logarithmic reduction, and return G, R and U.

    The arguments and options are those of `QBD_CR`.
    """
    return _qbd("QBD_LR", (A0, A1, A2), options)


def QBD_FI(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, **options: Any) -> _Triple:
    """Solve ``G = A0 + A1 G + A2 G^2`` by a functional iteration, and return G, R and U.

    The blocks are as for `QBD_CR`. ``Mode`` is "U-Based" (default), "Traditional" or "Natural", or
    one of those after "Shift". The other options are ``ShiftType``, ``StartValue``, ``MaxNumIt``.
    """
    return _qbd("QBD_FI", (A0, A1, A2), options)


def QBD_NI(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, **options: Any) -> _Triple:
    """Solve ``G = A0 + A1 G + A2 G^2`` by Newton's method, and return G, R and U.

    The blocks are as for `QBD_CR`. ``Mode`` is "Sylvest". The other options are ``StartValue`` and
    ``MaxNumIt``.
    """
    return _qbd("QBD_NI", (A0, A1, A2), options)


def QBD_IS(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, **options: Any) -> _Triple:
    """Solve ``G = A0 + A1 G + A2 G^2`` by an invariant subspace, and return G, R and U.

    The blocks are as for `QBD_CR`. ``Mode`` is "Schur" (default), or "MSignBalzer", which takes
    ``MaxNumIt``.
    """
    return _qbd("QBD_IS", (A0, A1, A2), options)


def QBD_Caudal(A0: ArrayLike, A1: ArrayLike, A2: ArrayLike, *, Dual: int = 0) -> float:
    """Return ``sp(R)``, where ``R = A2 + R A1 + R^2 A0``.

    Parameters
    ----------
    A0, A1, A2 : array_like, (m, m)
        One level down, within the level, and one level up.
    Dual : {0, 1}
        With 1, return ``sp(G)``, which is below 1 for a transient chain.
    """
    solution = solve_qbd(square("A0", A0), square("A1", A1), square("A2", A2))
    return float(perron_root(solution.G if flag("Dual", Dual) else solution.R))


def QBD_pi(
    B0: ArrayLike,
    B1: ArrayLike,
    R: ArrayLike,
    *,
    Boundary: ArrayLike | None = None,
    MaxNumComp: int = MOST_LEVELS,
    **options: Any,
) -> Array:
    """Solve ``pi_0 (B1 + R B0) = pi_0`` and ``pi_(k+1) = pi_k R``; return the levels end to end.

    Parameters
    ----------
    B0, B1 : array_like
        From level 1 to level 0, and within level 0.
    R : array_like, (m, m)
    Boundary : array_like, optional
        The block from level 0 to level 1, stacked above ``A1 + R A0``. It is needed unless that
        block is A2 and B0 is A0.
    MaxNumComp : int
        Most levels to return. It is a warning if they leave out more than 1e-10.
    """
    accepted("QBD_pi", options, ("Boundary", "MaxNumComp"))
    rates = square("R", R)
    m, general = len(rates), not is_empty(Boundary)
    local = square("B1", B1) if general else matrix("B1", B1, m, m)
    falls = np.vstack([local, matrix("B0", B0, m, len(local))])
    rises = matrix("Boundary", Boundary, len(falls), m) if general else None
    names = "`B0`, `B1`, `Boundary` and `R`" if general else "`B0`, `B1` and `R`"
    return flat_vector(geometric_levels(rates, falls, rises, names), MaxNumComp)


def MG1_CR(A: ArrayLike, **options: Any) -> Array:
    """Solve ``G = A0 + A1 G + A2 G^2 + ...`` by pointwise cyclic reduction.

    Parameters
    ----------
    A : array_like, (m, m K)
        ``[A0 A1 ...]``, where A0 goes one level down.
    **options
        ``Mode``: "ShiftPWCR" (default) or "PWCR". ``ShiftType``: "one" (default), "tau" or "dbl".
        ``MaxNumIt``, ``MaxNumRoot``, ``EpsilonValue``.
    """
    return _mg1("MG1_CR", A, options)


def MG1_FI(A: ArrayLike, **options: Any) -> Array:
    """Solve ``G = A0 + A1 G + A2 G^2 + ...`` by a functional iteration.

    A is as for `MG1_CR`, and the options as for `QBD_FI`. With ``NonZeroBlocks``, A holds only A0
    and the blocks that have those numbers.
    """
    return _mg1("MG1_FI", A, options)


def MG1_NI(A: ArrayLike, **options: Any) -> Array:
    """Solve ``G = A0 + A1 G + A2 G^2 + ...`` by Newton's method.

    A is as for `MG1_CR`. ``Mode`` is "RealSchurShift" (default) or "RealSchur". The other options
    are ``ShiftType``, ``StartValue``, ``MaxNumIt`` and ``EpsilonValue``.
    """
    return _mg1("MG1_NI", A, options)


def MG1_RR(A: ArrayLike, **options: Any) -> Array:
    """Solve ``G = A0 + A1 G + A2 G^2 + ...`` by the Ramaswami reduction.

    A is as for `MG1_CR`. The options are ``MaxNumIt`` and ``Mode``: "DispStruct" (default) or
    "Direct", which have the same iterates. The structure is used in both.
    """
    return _mg1("MG1_RR", A, options)


def MG1_IS(A: ArrayLike, **options: Any) -> Array:
    """Solve ``G = A0 + A1 G + A2 G^2 + ...`` by an invariant subspace.

    A is as for `MG1_CR`. ``Mode`` is "MSignBalzer" (default), which takes ``MaxNumIt``, or "Schur".
    """
    return _mg1("MG1_IS", A, options)


def MG1_Decay(A: ArrayLike) -> float:
    """Return the root z > 1 of ``sp(A0 + A1 z + A2 z^2 + ...) = z``.

    The stationary probabilities fall as ``z**-k``, so this is the reciprocal of `decay_rate`.

    Parameters
    ----------
    A : array_like, (m, m K)
        ``[A0 A1 ...]`` of a recurrent chain, where A0 goes one level down.
    """
    solution = solve_mg1(block_row(A))
    if solution.recurrence == "transient":
        raise UnstableError(
            f"there is no root above 1: the chain is transient, with drift {solution.drift:.6g}; "
            "GIM1_Caudal(A) gives the root below 1"
        )
    if solution.recurrence == "null recurrent":
        return 1.0
    return 1 / float(solution.decay_rate) if solution.decay_rate else np.inf


def MG1_pi(
    B: ArrayLike | None,
    A: ArrayLike,
    G: ArrayLike,
    *,
    Boundary: ArrayLike | None = None,
    MaxNumComp: int = MOST_LEVELS,
    **options: Any,
) -> Array:
    """Solve ``pi P = pi`` for an M/G/1-type chain, and return the levels end to end.

    Parameters
    ----------
    B : array_like or None
        ``[B0 B1 ...]``, from level 0 to levels 0, 1, ... If it is empty, it is A.
    A : array_like, (m, m K)
    G : array_like, (m, m)
        It must be within 1e-6 of the G of A, which is used in its place.
    Boundary : array_like, optional
        The block from level 1 to level 0, if that is not A0.
    MaxNumComp : int
        Most levels to return. It is a warning if they leave out more than 1e-10.
    """
    accepted("MG1_pi", options, ("Boundary", "MaxNumComp"))
    solution, row = solve_mg1(block_row(A)), matrix("B", A if is_empty(B) else B)
    m, size = len(solution.G), len(row)
    if size != m and is_empty(Boundary):
        raise ModelError(
            f"`B` has {size} rows and `A` has {m}; pass the block from level 1 to level 0 as "
            "`Boundary`"
        )
    levels = solution.stationary(
        boundary=[row[:, :size], *split("B", row, m, first=size)],
        down=None if is_empty(Boundary) else matrix("Boundary", Boundary, m, size),
    )
    check_g(matrix("G", G, m, m), solution.G)
    return flat_vector(levels, MaxNumComp)


def GIM1_R(A: ArrayLike, Dual: str = "A", Algor: str = "CR", **options: Any) -> Array:
    """Solve ``R = A0 + R A1 + R^2 A2 + ...`` through the G of a dual chain.

    Parameters
    ----------
    A : array_like, (m, m K)
        ``[A0 A1 ...]``, where A0 goes one level up.
    Dual : {"A", "R", "B"}
        Ramaswami's dual, Bright's, or with "A" the one that suits the drift.
    Algor : {"CR", "FI", "NI", "RR", "IS"}
    **options
        Those of the ``MG1_`` function that `Algor` names. ``StartValue`` is a start for R.
    """
    dual = _DUALS[one_of("Dual", scalar(Dual), _DUALS)]
    routine = "MG1_" + one_of("Algor", scalar(Algor), ("CR", "FI", "NI", "RR", "IS"))
    return solve_gim1(dual=dual, **problem(routine, A, options)).R.copy()


def GIM1_Caudal(A: ArrayLike, *, Dual: int = 0) -> float:
    """Return ``sp(R)``, where ``R = A0 + R A1 + R^2 A2 + ...``.

    Parameters
    ----------
    A : array_like, (m, m K)
        ``[A0 A1 ...]``, where A0 goes one level up.
    Dual : {0, 1}
        With 1, return the reciprocal of the root above 1 that a transient chain has.
    """
    if flag("Dual", Dual):
        return 1 / MG1_Decay(A)
    return float(solve_gim1(block_row(A)).caudal)


def GIM1_pi(
    B: ArrayLike,
    R: ArrayLike,
    *,
    Boundary: ArrayLike | None = None,
    MaxNumComp: int = MOST_LEVELS,
    **options: Any,
) -> Array:
    """Solve ``pi_0 (B1 + R B2 + ...) = pi_0``, ``pi_(k+1) = pi_k R``; return the levels end to end.

    Parameters
    ----------
    B : array_like
        The blocks from levels 0, 1, ... to level 0, stacked vertically.
    R : array_like, (m, m)
    Boundary : array_like, optional
        The block from level 0 to level 1, if that is not A0, stacked above A1, A2, ...
    MaxNumComp : int
        Most levels to return. It is a warning if they leave out more than 1e-10.
    """
    accepted("GIM1_pi", options, ("Boundary", "MaxNumComp"))
    rates = square("R", R)
    m, general = len(rates), not is_empty(Boundary)
    falls = matrix("B", B, None, None if general and np.ndim(B) == 2 else m)
    rises = matrix("Boundary", Boundary, None, m) if general else None
    names = "`B`, `Boundary` and `R`" if general else "`B` and `R`"
    return flat_vector(geometric_levels(rates, falls, rises, names), MaxNumComp)


def NSF_GHT(
    A: ArrayLike, N: int, *, MaxNumIt: int | None = None, FirstBlockRow: int = 0, **options: Any
) -> Array:
    """Solve ``G = C0 + C1 G + C2 G^2 + ...`` by the method of Gail, Hantler and Taylor.

    The C_k are the blocks of the chain when its levels are taken N at a time.

    Parameters
    ----------
    A : array_like, (m, m K)
        ``[A0 A1 ...]``, where A0 goes N levels down.
    N : int
    MaxNumIt : int, optional
    FirstBlockRow : {0, 1}
        With 1, return only the first m rows of G.
    """
    accepted("NSF_GHT", options, ("MaxNumIt", "FirstBlockRow"))
    blocks, short = block_row(A), flag("FirstBlockRow", FirstBlockRow)
    most = None if is_empty(MaxNumIt) else as_count("MaxNumIt", scalar(MaxNumIt), 1)
    solution = solve_nsf(blocks, as_count("N", scalar(N), 1), method="ght", max_iter=most)
    return solution.G[: blocks.shape[-1] if short else None].copy()


def NSF_pi(
    B: ArrayLike | None,
    A: ArrayLike,
    G: ArrayLike,
    *,
    MaxNumComp: int = MOST_LEVELS,
    FirstBlockRow: int = 0,
    **options: Any,
) -> Array:
    """Solve ``pi P = pi`` for a non-skip-free chain, and return the levels end to end.

    Parameters
    ----------
    B : array_like or None
        The first N block rows of P. If it is empty, each of them is A.
    A : array_like, (m, m K)
    G : array_like, (N m, N m)
        It gives N, and must be within 1e-6 of the G of A, which is used in its place.
    MaxNumComp : int
        Most levels to return. It is a warning if they leave out more than 1e-10.
    FirstBlockRow : {0, 1}
        With 1, G may be only its first m rows.
    """
    accepted("NSF_pi", options, ("MaxNumComp", "FirstBlockRow"))
    blocks, given = block_row(A), matrix("G", G)
    m = blocks.shape[-1]
    depth = len(split("G", given, m))
    short = flag("FirstBlockRow", FirstBlockRow) and len(given) == m
    given = matrix("G", given, m if short else depth * m)
    solution = solve_nsf(blocks, depth)
    rows = np.tile(matrix("A", A), (depth, 1)) if is_empty(B) else matrix("B", B, depth * m)
    levels = solution.stationary(boundary=rows)
    check_g(given, solution.G[: len(given)])
    return flat_vector(levels, MaxNumComp, depth)
