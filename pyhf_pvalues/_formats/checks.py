"""What the schema cannot say: the checks that make a workspace a usable likelihood."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._histfactory.specification import PER_BIN, ParameterSet, Specification

MAX_BINS = 100_000
MAX_PARAMETERS = 100_000
MAX_CELLS = 20_000_000  # modifiers × samples × bins, for each of which pyhf needs 200 bytes
MAX_EVENTS = 1e15  # in a bin: floats cannot count much further
MAX_MAGNITUDE = 1e30  # of yields and uncertainties, whose powers must not overflow

_LUMI_SETTINGS = ("auxdata", "sigmas", "inits", "bounds")
_CONSTRAINT_SETTINGS = {
    "auxdata": ("histosys", "lumi", "normsys", "shapesys", "staterror"),
    "factors": ("shapesys",),
    "sigmas": ("lumi", "staterror"),
}


class _Use(NamedTuple):
    """One appearance of a modifier."""

    kind: str
    channel: str
    sample: str
    n_bins: int


def check_spec(spec: dict[str, Any]) -> None:
    """Check what ties sound channels together: names, shared parameters and their settings."""
    channels = spec["channels"]
    _check_unique("channel", channels)
    uses = _modifier_uses(channels)
    sizes = {name: _parameter_size(name, places) for name, places in uses.items()}
    _check_model_size(channels, uses, n_parameters=sum(sizes.values()))
    _check_unique("parameter setting", spec["parameters"])
    for setting in spec["parameters"]:
        # Published workspaces keep settings for parameters that only their signals bring.
        if (name := setting["name"]) in uses:
            _check_setting(setting, uses[name][0].kind, sizes[name])
    if any(use.kind == "lumi" for use in uses.get("lumi", ())):
        _check_lumi(spec["parameters"])


def check_channel(channel: dict[str, Any]) -> None:
    """Check that the samples and modifiers of one channel fit together."""
    _check_unique("sample", channel["samples"], f" in channel {channel['name']!r}")
    n_bins = _n_bins(channel)
    for sample in channel["samples"]:
        place = f"sample {sample['name']!r} in channel {channel['name']!r}"
        _check_length(sample["data"], n_bins, f"The data of {place}", "bin of its first sample")
        _check_magnitude(sample["data"], f"The data of {place}")
        for modifier in sample["modifiers"]:
            _check_modifier(modifier, n_bins, f"modifier {modifier['name']!r} of {place}")


def observed_counts(workspace: dict[str, Any]) -> list[float]:
    """The workspace's observations, in pyhf's order of channels."""
    observations = workspace.get("observations", [])
    _check_unique("observation", observations)
    counts = {observation["name"]: observation["data"] for observation in observations}
    n_bins = {channel["name"]: _n_bins(channel) for channel in workspace["channels"]}
    for name, size in n_bins.items():
        if name not in counts:
            raise InputError(
                f"Channel {name!r} has no observation. Add one of that name to 'observations', "
                "or pass `data`."
            )
        _check_length(counts[name], size, f"The observation of channel {name!r}", "bin")
    return [count for name in sorted(n_bins) for count in counts[name]]


def check_parameters(specification: Specification) -> None:
    """Check the settings, now merged with pyhf's defaults."""
    if not specification.parameters:
        raise InputError("The model has no parameters. Add a modifier, such as a normfactor.")
    for each in specification.parameters.values():
        for name, value, (low, high) in zip(each.elements, each.inits, each.bounds, strict=True):
            if not low <= value <= high:
                fault = f"without its initial value {value:g}"
                raise InputError(
                    f"Parameter {name!r} has the bounds [{low:g}, {high:g}], "
                    f"{'the wrong way round' if low > high else fault}. "
                    "Correct its 'bounds' or 'inits'."
                )
        _check_constraint(each)
    auxdata = [value for each in specification.parameters.values() for value in each.auxdata]
    check_data(specification, np.append(np.zeros(sum(specification.n_bins().values())), auxdata))


