from .._input import Array, Shape
from .._options import Options
from .._solution import Facts
from .runtime import Kernel

class FamilyKernel(Kernel): ...

class Uniformise(FamilyKernel):
    def __init__(
        self,
        shape: Shape,
        options: Options,
        eps: float,
        given: Array,
        local: int,
        upward: bool,
        facts: Facts,
        outputs: tuple[Array, ...],
    ) -> None: ...
