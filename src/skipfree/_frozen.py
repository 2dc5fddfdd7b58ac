"""The base of everything that users get back."""

from typing import Any, NoReturn

import numpy as np


def read_only(value: Any) -> Any:
    """Return `value`, locked against writing if it is an array."""
    if type(value) is np.ndarray:
        value.setflags(write=False)
    return value


class Frozen:
    """An object whose public attributes cannot be set, and whose arrays are read-only.

    Constructors fill it through `_set`. Private attributes stay free, for caches.
    """

    def _set(self, **fields: Any) -> None:
        for value in fields.values():
            if type(value) is np.ndarray:
                value.setflags(write=False)
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            self.__delattr__(name)
        object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable: `{name}` cannot be changed")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)
