import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import workloads
from fluid_models import closed, exact_psi, random_fluid
from support import ROOT, assert_entrywise, hard_cases, published, trials

from skipfree import ConvergenceError, ModelError, Status, solve_fluid, solve_qbd
from skipfree._kernels.runtime import AVAILABLE

HARD = hard_cases("fluid")
ON_OFF = np.array([[-2.0, 2.0], [1.0, -1.0]])


@pytest.mark.parametrize("name", HARD)
def test_hard_case_alone(name):
    case = HARD[name]
    assert_entrywise(solve_fluid(case["generator"], case["rates"]).Psi, case["Psi"], 1e-13)


def test_hard_cases_in_a_batch():
    cases = list(HARD.values()) * 5
    generator, rates, psi = (
        np.stack([case[key] for case in cases]) for key in ("generator", "rates", "Psi")
    )
    assert_entrywise(solve_fluid(generator, rates).Psi, psi, 1e-13)


@pytest.mark.parametrize("simd", AVAILABLE[:-1])
def test_hard_cases_on_the_other_instruction_sets(simd):
    script = (
        "import test_fluid_doubling as t; t.test_hard_cases_in_a_batch(); "
        "[t.test_hard_case_alone(name) for name in t.HARD]; t.test_a_sweep_across_zero(); "
        "from skipfree._kernels.runtime import ACTIVE; print(ACTIVE)"
    )
    path = os.pathsep.join([str(ROOT / "tests/fluid"), *sys.path])
    environment = {**os.environ, "SKIPFREE_SIMD": simd, "PYTHONPATH": path}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout.strip()) == (0, simd), done.stderr


@pytest.mark.parametrize("example", [1, 2])
def test_null_recurrent_examples(example):
    generator = published(f"bean_oreilly_taylor_example{example}")["inputs"]["generator"]
    solution = solve_fluid(generator, [1, 1, -1, -1])
    assert solution.recurrence == "null recurrent"
    assert_entrywise(solution.Psi, np.full((2, 2), 0.5), 1e-13)
    assert_entrywise(solution.Psi_reversed, np.full((2, 2), 0.5), 1e-13)


@pytest.mark.parametrize("seed", trials(24))
def test_every_entry_of_stiff_sparse_and_reducible_models(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    generator, rates = random_fluid(
        rng, n, decades=rng.choice([1, 8, 24]), density=0.45, irreducible=seed % 2 == 0
    )
    leak = -generator.diagonal() * rng.choice([0, 0.5, 1], n) * (seed % 3 == 0)
    generator = closed(generator, leak)
    expected = exact_psi(generator, rates, leak)
    for batch in ((), (9,)):
        found = solve_fluid(
            generator, np.broadcast_to(rates, (*batch, n)), defective=leak.any()
        ).Psi
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), 1e-13, 1e-50)


@pytest.mark.parametrize("n", [3, 9, 17, 33, 70])
def test_larger_models_agree_with_their_qbd(n):
    generator, rates = random_fluid(np.random.default_rng(n), n, decades=6, zeros=0)
    rates[:2] = 1, -1
    up, t = rates > 0, generator / np.abs(rates)[:, None]
    theta = 2 * np.abs(t).max()
    down, rise = (t + theta * np.eye(n)) * ~up, theta * np.diag(up)
    local = closed(t * up, (down + rise).sum(axis=1))
    solution = solve_fluid(generator, rates)
    psi = solve_qbd(down, local, rise).G[np.ix_(up, ~up)]
    assert_entrywise(solution.Psi, psi, 1e-11)
    for found, expected in (
        (solution.K, t[np.ix_(up, up)] + psi @ t[np.ix_(~up, up)]),
        (solution.U, t[np.ix_(~up, ~up)] + t[np.ix_(~up, up)] @ psi),
    ):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-14 * theta)


@pytest.mark.parametrize("fill", [0.5, 2.0, 5.0])
def test_one_source_in_closed_form(fill):
    solution = solve_fluid(ON_OFF, [fill, -1])
    psi = min(1, 2 / fill)
    np.testing.assert_allclose(
        [solution.Psi.item(), solution.K.item(), solution.U.item(), solution.drift],
        [psi, psi - 2 / fill, psi - 1, (fill - 2) / 3],
        atol=1e-14,
    )
    assert_entrywise(solution.Psi_reversed, [[min(1, fill / 2)]], 1e-14)
    assert solution.recurrence.split()[0] == {0.5: "positive", 2: "null", 5: "transient"}[fill]


def test_a_sweep_across_zero():
    generator, _ = random_fluid(np.random.default_rng(1), 5)
    rates = np.array([3.0, 0.0, 4.0, 1.0, 2.0]) - np.linspace(-1, 5, 25)[:, None]
    batch = solve_fluid(generator, rates)
    for k, row in enumerate(rates):
        one = solve_fluid(generator, row)
        assert one.Psi.shape == ((row > 0).sum(), (row < 0).sum())
        assert_entrywise(one.returns[np.ix_(row > 0, row < 0)], one.Psi, 0)
        assert_entrywise(batch.returns[k], one.returns, 1e-13)
        assert batch.drift[k] == pytest.approx(one.drift, abs=1e-14)
    for name in ("Psi", "K", "U", "Psi_reversed"):
        with pytest.raises(ModelError, match=r"no single shape.*batch index 4.*`returns`"):
            getattr(batch, name)


