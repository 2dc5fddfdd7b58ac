"""Random QBDs, and answers for them that owe nothing to the package."""

import mpmath
import numpy as np
from support import stationary_vector


def closed(local, *others):
    """`local` with the diagonal of a generator."""
    local = np.array(local, dtype=float)
    np.fill_diagonal(local, 0)
    return local - np.diag(sum(np.sum(block, axis=1) for block in (local, *others)))


def random_qbd(rng, m, *, decades=0, density=1.0, load=None):
    """(down, local, up). With a `load`, the phases are irreducible and up / down flow is that."""
    down, local, up = (
        rng.random((m, m))
        * 10.0 ** rng.uniform(-decades / 2, decades / 2, (m, m))
        * (rng.random((m, m)) < density)
        for _ in range(3)
    )
    if load is not None:
        local += np.roll(np.eye(m), 1, axis=1) * 10.0 ** rng.uniform(-decades / 2, 0, m)
        down[rng.integers(m), rng.integers(m)] += 1
        up[rng.integers(m), rng.integers(m)] += 1
        for _ in range(8):
            law = stationary_vector(down + local + up)
            up *= load * (law @ down).sum() / (law @ up).sum()
    return down, closed(local, down, up), up


def precise_solution(down, local, up, leak=0.0, trace=1e-90):
    """G and R by logarithmic reduction in 120 digits, as mpmath matrices.

    A `trace` of killing keeps every inverse regular and picks the minimal solution.
    """
    with mpmath.workdps(120):
        m = len(down)
        d, a, f = (mpmath.matrix(np.asarray(block).tolist()) for block in (down, local, up))
        for i in range(m):
            a[i, i] = 0
            a[i, i] = -sum(d[i, j] + a[i, j] + f[i, j] for j in range(m))
            a[i, i] -= mpmath.mpf(trace) + np.broadcast_to(leak, m)[i]
        low, high = -(a**-1) * d, -(a**-1) * f
        g, path = low, high
        while mpmath.mnorm(path, 1) * mpmath.mnorm(low, 1) > 1e-100:
            wait = (mpmath.eye(m) - low * high - high * low) ** -1
            low, high = wait * low * low, wait * high * high
            g, path = g + path * low, path * high
        return g, -f * (a + f * g) ** -1


def rounded(matrix):
    return np.array(matrix.tolist(), dtype=float)


def direct_levels(levels):
    """The vector of each level of a finite chain given as (local, up, down) for each level."""
    edges = np.cumsum([0] + [len(level[0]) for level in levels])
    rates = np.zeros((edges[-1], edges[-1]))
    for k, (local, up, down) in enumerate(levels):
        here = slice(edges[k], edges[k + 1])
        rates[here, here] = local
        if k + 1 < len(levels):
            above = slice(edges[k + 1], edges[k + 2])
            rates[here, above], rates[above, here] = up, down
    return np.split(stationary_vector(rates), edges[1:-1])
