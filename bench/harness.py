"""Timing and rows for the suites. A suite is a module suite_*.py whose run() yields rows."""

import contextlib
import io
import statistics
import time
import warnings
from dataclasses import dataclass

import numpy as np


@dataclass
class Row:
    """One measured figure. It must reach `target`, or stay under it if `at_most`."""

    name: str
    value: float
    unit: str = "x"
    target: float | None = None
    at_most: bool = False
    ours: float | None = None  # seconds
    peer: float | None = None  # seconds
    against: str = ""

    @property
    def met(self):
        if self.target is None:
            return None
        return bool(self.value <= self.target if self.at_most else self.value >= self.target)


def seconds(*calls, rounds=5, least=0.05):
    """Median time of each call. The calls take turns, so that a busy spell hits all alike."""
    repeats = []
    for call in calls:
        start = time.perf_counter()
        call()
        repeats.append(max(1, int(least / (time.perf_counter() - start))))
    times = [[] for _ in calls]
    for _ in range(rounds):
        for call, count, record in zip(calls, repeats, times, strict=True):
            start = time.perf_counter()
            for _ in range(count):
                call()
            record.append((time.perf_counter() - start) / count)
    return [statistics.median(record) for record in times]


@contextlib.contextmanager
def quiet():
    """Peers print and warn."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def agrees(found, expected, tolerance):
    """Whether `found` is `expected`, to `tolerance` of the largest entry."""
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    return found.shape == expected.shape and bool(
        np.abs(found - expected).max() <= tolerance * np.abs(expected).max()
    )


def race(name, ours, peers, target, *, check, per=1, peer_per=1, rounds=5):
    """Time `ours` beside the fastest of `peers`, a dict of calls, that gives the same answer.

    `check(our_answer, peer_answer)` says whether they agree. A call of ours solves `per` models
    and a peer's `peer_per`. If no peer agrees, the run fails.
    """
    answer = ours()
    with quiet():
        right = {label: call for label, call in peers.items() if check(answer, call())}
        if not right:
            raise AssertionError(f"{name}: no peer agrees with our answer")
        mine, *theirs = seconds(ours, *right.values(), rounds=rounds)
    best, label = min(zip(theirs, right, strict=True))
    mine, best = mine / per, best / peer_per
    return Row(name, best / mine, target=target, ours=mine, peer=best, against=label)
