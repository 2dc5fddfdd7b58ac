"""Every named method of a QBD or an M/G/1-type chain, with every shift, against known answers."""

import numpy as np
import pytest
from chain_models import at_load, awkward, closed, dense, discrete, reference
from support import hard_cases, trials

import skipfree
from skipfree import ConvergenceError, ModelError, Status
from skipfree._methods import MG1_METHODS, QBD_METHODS

SHIFTS = (None, "none", "one", "tau", "double")
LINEAR = ("natural", "traditional", "u-based")
SUBSPACE = ("invariant-subspace", "invariant-subspace-schur")
REDUCTIONS = ("cr", "lr", "h*", "hu", "lr*", "lru")
ITERATIVE = [name for name in QBD_METHODS if name != "invariant-subspace-schur"]


def assert_solves(blocks, method, atol=1e-12, **keywords):
    defective = keywords.get("defective", False)
    if len(blocks) == 3:
        found = skipfree.solve_qbd(*blocks, method=method, **keywords)
        exact = skipfree.solve_qbd(*blocks, defective=defective)
        size = max(1, exact.R[np.isfinite(exact.R)].max(initial=0))
        np.testing.assert_allclose(found.R, exact.R, rtol=0, atol=atol * size, equal_nan=False)
    else:
        found = skipfree.solve_mg1(blocks, method=method, **keywords)
    np.testing.assert_allclose(found.G, reference(blocks, defective), rtol=0, atol=atol)
    assert found.G.min() >= 0
    return found


def both_families():
    return [(name, 3) for name in QBD_METHODS] + [(name, 6) for name in MG1_METHODS]


@pytest.mark.parametrize(("method", "count"), both_families())
@pytest.mark.parametrize("load", [0.6, 1.5])
def test_every_shift_in_both_times(method, count, load):
    blocks = dense(5, count, load)
    for shift in SHIFTS:
        assert_solves(blocks, method, shift=shift)
        assert_solves(discrete(blocks), method, shift=shift)


@pytest.mark.parametrize(("method", "count"), both_families())
@pytest.mark.parametrize("load", [1 - 1e-9, 1, 1 + 1e-9])
def test_at_and_near_null_recurrence(method, count, load):
    blocks = dense(4, count, load, seed=1)
    for shift in ("one", "double") if load == 1 else ("one", "tau", "double"):
        assert_solves(blocks, method, shift=shift)
    if method in LINEAR:
        with pytest.raises(ConvergenceError, match="did not converge in 3000"):
            assert_solves(blocks, method, max_iter=3000)
    else:
        assert_solves(blocks, method)
    if method == "newton":
        assert_solves(blocks, method, shift="none")


@pytest.mark.parametrize("method", QBD_METHODS)
@pytest.mark.parametrize(("down", "up"), [(2, 1), (1, 3), (1, 0), (0, 1), (2e200, 1e200)])
def test_one_phase_in_closed_form(method, down, up):
    if not down:
        assert skipfree.solve_qbd(down, -up, up, method=method).G.item() < 1e-15
        return
    solution = skipfree.solve_qbd(down, -down - up, up, method=method)
    assert solution.G.item() == pytest.approx(down / max(down, up), abs=1e-14)
    assert solution.R.item() == pytest.approx(up / max(down, up), abs=1e-14)


def structured(kind, count):
    rates = np.random.default_rng(3).random((count, 4, 4))
    half = np.arange(4) < 2
    if kind == "singular":
        rates[0, :, 0] = rates[0, 1] = rates[2:, 2] = 0
    elif kind == "rank one":
        rates[0] = np.outer([0, 0, 1, 2], [0.3, 0.7, 0, 0])
    elif kind == "periodic":
        rates[::2, half[:, None] == half] = rates[1::2, half[:, None] != half] = 0
    elif kind == "nothing up":
        rates[2:] = 0
        return closed(rates)
    if kind not in ("set-up", "padding", "two classes"):
        return at_load(rates, 0.7)
    rates[:, :2, :2], rates[:, :2, 2:] = dense(2, count, 0.7), 0
    if kind == "padding":
        rates[:, 2:] = 0
    elif kind == "two classes":
        rates[:, 2:, 2:], rates[:, 2:, :2] = dense(2, count, 0.5, seed=1), 0
    else:
        rates[0, 2:] = 0
    return closed(rates)


@pytest.mark.parametrize(("method", "count"), both_families())
def test_structured_blocks(method, count):
    kinds = ("singular", "rank one", "periodic", "nothing up", "set-up", "padding", "two classes")
    for kind in kinds:
        assert_solves(structured(kind, count), method)
    for kind in ("singular", "rank one", "set-up", "padding"):
        for shift in SHIFTS:
            assert_solves(structured(kind, count), method, shift=shift)


