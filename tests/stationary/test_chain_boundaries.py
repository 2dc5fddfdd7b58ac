"""Batches of boundaries, and what is said about wrong ones."""

import numpy as np
import pytest
from level_oracle import random_blocks, random_row, with_sums
from numpy.testing import assert_allclose, assert_array_equal

import skipfree
from skipfree import ModelError, Status

RNG = np.random.default_rng(0)
BLOCKS = random_blocks(RNG, 2, 4, discrete=True)
ROW = random_row(RNG, 3, [3, 2, 2], discrete=True)
DOWN = with_sums(RNG, BLOCKS[0].sum(axis=1), 3)
UPWARD = random_blocks(RNG, 2, 4, upward=True)
SOLVERS = {
    "mg1": (skipfree.solve_mg1, {}),
    "gim1": (skipfree.solve_gim1, {"upward": True}),
    "nsf": (lambda blocks, **more: skipfree.solve_nsf(blocks, 2, **more), {"local": 2}),
}


@pytest.mark.parametrize(("solve", "kind"), SOLVERS.values(), ids=SOLVERS)
def test_batch_agrees_with_a_loop(solve, kind):
    rng = np.random.default_rng(1)
    loads = [0.1, 0.5, 1.5, 0.9, 0.99, 0.3, 0.2, 0.7, 0.4, 0.6]
    blocks = np.array(
        [
            random_blocks(rng, 3, 5, load=load, density=0.4, discrete=k % 2, **kind)
            for k, load in enumerate(loads)
        ]
    )
    blocks[7, 0, 0, 0] = np.nan
    levels = solve(blocks.reshape(2, 5, 5, 3, 3), on_error="nan").stationary()
    assert levels.status.ravel().tolist() == [
        0,
        0,
        Status.UNSTABLE,
        0,
        0,
        0,
        0,
        Status.INVALID,
        0,
        0,
    ]
    assert levels.level([[1, 2]]).shape == (2, 5, 1, 2, 3)

    def answers(law):
        values = law.mean(), law.var(), law.sf(40), law.cdf(2), law.ppf(0.9), law.decay_rate
        return np.reshape([*values, law.logsf(10**6), law.ppf(1)], (8, -1))

    alone = [answers(solve(model, on_error="nan").stationary()) for model in blocks]
    assert_allclose(answers(levels), np.hstack(alone), rtol=1e-9)
    threaded = solve(blocks.reshape(2, 5, 5, 3, 3), on_error="nan", workers=3).stationary()
    assert_array_equal(answers(threaded), answers(levels))
    with pytest.raises(skipfree.UnstableError, match="batch index 2"):
        solve(blocks[:4]).stationary()
    assert solve(blocks[:0]).stationary().sf([1, 2]).shape == (0, 2)


def test_boundaries_broadcast_against_the_chain():
    rows = [random_row(np.random.default_rng(k), 3, [3, 2, 2], discrete=True) for k in range(4)]
    solution = skipfree.solve_mg1(BLOCKS)
    levels = solution.stationary(boundary=[np.array(b) for b in zip(*rows, strict=True)], down=DOWN)
    expected = [solution.stationary(boundary=row, down=DOWN).mean() for row in rows]
    assert_allclose(levels.mean(), expected, rtol=1e-13)


def test_later_edits_change_nothing():
    row, down = [block.copy() for block in ROW], DOWN.copy()
    solution = skipfree.solve_mg1(BLOCKS)
    levels = solution.stationary(boundary=row, down=down)
    row[1][:], down[:] = 0, 0
    assert levels.sf(30) == solution.stationary(boundary=ROW, down=DOWN).sf(30)


