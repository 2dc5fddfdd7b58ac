"""Keywords, errors and results of solve_mg1, solve_gim1 and solve_nsf."""

import pickle
from functools import partial

import numpy as np
import pytest
import workloads
from skip_free_models import bursty, close, first_row

import skipfree
from skipfree import ConvergenceError, ModelError, Status, solve_gim1, solve_mg1, solve_nsf

CALLS = {
    "mg1": (solve_mg1, "G"),
    "mg1 u-based": (partial(solve_mg1, method="u-based"), "G"),
    "gim1": (solve_gim1, "R"),
    "gim1 bright": (partial(solve_gim1, dual="bright"), "R"),
    "gim1 newton": (partial(solve_gim1, method="newton"), "R"),
    "gim1 h*": (partial(solve_gim1, method="h*"), "R"),
    "nsf": (partial(solve_nsf, depth=2), "G"),
    "nsf ght": (partial(solve_nsf, depth=2, method="ght"), "G"),
}
every_call = pytest.mark.parametrize(("solve", "name"), CALLS.values(), ids=CALLS)
BLOCKS = workloads.skip_free(3, 12, 1.2)


@every_call
def test_result_is_frozen_and_pickles(solve, name):
    blocks = BLOCKS.copy()
    solution = solve(blocks)
    assert np.array_equal(blocks, BLOCKS)
    assert solution.success and solution.status is Status.SUCCESS and solution.residual < 1e-13
    assert "3 phases" in repr(solution)
    with pytest.raises(ValueError, match="read-only"):
        getattr(solution, name)[0, 0] = 0
    with pytest.raises(AttributeError, match="immutable"):
        setattr(solution, name, 0)
    copy = pickle.loads(pickle.dumps(solution))
    assert np.array_equal(getattr(copy, name), getattr(solution, name))


@every_call
def test_a_bad_model_is_named_or_blanked(solve, name):
    batch = np.tile(BLOCKS, (2, 3, 1, 1, 1))
    batch[1, 2, 4, 1, 0] = -0.25
    with pytest.raises(ModelError, match=r"\(1, 2\).*blocks\[4\]. row 1, column 0.*-0.25") as info:
        solve(batch)
    assert info.value.index == (1, 2)
    solution = solve(batch, on_error="nan")
    assert solution.status.tolist() == [[0, 0, 0], [0, 0, Status.INVALID]]
    assert solution.recurrence[1, 2] == "unknown"
    assert np.isnan(getattr(solution, name)[1, 2]).all()
    np.testing.assert_allclose(getattr(solution, name)[1, 1], getattr(solve(BLOCKS), name), 1e-11)


@every_call
def test_rows_must_add_up(solve, name):
    with pytest.raises(ModelError, match=r"sums to 0\.9.*defective=True"):
        solve(0.9 * BLOCKS)
    assert solve(0.9 * BLOCKS, defective=True).residual < 1e-13


@every_call
def test_layouts(solve, name):
    expected = getattr(solve(BLOCKS), name)
    for blocks in (list(BLOCKS), BLOCKS.tolist(), np.asfortranarray(BLOCKS)):
        assert np.array_equal(getattr(solve(blocks), name), expected)
    np.testing.assert_allclose(getattr(solve(BLOCKS.astype("f4")), name), expected, rtol=1e-4)
    assert getattr(solve(np.empty((0, 13, 3, 3))), name).shape == (0, *expected.shape)


@every_call
def test_history_and_callback_show_the_matrix_that_is_sought(solve, name):
    seen = []
    solution = solve(BLOCKS, history=True, callback=seen.append)
    assert len(solution.history) == len(seen) == solution.iterations
    np.testing.assert_allclose(seen[-1], getattr(solution, name), atol=1e-12)
    stopped = solve(BLOCKS, callback=lambda iterate: True)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 1)
    np.testing.assert_allclose(getattr(stopped, name), seen[0], atol=1e-13)


@every_call
def test_too_few_iterations(solve, name):
    with pytest.raises(ConvergenceError, match="2 iterations"):
        solve(BLOCKS, max_iter=2)


@pytest.mark.parametrize("mixing", [1e-6, 1e-14])
def test_the_later_routes_honour_the_same_keywords(mixing):
    blocks = bursty(3, 24, 0.9, mixing)
    solution = solve_mg1(blocks, history=True)
    assert len(solution.history) == solution.iterations
    short = solve_mg1(blocks, max_iter=solution.iterations - 2, on_error="nan")
    assert short.status is Status.NOT_CONVERGED
    np.testing.assert_allclose(solve_mg1(blocks, tol=1e-6).G, solution.G, atol=1e-5)


def test_a_loose_tolerance_saves_steps():
    rough, exact = solve_mg1(BLOCKS, tol=1e-5), solve_mg1(BLOCKS)
    assert rough.iterations < exact.iterations
    np.testing.assert_allclose(rough.G, exact.G, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(solve_mg1, BLOCKS, method="h*"), "choose from"),
        (partial(solve_mg1, BLOCKS, shift="one"), "cannot honour"),
        (partial(solve_mg1, BLOCKS, max_roots=64), "cannot honour"),
        (partial(solve_mg1, BLOCKS, start=np.eye(3)), "cannot honour"),
        (partial(solve_mg1, np.hstack(BLOCKS)), "hsplit"),
        (partial(solve_gim1, BLOCKS, "combined"), "choose from"),
        (partial(solve_gim1, BLOCKS, "bright", method="h*"), "cannot honour"),
        (partial(solve_nsf, BLOCKS, 0), "at least 1"),
        (partial(solve_nsf, BLOCKS, 1.5), "whole number"),
        (partial(solve_nsf, BLOCKS, 10**9), "memory"),
        (partial(solve_nsf, close(BLOCKS), 2), "wrong order"),
        (partial(solve_mg1, np.broadcast_to(BLOCKS, (10**12, 13, 3, 3))), "memory"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ModelError, match=words):
        call()


def test_decay_rate_and_caudal():
    assert solve_mg1([4, -5, 0, 1]).decay_rate == pytest.approx(2 / (17**0.5 - 1), rel=1e-14)
    batch = np.array([workloads.skip_free(3, 12, mean) for mean in (0.8, 1.2)])
    solution = solve_gim1(batch)
    radii = np.abs(np.linalg.eigvals(solution.R)).max(axis=-1)
    np.testing.assert_allclose(solution.caudal, radii, rtol=1e-12)
    levels = solve_mg1(batch[0]).stationary()
    rates = solve_mg1(batch, on_error="nan").decay_rate
    assert rates[0] == pytest.approx(levels.pmf(1501) / levels.pmf(1500), rel=1e-9)
    assert np.isnan(rates[1])
    with pytest.raises(skipfree.UnstableError):
        _ = solve_mg1(batch).decay_rate


def test_caudal_of_reducible_and_defective_chains():
    triangular = close(bursty(3, 5, 3) * np.tri(3))
    for blocks in (triangular, close(triangular * np.eye(3)), 0.9 * BLOCKS):
        solution = solve_gim1(blocks, defective=True)
        assert solution.caudal == pytest.approx(np.abs(np.linalg.eigvals(solution.R)).max(), 1e-11)


def test_later_edits_do_not_reach_the_solution():
    blocks = close(bursty(2, 5, 0.7))
    expected = first_row(blocks), solve_mg1(blocks).stationary().mean()
    solution = solve_mg1(blocks)
    blocks[:] = 0
    np.testing.assert_allclose(solution.G, expected[0], atol=1e-13)
    assert solution.stationary().mean() == expected[1]
