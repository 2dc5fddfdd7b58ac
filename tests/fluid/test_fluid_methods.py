import itertools

import numpy as np
import pytest
import workloads
from fluid_models import closed, random_fluid
from scipy.linalg import solve_sylvester
from support import assert_entrywise, hard_cases, published, trials

from skipfree import ConvergenceError, ModelError, solve_fluid
from skipfree._fluid import METHODS

PAPER = {
    "FP3": "fp3",
    "FX": "first-exit",
    "LE": "last-entrance",
    "N": "newton",
    "A": "asmussen",
    "LR": "lr",
    "BMR": "cr",
}
LINEAR = ("fp3", "first-exit", "last-entrance", "asmussen")
NAMED = [name for name in METHODS if name not in ("auto", "doubling")]


def example(name):
    case = published(f"bean_oreilly_taylor_{name}")
    inputs = case["inputs"]
    rates = np.repeat([1.0, -1.0], [inputs["up_phases"], inputs["down_phases"]])
    return np.array(inputs["generator"], dtype=float), rates, case["computed"]


def blocks(generator, rates):
    t, sides = generator / np.abs(rates)[:, None], (rates > 0, rates < 0)
    return [t[np.ix_(rows, columns)] for rows, columns in itertools.product(sides, sides)]


@pytest.mark.parametrize(
    ("number", "label"), [case for case in itertools.product("1234", PAPER) if case != ("2", "A")]
)
def test_published_iteration_counts(number, label):
    generator, rates, computed = example(f"example{number}")
    expected, state = computed["methods"][label], {"target": [float(number != "4")] * 2}

    def stop(psi):
        (first, second), target = map(sum, psi.tolist()), state["target"]
        state["error"] = max(abs(first - target[0]), abs(second - target[1]))
        if number == "4":
            state["target"] = first, second
        return state["error"] <= (1e-9 if number == "4" else 1e-5)

    solution = solve_fluid(
        generator, rates, method=PAPER[label], callback=stop, max_iter=50000, on_error="nan"
    )
    assert solution.iterations == expected["iterations"]
    assert solution.status.name == ("STOPPED" if expected["converged"] else "NOT_CONVERGED")
    assert state["error"] == pytest.approx(expected["error"], rel=0.03 if number == "2" else 1e-3)


@pytest.mark.parametrize("n", [5, 31, 110])
@pytest.mark.parametrize("method", [*LINEAR, "newton"])
def test_iterates_are_those_of_the_papers_equations(method, n):
    generator, rates = workloads.fluid(n)
    t11, t12, t21, t22 = blocks(generator, rates)
    seen, psi, own = [], np.zeros(t12.shape), np.diag(t11.diagonal())
    solve_fluid(
        generator, rates, method=method, callback=lambda x: seen.append(x) or len(seen) == 3
    )
    for found in seen:
        k, u, square = t11 + psi @ t21, t22 + t21 @ psi, psi @ t21 @ psi
        psi = solve_sylvester(
            *{
                "fp3": (t11, t22, -t12 - square),
                "first-exit": (t11, u, -t12),
                "last-entrance": (k, t22, -t12),
                "newton": (k, u, square - t12),
                "asmussen": (own, u, -t12 - (t11 - own) @ psi),
            }[method]
        )
        np.testing.assert_allclose(found, psi, atol=1e-12, rtol=0)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("load", [0.5, 2.0])
def test_each_method_reaches_full_precision(method, load):
    generator, rates = workloads.fluid(9, load)
    order = np.random.default_rng(0).permutation(9)
    generator, rates = generator[np.ix_(order, order)], rates[order]
    rates[np.argmin(np.abs(rates))] = 0
    for model in (generator, closed(generator, 0.01)):
        found = solve_fluid(model, rates, method=method, defective=True)
        expected = solve_fluid(model, rates, defective=True)
        for name in ("Psi", "K", "U"):
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=2e-12)


@pytest.mark.parametrize("method", ["newton", "lr", "cr", "schur"])
def test_quadratic_methods_near_and_at_null_recurrence(method):
    for name, case in hard_cases("fluid").items():
        if name.startswith("load"):
            found = solve_fluid(case["generator"], case["rates"], method=method)
            assert_entrywise(found.Psi, case["Psi"], 1e-11)
    generator, rates, computed = example("example1")
    assert_entrywise(solve_fluid(generator, rates, method=method).Psi, computed["Psi"], 1e-10)


