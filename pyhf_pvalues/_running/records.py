"""The streams' records as JSON and arrays, for run files."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyhf_pvalues._running.stream import Record, Slot, Work
from pyhf_pvalues._sampling.estimator import Batch
from pyhf_pvalues._sampling.mixture import Mixture, Normal
from pyhf_pvalues._sampling.preselection import Preselection
from pyhf_pvalues._sampling.surrogate import Features, PlaneWaves, Quadratic, Surrogate
from pyhf_pvalues._sampling.vegas import VegasMap

Arrays = dict[str, NDArray[Any] | Sequence[NDArray[Any]]]

_COUNTERS = ("is_frozen", "pilot_budget", "n_pilot", "n_pilot_failed", "n_pilot_calls", "fit_bias")
_LAYOUTS: dict[str, tuple[Any, dict[str, str]]] = {
    "Mixture": (Mixture, {}),
    "Normal": (Normal, {}),
    "Quadratic": (Quadratic, {}),
    "Ripples": (PlaneWaves, {}),
    "Guesses": (Features, {"design_points": "centres", "waves": "ripples"}),
    "Boundary": (Surrogate, {"features": "guesses"}),
    "Thinning": (
        Preselection,
        {
            "mixture": "pool",
            "surrogate": "boundary",
            "candidates_per_toy": "per_toy",
            "defensive": "ladder",
            "defensive_share": "breadth",
        },
    ),
    "VegasMap": (VegasMap, {}),
}


def pack_records(records: Mapping[str, Record]) -> tuple[dict[str, Any], Arrays]:
    header: dict[str, Any] = {}
    arrays: Arrays = {}
    for name, record in records.items():
        header[name] = {counter: getattr(record, counter) for counter in _COUNTERS}
        header[name]["density"] = _pack(record.density, f"{name}/density", arrays)
        header[name]["starts"] = _pack(record.starts, f"{name}/starts", arrays)
        finished = sorted(record.finished.items())
        rows = [
            (*slot, len(batch.failed), n_calls, slot in record.in_use)
            for slot, (batch, n_calls) in finished
        ]
        arrays[f"{name}/batches"] = np.array(rows, dtype=np.int64).reshape(-1, 5)
        for column, dtype in zip(Batch._fields, (float, float, np.int64), strict=True):
            pieces = [getattr(work.batch, column) for _, work in finished]
            arrays[f"{name}/{column}"] = [np.empty(0, dtype), *pieces]
    return header, arrays


def unpack_records(
    header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]
) -> dict[str, Record]:
    records = {}
    for name, entry in header.items():
        counters = {counter: entry[counter] for counter in _COUNTERS}
        density, starts = (_unpack(entry[key], arrays) for key in ("density", "starts"))
        record = records[name] = Record(density, starts=starts, **counters)
        numbers, sizes, n_failed, n_calls, in_use = arrays[f"{name}/batches"].T
        columns = [
            np.split(arrays[f"{name}/{column}"], np.cumsum(lengths))[:-1]
            for column, lengths in zip(Batch._fields, (sizes, sizes, n_failed), strict=True)
        ]
        slots = list(map(Slot, numbers.tolist(), sizes.tolist()))
        for slot, calls, *batch in zip(slots, n_calls.tolist(), *columns, strict=True):
            record.finished[slot] = Work(Batch(*batch), calls)
        record.in_use.update(compress(slots, in_use))
    return records


def _pack(value: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return path
    if isinstance(value, tuple):
        return [_pack(each, f"{path}/{i}", arrays) for i, each in enumerate(value)]
    for tag, (kind, keys) in _LAYOUTS.items():
        if isinstance(value, kind):
            named = {
                keys.get(each.name, each.name): getattr(value, each.name) for each in fields(value)
            }
            return {
                "type": tag,
                **{key: _pack(each, f"{path}/{key}", arrays) for key, each in named.items()},
            }
    return value


def _unpack(value: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    if isinstance(value, str):
        return arrays[value]
    if isinstance(value, list):
        return tuple(_unpack(each, arrays) for each in value)
    if isinstance(value, dict):
        kind, keys = _LAYOUTS[value["type"]]
        return kind(
            **{
                each.name: _unpack(value[keys.get(each.name, each.name)], arrays)
                for each in fields(kind)
            }
        )
    return value


def same_density(first: Any, second: Any) -> bool:
    own: Arrays = {}
    others: Arrays = {}
    return bool(_pack(first, "", own) == _pack(second, "", others)) and all(
        np.array_equal(own[path], others[path]) for path in own
    )


def as_stored(density: Any) -> Any:
    """The density with its arrays laid out as a run file returns them.

    The rounding of a matrix product depends on the layout, and a resumed run must not differ.
    """
    arrays: Arrays = {}
    packed = _pack(density, "", arrays)
    return _unpack(packed, {path: np.array(array, order="C") for path, array in arrays.items()})
