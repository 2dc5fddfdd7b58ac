"""Models for the reductions on series, and their answers by other routes."""

import mpmath
import numpy as np

import skipfree


def reblocked(blocks, upward=False, defective=False):
    """G, or R if `upward`, from the QBD whose levels each hold K - 2 of the chain's."""
    length, m, _ = blocks.shape
    span = max(length - 2, 1)
    rows = np.zeros((span, m, 3 * span, m))
    for i in range(span):
        for k in range(length):
            rows[i, :, span + i + k - 1] = blocks[k]
    near, local, far = np.split(rows.reshape(span * m, -1), 3, axis=1)
    if upward:
        return skipfree.solve_qbd(far, local, near, defective=defective).R[:m, -m:]
    return skipfree.solve_qbd(near, local, far, defective=defective).G[:m, -m:]


def precise(blocks, upward=False):
    """G or R of a generator's blocks to 50 digits, by a linear iteration from zero."""
    with mpmath.workdps(60):
        a = [mpmath.matrix(block.tolist()) for block in blocks]
        for i in range(a[0].rows):
            a[1][i, i] = 0
            a[1][i, i] = -sum(sum(block[i, :]) for block in a)
        a = [block.T for block in a] if upward else a
        x = 0 * a[0]
        for _ in range(5000):
            u = 0 * x
            for block in a[:0:-1]:
                u = u * x + block
            old, x = x, -(u**-1) * a[0]
            if all(
                abs(new - was) <= 1e-20 * new
                for new, was in zip(x, old, strict=True)
                if new > 1e-45
            ):
                return np.array((x.T if upward else x).tolist(), dtype=float)
    raise AssertionError("the reference did not converge")


def closed(blocks, leak=0):
    """Set the local diagonal so that the blocks form a generator, less `leak`."""
    blocks = np.array(blocks, dtype=float)
    np.fill_diagonal(blocks[1], 0)
    np.fill_diagonal(blocks[1], -blocks.sum(axis=(0, 2)) - leak)
    return blocks


def random_model(seed):
    """Rates of any pattern, scale and drift, and whether they lose mass."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, 71) if seed % 20 == 0 else rng.integers(1, 8))
    length = int(rng.integers(2, 5 if m > 8 else 12))
    blocks = rng.random((length, m, m)) * rng.uniform(0.2, 1) ** np.arange(length)[:, None, None]
    pattern = rng.integers(7)
    if pattern == 1:
        blocks *= rng.random(blocks.shape) < rng.uniform(0.1, 0.6)
    elif pattern == 2:
        blocks = np.triu(blocks)
    elif pattern == 3:
        blocks *= np.roll(np.eye(m), 1, axis=1)
    elif pattern == 4:
        blocks *= np.eye(m) + 10 ** rng.uniform(-12, -2)
    elif pattern == 5:
        blocks[1:-1] *= rng.random((length - 2, 1, 1)) < 0.3
    if rng.random() < 0.2:
        blocks *= 10 ** rng.uniform(-6, 0, blocks.shape)
    load = rng.choice([0.01, 0.5, 0.9, 1 - 1e-4, 1 - 1e-9, 1, 1 + 1e-6, 1.1, 3])
    for _ in range(20):
        phases = blocks.sum(axis=0)
        phases -= np.diag(phases.sum(axis=1))
        law = np.abs(np.linalg.svd(phases)[0][:, -1])
        flows = blocks.sum(axis=2) @ law
        up = flows[2:] @ np.arange(1, length - 1)
        if min(up, flows[0]) > 1e-9:
            blocks[0] *= up / flows[0] / load
    leak = 10 ** rng.uniform(-6, 0) * rng.random(m) * (rng.random() < 0.15)
    speed = 10 ** rng.uniform(-12, 12, m) if rng.random() < 0.3 else np.ones(m)
    return closed(blocks * speed[:, None], leak * speed * blocks.sum(axis=(0, 2))), bool(leak.any())