@pytest.mark.parametrize("seed", trials(30))
def test_each_method_agrees_with_doubling_or_raises(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 71 if seed % 10 == 0 else 9))
    model = random_fluid(rng, n, decades=rng.choice([1, 8, 24]), irreducible=seed % 2 == 0)
    expected = solve_fluid(*model).returns
    for method in NAMED:
        limit = {"max_iter": 100} if method in LINEAR else {}
        found = solve_fluid(*model, method=method, on_error="nan", **limit)
        assert found.success or method not in ("lr", "cr")
        np.testing.assert_allclose(found.returns, expected if found.success else np.nan, atol=1e-10)


@pytest.mark.parametrize("method", LINEAR)
def test_a_linear_method_that_runs_out_names_a_better_one(method):
    with pytest.raises(ConvergenceError, match=r"did not converge.*method='auto'"):
        solve_fluid(*example("example1")[:2], method=method, max_iter=500)


def test_tol_bounds_the_error_and_not_the_step():
    model = workloads.fluid(6, 0.97)
    rough, full = (solve_fluid(*model, method="fp3", tol=tol) for tol in (1e-6, None))
    assert rough.iterations < full.iterations / 2
    assert 1e-8 < np.abs(rough.Psi - full.Psi).max() < 2e-6


def test_starts():
    model = workloads.fluid(7)
    schur, cold = (solve_fluid(*model, method=name) for name in ("schur", "newton"))
    for start in ("schur", schur.Psi, schur.returns):
        warm = solve_fluid(*model, method="newton", start=start)
        assert warm.iterations <= 3 < cold.iterations
        assert_entrywise(warm.Psi, cold.Psi, 1e-12)


def test_a_solution_that_is_not_minimal_is_refused():
    with pytest.raises(ConvergenceError, match="minimal"):
        solve_fluid([[-1, 1], [2, -2]], [1, -1], method="newton", start=1.0)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "natural"}, "choose from"),
        ({"shift": "one"}, "cannot honour"),
        ({"start": "schur"}, "cannot honour"),
        ({"method": "schur", "tol": 1e-3}, "cannot honour"),
        ({"method": "fp3", "start": "zero"}, "choose from"),
        ({"method": "fp3", "start": np.zeros((3, 2))}, r"Psi is \(2, 3\)"),
        ({"method": "fp3", "start": np.full((2, 3), np.nan)}, "finite"),
    ],
)
def test_keywords_that_cannot_be_honoured(keywords, words):
    with pytest.raises(ModelError, match=words):
        solve_fluid(*workloads.fluid(5), **keywords)


@pytest.mark.parametrize("load", [0.05, 0.9, 1.5])
def test_convergence_factors_equal_those_of_the_kronecker_matrices(load):
    model = workloads.fluid(7, load)
    solution = solve_fluid(*model)
    t11, _, t21, t22 = blocks(*model)
    k, u = t11 + solution.Psi @ t21, t22 + t21 @ solution.Psi
    sides = (t11, t22), (t11, u), (k, t22), (np.diag(t11.diagonal()), u)

    def kronecker_sum(left, right):
        return np.kron(np.eye(len(right)), left) + np.kron(right.T, np.eye(len(left)))

    for name, (a, b) in zip(LINEAR, sides, strict=True):
        step = np.linalg.solve(kronecker_sum(a, b), kronecker_sum(k - a, u - b))
        radius = np.abs(np.linalg.eigvals(step)).max()
        assert solution.convergence_factors()[name] == pytest.approx(radius, rel=1e-10)


def test_convergence_factors_of_the_examples():
    generator, rates, computed = example("theorem4_asmussen_bound_check")
    factors = solve_fluid(generator, [rates, -np.abs(rates)]).convergence_factors()
    assert factors["asmussen"] == pytest.approx([computed["asmussen_R_factor"], 0])
    assert set(solve_fluid(*example("example1")[:2]).convergence_factors().values()) == {1}
    model = example("example4")[:2]
    for name, factor in solve_fluid(*model).convergence_factors().items():
        change = solve_fluid(*model, method=name, history=True, tol=1e-7).history.change
        assert change[-1] / change[-2] == pytest.approx(factor, rel=1e-5)


@pytest.mark.parametrize("method", [*LINEAR, "newton", "lr", "cr"])
def test_closed_classes_of_filling_and_of_draining_phases(method):
    moves = np.kron(np.eye(3), [[0, 0.3], [0.7, 0]])
    moves[4:] += np.random.default_rng(0).random((2, 6))
    model = closed(moves), [1, 2, -1, -3, 1, -1]
    found = solve_fluid(*model, method=method).Psi
    np.testing.assert_allclose(found, solve_fluid(*model).Psi, atol=1e-14)
