"""What this installation runs on."""

import platform
import sys
from typing import Any

from ._options import one_of


def show_config(mode: str = "stdout") -> dict[str, Any] | None:
    """Print the builds and libraries in use, or return them if `mode` is "dicts", as SciPy does.

    "simd" is the instruction set of the kernels: the best that the processor has, or the one named
    by the environment variable ``SKIPFREE_SIMD`` ("portable", "avx2" or "avx512") before the first
    use. "fft" is the library behind pointwise cyclic reduction.
    """
    import numpy
    import scipy

    from . import __version__
    from ._kernels import runtime
    from ._pointwise.fft import backend

    config = {
        "skipfree": __version__,
        "simd": runtime.ACTIVE,
        "lanes": runtime.WIDTH,
        "fft": backend(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }
    if one_of("mode", mode, ("stdout", "dicts")) == "dicts":
        return config
    sys.stdout.writelines(f"{key:<10}{value}\n" for key, value in config.items())
    return None
