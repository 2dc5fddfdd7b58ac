from .._input import Array
from .._method import Chain
from .._methods.shifts import Shifted
from .._options import Options
from .._pointwise.fft import Plans
from .structured import Halving

class Pointwise(Halving):
    def __init__(
        self,
        options: Options,
        chain: Chain,
        shifted: Shifted | None,
        result: Array,
        plans: Plans,
        limit: int,
    ) -> None: ...
