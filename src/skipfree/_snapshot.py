"""Keeping a solver's input for later questions, such as the stationary distribution."""

from typing import Any

import numpy as np

from ._errors import ModelError
from ._input import Array, compact
from ._kernels.runtime import digest

COPY_LIMIT = 32 << 20
"""Bytes of input that are copied. More is only referred to, and checked before each use."""


def _fingerprint(array: Array) -> int:
    value = 0
    walk: Any = np.nditer
    flags = ["external_loop", "buffered", "zerosize_ok"]
    for chunk in walk(array, flags, ["readonly", "contig"], buffersize=1 << 17):
        value = digest(chunk, value)
    return value


class Snapshot:
    """Arrays as they were when given, or an error if that can no longer be had."""

    def __init__(self, *arrays: Array) -> None:
        parts = [compact(array) for array in arrays]
        self._shapes = [array.shape for array in arrays]
        self._marks: list[int] | None = None
        if sum(part.nbytes for part in parts) <= COPY_LIMIT:
            self._parts = [part.copy() for part in parts]
        else:
            self._parts = [part.view() for part in parts]
            self._marks = [_fingerprint(part) for part in parts]

    def unchecked(self) -> list[Array]:
        """Return the arrays, without asking whether the caller has edited them since."""
        return [
            part if part.shape == shape else np.broadcast_to(part, shape)
            for part, shape in zip(self._parts, self._shapes, strict=True)
        ]

    def arrays(self) -> list[Array]:
        """Return the arrays."""
        if self._marks is not None and self._marks != [_fingerprint(p) for p in self._parts]:
            raise ModelError(
                f"the input was edited after it was solved, and at over {COPY_LIMIT >> 20} MB it "
                "had not been copied; solve it again, or pass a copy"
            )
        return self.unchecked()

    def __getstate__(self) -> dict[str, Any]:
        self.arrays()
        return {**self.__dict__, "_marks": None}
