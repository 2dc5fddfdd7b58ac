"""QBDs against LINE, BuTools and batched NumPy, and against the rate of dgemm."""

import numpy as np
import workloads
from harness import Row, agrees, race, seconds
from line_solver.lib.thirdparty import smc
from line_solver.lib.thirdparty.butools.mam.qbd import QBDFundamentalMatrices
from scipy.linalg.blas import dgemm

from skipfree import solve_qbd

SAMPLE = 25  # models of a sweep, evenly spaced, on which the peers are timed


def ours(model, **keywords):
    solution = solve_qbd(*model, **keywords)
    return solution.G, solution.R


def peers(models):
    """Calls that each return [(G, R), ...] for those models."""
    matrices = [[np.asmatrix(block) for block in model] for model in models]
    return {
        "LINE": lambda: [(x["G"], x["R"]) for x in (smc.qbd_cr(*model) for model in models)],
        "BuTools": lambda: [QBDFundamentalMatrices(*model, "GR") for model in matrices],
    }


def numpy_reduction(down, local, up):
    """Plain cyclic reduction, with NumPy looping over the batch."""
    m, d, a, f, first = down.shape[-1], down, local, up, local
    while np.abs(f).max() > 1e-15:
        solved = np.linalg.solve(-a, np.concatenate([d, f], axis=-1))
        from_down, from_up = d @ solved, f @ solved
        a, first = a + from_down[..., m:] + from_up[..., :m], first + from_up[..., :m]
        d, f = from_down[..., :m], from_up[..., m:]
    times = np.linalg.inv(-first)
    return times @ down, up @ times


def single(m, target):
    model = workloads.qbd(m)
    return race(
        f"one QBD, m = {m}",
        lambda: ours(model),
        peers([model]),
        target,
        check=lambda mine, theirs: agrees(theirs[0], mine, 1e-9),
    )


def sweep(m, count, target):
    model, picks = workloads.qbd_sweep(m, count), np.linspace(0, count - 1, SAMPLE).astype(int)
    yield race(
        f"QBD sweep per model, m = {m}",
        lambda: ours(model),
        peers([[block[i] for block in model] for i in picks]),
        target,
        check=lambda mine, theirs: agrees(theirs, np.stack(mine, axis=1)[picks], 1e-9),
        per=count,
        peer_per=SAMPLE,
    )
    few = [block[::10].copy() for block in model]
    yield race(
        f"  the same against batched NumPy, m = {m}",
        lambda: ours(model),
        {"NumPy": lambda: numpy_reduction(*few)},
        None,
        check=lambda mine, theirs: agrees(theirs, np.array(mine)[:, ::10], 1e-9),
        per=count,
        peer_per=len(few[0]),
    )
    solution = solve_qbd(*model)
    solve, mean = seconds(lambda: ours(model), lambda: solution.stationary().mean())
    yield Row(f"  stationary().mean() over the solve, m = {m}", mean / solve, "", 1, True)


def two_workers():
    model = workloads.qbd_sweep(16, 20_000)
    return race(
        "QBD sweep, workers=2 against 1, m = 16",
        lambda: ours(model, workers=2),
        {"workers=1": lambda: ours(model)},
        1.7,
        check=np.array_equal,
        per=20_000,
        peer_per=20_000,
        rounds=7,
    )


def share_of_dgemm(m):
    model = workloads.qbd(m)
    # A step is an inverse and six products, and the last step has only two of those. The drift,
    # the last inverse, G, R, U and the residual are six more. Each counts 2 m^3.
    flops = 2 * m**3 * (7 * int(solve_qbd(*model).iterations) + 2)
    a, c = np.asfortranarray(model[0]), np.empty((m, m), order="F")
    solve, product = seconds(lambda: ours(model), lambda: dgemm(1.0, a, a, c=c, overwrite_c=True))
    rate, best = flops / solve, 2 * m**3 / product
    against = f"{rate / 1e9:.1f} of {best / 1e9:.1f} Gflop/s"
    target = 75 if m >= 128 else None
    return Row(f"share of dgemm's rate, m = {m}", 100 * rate / best, "%", target, against=against)


def run():
    for m, target in ((4, 20), (16, 8), (64, 2.5), (256, 1.4)):
        yield single(m, target)
    for m, count, target in ((4, 50_000, 500), (8, 20_000, 110), (16, 5_000, 20)):
        yield from sweep(m, count, target)
    yield two_workers()
    for m in (64, 128, 256, 512):
        yield share_of_dgemm(m)