def check_rates(specification: Specification, predicted: Floats) -> None:
    """Check the prediction at the initial values."""
    if (bad := _first(~np.isfinite(predicted))) is not None:
        raise InputError(
            f"The expected count in {_datum_names(specification)[bad]} is {predicted[bad]} at the "
            "initial values. Correct the yields and modifiers of that bin."
        )


def check_data(specification: Specification, data: Floats) -> None:
    """Check main and auxiliary data: all are finite, and counts are not negative."""
    n_bins, sets = sum(specification.n_bins().values()), specification.parameters.values()
    is_count = [True] * n_bins + [bool(each.factors) for each in sets for _ in each.auxdata]
    if (bad := _first(~np.isfinite(data) | (np.array(is_count) & (data < 0)))) is not None:
        raise InputError(
            f"The observed value in {_datum_names(specification)[bad]} is {data[bad]:g}. "
            f"Replace it with a finite {'count of 0 or more' if is_count[bad] else 'number'}."
        )
    if (bad := _first(data[:n_bins] > MAX_EVENTS)) is not None:
        raise InputError(
            f"The observed value in {_datum_names(specification)[bad]} is {data[bad]:g}, beyond "
            f"the limit of {MAX_EVENTS:g}. Correct it."
        )


def _check_constraint(parameters: ParameterSet) -> None:
    key, least = ("sigmas", 1 / MAX_MAGNITUDE) if parameters.sigmas else ("factors", 0)
    for value in parameters.sigmas or parameters.factors:
        if not least < value < math.inf:
            raise InputError(
                f"The constraint on parameter {parameters.name!r} has {value:g} in its {key!r}. "
                "Give it a positive, finite uncertainty; to hold it constant, also set 'fixed'."
            )


def _first(mask: Mask) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _datum_names(specification: Specification) -> list[str]:
    sizes = [(f"channel {name!r}, bin", size) for name, size in specification.n_bins().items()]
    sizes += [
        (f"the auxiliary data of {name!r}, entry", len(each.auxdata))
        for name, each in specification.parameters.items()
    ]
    return [f"{place} {index}" for place, size in sizes for index in range(size)]


def _check_unique(kind: str, entries: list[dict[str, Any]], place: str = "") -> None:
    for name, count in Counter(entry["name"] for entry in entries).items():
        if count > 1:
            raise InputError(
                f"There are {count} {kind}s named {name!r}{place}. Keep one, or rename the others."
            )


def _check_length(values: list[Any], size: int, subject: str, unit: str) -> None:
    if len(values) != size:
        raise InputError(f"{subject} has length {len(values)}. Give {size}, one for each {unit}.")


def _check_magnitude(values: Iterable[float], subject: str) -> None:
    for value in values:
        if MAX_MAGNITUDE < abs(value) < math.inf:  # what is not finite gets a message of its own
            raise InputError(
                f"{subject} has the value {value:g}, beyond the limit of {MAX_MAGNITUDE:g}. "
                "Correct it."
            )


def _check_modifier(modifier: dict[str, Any], n_bins: int, place: str) -> None:
    kind, data = modifier["type"], modifier.get("data")
    if kind == "histosys" and data:
        for key, values in data.items():
            _check_length(values, n_bins, f"The {key} of {place}", "bin")
            _check_magnitude(values, f"The {key} of {place}")
    elif kind in ("shapesys", "staterror") and data:
        _check_length(data, n_bins, f"The data of {place}", "bin")
        _check_magnitude(data, f"The data of {place}")
    elif kind == "normsys" and data:
        for factor in (data["lo"], data["hi"]):
            if factor < 1 / MAX_MAGNITUDE or factor > MAX_MAGNITUDE:
                raise InputError(
                    f"The normsys {place} has the factor {factor:g}, which cannot be interpolated. "
                    "Give positive factors, such as 0.9 for 10% less."
                )


