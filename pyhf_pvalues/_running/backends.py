"""Places where tasks run: this thread, or any `concurrent.futures.Executor`."""

import pickle
from collections import Counter
from concurrent.futures import Executor, Future
from typing import Any

from pyhf_pvalues._running.blas import call_with_one_blas_thread
from pyhf_pvalues._running.shipping import Missing, Packer, Task, run_parcel

TASKS_PER_SLOT = 2
"""One running and one waiting, so that no worker idles while its result is dealt with."""


class Backend:
    """Runs each task at once, in the calling thread. Subclasses run them elsewhere."""

    def __init__(self) -> None:
        self.packer = Packer()

    def capacity(self) -> int:
        """How many tasks should be in flight now."""
        return 1

    def submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        """`missing` is the answer to the last attempt at this task, if there was one."""
        future: Future[Any] = Future()
        future.set_result(call_with_one_blas_thread(task))
        return future

    def result(self, future: Future[Any]) -> Any:
        """The task's result, or `Missing` if it has to be submitted again."""
        return future.result()

    def cancel(self, future: Future[Any]) -> None:
        future.cancel()

    def close(self) -> None:
        """Let go of what this backend itself has started, without waiting for tasks."""


class ThreadBackend(Backend):
    """An executor that shares this process's memory."""

    def __init__(self, executor: Executor, slots: int) -> None:
        super().__init__()
        self._executor, self._slots = executor, slots

    def capacity(self) -> int:
        return TASKS_PER_SLOT * self._slots

    def submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        return self._executor.submit(call_with_one_blas_thread, task)


class PicklingBackend(Backend):
    """An executor whose workers may be other processes."""

    def __init__(self, executor: Executor, slots: int, packer: Packer | None = None) -> None:
        self.packer = packer or Packer()
        self._executor, self._slots = executor, slots
        self._times_sent: Counter[str] = Counter()

    def capacity(self) -> int:
        return TASKS_PER_SLOT * self._slots

    def submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        parcel = self.packer.pack(task)
        # Workers cannot be addressed. But the first tasks tend to go to one each.
        new = {token for token in parcel.needs if self._times_sent[token] < self._slots}
        tokens = new.union(missing.tokens if missing else ())
        self._times_sent.update(tokens)
        enclosed = {token: self.packer.content(token) for token in tokens}
        return self._executor.submit(run_parcel, parcel, enclosed)

    def result(self, future: Future[Any]) -> Any:
        return read_answer(future.result())


def read_answer(answer: bytes | Missing) -> Any:
    return answer if isinstance(answer, Missing) else pickle.loads(answer)
