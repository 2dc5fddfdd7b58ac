"""M/G/1-type and GI/M/1-type chains beside LINE and BuTools, and the cost of harder models."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from harness import Row, agrees, quiet, race, seconds

import skipfree

# (phases, degree): the targets of "auto" and of "cr"
TARGETS = {(4, 20): (15, 40), (20, 40): (15, 10), (50, 40): (10, 4)}
same = partial(agrees, tolerance=1e-9)


def _line(blocks):
    from line_solver.lib.thirdparty import smc

    row = np.hstack(blocks)
    # Its Newton iteration loses to its functional one at m = 20, and is too slow to time beyond.
    solvers = (smc.mg1_fi, smc.mg1_ni) if len(row) < 20 else (smc.mg1_fi,)
    return {f"LINE {solve.__name__}": partial(solve, row) for solve in solvers}


def _pointwise(blocks):
    from line_solver.lib.thirdparty import smc
    from line_solver.lib.thirdparty.butools.mam.mg1gm1 import MG1FundamentalMatrix

    with quiet():
        matrices = [np.asmatrix(block) for block in blocks]
    return {
        "LINE mg1_cr": partial(smc.mg1_cr, np.hstack(blocks)),
        "BuTools CR": partial(MG1FundamentalMatrix, matrices),
    }


def _g(blocks, **keywords):
    return lambda: skipfree.solve_mg1(blocks, **keywords).G


def _single_models():
    for (m, degree), (auto_target, cr_target) in TARGETS.items():
        blocks, name = workloads.skip_free(m, degree), f"M/G/1 m={m} degree={degree}"
        rounds = 3 if m < 50 else 1
        pointwise = _pointwise(blocks)
        cr = race(
            f'{name} "cr"', _g(blocks, method="cr"), pointwise, cr_target, check=same, rounds=rounds
        )
        auto = race(f'{name} "auto"', _g(blocks), _line(blocks), auto_target, check=same)
        if cr.peer < auto.peer:  # then LINE's fastest may be its cyclic reduction
            peers = _line(blocks) | {"LINE mg1_cr": pointwise["LINE mg1_cr"]}
            auto = race(auto.name, _g(blocks), peers, auto_target, check=same)
        yield from (auto, cr)


def _batch(count=10_000):
    # The load falls from 0.9 to 0.45 along the batch, and the peer solves a sample of it.
    blocks = workloads.skip_free(4, 20)
    share = np.linspace(1, 0.5, count)[:, None, None, None]
    models = share * blocks
    models[:, 0] += (1 - share[:, 0]) * blocks.sum(axis=0)
    sample = [_line(model) for model in models[:: count // 10]]
    peers = {label: lambda label=label: [calls[label]() for calls in sample] for label in sample[0]}
    return race(
        f"M/G/1 m=4 degree=20, batch of {count:,}",
        _g(models),
        peers,
        150,
        check=lambda ours, theirs: same(ours[:: count // 10], theirs),
        per=count,
        peer_per=len(sample),
    )


def _gim1():
    from line_solver.lib.thirdparty import smc

    blocks = workloads.skip_free(20, 40, mean=1.1)
    peers = {
        f"LINE gim1_r_dual {dual} {algorithm}": partial(
            smc.gim1_r_dual, np.hstack(blocks), dual, algorithm
        )
        for dual, algorithm in (("B", "FI"), ("R", "FI"), ("B", "CR"))
    }
    name = 'GI/M/1 m=20 degree=40 "auto"'
    return race(name, lambda: skipfree.solve_gim1(blocks).R, peers, 15, check=same, rounds=3)


def _slowly_mixing(m, degree, mean, rate):
    """The workload, with phases that are left with probability `rate` in the place of 0.1."""
    blocks = workloads.skip_free(m, degree)
    weights = blocks.sum(axis=2, keepdims=True)
    phases = blocks.sum(axis=0)
    phases = np.eye(m) + rate / 0.1 * (phases - np.eye(m))  # which keeps their stationary law
    weights[1:] *= mean / 0.9
    weights[0] = 1 - weights[1:].sum(axis=0)
    return weights * phases


def _peak_memory(m, degree):
    """Bytes that one solution adds to a fresh process at its peak, where Linux can tell."""
    script = f"""
import skipfree, workloads
def kilobytes(field):
    return int(next(line for line in open("/proc/self/status") if field in line).split()[1])
blocks = workloads.skip_free({m}, {degree})
skipfree.solve_mg1(workloads.skip_free({m}, 20))
with open("/proc/self/clear_refs", "w") as peak:
    peak.write("5")
before = kilobytes("VmRSS")
skipfree.solve_mg1(blocks)
print(kilobytes("VmHWM") - before)
"""
    here = Path(__file__).parent
    return 1024 * int(subprocess.check_output([sys.executable, "-c", script], cwd=here))


def _ratio(name, hard, easy, target):
    for call in (hard, easy):
        if not call().residual < 1e-13:
            raise AssertionError(f"{name}: the residual is too large")
    slow, fast = seconds(hard, easy, rounds=3)
    return Row(name, slow / fast, target=target, at_most=True, ours=slow)


def _scaling():
    def solve(degree, mean=0.9, rate=0.1):
        return partial(skipfree.solve_mg1, _slowly_mixing(20, degree, mean, rate))

    name = "M/G/1 m=20"
    yield _ratio(f"{name} time, degree 400 over 40", solve(400), solve(40), 15)
    yield _ratio(f"{name} time, degree 4000 over 400", solve(4000), solve(400), 15)
    yield _ratio(
        f"{name} mixing 1e-6 time, degree 400 over 40",
        solve(400, rate=1e-6),
        solve(40, rate=1e-6),
        15,
    )
    yield _ratio(f"{name} time, load 1 - 1e-8 over 0.9", solve(40, 1 - 1e-8), solve(40), 3)
    yield _ratio(f"{name} time, mixing 1e-6 over 0.1", solve(40, rate=1e-6), solve(40), None)
    if sys.platform == "linux":
        growth = _peak_memory(20, 4000) / _peak_memory(20, 400)
        yield Row(f"{name} memory, degree 4000 over 400", growth, target=15, at_most=True)


def run():
    yield from _single_models()
    yield _batch()
    yield _gim1()
    yield from _scaling()