@pytest.mark.parametrize(("method", "count"), both_families())
def test_a_recurrent_class_beside_a_transient_one(method, count):
    rates = np.random.default_rng(0).random((count, 5, 5))
    rates[:, :4] = 0
    rates[:, :2, :2], rates[:, 2:4, 2:4] = dense(2, count, 0.5), dense(2, count, 2, seed=1)
    if method in SUBSPACE:  # no circle divides the two roots at 1, so only honesty is asked
        assert_solves_or_refuses(closed(rates), method)
    else:
        assert_solves(closed(rates), method)


@pytest.mark.parametrize(("method", "count"), both_families())
@pytest.mark.parametrize("load", [0.6, 1, 1.5])
def test_defective(method, count, load):
    blocks = closed(dense(4, count, load), leak=np.array([0.5, 0, 0, 0.2]))
    for shift in (None, "none", "tau", "double"):
        assert_solves(blocks, method, shift=shift, defective=True)
    with pytest.raises(ModelError, match="shift='one'"):
        assert_solves(blocks, method, shift="one", defective=True)


@pytest.mark.parametrize("method", QBD_METHODS)
def test_a_shift_without_its_root_is_refused(method):
    for blocks, shift in [((1, -2, 1), "tau"), ((1, -1, 0), "tau"), ((1, -1, 0), "double")]:
        with pytest.raises(ModelError, match=f"shift='{shift}'"):
            skipfree.solve_qbd(*blocks, method=method, shift=shift)
    up = np.array([0.5, 1, 2]).reshape(3, 1, 1)
    batch = skipfree.solve_qbd(1, -1 - up, up, method=method, shift="tau", on_error="nan")
    assert batch.status.tolist() == [0, Status.NO_SHIFT, 0]
    np.testing.assert_allclose(batch.G.ravel(), [1, np.nan, 0.5], rtol=1e-13)


def assert_solves_or_refuses(blocks, method, **keywords):
    """Return whether it was solved."""
    if method in LINEAR:
        keywords["max_iter"] = 400
    try:
        assert_solves(blocks, method, atol=2e-9, **keywords)
    except (ConvergenceError, ModelError) as error:
        if error.status not in (Status.NOT_CONVERGED, Status.BREAKDOWN, Status.NO_SHIFT):
            raise
        return False
    return True


@pytest.mark.parametrize("name", hard_cases("qbd"))
def test_hard_cases_are_right_or_refused(name):
    case = hard_cases("qbd")[name]
    blocks = np.array([case["down"], case["local"], case["up"]])
    for method in (*REDUCTIONS, "newton"):
        solution = skipfree.solve_qbd(*blocks, method=method)
        np.testing.assert_allclose(solution.G, case["G"], rtol=0, atol=1e-12)
        np.testing.assert_allclose(solution.R, case["R"], rtol=0, atol=1e-12 * case["R"].max())
    for method in QBD_METHODS:
        for shift in SHIFTS:
            assert_solves_or_refuses(blocks, method, shift=shift)


@pytest.mark.parametrize(("method", "count"), both_families())
def test_awkward_models_are_right_or_refused(method, count, awkward_models):
    models = awkward_models[count]
    solved = 0
    for i, (blocks, defective) in enumerate(models):
        solved += assert_solves_or_refuses(blocks, method, defective=defective)
        assert_solves_or_refuses(blocks, method, defective=defective, shift=SHIFTS[1 + i % 4])
    assert solved >= len(models) * (0.15 if method in LINEAR else 0.75)


@pytest.fixture(scope="module")
def awkward_models():
    # The last three seeds have a class that never comes down, so rounding in G could make R finite.
    seeds = [*trials(30), 109, 228, 364]
    return {count: [awkward(seed, count) for seed in seeds] for count in (3, 6)}


@pytest.mark.parametrize("m", [2, 9, 10, 23, 41, 70])
def test_sizes(m):
    blocks = dense(m, 3, 0.5, seed=m)
    for method in QBD_METHODS:
        assert_solves(blocks, method, shift="one")
    blocks = dense(m, 4, 1.5, seed=m)
    for method in ("newton", "u-based", *SUBSPACE):
        assert_solves(blocks, method)


@pytest.mark.parametrize("method", MG1_METHODS)
def test_long_degree_with_gaps(method):
    rates = np.zeros((62, 2, 2))
    rates[[0, 1, 4, 23, 60]] = np.random.default_rng(0).random((5, 2, 2))
    for load in (0.5, 2):
        for shift in SHIFTS:
            assert_solves(at_load(rates, load), method, shift=shift, atol=1e-11)


@pytest.mark.parametrize("shift", ["one", "double"])
def test_traditional_iteration_survives_a_slope_below_minus_one(shift):
    blocks = np.array([0.6, 0, 0, 0.4]).reshape(4, 1, 1)
    solution = skipfree.solve_mg1(blocks, method="traditional", shift=shift)
    assert solution.G.item() == pytest.approx((7**0.5 - 1) / 2, abs=1e-14)


def iterates(blocks, method, **keywords):
    seen = []
    skipfree.solve_qbd(*blocks, method=method, callback=seen.append, **keywords)
    return seen


