"""The default method of solve_mg1 and solve_gim1, against independent answers."""

import mpmath
import numpy as np
import pytest
import workloads
from skip_free_models import bursty, close, first_row, random_chain, rate_matrix, with_load
from support import assert_entrywise, trials

from skipfree import solve_gim1, solve_mg1

ENTRYWISE = 1e-16
FAMILIES = [(solve_mg1, "G", first_row), (solve_gim1, "R", rate_matrix)]
both = pytest.mark.parametrize(("solve", "name", "reference"), FAMILIES, ids=["mg1", "gim1"])


def assert_in_norm(found, expected, tolerance=1e-13):
    assert (found >= 0).all()
    assert np.abs(found - expected).max() <= tolerance * expected.max()


def newton_in_mpmath(blocks, upward):
    """The minimal solution, to which Newton's method rises from zero."""
    m = blocks.shape[-1]
    with mpmath.workdps(60):
        exact = np.vectorize(mpmath.mpf)(blocks)
        exact[1, range(m), range(m)] -= exact.sum(axis=(0, 2))
        exact = exact.swapaxes(1, 2) if upward else exact
        x, eye = np.zeros((m, m), object), np.eye(m, dtype=int).astype(object)
        for _ in range(200):
            total, slope = exact[-1], np.zeros((m * m, m * m), object)
            for block in exact[-2::-1]:
                slope = np.kron(eye, x.T) @ slope + np.kron(total, eye)
                total = block + total @ x
            step = mpmath.lu_solve(mpmath.matrix(slope.tolist()), list(-total.ravel()))
            x = x + np.array(step.tolist()).reshape(m, m)
            if mpmath.norm(step) < 1e-20:
                return (x.T if upward else x).astype(float)
    raise AssertionError("the reference did not converge")


@pytest.mark.parametrize("upward", [False, True])
@pytest.mark.parametrize(
    ("load", "mixing"),
    [(0.5, 0.3), (1 - 1e-8, 0.3), (1 + 1e-8, 0.3), (4, 0.3), (0.9, 1e-6), (1.1, 1e-14)],
)
def test_against_mpmath(upward, load, mixing):
    blocks = bursty(2, 5, load, mixing)
    found = solve_gim1(blocks).R if upward else solve_mg1(blocks).G
    assert_in_norm(found, newton_in_mpmath(blocks, upward))


@both
def test_random_chains(solve, name, reference):
    for seed in trials(40):
        blocks, leak = random_chain(seed)
        expected = reference(blocks, leak=leak)
        found = getattr(solve(blocks, defective=leak.any()), name)
        if np.isinf(found).any():  # a class that never comes down; see the test of that
            continue
        assert_in_norm(found, expected)
        exact = getattr(solve(blocks, defective=leak.any(), tol=ENTRYWISE), name)
        np.testing.assert_allclose(exact, expected, rtol=1e-12, atol=1e-280)


@both
@pytest.mark.parametrize("m", [1, 2, 5, 9, 17, 33, 70])
def test_sizes(solve, name, reference, m):
    blocks = bursty(m, 4, 0.8 if m % 2 else 1.3, 0.5, seed=m)
    assert_in_norm(getattr(solve(blocks), name), reference(blocks))


@both
def test_long_random_chains_agree_with_doubling(solve, name, reference):
    # Seed 32 is so nearly recurrent, and mixes so slowly, that its root rounds to 1.
    for seed in trials(40):
        blocks, leak = random_chain(seed, largest=8, longest=36)
        exact = getattr(solve(blocks, defective=leak.any(), tol=ENTRYWISE), name)
        found = getattr(solve(blocks, defective=leak.any()), name)
        finite = np.isfinite(exact)
        assert_in_norm(np.where(finite, found, 0), np.where(finite, exact, 0))


@both
@pytest.mark.parametrize("mixing", [1e-2, 1e-6, 1e-9, 1e-40])
@pytest.mark.parametrize("load", [0.9, 1 - 1e-8, 1, 1.1])
def test_slow_mixing(solve, name, reference, mixing, load):
    blocks = bursty(2, 26, load, mixing)
    solution = solve(blocks)
    expected = getattr(solve(blocks, tol=ENTRYWISE), name) if load == 1 else reference(blocks)
    assert_in_norm(getattr(solution, name), expected)
    if mixing >= 1e-6:
        assert solution.iterations < 70


@pytest.mark.parametrize("mean", [0.5, 0.999, 1 - 1e-8, 1, 1 + 1e-8, 1.1, 2])
def test_iterations_do_not_grow_with_the_load(mean):
    blocks = workloads.skip_free(4, 20, mean)
    for solve, name, _ in FAMILIES:
        solution = solve(blocks)
        assert solution.iterations < 30
        assert_in_norm(getattr(solution, name), getattr(solve(blocks, tol=ENTRYWISE), name))


@pytest.mark.parametrize("load", [0.7, 1, 1.5])
def test_rank_one_down_block_needs_no_iteration(load):
    rng = np.random.default_rng(1)
    blocks = rng.random((6, 4, 4))
    blocks[0] = np.outer([1, 0, 2, 0.1], [0.3, 0.7, 0, 1e-30])
    blocks = with_load(blocks, load)
    solution = solve_mg1(blocks)
    assert solution.iterations == 0
    assert_entrywise(solution.G, first_row(blocks), 1e-13)


