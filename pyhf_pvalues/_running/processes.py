"""Local processes for tasks that hold the GIL, started only once a run proves to be long."""

import os
import signal
import threading
import time
import warnings
from concurrent.futures import Future
from typing import Any
from weakref import WeakSet

from pyhf_pvalues._errors import PValueWarning
from pyhf_pvalues._running.backends import Backend, PicklingBackend
from pyhf_pvalues._running.shipping import Missing, ShippingError, Task, preload_parcel

_SECONDS_BEFORE_STARTING = 2.0  # about what a process takes to import the package
_SECONDS_TO_END = 1.0  # the longest wait for loky's thread


class LateProcesses(Backend):
    """Works inline until processes are worth their start-up, and on until one of them is ready."""

    def __init__(self, count: int, *, asked_for: bool) -> None:
        super().__init__()
        self._count, self._asked_for = count, asked_for
        self._seconds_inline = 0.0
        self._gave_up = False
        self._executor: Any = None
        self._preloads: list[Future[None]] = []
        self._processes: PicklingBackend | None = None
        self._shipped: WeakSet[Future[Any]] = WeakSet()

    def capacity(self) -> int:
        return self._processes.capacity() if self._processes and not self._gave_up else 1

    def submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        try:
            if processes := self._ready_processes(task):
                future = processes.submit(task, missing)
                self._shipped.add(future)
                return future
        except ShippingError as error:
            self._give_up(error)
        started = time.monotonic()
        future = super().submit(task)
        self._seconds_inline += time.monotonic() - started
        return future

    def result(self, future: Future[Any]) -> Any:
        if self._processes is None or future not in self._shipped:
            return future.result()
        try:
            return self._processes.result(future)
        except ShippingError as error:
            self._give_up(error)
            return Missing(frozenset())

    def cancel(self, future: Future[Any]) -> None:
        """Tasks in flight are in loky's queue already, and a cancelled one upsets its shutdown."""

    def close(self) -> None:
        if self._executor is None:
            return
        # loky leaves its queue's thread running, which then frees the queue's semaphores. If
        # Python exits in the middle of that, they are reported as leaked.
        feeder = getattr(getattr(self._executor, "_call_queue", None), "_thread", None)
        self._executor.shutdown(kill_workers=True)
        if feeder is not None:
            feeder.join(_SECONDS_TO_END)

    def _ready_processes(self, task: Task) -> PicklingBackend | None:
        """The processes, once one has loaded the model. They are started when that is due."""
        if self._gave_up or self._seconds_inline < _SECONDS_BEFORE_STARTING:
            return None
        if self._executor is None:
            self._start(task)
        if self._processes is None:
            for preload in filter(Future.done, self._preloads):
                preload.result()
                self._processes = PicklingBackend(self._executor, self._count, self.packer)
        return self._processes

    def _start(self, task: Task) -> None:
        from loky import ProcessPoolExecutor

        parcel = self.packer.pack(task)
        enclosed = {token: self.packer.content(token) for token in parcel.needs}
        try:
            self._executor = ProcessPoolExecutor(
                self._count, initializer=_follow_parent, initargs=(os.getpid(),)
            )
            self._preloads = [
                self._executor.submit(preload_parcel, parcel, enclosed) for _ in range(self._count)
            ]
        except (OSError, AssertionError, NotImplementedError) as error:  # as in a daemon process
            raise ShippingError(
                f"Worker processes cannot be started here: {error!r}. Run with workers=1."
            ) from error

    def _give_up(self, error: ShippingError) -> None:
        first_time, self._gave_up = not self._gave_up, True
        if first_time and self._asked_for:
            warnings.warn(f"The toys run on one core. {error}", PValueWarning, stacklevel=2)


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
