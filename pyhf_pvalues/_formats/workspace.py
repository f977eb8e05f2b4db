"""From what users give us to a built `pyhf.Model` and its data."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats import checks, schema
from pyhf_pvalues._formats.files import as_json, blaming, file_label, read_json
from pyhf_pvalues._formats.patches import (
    apply_patch,
    is_patch,
    is_patchset,
    measurement_index,
    read_patches,
    select_signal,
)

__all__ = ["Analysis", "load_analysis", "select_signal"]


@dataclass(frozen=True)
class Analysis:
    """A checked `pyhf.Model` with its data."""

    pdf: Any
    data: Floats  # main data, then auxiliary data, in pyhf's order
    poi: str | None  # need not be in the model: a goodness-of-fit test does without
    label: str  # for messages and tables


def load_analysis(
    source: Any,
    data: Any = None,
    *,
    measurement: str | None = None,
    patches: Any = (),
    poi: str | None = None,
) -> Analysis:
    """Load a workspace (a path, "-", a dict or a `pyhf.Workspace`), or adopt a `pyhf.Model`."""
    patches = read_patches(patches)
    if isinstance(source, pyhf.Model):
        with blaming("pyhf model"):
            _check_built_model(source, data, has_options=bool(patches) or measurement is not None)
            return _analysis(source, data, source.config.poi_name if poi is None else poi)

    name = "workspace"
    if isinstance(source, str | os.PathLike):
        name, source = file_label(source), read_json(source)
    label = " + ".join([name, *(patch.signal for patch in patches if patch.signal)])
    with blaming(label):
        workspace = _own_workspace(source)
        for patch in patches:
            workspace = apply_patch(workspace, patch, measurement)
        if data is not None and isinstance(workspace, dict):
            workspace.pop("observations", None)
        schema.check_schema(workspace)
        config = workspace["measurements"][measurement_index(workspace, measurement)]["config"]
        spec = {"channels": workspace["channels"], "parameters": config["parameters"]}
        checks.check_spec(spec)
        data = checks.observed_counts(workspace) if data is None else data
        return _analysis(_build(spec), data, config["poi"] if poi is None else poi, label)


def _check_built_model(pdf: Any, data: Any, has_options: bool) -> None:
    if has_options:
        raise InputError(
            "Measurements and patches apply to a workspace, not to a built model. "
            "Pass the workspace instead."
        )
    if pdf.batch_size is not None:
        raise InputError("A batched model cannot be used. Build it without `batch_size`.")
    if data is None:
        raise InputError("A model has no observations of its own. Pass them as `data`.")
    for channel in pdf.spec["channels"]:
        checks.check_channel(channel)


def _own_workspace(document: Any) -> dict[str, Any]:
    """A copy of the workspace for patches to change; a bare model gets a measurement."""
    if is_patchset(document):
        raise InputError(
            "This is a patchset, not a workspace. Give the background-only workspace, and one of "
            "the patchset's signals as a patch."
        )
    if is_patch(document):
        raise InputError("This is a patch, not a workspace. Give the workspace it applies to.")
    if not isinstance(document, Mapping) or "channels" not in document:
        raise InputError(
            "This is not a pyhf workspace. Give a JSON object with 'channels', 'observations', "
            "'measurements' and 'version'."
        )
    workspace: dict[str, Any] = as_json(dict(document))
    if isinstance(document, pyhf.Workspace):  # scripts edit this attribute, and pyhf goes by it
        observations = as_json(document.observations)
        workspace["observations"] = [{"name": k, "data": v} for k, v in observations.items()]
    if workspace.keys() <= {"channels", "parameters"}:
        config = {"poi": "mu", "parameters": workspace.pop("parameters", [])}
        workspace.update(measurements=[{"name": "model", "config": config}], version=schema.VERSION)
    return workspace


def _build(spec: dict[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):  # overflows are reported afterwards, with their bin
            return pyhf.Model(spec, poi_name=None, validate=False)
    except Exception as error:  # pyhf's exceptions have no common base
        reason = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(
            f"pyhf cannot build the model ({reason}). Look for extreme yields or uncertainties."
        ) from error


def _analysis(pdf: Any, data: Any, poi: str | None, label: str = "pyhf model") -> Analysis:
    with np.errstate(all="ignore"):
        checks.check_model(pdf)
    full_data = _with_auxiliary_data(pdf.config, data)
    checks.check_data(pdf.config, full_data)
    return Analysis(pdf, full_data, poi or None, label)


def _with_auxiliary_data(config: Any, data: Any) -> Floats:
    n_main, n_all = config.nmaindata, config.nmaindata + config.nauxdata
    remedy = (
        f"Give a flat list of {n_main} counts, or of {n_all} values with the auxiliary data, "
        "in the order of `model.config.channels`."
    )
    try:
        values = np.array(as_json(data), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"`data` is not a list of numbers. {remedy}") from None
    if values.shape not in ((n_main,), (n_all,)):
        raise InputError(f"`data` has the shape {values.shape}. {remedy}")
    return np.append(values, np.array(config.auxdata[len(values) - n_main :], dtype=float))
