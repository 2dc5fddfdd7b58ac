"""Grids, outputs, bad points and bugs."""

import enum
import io
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import trials
from sweep_models import mm1

import skipfree
from skipfree import MAP, PH, ModelError, Status, SweepWarning, solve_qbd, sweep
from skipfree._sweep import progress


def failing_sweep(*arguments, **keywords):
    with pytest.warns(SweepWarning) as caught:
        result = sweep(*arguments, **keywords)
    assert [warning.category for warning in caught].count(SweepWarning) == 1
    return result


def birth_death(load, **keywords):
    up = np.asarray(load)[..., None, None]
    return solve_qbd(1.0, -1.0 - up, up, **keywords)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("chunk_size", [None, 1, 7, 1000])
def test_product_of_axes(workers, chunk_size):
    loads = np.linspace(0.1, 0.9, 9)
    result = sweep(mm1, {"rate": [1, 2, 8], "load": loads}, workers=workers, chunk_size=chunk_size)
    assert result["length"].dims == ("rate", "load")
    np.testing.assert_allclose(result["length"], np.tile(loads / (1 - loads), (3, 1)), rtol=1e-13)
    assert (result["status"] == 0).all() and result["rate"].values.tolist() == [1, 2, 8]


def test_table_of_points_keeps_its_index_and_types():
    table = pd.DataFrame({"n": [3, 1, 3], "word": ["a", "b", "c"]}, index=[10, 20, 30])
    result = sweep(lambda n, word: {"text": word * n, "odd": n % 2 == 1}, table, vectorized=False)
    assert result["text"].values.tolist() == ["aaa", "b", "ccc"]
    assert result["odd"].dtype == bool and result.sel(point=20)["n"] == 1


def test_axis_of_objects_and_outputs_that_widen():
    laws = [PH.erlang(2, 2.0), PH.exponential(4.0)]

    def model(law, cap):
        return law.mean() if cap is None else cap

    result = sweep(model, {"law": laws, "cap": [7, None]}, vectorized=False)
    np.testing.assert_allclose(result["value"], [[7, 1], [7, 0.25]])


def test_extra_dimensions():
    def model(x):
        powers = x[:, None] ** np.arange(3)
        return {"plain": powers, "named": (("k", "j"), powers[..., None] * [1, 2]), "one": 1}

    result = sweep(model, {"x": range(20)})
    assert result["plain"].dims == ("x", "plain_dim_0")
    assert result["named"].sel(x=5, k=2, j=1) == 50 and result["one"].sum() == 20


def test_members_of_an_enum_reach_the_model_as_they_are():
    policy = enum.Enum("Policy", {"FIFO": "first", "LIFO": "last"}, type=str)
    result = sweep(lambda p: p is policy.LIFO, {"p": list(policy)}, vectorized=False)
    assert result["value"].values.tolist() == [False, True]


def test_labelled_outputs_keep_their_names():
    grid = {"x": [1, 5]}
    assert sweep(lambda x: pd.Series({"a": x, "b": -x}), grid, vectorized=False)["b"][1] == -5
    result = sweep(lambda x: xr.DataArray([x] * 3, dims="k"), grid, vectorized=False)
    assert result["value"].dims == ("x", "k")


def test_axis_that_runs_over_the_chunk_is_no_dimension():
    with pytest.raises(ModelError, match="every model with every x"):
        sweep(lambda a, k: birth_death(a).stationary().sf(k), {"a": [0.2, 0.3], "k": [1, 2]})
    with pytest.raises(ModelError, match="first axis"):
        sweep(lambda x: np.array([x, 2 * x]), {"x": [1, 5]})
    square = sweep(lambda x: np.c_[x, 2 * x], {"x": [1, 5]})
    assert square["value"].values.tolist() == [[1, 2], [5, 10]]


def test_warning_quotes_a_refused_call():
    with pytest.warns(SweepWarning, match="refused with: `max_iter`"):
        sweep(lambda n: mean_length(0.5, max_iter=n), {"n": [0, 50]}, vectorized=False)


def test_model_may_change_its_arguments_and_reuse_a_buffer():
    axis, buffer = np.arange(32.0), np.empty(8)

    def model(x):
        x *= 2
        buffer[:] = x
        return {"y": buffer}

    result = sweep(model, {"x": axis}, chunk_size=8, workers=1)
    assert result["y"].values.tolist() == list(range(0, 64, 2))
    assert axis[5] == result["x"][5] == 5


def test_empty_grid():
    assert sweep(mm1, {"load": [], "rate": [1, 2]})["status"].shape == (0, 2)


