"""What Hunt, and Taylor and Van Houdt, prove about the iterates of the reductions."""

import numpy as np
import pytest
from chain_models import at_load, dense, discrete
from support import published

import skipfree


def iterates(blocks, method, **keywords):
    seen = []
    skipfree.solve_qbd(*blocks, method=method, callback=seen.append, **keywords)
    return seen


def below(blocks, level):
    """G and R over the paths that stay below `level`, one level at a time."""
    down, local, up = blocks
    g = np.zeros_like(down)
    for _ in range(level):
        visits = np.linalg.inv(np.eye(len(g)) - local - up @ g)
        g = visits @ down
    return {"G": g, "R": up @ visits}


@pytest.mark.parametrize("load", [0.95, 1, 1.05])
@pytest.mark.parametrize(
    ("method", "gives", "extra"),
    [
        ("cr", "G", 0),
        ("lr", "G", -1),
        ("h*", "R", 0),
        ("lru", "R", 0),
        ("hu", "R", 1),
        ("lr*", "R", -1),
    ],
)
def test_each_step_covers_the_levels_that_hunt_gives(method, gives, extra, load):
    blocks = discrete(dense(4, 3, load))
    for step, found in enumerate(iterates(blocks, method)[:5], 1):
        np.testing.assert_allclose(found, below(blocks, 2**step + extra)[gives], rtol=1e-12)


@pytest.mark.parametrize("method", ["h*", "hu", "lr*", "lru"])
def test_hunts_example(method):
    example = published("hunt_section4_residual_counterexample")
    blocks = [example["inputs"][name] for name in ("C2_down", "C1_local", "C0_up")]
    found = skipfree.solve_qbd(*blocks, method=method)
    np.testing.assert_allclose(found.R, example["printed"]["R"], rtol=0, atol=1e-14)
    p, r = 0.3, 2
    found = skipfree.solve_qbd(
        np.diag([1 - p, 0]), [[0, p], [r * p, 0]], np.diag([0, 1 - r * p]), method=method
    )
    np.testing.assert_allclose(
        found.R, np.outer([0, 1], [1, 1]) * (1 - p * r) / (1 - p), atol=1e-15
    )


@pytest.mark.parametrize("load", [0.97, 1.03])
@pytest.mark.parametrize("shift", ["none", "one", "tau", "double"])
def test_table_1_of_taylor_and_van_houdt(shift, load):
    rates = [np.diag([1, 0.8]), [[0, 0.004], [0.006, 0]], np.diag([0.9, 0.8])]
    down, local, up = blocks = at_load(rates, load)
    companion = np.block([[0 * up, np.eye(2)], [-np.linalg.solve(up, np.hstack([down, local]))]])
    roots = np.sort(abs(np.linalg.eigvals(companion)))
    inner = shift == "double" or shift == ("one" if load < 1 else "tau")
    outer = shift == "double" or shift == ("tau" if load < 1 else "one")
    # Our choice of the free vector hides the root 1 too when tau goes to infinity, so that case
    # beats the table's bound and converges like the double shift.
    inner |= outer and load < 1
    rate = roots[1 - inner] / roots[2 + outer]
    exact = skipfree.solve_qbd(*blocks).G
    errors = np.array([abs(g - exact).max() for g in iterates(blocks, "cr", shift=shift)])
    # The error after n steps is about C rate^(2^n), so the last two above rounding give the rate.
    n = np.flatnonzero(errors > 1e-13)[-1]
    assert np.log(errors[n] / errors[n - 1]) / 2**n == pytest.approx(np.log(rate), rel=0.02)
