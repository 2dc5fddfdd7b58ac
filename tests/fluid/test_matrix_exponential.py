import pickle

import mpmath
import numpy as np
import pytest
from scipy import stats
from support import assert_entrywise, trials

from skipfree._matrix_exponential import MatrixExponential, perron_root


def phase_type(start, moves, exits, atom=0.0):
    start, moves, exits = (np.array(x, dtype=float) for x in (start, moves, exits))
    status = np.zeros(start.shape[:-1], np.int8)
    return MatrixExponential(start, moves, np.ones(start.shape), atom, status, exits=exits)


def erlang(order, rate):
    return phase_type(np.eye(order)[0], rate * np.eye(order, k=1), rate * np.eye(order)[-1])


@pytest.mark.parametrize("order", [1, 2, 7, 11, 12, 40, 120])
def test_erlang_has_relative_accuracy_at_both_ends(order):
    law, exact = erlang(order, 3.0), stats.gamma(order, scale=1 / 3)
    q = np.array([1e-200, 1e-30, 1e-5, 0.3])
    points = np.concatenate([exact.ppf(q), exact.isf(q)])
    for name in ("cdf", "sf", "pdf"):
        assert_entrywise(getattr(law, name)(points), getattr(exact, name)(points), 2e-12)
    # Older SciPy takes the logarithm of an sf that has rounded to 1.
    logs = np.concatenate([np.log1p(-exact.cdf(points[:4])), np.log(exact.sf(points[4:]))])
    assert_entrywise(law.logsf(points), logs, 2e-12)
    assert_entrywise(law.ppf(q), exact.ppf(q), 1e-12)
    assert_entrywise(law.isf(q), exact.isf(q), 1e-12)
    assert_entrywise([law.mean(), law.var(), law.decay_rate], [order / 3, order / 9, 3], 1e-12)


@pytest.mark.parametrize("order", [1, 3, 150])
def test_logsf_goes_beyond_underflow(order):
    points = [700.0, 1234.5, 1e6, 1e15, 1e40, 1e300]
    exact = [
        float(mpmath.log(sum(x**k / mpmath.factorial(k) for k in range(order))) - x)
        for x in (3 * mpmath.mpf(x) for x in points)
    ]
    assert_entrywise(erlang(order, 3.0).logsf(points), exact, 1e-12)
    assert erlang(order, 3.0).sf(1e308) == 0


def test_a_slow_state_counts_only_if_it_is_reached():
    law = phase_type([[1, 0], [0.5, 0.5], [0, 0]], np.zeros((2, 2)), [5, 1e-3], [0, 0, 1])
    assert_entrywise(law.decay_rate, [5, 1e-3, np.inf], 1e-14)
    assert_entrywise(law.logsf(1e7), [-5e7, np.log(0.5) - 1e4, -np.inf], 1e-13)
    assert_entrywise(law.ppf(1), [np.inf, np.inf, 0], 0)


@pytest.mark.parametrize("seed", trials(8))
def test_stiff_generators_agree_with_mpmath(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    moves = 10 ** rng.uniform(-12, 12, (n, n)) * (rng.random((n, n)) < 0.7) * (1 - np.eye(n))
    exits, start = 10 ** rng.uniform(-12, 0, n), 0.75 * rng.dirichlet(np.ones(n))
    law = phase_type(start, moves, exits, 0.25)
    with mpmath.workdps(80):
        generator = mpmath.matrix(moves.tolist())
        for i in range(n):
            generator[i, i] = -sum(generator[i, :]) - exits[i]
        for x in law.mean() * np.array([1e-9, 1, 30]):
            row = mpmath.matrix([start.tolist()]) * mpmath.expm(generator * x)
            assert_entrywise(law.sf(x), float(sum(row)), 1e-12)
            assert_entrywise(law.pdf(x), float((row * mpmath.matrix(exits.tolist()))[0]), 1e-12)
    q = np.array([1e-100, 1e-3, 0.5, 0.7])
    assert_entrywise(law.sf(law.isf(q)), q, 1e-12)
    assert law.ppf(0.2) == 0


def test_a_batch_equals_a_loop_and_a_failed_model_gives_nan():
    rng = np.random.default_rng(0)
    moves = rng.random((19, 3, 3)) * 10 ** rng.uniform(-3, 3, (19, 1, 1))
    generator = moves - np.eye(3) * (moves.sum(axis=2) * 1.1)[:, None, :]
    end = np.linalg.solve(-generator, rng.random((19, 3, 1)))[..., 0]
    start = rng.dirichlet(np.ones(3), 19) / end
    status = np.zeros(19, np.int8)
    status[4], generator[4] = 1, np.nan
    law = pickle.loads(pickle.dumps(MatrixExponential(start, generator, end, 0.0, status)))
    for name in ("sf", "cdf", "pdf", "ppf", "isf", "logsf"):
        found = getattr(law, name)([0.01, 0.6])
        assert np.isnan(found[4]).all()
        for i in np.flatnonzero(status == 0):
            one = MatrixExponential(start[i], generator[i], end[i], 0.0, 0)
            assert_entrywise(found[i], getattr(one, name)([0.01, 0.6]), 1e-12)
    row = mpmath.matrix([start[0].tolist()]) * mpmath.expm(mpmath.matrix(generator[0].tolist()))
    assert_entrywise(law._vector(np.ones((19, 1)))[0, 0], [float(x) for x in row], 1e-11)


def test_logsf_counts_the_mass_in_fast_states():
    law = phase_type([1, 0], [[0, 0.25], [0, 0]], [0, 1])
    points = np.array([3000.5, 1e5, 1e6])
    assert_entrywise(law.logsf(points), np.log(4 / 3) - points / 4, 1e-14)


@pytest.mark.parametrize("n", [1, 2, 5, 60])
def test_perron_root_far_from_normal(n):
    walk = 1e-3 * np.eye(n, k=1) + 10 * np.eye(n, k=-1)
    cases = np.stack([walk + np.eye(n), np.eye(n, k=1), np.eye(n, k=1) + 0.5 * np.eye(n)])
    expected = [1 + 0.2 * np.cos(np.pi / (n + 1)), 0, 0.5]
    assert_entrywise(perron_root(cases), expected, 1e-13)
    assert_entrywise(
        perron_root(np.roll(np.diag(1.2 ** np.arange(n)), 1, 0)), 1.2 ** ((n - 1) / 2), 1e-13
    )
