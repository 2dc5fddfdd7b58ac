"""The zeros of queues, from the small equations."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from spectral_support import as_complex, assert_same_set, paper, ring
from suite_spectral import bursty_blocks, two_state_sources
from support import trials

from skipfree import (
    BMAP,
    MAP,
    PH,
    ConvergenceError,
    Deterministic,
    ModelError,
    SemiMarkov,
    UnstableError,
    solve_mg1,
    solve_qbd,
    solve_queue,
    superpose,
)
from skipfree.spectral import queue_zeros


def departure_chain(arrival, transform, points=256):
    """The blocks of A(z) = transform(D(z)), by inverting it on the unit circle."""
    circle = np.exp(2j * np.pi * np.arange(points) / points)
    values = [transform(np.polynomial.polynomial.polyval(z, arrival.blocks)) for z in circle]
    return np.maximum(np.fft.fft(values, axis=0).real / points, 0)


def fixed_times(transitions, times):
    def transform(D):
        rows = [
            np.kron(p, scipy.linalg.expm(D * t)) for p, t in zip(transitions, times, strict=True)
        ]
        return np.vstack(rows)

    return transform


def exponential_times(transitions, rates):
    def transform(D):
        spent = [rate * np.linalg.inv(rate * np.eye(len(D)) - D) for rate in rates]
        return np.vstack([np.kron(p, s) for p, s in zip(transitions, spent, strict=True)])

    return transform


def assert_null_vectors(found, arrival, transform, tolerance=1e-12):
    for z, vector in zip(found.z, found.vectors.T, strict=True):
        A = transform(np.polynomial.polynomial.polyval(z, arrival.blocks))
        assert np.linalg.norm(z * vector - A @ vector) < tolerance
        assert abs(np.linalg.norm(vector) - 1) < 1e-14


def random_source(rng, m, degree=1):
    blocks = rng.random((degree + 1, m, m)) * (
        rng.random((degree + 1, m, m)) < rng.choice([0.4, 1])
    )
    blocks[rng.integers(2)] += np.roll(np.eye(m), 1, axis=1) * rng.random()
    blocks[-1, 0, 0] += 0.3
    blocks[0] *= 10 ** rng.uniform(-2, 0.5)
    blocks[0] -= np.diag(blocks.sum(axis=(0, 2)))
    return BMAP(blocks)


def test_table_1():
    found = queue_zeros(BMAP(ring(7)), PH.exponential(2.0))
    expected = as_complex(paper("table1_map_m_1")["computed"]["zeros_re_im"])
    np.testing.assert_allclose(found.z, expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(found.alpha, 2 * (1 - 1 / expected), rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["bursty_m20", "table4_bursty_m50"])
def test_table_4(name):
    case = paper(name)
    arrival, service = BMAP(bursty_blocks(case["inputs"]["m"])), case["inputs"]["service_rate"]
    found = queue_zeros(arrival, PH.exponential(service))
    np.testing.assert_allclose(found.z, case["computed"]["zeros_descending"], rtol=0, atol=1e-13)
    np.testing.assert_allclose(found.G.sum(axis=1), 1, rtol=0, atol=1e-12)


def test_crowded_zeros_far_from_their_starts_are_found_both_ways():
    arrival, service = BMAP(bursty_blocks(14)), Deterministic(0.047)
    paths = queue_zeros(superpose(arrival, MAP.poisson(1e-15)), service)
    assert_same_set(queue_zeros(arrival, service).z, paths.z, 1e-13)


def test_table_5():
    case = paper("table5_map_d_1")
    arrival = BMAP([case["inputs"][key] for key in ("D0", "D1", "D2")])
    found = queue_zeros(arrival, Deterministic(0.5))
    assert_same_set(found.z, as_complex(case["computed"]["z_re_im"]), 1e-13)
    assert_same_set(found.alpha, as_complex(case["computed"]["alpha_re_im"]), 1e-13)
    assert_null_vectors(found, arrival, fixed_times([[1]], [0.5]))


def test_table_6():
    case = paper("table6_map_sm_1")
    arrival, modes = (
        MAP(case["inputs"]["D0"], case["inputs"]["D1"]),
        case["inputs"]["mode_transition_matrix"],
    )
    rates = np.array([2.0, 1.0])
    semi_markov = SemiMarkov(modes, [PH.exponential(rate) for rate in rates])
    for service in (semi_markov, MAP(-np.diag(rates), rates[:, None] * modes)):
        found, pairs = queue_zeros(arrival, service), np.c_[case["computed"]["z_alpha_pairs"]]
        np.testing.assert_allclose(np.c_[found.z, found.alpha], pairs, rtol=0, atol=1e-13)
        assert_null_vectors(found, arrival, exponential_times(modes, rates))


def test_G_and_boundary_vector_agree_with_the_chain():
    arrival, modes = (
        random_source(np.random.default_rng(1), 3, 2).with_rate(0.6),
        [[0.2, 0.8], [0.5, 0.5]],
    )
    found = queue_zeros(arrival, SemiMarkov(modes, [Deterministic(0.5), Deterministic(1.5)]))
    blocks = departure_chain(arrival, fixed_times(modes, [0.5, 1.5]), 64)
    solution = solve_mg1(blocks)
    np.testing.assert_allclose(found.G, solution.G, rtol=0, atol=1e-12)
    first = [np.kron(np.eye(2), -np.linalg.solve(arrival.blocks[0], D)) for D in arrival.blocks[1:]]
    boundary = first[0] @ blocks + first[1] @ np.roll(blocks, 1, axis=0)
    np.testing.assert_allclose(found.boundary, solution.stationary(boundary).level(0), rtol=1e-10)


@pytest.mark.parametrize(
    "law", [scipy.stats.uniform(0.2, 1), scipy.stats.lomax(2.5), PH.from_moments(0.8, 9)]
)
def test_general_service(law):
    arrival = MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.4, 2.0])
    found = queue_zeros(arrival, law)
    empty = solve_queue(arrival, law).length_at_departures.pmf(0)
    np.testing.assert_allclose(found.boundary.sum(), empty, rtol=1e-9)
    assert_same_set(queue_zeros(superpose(arrival, MAP.poisson(1e-14)), law).z, found.z, 1e-12)


def test_random_queues_have_all_their_zeros():
    for seed in trials(12):
        rng = np.random.default_rng(seed)
        sources = [
            random_source(rng, rng.integers(1, 4), rng.integers(1, 3)) for _ in range(1 + seed % 3)
        ]
        modes = rng.random((1 + seed % 2,) * 2)
        modes, rates = modes / modes.sum(axis=1, keepdims=True), rng.uniform(0.5, 2, len(modes))
        service = SemiMarkov(modes, [PH.exponential(rate) for rate in rates])
        load = rng.choice([0.2, 0.9, 0.9999, 1.3])
        arrival = superpose(*sources).with_rate(load * service.rate)
        found, identity = queue_zeros(arrival, service), np.eye(arrival.order)
        blocks = [np.kron(np.eye(len(modes)), block) for block in arrival.blocks]
        blocks[0] = blocks[0] - np.kron(np.diag(rates), identity)
        G = solve_mg1([np.kron(rates[:, None] * modes, identity), *blocks]).G
        assert len(found) == len(G) + (load > 1) and found.residuals.max() < 1e-13
        assert_same_set(found.z[found.minimal], np.linalg.eigvals(G), 1e-8)
        assert_null_vectors(found, arrival, exponential_times(modes, rates))


def test_superposition_never_forms_the_kronecker_sum():
    arrival = superpose(*two_state_sources(10))
    found = queue_zeros(arrival, Deterministic(1.0))
    assert len(found) == 1024 and (found.multiplicity == 1).all() and "_blocks" not in vars(arrival)
    totals = np.zeros((1024, 1))
    for source in arrival.factors:
        values = np.linalg.eigvals(source.D0 + found.z.real[:, None, None] * source.D1)
        totals = (totals[:, :, None] + values[:, None]).reshape(1024, -1)
    assert abs(np.exp(totals) - found.z[:, None]).min(axis=1).max() < 1e-13


@pytest.mark.parametrize("lumped", [False, True])
def test_identical_sources_give_multiple_zeros(lumped):
    arrival = superpose(*[MAP.mmpp([[-0.1, 0.1], [0.2, -0.2]], [0.0, 0.5])] * 4)
    found = queue_zeros(BMAP(arrival.blocks) if lumped else arrival, Deterministic(1.0))
    assert found.multiplicity.tolist() == [1] + [4] * 4 + [6] * 6 + [4] * 4 + [1]
    assert_same_set(found.z, queue_zeros(arrival, Deterministic(1.0)).z, 1e-14)
    G = solve_mg1(departure_chain(arrival, fixed_times([[1]], [1]), 32)).G
    np.testing.assert_allclose(found.G, G, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("arrival", "modes"),
    [
        (superpose(MAP.mmpp(np.ones((3, 3)) - 3 * np.eye(3), [0.2] * 3), MAP.poisson(0.1)), [[1]]),
        (MAP.mmpp([[-1, 1], [2, -2]], [0.1, 0.9]), [[0.2, 0.3, 0.5]] * 3),
        (MAP.mmpp([[-1, 1], [2, -2]], [0.1, 0.9]), [[0, 1], [1, 0]]),
        (MAP.mmpp([[-1, 1], [2, -2]], [0.1, 0.9]), [[0, 1], [0, 1]]),
        (BMAP([-0.2, 0, 0.2]), [[0, 1], [1, 0]]),
        (superpose(PH.erlang(2, 0.5), PH.erlang(3, 0.6)), [[1]]),
    ],
)
def test_symmetric_singular_and_periodic_parts(arrival, modes):
    times = [1.0, 0.5, 1.5][: len(modes)]
    found = queue_zeros(arrival, SemiMarkov(modes, [Deterministic(time) for time in times]))
    G = solve_mg1(departure_chain(arrival, fixed_times(modes, times), 64), row_tol=1e-9).G
    np.testing.assert_allclose(found.G, G, rtol=0, atol=1e-11)


@pytest.mark.parametrize("stages", [2, 3])
def test_defective_zero_at_the_origin(stages):
    service = SemiMarkov([[0.5, 0.5]] * 2, [Deterministic(0.5), Deterministic(1.0)])
    found = queue_zeros(PH.erlang(stages, 1.5), service)
    origin = abs(found.z) < 1e-13
    assert found.multiplicity[origin].tolist() == [stages] * stages
    np.testing.assert_allclose(found.alpha[origin], -1.5, rtol=1e-11)


@pytest.mark.parametrize("load", [1 - 1e-5, 1 - 1e-9, 1 - 1e-13, 1, 1 + 1e-5, 2])
@pytest.mark.parametrize("sources", [1, 2])
def test_heavy_traffic_and_overload(load, sources):
    found = queue_zeros(superpose(*[MAP.poisson(load / sources)] * sources), PH.exponential(1.0))
    np.testing.assert_allclose(found.z, [1] if load < 1 else [1, 1 / load], rtol=0, atol=1e-10)
    if load < 1:
        np.testing.assert_allclose(found.boundary, 1 - load, rtol=1e-12, atol=1e-15)
    else:
        with pytest.raises(UnstableError):
            _ = found.boundary


def test_slowly_switching_queues_near_a_load_of_1_are_right_or_raise():
    solved = 0
    for seed in trials(12):
        rng = np.random.default_rng(seed)
        moves = rng.random((3, 3)) * 10 ** rng.uniform(-9, -2)
        source = MAP.mmpp(moves - np.diag(moves.sum(axis=1)), rng.random(3))
        arrival = superpose(source, *[MAP.poisson(0.1)] * (seed % 2))
        arrival = arrival.with_rate(1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-10, -1))
        try:
            G = queue_zeros(arrival, PH.exponential(1.0)).G
        except ConvergenceError:
            continue
        expected = solve_qbd(np.eye(3), arrival.D0 - np.eye(3), arrival.D1).G
        np.testing.assert_allclose(G, expected, rtol=0, atol=3e-10)
        solved += 1
    assert solved


def test_result_pickles_before_its_vectors_exist():
    found = queue_zeros(superpose(*two_state_sources(3)), PH.erlang(2, 2.0))
    assert np.array_equal(pickle.loads(pickle.dumps(found)).vectors, found.vectors)


def test_bad_input():
    poisson, service = MAP.poisson(0.5), Deterministic(1.0)
    for message, arguments in {
        "must be a MAP": (service, service),
        "one at a time": (poisson, BMAP([-3.0, 2.0, 1.0])),
        "`service` is of type": (poisson, 1.0),
        "one queue at a time": (MAP.poisson([0.1, 0.2]), service),
        "infinite mean": (poisson, scipy.stats.lomax(0.5)),
        "memory": (superpose(*two_state_sources(60)), service),
    }.items():
        with pytest.raises(ModelError, match=message):
            queue_zeros(*arguments)
