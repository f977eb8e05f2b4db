"""Decorators for compiled functions: `compiled` for those that Python calls, `inner` for the rest.

Compiled code cannot allocate: it gets its scratch arrays from the caller. That lets numba drop its
atomic reference counts, which cost more than a small fit does.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # vector sums, with inf and NaN intact
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def compiled(function: _Function) -> _Function:
    """Compile at the first call, with the GIL released, and cache the result on disk."""
    # numba names the cache after the function, and would not notice a callee in another file.
    function.__qualname__ += f"_{_inner_sources_digest()}"
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # there is nowhere to write the cache
        return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))


def inner(function: _Function) -> _Function:
    """Compile for other compiled functions only. Python cannot call the result."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Like `inner`, for functions that mostly call others.

    numba optimises each function anew with all that it calls, so every level of calls above a
    large body of code costs seconds. An inlined function is no level.
    """
    options = {"no_cpython_wrapper": True, "inline": "always", **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))


@cache
def _inner_sources_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"\n@inner" in source or path.parent.name == "_compiling":
            digest.update(source)
    return digest.hexdigest()[:12]


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the wait, once. numba sends no event for what it finds in its cache."""

    is_given = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.is_given and module.startswith(f"{_PACKAGE.name}.") and sys.stderr:
            self.is_given = True
            # Through whatever sys.stderr is now, so that a progress bar can make room.
            print(
                "pyhf_pvalues: compiling the fit for this machine. "
                "This takes up to half a minute, and is kept for later runs.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
