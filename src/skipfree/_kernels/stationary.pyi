from .._input import Array
from .._stationary.problem import Problem
from .runtime import Kernel

class FirstLevels(Kernel):
    def __init__(self, problem: Problem, falls: Array, law: Array, r: Array) -> None: ...

class Terms(Kernel):
    def __init__(
        self,
        problem: Problem,
        down: Array | None,
        head: Array,
        forcing: Array,
        weights: Array,
        visits: Array,
    ) -> None: ...

class Walk(Kernel):
    def __init__(
        self,
        weights: Array,
        forcing: Array | None,
        first: int,
        window: Array,
        exponent: Array,
        values: Array,
        exponents: Array,
    ) -> None: ...

class Leap(Kernel):
    def __init__(
        self,
        weights: Array,
        window: Array,
        slope: Array,
        steps: Array,
        values: Array,
        exponents: Array,
    ) -> None: ...

class Decay(Kernel):
    def __init__(self, weights: Array, rate: Array) -> None: ...
