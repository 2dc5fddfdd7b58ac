import pickle

import numpy as np
import pytest
import workloads
from fluid_models import ExactBuffer, closed, on_off_sources, random_fluid
from scipy import stats
from support import assert_entrywise, stationary_vector, trials

from skipfree import ConvergenceError, ModelError, Status, UnstableError, solve_fluid

ON_OFF = np.array([[-2.0, 2.0], [1.0, -1.0]])


@pytest.mark.parametrize(("sources", "drain"), [(6, 2.5), (20, 8.33), (100, 40.5), (300, 200.5)])
def test_anick_mitra_sondhi(sources, drain):
    turn_on = 0.4
    level = solve_fluid(*on_off_sources(sources, turn_on, drain)).stationary()
    # Their eigenvalues are the negative roots of a quadratic for each k, and the tail's
    # amplitude is load**N times a product over all but the dominant one.
    load = sources * turn_on / (drain * (1 + turn_on))
    half, excess = sources / 2 - np.arange(sources // 2 + 1), sources / 2 - drain
    a = half**2 - excess**2
    b = 2 * (1 - turn_on) * half**2 - sources * (1 + turn_on) * excess
    c = -((1 + turn_on) ** 2) * ((sources / 2) ** 2 - half**2)
    spread = np.sqrt(b * b - 4 * a * c, where=half > 0, out=np.zeros(len(a)))
    roots = np.unique((-b + spread * [[-1], [1]]) / (2 * a))[::-1]
    roots = roots[roots < -1e-9]
    assert len(roots) == sources - int(drain)
    decay = (1 + turn_on - sources * turn_on / drain) / (1 - drain / sources)
    amplitude = sources * np.log(load) + np.log(roots[1:] / (roots[1:] + decay)).sum()
    assert level.decay_rate == pytest.approx(decay, rel=1e-12)
    far = np.array([3000, 50000, 1e8])
    assert_entrywise(level.logsf(far), amplitude - decay * far, 1e-12)
    on = stats.binom(sources, turn_on / (1 + turn_on))
    unused = level.mass_at_zero @ (drain - np.arange(sources + 1))
    assert unused == pytest.approx(drain - on.mean(), rel=1e-12)


def test_one_source_in_closed_form():
    level = solve_fluid(ON_OFF, [1, -1]).stationary()
    x = np.array([0, 1e-9, 1, 600])
    assert_entrywise(level.mass_at_zero, [0, 1 / 3], 1e-14)
    assert_entrywise(level.sf(x), 2 / 3 * np.exp(-x), 1e-12)
    assert_entrywise(level.density(x), np.exp(-x)[:, None] * [1 / 3, 1 / 3], 1e-12)
    assert_entrywise(level.ppf([0.2, 0.5]), [0, np.log(4 / 3)], 1e-13)
    assert_entrywise(level.moment(5), 80, 1e-13)
    assert level.loss_rate == 0


@pytest.mark.parametrize("seed", trials(8))
def test_finite_buffer_agrees_with_shooting(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    generator, rates = random_fluid(rng, n, decades=3)
    rates[rng.permutation(n)[:2]] = 1, -0.7
    empty = random_fluid(rng, n)[0] if seed % 2 else None
    capacity = (
        rng.choice([1e-6, 1, 40])
        / np.abs(generator.diagonal() / (rates + 1e9 * (rates == 0))).max()
    )
    expected = ExactBuffer(generator, rates, capacity, empty)
    level = solve_fluid(generator, rates).stationary(capacity, empty)
    assert_entrywise(level.mass_at_zero, expected.bottom.astype(float), 1e-12)
    assert_entrywise(level.mass_at_capacity, expected.top.astype(float), 1e-12)
    assert_entrywise(level.loss_rate, float(expected.top @ rates), 1e-12)
    assert_entrywise([level.mean(), level.var()], expected.mean_and_variance(), 1e-12)
    for x in capacity * np.array([1e-3, 0.77]):
        below, above, density = expected.at(x)
        assert_entrywise(
            [level.cdf(x), level.sf(x), level.pdf(x)], [below, above, density.sum()], 1e-12
        )
        assert_entrywise(level.density(x), density, 1e-12)
        assert_entrywise(
            [level.cdf(level.ppf(below)), level.sf(level.isf(above))], [below, above], 1e-12
        )


@pytest.mark.parametrize("seed", trials(20))
def test_no_limit_equals_a_limit_that_is_never_met(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 71 if seed % 10 == 0 else 9))
    generator, rates = random_fluid(rng, n, decades=rng.choice([1, 8, 24]))
    rates[rng.permutation(n)[:2]] = 1, -1
    law = stationary_vector(generator)
    rates[rates > 0] *= rng.uniform(0.1, 0.9) * -(law @ rates.clip(None, 0)) / (law @ rates.clip(0))
    solution = solve_fluid(generator, rates)
    empty = random_fluid(rng, n)[0] if seed % 2 else None
    free = solution.stationary(empty=empty)
    limited = solution.stationary(1000 / free.decay_rate, empty)
    x = np.array([0, 1e-3, 1, 50]) / free.decay_rate
    assert_entrywise(free.mass_at_zero, limited.mass_at_zero, 1e-11)
    for name in ("cdf", "sf", "density"):
        assert_entrywise(getattr(free, name)(x), getattr(limited, name)(x), 1e-11)
    assert_entrywise([free.moment(3), free.var()], [limited.moment(3), limited.var()], 1e-11)
    q = free.sf(x[-1])
    assert_entrywise([free.isf(q), limited.isf(q)], [x[-1]] * 2, 1e-11)


@pytest.mark.parametrize("seed", trials(30))
def test_what_is_not_lost_or_stored_is_drained(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 12))
    generator, rates = random_fluid(rng, n, decades=rng.choice([1, 8, 24]), density=0.3)
    rates[0] = rng.choice([-1, 1])
    capacity, law = 10 ** rng.uniform(-10, 10), stationary_vector(generator)
    level = solve_fluid(generator, rates).stationary(capacity)
    inflow, outflow = law @ rates.clip(0), law @ -rates.clip(None, 0)
    assert_entrywise(level.loss_rate + outflow, inflow - level.mass_at_zero @ rates, 1e-12)
    mirror = solve_fluid(generator, -rates).stationary(capacity)
    np.testing.assert_allclose(mirror.mass_at_zero, level.mass_at_capacity, 1e-10, 1e-250)
    np.testing.assert_allclose(mirror.cdf(capacity / 2), level.sf(capacity / 2), 1e-10, 1e-250)
    assert_entrywise([mirror.mean() + level.mean(), mirror.var()], [capacity, level.var()], 1e-10)