def test_chunks_are_made_lazily():
    grid = {name: np.arange(10.0) for name in "abcdef"}
    sweep(lambda a: a, {"a": [0]})  # imports are not what is measured
    tracemalloc.start()
    sweep(lambda **axes: axes["a"], grid, workers=2, chunk_size=5000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6  # the results take 9 MB, and the six columns would take 48


def test_bad_points_cost_no_further_call():
    calls = []

    def model(load):
        calls.append(len(load))
        return mm1(load)

    loads = np.tile([0.5, 1.5, -1.0, 0.75, np.nan], 40)
    with pytest.warns(SweepWarning, match=r"120 of 200.*80 invalid.*40 unstable.*load=1\.5"):
        result = sweep(model, {"load": loads}, chunk_size=100)
    assert calls == [100, 100]
    np.testing.assert_allclose(result["length"][:5], [1, np.nan, np.nan, 3, np.nan])
    assert result["status"][:3].values.tolist() == [0, Status.UNSTABLE, Status.INVALID]


def test_queues_with_bad_points_need_one_call():
    calls = []

    def model(load, scv):
        calls.append(len(load))
        queue = skipfree.solve_queue(MAP.poisson(load), PH.from_moments(1.0, scv))
        return {"wait": queue.waiting.mean(), "p99": queue.sojourn.ppf(0.99)}

    result = failing_sweep(model, {"load": [0.5, 1.5, -1], "scv": [1, 3, -1]}, chunk_size=9)
    assert calls == [9] and result["status"].values.tolist() == [[0, 0, 1], [4, 4, 1], [1, 1, 1]]
    np.testing.assert_allclose(result["wait"][0], [1, 2, np.nan])
    np.testing.assert_allclose(result["p99"][0, 0], 2 * np.log(100))


def test_invalid_process_parameters():
    def model(rate, scv):
        return {"sum": MAP.poisson(rate).rate + PH.from_moments(1.0, scv).scv()}

    result = failing_sweep(model, {"rate": [-1, 2], "scv": [0.5, -2]})
    np.testing.assert_allclose(result["sum"], [[np.nan, np.nan], [2.5, np.nan]])


def mean_length(load, **keywords):
    return birth_death(load, **keywords).stationary().mean()


def reordered(load):
    order = np.argsort(load)
    return mean_length(load[order])[np.argsort(order)]


def raising(load):
    if (load >= 1).any():
        raise skipfree.UnstableError("too much")
    return load / (1 - load)


AWKWARD = {
    "reordered": reordered,
    "reordered and hidden": lambda load: np.nan_to_num(reordered(load)),
    "deduplicated": lambda load: mean_length(np.unique(load))[np.unique(load, False, True)[1]],
    "points on the second axis": lambda load: mean_length(np.tile(load, (4, 1)))[0],
    "inner batch": lambda load: mean_length(load[:, None] * [0.5, 1.0])[:, 1],
    "hides NaN": lambda load: np.nan_to_num(mean_length(load)),
    "chokes on NaN": lambda load: np.asarray_chkfinite(mean_length(load)),
    "loops": lambda load: [mean_length(one) for one in load],
    "asks for NaN": lambda load: mean_length(load, on_error="nan"),
    "asks to raise": lambda load: mean_length(load, on_error="raise"),
    "raises itself": raising,
}


@pytest.mark.parametrize("name", AWKWARD)
def test_failure_lands_on_its_own_point(name):
    for seed in trials(4):
        loads = np.random.default_rng(seed).choice([0.2, 0.5, 0.7, 0.9, 1.2, 3.0], 17)
        loads[seed % 17] = 2
        result = failing_sweep(AWKWARD[name], {"load": loads}, chunk_size=[1, 4, 9, 17][seed % 4])
        expected = np.where(loads < 1, loads / (1 - loads), np.nan)
        np.testing.assert_allclose(result["value"], expected, rtol=1e-12)
        assert result["status"].values.tolist() == ((loads > 1) * Status.UNSTABLE).tolist()


def test_failures_that_the_model_handles_are_not_failures():
    def model(load):
        MAP.poisson(load)
        lengths = np.array([mean_length(load / speed, on_error="nan") for speed in (1, 2, 4)])
        return {"doublings": (lengths < 100).argmax(axis=0)}

    result = failing_sweep(model, {"load": [-1, 0.5, 1.5, 3, 1.5, -2]})
    np.testing.assert_array_equal(result["doublings"], [np.nan, 0, 1, 2, 1, np.nan])


def test_scalar_model_can_catch_errors():
    def model(load):
        try:
            return mean_length(load)
        except skipfree.UnstableError:
            return np.inf

    result = failing_sweep(model, {"load": [-1.0, 0.5, 2.0]}, vectorized=False)
    np.testing.assert_allclose(result["value"], [np.nan, 1, np.inf])


def test_model_may_give_its_own_status():
    result = failing_sweep(lambda x: {"y": x, "status": 4 * (x > 1)}, {"x": [1, 2]})
    np.testing.assert_array_equal(result["y"], [1, np.nan])


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("loads", [[2.0], [2.0, 3.0]])
def test_every_point_may_fail(vectorized, loads):
    result = failing_sweep(mean_length, {"load": loads}, vectorized=vectorized)
    assert (result["status"] == Status.UNSTABLE).all() and result["value"].isnull().all()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("vectorized", [True, False])
def test_bug_is_raised_at_once_with_its_point(vectorized, workers):
    seen = []

    def model(a, b):
        seen.append(np.max(a))
        if np.any((a == 3) & (b == 0.25)):
            raise ZeroDivisionError("slip")
        return a + b

    grid = {"a": range(10**4), "b": [0.5, 0.25]}
    with pytest.raises(ZeroDivisionError, match="slip.*a=3, b=0.25"):
        sweep(model, grid, vectorized=vectorized, workers=workers, chunk_size=10)
    assert workers > 1 or max(seen) <= 4


def test_bug_beside_a_bad_point_and_with_a_quoted_message():
    def model(load):
        lengths = mean_length(load)
        return {}["key"] if (load == 0.25).any() else lengths

    with pytest.raises(KeyError) as caught:
        sweep(model, {"load": [2.0, 0.5, 0.25, 0.1]})
    assert caught.value.args == ("key",) and "load=0.25" in caught.value.__notes__[0]


def test_scalar_model_is_told_of_vectorized():
    with pytest.raises(ValueError, match="ambiguous.*vectorized=False"):
        sweep(lambda x: 1 if x > 2 else 0, {"x": range(9)})


@pytest.mark.parametrize("vectorized", [True, False])
def test_call_that_is_wrong_everywhere_is_a_bug(vectorized):
    grid = {"load": np.linspace(0.1, 0.9, 10**5)}
    with pytest.raises(ModelError, match="'crr'.*load=0.1"):
        sweep(
            lambda load: mean_length(load, method="crr"), grid, vectorized=vectorized, chunk_size=8
        )


def test_call_that_is_wrong_somewhere_is_a_bad_point():
    grid = {"steps": [0, 50], "load": [0.1, 0.5]}
    result = failing_sweep(
        lambda steps, load: mean_length(load, max_iter=steps), grid, vectorized=False
    )
    assert result["status"].values.tolist() == [[1, 1], [0, 0]]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: None, "NoneType"),
        (lambda x: {}, "no output"),
        (lambda x: (x, x), "tuple"),
        (lambda x: {1: x}, "names are strings"),
        (lambda x: {"x": x}, "has already"),
        (lambda x: {"y": ("x", x[:, None])}, "has already"),
        (lambda x: {"y": x[1:]}, "first axis"),
        (lambda x: {"y": x.max()}, "one value for a whole chunk"),
        (lambda x: {"y": ("k", x)}, "names the dimensions"),
        (lambda x: {"y": x, "status": x / 2}, "Status"),
        (lambda x: {"y": [[1]] + [[1, 2]] * (len(x) - 1)}, "ragged"),
        (lambda x: {f"y{x[0]}": x}, "same names"),
        (lambda x: {"y": np.ones((len(x), 1 + x[0]))}, "one shape"),
        (lambda x: {"y": ("k", x[:, None]), "z": ("k", x[:, None] * [1, 2])}, "different names"),
    ],
)
def test_bad_outputs(model, message):
    with pytest.raises(ModelError, match=message):
        sweep(model, {"x": range(16)})


