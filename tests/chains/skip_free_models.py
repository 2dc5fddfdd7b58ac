"""Random chains, and their G and R by a route that shares nothing with the library."""

import numpy as np


def close(blocks, local=1, leak=0.0):
    """Continuous-time blocks with these off-diagonal rates."""
    blocks, phases = np.array(blocks, dtype=float), np.arange(np.shape(blocks)[-1])
    blocks[local, phases, phases] = 0
    blocks[local, phases, phases] = -blocks.sum(axis=(0, 2)) - leak
    return blocks


def _times(moves, exits, killing=None):
    """The inverse of the M-matrix with off-diagonal -moves and row sums `exits`, by GTH.

    One state of a class with no way out is given one, which is added to `killing`.
    """
    n = len(moves)
    a = np.hstack([moves, exits[:, None], np.eye(n)])
    for k in range(n):
        a[k, : k + 1] = 0
        if not a[k, : n + 1].any():
            a[k, n] = 1
            if killing is not None:
                killing[k] += 1
        a[k] /= a[k, : n + 1].sum()
        column = a[:, k].copy()
        a[:, k] = 0
        a += np.outer(column, a[k])
    return a[:, n + 1 :]


def _reblocked_times(blocks, local, leak):
    """Times on a level of the reblocked QBD, until it goes down and until it goes up."""
    count, m, _ = blocks.shape
    n = max(count - 1 - local, local, 1)

    def big(step):
        zero = np.zeros((m, m))
        index = lambda r, c: step * n + c - r + local  # noqa: E731
        rows = [
            [blocks[index(r, c)] if 0 <= index(r, c) < count else zero for c in range(n)]
            for r in range(n)
        ]
        return np.block(rows)

    first_down, stay, first_up = down, moves, up = big(-1), big(0), big(1)
    stay = moves = moves - np.diag(np.diag(moves))
    first_leak = np.tile(leak + np.zeros(m), n)
    killing = first_leak.copy()
    gains, losses = [0, 0], [0, 0]
    for _ in range(250):
        spent = _times(moves, down.sum(1) + up.sum(1) + killing, killing)
        lost = spent @ killing
        returns = up @ spent @ down, down @ spent @ up
        gains = [gains[0] + returns[0], gains[1] + returns[1]]
        losses = [losses[0] + up @ lost, losses[1] + down @ lost]
        moves, killing = moves + sum(returns), killing + (up + down) @ lost
        down, up = down @ spent @ down, up @ spent @ up
        if all((new <= 1e-22 * old).all() for new, old in zip(returns, gains, strict=True)):
            break
    above = _times(stay + gains[0], first_down.sum(1) + first_leak + losses[0] + up.sum(1))
    below = _times(stay + gains[1], first_up.sum(1) + first_leak + losses[1] + down.sum(1))
    return above @ first_down, first_down @ below


def first_row(blocks, depth=1, leak=0.0):
    """[G_N ... G_1], to full relative accuracy. The diagonal of the local block is not read."""
    m = blocks.shape[-1]
    return _reblocked_times(blocks, depth, leak)[0][:m, -depth * m :]


def rate_matrix(blocks, leak=0.0):
    """R of the GI/M/1-type chain, which is the M/G/1-type chain upside down."""
    m = blocks.shape[-1]
    return _reblocked_times(blocks, 1, leak)[1][:m, -m:]


def phase_law(blocks):
    moves = blocks.sum(axis=0)
    spent = _times(moves, np.zeros(len(moves)))[-1]
    return spent / spent.sum()


def with_load(blocks, load, local=1):
    """Scale the blocks after `local`, so that their flow is `load` times that of those before."""
    blocks, steps = np.array(blocks), np.arange(len(blocks)) - local
    total = 1.0
    for _ in range(60):
        flows = blocks.sum(axis=2) @ phase_law(blocks) * steps
        rise, fall = flows[steps > 0].sum(), -flows[steps < 0].sum()
        if not (rise > 0 and fall > 0):
            break
        total *= load * fall / rise
        if not 1e-40 < total < 1e40:  # the pattern of the blocks fixes the load
            break
        blocks[steps > 0] *= load * fall / rise
    return close(blocks, local)


def bursty(m, count, load, mixing=0.1, seed=0, local=1):
    """Phases with loads on both sides of `load`, which change at a rate of about `mixing`."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.5, 1.5, (count, m, 1)) * 0.7 ** np.arange(count)[:, None, None]
    rates[local + 1 :] *= np.linspace(0.4, 1.6, m)[rng.permutation(m), None]
    return with_load(rates * (np.eye(m) + mixing * rng.random((count, m, m)) / m), load, local)


def random_chain(seed, largest=7, local=1, longest=6):
    """Blocks and killing rates, over every pattern, scale and drift."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, largest + 1))
    count = local + int(rng.integers(1 + longest // 2 * (longest > 6), longest + 1))
    blocks = rng.random((count, m, m))
    blocks *= rng.random(blocks.shape) < rng.choice([1, 0.5, 1.5 / m, 0.7 / m])
    pattern = rng.integers(8)
    if pattern == 0:
        blocks *= np.tri(m)
    elif pattern == 1:  # the phase keeps the parity of the level
        k, i, j = np.indices(blocks.shape)
        blocks *= (k - local + i + j) % 2 == 0
    elif pattern == 2:
        blocks = blocks * 10.0 ** -rng.integers(3, 20) + rng.random((count, m, 1)) * np.eye(m)
    elif pattern == 3:
        blocks *= 10.0 ** rng.uniform(-12, 12, (m, 1))
    elif pattern == 4:
        blocks *= 10.0 ** rng.uniform(-12, 0, blocks.shape)
    elif pattern == 5:
        blocks[0] = np.outer(blocks[0, :, 0], rng.random(m))
    load = rng.choice([1e-5, 0.3, 0.9, 0.999, 1 - 1e-8, 1, 1 + 1e-8, 1.001, 1.1, 3, 1e5])
    blocks = with_load(blocks, load, local)
    leak = np.zeros(m)
    if rng.random() < 0.2:
        leak = -np.diag(blocks[local]) * (rng.random(m) < 0.6) * 10.0 ** -rng.integers(0, 3)
    return close(blocks, local, leak), leak
