"""The root tau, the shifted equations, and the check of a computed G."""

import mpmath
import numpy as np
import pytest
from chain_models import at_load, awkward, chain_of, closed, dense, discrete, reference
from support import trials

import skipfree
from skipfree import Status
from skipfree._methods import MG1_METHODS
from skipfree._methods.shifts import root, shifted
from skipfree._methods.verify import verify
from skipfree._options import Options


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


def at(blocks, z):
    return np.polynomial.polynomial.polyval(z, blocks)


@pytest.mark.parametrize("load", [1e-6, 0.5, 1 - 1e-7, 1 - 1e-12, 1 + 1e-10, 3, 1e6])
def test_tau_to_the_last_places(load):
    chain = chain_of(dense(3, 5, load))
    tau, left, right, found = (field[0] for field in root(chain))
    with mpmath.workdps(60):
        blocks = [mpmath.matrix(block.tolist()) for block in chain.blocks[0]]
        sums = sum(blocks[1:], blocks[0]) * mpmath.ones(3, 1)
        blocks[1] -= mpmath.diag(list(sums))

        def determinant(z):
            return mpmath.det(sum((b * z**k for k, b in enumerate(blocks[1:], 1)), blocks[0]))

        ends = [determinant(mpmath.mpf(tau) * (1 + side * 4e-15)) for side in (-1, 1)]
        assert ends[0] * ends[1] < 0
    assert found
    assert (tau > 1) == (load < 1)
    np.testing.assert_allclose(left @ at(chain.blocks[0], tau), tau * left, rtol=1e-13)
    np.testing.assert_allclose(at(chain.blocks[0], tau) @ right, tau * right, rtol=1e-13)


def test_tau_of_a_long_degree_does_not_overflow():
    blocks = np.zeros((20_001, 1, 1))
    blocks[0], blocks[-1] = 1, 1e-200
    tau = root(chain_of(closed(blocks))).tau[0]
    assert np.log(1e-200) + 20_000 * np.log(tau) == pytest.approx(np.log(tau - 1), abs=1e-9)


def test_tau_where_there_is_no_root():
    rates = np.zeros((4, 3, 2, 2))
    rates[0, 0] = rates[1, 2] = rates[2, 0] = rates[2, 2] = 1
    rates[3, 0, 1, 1] = rates[3, 2, 0, 1] = 1  # the one move up is on no cycle
    result = root(chain_of([closed(model) for model in rates]))
    assert result.tau.tolist() == [np.inf, 0, 1, np.inf]
    assert not result.found.any()


def test_tau_is_a_spectral_radius_of_awkward_models():
    compared = 0
    # The last two seeds have fast cycles, on which plain elimination loses up to 13 digits.
    for seed in [*trials(60), 179, 2495]:
        blocks, defective = awkward(seed)
        solution = skipfree.solve_qbd(*blocks, defective=defective)
        tau = root(chain_of(blocks, defective=defective)).tau[0]
        matrix = solution.R if tau > 1 else solution.G
        if solution.recurrence != "null recurrent":
            # The power of a nonnegative matrix gives its radius however it is scaled.
            logarithm = 0.0
            for step in range(50):
                size = matrix.max()
                if not size:
                    logarithm = -np.inf
                    break
                logarithm += np.log(size) / 2**step
                matrix = (matrix / size) @ (matrix / size)
            assert (1 / tau if tau > 1 else tau) == pytest.approx(np.exp(logarithm), rel=1e-11), (
                seed
            )
            compared += 1
    assert compared > 40


@pytest.mark.parametrize("load", [0.7, 1, 1.4])
@pytest.mark.parametrize("name", [None, "none", "one", "tau", "double"])
def test_shifted_equation(name, load):
    model = discrete(dense(4, 6, load))
    blocks, correction, status = (field[0] for field in shifted(chain_of(model), name))
    if name == "tau" and load == 1:
        assert status == Status.NO_SHIFT
        return
    g = reference(model)
    x = g - correction
    powers = [np.linalg.matrix_power(x, k) for k in range(6)]
    np.testing.assert_allclose((blocks @ powers).sum(axis=0), x, rtol=0, atol=1e-14)
    inner = name == "double" or (name or "one") == ("one" if load <= 1 else "tau")
    assert (radius(x) < 0.5 * radius(g)) == inner
    if load != 1:
        outer_root = max(1, root(chain_of(model)).tau[0])
        gap = np.linalg.svd(at(blocks, outer_root) - outer_root * np.eye(4))[1].min()
        assert (gap > 1e-3) == (name == "double" or (name != "none" and not inner))


def accepted(blocks, g, **options):
    chain = chain_of(blocks, **options)
    return verify(chain, g[None], Options(**options))[0] == Status.SUCCESS


@pytest.mark.parametrize(("m", "count"), [(3, 3), (3, 7), (8, 12)])
@pytest.mark.parametrize("load", [0.5, 1 - 1e-8, 1, 1 + 1e-6, 2])
def test_verify_measures_the_error(m, count, load):
    blocks = dense(m, count, load)
    g = reference(blocks)
    assert accepted(blocks, g)
    # Near null recurrence these have residuals at the level of rounding.
    assert not accepted(blocks, g * (1 - 1e-7))
    assert not accepted(blocks, g * (1 + 1e-7))
    assert accepted(blocks, g * (1 - 1e-7), tol=1e-6)
    assert not accepted(blocks, g * np.nan)
    if load > 1:
        x = np.eye(m)
        for _ in range(200):
            powers = [np.linalg.matrix_power(x, k) for k in range(count - 1)]
            x = np.linalg.solve(-(blocks[1:] @ powers).sum(axis=0), blocks[0])
            x /= x.sum(axis=1, keepdims=True)
        assert abs((blocks[1:] @ powers).sum(axis=0) @ x + blocks[0]).max() < 1e-13
        assert not accepted(blocks, x)


def test_verify_of_a_chain_too_long_to_reduce():
    rates = np.zeros((400, 2, 2))
    rates[0], rates[2:] = np.eye(2), np.diag([1, 1.5]) / np.arange(1, 399)[:, None, None] ** 4
    rates[1] = 1e-9
    for load in (1 - 1e-9, 1.05):
        blocks = at_load(rates, load)
        g = MG1_METHODS["newton"].solve(chain_of(blocks), Options()).matrix[0]
        assert accepted(blocks, g)
        assert not accepted(blocks, g + 1e-7 * np.array([[1, -1], [0, 0]]))
