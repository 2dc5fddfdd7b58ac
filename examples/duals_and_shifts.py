"""Two duals by four shifts: the experiment of Figure 1 in Taylor and Van Houdt (2010).

A random, positive recurrent GI/M/1-type chain with 41 blocks of order 20 is solved by pointwise
cyclic reduction. The roots of unity that a step needs measure its cost. The paper's own chain was
not published, so the pattern is the same but the numbers are not.
"""

import time

import numpy as np

import skipfree

PHASES, BLOCKS = 20, 41

rng = np.random.default_rng(2010)
rates = rng.random((BLOCKS, PHASES, PHASES)) * 0.85 ** np.arange(BLOCKS)[:, None, None]
falls = np.einsum("k,kij->i", np.arange(BLOCKS - 1), rates[1:])
rates[0] *= 0.7 * falls.mean() / rates[0].sum(axis=1).mean()  # block 0 goes up: the load is 0.7
blocks = rates / rates.sum(axis=(0, 2))[:, None]

reference = skipfree.solve_gim1(blocks)
print(f"{reference.recurrence}, with a drift of {reference.drift:.3f} levels a step\n")
print(f"{'dual':<11}{'shift':<8}{'ms':>6}{'error':>9}   roots at each step")
for dual in ("ramaswami", "bright"):
    for shift in ("none", "one", "tau", "double"):
        keywords = {"method": "cr", "dual": dual, "shift": shift}
        roots = skipfree.solve_gim1(blocks, history=True, **keywords).history.roots
        start = time.perf_counter()  # of a second run, with no history and the plans made
        solution = skipfree.solve_gim1(blocks, **keywords)
        milliseconds = 1000 * (time.perf_counter() - start)
        error = np.abs(solution.R - reference.R).max()
        print(f"{dual:<11}{shift:<8}{milliseconds:6.1f}{error:9.0e}  ", *roots)
