"""Stationary distributions of the three families against independent answers."""

import mpmath
import numpy as np
import pytest
from level_oracle import (
    assert_matches,
    closed,
    random_blocks,
    random_row,
    truncated,
    truncated_gim1,
    with_sums,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.sparse import csgraph
from support import stationary_vector, trials

import skipfree

TIMES = pytest.mark.parametrize("discrete", [False, True])


def poisson_blocks(mean, count=60):
    return stats.poisson.pmf(np.arange(count), mean)[:, None, None]


@TIMES
@pytest.mark.parametrize("size", [None, 1, 3, 5])
def test_mg1_against_truncation(discrete, size):
    rng = np.random.default_rng(1)
    blocks, rows, down = random_blocks(rng, 3, 5, load=0.3, discrete=discrete), None, None
    if size:
        rows = [random_row(rng, size, [size] + [3] * 6, discrete=discrete)]
        down = with_sums(rng, blocks[0].sum(axis=1), size)
    levels = skipfree.solve_mg1(blocks).stationary(boundary=rows and rows[0], down=down)
    assert_matches(levels, truncated(blocks, 130, 1, rows, down), 40, 1e-11)


@TIMES
@pytest.mark.parametrize("size", [None, 1, 3, 5])
def test_gim1_against_truncation(discrete, size):
    rng = np.random.default_rng(2)
    blocks = random_blocks(rng, 3, 5, load=0.3, upward=True, discrete=discrete)
    boundary = up = None
    if size:
        local, up = random_row(rng, size, [size, 3], discrete=discrete)
        boundary = [local, *(with_sums(rng, blocks[k:].sum(axis=(0, 2)), size) for k in (2, 3, 4))]
    levels = skipfree.solve_gim1(blocks).stationary(boundary=boundary, up=up)
    assert_matches(levels, truncated_gim1(blocks, 110, boundary, up), 40, 1e-11)


@TIMES
@pytest.mark.parametrize("form", ["default", "blocks", "matrix", "ragged"])
@pytest.mark.parametrize("depth", [1, 3])
def test_nsf_against_truncation(discrete, form, depth):
    rng = np.random.default_rng(3)
    blocks, rows = random_blocks(rng, 2, depth + 3, depth, 0.3, discrete=discrete), None
    if form != "default":
        lengths = [i + 2 if form == "ragged" else 7 for i in range(depth)]
        rows = [random_row(rng, 2, [2] * n, i, discrete) for i, n in enumerate(lengths)]
    solution = skipfree.solve_nsf(blocks, depth)
    levels = solution.stationary(boundary=np.block(rows) if form == "matrix" else rows)
    assert_matches(levels, truncated(blocks, 140, depth, rows), 40, 1e-11)


def test_tail_by_phase():
    levels = skipfree.solve_nsf(random_blocks(np.random.default_rng(4), 2, 6, 3), 3).stationary()
    beyond = levels.level(np.arange(400))[::-1].cumsum(axis=0)[::-1]
    assert_allclose(levels._above(np.arange(9)[None])[0], beyond[1:10], rtol=1e-12)


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.99, 1 - 1e-6])
def test_pollaczek_khinchine(load):
    blocks = poisson_blocks(load)
    levels = skipfree.solve_mg1(blocks).stationary(boundary=blocks)
    rtol = 1e-14 / (1 - load)
    assert_allclose(levels.pmf(0), 1 - load, rtol=rtol)
    assert_allclose(levels.sf(0), load, rtol=rtol)
    assert_allclose(levels.mean(), load + load**2 / (2 * (1 - load)), rtol=rtol)
    variance = load * (12 - 18 * load + 10 * load**2 - load**3) / (12 * (1 - load) ** 2)
    assert_allclose(levels.var(), variance, rtol=10 * rtol)


