import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import special, stats
from support import assert_entrywise

from skipfree import MAP, PH, Deterministic, ModelError
from skipfree._laws import as_law, from_scipy

ONE = np.ones(1)
POINTS = np.array([[1e-9, 0.3, 40.0, 2j, 0.1 + 7j, 1 - 300j, 1e-3 + 1e5j]])
HISTOGRAM = stats.rv_histogram(([3.0, 0.0, 1.0, 2.0], [0.0, 0.3, 1.1, 1.7, 4.0]), density=False)
LAWS = {
    "constant": Deterministic(1.5),
    "erlang": PH.erlang(3, 2.0),
    "cyclic": PH([0.2, 0.8], [[-3, 2], [1, -1.5]]),
    "gamma": stats.gamma(0.3, loc=0.2, scale=2),
    "spiked gamma": stats.gamma(0.01),
    "narrow gamma": stats.gamma(1e4, scale=1e-4),
    "lognormal": stats.lognorm(1.2),
    "narrow lognormal": stats.lognorm(1e-3),
    "weibull": stats.weibull_min(0.5),
    "light weibull": stats.weibull_min(3.5),
    "pareto": stats.pareto(3.5),
    "uniform": stats.uniform(0.5, 2),
    "arcsine": stats.beta(0.5, 0.5),
    "triangle": stats.triang(0.3),
    "inverse gaussian": stats.invgauss(0.7),
    "log-logistic": stats.fisk(4.2),
    "truncated normal": stats.truncnorm(-1 / 0.3, np.inf, loc=1, scale=0.3),
    "histogram": HISTOGRAM,
}


@pytest.mark.parametrize("name", LAWS)
def test_counts_transforms_and_moments_agree(name):
    law, rate, terms = as_law(LAWS[name]), np.array([3.0]), 200
    weights, tails = (part[0] for part in law.counts(rate, terms, 2))
    n = np.arange(terms)
    assert_entrywise(law.mean(), LAWS[name].mean(), 1e-12)
    for j, expected in enumerate(law.binomial_moments(rate, 2)[0]):
        beyond = sum(tails[i] * math.comb(terms, j - i) for i in range(j + 1))
        assert_entrywise(weights @ special.binom(n, j) + beyond, expected, 1e-11)
    z = np.array([0.0, 0.8, -0.5 + 0.6j])
    s, powers = rate * (1 - z[None]), z[:, None] ** n
    np.testing.assert_allclose(law.transform(s)[0], powers @ weights, atol=1e-12, rtol=0)
    slope = powers[:, :-1] @ (n * weights)[1:] / -rate
    np.testing.assert_allclose(law.derivative(s)[0], slope, atol=1e-12, rtol=0)
    total = law.transform(POINTS) + POINTS * law.tail_transform(POINTS)
    np.testing.assert_allclose(total, 1, atol=1e-10, rtol=0)


@pytest.mark.parametrize("degrees", [0.4, 2.0, 7.0])
def test_a_tabulated_law_matches_its_closed_forms(degrees):
    # Chi-squared is a gamma law that the package does not recognise as one.
    law, a = as_law(stats.chi2(degrees)), degrees / 2
    s = np.append(POINTS, [-0.2, -0.45 + 3j])[None]
    for found, factor, power in ((law.transform(s), 1, -a), (law.derivative(s), -degrees, -a - 1)):
        # An oscillating integral is accurate relative to the integral of its modulus.
        modulus = (1 + 2 * np.minimum(s.real, 0)) ** power
        assert (abs(found / factor - (1 + 2 * s) ** power) <= 3e-14 * modulus).all()
    assert_entrywise(law.tail_transform(np.array([[1e-14]])).real, degrees, 1e-12)
    assert_entrywise(law.abscissa(), 0.5, 1e-12)
    assert np.isnan(law.transform(np.array([[-0.6]]))).all()
    weights, tails = law.counts(2 * ONE, 1000)
    assert_entrywise(weights[0], stats.nbinom(a, 0.2).pmf(range(1000)), 1e-11)
    assert_entrywise(tails[0], stats.nbinom(a, 0.2).sf(999), 1e-11)
    j = np.arange(31)
    assert_entrywise(law.binomial_moments(ONE / 2, 30)[0], special.binom(a + j - 1, j), 1e-12)


def test_lognormal_transform_against_a_rotated_contour():
    def exact(s):
        turn = 1j * np.angle(s)
        return complex(
            mpmath.quad(
                lambda u: mpmath.exp(-abs(s) * mpmath.exp(u) - (u - turn) ** 2 / 2),
                np.linspace(-14, 10, 7).tolist(),
            )
        ) / math.sqrt(2 * math.pi)

    with mpmath.workdps(20):
        expected = [exact(s) for s in POINTS[0, :6]]
    found = as_law(stats.lognorm(1.0)).transform(POINTS[:, :6])[0]
    np.testing.assert_allclose(found, expected, atol=1e-14, rtol=0)


def test_poisson_weights_keep_their_digits_at_a_large_mean():
    weights, tails = as_law(Deterministic(1e4)).counts(ONE, 10_500)
    with mpmath.workdps(30):
        for n in (9000, 10_017, 10_499):
            exact = mpmath.exp(-10_000) * mpmath.mpf(10_000) ** n / mpmath.factorial(n)
            assert_entrywise(weights[0, n], float(exact), 1e-12)
    assert_entrywise(tails[0], special.gammainc(10_500, 1e4), 1e-11)


@pytest.mark.parametrize(
    ("frozen", "finite"),
    [
        (stats.pareto(2.5), 2),
        (stats.lomax(3.0), 2),
        (stats.fisk(3.0), 2),
        (stats.invgamma(2.01), 2),
        (stats.f(5, 9), 4),
        (stats.levy(), 0),
    ],
)
def test_divergent_moments_are_infinite(frozen, finite):
    process = from_scipy("service", frozen)
    assert process.moment(finite + 1) == process.moment(finite + 5) == np.inf
    assert_entrywise(process.moment(finite), frozen.moment(finite), 1e-10)
    assert as_law(process).abscissa() == 0


def test_parameters_broadcast_and_are_copied():
    sigma, scale = np.array([[0.5], [1.0]]), np.array([1.0, 2.0, 3.0])
    process = from_scipy("service", stats.lognorm(s=sigma, scale=scale))
    means = scale * np.exp(sigma**2 / 2)
    sigma[:], scale[:] = 9, 9
    assert_entrywise(process.mean(), means, 1e-15)
    assert_entrywise(process.with_mean(2.0).mean(), np.full((2, 3), 2.0), 1e-15)
    law = pickle.loads(pickle.dumps(as_law(process)))
    alone = as_law(stats.lognorm(1.0, scale=2.0))
    assert_entrywise(law.counts(np.ones(6), 9)[0][4], alone.counts(ONE, 9)[0][0], 1e-14)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (stats.norm(), "starts at -inf"),
        (stats.expon(loc=[0, -1]), "batch index 1.*starts at -1"),
        (stats.gamma(-1), "gamma does not allow"),
        (stats.gamma(1, scale=0), "scale` is 0"),
        (stats.gamma, "frozen continuous"),
        (stats.poisson(2), "frozen continuous"),
        (MAP.poisson(1.0), "law of one time"),
    ],
)
def test_bad_laws_are_refused(value, words):
    with pytest.raises(ModelError, match=words):
        as_law(value)
