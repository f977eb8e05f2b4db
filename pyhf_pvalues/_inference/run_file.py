"""Run files: the result so far, and the records that a run resumes from."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.fingerprint import same_test
from pyhf_pvalues._report.results import Exclusion, Interval, Limit, PValue, ToyResult
from pyhf_pvalues._runfile.container import read_archive, require_writable, write_archive
from pyhf_pvalues._running.records import pack_records, unpack_records
from pyhf_pvalues._running.signals import signals_deferred
from pyhf_pvalues._running.stream import Record
from pyhf_pvalues._sampling.estimator import Toys

_TYPES = {kind.__name__: kind for kind in (PValue, Exclusion, Limit, Interval)}
_LEAST_PAUSE = 0.5  # between two writes, in seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most


class Saved(NamedTuple):
    result: ToyResult
    records: dict[str, Record]
    is_complete: bool
    """The run ended by itself, not by a budget or an interruption."""


def load(path: str | os.PathLike[str]) -> PValue | Exclusion | Limit | Interval:
    """The result in a run file, as it was when the file was last written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a run file, not a {type(path).__name__}.")
    result = _read(Path(path).expanduser()).result
    assert isinstance(result, PValue | Exclusion | Limit | Interval)
    return result


class RunFile:
    """The file of a run in progress. It never gives up a toy, or a better result than the run's."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._due = Path(path).expanduser().absolute(), 0.0
        self.saved = _read(self._path) if os.path.isfile(self._path) else None  # noqa: PTH113

    def require_own(self, draft: ToyResult) -> None:
        """`draft` is the result of the present call, before any toy."""
        if self.saved and not same_test(self.saved.result, draft):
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

    def records_to_resume(self) -> dict[str, Record]:
        """They share their finished batches with the saved ones, but have none in use yet."""
        stored = self.saved.records if self.saved else {}
        return {name: replace(record, in_use=set()) for name, record in stored.items()}

    def holds_better_than(self, result: ToyResult) -> bool:
        if self.saved is None or (result.precise and result.rtol <= self.saved.result.rtol):
            return False
        return result.n_toys < self.saved.result.n_toys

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

    def write(self, state: Saved) -> str | None:
        """Returns what went wrong, if anything did: a full disk must not end the run."""
        if self.saved and self.holds_better_than(state.result):
            state = self.saved._replace(records=state.records | self.saved.records)
        try:
            with signals_deferred():
                _write(self._path, state)
        except OSError as error:
            return (
                f"The run file {self._path} could not be written ({error.strerror or error}), so "
                "it is out of date. Make room for it, or save elsewhere."
            )
        return None


def _write(path: Path, state: Saved) -> None:
    streams, arrays = pack_records(state.records)
    names = [each.name for each in fields(state.result) if each.init and each.name != "toys"]
    header = {
        "type": type(state.result).__name__,
        "is_complete": state.is_complete,
        "result": {name: getattr(state.result, name) for name in names},
        "streams": streams,
    }
    write_archive(path, header, arrays)


def _read(path: Path) -> Saved:
    header, arrays = read_archive(path)
    try:
        records = unpack_records(header["streams"], arrays)
        content, kind = _with_tuples(header["result"]), _TYPES[header["type"]]
        toys = {name: record.toys for name, record in records.items()}
        if kind is PValue:
            content["toys"] = toys.get("null", Toys())
        elif kind is Exclusion:
            content["toys"] = {name: toys.get(name, Toys()) for name in ("signal", "background")}
        return Saved(kind(**content), records, header["is_complete"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged run file ({error!r}). Restore it, or run again with another file."
        ) from None


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(each) for key, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
