"""The SMCSolver functions against their equations and against chains solved directly."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from scipy import io, sparse
from support import stationary_vector

import skipfree
from skipfree import ConvergenceError, ModelError, UnstableError
from skipfree.compat import smcsolver as smc
from skipfree.compat._arguments import ROUTINES


def chain(weights, rows=2, seed=0):
    """Stochastic blocks whose rows have about these shares."""
    blocks = np.random.default_rng(seed).uniform(0.5, 1, (len(weights), rows, 2))
    blocks *= np.reshape(weights, (-1, 1, 1))
    return blocks / blocks.sum(axis=(0, 2))[:, None]


QBD, MG1, GIM1 = chain([5, 2, 2]), chain([12, 2, 2, 1]), chain([3, 2, 2, 3])
MODES = [(name, mode) for name, (modes, _) in ROUTINES.items() for mode in modes]


def minimal(blocks, right=True):
    x = np.zeros(blocks.shape[1:])
    for _ in range(400):
        powers = [matrix_power(x, k) for k in range(len(blocks))]
        x = (blocks @ powers if right else powers @ blocks).sum(axis=0)
    return x


def direct(blocks, local, step, first_rows=None, first_column=None, levels=70):
    """Block k moves by step * (k - local); the first rows or first column are then replaced."""
    p = sum(np.kron(np.eye(levels, k=step * (k - local)), b) for k, b in enumerate(blocks))
    skip = 0 if first_rows is None else -len(first_rows) % 2
    p = p[skip:, skip:]
    if first_column is not None:
        p[: len(first_column), : first_column.shape[1]] = first_column
    if first_rows is not None:
        p[: len(first_rows)] = np.pad(first_rows, [(0, 0), (0, len(p) - first_rows.shape[1])])
    return stationary_vector(p)


def assert_vector(found, expected):
    assert found.ndim == 1 and 0 <= 1 - found.sum() <= 1.01e-10
    assert_allclose(found, expected[: len(found)], rtol=1e-8)


@pytest.mark.parametrize(("name", "mode"), MODES)
@pytest.mark.parametrize("stable", [True, False])
def test_every_mode(name, mode, stable):
    blocks = (QBD if stable else QBD[::-1]) if name.startswith("QBD") else MG1 if stable else GIM1
    if name.startswith("MG1"):
        assert_allclose(getattr(smc, name)(np.hstack(blocks), Mode=mode), minimal(blocks), 1e-10)
        return
    g, r, u = getattr(smc, name)(*blocks, Mode=mode)
    assert_allclose(g, minimal(blocks), rtol=1e-10)
    assert_allclose(r, minimal(blocks[::-1], right=False), rtol=1e-10)
    assert_allclose(u, blocks[1] + blocks[2] @ g, rtol=1e-10)
    g[0, 0] = 0  # ported code may assign to its results


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"method": "cr", "shift": "one"}),
        ({"Mode": "PWCR", "MaxNumIt": 30.0}, {"method": "cr", "shift": "none", "max_iter": 30}),
        ({"ShiftType": "dbl", "Verbose": 0}, {"method": "cr", "shift": "double"}),
        ({"ShiftType": "tau"}, {"method": "cr", "shift": "tau"}),
    ],
)
def test_options_choose_the_algorithm(options, expected):
    assert (smc.MG1_CR(np.hstack(MG1), **options) == skipfree.solve_mg1(MG1, **expected).G).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("QBD_CR", {"Mode": "Shift", "MaxNumIt": 50, "RAPComp": 0}),
        ("QBD_LR", {"Mode": "Shift", "MaxNumIt": 50, "RAPComp": 0}),
        ("QBD_FI", {"Mode": "U-based", "MaxNumIt": 10000, "StartValue": 0, "RAPComp": 0}),
        ("QBD_NI", {"Mode": "Sylvest", "MaxNumIt": 50, "RAPComp": 0}),
        ("QBD_IS", {"Mode": "Schur", "MaxNumIt": 50, "RAPComp": 0}),
        ("MG1_CR", {"Mode": "ShiftPWCR", "MaxNumRoot": 2048, "EpsilonValue": 1e-16}),
        ("MG1_CR", {"Mode": "PWCR", "ShiftType": "one", "MaxNumIt": 50}),
        ("MG1_FI", {"Mode": "U-Based", "ShiftType": "one", "StartValue": 0, "NonZeroBlocks": 0}),
        ("MG1_FI", {"MaxNumIt": 10000, "NonZeroBlocks": [1, 2, 3]}),
        ("MG1_NI", {"Mode": "RealSchurShift", "MaxNumIt": 50, "EpsilonValue": 1e-14}),
        ("MG1_NI", {"ShiftType": "tau"}),
        ("MG1_RR", {"Mode": "Direct", "MaxNumIt": 50}),
        ("MG1_IS", {"Mode": "Schur", "MaxNumIt": 50}),
    ],
)
def test_defaults_written_out(name, options):
    if name.startswith("QBD"):
        assert_allclose(getattr(smc, name)(*QBD, Verbose=0, **options)[0], minimal(QBD), 1e-10)
        return
    assert_allclose(getattr(smc, name)(np.hstack(MG1), Verbose=0, **options), minimal(MG1), 1e-10)
    found = smc.GIM1_R(np.hstack(GIM1), "A", name[-2:], **options)
    assert_allclose(found, minimal(GIM1, False), 1e-10)


def test_nonzero_blocks():
    spread = np.insert(MG1, 3, 0, axis=0)
    found = smc.MG1_FI(np.hstack(MG1), NonZeroBlocks=np.array([[1.0, 2.0, 4.0]]))
    assert_allclose(found, minimal(spread), 1e-10)


def test_empty_options_are_absent():
    a, empty = [0.5, 0.25, 0.25], {"Boundary": [], "MaxNumComp": [], "Verbose": 0}
    expected = smc.MG1_pi([], a, 1)
    assert_allclose(smc.MG1_pi([], a, 1, InputPiZero=[], **empty), expected)
    assert_allclose(smc.NSF_pi([], a, 1, FirstBlockRow=[], **empty), expected)
    assert_allclose(smc.MG1_pi([], a, 1, MaxNumComp=np.inf), expected)


def test_rounding_in_fast_rates_is_not_taken_for_discrete_time():
    assert_allclose(smc.QBD_pi(3e20, -1e20, 1 / 3 + 1e-15)[:2], [2 / 3, 2 / 9])


def test_start_value_and_iteration_limit():
    with pytest.raises(ConvergenceError):
        smc.MG1_FI(np.hstack(MG1), MaxNumIt=5, StartValue=np.zeros((2, 2)))
    assert_allclose(smc.MG1_FI(np.hstack(MG1), MaxNumIt=5, StartValue=minimal(MG1)), minimal(MG1))


@pytest.mark.parametrize("dual", "ARB")
@pytest.mark.parametrize("algorithm", ["CR", "FI", "NI", "RR", "IS"])
def test_gim1_r(dual, algorithm):
    assert_allclose(smc.GIM1_R(np.hstack(GIM1), dual, algorithm), minimal(GIM1, False), rtol=1e-10)


def test_roots_of_one_phase():
    assert_allclose(smc.QBD_Caudal(0.5, 0.3, 0.2), 0.4)
    assert_allclose([smc.QBD_Caudal(2, -7, 5, Dual=dual) for dual in (0, 1)], [1, 0.4])
    assert_allclose(smc.MG1_Decay([0.75, 0, 0, 0.25]), (13**0.5 - 1) / 2)
    assert_allclose(smc.GIM1_Caudal([0.5, 0, 0, 0.5]), (5**0.5 - 1) / 2)
    assert_allclose(smc.GIM1_Caudal([0.75, 0, 0, 0.25], Dual=1), 2 / (13**0.5 - 1))
    assert smc.MG1_Decay([0.5, 0.5]) == np.inf
    with pytest.raises(UnstableError):
        smc.MG1_Decay([0.5, 0, 0, 0.5])


@pytest.mark.parametrize("continuous", [False, True])
def test_qbd_pi(continuous):
    down, local, up = QBD[0], QBD[1] - continuous * np.eye(2), QBD[2]
    r = smc.QBD_CR(down, local, up)[1]
    assert_vector(
        smc.QBD_pi(down, down + local, r), direct(QBD, 1, 1, None, np.vstack([down + local, down]))
    )
    row, back = np.array([[0.5 - continuous, 0.2, 0.3]]), down.sum(axis=1, keepdims=True)
    found = smc.QBD_pi(back, row[:, :1], r, Boundary=np.vstack([row[:, 1:], local + r @ down]))
    assert_vector(found, direct(QBD, 1, 1, row, np.vstack([[0], back])))


def test_mg1_pi():
    a, g, b = np.hstack(MG1), minimal(MG1), np.hstack(chain([1, 2, 3, 1, 1]))
    for empty in ([], None, np.zeros((0, 0))):
        assert_vector(smc.MG1_pi(empty, a, g), direct(MG1, 1, 1, a))
    assert_vector(smc.MG1_pi(b, a, g), direct(MG1, 1, 1, b))
    row, back = np.full((1, 5), 0.2), MG1[0].sum(axis=1, keepdims=True)
    expected = direct(MG1, 1, 1, row, np.vstack([[0], back]))
    assert_vector(smc.MG1_pi(row, a, g, Boundary=back), expected)


def test_gim1_pi():
    r, b = minimal(GIM1, False), np.vstack([GIM1[k:].sum(axis=0) for k in (1, 2, 3)])
    assert_vector(smc.GIM1_pi(b, r), direct(GIM1, 1, -1, None, b))
    row, b = np.array([[0.5, 0.2, 0.3]]), np.vstack([[0.5], b[2:].sum(axis=1, keepdims=True)])
    found = smc.GIM1_pi(b, r, Boundary=np.vstack([row[:, 1:], *GIM1[1:]]))
    assert_vector(found, direct(GIM1, 1, -1, row, b))


def test_non_skip_free():
    blocks = chain([6, 3, 2, 1, 1])
    a, b = np.hstack(blocks), np.hstack(chain([1, 1, 1], rows=4))
    band = np.vstack([np.pad(a, [(0, 0), (0, 2)]), np.pad(a, [(0, 0), (2, 0)])])
    g = smc.NSF_GHT(a, 2)
    assert_allclose(g, minimal(np.array(np.hsplit(band, 3))), rtol=1e-10)
    assert_allclose(smc.NSF_GHT(a, 2, FirstBlockRow=1), g[:2])
    assert_vector(smc.NSF_pi([], a, g), direct(blocks, 2, 1, np.vstack([a, a])))
    assert_vector(smc.NSF_pi(b, a, g[:2], FirstBlockRow=1), direct(blocks, 2, 1, b))


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: smc.QBD_pi(0.5, 0.75, 0.5, **options),
        lambda **options: smc.GIM1_pi([0.75, 0.5], 0.5, **options),
        lambda **options: smc.MG1_pi([0.75, 0.25], [0.5, 0.25, 0.25], 1, **options),
        lambda **options: smc.NSF_pi([0.75, 0.25], [0.5, 0.25, 0.25], 1, **options),
    ],
)
def test_cutting_off_mass_warns(call):
    with pytest.warns(UserWarning, match="MaxNumComp=3 cuts off .* 0.125") as caught:
        assert_allclose(call(MaxNumComp=3), [0.5, 0.25, 0.125])
    assert caught[0].filename == __file__
    assert len(call()) == len(call(MaxNumComp=34)) == len(call(MaxNumComp=10**15)) == 34


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: smc.QBD_NI(*QBD, Mode="Estimat"), "Mode='Estimat'"),
        (lambda: smc.QBD_CR(*QBD, Verbose=1), "history=True"),
        (lambda: smc.QBD_CR(*QBD, RAPComp=1), "RAPComp"),
        (lambda: smc.QBD_CR(*QBD, StartValue=np.eye(2)), "StartValue"),
        (lambda: smc.QBD_IS(*QBD, MaxNumIt=9), "does not iterate"),
        (lambda: smc.QBD_FI(*QBD, StartValue=1), "`StartValue` has shape"),
        (lambda: smc.MG1_FI(np.hstack(MG1), NonZeroBlocks=[1, 3, 2]), "NonZeroBlocks"),
        (lambda: smc.MG1_FI(np.hstack(MG1), NonZeroBlocks=[1, 2, 1e15]), "memory"),
        (lambda: smc.QBD_pi(1, -1 + 1e-12, 1 - 1e-12, MaxNumComp=10**15), "lower `MaxNumComp`"),
        (lambda: smc.QBD_LR(*QBD, MaxNumIt=0), "MaxNumIt"),
        (lambda: smc.MG1_CR(np.hstack(MG1), Mode="PWCR", ShiftType="tau"), "does not shift"),
        (lambda: smc.MG1_CR(np.hstack(MG1), ShiftType="double"), "'dbl'"),
        (lambda: smc.MG1_CR(MG1), "np.hstack"),
        (lambda: smc.MG1_CR(np.vstack(MG1)), "side by side"),
        (lambda: smc.GIM1_R(np.hstack(GIM1), "X", "CR"), "Dual"),
        (lambda: smc.GIM1_R(np.hstack(GIM1), "A", "LR"), "Algor"),
        (lambda: smc.MG1_pi([], np.hstack(MG1), np.eye(2)), "not the minimal solution"),
        (lambda: smc.MG1_pi([0.5, 0.25, 0.25], np.hstack(MG1), minimal(MG1)), "`Boundary`"),
        (lambda: smc.MG1_pi([], np.hstack(MG1), minimal(MG1), InputPiZero=1), "InputPiZero"),
        (lambda: smc.QBD_pi(0.75, 0.5, 0.5), "do not form a chain"),
        (lambda: smc.QBD_pi(np.nan, 0.75, 0.5), "do not form a chain"),
        (lambda: smc.QBD_pi(2, -1, np.nan), "finite"),
        (lambda: smc.QBD_pi(2 * np.eye(2), -np.eye(2), np.eye(2) / 2), "not unique"),
        (lambda: smc.GIM1_pi(np.hstack(GIM1), np.eye(2) / 2), r"need \(2, 2\)"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ModelError, match=words):
        call()


def test_unstable_chains_have_no_vector():
    with pytest.raises(UnstableError):
        smc.QBD_pi(0.25, 0.5, smc.QBD_CR(0.25, 0.25, 0.5)[1])
    with pytest.raises(UnstableError):
        smc.MG1_pi([], np.hstack(GIM1), minimal(GIM1))


def test_arguments_straight_from_a_mat_file(tmp_path):
    a = np.hstack(chain([6, 3, 2, 1, 1]))
    io.savemat(tmp_path / "m.mat", {"A": a, "N": 2.0, "B": [], "Dual": "R"})
    data = io.loadmat(tmp_path / "m.mat")
    data["A"] = sparse.csc_array(data["A"])
    g = smc.NSF_GHT(data["A"], data["N"])
    assert_allclose(smc.NSF_pi(data["B"], data["A"], g), smc.NSF_pi([], a, g))
    assert_allclose(smc.GIM1_R(data["A"], data["Dual"]), smc.GIM1_R(a, "R"))


def test_reached_as_an_attribute():
    subprocess.run(
        [sys.executable, "-c", "import skipfree; skipfree.compat.smcsolver.QBD_CR"], check=True
    )
