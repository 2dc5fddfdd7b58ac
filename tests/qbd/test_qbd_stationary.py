"""Stationary distributions of QBDs."""

import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.stats
import workloads
from qbd_references import closed, direct_levels, precise_solution, random_qbd
from support import assert_entrywise, hard_cases, trials

from skipfree import BoundaryLevel, ModelError, Status, UnstableError, solve_qbd


def mm1(load, **keywords):
    load = np.asarray(load, dtype=float)[..., None, None]
    return solve_qbd(1, -1 - load, load, **keywords)


def mmc(arrival, servers, **keywords):
    levels = [BoundaryLevel(-arrival - k, down=k + 1) for k in range(servers)]
    return solve_qbd(servers, -arrival - servers, arrival).stationary(*levels, **keywords)


def test_mm1_in_closed_form():
    levels = mm1(0.95).stationary()
    k = np.array([0, 1, 7, 2000, 3, 7])
    assert_entrywise([levels.mean(), levels.var(), levels.decay_rate], [19, 380, 0.95], 1e-13)
    assert_entrywise(levels.sf(k), 0.95 ** (k + 1), 1e-12)
    assert_entrywise(levels.pmf(k), 0.05 * 0.95**k, 1e-12)
    assert_entrywise(levels.cdf(k), 1 - 0.95 ** (k + 1), 1e-13)
    assert_entrywise(levels.logsf([0, 10**15]), np.array([1, 10**15 + 1]) * np.log(0.95), 1e-13)
    assert_entrywise(levels.moment(4), scipy.stats.geom(0.05, loc=-1).moment(4), 1e-12)
    assert levels.level(10**15).tolist() == [0]


def test_arguments_off_the_support():
    levels = mm1(0.5).stationary()
    x = [-np.inf, -1, -0.5, 1.5, np.inf]
    assert levels.pmf(x).tolist() == [0] * 5
    assert levels.cdf(x).tolist() == [0, 0, 0, 0.75, 1]
    assert levels.sf(x).tolist() == [1, 1, 1, 0.25, 0]
    assert levels.ppf([0, 0.5, 0.75, 0.76, 1]).tolist() == [0, 0, 1, 2, np.inf]
    assert mm1(0).stationary().ppf(1) == 0
    assert levels.moment(0) == 1
    for call, value in [
        (levels.ppf, 99),
        (levels.sf, np.nan),
        (levels.level, -1),
        (levels.moment, 0.5),
    ]:
        with pytest.raises(ModelError):
            call(value)


def test_quantiles_of_a_batch():
    loads = np.linspace(0.013, 0.9997, 37)
    levels = mm1(loads).stationary()
    for tail in (0.7, 0.3, 1e-3, 1e-300):
        expected = np.ceil(np.log(tail) / np.log(loads)) - 1
        np.testing.assert_array_equal(levels.isf(tail), expected)
        if tail > 1e-9:
            np.testing.assert_array_equal(levels.ppf(1 - tail), expected)
    assert levels.sf(np.zeros((2, 3))).shape == (37, 2, 3)


def test_a_small_cdf_keeps_its_digits():
    levels = mm1(1 - 2.0**-30).stationary()
    assert_entrywise(levels.cdf(3) / levels.pmf(0), sum((1 - 2.0**-30) ** np.arange(4)), 1e-14)
    assert_entrywise(levels.mean(), 2.0**30 - 1, 1e-6)


@pytest.mark.parametrize("arrival", [950, 100])
def test_a_thousand_servers(arrival):
    levels = mmc(arrival, 1000)
    with mpmath.workdps(40):
        load = mpmath.mpf(arrival) / 1000
        terms = [mpmath.mpf(arrival) ** k / mpmath.factorial(k) for k in range(1001)]
        waiting = terms[-1] / (1 - load)
        waiting /= waiting + sum(terms[:-1])
        assert_entrywise(levels.logsf(999), float(mpmath.log(waiting)), 1e-12)
        assert_entrywise(levels.mean(), float(arrival + waiting * load / (1 - load)), 1e-13)
    assert levels.cdf(levels.median() - 1) < 0.5 <= levels.cdf(levels.median())


def test_erlang_loss():
    blocking = 1.0
    for k in range(1, 31):
        blocking = 40 * blocking / (k + 40 * blocking)
    assert_entrywise(mmc(40, 30, capacity=30).pmf(30), blocking, 1e-13)
    assert_entrywise(mmc(40, 35, capacity=30).pmf(30), blocking, 1e-13)


@pytest.mark.parametrize("load", [0.5, 1, 2])
@pytest.mark.parametrize("capacity", [0, 1, 2, 3, 4, 5000])
def test_a_finite_queue_at_any_drift(load, capacity):
    levels = mm1(load).stationary(capacity=capacity)
    k = np.arange(capacity + 1)
    pmf = np.exp2((k - capacity * (load > 1)) * np.log2(load))
    pmf /= pmf.sum()
    np.testing.assert_allclose(levels.pmf(k), pmf, rtol=1e-13, atol=1e-300)
    assert_entrywise(levels.var(), pmf @ (k - pmf @ k) ** 2, 1e-12)
    assert levels.sf(capacity) == levels.pmf(capacity + 1) == levels.decay_rate == 0
    assert levels.ppf(1) == capacity


