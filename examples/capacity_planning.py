"""How many servers keep 99% of requests under a second?

Requests come in bursts: a fifth of the time, at three times the calm rate. A request takes 0.1 s
on average, and more erratically than an exponential time. For each forecast of the traffic, the
sweep finds the smallest pool that meets the target, and what a plan for Poisson traffic would miss.

    python examples/capacity_planning.py [figure.png]
"""

import sys
import warnings

import numpy as np

import skipfree
from skipfree import MAP, PH, plot

TARGET = 1.0  # seconds, for the 99th percentile of the response time
SERVICE = PH.from_moments(0.1, 2.0)
SWITCHING = [[-1 / 8, 1 / 8], [1 / 2, -1 / 2]]  # calm for 8 s and busy for 2 s, on average
SHARES = {"bursty": np.array([1, 3]) / 1.4, "Poisson": np.ones(2)}  # of the mean rate


def model(traffic, servers, rate):
    arrival = MAP.mmpp(SWITCHING, rate * SHARES[traffic])
    return {"p99": skipfree.solve_queue(arrival, SERVICE, servers=servers).sojourn.ppf(0.99)}


def draw(result, needed, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    plot.sweep(result.sel(traffic="bursty", servers=[2, 4, 6, 8]), "p99", ax=left)
    left.legend(loc="lower center", ncols=4, fontsize="small", columnspacing=1)
    left.axhline(TARGET, color="black", linestyle=":")
    left.set(title="Response time under bursty traffic", ylabel="99th percentile (s)", ylim=(0, 5))
    plot.sweep(needed, ax=right, drawstyle="steps-mid")
    right.set(title=f"Smallest pool that meets {TARGET:g} s", ylabel="servers")
    for ax in (left, right):
        ax.set_xlabel("requests per second")
    figure.savefig(path, dpi=100)


def main():
    grid = {"traffic": list(SHARES), "servers": range(1, 11), "rate": np.arange(2, 41, 2)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skipfree.SweepWarning)  # small pools are overloaded
        # The size of the chain depends on the servers, so the model takes one point at a time.
        result = skipfree.sweep(model, grid, vectorized=False)
    needed = result["servers"].where(result["p99"] <= TARGET).min("servers")

    print("requests/s  servers  if Poisson  p99 of that pool")
    for rate in (10, 20, 30, 40):
        right, naive = needed.sel(rate=rate, traffic=["bursty", "Poisson"]).values
        p99 = result["p99"].sel(traffic="bursty", servers=naive, rate=rate).item()
        print(f"{rate:10d}  {right:7.0f}  {naive:10.0f}  {p99:14.1f} s")
    if len(sys.argv) > 1:
        draw(result, needed, sys.argv[1])


if __name__ == "__main__":
    main()
