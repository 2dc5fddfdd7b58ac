"""Markovian queues against closed forms, chains written out in full, and a simulation."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from queue_oracle import Oracle
from support import trials

from skipfree import (
    BMAP,
    MAP,
    PH,
    ConvergenceError,
    Deterministic,
    ModelError,
    Status,
    SweepWarning,
    UnstableError,
    _options,
    solve_queue,
    superpose,
    sweep,
)
from skipfree._queues._stages import StagedDelay

BURSTY = MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 3.0])


def random_ph(rng, order, decades=1.0):
    moves = rng.random((order, order)) * (rng.random((order, order)) < 0.5) * (1 - np.eye(order))
    exits = rng.random(order) * (rng.random(order) < 0.6)
    moves, exits[-1] = moves + 0.3 * np.eye(order, k=1), 0.5
    start = rng.random(order) * (rng.random(order) < 0.6) + np.eye(order)[0]
    speeds = 10 ** rng.uniform(0, decades, (order, 1))
    return PH(start / start.sum(), speeds * (moves - np.diag(moves.sum(axis=1) + exits)))


def random_map(rng, order):
    hidden, seen = rng.random((2, order, order)) * (rng.random((2, order, order)) < 0.6)
    hidden = (hidden + np.roll(0.2 * np.eye(order), 1, axis=1)) * (1 - np.eye(order))
    seen[0, 0] += 1
    return MAP(hidden - np.diag((hidden + seen).sum(axis=1)), seen)


def random_queue(seed, load, most_servers=3):
    rng = np.random.default_rng(seed)
    arrival = (random_map if seed % 2 else random_ph)(rng, int(rng.integers(1, 4)))
    if seed % 3:
        servers = int(rng.integers(1, most_servers + 1))
        service = random_ph(rng, int(rng.integers(1, 4 if servers < 3 else 3)))
    else:
        servers, service = 1, random_map(rng, int(rng.integers(1, 4)))
    return arrival.with_rate(load * servers), service.with_mean(1.0), servers


def measures(queue):
    """Something of every result, along a last axis."""
    found = [queue.utilization[..., None], queue.loss_probability[..., None]]
    for law in (queue.length, queue.length_at_arrivals, queue.length_at_departures):
        found += [law.pmf([0, 1, 4]), law.sf([0, 30]), np.stack([law.mean(), law.moment(3)], -1)]
    for law in (queue.waiting, queue.sojourn):
        found += [law.cdf([0, 0.5]), law.sf([1, 20]), law.pdf([2.0]), law.isf([1e-3])]
        found += [np.stack([law.mean(), law.moment(3), law.decay_rate], -1)]
    return np.concatenate(found, axis=-1)


def assert_matches(queue, oracle, levels, rtol):
    close = {"rtol": rtol, "atol": 1e-14}
    assert_allclose(queue.length.pmf(levels), oracle.length[levels], **close)
    assert_allclose(queue.length_at_arrivals.pmf(levels), oracle.at_arrivals[levels], **close)
    assert_allclose(queue.length_at_departures.pmf(levels), oracle.at_departures[levels], **close)
    assert_allclose(queue.utilization, oracle.utilization, **close)
    assert_allclose(queue.loss_probability, oracle.at_arrivals[-1], **close)
    points = np.array([0.1, 1.0, 4.0])
    for law, with_service in ((queue.waiting, False), (queue.sojourn, True)):
        moments, tail, density = oracle.delay_facts(with_service, points)
        assert_allclose([law.moment(n) for n in (1, 2, 3)], moments, **close)
        assert_allclose(law.sf(points), tail, **close)
        assert_allclose(law.cdf(points), 1 - tail, **close)
        assert_allclose(law.pdf(points), density, **close)


@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize("seed", trials(18))
def test_finite_queues_match_the_chain_written_out(seed, stepping, monkeypatch):
    if stepping:
        monkeypatch.setattr(StagedDelay, "_dense", None)
    arrival, service, servers = random_queue(seed, [0.4, 1.0, 2.5, 0.9][seed % 4])
    capacity = servers + seed % 5
    queue = solve_queue(arrival, service, servers, capacity)
    oracle = Oracle(arrival, service, servers, capacity)
    assert_matches(queue, oracle, np.arange(capacity + 1), 1e-10)
    throughput = arrival.rate * (1 - queue.loss_probability)
    assert queue.length.mean() == pytest.approx(throughput * queue.sojourn.mean(), rel=1e-12)


@pytest.mark.parametrize("seed", trials(12))
def test_infinite_queues_match_a_truncated_chain(seed):
    arrival, service, servers = random_queue(seed, 0.2, most_servers=2)
    queue = solve_queue(arrival, service, servers)
    capacity = max(int(queue.length_at_arrivals.isf(1e-17)), servers + 3)
    assert_matches(queue, Oracle(arrival, service, servers, capacity), np.arange(4), 1e-9)


@pytest.mark.parametrize("seed", trials(12))
def test_a_huge_capacity_is_none_and_little_holds(seed, monkeypatch):
    arrival, service, servers = random_queue(seed, 0.8)
    queue = solve_queue(arrival, service, servers)
    monkeypatch.setattr(StagedDelay, "_dense", None)
    finite = solve_queue(arrival, service, servers, int(queue.length.isf(1e-25)))
    for name in ("waiting", "sojourn"):
        law, other = getattr(queue, name), getattr(finite, name)
        assert_allclose(law.sf([0, 1, 30]), other.sf([0, 1, 30]), rtol=1e-10)
        assert_allclose(law.moment(2), other.moment(2), rtol=1e-10)
        assert_allclose(law.mean(), law._law.mean(), rtol=1e-11)  # Little's law against the law
    assert queue.length.mean() == pytest.approx(arrival.rate * queue.sojourn.mean(), rel=1e-12)


@pytest.mark.parametrize("seed", trials(12))
def test_rates_across_24_decades(seed):
    rng = np.random.default_rng(seed)
    servers, load = int(rng.integers(1, 3)), rng.choice([1e-6, 0.5, 0.999])
    switching = 10 ** rng.uniform(-12, 12, (2, 1)) * [[-1, 1], [1, -1]]
    arrival = MAP.mmpp(switching, 10 ** rng.uniform(-1, 1, 2)).with_rate(load * servers)
    service = random_ph(rng, 3, decades=24).with_mean(1.0)
    finite, oracle = solve_queue(arrival, service, servers, 5), Oracle(arrival, service, servers, 5)
    assert_allclose(finite.length_at_arrivals.pmf(range(6)), oracle.at_arrivals, rtol=1e-11)
    for queue in (finite, solve_queue(arrival, service, servers)):
        assert queue.waiting.cdf(0) + queue.waiting.sf(0) == pytest.approx(1, rel=1e-10)
        for law in (queue.waiting, queue.sojourn):
            assert_allclose(law._law.mean(), law.mean(), rtol=1e-10)  # the law against Little's


def test_a_delay_law_that_would_take_hours_is_refused():
    service = PH.hyperexponential([0.5, 0.5], [1e9, 0.5])
    waiting = solve_queue(MAP.poisson(1.0), service, capacity=5000).waiting
    assert waiting.std() == pytest.approx(5000 / math.sqrt(12), rel=0.01)  # nearly uniform
    with pytest.raises(ConvergenceError, match="smaller `capacity`"):
        waiting.sf(100.0)


def test_pollaczek_khinchine_over_loads_and_orders():
    loads, scvs = np.array([[1e-12], [0.3], [0.999]]), np.array([0.08, 0.5, 1.0, 7.0, 1e6])
    service = PH.from_moments(1.0, scvs)
    queue = solve_queue(MAP.poisson(loads), service)
    wait = loads * (1 + scvs) / (2 * (1 - loads))
    second = 2 * wait**2 + loads * service.moment(3) / (3 * (1 - loads))
    assert_allclose(queue.waiting.mean(), wait, rtol=1e-10)
    assert_allclose(queue.waiting.moment(2), second, rtol=1e-10)
    assert_allclose(queue.waiting.sf(0), loads + 0 * scvs, rtol=1e-10)
    assert_allclose(queue.length.mean(), loads * (wait + 1), rtol=1e-10)
    assert_allclose(queue.length_at_arrivals.sf([0, 9]), queue.length.sf([0, 9]), rtol=1e-10)


def erlang_b(servers, offered):
    blocked = 1.0
    for n in range(1, servers + 1):
        blocked = offered * blocked / (n + offered * blocked)
    return blocked


@pytest.mark.parametrize(("servers", "offered"), [(1, 0.5), (7, 1e-3), (40, 35.0), (900, 880.0)])
def test_erlang_c(servers, offered):
    queue = solve_queue(MAP.poisson(offered), PH.exponential(1.0), servers)
    blocked, spare = erlang_b(servers, offered), servers - offered
    delayed = servers * blocked / (spare + offered * blocked)
    points = np.array([0, 0.1, 10])
    assert_allclose(queue.waiting.sf(points), delayed * np.exp(-spare * points), rtol=1e-11)
    assert queue.waiting.mean() == pytest.approx(delayed / spare, rel=1e-11, abs=0)
    assert queue.waiting.decay_rate == pytest.approx(spare, rel=1e-11)


@pytest.mark.parametrize("scv", [0.3, 1.0, 5.0])
def test_erlang_b_is_insensitive_to_the_service_law(scv):
    offered, service = np.array([1e-3, 4.0, 1e9]), PH.from_moments(1.0, scv)
    queue = solve_queue(MAP.poisson(offered), service, 5, 5)
    assert_allclose(queue.loss_probability, erlang_b(5, offered), rtol=1e-12)
    assert_allclose(queue.utilization[2], 1 - 1e-9, rtol=1e-13)
    assert_allclose(queue.sojourn.sf(2.0), service.sf(2.0), rtol=1e-12)
    assert not queue.waiting.ppf([0.5, 1.0]).any()
    assert_allclose(queue.waiting.cdf(0), 1, rtol=1e-14)


def test_gi_m_1_has_its_root():
    root = float(mpmath.findroot(lambda z: (2.4 / (2.4 + 1 - z)) ** 3 - z, 0.5))
    queue = solve_queue(PH.erlang(3, 2.4), PH.exponential(1.0))
    levels = np.array([0, 5, 500])
    assert_allclose(queue.length_at_arrivals.sf(levels), root ** (levels + 1.0), rtol=1e-11)
    assert_allclose(queue.length.sf(levels), 0.8 * root**levels, rtol=1e-11)
    assert queue.sojourn.isf(1e-100) == pytest.approx(100 * math.log(10) / (1 - root), rel=1e-12)
    assert queue.sojourn.logsf(1e6) == pytest.approx(-1e6 * (1 - root), rel=1e-12)


@pytest.mark.parametrize("load", [0.5, 1.0, 3.0])
def test_a_long_finite_queue_has_erlang_mixtures_for_delays(load):
    from scipy import stats

    places = np.arange(2000)
    found = np.exp((places - places[-1] * (load > 1)) * math.log(load))
    found /= found.sum()
    sojourn = solve_queue(MAP.poisson(load), PH.exponential(1.0), capacity=2000).sojourn
    points = np.array([1.0, 700.0, 1500.0, 2300.0, 1e12])[:, None]
    close = {"rtol": 1e-9, "atol": 1e-280}
    assert_allclose(sojourn.sf(points[:, 0]), stats.gamma.sf(points, places + 1) @ found, **close)
    assert_allclose(sojourn.cdf(points[:, 0]), stats.gamma.cdf(points, places + 1) @ found, **close)
    assert sojourn.moment(2) == pytest.approx(found @ ((places + 1.0) * (places + 2)), rel=1e-11)
    assert sojourn.cdf(sojourn.ppf(0.3)) == pytest.approx(0.3, rel=1e-10)


def test_the_log_tail_of_a_finite_queue_goes_beyond_doubles():
    found = [mpmath.mpf(0.5) ** (k + 1) / (1 - mpmath.mpf(0.5) ** 120) for k in range(120)]
    sojourn = solve_queue(MAP.poisson(0.5), PH.exponential(1.0), capacity=120).sojourn
    tail = sum(p * mpmath.gammainc(k + 1, 5000, regularized=True) for k, p in enumerate(found))
    assert sojourn.logsf(1e-20) == pytest.approx(-0.5e-20, rel=1e-12, abs=0)
    assert sojourn.logsf(5000) == pytest.approx(float(mpmath.log(tail)), rel=1e-12)
    with pytest.raises(ConvergenceError, match="decay_rate"):
        solve_queue(MAP.poisson(0.9), PH.exponential(1.0), capacity=1500).sojourn.logsf(1e5)


@pytest.mark.parametrize("capacity", [None, 5])
def test_transient_phases_decide_nothing(capacity):
    arrival, service = (MAP.mmpp([[-1e-6, 1e-6], [0, 0]], rates) for rates in ([5, 0.5], [0.01, 1]))
    plain = solve_queue(MAP.poisson(0.5), PH.exponential(1.0), capacity=capacity)
    assert_allclose(measures(solve_queue(arrival, service, 1, capacity)), measures(plain), 1e-12)


def test_a_seeded_simulation_agrees():
    rng, count = np.random.default_rng(7), 120_000
    gaps = rng.gamma(2, 0.5 / 1.2, count)
    works = rng.exponential(np.where(rng.random(count) < 0.8, 0.5, 3.0))
    free, waits = [0.0, 0.0], []
    for arrives, work in zip(gaps.cumsum().tolist(), works.tolist(), strict=True):
        begins = max(arrives, min(free))
        free = [max(free), begins + work]
        waits.append(begins - arrives)
    queue = solve_queue(PH.erlang(2, 2.4), PH.hyperexponential([0.8, 0.2], [2, 1 / 3]), 2)
    assert queue.waiting.mean() == pytest.approx(np.mean(waits), rel=0.06)
    assert_allclose(queue.waiting.sf([0, 2]), (np.c_[waits] > [0, 2]).mean(axis=0), rtol=0.06)


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (2, None), (2, 6)])
def test_padding_and_batching_change_nothing(servers, capacity):
    scvs = [0.3, 1.0, 4.0]
    together = measures(solve_queue(BURSTY, PH.from_moments(0.5, scvs), servers, capacity))
    for scv, row in zip(scvs, together, strict=True):
        law = PH.from_moments(0.5, scv)
        rates = np.pad(law.T, (0, 2))  # one phase never ends, and one is very slow
        rates[-1, [0, -1]] = 1e-9, -1e-9
        for service in (law, PH(np.pad(law.alpha, (0, 2)), rates)):
            assert_allclose(measures(solve_queue(BURSTY, service, servers, capacity)), row, 1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("capacity", [None, 9])
def test_the_unit_of_time_does_not_matter(unit, capacity):
    def solve(unit):
        arrival, service = BURSTY.with_mean(unit), PH.from_moments(1.5 * unit, 3.0)
        queue = solve_queue(arrival, service, 2, capacity)
        return queue.length.var(), queue.waiting.std() / unit, queue.sojourn.ppf(0.9) / unit

    assert_allclose(solve(unit), solve(1.0), rtol=1e-11)


def test_equivalent_descriptions_agree():
    law = PH.erlang(2, 3.0)
    renewals = MAP(law.T, np.outer([0, 3.0], law.alpha))
    expected = measures(solve_queue(MAP.poisson(1.0), law))
    merged = superpose(MAP.poisson(0.25), PH.exponential(0.75))
    for arrival, service in ((merged, renewals), (BMAP([-1.0, 1.0]), law)):
        assert_allclose(measures(solve_queue(arrival, service)), expected, rtol=1e-12)


@pytest.mark.parametrize("seed", trials(8))
def test_low_rank_matches_the_full_chain(seed):
    rng = np.random.default_rng(seed)
    loads = np.array([1e-3, 0.6, 0.995])
    order = int(rng.integers(2, 12))
    arrival = random_ph(rng, order, decades=seed % 4).with_rate(loads)
    service = random_ph(rng, 48 // order + 1, decades=seed % 3).with_mean(1.0)
    queue, full = solve_queue(arrival, service), solve_queue(superpose(arrival), service)
    assert type(queue._model) is not type(full._model)
    assert_allclose(measures(queue), measures(full), rtol=1e-9)
    assert_allclose(queue.chain.R, full.chain.R, rtol=1e-11)


def test_low_rank_at_orders_fifty_and_fifty():
    queue = solve_queue(PH.erlang(50, 45.0), PH.erlang(50, 50.0))
    # Spitzer's identity: the mean wait is the sum over n of E[(services - gaps)^+] / n.
    from scipy.special import betainc

    n, split = 50 * np.arange(1, 400), 50 / 95
    gains = (1 - betainc(n + 1, n, split)) - (1 - betainc(n, n + 1, split)) / 0.9
    assert queue.waiting.mean() == pytest.approx(gains.sum(), rel=1e-11)
    assert queue.length.mean() == pytest.approx(0.9 * queue.sojourn.mean(), rel=1e-12)
    assert queue.length.pmf(np.arange(100)).sum() == pytest.approx(1, rel=1e-13)


def test_low_rank_keeps_its_digits_when_stiff_and_nearly_critical():
    # Equal branches make the arrivals Poisson without looking so.
    load, service = 1 - 2.0**-16, PH.hyperexponential([1 - 1e-6, 1e-6], [1e3, 1e-6]).with_mean(1.0)
    queue = solve_queue(PH.hyperexponential(np.full(32, 1 / 32), np.full(32, load)), service)
    wait = load * service.moment(2) / (2 * (1 - load))
    assert queue.waiting.mean() == pytest.approx(wait, rel=1e-9)
    assert queue.waiting.cdf(0) == pytest.approx(1 - load, rel=1e-9)
    assert queue.length.mean() == pytest.approx(load * (wait + 1), rel=1e-9)


KINDS = [
    (MAP.poisson, PH.erlang(2, 2.0), 1),
    (BURSTY.with_rate, PH.erlang(2, 1.0), 2),
    (MAP.poisson, BURSTY.with_mean(1.0), 1),
    (lambda rates: PH.erlang(7, 7 * np.array(rates)), PH.erlang(7, 7.0), 1),
]


@pytest.mark.parametrize(("arrival", "service", "servers"), KINDS)
def test_overload_raises_or_gives_nan(arrival, service, servers):
    with pytest.raises(UnstableError, match=r"batch index 1: the load is 1\.25") as caught:
        solve_queue(arrival([0.5, 1.25, 1.0]), service, servers)
    assert caught.value.index == (1,)
    queue = solve_queue(arrival([0.5, 1.25, 1.0]), service, servers, on_error="nan")
    assert queue.status.tolist() == queue.length.status.tolist() == [0, 4, 4]
    assert_allclose(queue.load, [0.5, 1.25, 1.0])
    assert np.isnan(measures(queue)[1:]).all()
    assert_allclose(measures(queue)[0], measures(solve_queue(arrival(0.5), service, servers)))
    alone = solve_queue(arrival(2.0), service, servers, on_error="nan")
    assert alone.status is Status.UNSTABLE and np.isnan(measures(alone)).all()


@pytest.mark.parametrize("capacity", [None, 5])
@pytest.mark.parametrize(("arrival", "service", "servers"), KINDS)
def test_invalid_points_of_a_sweep_give_nan(arrival, service, servers, capacity):
    with _options.collecting():
        queue = solve_queue(arrival([0.5, -1.0]), service, servers, capacity)
        found = measures(queue)
    assert queue.status.tolist() == [0, Status.INVALID]
    assert np.isnan(found[1]).all() and np.isnan(queue.load[1]) and np.isnan(queue.chain.G[1]).all()
    assert_allclose(found[0], measures(solve_queue(arrival(0.5), service, servers, capacity)))


@pytest.mark.parametrize("capacity", [None, 5])
@pytest.mark.parametrize(("arrival", "service", "servers"), KINDS)
def test_results_pickle_and_take_any_batch(arrival, service, servers, capacity):
    queue = solve_queue(arrival([[0.2], [0.7]]), service, servers, capacity, workers=2)
    fresh = pickle.loads(pickle.dumps(queue))
    expected = measures(queue)
    for copy in (fresh, pickle.loads(pickle.dumps(queue))):
        np.testing.assert_array_equal(measures(copy), expected)
    assert expected.shape[:2] == (2, 1)
    assert measures(solve_queue(arrival([]), service, servers, capacity)).shape[0] == 0
    with pytest.raises(AttributeError):
        queue.length = None


def test_servers_and_capacities_broadcast():
    rates, servers, rooms = np.array([0.5, 1.5]), [[1], [2], [3]], [[[2]], [[np.inf]]]
    service = PH.from_moments(1.0, [0.5, 3.0])
    queue = solve_queue(BURSTY.with_rate(rates), service, servers, rooms, on_error="nan")
    assert queue.status.tolist() == [[[0, 0], [0, 0], [1, 1]], [[0, 4], [0, 0], [0, 0]]]
    assert set(queue.chain) == {(1, 2), (2, 2), (1, None), (2, None), (3, None)}
    found = measures(pickle.loads(pickle.dumps(queue)))
    assert np.isnan(found[~queue.success]).all()
    for room, count, k in np.argwhere(queue.success):
        parts = BURSTY.with_rate(rates[k]), PH.from_moments(1.0, [0.5, 3.0][k])
        alone = solve_queue(*parts, count + 1, [2, None][room])
        assert_allclose(found[room, count, k], measures(alone), rtol=1e-11)
    with pytest.raises(UnstableError, match=r"batch index \(2, 1\): the load is 1.5"):
        solve_queue(MAP.poisson(rates), service, servers[::-1])


def test_an_error_in_a_group_names_its_place_in_the_batch():
    # Where arrivals and services both alternate and none is lost, their parity never changes.
    alternating = MAP(-np.eye(2), [[[0.5, 0.5], [1, 0]], [[0, 1], [1, 0]]])
    with pytest.raises(ModelError, match=r"^batch index \(1, 1\): the long run") as caught:
        solve_queue(alternating, alternating.with_rate(2.0), capacity=[[3], [np.inf]])
    assert (caught.value.index, caught.value.status) == ((1, 1), Status.NOT_UNIQUE)


def test_a_sweep_over_servers():
    def model(rate, servers):
        return {"wait": solve_queue(MAP.poisson(rate), PH.exponential(1.0), servers).waiting.mean()}

    with pytest.warns(SweepWarning):
        result = sweep(model, {"rate": [-1.0, 0.5, 1.0], "servers": [1, 2]}, workers=1)
    assert_allclose(result.wait, [[np.nan, np.nan], [1, 1 / 15], [np.nan, 1 / 3]], rtol=1e-13)
    assert result.status.values.tolist() == [[1, 1], [0, 0], [4, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, PH.exponential(1.0)), r"`arrival` is of type float.*MAP\.poisson"),
        ((BURSTY, PH.exponential(9.0), 0), "`servers` must be at least 1"),
        ((BURSTY, PH.exponential(9.0), 3, 2), "at least `servers`"),
        ((BURSTY, PH.exponential(9.0), [1, 2.5]), "batch index 1: `servers` is 2.5"),
        ((BURSTY, BURSTY, 2), "not supported.*MAP/PH/c"),
        ((BURSTY, Deterministic(0.1), 1, 5), "not supported"),
        ((BURSTY, PH.erlang(20, 20.0), 50), "phases in a level would need"),
        ((BURSTY, PH.exponential(9.0), 10**12), "would need"),
        ((BURSTY, PH.exponential(9.0), 1, 10**12), "would need"),
        ((superpose(*[BURSTY] * 30), PH.exponential(99.0)), "1073741824 phases"),
        ((MAP.poisson(np.ones((10**5, 1))), PH.exponential(np.full(10**5, 2))), "would need"),
        ((MAP.poisson([1, 2]), PH.exponential([3, 4, 5])), "do not broadcast"),
    ],
)
def test_impossible_requests_are_refused(arguments, message):
    with pytest.raises(ModelError, match=message):
        solve_queue(*arguments)
