"""Running a kernel over its batch: the back end, the threads, and Ctrl-C."""

import contextlib
import threading
from typing import Any

import numpy as np

from ._blas_threads import single_threaded_blas
from ._input import Array
from ._kernels.runtime import WIDTH, Cancelled, Kernel

LANES_UP_TO = {8: 28, 4: 26, 2: 12}[WIDTH]
"""Beyond this size a group of models outgrows the cache, and one at a time is faster."""
_BLAS_FROM = 12 if WIDTH == 2 else 40
_LONG_CALLS_FROM = 400  # one call of BLAS may then outlast the user's patience


def run(
    kernel: Kernel, size: int, workers: int = 1, *, lanes: bool = True, stop_early: bool = False
) -> tuple[Array, Array, bool]:
    """Solve every model. Return status and iterations, in the batch's shape, and if any failed.

    `size` is the order of the kernel's matrices, and `lanes` says whether it can use that back
    end. With `stop_early` the work may end anywhere after the first model that fails.
    """
    count = kernel.count
    status, iterations = np.zeros(kernel.shape, np.int8), np.zeros(kernel.shape, np.intc)
    # The choice depends on the batch alone, so that results do not depend on `workers`.
    lanes = lanes and size <= LANES_UP_TO and count >= _fewest_for_lanes(size)
    if count <= 1 or (workers == 1 and size < _BLAS_FROM):
        if size < _LONG_CALLS_FROM:
            return (
                status,
                iterations,
                kernel.run(0, count, status, iterations, lanes, stop_early, True),
            )
        limit: Any = contextlib.nullcontext()
    else:
        limit = single_threaded_blas() if size >= _BLAS_FROM else contextlib.nullcontext()
    with limit:
        failed = _Team(kernel, status, iterations, lanes, stop_early).run(size, workers)
    return status, iterations, failed


def _fewest_for_lanes(size: int) -> int:
    """The models that must share a group for it to beat taking them one at a time."""
    return max(2, min(WIDTH, 1 + WIDTH * size // 26))


class _Team:
    """Threads that take chunks of a batch in order."""

    def __init__(
        self, kernel: Kernel, status: Array, iterations: Array, lanes: bool, stop_early: bool
    ) -> None:
        self.kernel, self.stop_early = kernel, stop_early
        self.arguments = (status, iterations, lanes, stop_early)
        self.group = WIDTH if lanes else 1
        self.lock = threading.Lock()
        self.next = 0
        self.failed = False
        self.error: BaseException | None = None

    def take(self, workers: int) -> range:
        """Return the next chunk. Chunks shrink toward the end, so that threads finish together."""
        with self.lock:
            first, left = self.next, self.kernel.count - self.next
            if self.kernel.cancelled or (self.failed and self.stop_early):
                return range(0)
            groups = left // (self.group * workers * 3) + 1 if workers > 1 else left
            self.next += min(left, groups * self.group)
            return range(first, self.next)

    def work(self, workers: int, sees_signals: bool) -> None:
        while chunk := self.take(workers):
            if self.kernel.run(chunk.start, chunk.stop, *self.arguments, sees_signals):
                self.failed = True

    def assist(self, workers: int) -> None:
        try:
            self.work(workers, False)
        except Cancelled:
            pass
        except BaseException as error:
            with self.lock:
                self.error = self.error or error
                self.kernel.cancelled = True

    def run(self, size: int, workers: int) -> bool:
        workers = max(1, min(workers, -(-self.kernel.count // self.group)))
        # The calling thread only waits if a call of BLAS could keep it from answering Ctrl-C.
        joins_in = size < _LONG_CALLS_FROM
        threads = [
            threading.Thread(target=self.assist, args=(workers,), name="skipfree")
            for _ in range(workers - joins_in)
        ]
        try:
            for thread in threads:
                thread.start()
            if joins_in:
                self.work(workers, True)
            for thread in threads:
                while thread.is_alive():
                    thread.join(0.1)
        except BaseException:
            self.kernel.cancelled = True
            for thread in threads:
                if joins_in and thread.is_alive():
                    thread.join(0.5)
            if self.error is None:
                raise
        if self.error is not None:
            raise self.error
        return self.failed
