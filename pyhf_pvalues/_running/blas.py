"""One BLAS thread: more would compete with the workers, and make sums depend on the cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any


class _SharedLimit:
    """The limit holds for the whole process, so its users are counted: the last one lifts it."""

    def __init__(self) -> None:
        self._users = 0
        self._limited: Any = None
        self._undo = ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def acquire(self) -> None:
        import scipy.linalg  # noqa: F401  # its own BLAS must be loaded to be found

        with self._lock:
            libraries = _libraries(len(sys.modules))
            if libraries is not self._limited:
                self._undo.enter_context(libraries.limit(limits=1))
                self._limited = libraries
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limited = None
                self._undo.close()


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> Any:
    """The scan is slow, so it is repeated only after imports, which may bring a new library."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock as a process pool forks
    os.register_at_fork(after_in_child=_limit.renew_lock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """May be nested, and used by several threads at once."""
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()


def call_with_one_blas_thread(task: Callable[[], Any]) -> Any:
    with one_blas_thread():
        return task()
