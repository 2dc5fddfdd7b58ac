"""Queue lengths of a bursty MAP/PH/1 queue at 100,000 loads, from one batched call."""

import time

import numpy as np

import skipfree

# Arrivals switch between a lull and a burst; service is Erlang of order 2 with mean 1.
switching = np.array([[-0.01, 0.01], [0.04, -0.04]])
arrivals_per_load = np.diag([0.5, 3.0])
stages = np.array([[-2.0, 2.0], [0.0, -2.0]])
first, finishing = np.array([[1.0, 0.0]]), np.array([[0.0], [2.0]])

loads = np.linspace(0.05, 0.95, 100_000)
load, eye = loads[:, None, None], np.eye(2)
up = load * np.kron(arrivals_per_load, eye)
down = np.kron(eye, finishing @ first)
local = skipfree.fill_diagonal(np.kron(switching, eye) + np.kron(eye, stages), down, up)
# An empty system has no service phase, so level 0 is smaller than the others.
empty = skipfree.BoundaryLevel(
    local=switching - load * arrivals_per_load,
    up=load * np.kron(arrivals_per_load, first),
    down=np.kron(eye, finishing),
)
solve_qbd, config = skipfree.solve_qbd, skipfree.show_config("dicts")

start = time.perf_counter()
solution = solve_qbd(down, local, up)
solved = time.perf_counter()
length = solution.stationary(empty)
mean, percentile = length.mean(), length.ppf(0.999)
finished = time.perf_counter()

print(" load   mean length   99.9th percentile")
for i in np.linspace(0, len(loads) - 1, 10).astype(int):
    print(f"{loads[i]:5.2f}{mean[i]:14.3f}{percentile[i]:20.0f}")
print(f"\n{len(loads):,} models on one core, {config['simd']} with {config['lanes']} lanes:")
print(f"{len(loads) / (solved - start):12,.0f} models per second for G, R and U")
print(f"{len(loads) / (finished - start):12,.0f} models per second with the mean and percentile")
