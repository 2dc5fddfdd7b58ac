from typing import Any

from .._input import Array

AVAILABLE: tuple[str, ...]
ACTIVE: str
WIDTH: int

class Cancelled(BaseException): ...

class Kernel:
    shape: tuple[int, ...]
    count: int
    observer: Any
    cancelled: bool
    def run(
        self,
        first: int,
        end: int,
        status: Array,
        iterations: Array,
        lanes: bool,
        stop_early: bool,
        sees_signals: bool,
    ) -> bool: ...

def digest(words: Array, seed: int) -> int: ...
