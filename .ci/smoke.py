"""Checks an installed package: each family against a closed form, and the files for typing."""

from importlib.resources import files

from numpy.testing import assert_allclose

import skipfree
from skipfree import MAP, PH, Deterministic

skipfree.show_config()
assert_allclose(skipfree.solve_qbd(1, -1.95, 0.95).stationary().mean(), 19)
for method in ("auto", "cr", "newton"):
    g = skipfree.solve_mg1([0.6, 0, 0, 0.4], method=method).G
    assert_allclose(g, (7**0.5 - 1) / 2)
assert_allclose(skipfree.solve_fluid([[-1, 1], [2, -2]], [1, -1]).Psi, 0.5)
assert_allclose(skipfree.solve_queue(MAP.poisson(0.5), PH.exponential(1)).waiting.mean(), 1)
assert_allclose(skipfree.solve_queue(MAP.poisson(0.5), Deterministic(1)).waiting.mean(), 0.5)
for name in ("py.typed", "__init__.pyi", "_kernels/runtime.pyi"):
    assert (files("skipfree") / name).is_file(), name
