"""From what users give us to a checked specification and its data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats import checks, schema
from pyhf_pvalues._formats.files import as_json, blaming, file_label, read_json
from pyhf_pvalues._formats.patches import Patch, apply_patch, is_patch, measurement_index
from pyhf_pvalues._formats.patchsets import is_made_for, is_patchset
from pyhf_pvalues._histfactory.internals import own_likelihood


@dataclass(frozen=True)
class Background:
    """Our own copy of a workspace, before any patch. It never changes, so signals share it."""

    label: str
    """For messages and tables."""
    document: dict[str, Any]
    observations: list[dict[str, Any]] | None = None
    """Of a `pyhf.Workspace`. Scripts edit that attribute, and pyhf goes by it."""
    sound_samples: set[int] = field(default_factory=set, init=False)
    """The `id` of each of its samples that has passed the checks, with some signal."""


class Analysis(NamedTuple):
    """A checked specification with its data."""

    label: str
    spec: dict[str, Any]
    """Its 'channels', and the settings of its 'parameters'."""
    data: Any
    """The counts in pyhf's order, and perhaps the auxiliary data. Not checked yet."""
    poi: str | None
    """Need not be in the model: a goodness-of-fit test does without."""
    pdf: Any = None
    """The `pyhf.Model`, if the user built one."""


def read_background(source: Any) -> Background:
    """From a path, "-", a dict or a `pyhf.Workspace`."""
    if isinstance(source, str | os.PathLike):
        return as_background(file_label(source), read_json(source))
    background = as_background("workspace", source)
    with blaming(background.label):
        background = replace(background, document=as_json(dict(source)))
        if isinstance(source, pyhf.Workspace):
            edited = [{"name": k, "data": v} for k, v in as_json(source.observations).items()]
            return replace(background, observations=edited)
    return background


def as_background(label: str, document: Any) -> Background:
    """Refuse what is mistaken for a workspace."""
    with blaming(label):
        if is_patchset(document):
            raise InputError(
                "This is a patchset, not a workspace. Give the background-only workspace, and "
                "this as its patchset."
            )
        if is_patch(document):
            raise InputError("This is a patch, not a workspace. Give the workspace it applies to.")
        if not isinstance(document, Mapping) or "channels" not in document:
            raise InputError(
                "This is not a pyhf workspace. Give a JSON object with 'channels', "
                "'observations', 'measurements' and 'version'."
            )
    return Background(label, dict(document))


def verify_digests(
    background: Background, digests: Mapping[str, str], *, verify: bool | None
) -> list[Diagnostic]:
    """What to say of a patchset's digests. A mismatch is refused if `verify`, serious if None."""
    verdict = is_made_for(digests, background.document)
    if verdict is None:
        finding = "The patchset's digest is not known, so it may be meant for another workspace."
        remedy = "To have that checked, give the whole patchset, with its digest, as patchset=."
        return [diagnose("patchset-mismatch", finding, remedy=remedy, is_serious=False)]
    if verdict:
        return []
    finding = (
        f"The patchset's digest is not that of {background.label}. Patches address channels and "
        "samples by position, so on another workspace a signal may land in the wrong place."
    )
    if verify:
        raise InputError(
            f"{finding} Use the background-only workspace that was published with it, unchanged, "
            "and give changes as further patches. Or pass verify=False (--no-verify)."
        )
    return [diagnose("patchset-mismatch", finding, is_serious=verify is None)]


def patched_analysis(
    background: Background, patches: Sequence[Patch], data: Any, measurement: str | None
) -> Analysis:
    """Apply the patches in order, and check the outcome."""
    label = " + ".join([background.label, *(patch.signal for patch in patches if patch.signal)])
    workspace = dict(background.document)
    if background.observations is not None:
        workspace["observations"] = background.observations
    if workspace.keys() <= {"channels", "parameters"}:  # a bare model
        config = {"poi": "mu", "parameters": workspace.pop("parameters", [])}
        workspace.update(measurements=[{"name": "model", "config": config}], version=schema.VERSION)
    with blaming(label):
        for patch in patches:
            workspace = apply_patch(workspace, patch, measurement)
        if data is not None and isinstance(workspace, dict):
            workspace.pop("observations", None)
        unchecked = _without_sound_modifiers(workspace, background.sound_samples)
        schema.check_schema(unchecked)
        config = workspace["measurements"][measurement_index(workspace, measurement)]["config"]
        spec = {"channels": workspace["channels"], "parameters": config["parameters"]}
        for channel in unchecked["channels"]:
            checks.check_channel(channel)
        checks.check_spec(spec)
        data = checks.observed_counts(workspace) if data is None else data
    background.sound_samples.update(_sample_ids(background.document) & _sample_ids(workspace))
    return Analysis(label, spec, data, config["poi"])


def built_analysis(pdf: Any, data: Any, has_options: bool) -> Analysis:
    """Adopt a `pyhf.Model`."""
    with blaming(label := "pyhf model"):
        if has_options:
            raise InputError(
                "Measurements and patches apply to a workspace, not to a built model. "
                "Pass the workspace instead."
            )
        if pdf.batch_size is not None:
            raise InputError("A batched model cannot be used. Build it without `batch_size`.")
        if data is None:
            raise InputError("A model has no observations of its own. Pass them as `data`.")
        if method := own_likelihood(pdf):
            raise InputError(
                f"This {type(pdf).__name__} has its own {method}, which toys and fits cannot "
                "follow. Pass a plain pyhf.Model, with custom modifiers if need be, or write the "
                "likelihood as a pyhf_pvalues.Model with inputs of your own."
            )
        spec = as_json(pdf.spec, unknown=repr)  # custom modifiers may hold anything
        for channel in spec["channels"]:
            checks.check_channel(channel)
    return Analysis(label, spec, data, pdf.config.poi_name, pdf)


def with_auxiliary_data(data: Any, n_bins: int, auxdata: list[float]) -> Floats:
    """The user's `data` as numbers, completed if they are the counts alone."""
    n_all = n_bins + len(auxdata)
    remedy = (
        f"Give a flat list of {n_bins} counts, or of {n_all} values with the auxiliary data, "
        "in the order of `model.config.channels`."
    )
    try:
        values = np.array(as_json(data), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"`data` is not a list of numbers. {remedy}") from None
    if values.shape not in ((n_bins,), (n_all,)):
        raise InputError(f"`data` has the shape {values.shape}. {remedy}")
    return np.append(values, np.array(auxdata[len(values) - n_bins :], dtype=float))


def _without_sound_modifiers(workspace: Any, sound_samples: set[int]) -> Any:
    """What is left to check. A background's modifiers are nearly all of a published workspace."""

    def stripped(sample: Any) -> Any:
        return sample | {"modifiers": []} if id(sample) in sound_samples else sample

    if not _sample_ids(workspace) & sound_samples:
        return workspace
    channels = [
        channel | {"samples": list(map(stripped, channel["samples"]))}
        for channel in workspace["channels"]
    ]
    return workspace | {"channels": channels}


def _sample_ids(workspace: Any) -> set[int]:
    try:
        return {id(sample) for channel in workspace["channels"] for sample in channel["samples"]}
    except (LookupError, TypeError):  # the schema will say what is wrong
        return set()
