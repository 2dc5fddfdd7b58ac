"""Stationary distributions where doubles run out, at ties, and with phases out of reach."""

import math

import mpmath
import numpy as np
import pytest
from support import assert_entrywise

from skipfree import BoundaryLevel, Status, UnstableError, fill_diagonal, solve_mg1, solve_qbd


def mm1(load, **keywords):
    return solve_qbd(1, -1 - load, load).stationary(**keywords)


def test_the_log_tail_goes_on_beyond_64_bit_levels():
    points = np.array([3, 1e18, 1e19, 1e300])
    for levels in (mm1(0.5), solve_mg1([2, -3, 1]).stationary()):
        assert_entrywise(-levels.logsf(points), (points + 1) * math.log(2), 1e-13)
        assert levels.logsf([-1, np.inf]).tolist() == [0, -np.inf]
    assert mm1(0.5, capacity=3).logsf(1e300) == -np.inf


def test_a_rate_matrix_whose_square_is_below_doubles():
    k = np.array([0, 1, 2, 1e15])
    assert_entrywise(-mm1(1e-200).logsf(k), (k + 1) * 200 * math.log(10), 1e-14)
    loads = np.logspace(-240, -1, 9)[:, None, None]
    assert_entrywise(mm1(loads).logsf(k) / np.log(loads[:, 0]), np.tile(k + 1, (9, 1)), 1e-14)
    assert_entrywise(mm1(loads).var(), (loads / (1 - loads) ** 2).ravel(), 1e-14)


@pytest.mark.parametrize("capacity", [None, 2000])
def test_a_quantile_at_a_subnormal_probability(capacity):
    assert mm1(0.5, capacity=capacity).isf([2.0**-1050, 2.0**-1074]).tolist() == [1049, 1073]


def test_a_chain_of_one_state():
    assert mm1(0.5, capacity=0, top=0).pmf([0, 1]).tolist() == [1, 0]


@pytest.mark.parametrize("capacity", [None, 400])
def test_a_high_moment_is_finite_although_its_powers_are_not(capacity):
    exact = mpmath.fsum(k**170 * mpmath.mpf(0.01) ** k for k in range(401)) * 0.99
    assert_entrywise(mm1(0.01, capacity=capacity).moment(170), float(exact), 1e-12)


@pytest.mark.parametrize(("load", "capacity"), [(0.9, None), (0.9, 250), (1.1, 250)])
def test_quantiles_undo_the_cdf_and_the_sf(load, capacity):
    levels, k = mm1(load, capacity=capacity), np.arange(251)
    assert (levels.ppf(levels.cdf(k)) == k).all()
    assert (levels.isf(levels.sf(k)) == k).all()


def test_ties_survive_a_long_sum():
    levels, tenths = mm1(1, capacity=9999), np.arange(1, 10)
    assert (levels.ppf(tenths / 10) == 1000 * tenths - 1).all()
    assert (levels.isf(tenths / 10) == 9999 - 1000 * tenths).all()


def test_an_infinite_capacity_is_none():
    assert_entrywise(mm1(0.5, capacity=np.inf).mean(), 1, 1e-15)


@pytest.mark.parametrize("discrete", [False, True])
def test_an_unstable_phase_that_the_boundary_never_leads_to(discrete):
    # The server is off (phase 0) until three customers wait, which adds 1 to the mean of M/M/1.
    arrival = np.array([0.125, 0.2, 0.3])[:, None, None]
    down, up = np.diag([0, 0.25]), arrival * np.eye(2)
    local = fill_diagonal(np.zeros((2, 2)), down, up, discrete=discrete)
    empty = BoundaryLevel(discrete - arrival, arrival * [[1, 0]], [[0], [0.25]])
    waiting, starting = BoundaryLevel(None), BoundaryLevel(None, arrival * [[0, 1], [0, 1]])
    levels = solve_qbd(down, local, up, on_error="nan").stationary(empty, waiting, starting)
    assert levels.status.tolist() == [0, 0, Status.UNSTABLE]
    assert_entrywise(levels.mean()[:2], [2, 5], 1e-14)
    assert_entrywise(levels.decay_rate[:2], [0.5, 0.8], 1e-14)
    with pytest.raises(UnstableError, match=r"batch index 0.*drift 0\.125"):
        solve_qbd(down, local, up).stationary(empty, waiting)
