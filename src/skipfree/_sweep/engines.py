"""Where chunks run: in this thread, on a pool of threads, or on the user's executor."""

import concurrent.futures as futures
import contextlib
import contextvars
import functools
import importlib
import itertools
import math
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from .._errors import ModelError
from .evaluate import Task
from .results import Results, Span

Tasks = Iterator[tuple[Span, Task]]
Deliver = Callable[[Span, Results], None]

_WAKE = 0.25  # seconds between looks for Ctrl-C, on systems where a wait is deaf to it
_GRACE = 0.5  # seconds that running chunks get to finish once the sweep is ending


def _is_dask(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _pickled(value: Any, pool: Any) -> bytes:
    """Pickle for a pool of processes, with the code of `__main__` by value if that can be done.

    Sent by name, a function that a notebook has since redefined would run as the workers knew it.
    A pool's initializer fills globals in the workers, though, and those must stay theirs.
    """
    if getattr(pool, "_initializer", None) is None:
        with contextlib.suppress(Exception):  # not installed, or a global such as a lock
            return importlib.import_module("cloudpickle").dumps(value)
    return pickle.dumps(value)


def _run_pickled(task: bytes) -> Results:
    return pickle.loads(task)()


def check_executor(executor: Any, model: Callable[..., Any]) -> None:
    """Refuse what is no executor, and a model that cannot reach the executor's processes."""
    if not (isinstance(executor, futures.Executor) or _is_dask(executor)):
        raise ModelError(
            f"`executor` is {executor!r}; pass a concurrent.futures.Executor or a "
            "distributed.Client, or None for threads"
        )
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            _pickled(model, executor)
        except Exception as error:
            raise ModelError(
                f"`model` cannot be sent to a ProcessPoolExecutor ({error}); define it at the top "
                "level of a module. Lambdas and closures need cloudpickle, and no `initializer`"
            ) from error


def _pump(
    submit: Callable[[Task], futures.Future[Results]],
    slots: Callable[[], int],
    tasks: Tasks,
    deliver: Deliver,
    abandon: Callable[[], None] = lambda: None,
) -> None:
    """Keep two chunks in flight for each of the `slots`, so that none idles and few are held."""
    running: dict[futures.Future[Results], Span] = {}
    try:
        while True:
            for span, task in itertools.islice(tasks, max(0, 2 * slots() - len(running))):
                running[submit(task)] = span
            if not running:
                return
            done = futures.wait(running, _WAKE, futures.FIRST_COMPLETED).done
            for future in sorted(done, key=running.__getitem__):
                deliver(running.pop(future), future.result())
    except BaseException:
        abandon()
        started = [future for future in running if not future.cancel()]
        for future in futures.wait(started, _GRACE).done:
            # Finished work is worth keeping, but the first error is the one to report.
            with contextlib.suppress(Exception):
                if future.exception() is None:
                    deliver(running[future], future.result())
        raise


def _run_on_threads(tasks: Tasks, deliver: Deliver, workers: int) -> None:
    pool = futures.ThreadPoolExecutor(workers, thread_name_prefix="skipfree-sweep")
    abandoned = threading.Event()

    def submit(task: Task) -> futures.Future[Results]:
        task.abandoned = abandoned
        return pool.submit(contextvars.copy_context().run, task)  # carries np.errstate along

    try:
        _pump(submit, lambda: workers, tasks, deliver, abandoned.set)
    finally:
        pool.shutdown(wait=not abandoned.is_set())


def _submit_to_dask(client: Any, task: Task) -> futures.Future[Results]:
    """Dask's own executor fails a chunk whose worker dies just after handing over the result."""
    local: futures.Future[Results] = futures.Future()
    remote = client.submit(task, pure=False)

    def relay(finished: Any) -> None:
        if local.set_running_or_notify_cancel():
            try:
                local.set_result(finished.result())  # waits for a result that was lost
            except BaseException as error:
                local.set_exception(error)

    def withdraw(future: futures.Future[Results]) -> None:
        if future.cancelled():
            with contextlib.suppress(Exception):  # the client may be closed
                remote.cancel()

    local.add_done_callback(withdraw)
    remote.add_done_callback(relay)
    return local


def _run_on_processes(tasks: Tasks, deliver: Deliver, pool: Any, slots: int) -> None:
    _pump(
        lambda task: pool.submit(_run_pickled, _pickled(task, pool)), lambda: slots, tasks, deliver
    )


def _run_on_dask(tasks: Tasks, deliver: Deliver, client: Any, workers: int) -> None:
    # A cluster may grow or shrink under the sweep, so it is asked its size now and then.
    asked, threads = -math.inf, 0

    def slots() -> int:
        nonlocal asked, threads
        if time.monotonic() > asked + 1:
            asked, threads = time.monotonic(), sum(client.nthreads().values())
        return max(threads, workers)

    _pump(functools.partial(_submit_to_dask, client), slots, tasks, deliver)


def run(tasks: Tasks, deliver: Deliver, workers: int, executor: Any) -> None:
    """Run every task, and `deliver` each result in this thread as it arrives."""
    if _is_dask(executor):
        _run_on_dask(tasks, deliver, executor, workers)
    elif executor is not None:
        slots = getattr(executor, "_max_workers", None) or workers
        if isinstance(executor, futures.ProcessPoolExecutor):
            _run_on_processes(tasks, deliver, executor, slots)
        else:
            _pump(executor.submit, lambda: slots, tasks, deliver)
    elif workers > 1:
        _run_on_threads(tasks, deliver, workers)
    else:
        for span, task in tasks:
            deliver(span, task())
