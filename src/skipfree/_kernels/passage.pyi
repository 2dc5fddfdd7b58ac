from .._input import Array, Shape
from .._options import Options
from .._solution import Facts
from .chain import FamilyKernel

class Solve(FamilyKernel):
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        given: Array,
        upward: bool,
        facts: Facts,
        output: Array,
        known: bool,
    ) -> None: ...
