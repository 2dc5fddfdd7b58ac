from .._input import Array
from .._method import Chain
from .._options import Options
from .runtime import Kernel

class Iterate(Kernel):
    def __init__(self, chain: Chain, options: Options, stochastic: Array, rows: Array) -> None: ...
