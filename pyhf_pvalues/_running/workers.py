"""Run a stream of tasks on threads, processes, an executor or a cluster, all in one way."""

import sys
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, closing, contextmanager
from numbers import Integral
from typing import Any
from weakref import WeakSet

from pyhf_pvalues._errors import InputError, PValueError
from pyhf_pvalues._running.backends import Backend, PicklingBackend, ThreadBackend
from pyhf_pvalues._running.blas import one_blas_thread
from pyhf_pvalues._running.cluster import DaskBackend, connect
from pyhf_pvalues._running.processes import LateProcesses
from pyhf_pvalues._running.shipping import Missing, Task

__all__ = ["Task", "Workers", "connect", "open_workers"]

_LONGEST_WAIT = 0.2  # seconds, after which a cluster may have grown

_InFlight = dict[Future[Any], tuple[int, Task]]


class Workers:
    """Whatever runs the tasks. Made by `open_workers`."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._futures: WeakSet[Future[Any]] = WeakSet()

    def share(self, *objects: object) -> None:
        """Send these to each worker once, not with every task. They must not change afterwards."""
        for value in objects:
            self._backend.packer.share(value)

    def run(self, tasks: Iterable[Task], deadline: float) -> Generator[tuple[int, Any], None, None]:
        """Each task's index and result, as they finish, until `time.monotonic()` is `deadline`.

        Tasks are taken only as there is room for them. Those in flight at the end are dropped.
        """
        waiting = enumerate(tasks)
        in_flight: _InFlight = {}
        try:
            while time.monotonic() < deadline:
                self._fill(in_flight, waiting, deadline)
                if not in_flight:
                    return
                seconds = min(_LONGEST_WAIT, max(0, deadline - time.monotonic()))
                wait(in_flight, seconds, FIRST_COMPLETED)
                yield from self._collect(in_flight, deadline)
        except BrokenExecutor as error:
            raise PValueError(
                "A worker died: the theory may have crashed it, or memory ran out. Use fewer "
                "workers, or workers=1 and no executor to see the cause. With save= or --save, "
                "the run resumes."
            ) from error
        finally:
            self._cancel(in_flight)

    def close(self) -> None:
        self._cancel(self._futures)  # of runs that were left half read
        self._backend.close()

    def _fill(
        self, in_flight: _InFlight, waiting: Iterator[tuple[int, Task]], deadline: float
    ) -> None:
        while self._backend.capacity() > len(in_flight) and time.monotonic() < deadline:
            if (entry := next(waiting, None)) is None:
                return
            in_flight[self._submit(entry[1])] = entry

    def _collect(self, in_flight: _InFlight, deadline: float) -> Iterator[tuple[int, Any]]:
        for future in [future for future in in_flight if future.done()]:
            index, task = in_flight.pop(future)
            if future.cancelled():
                raise PValueError("The executor was shut down. Keep it open until the run ends.")
            result = self._backend.result(future)
            if not isinstance(result, Missing):
                yield index, result
            elif time.monotonic() < deadline:
                in_flight[self._submit(task, result)] = index, task

    def _submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        future = self._backend.submit(task, missing)
        self._futures.add(future)
        return future

    def _cancel(self, futures: Iterable[Future[Any]]) -> None:
        for future in list(futures):
            self._backend.cancel(future)


@contextmanager
def open_workers(workers: int | None, executor: Any, *, releases_gil: bool) -> Iterator[Workers]:
    """Use `executor`, which is left running, or else `workers` local threads or processes.

    While this is open, BLAS has one thread here as in the tasks, so that results do not depend on
    where they were computed.
    """
    count = _checked_count(workers)
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if executor is None:
            backend = _local_backend(count, releases_gil, stack)
        else:
            backend = _borrowed_backend(executor, count)
        yield stack.enter_context(closing(Workers(backend)))


def _checked_count(workers: object) -> int | None:
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        raise InputError(
            f"workers must be a whole number of at least 1, not {workers!r}. Leave it out to use "
            "all cores."
        )
    return int(workers)


def _local_backend(workers: int | None, releases_gil: bool, stack: ExitStack) -> Backend:
    count = workers or _usable_cores()
    if count == 1:
        return Backend()
    if not releases_gil:
        return LateProcesses(count, asked_for=workers is not None)
    threads = ThreadPoolExecutor(count, thread_name_prefix="pyhf_pvalues")
    stack.callback(threads.shutdown, wait=False)
    return ThreadBackend(threads, count)


def _borrowed_backend(executor: Any, workers: int | None) -> Backend:
    distributed = sys.modules.get("distributed")  # whoever has a client has imported it
    if distributed and isinstance(executor, distributed.Client):
        return DaskBackend(executor, workers)
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}. "
            "For a Dask cluster or address, pass Client(cluster); for local cores, use workers=."
        )
    slots = workers or getattr(executor, "_max_workers", None) or _usable_cores()
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadBackend(executor, slots)
    return PicklingBackend(executor, slots)


def _usable_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())
