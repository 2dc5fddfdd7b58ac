"""Non-skip-free chains."""

import numpy as np
import pytest
from skip_free_models import bursty, close, first_row, phase_law, random_chain
from support import trials

from skipfree import ConvergenceError, solve_mg1, solve_nsf
from skipfree._chains import NSF_METHODS

every_method = pytest.mark.parametrize("method", NSF_METHODS)


@every_method
@pytest.mark.parametrize("depth", [1, 2, 5])
@pytest.mark.parametrize("load", [0.6, 1.5])
def test_first_row_and_its_companion(method, depth, load):
    m, blocks = 3, bursty(3, 9, load, 0.5, local=depth)
    solution = solve_nsf(blocks, depth, method=method)
    np.testing.assert_allclose(solution.first_row, first_row(blocks, depth), atol=1e-13)
    companion = np.eye(depth * m, k=m)
    companion[-m:] = solution.first_row
    np.testing.assert_allclose(solution.G, np.linalg.matrix_power(companion, depth), atol=1e-13)
    drift = (np.arange(9) - depth) @ blocks.sum(axis=2) @ phase_law(blocks)
    assert solution.drift == pytest.approx(drift, rel=1e-12)
    assert solution.recurrence == ("transient" if load > 1 else "positive recurrent")


@every_method
def test_a_scalar_walk_from_its_roots(method):
    # The roots inside the unit disc are those of z^N - G_1 z^(N-1) - ... - G_N.
    blocks, depth = np.array([0.2, 0.1, 0.2, 0.1, 0.3, 0.1]), 3
    roots = np.roots((blocks - np.eye(6)[depth])[::-1])
    inside = roots[np.argsort(np.abs(roots))[:depth]]
    expected = -np.poly(inside).real[:0:-1]
    np.testing.assert_allclose(
        solve_nsf(blocks, depth, method=method).first_row[0], expected, 1e-12
    )


@every_method
def test_steps_that_are_all_even(method):
    solution = solve_nsf([0.6, 0, 0, 0, 0.4], 2, method=method)
    np.testing.assert_allclose(solution.G, np.eye(2), atol=1e-13)


@every_method
def test_null_recurrence(method):
    blocks = bursty(2, 6, 1, 0.5, local=2)
    solution = solve_nsf(blocks, 2, method=method)
    assert solution.recurrence == "null recurrent"
    np.testing.assert_allclose(solution.first_row, first_row(blocks, 2), atol=1e-12)


@every_method
def test_no_block_stays_or_climbs(method):
    solution = solve_nsf([0.25, 0.75], 3, method=method)
    np.testing.assert_allclose(solution.first_row, [[0.25, 0.75, 0]], atol=1e-15)


def test_depth_one_is_skip_free():
    blocks = bursty(3, 6, 0.9)
    assert np.array_equal(solve_nsf(blocks, 1).G, solve_mg1(blocks).G)


def test_a_start_may_be_the_first_row_or_the_whole():
    blocks = close(bursty(2, 6, 0.8, local=2), 2)
    solution = solve_nsf(blocks, 2)
    for start in (solution.first_row, solution.G):
        assert solve_nsf(blocks, 2, method="ght", start=start, tol=1e-11).iterations < 5


@pytest.mark.parametrize("method", ["auto", "ght"])
def test_random_chains(method):
    solved = 0
    for seed in trials(40):
        depth = 2 + seed % 3
        blocks, leak = random_chain(seed, largest=4, local=depth)
        try:
            found = solve_nsf(blocks, depth, method=method, defective=leak.any(), max_iter=3000)
        except ConvergenceError:
            assert method == "ght"
            continue
        error = np.abs(found.first_row - first_row(blocks, depth, leak)).max()
        assert error < (1e-9 if method == "ght" else 1e-13), seed
        solved += 1
    assert solved > len(trials(20))
