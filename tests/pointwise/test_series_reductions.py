"""Pointwise cyclic reduction, H, H* and the Ramaswami reduction, against independent answers."""

import numpy as np
import pytest
import workloads
from series_oracle import closed, precise, random_model, reblocked
from support import assert_entrywise, hard_cases, trials

import skipfree
from skipfree import ConvergenceError, SkipfreeError, Status

METHODS = ["cr", "h", "h*", "ramaswami-reduction"]
SHIFTS = ["none", "one", "tau", "double"]


def solve(method, blocks, **keywords):
    """The solution and its matrix: R for "h*", and G for the others."""
    if method == "h*":
        solution = skipfree.solve_gim1(blocks, method=method, **keywords)
        return solution, solution.R
    solution = skipfree.solve_mg1(blocks, method=method, **keywords)
    return solution, solution.G


def iterates(method, blocks, **keywords):
    seen = []
    solve(method, blocks, callback=seen.append, **keywords)
    return np.array(seen)


def truncated(blocks, levels):
    """G of the paths that stay on `levels` levels, from one linear system."""
    m = blocks.shape[-1]
    inside = sum(np.kron(np.eye(levels, k=k - 1), block) for k, block in enumerate(blocks))
    return np.linalg.inv(np.eye(levels * m) - inside)[:m, :m] @ blocks[0]