@pytest.mark.parametrize("seed", trials(30))
def test_boundaries_of_other_sizes_against_a_direct_solve(seed):
    rng = np.random.default_rng(seed)
    m, finite, discrete = rng.integers(1, 7), seed % 2, seed % 3 == 0
    down, local, up = random_qbd(rng, m, load=rng.choice([0.3, 1, 2]) if finite else 0.2)
    sizes = [*rng.integers(1, 8, rng.integers(1, 4)), m]
    chain, below = [], np.zeros((sizes[0], 1))
    for n, above in zip(sizes, sizes[1:], strict=False):
        rise = rng.random((n, above)) * 10.0 ** rng.uniform(-6, 1, (n, above))
        fall = rng.random((above, n))
        chain.append((closed(rng.random((n, n)), rise, below), rise, fall))
        below = fall
    below *= (down.sum(axis=1) / below.sum(axis=1))[:, None]
    count = len(chain)
    capacity = count + rng.integers(0, 7) if finite else None
    top = closed(rng.random((m, m)), down) if finite and seed % 4 == 1 else None
    rest = [(local, up, down)] * ((capacity if finite else 90) - count)
    expected = direct_levels([*chain, *rest, (local + up if top is None else top, None, None)])

    def timed(block, own=False):
        return block / 1024 + (np.eye(len(block)) if own else 0) if discrete else block

    boundary = [BoundaryLevel(timed(a, True), timed(b), timed(c)) for a, b, c in chain]
    for batch in [(), (9,)]:
        solution = solve_qbd(
            np.broadcast_to(timed(down), (*batch, m, m)), timed(local, True), timed(up)
        )
        levels = solution.stationary(
            *boundary, capacity=capacity, top=None if top is None else timed(top, True)
        )
        for k, vector in enumerate(expected[:12]):
            assert_entrywise(levels.level(k), np.broadcast_to(vector, (*batch, len(vector))), 1e-12)
        pmf, k = np.array([vector.sum() for vector in expected]), np.arange(len(expected))
        assert_entrywise(levels.sf(1), pmf[2:].sum(), 1e-12)
        assert_entrywise(levels.moment(3), pmf @ k**3, 1e-12)
        assert_entrywise(levels.var(), pmf @ (k - pmf @ k) ** 2, 1e-11)
        np.testing.assert_array_equal(levels.ppf(0.99), np.searchsorted(pmf.cumsum(), 0.99))


def test_the_default_boundary_keeps_moves_down_on_level_zero():
    down, local, up = random_qbd(np.random.default_rng(1), 3, load=0.2)
    expected = direct_levels([(local + down, up, down)] + [(local, up, down)] * 70)
    solution = solve_qbd(down, local, up)
    assert_entrywise(solution.stationary().level(range(9)), expected[:9], 1e-13)
    given = solution.stationary(BoundaryLevel(local + down))
    assert_entrywise(given.level(range(9)), expected[:9], 1e-13)


@pytest.mark.parametrize("batch", [(), (9,)])
def test_slow_mixing_loses_no_digits(batch):
    case = hard_cases("qbd")["nearly decomposable"]
    down, local, up = case["down"], case["local"], case["up"]
    levels = solve_qbd(np.broadcast_to(down, (*batch, 4, 4)), local, up).stationary()
    with mpmath.workdps(60):
        r = precise_solution(down, local, up)[1]
        total = (mpmath.eye(4) - r) ** -1 * mpmath.ones(4, 1)
        start = mpmath.matrix(levels.level(0).reshape(-1, 4)[:1].tolist())
        assert_entrywise(float((start * total)[0]), 1, 1e-13)
        mean = start * r * (mpmath.eye(4) - r) ** -1 * total
        assert_entrywise(levels.mean(), float(mean[0]), 1e-13)
        assert_entrywise(levels.sf(10**11 - 1), float((start * r**10**11 * total)[0]), 1e-12)


def test_a_boundary_may_be_swept():
    rates = np.array([1.0, 2, 3])[:, None, None]
    levels = mm1(0.5).stationary(BoundaryLevel(-rates, up=rates))
    assert_entrywise(levels.pmf(0), 1 / (1 + 2 * rates.ravel()), 1e-15)