def test_moments_and_tail_against_mpmath():
    """M/D/1 at load 3/4: Taylor series of the Pollaczek-Khinchine transform."""
    blocks = poisson_blocks(0.75, 90)
    levels = skipfree.solve_mg1(blocks).stationary(boundary=blocks)
    with mpmath.workdps(150):
        load = mpmath.mpf(3) / 4
        pmf = [1 - load]
        weights = [mpmath.exp(-load) * load**k / mpmath.factorial(k) for k in range(302)]
        for n in range(300):
            inflow = pmf[0] * weights[n] + mpmath.fdot(pmf[1:], weights[n:0:-1])
            pmf.append((pmf[n] - inflow) / weights[0])
        sf = [float(1 - mpmath.fsum(pmf[: k + 1])) for k in range(300)]
        moments = [float(mpmath.fdot(pmf, [k**n for k in range(301)])) for n in (1, 5, 20)]
        root = float(mpmath.findroot(lambda z: mpmath.exp(load * (z - 1)) - z, 1.8))
    assert_allclose(levels.pmf(range(301)), np.array(pmf, dtype=float), rtol=5e-13)
    assert_allclose(levels.sf(range(300)), sf, rtol=5e-13)
    assert_allclose([levels.moment(n) for n in (1, 5, 20)], moments, rtol=1e-12)
    assert_allclose(levels.decay_rate, 1 / root, rtol=1e-14)
    assert levels.moment(170) == np.inf


@pytest.mark.parametrize("load", [0.1, 0.9, 0.999])
def test_gim1_root(load):
    """D/M/1 seen by arrivals is geometric, with the root of x = exp((x - 1) / load)."""
    gap = optimize.brentq(lambda y: np.expm1(-y / load) / y + 1, 1e-9, 1, xtol=1e-18)
    levels = skipfree.solve_gim1(poisson_blocks(1 / load, 80)).stationary()
    k = np.array([0, 1, 7, 50])
    assert_allclose(levels.pmf(k), gap * (1 - gap) ** k, rtol=1e-9)
    assert_allclose(levels.mean(), (1 - gap) / gap, rtol=1e-9)
    assert_allclose(levels.logsf(10**15), (10**15 + 1) * np.log1p(-gap), rtol=1e-9)


@pytest.mark.parametrize("upward", [False, True])
def test_families_agree_on_a_qbd_with_slow_phases(upward):
    """One phase is overloaded for 1e8 steps at a time, which ruins a subtraction in I - R."""
    down, up = np.diag([1.0, 3.0]), np.diag([1.5, 0.5])
    blocks = np.array(closed([down, [[0, 1e-8], [1e-8, 0]], up], 1))
    expected = skipfree.solve_qbd(*blocks).stationary()
    solution = skipfree.solve_gim1(blocks[::-1]) if upward else skipfree.solve_mg1(blocks)
    levels = solution.stationary()
    assert_allclose(levels.level([0, 1, 30]), expected.level([0, 1, 30]), rtol=1e-13)
    assert_allclose([levels.mean(), levels.var()], [expected.mean(), expected.var()], rtol=1e-13)
    assert_allclose(levels.sf([10**6, 10**8]), expected.sf([10**6, 10**8]), rtol=1e-6)


def test_finite_support():
    """Only the boundary goes up, so nothing lies above level 3."""
    levels = skipfree.solve_mg1([0.5, 0.5]).stationary(boundary=[0, 0, 0, 1])
    assert_allclose(levels.pmf(range(6)), np.array([1, 2, 2, 2, 0, 0]) / 7, rtol=1e-15)
    assert (levels.ppf(1), levels.decay_rate, levels.logsf(3)) == (3, 0, -np.inf)
    assert levels.pmf(10**15) == 0
    assert_allclose(levels.moment(4), 2 * (1 + 16 + 81) / 7, rtol=1e-15)


def padded(blocks, extra):
    return np.pad(blocks, [(0, 0), (extra, 0), (extra, 0)])


FAMILIES = {
    "mg1": (skipfree.solve_mg1, {}),
    "gim1": (skipfree.solve_gim1, {"upward": True}),
    "nsf": (lambda blocks, **more: skipfree.solve_nsf(blocks, 2, **more), {"local": 2}),
}
EACH_FAMILY = pytest.mark.parametrize(("solve", "kind"), FAMILIES.values(), ids=FAMILIES)


@EACH_FAMILY
def test_padding_changes_nothing(solve, kind):
    blocks = random_blocks(np.random.default_rng(5), 3, 5, **kind)
    plain, wide = solve(blocks).stationary(), solve(padded(blocks, 2)).stationary()
    assert_allclose(wide.level(range(9)), np.pad(plain.level(range(9)), [(0, 0), (2, 0)]), 1e-12)
    assert_allclose([wide.mean(), wide.decay_rate], [plain.mean(), plain.decay_rate], rtol=1e-12)


