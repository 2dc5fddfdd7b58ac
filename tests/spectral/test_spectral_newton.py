"""Newton's method on one determinant, and on a system."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from spectral_support import as_complex, paper, ring
from support import trials

from skipfree import ConvergenceError, ModelError, spectral


def test_table_2():
    (D0, D1), identity = ring(7), np.eye(7)
    found = spectral.newton(
        lambda z: 2 * (z - 1) / z * identity - D0 - z * D1,
        0.4 + 0.3j,
        lambda z: 2 / z**2 * identity - D1,
    )
    expected = as_complex(paper("table2_newton_iterates")["computed"]["iterates_re_im"])
    np.testing.assert_allclose(found.iterates[:7], expected, rtol=0, atol=1e-13)
    assert abs(found.z - expected[-1]) < 1e-13 and found.iterations <= 8 and found.residual < 1e-14


def test_polynomials_against_the_pencil():
    for seed in trials(35):
        rng, m = np.random.default_rng(seed), 1 + 2 * (seed % 35)
        terms = rng.normal(size=(2, m, m)) + 1j * rng.normal(size=(2, m, m)) * (seed % 2)
        roots = scipy.linalg.eigvals(terms[0], -terms[1])
        wanted = roots[abs(roots).argmin()]
        scaled = terms * 10 ** rng.uniform(-12, 12, (m, 1)) * 10 ** rng.uniform(-12, 12, m)
        assert abs(spectral.newton(scaled, wanted * 1.001).z - wanted) < 1e-12
        found = spectral.newton(terms, wanted * 1.001)
        assert np.linalg.norm((terms[0] + found.z * terms[1]) @ found.vector) < 1e-12


@pytest.mark.parametrize(
    ("terms", "start", "zero", "tolerance"),
    [
        ([0, 1], 0.3, 0, 1e-16),
        ([0, 0, 1], 0.3, 0, 1e-15),
        ([-2, 1], 2, 2, 0),
        ([1, -2, 1], 3, 1, 1e-7),
        ([-1e-40, 0, 1], 3e-20, 1e-20, 1e-35),
        ([1, 0, 1], 1 + 1j, 1j, 1e-15),
    ],
)
def test_scalars(terms, start, zero, tolerance):
    assert abs(spectral.newton(terms, start).z - zero) <= tolerance


def test_tolerance_stops_early():
    rough, full = (spectral.newton([-2, 0, 1], 9, tol=tol) for tol in (1e-2, None))
    assert rough.iterations < full.iterations and abs(rough.z - 2**0.5) < 1e-3
    assert not pickle.loads(pickle.dumps(full)).iterates.flags.writeable


def test_failures_raise():
    for arguments in [
        ([1, 0, 1], 0.3),
        ([1, 0, 1], 0),
        ([5], 1),
        (np.exp, 0, np.exp),
        (lambda z: np.nan, 1, lambda z: 1),
    ]:
        with pytest.raises(ConvergenceError):
            spectral.newton(*arguments)
    with pytest.raises(ConvergenceError):
        spectral.newton_system(lambda z: [z[0] - z[1], 1], [1, 2], lambda z: [[1, -1], [0, 0]])
    with pytest.raises(ConvergenceError):
        spectral.newton(lambda z: 1 / (z - 1), 1.0001, lambda z: -1 / (z - 1) ** 2, tol=0.01)
    with pytest.raises(ZeroDivisionError):
        spectral.newton(lambda z: z, 1, lambda z: 1 / 0)


def test_system_gives_table_6():
    case = paper("table6_map_sm_1")
    D0, D1, P = (np.array(case["inputs"][key]) for key in ("D0", "D1", "mode_transition_matrix"))
    mu, identity = np.array([[2.0], [1.0]]), np.eye(2)
    for pair in case["computed"]["z_alpha_pairs"]:
        found = spectral.newton_system(
            lambda x: [x[1] * identity - D0 - x[0] * D1, x[0] * identity - P * mu / (mu - x[1])],
            np.add(pair, [0.02, -0.01]),
            lambda x: [[-D1, identity], [identity, -P * mu / (mu - x[1]) ** 2]],
        )
        np.testing.assert_allclose(found.z, pair, rtol=0, atol=1e-13)
        np.testing.assert_allclose(
            (D0 + pair[0] * D1) @ found.vector[0], pair[1] * found.vector[0], atol=1e-13
        )
        assert found.iterations <= 8


def test_system_with_a_linear_equation():
    found = spectral.newton_system(
        lambda z: [z[0] - 1, z[1] ** 2 - 2 * z[0]], [3, 3], lambda z: [[1, 0], [-2, 2 * z[1]]]
    )
    np.testing.assert_allclose(found.z, [1, 2**0.5], rtol=1e-15)


def test_bad_input():
    for message, call in {
        "`matrix` has shape": lambda: spectral.newton(np.eye(2), 1),
        "`matrix` holds": lambda: spectral.newton([np.nan, 1], 1),
        "one number": lambda: spectral.newton([1, 1], [1, 2]),
        "`start` must be": lambda: spectral.newton([1, 1], "1"),
        "`derivative` must be": lambda: spectral.newton(np.exp, 1),
        "has its own": lambda: spectral.newton([1, 1], 1, np.exp),
        "`derivative` returned": lambda: spectral.newton(lambda z: z * np.eye(2), 1, lambda z: 1),
        "`tol`": lambda: spectral.newton([1, 1], 1, tol=-1),
        "2 entries": lambda: spectral.newton_system(lambda z: [1], [1, 2], lambda z: [[1]]),
    }.items():
        with pytest.raises(ModelError, match=message):
            call()
