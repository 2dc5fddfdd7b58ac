"""Iteration counts for Examples 1 to 4 of Bean, O'Reilly and Taylor (2005), by their rules."""

import numpy as np

import skipfree

METHODS = ("fp3", "first-exit", "last-entrance", "newton", "asmussen", "lr", "cr")
LIMIT = 50_000


def two_groups(filling, draining, among_filling, among_draining):
    """Phases that change group at rate 0.001 to each phase of the other."""
    moves = np.full((filling + draining,) * 2, 0.001)
    moves[:filling, :filling], moves[filling:, filling:] = among_filling, among_draining
    return moves, np.repeat([1, -1], [filling, draining])


EXAMPLES = {
    1: two_groups(2, 2, 0.001, 0.001),
    2: two_groups(2, 2, 100, 0.001),
    3: two_groups(2, 18, 0, 10),
    4: (
        1e-4 * np.array([[0, 1, 19, 10], [1, 0, 19, 10], [15, 15, 0, 0], [29, 1, 0, 0]]),
        [1, 1, -1, -1],
    ),
}


class Rule:
    """Stop when the row sums of Psi are near 1 or, for a transient queue, have stopped changing."""

    def __init__(self, transient):
        self.transient, self.target = transient, [0, 0] if transient else [1, 1]

    def __call__(self, psi):
        sums = [sum(row) for row in psi.tolist()]
        self.error = max(abs(sums[0] - self.target[0]), abs(sums[1] - self.target[1]))
        if self.transient:
            self.target = sums
        return self.error <= (1e-9 if self.transient else 1e-5)


for number, (moves, rates) in EXAMPLES.items():
    generator = moves - np.diag(moves.sum(axis=1))
    best = skipfree.solve_fluid(generator, rates)
    factors = best.convergence_factors()
    print(f"\nExample {number}: {best.recurrence}, drift {best.drift:.4f}")
    print(f"{'method':<14}{'iterations':>11}{'error':>12}{'factor':>9}")
    for method in METHODS:
        rule = Rule(best.recurrence == "transient")
        solution = skipfree.solve_fluid(
            generator, rates, method=method, callback=rule, max_iter=LIMIT, on_error="nan"
        )
        mark = "*" if solution.status == skipfree.Status.NOT_CONVERGED else " "
        factor = f"{factors[method]:.4f}" if method in factors else ""
        print(f"{method:<14}{solution.iterations:>10}{mark}{rule.error:>12.3e}{factor:>9}")
print("\n* stopped before the rule was met")
