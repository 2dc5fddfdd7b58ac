"""Models for the tests of the named methods, and answers that do not come from those methods."""

import numpy as np
from support import stationary_vector

import skipfree
from skipfree._method import uniformise
from skipfree._options import Options
from skipfree._solution import new_facts


def chain_of(blocks, **options):
    """The internal form of a model or a batch."""
    blocks = np.asarray(blocks, dtype=float)
    facts = new_facts(blocks.shape[:-3], 0)
    chain, status = uniformise(blocks, 2.0**-52, Options(**options), facts)
    assert not status.any()
    return chain


def closed(rates, leak=0.0):
    """Continuous-time blocks with these rates off the local diagonal."""
    blocks = np.array(rates, dtype=float)
    np.fill_diagonal(blocks[1], 0)
    np.fill_diagonal(blocks[1], -blocks.sum(axis=(0, 2)) - leak)
    return blocks


def discrete(blocks):
    """The same chain in discrete time."""
    blocks = blocks / (-1.25 * blocks[1].diagonal().min())
    blocks[1] += np.eye(blocks.shape[-1])
    return blocks


def at_load(rates, load):
    """Scale the moves up until their flow is `load` times the flow down."""
    rates = np.array(rates, dtype=float)
    jumps = np.maximum(np.arange(len(rates)) - 1, 0)
    for _ in range(60):
        law = stationary_vector(rates.sum(axis=0))
        ratio = load * (law @ rates[0].sum(axis=1)) / (jumps @ rates.sum(axis=2) @ law)
        rates[2:] *= ratio
        if abs(ratio - 1) < 4e-16:
            break
    return closed(rates)


def dense(m, count, load, seed=0):
    rng = np.random.default_rng(seed)
    return at_load(rng.random((count, m, m)) * rng.uniform(0.3, 2, (count, m, 1)), load)


def reference(blocks, defective=False):
    """G, from the subtraction-free solver on the QBD whose levels are groups of the chain's."""
    count, m, _ = blocks.shape
    levels = count - 2
    row = np.zeros((levels, m, 3 * levels, m))
    for i in range(levels):
        row[i, :, levels + i - 1 : levels + i - 1 + count] = blocks.transpose(1, 0, 2)
    parts = np.split(row.reshape(levels * m, -1), 3, axis=1)
    return skipfree.solve_qbd(*parts, defective=defective).G[:m, -m:]


def awkward(seed, count=3, largest=8):
    """A random model with a random kind of trouble. Returns its blocks, and if it is defective."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, largest + 1))
    rates = rng.random((count, m, m))
    sparse, reducible, stiff, slow, periodic, leaky = rng.random(6) < [
        0.5,
        0.2,
        0.3,
        0.15,
        0.1,
        0.15,
    ]
    if sparse:
        rates *= rng.random(rates.shape) < rng.uniform(0.1, 0.7)
    if stiff:
        span = rng.choice([2, 6, 12])
        rates *= 10.0 ** rng.uniform(-span, span, rates.shape if seed % 2 else (count, m, 1))
    half = np.arange(m) < m / 2
    if slow:
        rates[:, half[:, None] != half] *= 10.0 ** rng.uniform(-14, -3)
    if periodic:
        rates[::2, half[:, None] == half] = 0
        rates[1::2, half[:, None] != half] = 0
    if reducible:
        group = rng.integers(0, 3, m)
        rates[:, (group[:, None] != group) & (group[:, None] > 0)] = 0
    load = rng.choice([1e-6, 0.3, 0.9, 1 - 1e-5, 1 - 1e-10, 1, 1 + 1e-9, 1.1, 4, 1e5])
    with np.errstate(all="ignore"):
        balanced = at_load(rates, load)
    sizes = np.abs(balanced[balanced != 0])
    if np.isfinite(balanced).all() and ((sizes > 1e-30) & (sizes < 1e30)).all():
        rates = balanced
    leak = leaky * (rng.random(m) < 0.6) * 10.0 ** rng.uniform(-10, 0)
    return closed(rates, leak * -closed(rates)[1].diagonal()), bool(leaky)
