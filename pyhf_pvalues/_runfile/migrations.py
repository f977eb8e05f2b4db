"""From the header of each earlier format to that of the next. The arrays stay as they are."""

from collections.abc import Callable
from typing import Any

_Header = dict[str, Any]

# Format 1 stored warnings alone: a phrase of each, its code, and whether it was always serious.
_FORMAT_1_WARNINGS = (
    ("The budget of toys", "out-of-toys", True),
    ("The budget of time", "out-of-time", True),
    ("The run was interrupted", "interrupted", True),
    ("The run had not ended", "unfinished", True),
    ("The Monte Carlo error is", "goal-missed", True),
    ("A few toys carry", "heavy-toys", True),
    ("No toy reached", "no-hit", True),
    ("The sampler found no way", "out-of-reach", True),
    ("p is too small for a float", "underflow", True),
    ("too small for a float", "underflow", False),
    ("No signal toy reached", "band-is-bound", False),
    ("toys did not converge", "toy-fits-failed", False),
    ("A fit to the observed data", "fit-failed", False),
    ("miss their best minima", "local-minima", False),
    ("so many valleys", "local-minima", False),
    ("span more lobes", "search-capped", False),
    ("rounded or noisy", "noisy-theory", False),
    ("The theory is undefined", "undefined-theory", False),
    ("at or near its upper bound", "poi-at-bound", False),
    ("its range has no end", "endless-search", False),
    ("lies above the range", "limit-above-range", False),
    ("reaches the end of the range", "range-reached", False),
    ("modifiers that the compiled fit", "slow-model", False),
    ("The null contains", "models-swapped", False),
)


def migrated(header: _Header, version: int) -> _Header:
    """The header of a file of this version, as today's format would have it."""
    for step in _STEPS[version - 1 :]:
        header = step(header)
    return header


def _from_format_1(header: _Header) -> _Header:
    """Objects, arrays and mappings get explicit types, and warnings become diagnostics."""
    old, tag = header["result"], header["type"]
    result = {key.lstrip("_"): _typed_mappings(value) for key, value in old.items()}
    result |= {"type": tag, "version": "0.1.0", "diagnostics": _diagnostics(old)}
    if tag == "PValue":
        result["toys"] = {"type": "Toys", "stream": "null"}
    if tag == "Exclusion":
        entries = [[name, {"type": "Toys", "stream": name}] for name in ("signal", "background")]
        result["toys"] = {"type": "Mapping", "entries": entries}
    if tag == "Limit":  # format 1 knew only the last crossing, and the hull
        is_found = old["limit"] < float("inf")
        result["excluded"] = [[old["limit"], float("inf")]] * is_found
    if tag == "Interval":
        result["pieces"] = [[old["lower"], old["upper"]]]
        result["pieces_error"] = [[old["lower_error"], old["upper_error"]]]
    streams = {name: _typed_arrays(entry) for name, entry in header["streams"].items()}
    return {"is_complete": header["is_complete"], "result": result, "streams": streams}


def _diagnostics(result: _Header) -> list[_Header]:
    found: list[_Header] = []
    for message in result["warnings"]:
        known = (entry for phrase, *entry in _FORMAT_1_WARNINGS if phrase in message)
        code, is_serious = next(known, ("format-1", False))
        is_serious = not result["precise"] and (is_serious or message in result["_doubts"])
        found.append(
            {"type": "Diagnostic", "code": code, "message": message, "is_serious": is_serious}
        )
    if not result["precise"]:  # the serious warnings came first
        found[0]["is_serious"] = True
    return found


def _typed_mappings(value: Any) -> Any:
    if isinstance(value, dict):
        entries = [[key, _typed_mappings(each)] for key, each in value.items()]
        return {"type": "Mapping", "entries": entries}
    return list(map(_typed_mappings, value)) if isinstance(value, list) else value


def _typed_arrays(value: Any) -> Any:
    """Within a stream, a string named an array."""
    if isinstance(value, str):
        return {"type": "Array", "member": value}
    if isinstance(value, dict):
        return {key: each if key == "type" else _typed_arrays(each) for key, each in value.items()}
    return list(map(_typed_arrays, value)) if isinstance(value, list) else value


_STEPS: tuple[Callable[[_Header], _Header], ...] = (_from_format_1,)
