from .._input import Array
from .._method import Chain
from .._methods.shifts import Shifted
from .._options import Options
from .runtime import Kernel

class Reduction(Kernel):
    def __init__(
        self,
        options: Options,
        chain: Chain,
        shifted: Shifted | None,
        result: Array,
        upward: bool = False,
    ) -> None: ...

class Halving(Reduction): ...
class Ramaswami(Reduction): ...

class Convolution(Halving):
    def __init__(
        self,
        options: Options,
        chain: Chain,
        shifted: Shifted | None,
        result: Array,
        upward: bool,
        limit: int,
    ) -> None: ...
