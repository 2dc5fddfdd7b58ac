"""G = V diag(z) V^-1 as a named method of `solve_mg1`."""

import numpy as np

from .._errors import SkipfreeError
from .._method import Chain, Method, Outcome
from .._options import Options


def _solve(chains: Chain, options: Options) -> Outcome:
    # Imported here so that listing the methods does not load scipy.sparse.
    from .chain import BlockChain, chain_zeros
    from .rough import rough_G

    count, _, m, _ = chains.blocks.shape
    outcome = Outcome(np.zeros((count, m, m)), np.zeros(count, np.int8), np.zeros(count, np.intc))
    for k, (blocks, leak) in enumerate(zip(chains.blocks, chains.leak, strict=True)):
        try:
            rough = rough_G(blocks, leak.any()) if options.start is None else options.start[k]
            found = chain_zeros(BlockChain(blocks, leak), rough)
            outcome.iterations[k] = found.iterations
            outcome.matrix[k] = found.G
        except SkipfreeError as error:
            outcome.status[k] = error.status
    return outcome


SPECTRAL = Method(solve=_solve, start=True, iterative=False)