@pytest.mark.parametrize(
    ("grid", "keywords", "message"),
    [
        ([1, 2], {}, "pass a dict"),
        ({}, {}, "no axis"),
        ({"status": [1]}, {}, "status"),
        ({"load": 0.5}, {}, "in a list"),
        ({"load": np.ones((2, 2))}, {}, "one dimension"),
        ({name: range(1000) for name in "abcde"}, {}, "memory"),
        ({"load": range(10**15)}, {}, "memory"),
        ({"load": [0.5]}, {"chunk_size": 0}, "chunk_size"),
        ({"load": [0.5]}, {"workers": 0}, "workers"),
        ({"load": [0.5]}, {"executor": "dask"}, "executor"),
        ({"load": [0.5]}, {"progress": "yes"}, "progress"),
        ({"load": [0.5]}, {"checkpoint": True}, "checkpoint"),
    ],
)
def test_bad_arguments(grid, keywords, message):
    with pytest.raises(ModelError, match=message):
        sweep(mm1, grid, **keywords)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "delay", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 1e6, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 1e6, True),
    ],
)
def test_progress_bar(monkeypatch, stream, wanted, delay, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setenv("COLUMNS", "200")  # or tqdm may cut the count off
    monkeypatch.setenv("LINES", "50")
    sweep(lambda x: x, {"x": range(50)}, progress=wanted)
    assert "50/50" in sys.stderr.getvalue() if shown else not sys.stderr.getvalue()


def test_missing_extras_give_the_install_command(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    assert sweep(lambda x: x, {"x": [7]})["value"] == 7
    with pytest.raises(ImportError, match=r'tqdm.*pip install "skipfree\[sweep\]"'):
        sweep(lambda x: x, {"x": [7]}, progress=True)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r'xarray.*pip install "skipfree\[sweep\]"'):
        sweep(lambda x: x, {"x": [7]})
