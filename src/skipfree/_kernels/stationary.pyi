from .._input import Array, Shape
from .._options import Options
from .runtime import Kernel

class FirstLevels(Kernel):
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        row_tol: float,
        given: bool,
        blocks: Array,
        found: Array,
        top: Array,
        falls: Array,
        law: Array,
        r: Array,
    ) -> None: ...

class Terms(Kernel):
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        row_tol: float,
        given: bool,
        blocks: Array,
        found: Array,
        top: Array,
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
