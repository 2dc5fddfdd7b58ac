"""The forms of input that must work, and the mistakes that must be named."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import workloads
from support import assert_entrywise

from skipfree import ModelError, Status, _snapshot, fill_diagonal, solve_qbd

DOWN = np.array([[4.0, 1], [0, 3]])
LOCAL = np.array([[-8.0, 2], [1, -6]])
UP = np.array([[1.0, 0], [1, 1]])


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)


FORMS = {
    "lists": np.ndarray.tolist,
    "integers": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "real complex": lambda a: a.astype(complex),
    "matrix": lambda a: a.view(np.matrix),
    "frame": pd.DataFrame,
    "sparse array": scipy.sparse.csr_array,
    "sparse matrix": scipy.sparse.coo_matrix,
    "fortran": np.asfortranarray,
    "swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "unaligned": unaligned,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form):
    expected = solve_qbd(DOWN, LOCAL, UP)
    down, local, up = map(FORMS[form], (DOWN, LOCAL, UP))
    solution = solve_qbd(down, local, up)
    assert type(solution.G) is np.ndarray
    np.testing.assert_array_equal(solution.G, expected.G)
    assert solution.stationary().mean() == expected.stationary().mean()
    assert_entrywise(solve_qbd(down, local, [UP] * 9).R[5], expected.R, 1e-15)


def test_float32_rounding_is_absorbed_by_the_diagonal():
    model = workloads.qbd(6)
    solution = solve_qbd(*(block.astype(np.float32) for block in model))
    assert_entrywise(solution.G.sum(axis=1), 1, 1e-14)
    assert_entrywise(solution.stationary().mean(), solve_qbd(*model).stationary().mean(), 1e-5)


def test_batch_axes_broadcast():
    downs, ups = DOWN * np.arange(1, 4)[:, None, None, None], UP * np.arange(5)[:, None, None] / 5
    solution = solve_qbd(downs, fill_diagonal(LOCAL, downs, ups), ups)
    assert solution.G.shape == (3, 5, 2, 2)
    for i, j in np.ndindex(3, 5):
        one = solve_qbd(downs[i, 0], fill_diagonal(LOCAL, downs[i, 0], ups[j]), ups[j])
        assert_entrywise(solution.R[i, j], one.R, 1e-14)


def test_an_empty_batch():
    solution = solve_qbd(np.empty((0, 3, 2, 2)), LOCAL, UP)
    assert solution.G.shape == (0, 3, 2, 2)
    assert solution.recurrence.shape == solution.stationary().mean().shape == (0, 3)
    assert solution.stationary().ppf([0.5, 0.9]).shape == (0, 3, 2)


def test_zero_stands_for_an_empty_block():
    local = fill_diagonal(LOCAL, DOWN)
    assert_entrywise(solve_qbd(DOWN, local, 0).G, np.linalg.solve(-local, DOWN), 1e-15)


def edited(block, i, j, value):
    block = block.astype(type(value))
    block[i, j] = value
    return block


THIRD = np.full((1, 1), 0.333)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ((DOWN, edited(LOCAL, 1, 1, np.nan), UP), "`local` row 1, column 1 is NaN"),
        ((DOWN, edited(LOCAL, 1, 1, -np.inf), UP), "`local` row 1, column 1 is infinite"),
        ((DOWN, LOCAL, edited(UP, 0, 1, np.inf)), "`up` row 0, column 1 is infinite"),
        ((edited(DOWN, 0, 1, 1j), LOCAL, UP), "`down` is complex"),
        ((edited(DOWN, 1, 0, -1.0), LOCAL, UP), r"`down` row 1, column 0 is negative \(-1\)"),
        ((DOWN, LOCAL, np.eye(3)), r"\(2, 2\), \(2, 2\) and \(3, 3\)"),
        ((DOWN[:1], LOCAL, UP), "square"),
        (([1, 2], [-3, -4], [2, 2]), "None, None"),
        (([DOWN] * 2, [LOCAL] * 3, UP), "do not broadcast"),
        (([[1, 2], [3]], LOCAL, UP), "rectangular"),
        (("abc", LOCAL, UP), "real numbers"),
        ((None, LOCAL, UP), "real numbers"),
        ((np.empty((0, 0)),) * 3, "at least one phase"),
        ((THIRD, THIRD, THIRD), "sums to 0.999, not 1.*row_tol=0.01"),
        ((DOWN.T, LOCAL.T, UP.T), "columns sum to 0.*transpose"),
        ((LOCAL, DOWN, UP), "wrong order"),
        ((DOWN, LOCAL - np.eye(2), UP), "row 0.*sums to -1, not 0.*defective=True"),
        ((0.7, -0.1, 0.4), "negative"),
        ((np.diag([1, 1e-280]), np.diag([-1, -1e-280]), 0), "1e250"),
        (([DOWN, DOWN, 2 * DOWN], LOCAL, UP), "batch index 2: row 0"),
    ],
)
def test_mistakes_are_named(model, words):
    with pytest.raises(ModelError, match=words):
        solve_qbd(*model)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "qr"},
        {"shift": "one"},
        {"shift": "left"},
        {"start": DOWN},
        {"tol": -1},
        {"tol": float("nan")},
        {"max_iter": 0},
        {"max_iter": 2.5},
        {"row_tol": "small"},
        {"on_error": "ignore"},
        {"workers": 0},
        {"callback": 3},
        {"defective": "no"},
    ],
)
def test_keywords_that_cannot_be_honoured(keywords):
    with pytest.raises(ModelError, match=next(iter(keywords))):
        solve_qbd(DOWN, LOCAL, UP, **keywords)


def test_row_tol_admits_rounding_and_defective_does_not_admit_gain():
    assert_entrywise(solve_qbd(THIRD, THIRD, THIRD, row_tol=0.01).U, [[0.667]], 1e-15)
    with pytest.raises(ModelError, match="sums to 1.2"):
        solve_qbd(0.4, 0.4, 0.4, defective=True)


def test_a_bad_model_costs_only_itself():
    down, local, up = workloads.qbd_sweep(4, 30)
    clean = solve_qbd(down, local, up)
    down[3, 0, 0], local[11, 1, 2], up[29] = np.nan, -1, np.inf
    solution = solve_qbd(down, local, up, on_error="nan")
    bad = np.isin(np.arange(30), [3, 11, 29])
    np.testing.assert_array_equal(solution.status, np.where(bad, Status.INVALID, Status.SUCCESS))
    np.testing.assert_array_equal(solution.R, np.where(bad[:, None, None], np.nan, clean.R))
    np.testing.assert_array_equal(solution.recurrence == "unknown", bad)
    for question in (lambda d: d.mean(), lambda d: d.ppf(0.9), lambda d: d.decay_rate):
        expected = np.where(bad, np.nan, question(clean.stationary()))
        np.testing.assert_array_equal(question(solution.stationary()), expected)


def test_input_is_neither_changed_nor_depended_on():
    model = [block.copy() for block in (DOWN, LOCAL, UP)]
    solution = solve_qbd(*model)
    np.testing.assert_array_equal(model, [DOWN, LOCAL, UP])
    assert all(block.flags.writeable for block in model)
    model[0][:] = 0
    assert solution.stationary().mean() == solve_qbd(DOWN, LOCAL, UP).stationary().mean()


def test_an_edit_to_input_too_large_to_copy_is_noticed(monkeypatch):
    monkeypatch.setattr(_snapshot, "COPY_LIMIT", 0)
    model = workloads.qbd_sweep(3, 7)
    solution = solve_qbd(*model)
    assert solution.stationary().success.all()
    model[2][6, 2, 2] *= 1 + 1e-15
    with pytest.raises(ModelError, match="edited"):
        solution.stationary()


def test_fill_diagonal():
    np.testing.assert_array_equal(fill_diagonal(LOCAL + np.eye(2), DOWN, UP), LOCAL)
    np.testing.assert_array_equal(fill_diagonal(0, [[0.25, 0.5]], discrete=True), [[0.25]])
    with pytest.raises(ModelError, match="over 1"):
        fill_diagonal(0, 2, discrete=True)
    with pytest.raises(ModelError, match="rows"):
        fill_diagonal(LOCAL, np.eye(3))
