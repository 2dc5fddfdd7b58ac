from .._input import Array
from .._method import Chain
from .._options import Options
from .runtime import Kernel

ALGORITHMS: tuple[str, ...]

class Run(Kernel):
    def __init__(
        self,
        chain: Chain,
        options: Options,
        algorithm: int,
        shift: int,
        is_qbd: bool,
        result: Array,
    ) -> None: ...