@pytest.mark.parametrize("capacity", [1e-20, 1.0, 1e3, 1e12, 1e100])
def test_zero_drift_is_uniform(capacity):
    level = solve_fluid([[-1, 1], [1, -1]], [1, -1]).stationary(capacity)
    atom = 1 / (2 + 2 * capacity)
    assert_entrywise(
        [level.loss_rate, level.cdf(0), level.mean()], [atom, atom, capacity / 2], 1e-11
    )
    assert_entrywise(level.density(capacity * np.array([0, 0.3, 1])), np.full((3, 2), atom), 1e-11)
    assert [*level.ppf([atom / 2, 1]), level.isf(atom / 2)] == [0, capacity, capacity]
    assert [level.cdf(capacity), level.sf(capacity), level.pdf(2 * capacity)] == [1, 0, 0]


@pytest.mark.parametrize("seed", trials(6))
def test_zero_drift_fills_a_huge_buffer_evenly(seed):
    rng = np.random.default_rng(seed)
    moves = rng.integers(1, 9, (5, 5))  # symmetric, so that every phase has the same share
    solution = solve_fluid(closed(moves + moves.T), rng.permutation([3, -1, 0, 2, -4]))
    capacity = np.array([1e15, 1e40])
    level = solution.stationary(capacity)
    assert_entrywise(level.density(1e14) * capacity[:, None], np.full((2, 5), 0.2), 1e-11)
    assert_entrywise([level.mean(), level.var()], [capacity / 2, capacity**2 / 12], 1e-11)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_std_where_the_variance_is_out_of_range(unit):
    free = solve_fluid(ON_OFF, [[unit, -unit], [-unit, -unit]]).stationary()
    limited = solve_fluid(ON_OFF, [[unit, -unit], [-unit, unit], [unit, unit]]).stationary(
        99 * unit
    )
    assert_entrywise([*free.std(), *limited.std()], np.sqrt([8, 0, 8, 8, 0]) * unit / 3, 1e-12)


def test_points_just_below_a_huge_capacity():
    room = np.array([0.25, 1, 40])
    level = solve_fluid(ON_OFF, [-1, 1]).stationary(1e12)
    assert_entrywise(level.cdf(1e12 - room), 2 / 3 * np.exp(-room), 1e-12)
    assert_entrywise(level.pdf(1e12 - room), 2 / 3 * np.exp(-room), 1e-12)


