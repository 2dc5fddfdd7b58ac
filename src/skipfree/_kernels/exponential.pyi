from .._input import Array, Shape
from .runtime import Kernel

class Absorbing(Kernel):
    def __init__(self, shape: Shape, moves: Array, exits: Array) -> None: ...

class Occupation(Absorbing):
    def __init__(self, shape: Shape, moves: Array, exits: Array, result: Array) -> None: ...

class PerronRoot(Kernel):
    def __init__(self, shape: Shape, given: Array, result: Array) -> None: ...

class Evolve(Absorbing):
    def __init__(
        self,
        shape: Shape,
        moves: Array,
        exits: Array,
        start: Array,
        points: Array,
        weights: Array,
        result: Array,
    ) -> None: ...

class Quantile(Absorbing):
    def __init__(
        self,
        shape: Shape,
        moves: Array,
        exits: Array,
        start: Array,
        below: Array,
        above: Array,
        result: Array,
    ) -> None: ...
