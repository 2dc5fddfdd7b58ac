"""G, R, U and the drift from the default method."""

import pickle

import numpy as np
import pytest
import workloads
from qbd_references import closed, precise_solution, random_qbd, rounded
from support import assert_entrywise, hard_cases, stationary_vector, trials

from skipfree import ConvergenceError, Status, solve_qbd

HARD = hard_cases("qbd")


def blocks(case):
    return case["down"], case["local"], case["up"]


def alone_and_batched(down, local, up, **keywords):
    """(G, R, U) from each back end."""
    one = solve_qbd(down, local, up, **keywords)
    many = solve_qbd(np.broadcast_to(down, (9, *np.shape(down))), local, up, **keywords)
    return [(one.G, one.R, one.U), (many.G[8], many.R[8], many.U[8])]


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("factor", [1, 1e200, 1e-200])
def test_hard_cases_are_right_in_every_entry(name, factor):
    case = HARD[name]
    # A power of two, since rounding the rates would move a near-critical answer.
    factor = 2.0 ** np.round(np.log2(factor))
    for g, r, _ in alone_and_batched(*(factor * block for block in blocks(case))):
        assert_entrywise(g, case["G"], 1e-13)
        assert_entrywise(r, case["R"], 1e-13)


def test_a_batch_of_unlike_hard_cases():
    cases = [case for case in HARD.values() if len(case["G"]) == 4] * 5
    solution = solve_qbd(*(np.stack(block) for block in zip(*map(blocks, cases), strict=True)))
    assert_entrywise(solution.G, [case["G"] for case in cases], 1e-13)
    assert_entrywise(solution.R, [case["R"] for case in cases], 1e-13)


@pytest.mark.parametrize("factor", [1e200, 1e-200])
def test_the_unit_of_time_changes_nothing(factor):
    model = workloads.qbd(5)
    plain, scaled = solve_qbd(*model), solve_qbd(*(factor * block for block in model))
    assert_entrywise(scaled.G, plain.G, 1e-13)
    assert_entrywise(scaled.U, factor * plain.U, 1e-13)
    assert_entrywise(scaled.drift, factor * plain.drift, 1e-13)
    assert_entrywise(scaled.stationary().mean(), plain.stationary().mean(), 1e-12)


@pytest.mark.parametrize("seed", trials(40))
def test_sparse_stiff_and_reducible_models_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 6)
    model = random_qbd(rng, m, decades=rng.choice([0, 12, 24]), density=rng.choice([0.2, 0.5, 1]))
    leak = rng.random(m) * (rng.random(m) < 0.5) * -model[1].diagonal() * (seed % 4 == 0)
    g, r = map(rounded, precise_solution(*model, leak))
    # An infinite entry is one that grows as the trace of killing shrinks.
    endless = r > 1e5 * rounded(precise_solution(*model, leak, trace=1e-80)[1]) + 1e-70
    found = alone_and_batched(model[0], model[1] - np.diag(leak), model[2], defective=leak.any())
    for found_g, found_r, _ in found:
        np.testing.assert_allclose(found_g, g, rtol=1e-13, atol=1e-70)
        np.testing.assert_allclose(found_r, np.where(endless, np.inf, r), rtol=1e-13, atol=1e-70)


