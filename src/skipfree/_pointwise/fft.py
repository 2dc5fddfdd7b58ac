"""Real transforms for the kernel: FFTW's if pyFFTW is installed, and otherwise SciPy's."""

import importlib
import os
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._input import Array

_CACHED = 1 << 14  # doubles that one call transforms, so that they stay in the second cache
_MOST = 1 << 19

# FFTW's planner is not reentrant, and a child must not be born while it runs.
_planning = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planning.acquire,
        after_in_parent=_planning.release,
        after_in_child=_planning.release,
    )


class Plan(NamedTuple):
    """Transforms of each row between two arrays. Neither scales; either may ruin its source."""

    real: Array
    spectrum: Array
    forward: Callable[[], object]
    backward: Callable[[], object]


def _fftw_plan(rows: int, length: int) -> Plan:
    import pyfftw

    # Padding keeps the rows aligned, and out of each other's cache sets.
    real = pyfftw.zeros_aligned((rows, length + 8), float, n=64)[:, :length]
    spectrum = pyfftw.zeros_aligned((rows, length // 2 + 4), complex, n=64)[:, : length // 2 + 1]
    # Measured plans would differ from run to run, and the last bits of G with them.
    flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
    forward = pyfftw.FFTW(real, spectrum, direction="FFTW_FORWARD", flags=flags, threads=1)
    backward = pyfftw.FFTW(spectrum, real, direction="FFTW_BACKWARD", flags=flags, threads=1)
    return Plan(real, spectrum, forward.execute, backward.execute)


def _scipy_plan(rows: int, length: int) -> Plan:
    from scipy.fft import irfft, rfft

    real, spectrum = np.zeros((rows, length)), np.zeros((rows, length // 2 + 1), complex)
    return Plan(
        real,
        spectrum,
        lambda: np.copyto(spectrum, rfft(real, workers=1)),
        lambda: np.copyto(real, irfft(spectrum, length, norm="forward", workers=1)),
    )


class Plans:
    """A cache that lends each plan to one thread at a time.

    Plans are kept for good, since destroying one is no safer than making one. A plan takes a
    slice of the entries, so its size does not grow with the model's.
    """

    def __init__(self, make: Callable[[int, int], Plan]) -> None:
        self._make = make
        self._idle: dict[tuple[int, ...], list[Plan]] = {}

    def borrow(self, length: int, entries: int) -> Plan:
        """Return a plan for series of that length, suited to matrices with so many entries."""
        rows = max(_CACHED // length, min(8, _MOST // length), 1)
        while rows > 8 and 2 * rows > entries or rows >= 2 * entries:
            rows //= 2
        try:
            return self._idle.setdefault((rows, length), []).pop()
        except IndexError:
            with _planning:
                return self._make(rows, length)

    def give_back(self, plan: Plan) -> None:
        """End the loan of a plan."""
        self._idle[plan.real.shape].append(plan)


_PLANS = {"pyfftw": Plans(_fftw_plan), "scipy.fft": Plans(_scipy_plan)}


def backend() -> str:
    """Return the name of the module that does the transforms: "pyfftw" or "scipy.fft"."""
    with _planning:
        try:
            return importlib.import_module("pyfftw").__name__
        except ImportError:
            return importlib.import_module("scipy.fft").__name__


def plans() -> Plans:
    """Return the plans of that module."""
    return _PLANS[backend()]