@pytest.mark.parametrize("capacity", [700.0, 1e4, 1e12])
def test_logsf_in_a_buffer_where_sf_underflows(capacity):
    x = capacity - np.array([capacity / 2, 300, 30, 1, 2.0**-10])
    level = solve_fluid(ON_OFF, [[1, -1], [-1, -1], [-1, 1]]).stationary(capacity)
    # The density is 2/3 exp(-x), and the atom at the top exp(-capacity) / 6.
    found = level.logsf(x)
    assert_entrywise(found[0], np.log(2 / 3 - np.exp(x - capacity) / 2) - x, 1e-13)
    assert (found[1] == -np.inf).all() and np.isfinite(found[2]).all()


def test_logsf_near_the_top_agrees_with_shooting():
    generator, rates = closed([[0, 2, 1], [1, 0, 3], [1, 1, 0]]), np.array([1, -1, 0.25])
    generator[1] *= 0.1
    solution = solve_fluid(generator, rates)
    decay = solution.stationary().decay_rate
    # Between 50 and 3050 units of decay, the tail below the top only changes its scale.
    expected = np.log(ExactBuffer(generator, rates, 50 / decay, digits=300).at(49.5 / decay)[1])
    assert_entrywise(
        solution.stationary(3050 / decay).logsf(3049.5 / decay), expected - 3000, 1e-12
    )


def test_logsf_is_refused_near_the_top_of_a_tail_that_never_settles():
    # Two equal stages of filling, entered only from the empty buffer: the tail is x exp(-x).
    generator, empty = closed(np.eye(3, k=1)), closed(np.eye(3, k=-2))
    solution = solve_fluid(generator, [1, 1, -1])
    level = solution.stationary(1e4, empty)
    assert_entrywise(level.logsf(5e3), solution.stationary(empty=empty).logsf(5e3), 1e-12)
    with pytest.raises(ConvergenceError, match="further from the top"):
        level.logsf(1e4 - 1)


@pytest.mark.parametrize("capacity", [None, 2000.0])
def test_quantiles_of_the_least_doubles(capacity):
    q = np.array([0.1, 1e-285, 1e-300, 1e-320])
    level = solve_fluid(ON_OFF, [1, -1]).stationary(capacity)
    assert_entrywise(level.isf(q), np.log(2 / 3) - np.log(q), 1e-12)


@pytest.mark.parametrize(("capacity", "top", "decay"), [(None, np.inf, 1), (5.0, 5, np.inf)])
def test_a_chance_to_fill_that_underflows_is_not_zero(capacity, top, decay):
    generator = closed(1e-30 * np.eye(15, k=1) + np.eye(15, k=-1))
    rates = np.append(-np.ones(14), 1)
    level = solve_fluid(generator, rates).stationary(capacity)
    assert [level.sf(0), level.ppf(1), level.decay_rate] == [0, top, pytest.approx(decay)]
    with pytest.raises(ConvergenceError, match="almost never"):
        level.logsf(1)
    batch = solve_fluid(generator, [rates, -abs(rates)], on_error="nan").stationary(capacity)
    np.testing.assert_array_equal(batch.logsf(1), [np.nan, -np.inf])


def test_huge_buffers_in_either_direction():
    stable, overloaded = (solve_fluid(ON_OFF, [x, -x]) for x in (1, -1))
    assert_entrywise(stable.stationary(600).loss_rate, np.exp(-600) / 6, 1e-11)
    for capacity in (1e12, 1e150):
        low, high = stable.stationary(capacity), overloaded.stationary(capacity)
        assert_entrywise([low.mean(), low.var(), high.var()], [2 / 3, 8 / 9, 8 / 9], 1e-11)
        assert_entrywise([high.loss_rate, high.mean()], [1 / 3, capacity], 1e-11)
        assert low.loss_rate == 0
    with pytest.raises(ModelError, match="pass None"):
        stable.stationary(1e300)
    assert stable.stationary(np.inf).decay_rate == pytest.approx(1)


def test_no_buffer_and_one_sided_models():
    assert_entrywise(solve_fluid(ON_OFF, [3, -1]).stationary(0).loss_rate, 1, 1e-14)
    draining, filling = solve_fluid(ON_OFF, [0, -1]), solve_fluid(ON_OFF, [0, 3]).stationary(5)
    for level in (draining.stationary(), draining.stationary(5)):
        assert_entrywise(level.mass_at_zero, [1 / 3, 2 / 3], 1e-14)
        assert [level.mean(), level.sf(0), level.ppf(0.9), level.ppf(1), level.pdf(1)] == [0] * 5
    assert_entrywise(filling.mass_at_capacity, [1 / 3, 2 / 3], 1e-14)
    assert_entrywise([filling.loss_rate, filling.mean(), filling.median()], [2, 5, 5], 1e-14)