@pytest.mark.parametrize("load", [0.3, 2.5])
def test_every_method_and_shift_matches_mpmath(load):
    blocks = workloads.skip_free(2, 8, 1)
    blocks[0] /= load
    blocks = closed(blocks)
    expected = {upward: precise(blocks, upward) for upward in (False, True)}
    for method in METHODS:
        for shift in SHIFTS:
            found = solve(method, blocks, shift=shift)[1]
            np.testing.assert_allclose(found, expected[method == "h*"], atol=2e-14, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mean", [1 - 1e-8, 1, 1 + 1e-8])
@pytest.mark.parametrize("shift", [None, "one", "double"])
def test_full_accuracy_at_and_next_to_null_recurrence(method, mean, shift):
    blocks = workloads.skip_free(3, 9, mean)
    solution, found = solve(method, blocks, shift=shift)
    np.testing.assert_allclose(found, reblocked(blocks, method == "h*"), atol=2e-13, rtol=0)
    assert solution.iterations <= (12 if shift else 60)


@pytest.mark.parametrize("method", METHODS)
def test_no_tau_shift_without_a_drift(method):
    with pytest.raises(SkipfreeError, match="shift") as caught:
        solve(method, np.array([0.75, 0, 0, 0, 0.25]).reshape(-1, 1, 1), shift="tau")
    assert caught.value.status == Status.NO_SHIFT


@pytest.mark.parametrize("m", [*range(1, 14), 31, 58, 70])
def test_pointwise_at_every_size_of_tile(m):
    blocks = workloads.skip_free(m, 4, 0.6, seed=m)
    found = solve("cr", blocks)[1]
    np.testing.assert_allclose(found, reblocked(blocks), atol=5e-14, rtol=0)


def test_h_has_the_iterates_of_cyclic_reduction():
    blocks = workloads.skip_free(3, 7, 0.9)
    for shift in SHIFTS:
        pointwise, h = iterates("cr", blocks, shift=shift), iterates("h", blocks, shift=shift)
        np.testing.assert_allclose(pointwise[:5], h[:5], atol=1e-14, rtol=0)
        assert np.abs(h[1] - h[-1]).max() > 1e-6


def test_ramaswami_iterates_are_those_of_a_truncated_chain():
    blocks = workloads.skip_free(3, 7, 0.9)
    for step, iterate in enumerate(iterates("ramaswami-reduction", blocks)[:5], 1):
        np.testing.assert_allclose(iterate, truncated(blocks, 2**step), atol=1e-14, rtol=0)


def test_iterates_of_h_and_h_star_are_dual():
    blocks = workloads.skip_free(3, 7, 0.9)
    law = np.linalg.matrix_power(blocks.sum(axis=0), 2000)[0]
    ratios = law / law[:, None]
    forward = iterates("h", blocks.transpose(0, 2, 1) * ratios)
    np.testing.assert_allclose(
        iterates("h*", blocks)[:6], forward[:6].transpose(0, 2, 1) * ratios, rtol=1e-11
    )


@pytest.mark.parametrize("method", ["h", "h*"])
def test_entries_that_need_long_rare_jumps_keep_their_digits(method):
    # The phase counts moves one way, so entry (0, j) needs about j levels, each at odds of 1e-4.
    m = 10
    blocks = 1e-4 ** np.arange(14)[:, None, None] * np.eye(m)
    blocks[0] = np.roll(np.eye(m), 1, axis=1)
    blocks = closed(blocks)
    expected = reblocked(blocks, method == "h*")
    assert expected.min() < 1e-35
    assert_entrywise(solve(method, blocks)[1], expected, 1e-12)


@pytest.mark.parametrize("name", hard_cases("qbd"))
def test_hard_qbds_to_every_entry(name):
    case = hard_cases("qbd")[name]
    blocks = np.array([case["down"], case["local"], case["up"]])
    assert_entrywise(solve("h*", blocks[::-1])[1], case["R"], 1e-12)
    assert_entrywise(solve("h", blocks)[1], case["G"], 1e-12)


@pytest.mark.parametrize("method", ["cr", "h", "ramaswami-reduction"])
def test_a_rare_way_back_is_found(method):
    # Phase 0 drifts up for 1e30 units of time, and then turns into a phase that comes down.
    blocks = np.zeros((4, 2, 2))
    blocks[:, 0, 0], blocks[:, 1, 1] = [1, 0, 1, 1], [4, 0, 1, 1]
    blocks[1, 0, 1], blocks[0, 0, 1] = 1e-30, 0.1
    found = solve(method, closed(blocks))[1]
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-13, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [2, 7, 16, 33, 64])
def test_series_with_gaps_do_not_wrap_around(method, gap):
    blocks = np.zeros((gap + 2, 2, 2))
    blocks[0], blocks[-1] = [[0.2, 0.8], [1, 0]], np.diag([0.3, 0.9]) / gap
    blocks = closed(blocks)
    expected = reblocked(blocks, method == "h*")
    np.testing.assert_allclose(solve(method, blocks)[1], expected, atol=1e-13, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_phases_that_never_return_or_never_move(method):
    blocks = np.zeros((4, 4, 4))
    blocks[:, 0, 0], blocks[1, 0, 1], blocks[3, 1, 1] = [3, 0, 0.5, 0.5], 0.25, 1
    blocks[2, 2, 0] = 1
    blocks = closed(blocks)
    expected = reblocked(blocks, method == "h*")
    np.testing.assert_allclose(solve(method, blocks)[1], expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize("seed", [40, 140])
def test_rounding_is_not_mistaken_for_a_tail(seed):
    blocks, _ = random_model(seed)
    solution, found = solve("cr", blocks, max_roots=512)
    np.testing.assert_allclose(found, reblocked(blocks), atol=1e-12, rtol=0)


@pytest.mark.parametrize("seed", trials(36))
def test_random_models_are_right_or_refused(seed):
    blocks, defective = random_model(seed + 1)
    for method in METHODS:
        expected = reblocked(blocks, method == "h*", defective)
        for shift in ("none", SHIFTS[1 + seed % 3]):
            solution, found = solve(
                method, blocks, shift=shift, defective=defective, on_error="nan",
                **{"max_roots": 4096} if method == "cr" else {},
            )  # fmt: skip
            if not solution.success:
                too_long = solution.status == Status.TOO_LARGE
                assert shift != "none" or too_long or np.isinf(expected).any()
            elif shift == "none" and method in ("h", "h*"):
                assert_entrywise(found, expected, 1e-9)
            else:
                scale = max(expected.max(), 1)
                np.testing.assert_allclose(found, expected, atol=1e-8 * scale, rtol=0)


def test_ramaswami_reduction_never_hides_a_route_lost_to_rounding():
    for seed in (1071, 3809, 5821):
        rng = np.random.default_rng(seed)
        m, length = rng.integers(1, 6), rng.integers(3, 8)
        shape = (length, m, m)
        used = rng.random(shape) < rng.uniform(0.1, 0.7)
        decades = rng.uniform(-24, 0, shape) * (rng.random(shape) < rng.uniform(0.2, 1))
        blocks = used * 10**decades
        blocks[0] *= 10
        blocks = closed(blocks)
        solution, found = solve("ramaswami-reduction", blocks, on_error="nan")
        assert not solution.success or np.abs(found - reblocked(blocks)).max() < 2e-9


def test_history_gives_the_roots_and_the_limit_is_kept():
    blocks = workloads.skip_free(4, 20)
    solution, _ = solve("cr", blocks, history=True)
    roots = solution.history.roots
    assert len(roots) == solution.iterations
    assert roots[0] > roots[-1] >= 4 and not (roots & (roots - 1)).any()
    assert solution.history.residual[-1] < 1e-14 < solution.history.residual[0]
    assert np.array_equal(solve("cr", blocks, max_roots=roots.max())[1], solution.G)
    for limit in (1, roots.max() - 1):
        with pytest.raises(ConvergenceError, match="max_roots") as caught:
            solve("cr", blocks, max_roots=limit)
        assert caught.value.status == Status.TOO_LARGE


@pytest.mark.parametrize("method", ["cr", "h"])
@pytest.mark.parametrize("rare", [1e-9, 1e-20])
def test_a_series_without_end_is_refused(method, rare):
    # Phase 0 climbs by twos for ages, over every other level.
    blocks = np.zeros((4, 2, 2))
    blocks[3, 0, 0], blocks[2, 0, 1], blocks[0, 1] = 1, rare, [rare / 1000, 1]
    with pytest.raises(ConvergenceError) as caught:
        solve(method, closed(blocks))
    assert caught.value.status == Status.TOO_LARGE


@pytest.mark.parametrize("method", METHODS)
def test_tolerance_iteration_limit_and_callback(method):
    blocks = workloads.skip_free(3, 9, 0.99)
    full, exact = solve(method, blocks)
    rough, found = solve(method, blocks, tol=1e-4)
    assert rough.iterations < full.iterations
    np.testing.assert_allclose(found, exact, atol=1e-3, rtol=0)
    assert solve(method, blocks, max_iter=2, on_error="nan")[0].status == Status.NOT_CONVERGED
    stopped, found = solve(method, blocks, callback=lambda _: True)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 1)
    assert np.array_equal(found, iterates(method, blocks)[0])


@pytest.mark.parametrize("method", METHODS)
def test_one_model_of_a_batch_may_lack_its_shift(method):
    blocks = np.zeros((3, 4, 1, 1))
    blocks[:, 0, 0, 0], blocks[:, 3, 0, 0] = [3, 2, 5], 1
    blocks[:, 1] = -blocks.sum(axis=1)
    solution, found = solve(method, blocks, shift="tau", on_error="nan")
    assert list(solution.status) == [Status.SUCCESS, Status.NO_SHIFT, Status.SUCCESS]
    np.testing.assert_allclose(found[::2], 1, atol=1e-14, rtol=0)
