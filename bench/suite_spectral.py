"""The spectral method: the paper's largest table, and a superposition with 1,024 phases."""

import numpy as np
from harness import Row, agrees, seconds

import skipfree
from skipfree.spectral import queue_zeros


def bursty_blocks(m):
    """The BMAP behind Table 4 of Nishimura and Harashima (2000), with m + 1 phases."""
    blocks = np.zeros((m + 1, m + 1, m + 1))
    for j in range(m + 1):
        blocks[1, j, j] = j
        blocks[j, j, [k for k in (j - 1, j + 1) if 0 <= k <= m]] = 1
    blocks[0] -= np.diag(blocks.sum(axis=(0, 2)))
    return blocks


def two_state_sources(count, load=0.8, seed=0):
    """Different Markov-modulated Poisson sources whose rates add up to `load`."""
    rng = np.random.default_rng(seed)
    sources = []
    for share in rng.dirichlet(np.full(count, 5.0)):
        on, off = 10 ** rng.uniform(-2, -0.5, 2)
        source = skipfree.MAP.mmpp([[-on, on], [off, -off]], [rng.uniform(0, 0.3), 1])
        sources.append(source.with_rate(share * load))
    return sources


def run():
    arrival = skipfree.BMAP(bursty_blocks(50))
    service = skipfree.PH.exponential(3 * 51 / (2 * 0.99))
    found = queue_zeros(arrival, service)
    assert len(found) == 51 and abs(found.z[-1] - 0.93897545256846729) < 1e-13
    (time,) = seconds(lambda: queue_zeros(arrival, service).vectors, rounds=3)
    yield Row("spectral: the 51 zeros of Table 4", time, "s", 1.0, at_most=True, ours=time)

    # The dense side is handed its matrix G, whose eigenvalues are the zeros, for nothing.
    arrival, service = skipfree.superpose(*two_state_sources(10)), skipfree.PH.exponential(1.0)
    identity = np.eye(arrival.order)
    G = skipfree.solve_qbd(identity, arrival.D0 - identity, arrival.D1).G
    assert agrees(queue_zeros(arrival, service).z.real, -np.sort(-np.linalg.eigvals(G).real), 1e-9)
    ours, dense = seconds(
        lambda: queue_zeros(arrival, service).vectors, lambda: np.linalg.eig(G), rounds=3
    )
    name = "spectral: 1,024 zeros and vectors of ten sources"
    yield Row(name, dense / ours, target=1.0, ours=ours, peer=dense, against="numpy.linalg.eig")
