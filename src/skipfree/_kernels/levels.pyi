from collections.abc import Sequence

from .._geometric import Law
from .._input import Array
from .runtime import Kernel

class Totals(Kernel):
    def __init__(self, law: Law, means: Array) -> None: ...

class Ask(Kernel):
    def __init__(self, law: Law, question: str, points: Array | None, answers: Array) -> None: ...

class Boundary(Kernel):
    def __init__(
        self,
        status: Array,
        discrete: Array,
        levels: Sequence[tuple[Array, Array, Array]],
        last: int,
        top: Array | None,
        u: Array | None,
        reflect: bool,
        row_tol: float,
        eps: float,
        outputs: tuple[Array, ...],
    ) -> None: ...
