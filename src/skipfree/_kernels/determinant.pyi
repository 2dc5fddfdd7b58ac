from collections.abc import Callable

from .._input import Array

class Symbol:
    order: int
    def at(self, z: complex) -> tuple[Array, Array, Array]: ...
    def log_derivative(self, points: Array) -> Array: ...

class Polynomial(Symbol):
    def __init__(self, coefficients: Array) -> None: ...

class Function(Symbol):
    def __init__(
        self, function: Callable[[complex], tuple[Array, Array, Array]], m: int
    ) -> None: ...

class Newton:
    points: Array
    active: Array
    steps: Array
    last_step: Array
    def __init__(
        self,
        symbol: Symbol,
        starts: Array,
        *,
        deflate: bool = False,
        centre: float = 0,
        radius: float = 0,
        floor: float = 1,
        tol: float = 0,
    ) -> None: ...
    def run(self, sweeps: int) -> None: ...
    def uncertainty(self, i: int) -> tuple[float, float]: ...

def traces(values: Array, slopes: Array, sizes: Array) -> tuple[Array, Array]: ...
