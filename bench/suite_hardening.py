"""No cliffs between sizes or batch sizes, no waiting on slow lanes, no memory growth."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import workloads
from harness import Row, seconds

from skipfree import solve_qbd

# Run in a new process, where no freed memory can hide what a call takes.
PROBE = """
import numpy as np, workloads
from skipfree import *
def kilobytes(field):
    return next(int(x.split()[1]) for x in open("/proc/self/status") if x.startswith(field))
"""
MILLION_MODELS = """
down, local, up = workloads.qbd_sweep(4, 10**6)
down = np.broadcast_to(down[0].copy(), down.shape)
solve_qbd(down[:99], local[:99], up[:99])
open("/proc/self/clear_refs", "w").write("5")  # resets the peak
before = kilobytes("VmRSS")
solution = solve_qbd(down, local, up)
print((kilobytes("VmHWM") - before) * 1024 - 3 * solution.G.nbytes)
"""
MILLION_CALLS = """
qbd, blocks, fluid = workloads.qbd(3), workloads.skip_free(2, 4, 0.5), workloads.fluid(3)
def calls(rounds):
    for _ in range(rounds):
        for _ in range(65):
            solution = solve_qbd(*qbd)
        for _ in range(15):
            chain, level = solve_mg1(blocks), solve_fluid(*fluid)
        solution.stationary().ppf(0.9), chain.stationary().sf(9), level.stationary().sf(1.0)
        solve_mg1(blocks, method="cr")
        try:
            solve_qbd(1, 1, 1)
        except ModelError:
            pass
calls(200)
before = kilobytes("VmRSS")
calls(10_000)
print((kilobytes("VmRSS") - before) * 1024)
"""


def probe(code):
    command = [sys.executable, "-c", PROBE + code]
    return int(subprocess.check_output(command, cwd=Path(__file__).parent))


def times(models):
    return np.array(seconds(*(lambda x=x: solve_qbd(*x) for x in models), least=0.01))


def worst_step(name, labels, costs):
    steps = costs[1:] / costs[:-1]
    at = steps.argmax()
    return Row(name, steps[at], against=f"from {labels[at]} to {labels[at + 1]}")


def size_cliffs():
    sizes = np.arange(1, 71)
    for count in (1, 64):
        models = [workloads.qbd_sweep(m, count) for m in sizes]
        steps = np.array([solve_qbd(*model).iterations.mean() for model in models]).clip(1)
        name = f"worst rise in time per step and m^3 for one more phase, batch {count}"
        yield worst_step(name, sizes, times(models) / steps / sizes**3)


def batch_cliffs(m):
    counts = np.arange(1, 65)
    models = [[np.repeat(b[None], n, axis=0) for b in workloads.qbd(m)] for n in counts]
    name = f"worst rise in time per model for one more model, m = {m}"
    return worst_step(name, counts, times(models) / counts)


def mixed_loads(m=8, count=4096):
    light, heavy = workloads.qbd(m, 0.1), workloads.qbd(m, 1 - 1e-8)
    slow = (np.arange(count) % 8 == 0)[:, None, None]
    mixed, apart = times(
        [
            [np.where(mask, b, a) for a, b in zip(light, heavy, strict=True)]
            for mask in (slow, np.sort(slow, axis=0))
        ]
    )
    return Row("one load in 8 at 1 - 1e-8 among 0.1: interleaved over sorted", mixed / apart)


def run():
    yield from size_cliffs()
    for m in (4, 16):
        yield batch_cliffs(m)
    yield mixed_loads()
    if sys.platform == "linux":
        name = "a million QBDs, m = 4: memory beyond inputs and outputs"
        yield Row(name, probe(MILLION_MODELS) / 1e6, "MB", 100, True)
        yield Row(
            "growth of memory over a million calls", probe(MILLION_CALLS) / 1e6, "MB", 1, True
        )
