"""Random structured chains, and their truncations solved directly."""

import numpy as np
from support import stationary_vector


def closed(rates, local, discrete=False):
    """The blocks of a row, with the diagonal of block `local` set to balance them."""
    rates = [np.array(block, dtype=float) for block in rates]
    np.fill_diagonal(rates[local], 0)
    np.fill_diagonal(rates[local], discrete - sum(block.sum(axis=1) for block in rates))
    return rates


def random_blocks(rng, m, count, local=1, load=0.6, *, upward=False, density=1.0, discrete=False):
    """Blocks whose phases are irreducible, and whose flow up is `load` times their flow down."""
    blocks = rng.random((count, m, m)) * (rng.random((count, m, m)) < density)
    blocks[[0, local - 1, local + 1, -1], 0, 0] += 0.1
    blocks[local] += 0.1 * np.roll(np.eye(m), 1, axis=1)
    steps = (np.arange(count) - local) * (-1 if upward else 1)
    for _ in range(30):
        flows = steps * (blocks.sum(axis=2) @ stationary_vector(blocks.sum(axis=0)))
        blocks[steps > 0] *= load * -flows[steps < 0].sum() / flows[steps > 0].sum()
    return np.array(closed(blocks / (1.1 * blocks.sum(axis=(0, 2)).max()), local, discrete))


def random_row(rng, rows, widths, local=0, discrete=False):
    blocks = [rng.random((rows, width)) / sum(widths) for width in widths]
    return closed(blocks, local, discrete)


def with_sums(rng, sums, columns):
    block = rng.random((len(sums), columns))
    return block * (sums / block.sum(axis=1))[:, None]


def solve_levels(moves, sizes):
    """The law by level of the chain with these (from, to, block); moves past the top end there."""
    starts = np.cumsum([0, *sizes])
    rates = np.zeros((starts[-1], starts[-1]))
    for i, j, block in moves:
        j = min(max(j, 0), len(sizes) - 1)
        rates[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] += block
    return np.split(stationary_vector(rates), starts[1:-1])


def truncated(blocks, top, depth=1, rows=None, down=None):
    """An M/G/1-type or non-skip-free chain on `top` levels; `rows` are its first block rows."""
    m = blocks.shape[-1]
    moves = [(i, j, block) for i, row in enumerate(rows or []) for j, block in enumerate(row)]
    for i in range(depth if rows else 0, top):
        for k, block in enumerate(blocks):
            moves.append(
                (i, i + k - depth, down if down is not None and (i, k) == (1, 0) else block)
            )
    return solve_levels(moves, [len(rows[0][0]) if rows else m] + [m] * (top - 1))


def truncated_gim1(blocks, top, boundary=None, up=None):
    m = blocks.shape[-1]
    moves = [(i, 0, block) for i, block in enumerate(boundary or [])]
    for i in range(top):
        for k, block in enumerate(blocks):
            if not boundary or i + 1 - k > 0:
                moves.append((i, i + 1 - k, up if up is not None and (i, k) == (0, 0) else block))
    return solve_levels(moves, [len(boundary[0]) if boundary else m] + [m] * (top - 1))


def assert_matches(levels, expected, count, rtol=1e-10):
    """The first `count` levels, and the moments, agree with a truncation that is long enough."""
    pmf, k = np.array([level.sum() for level in expected]), np.arange(len(expected))
    assert pmf[-1] < 1e-14 * pmf[count], "the truncation is too short to judge by"
    np.testing.assert_allclose(levels.level(0), expected[0], rtol=rtol, atol=0)
    np.testing.assert_allclose(levels.level(k[1:count]), expected[1:count], rtol=rtol, atol=0)
    np.testing.assert_allclose(levels.pmf(k[:count]), pmf[:count], rtol=rtol)
    np.testing.assert_allclose(levels.cdf(k[:count]), pmf.cumsum()[:count], rtol=rtol)
    tail = pmf[::-1].cumsum()[::-1][1 : count + 1]
    np.testing.assert_allclose(levels.sf(k[:count]), tail, rtol=rtol)
    np.testing.assert_allclose(np.exp(levels.logsf(k[:count])), tail, rtol=rtol)
    for order in (1, 2, 3):
        np.testing.assert_allclose(levels.moment(order), pmf @ k**order, rtol=10 * rtol)
