"""Process objects against closed forms and textbook matrix formulas."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_entrywise, stationary_vector, trials

from skipfree import BMAP, MAP, PH, Deterministic, ModelError, SemiMarkov, _options, superpose
from skipfree._processes._algebra import stationary_law

BURSTY = MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 3.0])


@pytest.mark.parametrize("seed", trials(12))
def test_stationary_law_is_entrywise_accurate(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 71))
    rates = 10 ** rng.uniform(-12, 12, (n, n)) * (rng.random((n, n)) < 0.1)
    rates += np.roll(np.diag(10 ** rng.uniform(-3, 3, n)), 1, axis=1)
    assert_entrywise(stationary_law(rates), stationary_vector(rates), 1e-13)


def test_moments_of_named_laws():
    assert_allclose(PH.exponential([2.0, 4.0]).moment(3), [6 / 8, 6 / 64], rtol=1e-15)
    erlang = PH.erlang([[1], [3], [7]], [2.0, 5.0])
    assert (erlang.shape, erlang.order) == ((3, 2), 7)
    assert_allclose(erlang.mean(), np.divide([[1], [3], [7]], [2.0, 5.0]), rtol=1e-15)
    assert_allclose(erlang.scv()[:, 0], [1, 1 / 3, 1 / 7], rtol=1e-14)
    mixture = PH.hyperexponential([0.25, 0.75], [1.0, 3.0])
    assert mixture.moment(4) == pytest.approx(24 * (0.25 + 0.75 / 81), rel=1e-15)
    assert PH.exponential(1.0).moment(170) == pytest.approx(math.factorial(170), rel=1e-13)
    assert PH.erlang(2, 1e-5).moment(170) == np.inf
    assert (Deterministic(3.0).moment(2), Deterministic(0.1).scv()) == (9, 0)


def test_from_moments_matches_both_with_the_fewest_phases():
    scvs = np.array([1 / 49, 0.07, 1 / 3, 0.5, 0.5 + 1e-12, 1 - 1e-15, 1, 1 + 1e-12, 4, 1e12])
    law = PH.from_moments([[0.5], [1e-9]], scvs)
    assert_allclose(law.mean(), np.broadcast_to([[0.5], [1e-9]], (2, 10)), rtol=1e-14)
    assert_allclose(law.scv(), [scvs, scvs], rtol=1e-12)
    assert [PH.from_moments(1, c).order for c in (1 / 49, 0.07, 1 / 3, 1, 9)] == [49, 15, 3, 1, 2]


def test_ratios_survive_extreme_time_scales():
    assert_allclose(PH.erlang(4, [1e-200, 1.0, 1e200]).scv(), 0.25, rtol=1e-14)
    assert_allclose(BURSTY.with_rate(1e200).lag_correlation(), BURSTY.lag_correlation(), rtol=1e-13)


def test_unreachable_phases_may_be_anything():
    padded = PH([1, 0, 0], [[-2, 0, 0], [0, 0, 0], [1e-9, 0, -1e-9]])
    assert (padded.mean(), padded.scv(), padded.T[2, 0]) == (0.5, 1, 1e-9)


def test_map_statistics_match_the_textbook_formulas():
    spent = np.linalg.inv(-BURSTY.D0)
    step = spent @ BURSTY.D1
    law = stationary_vector(step)
    mean, second = (law @ spent).sum(), 2 * (law @ spent @ spent).sum()
    joint = [(law @ spent @ np.linalg.matrix_power(step, k) @ spent).sum() for k in (5, 1, 2)]
    assert BURSTY.rate == pytest.approx(1.125, rel=1e-15)
    assert BURSTY.moment(2) == pytest.approx(second, rel=1e-14)
    expected = (np.array(joint) - mean**2) / (second - mean**2)
    assert_allclose(BURSTY.lag_correlation([5, 1, 2, 0, 10**15]), [*expected, 1, 0], rtol=1e-12)


def test_transient_phases_carry_no_weight():
    assert MAP.mmpp([[-1, 1], [0, 0]], [7.0, 2.0]).moment(2) == pytest.approx(0.5, rel=1e-15)


def test_bmap_statistics_count_customers():
    pairs = BMAP([-1.0, 0.0, 1.0])  # gaps alternate between 0 and an exponential time
    assert (pairs.rate, pairs.mean(), pairs.moment(2)) == (2, 0.5, 1)
    assert_allclose(pairs.lag_correlation([1, 2, 3]), [-1 / 3, 1 / 3, -1 / 3], rtol=1e-14)


def test_semi_markov_layouts():
    a, b = PH.exponential(1.0), Deterministic([2.0, 4.0])
    steps = [[0.5, 0.5], [1.0, 0.0]]
    assert_allclose(SemiMarkov(steps, [a, b]).mean(), [4 / 3, 2], rtol=1e-15)
    assert_allclose(SemiMarkov(steps, [[a, b], [b, None]]).moment(2), [10 / 3, 34 / 3], rtol=1e-15)


def test_superposition_is_a_kronecker_sum_formed_on_demand():
    other = PH.erlang(2, 3.0)
    both = superpose(BURSTY, other)
    assert_allclose(both.D0, np.kron(BURSTY.D0, np.eye(2)) + np.kron(np.eye(2), other.T))
    assert (type(both), both.rate) == (MAP, pytest.approx(2.625))
    mixed = superpose(BMAP([-1.0, 0.0, 1.0]), MAP.poisson([1.0, 2.0]))
    assert mixed.blocks[1].ravel().tolist() == [-3, 2, 1]
    crowd = superpose(superpose(*[BURSTY] * 20), *[BURSTY] * 20).with_rate(2.0)
    assert (crowd.order, len(crowd.factors), crowd.rate) == (2**40, 40, pytest.approx(2))
    with pytest.raises(ModelError, match="1099511627776 phases"):
        crowd.moment(2)


EVERY_KIND = [
    PH.from_moments(2.0, 0.3),
    BURSTY,
    BMAP([-3.0, 2.0, 1.0]),
    Deterministic(2.0),
    superpose(BURSTY, PH.erlang(2, 1.0)),
    SemiMarkov([[0.9, 0.1], [0.2, 0.8]], [Deterministic(1.0), PH.exponential(0.2)]),
]


@pytest.mark.parametrize("process", EVERY_KIND, ids=repr)
def test_rescaling_keeps_the_shape_of_the_process(process):
    scaled = pickle.loads(pickle.dumps(process.with_mean([1e-6, 5.0])))
    assert type(scaled) is type(process)
    assert_allclose(scaled.mean(), [1e-6, 5.0], rtol=1e-14)
    assert_allclose(scaled.scv(), process.scv(), rtol=1e-13)
    assert_allclose(scaled.lag_correlation(2), process.lag_correlation(2), rtol=1e-12)
    assert process.with_rate(3.0).rate == pytest.approx(3, rel=1e-14)
    assert process.with_mean([]).scv().shape == (0,)


def test_processes_are_immutable_copies():
    rates = np.array([[-2.0]])
    law = PH([1.0], rates)
    rates[0, 0] = -5
    assert law.T[0, 0] == -2
    with pytest.raises(AttributeError):
        law.T = rates
    for array in (law.T, law.alpha, BURSTY.D0, superpose(BURSTY, BURSTY).blocks):
        assert not array.flags.writeable


def test_single_precision_rounding_is_absorbed():
    rates = np.array([[-0.3, 0.1, 0.2], [0.1, -0.8, 0.7], [0, 0, -1]], dtype=np.float32)
    assert PH(np.float32([0.1, 0.2, 0.7]), rates).mean() > 1
    assert (
        abs(MAP(rates - np.eye(3, dtype="f"), np.diag(np.float32([1, 1, 2]))).D0[0].sum() + 1)
        < 1e-15
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PH.exponential([1, -2]), "batch index 1: `rate` is -2"),
        (lambda: MAP.poisson(np.nan), "`rate` is nan"),
        (lambda: Deterministic(0), "`time` is 0"),
        (lambda: PH([0.5, 0.4], -np.eye(2)), "`alpha` sums to 0.9"),
        (lambda: PH([1, 0], [[-1, 2], [0, -1]]), "row 0 of `T` sums to 1"),
        (lambda: PH([1, 0], [[-1, -2], [0, -1]]), "`T` is -2 at row 0, column 1"),
        (lambda: PH([1, 0], [[-2, 1], [0, 0]]), "from phase 1 of `T` the time never ends"),
        (lambda: PH([1], -np.eye(2)), "`alpha` has 1 and `T` has 2"),
        (lambda: PH.erlang(2.5, 1), "`order` is 2.5"),
        (lambda: PH.erlang(10**9, 1), "memory"),
        (lambda: PH.from_moments(1, 0), "Deterministic"),
        (lambda: PH.from_moments(1, 1e-30), "memory"),
        (lambda: PH.from_moments([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: MAP.poisson(np.broadcast_to(1.0, (10**6, 10**6))), "memory"),
        (lambda: MAP([[0.5]], [[0.5]]), "sums to 1, but must sum to 0"),
        (lambda: MAP(-np.eye(2), np.eye(2)), "several closed classes"),
        (lambda: MAP.mmpp([[-1, 1], [0, 0]], [1, 0]), "nobody arrives"),
        (lambda: MAP.mmpp([[-1, 2], [1, -1]], [1, 1]), "row 0 of `generator`"),
        (lambda: BMAP([-1.0, 2.0, -1.0]), "block 2"),
        (lambda: BMAP([0.0]), "only D_0"),
        (lambda: SemiMarkov([[1]], [BURSTY]), "law of one time"),
        (lambda: SemiMarkov([[1]], [[None]]), "is None"),
        (lambda: SemiMarkov([[1]], [2.0]), "PH.exponential"),
        (lambda: SemiMarkov(np.ones((2, 2)) / 2, [Deterministic(1)]), "has 1 entries"),
        (lambda: superpose([BURSTY]), "unpack"),
        (lambda: superpose(), "empty"),
        (lambda: BURSTY.with_mean(-1), "`mean` is -1"),
        (lambda: BURSTY.lag_correlation(1.5), "`lag`"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_in_a_sweep_bad_parameters_give_nan():
    with _options.collecting():
        built = [
            MAP.poisson([2.0, -1.0]),
            PH.from_moments(0.5, [0.4, np.nan]),
            PH.erlang([2, 0], 4.0),
            MAP.mmpp([[-1, 1], [1, -1]], [[1, 3], [0, 0]]),
            Deterministic([0.5, np.inf]),
            BURSTY.with_rate([2.0, 0.0]),
            superpose(MAP.poisson(1.0), PH.exponential([1.0, -1.0])),
        ]
    for process in built:
        assert_allclose(process.rate, [2, np.nan], rtol=1e-14)
    assert np.isnan(built[0].D1[1]).all()
