from .._fluid.model import Queue
from .._input import Array, Shape
from .._options import Options
from .._solution import Facts
from .runtime import Kernel

DEEPEST: int

class LevelGenerator(Kernel):
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        generator: Array,
        rates: Array,
        result: Array,
    ) -> None: ...

class Solve(Kernel):
    filling: int
    moving: int
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        generator: Array,
        rates: Array,
        facts: Facts,
        result: Array,
    ) -> None: ...

class Unbounded(Kernel):
    def __init__(
        self, queue: Queue, start: Array, k: Array, end: Array, weights: Array, atoms: Array
    ) -> None: ...

class Bounded(Kernel):
    def __init__(self, queue: Queue, capacity: Array, depth: Array, result: Array) -> None: ...

class BoundedCurves(Bounded):
    def __init__(
        self, queue: Queue, capacity: Array, depth: Array, result: Array, shares: Array
    ) -> None: ...

class BoundedQuantile(Bounded):
    def __init__(
        self, queue: Queue, capacity: Array, depth: Array, result: Array, below: Array, above: Array
    ) -> None: ...

class BoundedMoments(Bounded):
    def __init__(
        self,
        queue: Queue,
        capacity: Array,
        depth: Array,
        result: Array,
        from_top: bool,
        units: Array,
    ) -> None: ...
