"""R of a GI/M/1-type chain whose phases are reducible, so that it has no dual.

Each communicating class on its own has one, if leaving the class counts as killing. That gives the
diagonal blocks of R, and the blocks between classes then solve linear equations.
"""

import numpy as np

from .._input import Array
from .._method import Chain
from .._options import Options
from .._processes._algebra import reachable, stationary_law
from .blocks import EPS, as_chain, as_rates


def _reach(chain: Chain) -> Array:
    phases = chain.blocks.sum(axis=1)
    return np.broadcast_to(reachable(phases), phases.shape)


def separate(chain: Chain, workers: int) -> tuple[Chain, Array]:
    """Return the chain without moves between classes, and the laws of its classes as one vector."""
    reach = _reach(chain)
    together = reach & np.swapaxes(reach, -1, -2)
    apart = chain._replace(
        blocks=chain.blocks * together[:, None],
        leak=chain.leak + (chain.blocks * ~together[:, None]).sum(axis=(1, 3)),
    )
    options = Options(defective=True, workers=workers)
    classified = as_chain(as_rates(apart), EPS, options)[0]
    laws = np.empty_like(chain.law)
    for model, (rates, same) in enumerate(zip(apart.blocks.sum(axis=1), together, strict=True)):
        for members in np.unique(same, axis=0):
            laws[model, members] = stationary_law(rates[np.ix_(members, members)])
    return classified._replace(
        blocks=apart.blocks,
        leak=apart.leak,
        drift=classified.drift * classified.rate,
        rate=chain.rate,
    ), laws


def couple(chain: Chain, rate_matrices: Array, models: Array) -> None:
    """Complete the `rate_matrices` of those `models`, which hold the blocks within classes.

    A model whose equations are singular gets NaN.
    """
    chain = chain.among(models)
    for model, blocks, reach in zip(models, as_rates(chain), _reach(chain), strict=True):
        rate_matrix = rate_matrices[model]
        rate_matrix *= reach & reach.T
        # A class that reaches fewer phases comes first, so the rows that it needs are complete.
        for reached in sorted(np.unique(reach, axis=0), key=np.count_nonzero):
            members = (reach == reached).all(axis=1)
            if (later := reached & ~members).any():
                try:
                    rate_matrix[np.ix_(members, later)] = _between(
                        blocks, rate_matrix, members, later
                    )
                except np.linalg.LinAlgError:
                    rate_matrix[:] = np.nan
                    break


def _between(blocks: Array, rate_matrix: Array, members: Array, later: Array) -> Array:
    """Solve ``H_0[members, later] + sum_i R[members]^i X H_(i+1)[later] = 0`` for X.

    Here ``H_j = sum_(k >= j) R^(k-j) A_k``, with zeros in the place of X.
    """
    from scipy.linalg import schur

    sums = blocks.copy()
    for k in range(len(blocks) - 2, -1, -1):
        sums[k] += rate_matrix @ sums[k + 1]
    triangle, basis = schur(rate_matrix[np.ix_(members, members)], output="complex")
    powers = np.empty((len(blocks) - 1, *triangle.shape), complex)
    powers[0] = np.eye(len(triangle))
    for k in range(1, len(powers)):
        powers[k] = powers[k - 1] @ triangle
    factors = sums[1:][:, later][:, :, later]
    rows = -basis.conj().T @ sums[0][np.ix_(members, later)]
    for i in range(len(rows) - 1, -1, -1):
        known = np.tensordot(powers[:, i, i + 1 :] @ rows[i + 1 :], factors, 2)
        rows[i] = np.linalg.solve(np.tensordot(powers[:, i, i], factors, 1).T, rows[i] - known)
    return np.maximum((basis @ rows).real, 0)
