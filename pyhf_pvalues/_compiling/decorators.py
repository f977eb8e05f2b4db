"""Decorators for compiled functions: `compiled` for those that Python calls, `inner` for the rest.

Compiled code cannot allocate: it gets its scratch arrays from the caller. That lets numba drop its
atomic reference counts, which cost more than a small fit does.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from pyhf_pvalues._compiling.cache import DiskCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # vector sums, with inf and NaN intact
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def compiled(function: _Function) -> _Function:
    """Compile at the first call, with the GIL released, and cache the result on disk."""
    dispatcher = _AlwaysCompiled(function, targetoptions=_OPTIONS | {"nogil": True})
    dispatcher._cache = DiskCache(function)
    return cast(_Function, dispatcher)


def inner(function: _Function, **options: Any) -> _Function:
    """Compile for other compiled functions only. Python cannot call the result."""
    options = {"no_cpython_wrapper": True, **_OPTIONS, **options}
    return cast(_Function, CPUDispatcher(function, targetoptions=options))


def inlined(function: _Function) -> _Function:
    """Like `inner`, for functions that mostly call others.

    numba optimises each function anew with all that it calls, so every level of calls above a
    large body of code costs seconds. An inlined function is no level.
    """
    return inner(function, inline="always")


class _AlwaysCompiled(CPUDispatcher):  # type: ignore[misc]
    """Code with `Lanes` cannot run as Python, so NUMBA_DISABLE_JIT holds for users' code only."""

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            is_disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # numba compiles helpers too
            try:
                return super().compile(signature)
            finally:
                config.DISABLE_JIT = is_disabled
