"""JSON patches and patchsets, and the measurement that they and the model refer to."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import jsonpatch
import pyhf

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.files import as_json, blaming, file_label, read_json

# Beside its own exceptions, jsonpatch lets built-in ones through for paths into the wrong type.
_PATCH_FAILURES = (
    jsonpatch.JsonPatchException,
    jsonpatch.JsonPointerException,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
)


class Patch(NamedTuple):
    """Our own copy of a user's patch."""

    operations: list[dict[str, Any]]
    label: str
    signal: str | None


def select_signal(patchset_path: str | os.PathLike[str], name: str | None) -> Any:
    """The `pyhf.patchset.Patch` of that name in a patchset file."""
    patchset = read_json(patchset_path)
    with blaming(file_label(patchset_path)):
        try:
            # Not `pyhf.PatchSet`, which validates every signal and insists on a HEPData record.
            names = [str(entry["metadata"]["name"]) for entry in patchset["patches"]]
        except (KeyError, TypeError):
            raise InputError(
                "This is not a patchset. Give a file that lists named signals under 'patches'."
            ) from None
        if name is None:
            shown = ", ".join(map(repr, names[:8])) + ", …" * (len(names) > 8)
            raise InputError(f"Name one of the patchset's {len(names)} signals: {shown}.")
        if name not in names:
            raise unknown_name("signal", name, names)
        if names.count(name) > 1:
            raise InputError(f"Several signals are named {name!r}. Keep one, or rename the others.")
        entry = patchset["patches"][names.index(name)]
        try:
            return pyhf.patchset.Patch({**entry, "patch": _operations(entry["patch"])})
        except _PATCH_FAILURES:
            raise InputError(f"Signal {name!r} is not a valid JSON patch. Correct it.") from None


def read_patches(patches: Any) -> list[Patch]:
    """Copies of the patches in any accepted form, of which a single one need not be in a list."""
    if patches is None:
        return []
    single = (str, dict, jsonpatch.JsonPatch, pyhf.PatchSet)
    is_collection = isinstance(patches, Iterable) and not isinstance(patches, single)
    members = list(patches) if is_collection else [patches]
    if members and all(isinstance(member, dict) and "op" in member for member in members):
        members = [members]
    return [_read_patch(member, number) for number, member in enumerate(members, start=1)]


def apply_patch(workspace: Any, patch: Patch, measurement: str | None) -> Any:
    """The patched workspace. The one passed in is used up."""
    for number, operation in enumerate(patch.operations, start=1):
        try:
            redirected = _redirect(operation, workspace, measurement)
            workspace = jsonpatch.apply_patch(workspace, [redirected], in_place=True)
        except InputError:
            raise
        except _PATCH_FAILURES:
            raise InputError(
                f"Operation {number} of {patch.label} ({operation['op']!r} at "
                f"{operation['path']!r}) does not apply. Check that the patch is well formed and "
                "was made for this workspace."
            ) from None
    return workspace


def measurement_index(workspace: dict[str, Any], name: str | None) -> int:
    """The position of the named measurement. As in pyhf, the default is the first."""
    if name is None:
        return 0
    names = [measurement["name"] for measurement in workspace["measurements"]]
    if name not in names:
        raise unknown_name("measurement", name, map(str, names))
    return names.index(name)


def is_patch(document: object) -> bool:
    """Whether this is a JSON patch, as an object or as a list of operations."""
    return isinstance(document, jsonpatch.JsonPatch) or (
        isinstance(document, list)
        and all(isinstance(step, dict) and {"op", "path"} <= step.keys() for step in document)
    )


def is_patchset(document: object) -> bool:
    """Whether this is a patchset, as an object or as JSON."""
    return isinstance(document, pyhf.PatchSet) or (
        isinstance(document, dict) and "patches" in document
    )


def _read_patch(source: Any, number: int) -> Patch:
    signal = str(source.name) if isinstance(source, pyhf.patchset.Patch) else None
    label = f"patch {signal or number!r}"
    if isinstance(source, str | os.PathLike):
        label, source = file_label(source), read_json(source)
    elif isinstance(source, jsonpatch.JsonPatch):
        source = source.patch
    with blaming(label):
        return Patch(_operations(source), label, signal)


def _operations(patch: Any) -> list[dict[str, Any]]:
    if is_patchset(patch):
        raise InputError(
            "This is a patchset, not a patch. Choose one signal, with `--patchset FILE --signal "
            "NAME` or as `pyhf.PatchSet(...)[name]`."
        )
    operations: list[dict[str, Any]] = as_json(patch)
    if not is_patch(operations):
        raise InputError(
            "This is not a JSON patch. Give a list of operations, each with an 'op' and a 'path'."
        )
    return operations


def _redirect(operation: dict[str, Any], workspace: Any, measurement: str | None) -> dict[str, Any]:
    """Point "/parameters", as in patches for `Workspace.model`, at the measurement's settings."""
    return operation | {
        key: f"/measurements/{measurement_index(workspace, measurement)}/config{operation[key]}"
        for key in ("path", "from")
        if f"{operation.get(key)}/".startswith("/parameters/")
    }