@EACH_FAMILY
def test_a_phase_that_is_never_reached_has_no_say(solve, kind):
    blocks = random_blocks(np.random.default_rng(6), 2, 5, load=0.2, **kind)
    wide, local = padded(blocks, 1), kind.get("local", 1)
    wide[local - 1, 0, 0] = wide[local + 1, 0, 0] = 1
    wide[local, 0, :2] = -2.001, 0.001
    plain, levels = solve(blocks).stationary(), solve(wide).stationary()
    assert_allclose(levels.decay_rate, plain.decay_rate, rtol=1e-11)
    assert_allclose(levels.logsf([5, 10**9]), plain.logsf([5, 10**9]), rtol=1e-11)
    assert not levels.level([0, 4])[:, 0].any()


def two_classes(kind):
    rng = np.random.default_rng(7)
    blocks = np.zeros((5, 4, 4))
    blocks[:, :2, :2], blocks[:, 2:, 2:] = (
        random_blocks(rng, 2, 5, load=0.3, **kind) for _ in "ab"
    )
    return blocks


@EACH_FAMILY
def test_two_closed_classes_are_an_error(solve, kind):
    with pytest.raises(skipfree.ModelError, match="not unique") as caught:
        solve(two_classes(kind)).stationary()
    assert caught.value.status == skipfree.Status.NOT_UNIQUE
    levels = solve(two_classes(kind), on_error="nan").stationary()
    assert levels.status == skipfree.Status.NOT_UNIQUE
    assert np.isnan([levels.mean(), levels.sf(3), levels.ppf(0.5), levels.decay_rate]).all()


@pytest.mark.parametrize("family", ["mg1", "gim1"])
def test_rounding_in_the_matrix_does_not_join_classes(family):
    solve, kind = FAMILIES[family]
    solution, name = solve(two_classes(kind)), "R" if kind else "G"
    solution._set(**{name: getattr(solution, name) + 1e-17})
    with pytest.raises(skipfree.ModelError, match="not unique"):
        solution.stationary()


def test_a_boundary_can_join_classes():
    blocks, rows = two_classes({}), [random_row(np.random.default_rng(8), 4, [4, 4])]
    levels = skipfree.solve_mg1(blocks).stationary(boundary=rows[0])
    assert_matches(levels, truncated(blocks, 110, 1, rows), 20)


def test_a_boundary_that_enters_padding_is_an_error():
    blocks = padded(np.array([0.7, 0.0, 0.3])[:, None, None], 1)
    blocks[1, 0, 0] = 1
    with pytest.raises(skipfree.ModelError, match="not unique"):
        skipfree.solve_mg1(blocks).stationary(boundary=np.full((2, 2, 2), 0.25))


def test_levels_of_one_parity_are_two_classes():
    solution = skipfree.solve_nsf([0.7, 0, 0, 0, 0.3], 2)
    with pytest.raises(skipfree.ModelError, match="not unique"):
        solution.stationary(boundary=[[0.7, 0, 0.3, 0], [0, 0.7, 0, 0.3]])
    assert_allclose(solution.stationary().pmf(range(4)), [4 / 7, 0, 12 / 49, 0], rtol=1e-14)


@EACH_FAMILY
@pytest.mark.parametrize("seed", trials(12))
def test_random_models(solve, kind, seed):
    rng = np.random.default_rng([9, seed])
    m = int(rng.integers(1, 9)) if seed % 12 else int(rng.integers(9, 71))
    blocks = random_blocks(rng, m, 4, load=0.05, density=rng.choice([0.1, 0.4, 1]), **kind)
    local = kind.get("local", 1)
    blocks = np.array(closed(blocks * 10 ** (rng.uniform(-12, 12, (m, 1)) * (seed % 2)), local))
    solution = solve(blocks, on_error="nan")
    levels = solution.stationary()
    assert levels.success
    if m > 8:  # too large to truncate: the flow into each state must equal the flow out
        found, steps = (
            levels.level(range(9)),
            (np.arange(4) - local) * (-1 if "upward" in kind else 1),
        )
        flows = np.array(
            [found[5 - step] @ block for step, block in zip(steps, blocks, strict=True)]
        )
        assert (abs(flows.sum(axis=0)) <= 1e-9 * -found[5] * blocks[local].diagonal()).all()
        assert_allclose(found.sum() + levels.sf(8), 1, rtol=1e-12)
        return
    top = 30 + int(np.log(1e-18) / np.log(levels.decay_rate))
    expected = truncated_gim1(blocks, top) if "upward" in kind else truncated(blocks, top, local)
    assert_matches(levels, expected, 8, 1e-9)