@pytest.mark.parametrize("capacity", [None, 3.0])
def test_a_sweep_across_zero_equals_a_loop(capacity):
    generator, rates = on_off_sources(4, 0.5, np.linspace(0, 5, 21)[:, None])
    level = solve_fluid(generator, rates, on_error="nan").stationary(capacity)
    level = pickle.loads(pickle.dumps(level))
    unstable = (rates[:, 0] > -4 / 3) & (capacity is None)
    assert np.array_equal(level.status == Status.UNSTABLE, unstable)
    assert np.isnan(level.mass_at_zero[unstable]).all()
    for k in np.flatnonzero(~unstable):
        one = solve_fluid(generator, rates[k]).stationary(capacity)
        for name in ("sf", "logsf", "density", "isf"):
            assert_entrywise(getattr(level, name)(1e-3)[k], getattr(one, name)(1e-3), 1e-12)
        assert_entrywise([level.mean()[k], level.loss_rate[k]], [one.mean(), one.loss_rate], 1e-12)


def test_capacities_and_boundaries_broadcast_with_the_batch():
    generator, rates = workloads.fluid_sweep(4, 3)
    capacities, speeds = 10.0 ** np.arange(-3, 6), np.array([1, 2.0])
    level = solve_fluid(generator, rates).stationary(
        capacities[:, None], speeds[:, None, None, None, None] * generator[0]
    )
    assert level.shape == (2, 9, 3)
    one = solve_fluid(generator[1], rates[1]).stationary(capacities[4], 2 * generator[0])
    assert_entrywise(level.density([1, 2])[1, 4, 1], one.density([1, 2]), 1e-12)


@pytest.mark.parametrize("capacity", [None, 500.0])
def test_phases_that_only_the_empty_buffer_enters(capacity):
    # After it empties, the buffer sleeps, then fills during a start-up, and only then drains.
    generator = closed([[0, 2, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 4, 0, 0]])
    empty = closed([[0, 0, 0, 0], [0, 0, 5, 0], [0, 0, 0, 0.5], [0, 0, 0, 0]])
    level = solve_fluid(generator, [1, -1, 0, 2]).stationary(capacity, empty)
    # A cycle: 1/5 and 2 at zero, 1/4 of start-up, and 1/2 of fluid to drain at a mean rate of 1/3.
    cycle = 1 / 5 + 2 + 1 / 4 + 3 / 2
    assert_entrywise(level.mass_at_zero, [0, 0.2 / cycle, 2 / cycle, 0], 1e-13)
    assert_entrywise(level.density(1.0)[3], np.exp(-2) / 2 / cycle, 1e-13)


@pytest.mark.parametrize("capacity", [None, 2.0])
def test_padding_and_transient_phases_change_nothing(capacity):
    generator = closed(np.pad(ON_OFF, (0, 2)) + np.eye(4, k=-3) * 1e-9)
    padded = solve_fluid(generator, [1, -1, 0, 7]).stationary(capacity)
    plain = solve_fluid(ON_OFF, [1, -1]).stationary(capacity)
    assert_entrywise(padded.density(1.0), [*plain.density(1.0), 0, 0], 1e-13)
    assert padded.decay_rate == pytest.approx(plain.decay_rate)


def test_models_without_one_stationary_distribution():
    with pytest.raises(UnstableError, match=r"batch index 1: .*null recurrent.*capacity"):
        solve_fluid(ON_OFF, [[1, -1], [2, -1]]).stationary()
    for capacity in (None, 1.0):
        with pytest.raises(UnstableError, match="loses mass"):
            solve_fluid(closed(ON_OFF, 0.1), [1, -1], defective=True).stationary(capacity)
        with pytest.raises(ModelError, match="several stationary"):
            solve_fluid(np.kron(np.eye(2), ON_OFF), [1, -1, 1, -2]).stationary(capacity)
    for generator, rates in ((ON_OFF, [0, 0]), ([[-1, 1], [0, 0]], [1, 0])):
        with pytest.raises(ModelError, match="never moves"):
            solve_fluid(generator, rates).stationary(1.0)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"capacity": -1}, "`capacity` is -1"),
        ({"capacity": np.nan}, "`capacity` is nan"),
        ({"capacity": [1, np.inf]}, "batch index 1: `capacity` is inf"),
        ({"capacity": np.broadcast_to(1.0, 10**12)}, "memory"),
        ({"empty": np.eye(3)}, "order 2"),
        ({"empty": [[-1, 1], [2, -1]]}, "row 1 of `empty` sums to 1"),
        ({"empty": [[-1, 1], [np.nan, -1]], "capacity": 1}, "`empty` row 1, column 0 is NaN"),
    ],
)
def test_bad_arguments(keywords, words):
    with pytest.raises(ModelError, match=words):
        solve_fluid(ON_OFF, [1, -1]).stationary(**keywords)
