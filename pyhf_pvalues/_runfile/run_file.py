"""Run files: the result so far, and the ledger that a run resumes from."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._report.result import ToyResult
from pyhf_pvalues._runfile.container import read_archive, require_writable, write_archive
from pyhf_pvalues._runfile.schema import Members, Reader, Writer
from pyhf_pvalues._running.run import Ledger
from pyhf_pvalues._running.signals import signals_deferred

_LEAST_PAUSE = 0.5  # between two writes, in seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most


class Saved(NamedTuple):
    """The content of a run file."""

    result: ToyResult
    ledger: Ledger
    is_complete: bool
    """The run ended by itself, not by a budget or an interruption."""


def load(path: str | os.PathLike[str]) -> Any:
    """The result in a run file, finished or not. A toy test keeps such a file if given `save`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s], {"s": 1}, [pv.Gaussian("x", 4, 1)], poi="s")
        >>> result = pv.discovery(model, rtol=0.1, seed=1, save="run.npz")
        >>> pv.load("run.npz").p == result.p
        True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a run file, not a {type(path).__name__}.")
    return _read(Path(path).expanduser()).result


class RunFile:
    """The file of a run in progress. It never gives up a toy, or a better result than the run's."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._due = Path(path).expanduser().absolute(), 0.0
        self.saved = _read(self._path) if os.path.isfile(self._path) else None  # noqa: PTH113

    def require_own(self, draft: ToyResult) -> None:
        """`draft` is the result of the present call, before any toy."""
        if self.saved and not draft._is_same_test(self.saved.result):
            raise InputError(
                f"{self._path} holds a run of another test: the model, the data, the method or an "
                "argument differs. Repeat that call to resume it, or save to another file."
            )
        if self.saved and draft.seed != self.saved.result.seed:
            raise InputError(
                f"{self._path} holds a run with the seed {self.saved.result.seed}, not "
                f"{draft.seed}. Use that seed to resume it, or save to another file and merge them."
            )

    def require_writable(self) -> None:
        require_writable(self._path)

    def ledger_to_resume(self) -> Ledger:
        """Its streams share their finished batches with the saved ones, but have none in use."""
        stored = self.saved.ledger if self.saved else Ledger()
        streams = {name: replace(each, in_use=set()) for name, each in stored.streams.items()}
        return Ledger(streams, dict(stored.fits), dict(stored.parts))

    def holds_better_than(self, result: ToyResult) -> bool:
        if self.saved is None or (result.precise and result.rtol <= self.saved.result.rtol):
            return False
        return result._is_behind(self.saved.result)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def paced(self) -> Iterator[None]:
        """Around all the work of a save, to set when the next is due."""
        began = time.monotonic()
        yield
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (now - began))

    def write(self, state: Saved) -> Diagnostic | None:
        """Returns what went wrong, if anything did: a full disk must not end the run."""
        if self.saved and self.holds_better_than(state.result):
            streams = state.ledger.streams | self.saved.ledger.streams
            state = self.saved._replace(ledger=replace(state.ledger, streams=streams))
        try:
            with signals_deferred():
                _write(self._path, state)
        except OSError as error:
            return diagnose(
                "run-file-stale",
                f"The run file {self._path} could not be written ({error.strerror or error}), so "
                "it is out of date.",
            )
        return None


def _write(path: Path, state: Saved) -> None:
    writer, ledger = Writer(), state.ledger
    header = {
        "is_complete": state.is_complete,
        "streams": {name: writer.stream(name, each) for name, each in ledger.streams.items()},
        "parts": writer.value(ledger.parts, "parts"),
        "result": writer.value(state.result, "result"),
    }
    write_archive(path, header, writer.members | _fit_members(ledger))


def _read(path: Path) -> Saved:
    header, members = read_archive(path)
    try:
        reader = Reader(members)
        streams = {name: reader.stream(name, each) for name, each in header["streams"].items()}
        ledger = Ledger(streams, _fits_in(members), reader.value(header.get("parts")) or {})
        return Saved(reader.value(header["result"]), ledger, header["is_complete"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged run file ({error!r}). Restore it, or run again with another file."
        ) from None


def _fit_members(ledger: Ledger) -> Members:
    """A region has tens of thousands of entries, so they share two arrays."""
    if not ledger.fits:
        return {}
    index = np.array([(key, len(values)) for key, values in ledger.fits.items()], np.int64)
    return {"fits/index": index, "fits/values": list(ledger.fits.values())}


def _fits_in(members: Mapping[str, NDArray[Any]]) -> dict[int, NDArray[Any]]:
    if "fits/index" not in members:
        return {}
    keys, sizes = members["fits/index"].T
    pieces = np.split(members["fits/values"], np.cumsum(sizes))[:-1]
    return dict(zip(keys.tolist(), pieces, strict=True))
