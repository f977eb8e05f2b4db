"""The counting experiment behind one row of a table of model-independent limits."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.adapter import load_analysis, model_of
from pyhf_pvalues._formats.files import as_json, blaming
from pyhf_pvalues._model.model import Model

# The range of the signal is this many events, plus this many times the count and the background.
# That holds the +2σ limit even where the background is uncertain by 100%.
_LEAST_RANGE, _RANGE_PER_EVENT = 20.0, 3.0


def counting_experiment(
    source: Any,
    channel: str,
    others: Iterable[str] = (),
    *,
    poi: str | None = None,
    clip: bool = False,
    **options: Any,
) -> Model:
    """A background with a signal of `mu` events, free of systematics, in the one-bin `channel`.

    The `others` channels are left out, and so are the samples that the workspace's own POI scales.
    If the background has a parameter "mu", the POI is "mu_". The keywords are `from_pyhf`'s.
    """
    analysis, diagnostics = load_analysis(source, **options)
    analysis = analysis._replace(spec=as_json(analysis.spec))  # ours to change
    left_out = [name for name in others if name != channel]
    with blaming(analysis.label):
        if analysis.pdf is not None:
            raise InputError("A signal cannot be added to a built model. Pass the workspace.")
        channels = {each["name"]: each["samples"] for each in analysis.spec["channels"]}
        for name in (channel, *left_out):
            if name not in channels:
                raise unknown_name("channel", name, channels)
        if (n_bins := len(channels[channel][0]["data"])) != 1:
            raise InputError(
                f"Channel {channel!r} has {n_bins} bins, so a limit there depends on the signal's "
                "shape. Choose a one-bin signal region."
            )
    old_poi = analysis.poi if poi is None else poi
    for samples in channels.values():
        for sample in samples:
            if any((m["type"], m["name"]) == ("normfactor", old_poi) for m in sample["modifiers"]):
                sample.update(data=[0.0] * len(sample["data"]), modifiers=[])
    every_sample = [sample for samples in channels.values() for sample in samples]
    name = _unused("mu", {each["name"] for sample in every_sample for each in sample["modifiers"]})
    channels[channel].append(
        {
            "name": _unused("signal", {sample["name"] for sample in every_sample}),
            "data": [1.0],
            "modifiers": [{"name": name, "type": "normfactor", "data": None}],
        }
    )
    settings = [each for each in analysis.spec["parameters"] if each["name"] != name]
    analysis = analysis._replace(
        label=f"{analysis.label}, {channel}", spec=analysis.spec | {"parameters": settings}
    )
    model = model_of(analysis, diagnostics, poi=name, clip=clip).without(*left_out)
    (column,) = model._inputs.named_columns[channel]
    events = model._measured[column] + abs(model.predict({name: 0})[channel][0])
    upper = model._space.upper.copy()  # not by `bound`: a range that we chose may be widened
    upper[model._space.index(name)] = round(_LEAST_RANGE + _RANGE_PER_EVENT * events)
    return model._with(_space=replace(model._space, upper=upper))


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name