def test_one_phase_of_very_high_degree():
    # Geometric jumps: G solves a quadratic, whose other root is 1.
    ratio, down = 0.999, 0.9
    jumps = (1 - down) * (1 - ratio) * ratio ** np.arange(60_000)
    assert solve_mg1([down, *jumps]).G.item() == pytest.approx(down / ratio, rel=1e-12)


def test_classes_with_opposite_drifts():
    blocks = np.zeros((4, 3, 3))
    blocks[0], blocks[3] = np.diag([3, 0.6, 1]), np.diag([1, 0.4, 0.2])
    blocks[1, 2, :2] = 0.5
    blocks = close(blocks)
    solution = solve_mg1(blocks)
    assert solution.recurrence == "transient"
    assert_entrywise(solution.G.diagonal()[:2], [1, (7**0.5 - 1) / 2], 1e-14)
    assert_entrywise(solution.G, first_row(blocks), 1e-13)
    assert_entrywise(solve_gim1(blocks).R, rate_matrix(blocks), 1e-13)


def test_a_long_climb_before_any_fall_is_not_taken_for_convergence():
    # Ten jumps of two levels, then 21 single steps down.
    m = 31
    blocks = np.zeros((4, m, m))
    for phase in range(m):
        blocks[3 if phase < 10 else 0, phase, (phase + 1) % m] = 1
    for tol in (None, ENTRYWISE):
        np.testing.assert_allclose(solve_mg1(blocks, tol=tol).G[0], np.eye(m)[0], atol=1e-13)


def test_a_level_that_only_oscillates():
    # Up two, down, down: the drift is zero, yet G is not stochastic and R is infinite.
    blocks = np.zeros((4, 3, 3))
    blocks[3, 0, 1] = blocks[0, 1, 2] = blocks[0, 2, 0] = 1
    assert_entrywise(solve_mg1(blocks).G, blocks[0], 1e-15)
    stuck = np.zeros((4, 2, 2))
    stuck[0, 0, 1] = stuck[3, 0, 0] = 0.5
    stuck[1, 1, 1] = 1
    assert solve_gim1(stuck).R.tolist() == [[0, np.inf], [0, 0]]


def test_one_and_two_blocks():
    swap = np.array([[0.0, 1], [1, 0]])
    assert_entrywise(solve_mg1([swap]).G, swap, 1e-15)
    assert_entrywise(solve_gim1([swap]).R, swap, 1e-15)
    assert_entrywise(solve_mg1([swap / 2, swap / 2]).G, np.array([[1, 2], [2, 1]]) / 3, 1e-15)
    assert solve_mg1([0, 0.5, 0, 0.5]).G.item() == 0
    assert solve_gim1([0, 0.5, 0, 0.5]).R.item() == 0


@both
def test_trailing_zero_blocks_change_nothing(solve, name, reference):
    for count in (3, 6):
        blocks = bursty(3, count, 0.9, 1e-12)
        longer = np.concatenate([blocks, np.zeros((5000, 3, 3))])
        assert np.array_equal(getattr(solve(longer), name), getattr(solve(blocks), name))


@both
@pytest.mark.parametrize("leak", [1e-12, 1e-3, 5])
def test_killing(solve, name, reference, leak):
    blocks = close(bursty(3, 6, 0.7 if solve is solve_mg1 else 1.4), leak=leak * np.arange(3))
    solution = solve(blocks, defective=True)
    assert solution.recurrence == "transient"
    assert_in_norm(getattr(solution, name), reference(blocks, leak=leak * np.arange(3)))


@both
def test_a_batch_of_every_route(solve, name, reference):
    cases = [(0.5, 0.3), (0.9, 1e-6), (1.2, 0.3), (0.9, 1e-14), (1, 0.3), (1.1, 1e-6), (9, 1)]
    models = [bursty(3, 24, load, mixing) for load, mixing in cases]
    models.append(close(models[0] * np.eye(3)))
    order = np.random.default_rng(0).integers(len(models), size=43)
    batch = getattr(solve(np.array(models)[order]), name)
    for index, model in enumerate(models):
        copies = batch[order == index]
        assert (copies == copies[0]).all()  # whatever the neighbours
        assert_in_norm(copies[0], getattr(solve(model, tol=ENTRYWISE), name))
    assert np.array_equal(getattr(solve(np.array(models)[order], workers=3), name), batch)


@both
def test_time_and_its_unit_do_not_matter(solve, name, reference):
    blocks = workloads.skip_free(3, 8, 1.05)
    discrete = solve(blocks)
    for rate in (1e-200, 3, 1e200):
        continuous = solve(close(rate * blocks))
        assert_in_norm(getattr(continuous, name), getattr(discrete, name))
        assert continuous.drift == pytest.approx(rate * (0.05 if name == "G" else -0.05), rel=1e-11)


def test_rounding_over_hundreds_of_blocks():
    blocks = np.zeros((300, 2, 2))
    blocks[0], blocks[1] = np.eye(2), 1e-9
    blocks[2:] = np.diag([1, 1.5]) / np.arange(1, 299)[:, None, None] ** 4
    blocks = with_load(blocks, 1.05)
    expected, doubled = newton_in_mpmath(blocks, False), solve_mg1(blocks, tol=ENTRYWISE).G
    assert_entrywise(doubled.diagonal(), expected.diagonal(), 2e-14)
    assert_entrywise(doubled, expected, 1e-14 * len(blocks))  # the limit that the manual states
