"""The schema of run files: the tag and the keys under which each kind of object is stored.

Tags and keys are the format. Classes and attributes may be renamed freely, as long as their
layouts keep these. A change to a tag or a key needs a new version, and a step in `migrations`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from importlib import import_module
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._sampling.estimator import Batch, Toys
from pyhf_pvalues._sampling.mixture import Mixture, Normal
from pyhf_pvalues._sampling.preselection import Preselection
from pyhf_pvalues._sampling.separable import AxisTerms, Separable
from pyhf_pvalues._sampling.stream import Record, Slot, Work
from pyhf_pvalues._sampling.surrogate import Features, PlaneWaves, Quadratic, Surrogate
from pyhf_pvalues._sampling.vegas import VegasMap

_Class = TypeVar("_Class", bound=type)

Members = dict[str, NDArray[Any] | Sequence[NDArray[Any]]]
"""The arrays of a file, by name. A sequence of vectors is stored as one."""


class _Layout(NamedTuple):
    """How one class is stored."""

    tag: str
    kind: type
    attributes: dict[str, str]
    """By key."""


_BY_TAG: dict[str, _Layout] = {}
_BY_CLASS: dict[type, _Layout] = {}


def stored_as(tag: str, keys: str, /, **renamed: str) -> Callable[[_Class], _Class]:
    """Give a dataclass or named tuple its place in the format.

    Args:
        keys: Separated by spaces. Each holds the attribute that is spelled like it.
        renamed: Further keys, each with the attribute that it holds.
    """

    def register(kind: _Class) -> _Class:
        attributes = {key: key for key in keys.split()} | renamed
        _BY_TAG[tag] = _BY_CLASS[kind] = _Layout(tag, kind, attributes)
        return kind

    return register


def result_stored_as(tag: str, keys: str, /, **renamed: str) -> Callable[[_Class], _Class]:
    """The same for a `ToyResult`, whose common fields need not be listed."""
    common = "test model method rtol seed n_toys n_failed n_calls diagnostics version"
    private = {"fingerprint": "_fingerprint", "seeds": "_seeds", "best_poi": "_best_poi"}
    return stored_as(tag, f"{common} {keys}", **private, **renamed)


stored_as("Diagnostic", "code message is_serious")(Diagnostic)
stored_as("Mixture", "tilts normals shares")(Mixture)
stored_as("Normal", "mean axes scales")(Normal)
stored_as("Quadratic", "axes constant slope curvature")(Quadratic)
stored_as("Ripples", "axes frequencies phases amplitudes")(PlaneWaves)
stored_as("AxisTerms", "axes onset slope")(AxisTerms)
stored_as("Separable", "axes knots images")(Separable)
stored_as("Guesses", "value root plane terms", centres="design_points", ripples="waves")(Features)
stored_as("Boundary", "blend scatter frontier", guesses="features")(Surrogate)
stored_as("VegasMap", "axes widths grids")(VegasMap)
stored_as(
    "Thinning",
    "",
    pool="mixture",
    boundary="surrogate",
    per_toy="candidates_per_toy",
    ladder="defensive",
    breadth="defensive_share",
)(Preselection)

_STREAM_KEYS = {
    **{key: key for key in ("is_frozen", "pilot_budget", "starts", "fit_bias", "diagnostics")},
    **{key: key for key in ("n_pilot", "n_pilot_failed", "n_pilot_calls")},
    "density": "proposal",
}
_BATCH_COLUMNS = {"statistic": float, "log_weight": float, "failed": np.int64}


class Writer:
    """Turns objects into JSON, and gathers their arrays as `members`."""

    def __init__(self) -> None:
        self.members: Members = {}
        self._streams: dict[str, Toys] = {}

    def stream(self, name: str, record: Record) -> dict[str, Any]:
        """Write the streams first: a result then refers to their toys, and need not repeat them."""
        self._streams[name] = record.toys
        finished = sorted(record.finished.items())
        self._batches(name, [(*slot, *work, slot in record.in_use) for slot, work in finished])
        return self._entries(record, _STREAM_KEYS, name)

    def value(self, value: Any, path: str) -> Any:
        if layout := _BY_CLASS.get(type(value)):
            _require_complete(layout)
            return {"type": layout.tag, **self._entries(value, layout.attributes, path)}
        if isinstance(value, Toys):
            return self._toys(value, path)
        if isinstance(value, np.ndarray):
            self.members[path] = value
            return {"type": "Array", "member": path}
        if isinstance(value, Mapping):  # its keys are users' text, so they stay out of paths
            pairs = enumerate(value.items())
            entries = [[key, self.value(each, f"{path}/{i}")] for i, (key, each) in pairs]
            return {"type": "Mapping", "entries": entries}
        if isinstance(value, tuple | list):
            return [self.value(each, f"{path}/{i}") for i, each in enumerate(value)]
        return value

    def _entries(self, owner: Any, attributes: Mapping[str, str], path: str) -> dict[str, Any]:
        return {
            key: self.value(getattr(owner, name), f"{path}/{key}")
            for key, name in attributes.items()
        }

    def _toys(self, toys: Toys, path: str) -> dict[str, Any]:
        for name, stored in self._streams.items():
            if len(toys) and [*map(id, toys._batches)] == [*map(id, stored._batches)]:
                return {"type": "Toys", "stream": name}
        rows = [(i, len(each.statistic), each, 0, True) for i, each in enumerate(toys._batches)]
        self._batches(path, rows)
        return {"type": "Toys", "batches": path, "log_heaviest": toys._log_heaviest}

    def _batches(self, path: str, rows: list[tuple[int, int, Batch, int, bool]]) -> None:
        table = [(number, size, len(batch.failed), *rest) for number, size, batch, *rest in rows]
        self.members[f"{path}/batches"] = np.array(table, dtype=np.int64).reshape(-1, 5)
        for index, (column, dtype) in enumerate(_BATCH_COLUMNS.items()):
            pieces = [row[2][index] for row in rows]
            self.members[f"{path}/{column}"] = [np.empty(0, dtype), *pieces]


class Reader:
    """The inverse of `Writer`."""

    def __init__(self, members: Mapping[str, NDArray[Any]]) -> None:
        self._members = members
        self._streams: dict[str, Toys] = {}

    def stream(self, name: str, entry: Mapping[str, Any]) -> Record:
        record = Record(**self._attributes(entry, _STREAM_KEYS))
        record.finished, record.in_use = self._batches(name)
        self._streams[name] = record.toys
        return record

    def value(self, value: Any) -> Any:
        match value:
            case list():
                return tuple(map(self.value, value))
            case {"type": "Array"}:
                return self._members[value["member"]]
            case {"type": "Mapping"}:
                return {key: self.value(each) for key, each in value["entries"]}
            case {"type": "Toys", "stream": name}:
                return self._streams.get(name, Toys())
            case {"type": "Toys"}:
                finished, _ = self._batches(value["batches"])
                return Toys(tuple(work.batch for work in finished.values()), value["log_heaviest"])
            case dict():
                layout = _layout_of(value["type"])
                return layout.kind(**self._attributes(value, layout.attributes))
        return value

    def _attributes(self, entry: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
        """Where a key is missing, its attribute's default holds."""
        return {name: self.value(entry[key]) for key, name in keys.items() if key in entry}

    def _batches(self, path: str) -> tuple[dict[Slot, Work], set[Slot]]:
        numbers, sizes, n_failed, n_calls, in_use = self._members[f"{path}/batches"].T
        columns = [
            np.split(self._members[f"{path}/{column}"], np.cumsum(lengths))[:-1]
            for column, lengths in zip(_BATCH_COLUMNS, (sizes, sizes, n_failed), strict=True)
        ]
        slots = list(map(Slot, numbers.tolist(), sizes.tolist()))
        work = map(Work, map(Batch, *columns), n_calls.tolist())
        return dict(zip(slots, work, strict=True)), set(compress(slots, in_use))


def _layout_of(tag: str) -> _Layout:
    if tag not in _BY_TAG:  # a result's layout stands beside its test, which is imported lazily
        package = import_module("pyhf_pvalues")
        for name in package.__all__:
            getattr(package, name)
    return _BY_TAG[tag]


def _require_complete(layout: _Layout) -> None:
    """A field that has no key would be lost without a word."""
    kind: Any = layout.kind
    names = [f.name for f in fields(kind) if f.init] if is_dataclass(kind) else kind._fields
    if odd := set(names) ^ set(layout.attributes.values()):
        raise TypeError(f"The layout {layout.tag!r} does not match its class in {sorted(odd)}.")
