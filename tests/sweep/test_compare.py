"""The table of methods."""

import numpy as np
import pytest
import workloads

import skipfree
from skipfree import ModelError, _chains, _compare, _fluid, _qbd, compare

BLOCKS = workloads.skip_free(3, 5, 0.6)


@pytest.fixture(autouse=True)
def one_run_each(monkeypatch):
    monkeypatch.setattr(_compare, "_REPEATS", 1)


@pytest.mark.parametrize(
    ("solver", "model", "methods"),
    [
        ("solve_qbd", workloads.qbd(3, 0.5), _qbd.METHODS),
        ("solve_qbd", workloads.qbd_sweep(2, 3), _qbd.METHODS),
        ("solve_mg1", [BLOCKS], _chains.MG1_METHODS),
        ("solve_gim1", [workloads.skip_free(3, 9, 1.2)], _chains.GIM1_METHODS),
        ("solve_nsf", [BLOCKS, 2], _chains.NSF_METHODS),
        ("solve_fluid", workloads.fluid(4, 0.5), _fluid.METHODS),
    ],
)
def test_every_method_agrees(solver, model, methods):
    table = compare(getattr(skipfree, solver), *model)
    assert table["method"].tolist() == table.index.tolist() == list(methods)
    assert (table["status"] == "success").all(), table["error"].tolist()
    assert table["distance"].max() < 1e-9 and table.loc["auto", "distance"] == 0


def test_distance_is_from_the_full_precision_answer():
    table = compare(skipfree.solve_qbd, 2, -3, 1, methods=["natural"], tol=1e-3)
    rough = skipfree.solve_qbd(2, -3, 1, method="natural", tol=1e-3)
    np.testing.assert_allclose(
        table.loc["natural", "distance"], abs(1 - rough.G.item()), atol=1e-15
    )
    assert table.loc["natural", "iterations"] == rough.iterations


def test_failures_are_rows():
    table = compare(skipfree.solve_qbd, 1, -3, 2, methods=["natural", "cr"], max_iter=10)
    assert table["status"].tolist() == ["success", "not_converged", "success"]
    assert (
        np.isnan(table.loc["natural", "distance"]) and "max_iter" in table.loc["natural", "error"]
    )


def test_bad_input():
    for message, call in {
        "sums to": lambda: compare(skipfree.solve_qbd, 2, -4, 1),
        "pass one of": lambda: compare(len, []),
        "choose from": lambda: compare(skipfree.solve_qbd, 2, -3, 1, methods=["crr"]),
        "`tol` is -1": lambda: compare(skipfree.solve_qbd, 2, -3, 1, tol=-1),
        "sets `method`": lambda: compare(skipfree.solve_qbd, 2, -3, 1, method="cr"),
    }.items():
        with pytest.raises(ModelError, match=message):
            call()
