"""Run files: the result so far, and the records that a run resumes from."""

import os
import time
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._report.results import Exclusion, Interval, Limit, PValue, ToyResult
from pyhf_pvalues._running.archive import read_archive, require_writable, write_archive
from pyhf_pvalues._running.records import pack_records, unpack_records
from pyhf_pvalues._running.stream import Record
from pyhf_pvalues._sampling.toys import Toys

_TYPES = {kind.__name__: kind for kind in (PValue, Exclusion, Limit, Interval)}
_LEAST_PAUSE = 0.5  # between two writes, in seconds
_PAUSE_PER_WRITE = 20  # so that writing takes a twentieth of the time at most


class Saved(NamedTuple):
    result: ToyResult
    records: dict[str, Record]


def load(path: str | os.PathLike[str]) -> PValue | Exclusion | Limit | Interval:
    """The result in a run file, as it was when the file was last written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a run file, not a {type(path).__name__}.")
    result = _read(Path(path)).result
    assert isinstance(result, PValue | Exclusion | Limit | Interval)
    return result


class RunFile:
    def __init__(self, path: str | os.PathLike[str], fingerprint: str, seed: int | None) -> None:
        """Refuses, before any toy is made, a place that is taken or cannot be written."""
        self._path, self._due = Path(path), 0.0
        self.saved = _read(self._path) if os.path.isfile(path) else None  # noqa: PTH113
        if self.saved and self.saved.result._fingerprint != fingerprint:
            raise InputError(
                f"{path} holds a run of another test: the model, the data or an argument differs. "
                "Repeat that call to resume it, or save to another file."
            )
        if self.saved and seed not in (None, self.saved.result.seed):
            raise InputError(
                f"{path} holds a run with the seed {self.saved.result.seed}, not {seed}. "
                "Use that seed to resume it, or save to another file and merge the two."
            )
        require_writable(self._path)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, result: ToyResult, records: dict[str, Record]) -> str | None:
        """Returns what went wrong, if anything did: a full disk must not end the run."""
        began = time.monotonic()
        streams, arrays = pack_records(records)
        names = [each.name for each in fields(result) if each.init and each.name != "toys"]
        content = {name: getattr(result, name) for name in names}
        header = {"type": type(result).__name__, "result": content, "streams": streams}
        try:
            write_archive(self._path, header, arrays)
        except OSError as error:
            return (
                f"The run file {self._path} could not be written ({error.strerror or error}), so "
                "it is out of date. Make room for it, or save elsewhere."
            )
        finally:
            now = time.monotonic()
            self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (now - began))
        return None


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
        return Saved(kind(**content), records)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged run file ({error!r}). Restore it, or run again with another file."
        ) from None


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(each) for key, each in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
