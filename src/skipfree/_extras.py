"""Lazy import of the optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Return `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{purpose} needs {package}; install it with: pip install "skipfree[{extra}]"',
            name=package,
        ) from error
