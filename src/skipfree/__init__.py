"""Solvers for structured Markov chains and stochastic fluid queues.

Each part is imported when it is first used, so that ``import skipfree`` costs next to nothing.
``__init__.pyi`` lists the same names for type checkers.
"""

import importlib

__version__ = "0.1.0"

_EXPORTS = {
    "_chains": (
        "solve_mg1",
        "solve_gim1",
        "solve_nsf",
        "MG1Solution",
        "GIM1Solution",
        "NSFSolution",
    ),
    "_compare": ("compare",),
    "_config": ("show_config",),
    "_distribution": ("ContinuousDistribution", "LevelDistribution"),
    "_errors": ("SkipfreeError", "ModelError", "ConvergenceError", "UnstableError"),
    "_fluid": ("solve_fluid", "FluidSolution", "FluidLevel"),
    "_generator": ("fill_diagonal",),
    "_processes": ("PH", "MAP", "BMAP", "Deterministic", "SemiMarkov", "superpose"),
    "_qbd": ("solve_qbd", "BoundaryLevel", "QBDSolution"),
    "_queues": ("solve_queue", "QueueSolution"),
    "_history": ("History",),
    "_status": ("Status",),
    "_sweep": ("sweep", "SweepWarning", "CheckpointError"),
}
_SUBMODULES = ("compat", "duals", "plot", "spectral")
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