@pytest.mark.parametrize("m", [*range(1, 71), 97, 130])
def test_every_size_against_plain_iteration(m):
    rng = np.random.default_rng(m)
    down, local, up = random_qbd(rng, m, density=rng.choice([0.3, 1]), load=rng.choice([0.2, 5]))
    g = np.zeros((m, m))
    for _ in range(60):
        g = np.linalg.solve(-local - up @ g, down)
    u = local + up @ g
    for found in alone_and_batched(down, local, up):
        for matrix, expected in zip(found, (g, -up @ np.linalg.inv(u), u), strict=True):
            np.testing.assert_allclose(matrix, expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("seed", trials(12))
def test_zero_rows_and_columns(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(5, 30)
    down, local, up = random_qbd(rng, m)
    down, up = (
        block * np.outer(rng.random(m) < 0.5, rng.random(m) < 0.4) for block in (down, up / 3)
    )
    down[0, -1] = 1
    local = closed(local, down, up)
    filled = solve_qbd(down + 1e-100, local, up + 1e-100)
    for g, r, _ in alone_and_batched(down, local, up):
        np.testing.assert_allclose(g, filled.G, rtol=1e-13, atol=1e-90)
        np.testing.assert_allclose(r, filled.R, rtol=1e-13, atol=1e-90)
        assert not g[:, ~down.any(axis=0)].any()
        assert not r[~up.any(axis=1)].any()


@pytest.mark.parametrize("seed", trials(24))
def test_few_phases_change_the_level(seed):
    # Alone, the other phases are censored out or G is known at once; in lanes, neither happens.
    rng = np.random.default_rng(seed)
    down, local, up = random_qbd(rng, 12, decades=8, density=rng.choice([0.15, 1]))
    down, up = (rng.random((12, 12)) * rng.choice([0.1, 1]) for _ in range(2))
    for block in (down, up):
        block[rng.permutation(12)[3:]] = block[:, rng.permutation(12)[1 + seed % 2 :]] = 0
    leak = rng.random(12) * (seed % 3 == 0)
    local = closed(local, down, up) - np.diag(leak)
    alone, batched = alone_and_batched(down, local, up, defective=True)
    for found, expected in zip(alone, batched, strict=True):
        assert_entrywise(found, expected, 1e-13)


def test_one_column_down_needs_no_iteration():
    down, local, up = random_qbd(np.random.default_rng(0), 5)
    down = 30 * down * np.eye(5)[2]
    solution = solve_qbd(down, closed(local, down, up), up)
    assert solution.iterations == 0
    assert_entrywise(solution.G, np.tile(np.eye(5)[2], (5, 1)), 1e-15)


def test_phases_that_mix_far_faster_than_the_level_moves():
    down, up = np.array([[0, 0], [0, 2.0]]), np.array([[1.0, 0], [0, 0]])
    solution = solve_qbd(down, closed(np.full((2, 2), 1e20), down, up), up)
    assert_entrywise(solution.G, [[0, 1], [0, 1]], 1e-15)
    assert_entrywise(solution.stationary().mean(), 1, 1e-14)


@pytest.mark.parametrize(
    ("up", "g", "r", "recurrence"),
    [
        (0, 1, 0, "positive recurrent"),
        (1, 1, 0.5, "positive recurrent"),
        (2, 1, 1, "null recurrent"),
        (8, 0.25, 1, "transient"),
    ],
)
def test_one_phase(up, g, r, recurrence):
    solution = solve_qbd(2, -2 - up, up)
    assert_entrywise([solution.G.item(), solution.R.item()], [g, r], 1e-15)
    assert (solution.drift, solution.recurrence) == (up - 2, recurrence)


def test_killing_in_one_phase():
    solution = solve_qbd(2, -4, 1, defective=True)
    assert_entrywise(solution.G.item(), 2 - np.sqrt(2), 1e-15)
    assert solution.recurrence == "transient"
    assert_entrywise(solve_qbd(0.4, 0.2, 0.2, defective=True).G, solution.G, 1e-15)


def test_discrete_time_agrees_with_continuous():
    down, local, up = workloads.qbd(6)
    continuous = solve_qbd(down, local, up)
    for g, r, u in alone_and_batched(down / 8, np.eye(6) + local / 8, up / 8):
        assert_entrywise(g, continuous.G, 1e-14)
        assert_entrywise(r, continuous.R, 1e-14)
        assert_entrywise(u, np.eye(6) + continuous.U / 8, 1e-14)


def test_drift_is_the_mean_change_of_level():
    down, local, up = workloads.qbd(7)
    law = stationary_vector(down + local + up)
    assert_entrywise(solve_qbd(down, local, up).drift, (law @ (up - down)).sum(), 1e-13)


def test_drift_of_several_classes_is_the_largest_and_padding_is_ignored():
    down, up = np.diag([2.0, 0, 1, 5]), np.diag([1.0, 0, 3, 9])
    local = np.zeros((4, 4))
    local[3, 0] = 1
    solution = solve_qbd(down, closed(local, down, up), up)
    assert (solution.drift, solution.recurrence) == (2, "transient")
    assert_entrywise(solution.G.diagonal()[:3], [1, 0, 1 / 3], 1e-15)
    padded = solve_qbd(down[:2, :2], np.diag([-3, 0]), up[:2, :2])
    assert (padded.drift, padded.recurrence) == (-1, "positive recurrent")


def test_a_phase_law_wider_than_the_range_of_doubles():
    m = 45
    local = np.eye(m, k=1) * 1e-9 + np.eye(m, k=-1)
    down, up = 2 * np.eye(m), np.eye(m)
    solution = solve_qbd(down, closed(local, down, up), up)
    assert_entrywise(solution.drift, -1, 1e-14)
    assert_entrywise(solution.stationary().level(0)[:3], [0.5, 0.5e-9, 0.5e-18], 2e-9)


def test_a_model_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    models = [
        random_qbd(rng, 5, density=rng.choice([0.1, 1]), load=rng.choice([0.1, 1 - 1e-8, 3]))
        for _ in range(101)
    ]
    stacks = [np.stack(block) for block in zip(*models, strict=True)]
    whole, order = solve_qbd(*stacks), rng.permutation(101)
    shuffled = solve_qbd(*(stack[order] for stack in stacks), workers=3)
    for name in ("G", "R", "U", "drift", "iterations", "residual"):
        np.testing.assert_array_equal(getattr(shuffled, name), getattr(whole, name)[order])


def test_running_out_of_iterations():
    model = workloads.qbd_sweep(4, 20)
    with pytest.raises(ConvergenceError, match="batch index 0.*3 iterations.*max_iter"):
        solve_qbd(*model, max_iter=3)
    needed = solve_qbd(*model).iterations
    limited = solve_qbd(*model, max_iter=9, on_error="nan")
    np.testing.assert_array_equal(limited.success, needed <= 9)
    np.testing.assert_array_equal(np.isnan(limited.G).all(axis=(1, 2)), needed > 9)
    assert set(limited.status) == {Status.SUCCESS, Status.NOT_CONVERGED}


def test_a_loose_tolerance_stops_sooner():
    model = workloads.qbd(4)
    full, rough = solve_qbd(*model), solve_qbd(*model, tol=1e-3)
    assert rough.iterations < full.iterations
    assert_entrywise(rough.G, full.G, 1e-3)


def test_history_and_callback_see_each_iterate():
    model, seen = workloads.qbd(4), []
    solution = solve_qbd(*model, history=True, callback=seen.append)
    assert len(solution.history) == len(seen) == solution.iterations
    np.testing.assert_array_equal(seen[-1], solution.G)
    assert (np.diff(seen, axis=0) > -1e-15).all()
    assert_entrywise(solution.history.change[1], np.abs(seen[1] - seen[0]).max(), 1e-15)
    assert solution.history.residual[0] > 1e-3 > 1e-14 > solution.history.residual[-1]
    batch = solve_qbd(*workloads.qbd_sweep(4, 3), history=True)
    assert [len(history) for history in batch.history] == batch.iterations.tolist()


def test_a_callback_stops_the_iteration():
    seen = []
    solution = solve_qbd(*workloads.qbd(4), callback=lambda g: seen.append(g) or len(seen) == 3)
    assert (solution.status, solution.iterations, solution.success) == (Status.STOPPED, 3, False)
    np.testing.assert_array_equal(solution.G, seen[-1])
    with pytest.raises(ConvergenceError, match="callback"):
        solution.stationary()


def test_a_solution_is_immutable_and_pickles():
    solution = solve_qbd(*workloads.qbd_sweep(3, 5))
    for item in (solution, pickle.loads(pickle.dumps(solution))):
        with pytest.raises(AttributeError):
            item.G = None
        for array in (item.G, item.drift, item.status, item.recurrence):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
        np.testing.assert_array_equal(item.stationary().mean(), solution.stationary().mean())
        assert item.method.shape == item.success.shape == (5,)
        assert "5 of 5 solved" in repr(item)