@pytest.mark.parametrize("padding", ["idle", "slow"])
def test_unreachable_phases_change_nothing(padding):
    down, up, local = np.diag([2.0, 0]), np.diag([1.0, 0]), np.zeros((2, 2))
    if padding == "slow":
        down[1, 1], up[1, 1], local[1, 0] = 1, 1, 1e-3
    solution = solve_qbd(down, closed(local, down, up), up)
    levels = solution.stationary()
    assert_entrywise([levels.mean(), levels.decay_rate], [1, 0.5], 1e-14)
    assert_entrywise(levels.logsf(10**6 - 1), -(10**6) * math.log(2), 1e-14)
    assert_entrywise(solution.stationary(capacity=1).level(1), [1 / 3, 0], 1e-15)


def test_set_up_times():
    # M/M/1 whose server takes a time of rate 1/4 to start: the mean grows by arrival / that rate.
    down, up = np.diag([0, 2.0]), np.eye(2)
    solution = solve_qbd(down, closed([[0, 0.25], [0, 0]], down, up), up)
    levels = solution.stationary(BoundaryLevel(-1, up=[[1, 0]], down=[[0], [2]]))
    assert_entrywise([levels.mean(), levels.decay_rate], [1 + 4, 0.8], 1e-14)
    with pytest.raises(ModelError, match="one size"):
        levels.level([0, 1])


def test_levels_that_are_never_seen_again():
    levels = mm1(0.5).stationary(BoundaryLevel(-0.5, down=0), BoundaryLevel(-0.5))
    assert_entrywise(levels.pmf([0, 1, 2]), [0, 0.5, 0.25], 1e-15)


def test_several_closed_classes():
    solution = solve_qbd(2 * np.eye(2), -3 * np.eye(2), np.eye(2))
    with pytest.raises(ModelError, match="not unique"):
        solution.stationary()
    joined = solution.stationary(BoundaryLevel([[-2, 1], [3, -4]]))
    assert_entrywise(joined.level(0), [0.375, 0.125], 1e-15)


def test_no_stationary_distribution():
    with pytest.raises(UnstableError, match="batch index 1.*transient, with drift 0.25"):
        mm1([0.5, 1.25]).stationary()
    with pytest.raises(UnstableError, match="null recurrent"):
        mm1(1).stationary()
    with pytest.raises(UnstableError, match="loses mass"):
        solve_qbd(2, -4, 1, defective=True).stationary()
    levels = mm1([0.5, 1.25], on_error="nan").stationary()
    np.testing.assert_array_equal(levels.mean(), [1, np.nan])
    assert levels.status.tolist() == [Status.SUCCESS, Status.UNSTABLE]


@pytest.mark.parametrize(
    ("levels", "keywords", "words"),
    [
        ([BoundaryLevel(-np.eye(2))], {}, r"`up` has shape \(1, 1\).*need \(2, 1\)"),
        ([BoundaryLevel(-0.7)], {}, r"level 0.*levels\[0\].local \+ up` sums to -0.2"),
        ([BoundaryLevel(-0.5, down=3)], {}, r"level 1.*levels\[0\].down` sums to 2"),
        ([BoundaryLevel(0.5)], {}, "sums to 1, not 0"),
        ([BoundaryLevel(0.5, up=-0.5)], {}, r"levels\[0\].up.*negative"),
        ([BoundaryLevel(np.nan)], {}, "NaN"),
        ([np.eye(1)], {}, "BoundaryLevel"),
        ([], {"top": -1}, "capacity"),
        ([], {"capacity": 9, "top": -2}, r"level 9.*`top \+ down` sums to -1"),
        ([], {"capacity": -1}, "at least 0"),
        ([], {"capacity": 10**12}, "GB of memory"),
    ],
)
def test_a_boundary_that_does_not_fit(levels, keywords, words):
    with pytest.raises(ModelError, match=words):
        mm1(0.5).stationary(*levels, **keywords)


def test_a_distribution_pickles_and_does_not_depend_on_workers():
    model = workloads.qbd_sweep(5, 50)
    one = solve_qbd(*model).stationary()
    other = pickle.loads(pickle.dumps(solve_qbd(*model, workers=3).stationary()))
    np.testing.assert_array_equal(one.sf([0, 50]), other.sf([0, 50]))
    np.testing.assert_array_equal(one.var(), other.var())


def test_the_decay_rate_where_r_is_far_from_normal():
    # n on-off sources add their exponents, so the rate solves one scalar equation.
    n, on, off, peak, service = 120, 0.1, 1.0, 1.0, 20.0
    active = np.arange(n + 1)
    switching = np.diag(on * (n - active[:-1]), 1) + np.diag(off * active[1:], -1)
    down, up = service * np.eye(n + 1), np.diag(peak * active)

    def exponent(z):
        trace = peak * (z - 1) - on - off
        return n * (trace + mpmath.sqrt(trace**2 + 4 * on * peak * (z - 1))) / 2

    with mpmath.workdps(30):
        root = mpmath.findroot(lambda z: exponent(z) + service * (1 / z - 1), (1.01, 3), "anderson")
    levels = solve_qbd(down, closed(switching, down, up), up).stationary()
    assert_entrywise(levels.decay_rate, float(1 / root), 1e-12)
