"""Markovian queues whose probabilities or times lie beyond the range of doubles."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skipfree import BMAP, MAP, PH, Deterministic, ModelError, SemiMarkov, solve_queue

UNIT = PH.exponential(1.0)


@pytest.mark.parametrize("servers", [140, 300])
@pytest.mark.parametrize("places", [None, 12])
def test_a_wait_too_rare_for_doubles_keeps_its_tail(servers, places):
    queue = solve_queue(MAP.poisson(1.0), UNIT, servers, places and servers + places)
    # Erlang's C formula: so few find every server busy that the rest are Poisson.
    log_delayed = -1 - math.lgamma(servers + 1) - math.log1p(-1 / servers)
    points = np.array([0, 0.1])
    assert_allclose(queue.waiting.logsf(points), log_delayed - (servers - 1) * points, 1e-13)
    assert_allclose(queue.waiting.decay_rate, servers - (not places), 1e-13)
    assert_allclose(queue.length_at_arrivals.logsf(servers - 1), log_delayed, 1e-13)
    assert queue.length_at_arrivals.ppf(1) == servers + (places or np.inf)
    assert queue.waiting.ppf([0.5, 1]).tolist() == [0, np.inf]
    if servers == 140:
        tail = math.exp(log_delayed - 13.9)
        assert_allclose([queue.waiting.sf(0.1), queue.waiting.isf(tail)], [tail, 0.1], 1e-11)
        assert_allclose(queue.waiting.std(), math.sqrt(2 * math.exp(log_delayed)) / 139, 1e-11)


def test_the_far_tail_of_a_finite_queue_comes_from_lengths_too_rare_for_doubles():
    load = mpmath.mpf(1e-4)
    terms = (load**k * mpmath.gammainc(k + 1, 1e7, regularized=True) for k in range(100))
    queue = solve_queue(MAP.poisson(1e-4), UNIT, capacity=100)
    assert_allclose(queue.sojourn.logsf(1e7), float(mpmath.log((1 - load) * sum(terms))), 1e-13)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize(("order", "servers", "capacity"), [(2, 2, None), (2, 2, 5), (7, 1, None)])
def test_spreads_and_decay_rates_scale_with_time(unit, order, servers, capacity):
    def measures(unit):
        service = PH.erlang(order, 1.5 / unit)
        queue = solve_queue(PH.erlang(order, 1 / unit), service, servers, capacity)
        spreads = [law.std() / unit for law in (service, queue.waiting, queue.sojourn)]
        return [*spreads, queue.waiting.decay_rate * unit, queue.sojourn.decay_rate * unit]

    assert_allclose(measures(unit), measures(1.0), 1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: PH.hyperexponential([0.5, 0.5], [1e-200, 1e200]),
        lambda: PH.from_moments(1.0, 1e300),
        lambda: PH.erlang(2, 1e308),
        lambda: MAP.mmpp([[-1e308, 1e308], [1, -1]], [1e308, 1]),
        lambda: BMAP([-1e308, 1e308, 1e308]),
    ],
)
def test_rates_that_solvers_cannot_hold_are_refused(build):
    with pytest.raises(ModelError, match=r"total rate out of phase|sums to inf"):
        build()


def test_a_phase_type_law_has_its_far_tail():
    assert_allclose([UNIT.logsf(1e4), UNIT.isf(1e-100)], [-1e4, 100 * math.log(10)], 1e-13)


def test_every_way_to_write_no_limit():
    for capacity in (np.float32("inf"), np.array(np.inf), [None, np.inf]):
        queue = solve_queue(MAP.poisson(0.5), UNIT, capacity=capacity)
        assert_allclose(queue.length.mean(), 1, 1e-15)
    with pytest.raises(ModelError, match="share no phases"):
        queue.length.level(0)


@pytest.mark.parametrize("capacity", [None, 4])
def test_a_mean_wait_whose_line_is_too_short_for_doubles(capacity):
    queue = solve_queue(MAP.poisson([1e-170, 1e-20]), UNIT, capacity=capacity)
    assert_allclose(queue.waiting.mean(), [1e-170, 1e-20], 1e-14)


def test_a_poisson_process_serves_as_an_exponential_law():
    assert_allclose(solve_queue(UNIT, MAP.poisson(2.0), 2).length.mean(), 8 / 15, 1e-14)


def test_semi_markov_times_that_hardly_vary():
    gap = 2.0**-30
    laws = [Deterministic(0.5), Deterministic([0.5, 0.5 + gap])]
    service = SemiMarkov([[0.9, 0.1], [0.3, 0.7]], laws)
    assert_allclose(service.var(), [0, gap**2 * 3 / 16], 1e-14)
    assert_allclose(service.lag_correlation(1), [0, 0.6], 1e-14)


def test_an_invalid_scipy_parameter_costs_only_its_own_queue():
    queue = solve_queue(MAP.poisson(0.1), stats.lognorm([np.nan, 1]), on_error="nan")
    wait = 0.1 * np.exp(2) / (2 * (1 - 0.1 * np.exp(0.5)))
    np.testing.assert_allclose(queue.waiting.mean(), [np.nan, wait], rtol=1e-12)
    assert queue.success.tolist() == [False, True]