@EACH_FAMILY
@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("seed", [31, 53, *trials(6)])
def test_rare_phases_keep_their_digits(solve, kind, tol, seed):
    """Entries across 24 decades, which a G or R that is right only in norm would lose."""
    rng, local = np.random.default_rng(seed), kind.get("local", 1)
    blocks = 10 ** rng.uniform(-24, 0, (5, 4, 4)) * 10 ** rng.uniform(-20, 0, 4)
    steps = (np.arange(5) - local) * (-1 if "upward" in kind else 1)
    blocks[steps == -1] += np.diag(5 * steps[steps > 0] ** 2 @ blocks[steps > 0].sum(axis=2))
    blocks = np.array(closed(blocks, local))
    expected = truncated_gim1(blocks, 120) if "upward" in kind else truncated(blocks, 120, local)
    found = solve(blocks, tol=tol).stationary().level(range(6))
    assert_allclose(found, expected[:6], rtol=1e-10)


@EACH_FAMILY
def test_a_rough_matrix_that_linear_steps_cannot_mend(solve, kind):
    """Slow phases, one of them overloaded, in a batch whose other model needs nothing."""
    local = kind.get("local", 1)
    blocks = np.array([random_blocks(np.random.default_rng(0), 2, 5, **kind)] * 2)
    down, up = (local + 1, local - 1) if "upward" in kind else (local - 1, local + 1)
    blocks[1] *= 1e-5
    blocks[1, down] += np.diag([1, 3])
    blocks[1, up] += np.diag([1.001, 0.5])
    blocks[1] = closed(blocks[1], local)
    solution = solve(blocks, tol=1e-16)
    expected = solution.stationary().mean()
    name = "R" if "upward" in kind else "first_row" if local > 1 else "G"
    solution._set(**{name: getattr(solution, name) + np.reshape([0, 1e-4], (2, 1, 1))})
    assert_allclose(solution.stationary().mean(), expected, rtol=1e-10)


@EACH_FAMILY
@pytest.mark.parametrize("seed", trials(25))
def test_random_reducible_models(solve, kind, seed):
    """Very sparse blocks: the law is unique exactly when the truncation has one closed class."""
    rng, local, sign = (
        np.random.default_rng([10, seed]),
        kind.get("local", 1),
        1 - 2 * ("upward" in kind),
    )
    m, steps, top = int(rng.integers(2, 6)), sign * (np.arange(5) - local), 80
    blocks = rng.random((5, m, m)) * (rng.random((5, m, m)) < 0.12)
    blocks[steps == -1] += (
        30 * np.eye(m)[rng.permutation(m) if seed % 2 else rng.integers(m, size=m)]
    )
    blocks = np.array(closed(blocks, local))
    targets = [np.eye(top + 3, top)[np.maximum(np.arange(top) + step, 0)] for step in steps]
    rates = sum(np.kron(target, block) for target, block in zip(targets, blocks, strict=True))
    labels = csgraph.connected_components(rates > 0, connection="strong")[1]
    sources, ends = np.nonzero(rates > 0)
    closed_classes = set(labels) - set(labels[sources][labels[sources] != labels[ends]])
    levels = solve(blocks, on_error="nan").stationary()
    if len(closed_classes) > 1:
        assert levels.status == skipfree.Status.NOT_UNIQUE
        return
    inside, law = labels == closed_classes.pop(), np.zeros(top * m)
    law[inside] = stationary_vector(rates[np.ix_(inside, inside)])
    law = law.reshape(top, m)
    assert_allclose(levels.level(range(8)), law[:8], rtol=1e-10)
    assert_allclose(levels.mean(), law.sum(axis=1) @ np.arange(top), rtol=1e-10)
    highest = np.flatnonzero(law.any(axis=1))[-1]
    assert levels.ppf(1) == (highest if highest < 40 else np.inf)
