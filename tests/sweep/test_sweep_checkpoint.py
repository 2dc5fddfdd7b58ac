"""Resuming, damage, and refusal of another sweep's folder."""

import errno
import functools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sweep_models
import xarray as xr
from support import ROOT, trials
from sweep_children import run_python

from skipfree import CheckpointError, Status, SweepWarning, sweep

GRID = {"x": np.arange(40.0)}


@pytest.fixture
def calls():
    return []


@pytest.fixture
def run(tmp_path, calls):
    def model(x):
        if str(x[0]) == os.environ.get("INTERRUPT_AT"):
            raise KeyboardInterrupt
        calls.append(int(x[0]))
        return {"root": np.sqrt(x), "pair": ("side", np.c_[x, -x])}

    return functools.partial(sweep, model, grid=GRID, checkpoint=tmp_path, chunk_size=8, workers=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("workers", [1, 2])
def test_resume_after_ctrl_c(run, calls, monkeypatch, tmp_path, workers):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("INTERRUPT_AT", "24.0")
        run(workers=workers)
    kept = {int(path.name.split("-")[1]) for path in tmp_path.glob("chunk-*")}
    assert workers > 1 or kept == {0, 8, 16}
    calls.clear()
    result = run()
    assert set(calls) >= {0, 8, 16, 24, 32} - kept and not set(calls) & kept
    xr.testing.assert_identical(result, run(checkpoint=None))


def test_resume_after_a_full_disk_with_another_chunk_size(run, calls, monkeypatch, tmp_path):
    replace = os.replace

    def full(source, target):
        if "16-" in Path(target).name:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "replace", full)
        run()
    assert not list(tmp_path.glob("*.tmp"))
    calls.clear()
    result = run(chunk_size=10)
    assert calls == [16, 26, 36]
    xr.testing.assert_identical(result, run(checkpoint=None))


def test_resume_after_kill(tmp_path):
    code = f"import sweep_models; sweep_models.dying_sweep({str(tmp_path)!r})"
    killed, output = run_python("-c", code)
    before = {path: path.stat().st_ino for path in (tmp_path / "run").glob("chunk-*")}
    assert killed and len(before) == 3 and (tmp_path / "died").exists(), output
    leftover = tmp_path / "run" / f"chunk-24-32.npz.{'0' * 32}.tmp"
    leftover.write_bytes(b"PK")
    result = sweep_models.dying_sweep(tmp_path)
    np.testing.assert_array_equal(result["odds"], result["load"] / (1 - result["load"]))
    assert before == {path: path.stat().st_ino for path in before} and not leftover.exists()


def test_no_damage_reaches_the_result(run, calls, tmp_path):
    expected, path = run(), sorted(tmp_path.glob("chunk-*"))[1]
    intact, recomputed = path.read_bytes(), 0
    for seed in trials(24):
        data, at = bytearray(intact), np.random.default_rng(seed).integers(len(intact))
        data[at] ^= 1 << seed % 8
        path.write_bytes(data if seed % 4 else data[:at])
        calls.clear()
        xr.testing.assert_identical(run(), expected)
        assert calls in ([], [8])  # some bytes of a zip file mean nothing
        recomputed += len(calls)
    assert recomputed >= 6  # a cut file is never intact


def test_misplaced_chunk_is_recomputed(run, calls, tmp_path):
    expected, paths = run(), sorted(tmp_path.glob("chunk-*"))
    shutil.copy(paths[0], paths[2])
    calls.clear()
    xr.testing.assert_identical(run(), expected)
    assert calls == [16]


@pytest.mark.parametrize("text", [None, "", "[]", '{"format": 1}'])
def test_lost_manifest_is_rebuilt_only_for_its_own_sweep(run, calls, tmp_path, text):
    run()
    manifest, before = tmp_path / "manifest.json", contents(tmp_path)
    manifest.unlink() if text is None else manifest.write_text(text)
    with pytest.raises(CheckpointError, match="no intact manifest"):
        run(grid={"x": GRID["x"] + 1})
    run()
    assert len(calls) == 5 and contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"grid": {"x": np.arange(41.0)}}, "grid: axis 'x' had 40 values"),
        ({"grid": {"x": np.arange(40.0)[::-1]}}, "grid: axis 'x' has other values"),
        ({"grid": {**GRID, "y": [1]}}, "grid: its axes were"),
        ({"grid": pd.DataFrame(GRID)}, "grid: it was a product"),
        ({"vectorized": False}, "vectorized=True"),
    ],
)
def test_other_sweep_is_refused(run, tmp_path, change, reason):
    run()
    before = contents(tmp_path)
    with pytest.raises(CheckpointError, match=reason):
        run(**change)
    with pytest.raises(CheckpointError, match="model: its code changed"):
        sweep(lambda x: x, GRID, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_changed_parameter_is_named(tmp_path):
    rate = 1

    def model(x):
        return rate * x

    sweep(model, GRID, checkpoint=tmp_path)
    rate = 2
    with pytest.raises(CheckpointError, match="its `rate` changed"):
        sweep(model, GRID, checkpoint=tmp_path)


def test_a_deadline_is_no_part_of_the_model(tmp_path, calls):
    deadline, limits = 16, {"calls": 3, "rate": 2}

    def model(x):
        if x[0] >= deadline:
            raise KeyboardInterrupt
        if len(calls) >= limits["calls"]:
            raise TimeoutError("out of time")
        calls.append(x[0])
        return limits["rate"] * x

    run = functools.partial(sweep, model, GRID, checkpoint=tmp_path, chunk_size=8, workers=1)
    with pytest.raises(KeyboardInterrupt):
        run()
    deadline = 99
    with pytest.raises(TimeoutError):
        run()
    limits["calls"] = 99
    np.testing.assert_array_equal(run()["value"], 2 * GRID["x"])
    assert calls == [0, 8, 16, 24, 32]
    limits["rate"] = 3
    with pytest.raises(CheckpointError, match="`limits` changed"):
        run()


def test_model_that_never_ran_does_not_claim_the_folder(run, tmp_path):
    with pytest.raises(TypeError):
        sweep(lambda typo: typo, GRID, checkpoint=tmp_path)
    assert run()["root"][4] == 2


def test_later_format_and_plain_file_are_refused(run, tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(CheckpointError, match="format 2"):
        run()
    with pytest.raises(CheckpointError, match="is a file"):
        run(checkpoint=tmp_path / "manifest.json")


def test_format_1_is_still_read(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/checkpoint-1", tmp_path / "run")
    sweep_models.FIXTURE_CALLS.clear()
    with pytest.warns(SweepWarning, match="2 unstable"):
        result = sweep(
            sweep_models.fixture_family(4.0), sweep_models.FIXTURE_GRID, checkpoint=folder
        )
    assert sweep_models.FIXTURE_CALLS == [[1.0, 1.0]]  # the chunk that the fixture lacks
    np.testing.assert_array_equal(result["scaled"], [[2, 2], [3, 3], [np.nan] * 2])
    assert result["tail"].sel(arrivals=0.5, policy="b", level=2) == 1 / 16
    assert result["name"][0, 1] == "b!" and result["status"][2, 0] == Status.UNSTABLE
