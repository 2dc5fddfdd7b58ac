"""Zeros, G and the boundary vector of a chain."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import workloads
from spectral_support import as_complex, assert_same_set, paper, ring, with_exponential_service
from suite_spectral import bursty_blocks
from support import stationary_vector, trials

from skipfree import (
    PH,
    ConvergenceError,
    ModelError,
    UnstableError,
    solve_gim1,
    solve_mg1,
    spectral,
)

STARTS = [None, "lattice"]


def generator(blocks):
    blocks = np.array(blocks, dtype=float)
    np.fill_diagonal(blocks[1], 0)
    blocks[1] -= np.diag(blocks.sum(axis=(0, 2)))
    return blocks


@pytest.mark.parametrize("start", [*STARTS, np.zeros((7, 7))])
def test_table_1(start):
    found = spectral.zeros(with_exponential_service(ring(7), 2), start=start)
    expected = as_complex(paper("table1_map_m_1")["computed"]["zeros_re_im"])
    np.testing.assert_allclose(found.z, expected, rtol=0, atol=1e-13)
    assert (found.multiplicity == 1).all() and found.residuals.max() < 1e-14


@pytest.mark.parametrize("m", [15, 24])
def test_large_rings_from_the_lattice(m):
    middle = 5 - 2 * np.exp(2j * np.pi * np.arange(m) / m)
    found = spectral.zeros(with_exponential_service(ring(m), 2), start="lattice")
    assert_same_set(found.z, 4 / (middle + np.sqrt(middle**2 - 8)), 1e-13)


@pytest.mark.parametrize(
    ("name", "start"), [("table4_bursty_m50", None), ("bursty_m20", "lattice")]
)
def test_table_4(name, start):
    case = paper(name)
    inputs = case["inputs"]
    blocks = with_exponential_service(bursty_blocks(inputs["m"]), inputs["service_rate"])
    found = spectral.zeros(blocks, start=start)
    expected = case["computed"]["zeros_descending"]
    np.testing.assert_allclose(found.z, expected, rtol=0, atol=1e-13)
    assert not found.z.imag.any()
    np.testing.assert_allclose(found.G, solve_mg1(blocks, method="newton").G, rtol=0, atol=1e-11)


def test_function_gives_table_5():
    case = paper("table5_map_d_1")
    D0, D1, D2 = (np.array(case["inputs"][key]) / 2 for key in ("D0", "D1", "D2"))
    found = spectral.zeros(
        lambda z: scipy.linalg.expm(D0 + z * D1 + z**2 * D2),
        lambda z: scipy.linalg.expm_frechet(D0 + z * D1 + z**2 * D2, D1 + 2 * z * D2)[1],
    )
    assert_same_set(found.z, as_complex(case["computed"]["z_re_im"]), 1e-13)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("gap", [-0.5, -1e-6, -1e-12, 0, 1e-12, 1e-6, 0.5])
def test_every_drift(gap, start):
    switch = np.array([[0, 1], [1, 0]])
    found = spectral.zeros(generator([np.eye(2), switch, (1 + gap) * np.eye(2)]), start=start)
    other = 2 / (4 + gap + np.sqrt((4 + gap) ** 2 - 4 * (1 + gap)))
    expected = [1, other] if gap < 0 else [1, 1 / (1 + gap), other]
    np.testing.assert_allclose(found.z, expected, rtol=0, atol=1e-14)
    np.testing.assert_allclose(found.G.sum(axis=1), min(1, 1 / (1 + gap)), rtol=0, atol=1e-14)
    assert found.minimal.sum() == 2 and found.multiplicity[0] == 1 + (gap == 0)


@pytest.mark.parametrize(
    ("up", "expected"), [(0.4, [1, -1]), (0.5, [1, 1, -1, -1]), (0.8, [1, 0.25, -0.25, -1])]
)
def test_periodic_chain_has_more_zeros_on_the_circle(up, expected):
    swap = np.array([[0.0, 1], [1, 0]])
    given = [[(1 - up) * swap, 0 * swap, up * swap]]
    for arguments in (given, [lambda z: (1 - up + up * z * z) * swap, lambda z: 2 * up * z * swap]):
        found = spectral.zeros(*arguments)
        np.testing.assert_allclose(found.z, expected, rtol=0, atol=1e-14)
        np.testing.assert_allclose(found.G, min(1, 1 / up - 1) * swap, rtol=0, atol=1e-14)


def test_reducible_chain_with_classes_of_both_drifts():
    local = [[0, 1, 1], [0, 0, 0], [0, 0, 0]]
    blocks = generator([np.diag([1, 2, 1]), local, np.diag([1, 1, 2])])
    found = spectral.zeros(blocks)
    np.testing.assert_allclose(found.z, [1, 1, 0.5, 2 - 3**0.5], rtol=0, atol=1e-14)
    np.testing.assert_allclose(found.G, solve_mg1(blocks).G, rtol=0, atol=1e-14)


@pytest.mark.parametrize("start", STARTS)
def test_multiple_zeros_with_enough_null_vectors(start):
    found = spectral.zeros(generator([2 * np.eye(6), np.ones((6, 6)), np.eye(6)]), start=start)
    np.testing.assert_allclose(found.z, [1] + [(9 - 73**0.5) / 2] * 5, rtol=0, atol=1e-13)
    assert found.multiplicity.tolist() == [1, 5, 5, 5, 5, 5]
    assert np.linalg.cond(found.vectors) < 1.01
    service = PH.erlang(9, 10.0)
    restart = np.outer(-service.T.sum(axis=1), service.alpha)
    found = spectral.zeros([restart, service.T - np.eye(9), np.eye(9)], start=start)
    assert found.z.tolist() == [1] + [0] * 8 and found.multiplicity[-1] == 8
    np.testing.assert_allclose(found.G, np.tile(service.alpha, (9, 1)), rtol=0, atol=1e-13)


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("m", [3, 4, 5])
def test_defective_zero_is_counted_and_located_but_gives_no_G(m, start):
    # Every phase goes down at rate 2 and up at rate 1, so the zeros follow the phase generator's
    # eigenvalues: 0, and -m in one Jordan block.
    basis = scipy.linalg.helmert(m)
    moves = np.ones((m, m)) + 0.9 * basis.T @ np.eye(m - 1, k=1) @ basis
    blocks = generator([2 * np.eye(m), moves, np.eye(m)])
    found, zero = spectral.zeros(blocks, start=start), (3 + m - np.sqrt((3 + m) ** 2 - 8)) / 2
    np.testing.assert_allclose(found.z, [1] + [zero] * (m - 1), rtol=0, atol=1e-13)
    assert found.multiplicity[-1] == m - 1 and found.residuals.max() < 1e-13
    for call in (lambda: found.G, lambda: spectral.boundary_vector(blocks)):
        with pytest.raises(ConvergenceError, match='condition number.*method="auto"'):
            call()
    with pytest.raises(ConvergenceError, match="auto"):
        solve_mg1(blocks, method="spectral")


def test_missing_zeros_are_an_error():
    # A function that misstates its drift has fewer zeros than that drift promises.
    with pytest.raises(ConvergenceError, match="only 0 of the 1 zeros"):
        spectral.zeros(lambda z: 0.75 + 0.25 * z * z, lambda z: 2 if z == 1 else 0.5 * z)


def random_blocks(seed):
    rng = np.random.default_rng(seed)
    m, terms = (
        rng.choice([1, 2, 3, 4, 5, 7, 9, 12]) if seed % 40 else rng.integers(13, 71),
        rng.integers(3, 7),
    )
    blocks = rng.random((terms, m, m)) * (rng.random((terms, m, m)) < rng.choice([0.15, 0.4, 1]))
    blocks *= (
        10 ** rng.uniform(-1, 1, blocks.shape)
        if seed % 3
        else 10 ** (rng.choice([2, 6, 12]) * rng.uniform(-1, 1, blocks.shape))
    )
    blocks[0] *= rng.choice([1, 5, 30])
    return generator(blocks)


def test_random_chains_agree_with_the_default_solver_or_raise():
    solved = 0
    for seed in trials(48):
        blocks = random_blocks(seed)
        found = solve_mg1(blocks, method="spectral", on_error="nan")
        if found.success:
            solved += 1
            np.testing.assert_allclose(found.G, solve_mg1(blocks).G, rtol=0, atol=3e-10)
    assert solved > len(trials(48)) / 3


def test_as_a_method_of_the_solvers():
    blocks = np.array([workloads.skip_free(4, 9, mean) for mean in (0.7, 1.0, 1.1)])
    found = solve_mg1(blocks, method="spectral")
    np.testing.assert_allclose(found.G, solve_mg1(blocks).G, rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        solve_gim1(blocks, method="spectral").R, solve_gim1(blocks).R, atol=1e-11
    )
    started = solve_mg1(blocks, method="spectral", start=np.eye(4) / 2)
    np.testing.assert_allclose(started.G, found.G, rtol=0, atol=1e-12)
    assert (started.iterations > found.iterations).all()
    leaky = solve_mg1(0.9 * blocks[0], method="spectral", defective=True).G
    np.testing.assert_allclose(leaky, solve_mg1(0.9 * blocks[0], defective=True).G, atol=1e-13)
    np.testing.assert_allclose(spectral.zeros(0.9 * blocks[0], defective=True).G, leaky, atol=1e-13)


@pytest.mark.parametrize("speed", [None, 1e-9, 1e9])
@pytest.mark.parametrize("own_boundary", [False, True])
def test_boundary_vector_against_a_truncated_chain(speed, own_boundary):
    m, levels, blocks = 3, 150, workloads.skip_free(3, 4, 0.6)
    first = (
        workloads.skip_free(m, 6, 1.1, seed=1)
        if own_boundary
        else np.r_[[blocks[0] + blocks[1]], blocks[2:]]
    )
    whole = np.zeros((levels, m, levels, m))
    for level in range(levels):
        for k, block in enumerate(blocks if level else first):
            whole[level, :, min(max(level - 1, 0) + k, levels - 1)] += block
    expected = stationary_vector(whole.reshape(levels * m, -1))[:m]
    if speed:
        blocks[1], first[0] = blocks[1] - np.eye(m), first[0] - np.eye(m)
        blocks, first = speed * blocks, speed * first
    boundary = first if own_boundary else None
    np.testing.assert_allclose(spectral.boundary_vector(blocks, boundary), expected, rtol=1e-11)
    np.testing.assert_allclose(
        solve_mg1(blocks).stationary(boundary).level(0), expected, rtol=1e-11
    )


def test_uncertain_null_vectors_are_refused():
    # One phase is overloaded, which puts a zero just outside the disk and next to two inside.
    switching = np.array([[0, 1, 2], [3, 0, 1], [2, 2, 0]])
    blocks = generator([np.eye(3), 1e-9 * switching, np.diag([0.3, 0.9, 1.6])])
    found = spectral.zeros(blocks)
    assert np.linalg.cond(found.vectors) < 100 and found.errors.max() < 1e-13
    with pytest.raises(ConvergenceError, match="rounding in the null vectors"):
        _ = found.G


def test_result_is_frozen_and_pickles():
    found = spectral.zeros(workloads.skip_free(3, 4))
    copy = pickle.loads(pickle.dumps(found))
    assert np.array_equal(copy.G, found.G) and not copy.vectors.flags.writeable
    assert "3 in the closed unit disk" in repr(copy)


def test_bad_input():
    for message, call in {
        "sums to": lambda: spectral.zeros([0.5, 0.2, 0.2]),
        "one model": lambda: spectral.zeros(np.ones((2, 3, 1, 1)) / 3),
        "every z": lambda: spectral.zeros([0.0, 1.0, 0.0]),
        "guess at G": lambda: spectral.zeros([2, -3, 1], start=np.eye(2)),
        "choose from": lambda: spectral.zeros([2, -3, 1], start="grid"),
        "have their own": lambda: spectral.zeros([2, -3, 1], np.exp),
        "at most 1": lambda: spectral.zeros(np.exp, np.exp),
        "defective=True": lambda: spectral.zeros(lambda z: z / 2, lambda z: 0.5),
        "boundary.*sums to": lambda: spectral.boundary_vector([2, -3, 1], [-1, 2]),
        "another size": lambda: spectral.boundary_vector([2, -3, 1], np.zeros((2, 2, 2))),
        "several closed": lambda: spectral.boundary_vector(
            np.multiply.outer([2, -3, 1], np.eye(2))
        ),
    }.items():
        with pytest.raises(ModelError, match=message):
            call()
    for up in (1, 2):
        with pytest.raises(UnstableError):
            spectral.boundary_vector([1, -1 - up, up])


def test_wrong_derivative_cannot_hide_a_zero():
    def poisson(z):
        return np.exp(2 * (z - 1))

    with pytest.raises(ModelError, match="changes there at the rate"):
        spectral.zeros(poisson, lambda z: poisson(z) / 2)
    found = spectral.zeros(poisson, lambda z: 2 * poisson(z))
    np.testing.assert_allclose(found.z, [1, 0.20318786997997995], rtol=1e-13)