def test_functional_iterations_follow_their_formulas():
    down, local, up = blocks = discrete(dense(3, 3, 0.8))
    eye = np.eye(3)
    maps = {
        "natural": lambda x: down + local @ x + up @ x @ x,
        "traditional": lambda x: np.linalg.solve(eye - local, down + up @ x @ x),
        "u-based": lambda x: np.linalg.solve(eye - local - up @ x, down),
    }
    for method, step in maps.items():
        for start in (None, eye):
            x = 0 * eye if start is None else start
            for seen in iterates(blocks, method, start=start)[:5]:
                x = step(x)
                np.testing.assert_allclose(seen, x, rtol=1e-13)


@pytest.mark.parametrize(("m", "count"), [(7, 3), (7, 6), (24, 4)])
def test_newton_agrees_with_its_kronecker_form(m, count):
    blocks, x, seen = dense(m, count, 0.8), np.zeros((m, m)), []
    skipfree.solve_mg1(blocks, method="newton", callback=seen.append)
    for found in seen[:3]:
        powers = [np.linalg.matrix_power(x, k) for k in range(count)]
        derivative = sum(
            np.kron(blocks[k] @ powers[j], powers[k - 1 - j].T)
            for k in range(count)
            for j in range(k)
        )
        x = x - np.linalg.solve(derivative, (blocks @ powers).sum(axis=0).ravel()).reshape(m, m)
        np.testing.assert_allclose(found, x, rtol=0, atol=1e-13)
    assert np.iscomplex(np.linalg.eigvals(x)).any()


@pytest.mark.parametrize("method", [*LINEAR, "newton"])
def test_start(method):
    blocks = dense(4, 3, 0.9)
    cold = assert_solves(blocks, method)
    assert assert_solves(blocks, method, start=cold.G).iterations < cold.iterations / 2
    for shift in SHIFTS:
        assert_solves(blocks, method, start=0.99 * cold.G, shift=shift)
    # From a stochastic start a transient chain reaches its stochastic solution, which is not G.
    with pytest.raises(ConvergenceError):
        skipfree.solve_qbd(1, -3, 2, method=method, start=1)


@pytest.mark.parametrize("method", ITERATIVE)
def test_tol_bounds_the_error_and_not_the_change(method):
    blocks = dense(4, 3, 0.99)
    rough = assert_solves(blocks, method, tol=1e-4, atol=3e-4)
    full = assert_solves(blocks, method, atol=1e-11)
    assert rough.iterations <= full.iterations - (method not in SUBSPACE)


def test_a_slow_mode_does_not_fool_a_loose_tolerance():
    rates = np.zeros((3, 2, 2))
    rates[0], rates[2] = np.diag([1, 1e-4]), np.diag([0.2, 0.5e-4])
    assert_solves(closed(rates), "natural", tol=1e-3, atol=0.03)


@pytest.mark.parametrize("method", ITERATIVE)
@pytest.mark.parametrize("shift", ["none", "double"])
def test_history_callback_and_max_iter(method, shift):
    down, local, up = blocks = dense(3, 3, 0.8)
    seen = []
    watched = assert_solves(blocks, method, shift=shift, history=True, callback=seen.append)
    quiet = assert_solves(blocks, method, shift=shift)
    np.testing.assert_array_equal(watched.G, quiet.G)
    assert len(watched.history) == len(seen) == quiet.iterations
    gives, x = QBD_METHODS[method].gives, seen[0]
    np.testing.assert_allclose(seen[-1], getattr(watched, gives), rtol=0, atol=1e-14)
    residual = down + local @ x + up @ x @ x if gives == "G" else up + x @ local + x @ x @ down
    assert watched.history.residual[0] == pytest.approx(abs(residual).max() / -local.min())
    assert watched.history.change[1] == pytest.approx(abs(seen[1] - x).max())

    stopped = skipfree.solve_qbd(*blocks, method=method, shift=shift, callback=lambda _: True)
    assert (stopped.status, stopped.iterations) == (Status.STOPPED, 1)
    np.testing.assert_array_equal(getattr(stopped, gives), x)
    with pytest.raises(ConvergenceError, match="did not converge in 1 "):
        skipfree.solve_qbd(*blocks, method=method, shift=shift, max_iter=1)


@pytest.mark.parametrize("method", QBD_METHODS)
def test_a_batch_is_its_models_one_by_one(method):
    models = np.array([dense(3, 3, load) for load in (0.2, 0.8, 1.3, 3, 0.5)])
    batch = skipfree.solve_qbd(*models.swapaxes(0, 1), method=method, workers=2)
    for found, blocks in zip(batch.G, models, strict=True):
        np.testing.assert_allclose(found, assert_solves(blocks, method).G, rtol=0, atol=1e-14)


def test_a_companion_matrix_beyond_memory_is_refused():
    blocks = np.zeros((1_000_000, 1, 1))
    blocks[0], blocks[1], blocks[-1] = 1, -2, 1
    with pytest.raises(ModelError, match="memory"):
        skipfree.solve_mg1(blocks, method="invariant-subspace")