def _modifier_uses(channels: list[dict[str, Any]]) -> dict[str, list[_Use]]:
    uses = defaultdict(list)
    for channel in channels:
        for sample in channel["samples"]:
            kinds = {modifier["type"] for modifier in sample["modifiers"]}
            here = {k: _Use(k, channel["name"], sample["name"], _n_bins(channel)) for k in kinds}
            for modifier in sample["modifiers"]:
                uses[modifier["name"]].append(here[modifier["type"]])
    return uses


def _parameter_size(name: str, uses: list[_Use]) -> int:
    """The number of components of a parameter, whose modifiers must be able to share it."""
    first = uses[0]
    for other in uses[1:]:
        if conflict := _conflict(first, other):
            raise InputError(
                f"Modifier {name!r} is on sample {first.sample!r} in channel {first.channel!r} and "
                f"on sample {other.sample!r} in channel {other.channel!r}, but {conflict}. "
                "Rename one of them."
            )
    if first.kind != "staterror":
        return first.n_bins if first.kind in PER_BIN else 1
    if "/" in name:
        raise InputError(
            f"pyhf cannot build a staterror with a slash in its name. Rename {name!r}."
        )
    n_bins = {use.channel: use.n_bins for use in uses}
    if len(set(uses)) != len(n_bins) * len({use.sample for use in uses}):
        raise InputError(
            f"The staterror {name!r} is on different samples in different channels. "
            "Give it another name in each channel."
        )
    return sum(n_bins.values())


def _conflict(first: _Use, other: _Use) -> str | None:
    if first.kind != other.kind and {first.kind, other.kind} != {"histosys", "normsys"}:
        return f"a {first.kind} and a {other.kind} cannot share a parameter"
    if first.kind == "shapesys":
        return "a shapesys cannot be shared"
    if first.kind == "shapefactor" and first.n_bins != other.n_bins:
        return f"a shapefactor cannot have both {first.n_bins} and {other.n_bins} bins"
    return None


def _check_model_size(
    channels: list[dict[str, Any]], uses: dict[str, list[_Use]], n_parameters: int
) -> None:
    n_modifiers = len({(name, use.kind) for name in uses for use in uses[name]})
    n_samples = len({sample["name"] for channel in channels for sample in channel["samples"]})
    n_bins = sum(map(_n_bins, channels))
    product = f"{n_modifiers:,} modifiers × {n_samples:,} samples × {n_bins:,} bins"
    for size, limit, description in (
        (n_bins, MAX_BINS, f"{n_bins:,} bins"),
        (n_parameters, MAX_PARAMETERS, f"{n_parameters:,} parameters"),
        (n_modifiers * n_samples * n_bins, MAX_CELLS, product),
    ):
        if size > limit:
            raise InputError(
                f"The model has {description}, more than the limit of {limit:,}. "
                "Merge bins or samples, or prune modifiers."
            )


def _check_setting(setting: dict[str, Any], kind: str, size: int) -> None:
    name = setting["name"]
    for key, values in setting.items():
        if key in _CONSTRAINT_SETTINGS and kind not in _CONSTRAINT_SETTINGS[key]:
            raise InputError(f"Parameter {name!r} is a {kind}, which takes no {key!r}. Remove it.")
        if isinstance(values, list):
            _check_length(values, size, f"{key!r} of parameter {name!r}", "component")
        if key in ("auxdata", "inits", "sigmas"):
            _check_magnitude(values, f"{key!r} of parameter {name!r}")
    for pair in setting.get("bounds", []):
        _check_length(pair, 2, f"A pair of bounds of parameter {name!r}", "end")


def _check_lumi(settings: list[dict[str, Any]]) -> None:
    given = next((setting for setting in settings if setting["name"] == "lumi"), {})
    if missing := [key for key in _LUMI_SETTINGS if key not in given]:
        raise InputError(
            f"Parameter 'lumi' has no default for {', '.join(map(repr, missing))}. "
            "Add a setting to the measurement's 'parameters'."
        )


def _n_bins(channel: dict[str, Any]) -> int:
    return len(channel["samples"][0]["data"])