@pytest.mark.parametrize("method", ["auto", "newton", "lr", "schur"])
def test_one_sided_models(method):
    filling, draining = (solve_fluid(ON_OFF, [x, 2 * x], method=method) for x in (1, -1))
    assert (filling.Psi.shape, draining.Psi.shape) == ((2, 0), (0, 2))
    assert_entrywise(filling.K, ON_OFF / [[1], [2]], 1e-15)
    assert_entrywise(draining.U, ON_OFF / [[1], [2]], 1e-15)
    assert not solve_fluid(ON_OFF, [0, 0], method=method).returns.any()
    assert solve_fluid(0, -3, method=method).drift == -3


def test_units_of_time_and_level_do_not_matter():
    generator, rates = workloads.fluid(6)
    plain = solve_fluid(generator, rates)
    for time, level in ((1e-150, 1e100), (1e200, 1e180), (1e-200, 1e-250)):
        scaled = solve_fluid(generator * time, rates * level)
        assert_entrywise(scaled.Psi, plain.Psi, 1e-13)
        assert_entrywise(scaled.U * (level / time), plain.U, 1e-13)


def test_results_depend_on_neither_workers_nor_neighbours():
    generator, rates = workloads.fluid_sweep(4, 90)
    rates[::7] *= -1
    whole = solve_fluid(generator, rates).returns
    assert np.array_equal(whole, solve_fluid(generator, rates, workers=3).returns)
    assert np.array_equal(whole[::-2], solve_fluid(generator[::-2], rates[::-2]).returns)


def test_rates_as_a_diagonal_matrix():
    generator, rates = workloads.fluid(4)
    expected = solve_fluid(generator, rates).Psi
    assert np.array_equal(solve_fluid(generator, np.diag(rates)).Psi, expected)
    assert solve_fluid([generator] * 4, [np.diag(rates)] * 4).shape == (4,)
    assert solve_fluid(generator, [rates] * 4).shape == (4,)
    with pytest.raises(ModelError, match="could be a diagonal matrix"):
        solve_fluid([generator] * 4, np.diag(rates))


def test_a_solution_is_frozen_and_pickles():
    generator, rates = ON_OFF.copy(), np.array([1.0, -1.0])
    solution = solve_fluid(generator, rates)
    generator[:], rates[:] = np.nan, 5
    for copy in (solution, pickle.loads(pickle.dumps(solution))):
        assert copy.stationary().mean() == pytest.approx(2 / 3)
        assert not any(x.flags.writeable for x in (copy.Psi, copy.K, copy.U, copy.returns))
        with pytest.raises(AttributeError):
            copy.Psi = None


@pytest.mark.parametrize(
    ("generator", "rates", "words"),
    [
        (ON_OFF, [1, -1, 2], "one net rate for each of the 2 phases"),
        (ON_OFF, [[1, -1], [np.nan, -1]], "batch index 1: `rates` entry 0 is NaN"),
        (ON_OFF, [1, -np.inf], "`rates` entry 1 is infinite"),
        (ON_OFF, [1e-300, -1], "do not fit double precision"),
        (ON_OFF.T, [1, -1], "transpose"),
        (-ON_OFF, [1, -1], "row 0, column 1 is negative"),
        ([[0.5, 0.5], [0.2, 0.8]], [1, -1], "continuous time"),
        ([[-2, 1], [1, -1]], [1, -1], "row 0 of `generator` sums to -1.*defective=True"),
        ([ON_OFF] * 3, [[1, -1]] * 4, "do not broadcast"),
        (ON_OFF, np.broadcast_to([1.0, -1.0], (10**12, 2)), "memory"),
        (ON_OFF, np.broadcast_to([[1.0, 0], [0, -1.0]], (10**12, 2, 2)), "memory"),
    ],
)
def test_bad_input(generator, rates, words):
    with pytest.raises(ModelError, match=words):
        solve_fluid(generator, rates)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_one_bad_model_does_not_cost_the_batch(method):
    generator, rates = workloads.fluid_sweep(4, 12)
    expected = solve_fluid(generator, rates).Psi
    generator[2, 0, 1], rates[5, 0], rates[6, 3] = -1, np.nan, -np.inf
    solution = solve_fluid(generator, rates, on_error="nan", method=method)
    good = ~np.isin(np.arange(12), [2, 5, 6])
    assert solution.status.tolist() == np.where(good, 0, Status.INVALID).tolist()
    assert_entrywise(solution.Psi[good], expected[good], 1e-12)
    for values in (solution.Psi, solution.K, solution.returns, solution.Psi_reversed):
        assert np.isnan(values[~good]).all()
    for level in (solution.stationary(), solution.stationary(2.0)):
        assert np.array_equal(np.isnan(level.ppf(0.99)), ~good)
    assert np.array_equal(np.isnan(solution.convergence_factors()["fp3"]), ~good)


def test_an_empty_batch():
    solution = solve_fluid(np.empty((0, 2, 2)), [1, -1])
    assert solution.Psi.shape == (0, 1, 1)
    assert (
        solution.stationary().sf([1, 2]).shape == solution.stationary(1).sf([1, 2]).shape == (0, 2)
    )


def test_history_callback_and_limits():
    model = workloads.fluid(6)
    full = solve_fluid(*model, history=True)
    assert len(full.history) == full.iterations
    assert full.history.residual[-1] < 1e-14 < full.history.residual[0]
    rough = solve_fluid(*model, tol=1e-3)
    assert rough.iterations < full.iterations
    assert_entrywise(rough.Psi, full.Psi, 1e-3)
    seen = []
    stopped = solve_fluid(*model, callback=lambda psi: seen.append(psi) or len(seen) == 2)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 2)
    assert np.array_equal(stopped.Psi, seen[-1])
    with pytest.raises(ConvergenceError, match="stopped"):
        stopped.stationary()
    with pytest.raises(ConvergenceError, match="in 2 iterations"):
        solve_fluid(*model, max_iter=2)
