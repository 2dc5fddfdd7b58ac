"""Queues with general laws, against closed forms and chains that are solved directly."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support import assert_entrywise, stationary_vector, trials

from skipfree import (
    BMAP,
    MAP,
    PH,
    ConvergenceError,
    Deterministic,
    ModelError,
    SemiMarkov,
    Status,
    SweepWarning,
    UnstableError,
    solve_queue,
    sweep,
)
from skipfree._queues._result import QueueOptions, QueueSolution
from skipfree._queues.general import solve_general
from skipfree._queues.general._constant import ConstantServers
from skipfree._queues.general._renewal import RenewalArrivals

BURSTY = MAP.mmpp([[-0.5, 0.5], [0.25, -0.25]], [1.4, 0.2])
BATCHES = BMAP(
    [[[-1.0, 0.3], [0.2, -0.3]], [[0.3, 0.1], [0, 0.05]], [[0, 0], [0, 0]], [[0.1, 0.2], [0.05, 0]]]
)
LEVELS = np.arange(25)
MEASURES = ("length", "length_at_arrivals", "length_at_departures", "waiting", "sojourn")


def assert_close(found, expected, atol):
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, equal_nan=False)


def assert_little(queue, arrival, service):
    assert_entrywise(queue.length.mean(), arrival.rate * queue.sojourn.mean(), 1e-10)
    assert_entrywise(queue.sojourn.mean(), queue.waiting.mean() + service.mean(), 1e-10)


def assert_same(found, expected, rtol=1e-9):
    for name in MEASURES:
        one, other = getattr(found, name), getattr(expected, name)
        points = LEVELS if "length" in name else other.mean() * np.array([0, 0.1, 1, 7, 40])
        for curve in ("sf", "cdf", "pmf" if "length" in name else "pdf"):
            values = [getattr(law, curve)(points) for law in (one, other)]
            np.testing.assert_allclose(*values, rtol=rtol, atol=0 if curve == "sf" else 1e-11)
        for order in (1, 2, 6):
            assert_entrywise(one.moment(order), other.moment(order), rtol)
        assert_entrywise(one.decay_rate, other.decay_rate, rtol)


def random_blocks(rng, order, degree, decades=0):
    """Sparse blocks in which every phase leads to the first; some may never be reached."""
    size = (degree + 1, order, order)
    blocks = rng.random(size) * (rng.random(size) < rng.uniform(0.2, 0.8))
    blocks[rng.integers(2)] += 0.3 * np.eye(order, k=-1)
    blocks[[1, degree], 0, 0] += 0.3
    blocks *= 10 ** rng.uniform(0, decades, (order, 1))
    blocks[0] -= np.diag(blocks.sum(axis=(0, 2)))
    return blocks


def truncated(blocks, service, top):
    """P(level, arrival phase) of BMAP/MAP/1 with room for `top`, from its generator."""
    m, n = blocks.shape[-1], service.order
    rates = np.kron(np.diag(np.arange(top + 1) > 0), np.kron(np.eye(m), service.D0))
    rates += np.kron(np.eye(top + 1, k=-1), np.kron(np.eye(m), service.D1))
    for k, block in enumerate(blocks):
        jumps = np.eye(top + 1)[np.minimum(np.arange(top + 1) + k, top)]
        rates += np.kron(jumps, np.kron(block, np.eye(n)))
    return stationary_vector(rates).reshape(top + 1, m, n).sum(axis=-1)


@pytest.mark.parametrize(
    "service",
    [
        stats.lognorm(0.5),
        stats.lognorm(2.5, scale=0.01),
        stats.weibull_min(0.4),
        stats.gamma(0.3, loc=0.5),
        stats.uniform(1, 2),
        Deterministic(2.0),
    ],
)
def test_pollaczek_khinchine(service):
    loads = np.array([1e-9, 0.5, 0.999])
    arrival = MAP.poisson(loads / service.mean())
    queue, rate = solve_queue(arrival, service), arrival.rate
    first = rate * service.moment(2) / (2 * (1 - loads))
    assert_entrywise(queue.waiting.mean(), first, 1e-12)
    second = 2 * first**2 + rate * service.moment(3) / (3 * (1 - loads))
    assert_entrywise(queue.waiting.moment(2), second, 1e-11)
    falling = queue.length.moment(2) - queue.length.mean()
    assert_close(
        falling / queue.length.moment(2),
        rate**2 * queue.sojourn.moment(2) / queue.length.moment(2),
        1e-12,
    )
    assert_entrywise(queue.waiting.cdf(0), 1 - loads, 1e-11)
    assert_entrywise(queue.waiting.sf(0), loads, 1e-11)
    assert_entrywise(queue.length.sf(0), loads, 1e-11)
    assert_entrywise(queue.utilization, loads, 1e-14)
    assert_little(queue, arrival, service)


@pytest.mark.parametrize("service", [stats.lognorm(2.0), stats.lomax(2.5), stats.lomax(1.2)])
def test_heavy_tails_are_not_cut(service):
    # Identical phases hide a Poisson process from the closed forms that serve one phase.
    rate = 0.6 / service.mean()
    plain = solve_queue(MAP.poisson(rate), service)
    hidden = solve_queue(MAP.mmpp(np.array([[-1, 1], [2, -2]]) * rate, [rate, rate]), service)
    for name in MEASURES:
        one, other = getattr(hidden, name), getattr(plain, name)
        for order in (1, 2, 4):
            assert_entrywise(one.moment(order), other.moment(order), 1e-10)
        assert_close(one.sf([0, 3, 20]), other.sf([0, 3, 20]), 1e-11)
    # Crossings of each level balance; the tails of the arrivals in a service are integrals.
    above = [
        integrate.quad(
            lambda x, k=k: rate * stats.poisson.pmf(k, rate * x) * service.sf(x),
            0,
            200 / rate,
            epsabs=1e-14,
            epsrel=1e-13,
            limit=200,
        )[0]
        for k in range(6)
    ]
    pmf = [0.4]
    for k in range(1, 7):
        pmf.append(
            (0.4 * above[k - 1] + sum(pmf[j] * above[k - j] for j in range(1, k))) / (1 - above[0])
        )
    assert_entrywise(hidden.length.pmf(range(7)), pmf, 1e-10)
    assert_entrywise(hidden.length.sf(6), 1 - sum(pmf), 1e-10)
    assert hidden.waiting.decay_rate == 0 and hidden.length.decay_rate == 1


def test_infinite_moments():
    queue = solve_queue(BURSTY, stats.pareto(2.5, scale=0.5))
    assert_little(queue, BURSTY, stats.pareto(2.5, scale=0.5))
    assert queue.waiting.var() == queue.sojourn.moment(3) == queue.length.moment(2) == np.inf
    assert solve_queue(BURSTY, stats.lomax(1.5, scale=0.5)).length.mean() == np.inf
    with pytest.raises(UnstableError, match="load is inf"):
        solve_queue(BURSTY, stats.lomax(0.9))


def test_a_series_cut_short_is_an_error():
    fast = MAP.mmpp([[-1e9, 1e9], [1e9, -1e9]], [0.1, 0.2])
    with pytest.raises(ConvergenceError, match="cut short"):
        solve_queue(fast, Deterministic(1.0), servers=2)
    queue = solve_queue(MAP.poisson(0.5), stats.lomax(2.5))
    with pytest.raises(ConvergenceError, match="cut short"):
        queue.length.pmf(10**15)
    with pytest.raises(ConvergenceError, match="cut short"):
        _ = queue.chain
    with pytest.raises(ConvergenceError, match="below the error"):
        queue.waiting.sf(1e120)


def erlang_md1_tail(rate, x):
    with mpmath.workdps(150):
        rate, x = mpmath.mpf(rate), mpmath.mpf(x)
        terms = (
            (rate * (k - x)) ** k / mpmath.factorial(k) * mpmath.exp(rate * (x - k))
            for k in range(int(x) + 1)
        )
        return float(1 - (1 - rate) * mpmath.fsum(terms))


@pytest.mark.parametrize("load", [0.05, 0.7, 0.99])
def test_erlang_md1_formula(load):
    points = np.array([0, 0.3, 0.99, 1, 1.01, 2, 2.5, 7.25, 40.5])
    expected = [erlang_md1_tail(load, x) for x in points]
    queue = solve_queue(MAP.poisson(load / 2), Deterministic(2.0))
    assert_entrywise(queue.waiting.sf(2 * points), expected, 1e-11)
    assert_entrywise(queue.sojourn.sf(2 * points + 2), expected, 1e-11)
    assert queue.sojourn.cdf(1.999) == 0 and queue.waiting.sf(1e300) == 0
    assert_entrywise(queue.waiting.isf(expected[1:]), 2 * points[1:], 1e-9)
    assert_entrywise(queue.waiting.logsf(1e9), -1e9 * queue.waiting.decay_rate, 1e-7)
    # As a semi-Markov law the same service goes through the numerical inversion.
    inverted = solve_queue(MAP.poisson(load), SemiMarkov([[1.0]], [Deterministic(1.0)]))
    assert_close(inverted.waiting.sf(points), expected, 1e-10)
    assert_entrywise(inverted.waiting.sf(points[-2:]), expected[-2:], 1e-8)
    assert_close(inverted.waiting.sf(1 + 1e-5), erlang_md1_tail(load, 1 + 1e-5), 1e-5)


def test_atoms_of_batches_with_constant_service():
    exact = solve_queue(BATCHES, Deterministic(1.0))
    laws = [Deterministic(1.0), Deterministic(1.0)]
    inverted = solve_queue(BATCHES, SemiMarkov([[0.5, 0.5], [0.1, 0.9]], laws))
    points = np.array([0, 0.5, 1, 1.7, 2, 3, 9.5])
    for name in ("waiting", "sojourn"):
        one, other = getattr(inverted, name), getattr(exact, name)
        assert_close(one.cdf(points), other.cdf(points), 1e-9)
        assert_close(one.pdf([0.5, 1.7, 9.5]), other.pdf([0.5, 1.7, 9.5]), 1e-9)
    assert exact.waiting.cdf(1) - exact.waiting.cdf(1 - 1e-12) > 0.01
    assert inverted.waiting.ppf(exact.waiting.cdf(1) - 0.005) == 1


@pytest.mark.parametrize("service", [stats.gamma(3, scale=0.4), stats.chi2(6, scale=0.2)])
@pytest.mark.parametrize("arrival", [BURSTY, PH.erlang(3, 2.0)])
def test_an_erlang_law_by_the_general_route(arrival, service):
    assert_same(solve_queue(arrival, service), solve_queue(arrival, PH.erlang(3, 2.5)))


def test_slow_phases_cost_no_accuracy():
    slow = MAP.mmpp([[-1e-7, 1e-7], [1e-7, -1e-7]], [0.2, 0.8])
    assert_same(solve_queue(slow, stats.expon()), solve_queue(slow, PH.exponential(1.0)), 1e-7)


def test_semi_markov_service_matches_its_map():
    moves, rates = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[2.0], [0.5]])
    service = SemiMarkov(moves, [stats.expon(scale=0.5), PH.exponential(0.5)])
    as_map = MAP(-np.diag(rates[:, 0]), rates * moves)
    assert_same(solve_queue(BURSTY, service), solve_queue(BURSTY, as_map))


@pytest.mark.parametrize("seed", trials(4))
def test_random_batch_queues_against_a_truncated_chain(seed):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.integers(-12, 13)
    arrival = BMAP(random_blocks(rng, rng.integers(1, 4), rng.integers(2, 4))).with_rate(
        rng.uniform(0.05, 0.5) / unit
    )
    service = MAP(*random_blocks(rng, rng.integers(1, 3), 1)).with_mean(unit)
    queue, law = solve_queue(arrival, service), truncated(arrival.blocks, service, 170)
    assert_entrywise(queue.length.pmf(LEVELS), law.sum(axis=1)[LEVELS], 1e-9)
    assert_entrywise(queue.length.moment(3), np.arange(171) ** 3 @ law.sum(axis=1), 1e-8)
    seen = sum(
        np.append(np.zeros(before), law @ block.sum(axis=1))[LEVELS]
        for size, block in enumerate(arrival.blocks)
        for before in range(size)
    )
    assert_entrywise(queue.length_at_arrivals.cdf(LEVELS), seen.cumsum() / arrival.rate, 1e-9)
    assert_little(queue, arrival, service)
    nodes, weights = special.roots_legendre(40)
    for delay in (queue.waiting, queue.sojourn):
        root = math.sqrt(delay.isf(1e-13))
        x = (root * (1 + nodes) / 2) ** 2
        assert_entrywise(2 * root * (weights * x**1.5) @ delay.sf(x), delay.moment(2), 1e-6)


@pytest.mark.parametrize("seed", trials(4))
def test_random_queues_by_two_routes(seed):
    rng = np.random.default_rng(seed)
    unit, load = 10.0 ** rng.integers(-12, 13), rng.choice([0.01, 0.5, 0.98])
    sizes, options = rng.integers(1, [6, 4]), QueueOptions()
    arrival, service = (MAP(*random_blocks(rng, size, 1, 1.5)).with_mean(unit) for size in sizes)
    arrival = arrival.with_rate(load / unit)
    if seed % 2:
        arrival, service = (PH(np.eye(p.order)[0], p.D0) for p in (arrival, service))
        arrival = arrival.with_rate(load / service.mean())
        found = QueueSolution(RenewalArrivals("GI/PH/1", arrival, service, 1, options))
    else:
        found = solve_general(arrival, service, 1, None, options)
    assert_same(found, solve_queue(arrival, service))
    batches = BMAP(random_blocks(rng, sizes[0], sizes[1], 1)).with_rate(load / unit)
    found = QueueSolution(ConstantServers("BMAP/D/1", batches, Deterministic(unit), 1, options))
    assert_same(found, solve_queue(batches, Deterministic(unit)))


def test_a_long_rare_service_is_added_in_closed_form():
    # Its steps go far beyond the cap, so the moments lean on the forgotten phase.
    moves, rates = np.array([[0.99, 0.01], [0.7, 0.3]]), np.array([[3.0], [0.02]])
    found = solve_queue(BURSTY, SemiMarkov(moves, [PH.exponential(rate) for rate in rates[:, 0]]))
    expected = solve_queue(BURSTY, MAP(-np.diag(rates[:, 0]), rates * moves))
    for name in MEASURES:
        for order in (1, 3, 12):
            one, other = (getattr(queue, name).moment(order) for queue in (found, expected))
            assert_entrywise(one, other, 1e-10)


def test_rare_renewals_keep_relative_accuracy():
    service = PH.erlang(3, 3.0)
    found = solve_queue(stats.chi2(6, scale=1e5), service).waiting.mean()
    assert_entrywise(found, solve_queue(PH.erlang(3, 0.5e-5), service).waiting.mean(), 1e-11)


def test_a_moment_that_underflows_on_the_way_is_an_error():
    queue = solve_queue(MAP.poisson(0.5), stats.expon(scale=0.01))
    assert_entrywise(queue.sojourn.moment(80), math.factorial(80) / 99.5**80, 1e-11)
    with pytest.raises(ConvergenceError, match="range of doubles"):
        queue.sojourn.moment(170)


def test_waits_of_batches_are_erlang_mixtures():
    queue = solve_queue(BATCHES, PH.exponential(1.2))
    found, x = queue.length_at_arrivals.pmf(np.arange(600)), np.array([[0.01], [2], [90]])
    stages = special.gammaincc(np.arange(1, 601), 1.2 * x)
    assert_entrywise(queue.sojourn.sf(x[:, 0]), stages @ found, 1e-10)
    assert_entrywise(queue.waiting.sf(x[:, 0]), stages[:, :-1] @ found[1:], 1e-10)


def test_lognormal_waits_solve_their_integral_equation():
    # P(W > x) = rate * (integral of sf beyond x + integral of sf(y) P(W > x - y) up to x).
    service, rate = stats.lognorm(1.0), 0.4
    queue = solve_queue(MAP.poisson(rate), service)
    nodes, weights = special.roots_legendre(90)
    for x in (0.7, 12.0):
        y, dy = (
            x * np.sin(np.pi * (1 + nodes) / 4) ** 2,
            x * np.pi / 4 * np.cos(np.pi * nodes / 2) * weights,
        )
        beyond = math.exp(0.5) * stats.norm.sf(math.log(x) - 1) - x * service.sf(x)
        later = queue.waiting.sf(x - y)
        assert_close(queue.waiting.sf(x), rate * (beyond + dy @ (service.sf(y) * later)), 1e-10)
        assert_close(queue.sojourn.sf(x), service.sf(x) + dy @ (service.pdf(y) * later), 1e-10)
    assert_close(queue.sojourn.cdf(queue.sojourn.ppf([0.01, 0.999])), [0.01, 0.999], 1e-10)


@pytest.mark.parametrize("load", [0.5, 0.99])
def test_pareto_waits_against_an_integral_along_the_branch_cut(load):
    def tail(x):
        def spectrum(t):
            y = math.exp(t)
            real = 1 + load * (y * math.exp(-y) * special.expi(y) - 1)
            return math.exp(t - (1 + x) * y) / (real**2 + (math.pi * load * y * math.exp(-y)) ** 2)

        marks = np.array([-10, 0, 3]) - math.log1p(x)
        area = integrate.quad(spectrum, -70, 5, points=marks, epsabs=0, epsrel=1e-12, limit=300)
        return load * (1 - load) * area[0]

    points = [0.01, 1e3, 1e6, 1e12]
    queue = solve_queue(MAP.poisson(load), stats.lomax(2))
    assert_close(queue.waiting.sf(points), [tail(x) for x in points], 1e-10)
    assert_entrywise(queue.waiting.sf([1e9, 1e15]), [tail(1e9), tail(1e15)], 1e-6)
    assert_entrywise(queue.waiting.isf(tail(1e15)), 1e15, 1e-6)


@pytest.mark.parametrize("arrival", [MAP.poisson(0.6), BURSTY])
def test_far_heavy_tails_follow_one_long_service(arrival):
    # P(W > x) tends to load / (1 - load) times the tail of the residual service (Pakes 1975).
    queue, x = solve_queue(arrival, stats.lomax(3.5, scale=2.5)), np.array([1e12, 1e20])
    assert_entrywise(queue.waiting.sf(x), 1.5 * (x / 2.5) ** -2.5, 1e-6)
    assert_entrywise(queue.sojourn.pdf(1e12), 1.5 * (1e12 / 2.5) ** -3.5, 1e-6)


def test_a_nearly_constant_heavy_tail_is_that_of_a_constant():
    narrow = solve_queue(MAP.poisson(0.7), stats.lognorm(1e-6)).waiting
    assert_entrywise(narrow.sf(90.5), erlang_md1_tail(0.7, 90.5), 1e-7)


def test_lengths_go_on_below_the_range_of_doubles():
    # Exponential service that is not recognised as such.
    length, k = solve_queue(MAP.poisson(0.25), stats.weibull_min(1.0)).length, [3, 600, 10**12]
    assert_entrywise(-length.logsf(k), (np.array(k) + 1) * math.log(4), 1e-10)
    # Pairs at two servers are single customers at one, so the tail falls in steps.
    pairs = solve_queue(BMAP([-0.5, 0, 0.5]), Deterministic(1.0), servers=2).length
    single = solve_queue(MAP.poisson(0.5), Deterministic(1.0)).length
    assert_entrywise(-pairs.logsf([4000, 4001]), -single.logsf([2000, 2000]), 1e-10)
    with pytest.raises(ConvergenceError, match="not yet geometric"):
        solve_queue(MAP.poisson(0.01), stats.lognorm(0.01)).length.logsf(500)


def test_a_law_that_cannot_be_integrated_costs_one_model():
    queue = solve_queue(MAP.poisson(0.5), stats.invgauss([1, 1e-300]), on_error="nan")
    assert queue.status.tolist() == [0, Status.NOT_CONVERGED]
    assert_entrywise(queue.waiting.mean()[0], 1.0, 1e-10)


def test_scipy_exponentials_serve_with_several_servers_or_a_capacity():
    laws = stats.expon(scale=2), stats.expon()
    assert_entrywise(solve_queue(*laws, servers=2).waiting.mean(), 1 / 15, 1e-12)
    assert_entrywise(solve_queue(*laws, capacity=1).loss_probability, 1 / 3, 1e-12)


def test_a_question_that_fails_costs_one_model():
    def far(power, **keywords):
        # The heavy tail is far below the range of doubles there, and the other is exponential.
        queue = solve_queue(MAP.poisson(0.3), stats.weibull_min(power), **keywords)
        return queue.waiting.logsf(1e7)

    with pytest.raises(ConvergenceError, match="index 1"):
        far([1.0, 0.5])
    found = far([1.0, 0.5, 1.0], on_error="nan")
    assert np.isnan(found[1]) and np.isnan(far(0.5, on_error="nan"))
    assert_entrywise(-found[::2], [0.7e7 - math.log(0.3)] * 2, 1e-10)
    with pytest.warns(SweepWarning, match="1 of 2 points"):
        swept = sweep(far, {"power": [1.0, 0.5]}, workers=1)
    assert swept.status.values.tolist() == [0, Status.NOT_CONVERGED]
    queue = solve_queue(MAP.poisson(0.3), stats.lomax([2.5, 60], scale=[1, 30]), on_error="nan")
    assert queue.chain.success.tolist() == [False, True] and queue.success.all()


def test_padding_changes_nothing():
    law = PH([0.3, 0.7], [[-3, 1], [0.5, -2]])
    padded = PH([0.3, 0, 0.7], [[-3, 0, 1], [1e-9, -1e-9, 0], [0.5, 0, -2]])
    for arrival in (BATCHES, Deterministic(1.0)):
        assert_same(solve_queue(arrival, padded), solve_queue(arrival, law), 1e-10)
    # Neither a phase nor a mode that is left for good counts, however wild it is.
    passing = MAP([[-9, 1], [0, -0.5]], [[8, 0], [0, 0.5]])
    modes = SemiMarkov([[0.5, 0.5], [0, 1]], [stats.lomax(0.5), law])
    assert_same(solve_queue(passing, modes), solve_queue(MAP.poisson(0.5), law))


@pytest.mark.parametrize(
    ("arrival", "transform"),
    [
        (Deterministic(1.25), lambda s: math.exp(-1.25 * s)),
        (Deterministic(100.0), lambda s: math.exp(-100 * s)),
        (stats.gamma(0.25, scale=4.1), lambda s: (1 + 4.1 * s) ** -0.25),
        (stats.levy(scale=0.3), lambda s: math.exp(-math.sqrt(0.6 * s))),
        (stats.invgamma(1.5), lambda s: (1 + 2 * math.sqrt(s)) * math.exp(-2 * math.sqrt(s))),
    ],
)
def test_gim1_root(arrival, transform):
    root = transform(1 - optimize.brentq(lambda z: transform(1 - z) - z, 0, 0.999, xtol=1e-16))
    queue, x, k = solve_queue(arrival, PH.exponential(1.0)), np.array([0, 1, 30]), np.arange(5)
    assert_entrywise(queue.length_at_arrivals.pmf(k), (1 - root) * root**k, 1e-10)
    assert_entrywise(queue.length.sf(k), root**k / arrival.mean(), 1e-10)
    assert_entrywise(queue.waiting.sf(x), root * np.exp((root - 1) * x), 1e-10)
    assert_entrywise(queue.waiting.cdf(0), 1 - root, 1e-10)
    assert_entrywise(queue.sojourn.moment(3), 6 / (1 - root) ** 3, 1e-10)


def test_renewal_arrivals_match_their_phase_type():
    service = PH([0.3, 0.7, 0], [[-3, 1, 1], [0.5, -2, 0.2], [0, 0, -0.7]])
    queue = solve_queue(stats.chi2(6, scale=0.3), service)
    assert_same(queue, solve_queue(PH.erlang(3, 1 / 0.6), service))
    assert_entrywise(abs(np.linalg.eigvals(queue.chain.R)).max(), queue.length.decay_rate, 1e-10)


@pytest.mark.parametrize(("servers", "load"), [(2, 0.6), (5, 0.8), (30, 0.3)])
def test_mdc_against_crommelin(servers, load):
    rate, top = servers * load, 170
    queue, levels = solve_queue(MAP.poisson(rate), Deterministic(1.0), servers), np.arange(top)
    law = stationary_vector(
        stats.poisson.pmf(levels - np.maximum(levels - servers, 0)[:, None], rate)
    )
    assert_entrywise(queue.length.pmf(levels[:50]), law[:50], 1e-10)
    assert_entrywise(queue.length_at_departures.cdf(levels[:50]), law.cumsum()[:50], 1e-10)
    assert_entrywise(
        queue.waiting.sf([0, 1]), [law[servers:].sum(), law[2 * servers :].sum()], 1e-9
    )
    waiting = np.maximum(levels - servers, 0)
    for order in (1, 2, 4):
        assert_entrywise(queue.length.moment(order), levels**order @ law, 1e-10)
        # Little's law holds for factorial moments, since the arrivals are Poisson.
        falling = special.perm(waiting, order) @ law
        assert_entrywise(rate**order * queue.waiting.moment(order), falling, 1e-10)
    assert queue.chain.first_row.size == servers


@pytest.mark.parametrize("servers", [2, 3])
@pytest.mark.parametrize("arrival", [BURSTY, BATCHES])
def test_constant_servers_keep_little_and_their_own_moments(arrival, servers):
    service = Deterministic(0.6 * servers / arrival.rate)
    queue = solve_queue(arrival, service, servers)
    assert_little(queue, arrival, service)
    nodes, weights = special.roots_legendre(12)
    x = (np.arange(100)[:, None] + (1 + nodes) / 2) * service.time
    for delay in (queue.waiting, queue.sojourn):
        third = (3 * x**2 * delay.sf(x) @ weights).sum() * service.time / 2
        assert_entrywise(delay.moment(3), third, 1e-10)
    levels = np.arange(400)
    seen = queue.length_at_arrivals
    assert_entrywise(seen.moment(2), levels**2 @ seen.pmf(levels), 1e-10)
    assert_entrywise(seen.sf(300) / seen.sf(299), seen.decay_rate, 1e-9)


def test_one_seeded_simulation():
    rng, count = np.random.default_rng(1), 60_000
    gaps = rng.gamma(2, 1.5, count)  # between pairs of customers
    modes = np.cumsum(rng.random(count) < 0.2) % 2
    times = np.where(modes, rng.lognormal(-0.5, 0.7, count), 1.0)
    gaps[1::2] = 0
    walk = np.cumsum(times[:-1] - gaps[1:])
    waits = walk - np.minimum(np.minimum.accumulate(walk), 0)
    pairs = BMAP(np.array([[[-1, 1], [0, -1]], [[0, 0], [0, 0]], [[0, 0], [1, 0]]]) / 1.5)
    laws = [Deterministic(1.0), stats.lognorm(0.7, scale=math.exp(-0.5))]
    queue = solve_queue(pairs, SemiMarkov([[0.8, 0.2], [0.2, 0.8]], laws))
    x = np.array([0, 0.6, 1.2, 3.3])
    assert_close(queue.waiting.sf(x), (waits[:, None] > x + 1e-9).mean(axis=0), 0.015)
    assert_entrywise(queue.waiting.mean(), waits.mean(), 0.04)


def family(kind, load, spread):
    if kind == "G":
        return BURSTY.with_rate(load), stats.gamma(1 / spread, scale=spread), 1
    if kind == "GI":
        return stats.gamma(1 / spread, scale=spread / load), PH.erlang(2, 2.0), 1
    servers = int(kind[1])
    return BURSTY.with_rate(servers * load / spread), Deterministic(spread), servers


@pytest.mark.parametrize("kind", ["G", "GI", "D1", "D2"])
def test_batches_overload_and_pickling(kind):
    loads, spreads = np.array([[0.3], [1.2], [0.7]]), np.array([0.3, 0.6])
    with pytest.raises(UnstableError, match=r"index \(1, 0\): the load is 1.2"):
        solve_queue(*family(kind, loads, spreads))
    queue = solve_queue(*family(kind, loads, spreads), on_error="nan")
    alone = solve_queue(*family(kind, 0.7, 0.6))
    nothing = solve_queue(*family(kind, 1.2, 0.6), on_error="nan")
    empty = solve_queue(*family(kind, np.empty(0), 0.6))
    assert (queue.status[:, 0] == [0, Status.UNSTABLE, 0]).all()
    assert (queue.chain.success == queue.success).all() and not nothing.chain.success
    for name in MEASURES:
        getattr(queue, name).sf(1)
        law, single = getattr(pickle.loads(pickle.dumps(queue)), name), getattr(alone, name)
        assert_entrywise(law.sf([0, 2])[2, 1], single.sf([0, 2]), 1e-9)
        assert_entrywise(law.var()[2, 1], single.var(), 1e-10)
        assert np.isnan(law.cdf(1)[1]).all() and np.isnan(law.mean()[1]).all()
        lost = getattr(nothing, name)
        assert np.isnan([lost.mean(), lost.ppf(0.5), lost.decay_rate]).all()
        assert getattr(empty, name).sf([1, 2]).shape == (0, 2)
    assert_entrywise(queue.sojourn.ppf(0.9)[2, 1], alone.sojourn.ppf(0.9), 1e-9)


def test_one_failure_leaves_the_rest_of_a_batch():
    stay = np.array([0.0, 0.5])[:, None, None]
    service = SemiMarkov(np.where(np.eye(2), stay, 1 - stay), [Deterministic(1), Deterministic(2)])
    pairs = BMAP([-0.2, 0, 0.2])
    with pytest.raises(ModelError, match="index 0: .*depends on the start"):
        solve_queue(pairs, service)
    queue = solve_queue(pairs, service, on_error="nan")
    assert queue.status.tolist() == [Status.NOT_UNIQUE, 0]
    assert_entrywise(queue.waiting.mean()[1], 0.2 * 9.5 / 0.8 + 0.75, 1e-12)


@pytest.mark.parametrize(
    ("arrival", "service", "keywords"),
    [
        (Deterministic(2.0), Deterministic(1.0), {}),
        (Deterministic(2.0), PH.exponential(1.0), {"servers": 2}),
        (BURSTY, stats.lognorm(0.5), {"servers": 2}),
        (BURSTY, stats.lognorm(0.5), {"capacity": 5}),
        (BURSTY, BATCHES, {}),
    ],
)
def test_unsupported_combinations(arrival, service, keywords):
    with pytest.raises(ModelError, match="not supported"):
        solve_queue(arrival, service, **keywords)


def test_absurd_sizes_are_refused():
    with pytest.raises(ModelError, match="memory"):
        solve_queue(BURSTY, Deterministic(1.0), servers=10**12)