def test_single_precision_is_given_its_own_tolerance():
    row, down = [block.astype(np.float32) for block in ROW], DOWN.astype(np.float32)
    solution = skipfree.solve_mg1(BLOCKS)
    expected = solution.stationary(boundary=ROW, down=DOWN).mean()
    assert_allclose(solution.stationary(boundary=row, down=down).mean(), expected, rtol=1e-5)
    single = skipfree.solve_mg1(BLOCKS.astype(np.float32)).stationary()
    assert_allclose(single.mean(), solution.stationary().mean(), rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"boundary": ROW}, r"pass `down`, with shape \(2, 3\)"),
        ({"boundary": ROW, "down": DOWN.T}, r"`down` has shape \(3, 2\), but must be \(2, 3\)"),
        ({"boundary": [ROW[0], ROW[1].T], "down": DOWN}, r"`boundary\[1\]` has shape \(2, 3\)"),
        ({"boundary": np.ones((2, 3, 3)), "down": DOWN}, r"`boundary\[1\]` has shape \(3, 3\)"),
        ({"boundary": ROW[:2], "down": DOWN}, "at level 0, row 0 of .* sums to 0.*not 1"),
        ({"boundary": ROW, "down": 1.1 * DOWN}, "at level 1, row 0 of `down"),
        ({"boundary": ROW, "down": -DOWN}, "`down` row 0, column 0 is negative"),
        ({"boundary": [ROW[0], np.nan * ROW[1]], "down": DOWN}, r"`boundary\[1\]` row 0.* NaN"),
        ({"boundary": [BLOCKS[0] + BLOCKS[1] - np.eye(2), *BLOCKS[2:]]}, "not 1 .for discrete"),
        ({"boundary": BLOCKS[0]}, "sequence of blocks"),
        ({"boundary": []}, "no block"),
        ({"boundary": [BLOCKS] * 2, "down": [BLOCKS[0]] * 3}, "do not broadcast"),
    ],
)
def test_wrong_mg1_boundary(arguments, words):
    with pytest.raises(ModelError, match=words):
        skipfree.solve_mg1(BLOCKS).stationary(**arguments)


def test_wrong_gim1_boundary():
    solution = skipfree.solve_gim1(UPWARD)
    right = [UPWARD[k:].sum(axis=0) for k in (1, 2, 3)]
    for boundary in (right, [*right, 0]):
        assert_allclose(solution.stationary(boundary=boundary).mean(), solution.stationary().mean())
    for arguments, words in [
        ({"boundary": right[:2]}, r"at level 2, row 0 of .*boundary\[2\]"),
        ({"boundary": [*right, right[2]]}, "at level 3"),
        ({"boundary": [right[0], -right[1], right[2]]}, r"`boundary\[1\]` row 0.* negative"),
        ({"up": 2 * UPWARD[0]}, r"at level 0, row 0 of `boundary\[0\] \+ up`"),
        ({"boundary": [[[-1]], np.ones((2, 1))]}, r"pass `up`, with shape \(1, 2\)"),
    ]:
        with pytest.raises(ModelError, match=words):
            solution.stationary(**arguments)


def test_wrong_nsf_boundary():
    solution = skipfree.solve_nsf([0.4, 0.3, 0.1, 0.2], 2)
    for boundary, words in [
        ([[0.5, 0.5]], "first 2 block rows"),
        ([[1.0], [0.5, 0.5], [1.0]], "has 3 rows"),
        ([[0.5, 0.5, 0], [0.2, 0.2, 0.2]], r"at level 1, row 0 of `boundary\[1\]\[0\].* 0.6"),
    ]:
        with pytest.raises(ModelError, match=words):
            solution.stationary(boundary=boundary)


def test_one_wrong_boundary_in_a_batch():
    boundary = np.array([BLOCKS] * 3)
    boundary[1, 2, 1] *= 2
    with pytest.raises(ModelError, match="batch index 1: at level 0, row 1") as caught:
        skipfree.solve_mg1(BLOCKS).stationary(boundary=boundary)
    assert caught.value.index == (1,)
    levels = skipfree.solve_mg1(BLOCKS, on_error="nan").stationary(boundary=boundary)
    assert np.isnan(levels.mean()).tolist() == [False, True, False]


def test_levels_asked_together_have_one_size():
    levels = skipfree.solve_mg1(BLOCKS).stationary(boundary=ROW, down=DOWN)
    assert (levels.level(0).shape, levels.level([1, 2]).shape) == ((3,), (2, 2))
    for k, words in [([0, 1], "one size"), (-1, "whole numbers"), (0.5, "whole numbers")]:
        with pytest.raises(ModelError, match=words):
            levels.level(k)


def test_a_huge_broadcast_is_refused():
    with pytest.raises(ModelError, match="memory"):
        skipfree.solve_mg1(BLOCKS).stationary(boundary=np.broadcast_to(BLOCKS, (10**12, 4, 2, 2)))
