"""Each way of reaching a level: the recursion, its FFT form, repetition and matrix powers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from level_oracle import closed, random_blocks
from numpy.testing import assert_allclose, assert_array_equal

import skipfree
from skipfree._stationary import fourier


def slow_phases(count, m=2, rate=1e-7):
    """Phases that mix too slowly for the tail to become geometric within a table."""
    rng = np.random.default_rng(0)
    blocks = np.zeros((count, m, m))
    jumps = rng.random((count - 2, m))
    jumps *= np.linspace(0.98, 0.9801, m) / (np.arange(1, count - 1) @ jumps)
    blocks[:, range(m), range(m)] = np.vstack([np.ones((2, m)), jumps])
    blocks[1] = rate
    return np.array(closed(blocks, 1))


@pytest.mark.parametrize("load", [1e-200, 1e-20, 0.5, 1 - 1e-8])
def test_geometric_far_beyond_underflow(load):
    levels = skipfree.solve_mg1([1, -1 - load, load, 0]).stationary()
    k = np.array([0, 3, 100, 1023, 1024, 5000, 10**9, 10**15])
    assert_allclose(levels.logsf(k), (k + 1) * np.log(load), rtol=1e-15 / (1 - load))
    assert_allclose(levels.decay_rate, load, rtol=1e-15)
    assert_allclose(levels.isf(1e-12), np.ceil(np.log(1e-12) / np.log(load) - 1), rtol=1e-7)
    assert levels.level(10**15) == 0
    assert levels.ppf(1) == np.inf


@pytest.mark.parametrize("period", [2, 3, 7])
@pytest.mark.parametrize("load", [1e-100, 0.999])
def test_periodic_tail(period, load):
    """Phases count the steps up, and only every `period`-th one is hard."""
    up = np.roll(np.eye(period), 1, axis=1)
    down = up.T.copy()
    up[0] *= load
    blocks = closed([down, 0 * up, up], 1)
    boundary = [[[-load]], up[:1]]
    back = down.sum(axis=1, keepdims=True)
    levels = skipfree.solve_mg1(blocks).stationary(boundary=boundary, down=back)
    k = np.array([1, 2, 3, 3000, 3001, 10**5, 10**5 + 1, 10**5 + 2])
    empty = 1 / (1 + period * load / (1 - load))
    assert_allclose(levels.pmf(k), empty * load ** np.ceil(k / period), rtol=1e-9)
    far = np.array([10**4, 10**12])
    expected = np.log(empty * period / (1 - load)) + (far + 1) * np.log(load)
    assert_allclose(levels.logsf(far * period), expected, rtol=1e-11)


def test_matrix_powers_agree_with_the_qbd():
    blocks = slow_phases(3)
    levels, k = skipfree.solve_mg1(blocks).stationary(), [5, 1023, 1024, 1025, 9000, 30000]
    expected = skipfree.solve_qbd(*blocks).stationary()
    assert_allclose(levels.level(k), expected.level(k), rtol=1e-10)
    assert np.isnan(levels._table.chunks[-1][1].growth).all()
    assert_allclose(levels.logsf(10**15), expected.logsf(10**15), rtol=1e-12)


def test_far_levels_balance_their_flows():
    blocks = slow_phases(9, 3)
    levels = skipfree.solve_mg1(blocks).stationary()
    for k in (1020, 1027, 4096, 50001):
        found = levels.level(k + 1 - np.arange(9))
        assert_allclose(np.einsum("ki,kij->j", found, blocks) / found[1], 0, atol=1e-12)


def test_fft_keeps_relative_accuracy(monkeypatch):
    solution, k = skipfree.solve_mg1(slow_phases(80)), np.arange(0, 32768, 7)
    outcomes, advance = [], fourier.advance
    monkeypatch.setattr(fourier, "advance", lambda *a: outcomes.append(advance(*a)) or outcomes[-1])
    fast = solution.stationary()
    found = fast.level(k), fast.sf(k)
    assert outcomes == [True] * 4
    monkeypatch.setattr(fourier, "pays", lambda *_: False)
    slow = solution.stationary()
    assert found[1][-1] < 1e-10
    assert_allclose(found[0], slow.level(k), rtol=1e-11)
    assert_allclose(found[1], slow.sf(k), rtol=1e-11)


def test_fft_is_not_used_where_it_would_blur_zeros():
    """The phase is the level modulo 3, so two entries in three are exactly zero."""
    blocks = np.array([np.roll(np.eye(3), k - 1, axis=1) for k in range(70)])
    blocks[2:] *= 0.99 / np.arange(69).sum()
    blocks = np.array(closed(blocks, 1))
    row = closed([[[0.0]], np.eye(3)[1:2]], 0)
    levels = skipfree.solve_mg1(blocks).stationary(boundary=row, down=np.ones((3, 1)))
    k = np.arange(8000, 8100)
    assert_array_equal(levels.level(k) > 0, np.eye(3)[k % 3])


def test_a_level_without_a_closed_form_is_refused():
    levels = skipfree.solve_mg1(slow_phases(30, 20)).stationary()
    with pytest.raises(skipfree.ModelError, match="out of reach") as caught:
        levels.level(10**15)
    assert caught.value.status == skipfree.Status.TOO_LARGE
    assert 0 < levels.sf(100) < 1


def test_large_chain_with_a_geometric_tail_is_answered():
    levels = skipfree.solve_mg1(random_blocks(np.random.default_rng(1), 20, 30)).stationary()
    assert_allclose(levels.logsf(10**15), 10**15 * np.log(levels.decay_rate), rtol=1e-11)


def test_values_do_not_depend_on_earlier_questions():
    rng = np.random.default_rng(2)
    blocks = [random_blocks(rng, 2, 9, load=load) for load in (0.1, 0.9, 0.999)]
    solution, k = skipfree.solve_mg1([*blocks, slow_phases(9)]), [0, 1, 17, 700, 1500, 9000, 10**5]
    expected = solution.stationary().sf(k)
    levels = solution.stationary()
    levels.ppf(0.99)
    assert_array_equal(np.transpose([levels.sf(point) for point in k[::-1]][::-1]), expected)
    assert_array_equal(pickle.loads(pickle.dumps(levels)).sf(k), expected)
    shared = solution.stationary()
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(np.transpose(list(pool.map(shared.sf, k * 3))), np.tile(expected, 3))


def test_quantiles_invert_the_tail():
    blocks = [random_blocks(np.random.default_rng(3), 3, 6, load=load) for load in (0.2, 0.99999)]
    levels, q = skipfree.solve_mg1(blocks).stationary(), np.array([0.9, 0.3, 1e-40])
    for model, k in enumerate(levels.isf(q)):
        assert (levels.sf(k)[model] <= q).all() and (q < levels.sf(k - 1)[model]).all()
