"""The duals, and the named methods that run through them."""

import pickle

import numpy as np
import pytest
import workloads
from skip_free_models import bursty, close, first_row, phase_law, random_chain, rate_matrix
from support import trials

from skipfree import ConvergenceError, ModelError, duals, solve_gim1, solve_mg1
from skipfree._chains import GIM1_METHODS, MG1_METHODS

DUALS = [duals.ramaswami, duals.bright, duals.combined]


@pytest.mark.parametrize("dual_of", DUALS)
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("mean", [0.6, 1, 1 + 1e-9, 1.5])
def test_a_dual_is_a_chain_that_gives_the_solution(dual_of, continuous, mean):
    blocks = workloads.skip_free(3, 12, mean)
    blocks = close(7 * blocks) if continuous else blocks
    dual = dual_of(blocks)
    np.testing.assert_allclose(dual.blocks.sum(axis=(0, 2)), 1 - continuous, atol=1e-14)
    g, r = first_row(dual.blocks), rate_matrix(dual.blocks)
    g, r = (r, g) if dual.transposed else (g, r)
    np.testing.assert_allclose(dual.recover(g), first_row(blocks), rtol=1e-12)
    np.testing.assert_allclose(dual.recover(r), rate_matrix(blocks), rtol=1e-12)
    if mean != 1:
        same_way = solve_mg1(dual).drift * (mean - 1) > 0
        assert same_way == (dual_of is duals.ramaswami)


def test_identities_between_the_duals():
    blocks = bursty(4, 6, 1.4)
    np.testing.assert_allclose(duals.ramaswami(blocks).weights, phase_law(blocks), rtol=1e-13)
    for dual_of in DUALS:
        np.testing.assert_allclose(dual_of(dual_of(blocks)).blocks, blocks, rtol=1e-12)
    combined = duals.combined(blocks)
    np.testing.assert_allclose(duals.bright(duals.ramaswami(blocks)), combined, rtol=1e-12)
    np.testing.assert_allclose(duals.ramaswami(duals.bright(blocks)), combined, rtol=1e-12)
    assert combined.tau == pytest.approx(np.linalg.eigvals(first_row(blocks)).real.max(), 1e-13)


def test_a_batch_of_duals():
    batch = np.array([[bursty(2, 5, load) for load in (0.5, 1, 2)]] * 2)
    dual = pickle.loads(pickle.dumps(duals.bright(batch)))
    assert dual.tau.shape == (2, 3) and dual.tau[0, 1] == 1
    np.testing.assert_allclose(dual.recover(solve_mg1(dual).G), solve_gim1(batch).R, atol=1e-13)
    with pytest.raises(ModelError, match="2 phases"):
        dual.recover(np.eye(3))


@pytest.mark.parametrize("dual_of", DUALS)
def test_chains_without_a_dual_are_refused(dual_of):
    blocks = bursty(2, 5, 0.5)
    with pytest.raises(ModelError, match=r"batch index 1.*reducible"):
        dual_of([blocks, close(blocks * np.tri(2))])
    with pytest.raises(ModelError, match="sums to"):
        dual_of(close(blocks, leak=0.1))
    if dual_of is not duals.ramaswami:
        with pytest.raises(ModelError, match="no positive root"):
            dual_of([0.5, 0.5])


@pytest.mark.parametrize("load", [0.7, 1.4])
def test_every_method_with_every_dual(load):
    blocks = bursty(3, 5, load, 0.5)
    g, r = first_row(blocks), rate_matrix(blocks)
    for method in MG1_METHODS:
        np.testing.assert_allclose(solve_mg1(blocks, method=method).G, g, atol=1e-10)
        for dual in ("auto", "ramaswami", "bright"):
            np.testing.assert_allclose(solve_gim1(blocks, dual, method=method).R, r, atol=1e-10)


def test_the_automatic_duals_are_the_ones_stated():
    def steps(solve, *arguments):
        return solve(*arguments, method="natural").iterations

    stable, unstable = workloads.skip_free(3, 12, 1.3), workloads.skip_free(3, 6, 0.7)
    for blocks, dual in ((stable, "bright"), (unstable, "ramaswami")):
        assert steps(solve_gim1, blocks) == steps(solve_gim1, blocks, dual)
    seen = []
    solve_mg1(stable, method="u-based", callback=seen.append)
    dual, theirs = duals.combined(stable), []
    solve_mg1(dual, method="u-based", callback=theirs.append)
    np.testing.assert_allclose(seen[1], dual.recover(theirs[1]), rtol=1e-11)


def test_a_start_is_in_the_terms_of_the_original():
    blocks = bursty(3, 5, 1.3)
    assert solve_gim1(blocks, method="u-based", start=rate_matrix(blocks)).iterations < 5
    assert solve_mg1(blocks, method="u-based", start=first_row(blocks)).iterations < 5


@pytest.mark.parametrize("method", ["auto", "cr", "h", "newton", "u-based", "h*"])
@pytest.mark.parametrize("load", [0.4, 2.5])
def test_chains_without_a_dual_are_solved(method, load):
    whole = bursty(5, 5, load, 2)
    classes = np.array([2, 0, 1, 0, 2])
    for pattern, leak in (
        (classes[:, None] <= classes, 0),
        (classes[:, None] == classes, 0),
        (1, np.arange(5) / 9),
    ):
        blocks = close(whole * pattern, leak=leak)
        for dual in ("auto",) if method == "h*" else ("auto", "ramaswami", "bright"):
            found = solve_gim1(blocks, dual, method=method, defective=True).R
            np.testing.assert_allclose(found, rate_matrix(blocks, leak), atol=1e-11)


@pytest.mark.parametrize("mixing", [1e-6, 1e-9, 1e-12])
def test_a_dual_keeps_its_digits_when_phases_mix_slowly(mixing):
    blocks = bursty(3, 5, 1.05, mixing)
    np.testing.assert_allclose(solve_mg1(blocks, method="h").G, first_row(blocks), rtol=1e-11)
    np.testing.assert_allclose(solve_gim1(blocks, method="h").R, rate_matrix(blocks), rtol=1e-11)


def test_each_method_is_right_or_raises():
    solved = 0
    for seed in trials(22):
        blocks, leak = random_chain(seed, largest=5)
        method = GIM1_METHODS[1:][seed % (len(GIM1_METHODS) - 1)]
        keywords = {"method": method, "defective": leak.any()}
        for solve, name, reference in ((solve_gim1, "R", rate_matrix), (solve_mg1, "G", first_row)):
            try:
                found = getattr(solve(blocks, **keywords), name)
            except (ConvergenceError, ModelError):
                continue
            if np.isfinite(found).all():
                expected = reference(blocks, leak=leak)
                assert np.abs(found - expected).max() <= 1e-8 * max(expected.max(), 1), seed
                solved += 1
    assert solved > len(trials(22))


@pytest.mark.parametrize("rarity", [1e-8, 1e-13, 1e-18])
def test_rare_phases_do_not_magnify_an_error_unnoticed(rarity):
    blocks = bursty(3, 5, 1.5, 1)
    blocks[:, 1:, 0] *= rarity
    blocks = close(blocks)
    expected = rate_matrix(blocks)
    np.testing.assert_allclose(solve_gim1(blocks, "ramaswami").R, expected, atol=1e-13)
    for method, shift in (("cr", "double"), ("newton", "double"), ("invariant-subspace", None)):
        solution = solve_gim1(blocks, method=method, shift=shift, on_error="nan")
        assert not solution.success or np.abs(solution.R - expected).max() < 2e-9
