from .._input import Array
from .._method import Chain
from .runtime import Kernel

class FindRoot(Kernel):
    def __init__(self, chain: Chain, tau: Array, left: Array, right: Array) -> None: ...

class ApplyShift(Kernel):
    def __init__(
        self, chain: Chain, shift: int, strict: bool, result: Array, correction: Array
    ) -> None: ...

class Verify(Kernel):
    def __init__(self, chain: Chain, g: Array, tol: float) -> None: ...
