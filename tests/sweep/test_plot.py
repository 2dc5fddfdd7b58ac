"""What each picture holds."""

import sys

import numpy as np
import pandas as pd
import pytest
import workloads
from matplotlib import pyplot
from sweep_models import mm1

import skipfree
from skipfree import ModelError, plot


@pytest.fixture(autouse=True)
def no_figure_left():
    yield
    pyplot.close("all")


def test_distribution_and_tail_of_levels():
    levels = skipfree.solve_qbd(2, -3, 1).stationary()
    k, pmf = plot.distribution(levels).lines[0].get_data()
    np.testing.assert_allclose(pmf, 0.5 ** (k + 1))
    ax = plot.tail(levels, color="red")
    k, sf = ax.lines[0].get_data()
    np.testing.assert_allclose(sf, 0.5 ** (k + 1))
    assert ax.get_yscale() == "log" and sf[-1] <= 1e-9 and ax.lines[0].get_color() == "red"
    assert plot.tail(levels, [1, 2], ax=ax) is ax and len(ax.lines) == 2


def test_short_keywords_override_the_defaults():
    solution = skipfree.solve_qbd(2, -3, 1, history=True)
    assert plot.distribution(solution.stationary(), lw=3).lines[0].get_linewidth() == 3
    assert plot.convergence(solution, ms=9).lines[0].get_markersize() == 9


def test_density_notes_its_atom():
    queue = skipfree.solve_queue(skipfree.MAP.poisson(0.75), skipfree.PH.exponential(1.0))
    line = plot.distribution(queue.waiting).lines[0]
    np.testing.assert_allclose(line.get_ydata(), 0.1875 * np.exp(-line.get_xdata() / 4))
    assert line.get_label() == "P(X = 0) = 0.25"


def test_batch_leaves_out_failed_models():
    up = np.array([0.5, 2.0, 0.8])[:, None, None]
    levels = skipfree.solve_qbd(1.0, -1 - up, up, on_error="nan").stationary()
    assert [line.get_label() for line in plot.tail(levels).lines] == ["model 0", "model 2"]


def test_convergence_side_by_side():
    runs = [skipfree.solve_qbd(2, -3, 1, method=m, history=True) for m in ("lr", "natural")]
    ax = plot.convergence(*runs, measure="change")
    assert [line.get_label() for line in ax.lines] == ["lr", "natural"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata()[:9], runs[1].history.change[:9])
    assert plot.convergence({"mine": runs[0]}).lines[0].get_label() == "mine"
    with pytest.raises(ModelError, match="no roots of unity"):
        plot.roots(runs)


def test_roots_per_step():
    solution = skipfree.solve_mg1(workloads.skip_free(3, 8), method="cr", history=True)
    drawn = np.nan_to_num(plot.roots(solution).lines[0].get_ydata())
    np.testing.assert_array_equal(drawn, solution.history.roots)


def test_zeros_with_multiplicity():
    ax = plot.zeros(skipfree.spectral.zeros([0.5, 0, 0.5]))
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), [[1, 0], [1, 0]])
    assert ax.collections[0].get_label() == "multiplicity 2"


def test_sweep_as_curves_and_heat_map():
    result = skipfree.sweep(mm1, {"rate": [2, 1], "load": [0.8, 0.5, 0.75]})
    ax = plot.sweep(result)
    assert ax.get_xlabel() == "load" and ax.lines[1].get_label() == "rate = 1"
    np.testing.assert_allclose(ax.lines[1].get_data(), [[0.5, 0.75, 0.8], [1, 3, 4]])
    ax = plot.sweep(result, "length", x="rate", kind="heatmap", log=True)
    np.testing.assert_allclose(ax.collections[0].get_array(), [[1, 1], [3, 3], [4, 4]])
    ax.figure.canvas.draw()
    table = skipfree.sweep(mm1, pd.DataFrame({"load": [0.8, 0.5]}))
    np.testing.assert_allclose(plot.sweep(table).lines[0].get_data(), [[0.5, 0.8], [1, 4]])


def test_bad_input():
    solution = skipfree.solve_qbd(2, -3, 1)
    cube = skipfree.sweep(lambda a, b, c: {"y": a, "z": b}, dict.fromkeys("abc", [1, 2]))
    for message, call in {
        "must be a distribution": lambda: plot.tail(solution),
        "history=True": lambda: plot.convergence(solution),
        "complex numbers": lambda: plot.zeros(solution),
        "choose from 'y', 'z'": lambda: plot.sweep(cube),
        "result.sel": lambda: plot.sweep(cube, "y"),
        "nowhere positive": lambda: plot.sweep(-cube["y"][0], kind="heatmap", log=True),
        "two dimensions": lambda: plot.sweep(cube.sel(a=1, b=1), "y", kind="heatmap"),
    }.items():
        with pytest.raises(ModelError, match=message):
            call()


def test_missing_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "skipfree\[plot\]"'):
        plot.zeros([0.5])
