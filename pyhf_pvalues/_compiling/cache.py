"""Compiled code on disk, so that each machine compiles it once.

numba's own cache would miss a change to a callee or a constant in another file, needs a folder
that it can write to even for reading, and lets a full disk end the run. Here a file's name is a
digest of all that its code depends on, and the worst that a fault can cause is compiling again.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"^from {_PACKAGE.name}([\w.]*) import (\([^)]*|.*)", re.MULTILINE)

_said: set[str] = set()
_COMPILING = "compiling the fit for this machine. This takes up to half a minute, once."
_NOT_KEPT = "the compiled fit cannot be kept. Set NUMBA_CACHE_DIR to a writable folder with room."


def silence_notices() -> None:
    """Say nothing about compiling in this process, for users who asked for no progress."""
    _said.update((_COMPILING, _NOT_KEPT))


class DiskCache:
    """The cache of one function, with the two methods that a numba dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._sources = _sources_digest(function.__module__)  # now, before they can be upgraded

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None.

        Unlike numba, this does not first load the compiler's registries, which is slow.
        """
        from numba.core.compiler import CompileResult

        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            with suppress(Exception):  # the file is missing, unreadable or damaged
                content = (folder / name).read_bytes()
                if content[:32] == hashlib.sha256(content[32:]).digest():
                    return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        _say_once(_COMPILING)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Into the first folder that takes it. Other processes never see half a file."""
        from numba.core.serialize import dumps

        name, content = self._file_name(signature, result.codegen), dumps(result._reduce())
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()
        _say_once(_NOT_KEPT)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = [sys.modules[name].__version__ for name in ("numba", "llvmlite", "numpy")]
        machine = sys.implementation.cache_tag, codegen.magic_tuple()
        key = repr((self._sources, signature, tools, machine))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"


def sources_of(module: str) -> dict[str, str]:
    """The text of a module of this package, and of all that it imports from it, by name."""
    sources: dict[str, str] = {}
    waiting = [module.removeprefix(_PACKAGE.name)]
    while waiting:
        path = Path(f"{_PACKAGE}{(name := waiting.pop()).replace('.', '/')}.py")
        if name not in sources and path.is_file():
            sources[name] = path.read_text(encoding="utf-8")
            for home, members in _IMPORT.findall(sources[name]):
                waiting += [home, *(f"{home}.{each}" for each in re.findall(r"\w+", members))]
    return sources


@cache
def _sources_digest(module: str) -> str:
    """Without sources, as in a zipped installation, nothing that is kept can be trusted."""
    sources = sorted(sources_of(module).items()) or uuid.uuid4()
    return hashlib.sha256(repr(sources).encode()).hexdigest()


def _folders() -> Iterator[Path]:
    """The folder that the user chose, or else the installation's and then the user's own."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _PACKAGE.name)
        return
    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # a container's user may have no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", _PACKAGE.name)


def _say_once(notice: str) -> None:
    if notice not in _said and sys.stderr:
        _said.add(notice)
        with suppress(OSError, ValueError):  # a full or closed log must not end the run
            print(f"{_PACKAGE.name}: {notice}", file=sys.stderr, flush=True)
