from .._input import Array, Shape
from .._method import Chain
from .._options import Options
from .._solution import Facts
from .chain import FamilyKernel
from .runtime import Kernel

class FindTwist(Kernel):
    def __init__(self, chain: Chain, log_root: Array, vector: Array, law: Array) -> None: ...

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
