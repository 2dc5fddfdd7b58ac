"""Fluid queues against BuTools, and the Sylvester iterations against the same ones on SciPy."""

import numpy as np
import workloads
from harness import agrees, race
from line_solver.lib.thirdparty.butools.mam.fluid import FluidFundamentalMatrices
from scipy.linalg import solve_sylvester

import skipfree

SWEEP, SAMPLE = 20_000, 20


def blocks(generator, rates):
    t, p = generator / np.abs(rates)[:, None], np.count_nonzero(rates > 0)
    return t[:p, :p], t[:p, p:], t[p:, :p], t[p:, p:]


def butools(models):
    """BuTools' two methods for Psi, K and U. It is handed the blocks ready made."""
    split = [[np.matrix(block) for block in blocks(*model)] for model in models]
    return {
        f"BuTools {method}": lambda method=method: [
            FluidFundamentalMatrices(*parts, "PKU", method=method)[0] for parts in split
        ]
        for method in ("CR", "ADDA")
    }


def ours(generator, rates):
    solution = skipfree.solve_fluid(generator, rates)
    return solution.Psi, solution.K, solution.U


def on_scipy(method, generator, rates, steps):
    t11, t12, t21, t22 = blocks(generator, rates)
    psi = np.zeros(t12.shape)
    for _ in range(steps):
        if method == "fp3":
            psi = solve_sylvester(t11, t22, -t12 - psi @ t21 @ psi)
        elif method == "first-exit":
            psi = solve_sylvester(t11, t22 + t21 @ psi, -t12)
        elif method == "last-entrance":
            psi = solve_sylvester(t11 + psi @ t21, t22, -t12)
        else:
            back = psi @ t21
            psi = solve_sylvester(t11 + back, t22 + t21 @ psi, back @ psi - t12)
    return psi


def sylvester_row(method, n, target):
    # A full run of a linear method at the large size takes minutes; both sides stop after 6 steps.
    model, whole = workloads.fluid(n), n < 100 or method == "newton"

    def solve():
        seen = []
        stop = None if whole else lambda _: seen.append(0) or len(seen) == 6
        return skipfree.solve_fluid(*model, method=method, callback=stop)

    steps = int(solve().iterations)
    return race(
        f"fluid {method}, n = {n}, {steps} steps",
        lambda: solve().Psi,
        {"scipy.linalg.solve_sylvester": lambda: on_scipy(method, *model, steps)},
        target,
        check=lambda found, expected: agrees(found, expected, 1e-9),
        rounds=5 if n < 100 else 1,
    )


def run():
    for n, target in ((4, 25), (20, 10), (200, 1.5)):
        model = workloads.fluid(n)
        yield race(
            f"one fluid queue, n = {n}",
            lambda model=model: ours(*model),
            butools([model]),
            target,
            check=lambda found, expected: agrees(found[0], expected[0], 1e-9),
        )
    generators, rates = workloads.fluid_sweep(8, SWEEP)
    some = slice(SWEEP // SAMPLE // 2, None, SWEEP // SAMPLE)
    yield race(
        "fluid sweep, n = 8, per model",
        lambda: ours(generators, rates),
        butools(zip(generators[some], rates[some], strict=True)),
        250,
        check=lambda found, expected: agrees(found[0][some], expected, 1e-9),
        per=SWEEP,
        peer_per=SAMPLE,
    )
    for n, target in ((20, 5), (500, 1)):
        for method in ("fp3", "first-exit", "last-entrance", "newton"):
            yield sylvester_row(method, n, target)
