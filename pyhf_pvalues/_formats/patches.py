"""JSON patches, and the measurement that they and the model refer to."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jsonpatch
import pyhf

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.files import as_json, blaming, file_label, read_json
from pyhf_pvalues._formats.patchsets import digests_behind, is_patchset, read_patchset

# Beside its own exceptions, jsonpatch lets built-in ones through for paths into the wrong type.
_PATCH_FAILURES = (
    jsonpatch.JsonPatchException,
    jsonpatch.JsonPointerException,
    AttributeError,
    LookupError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class Patch:
    """Our own copy of a user's patch."""

    operations: list[dict[str, Any]]
    label: str
    signal: str | None = None
    digests: dict[str, str] | None = None
    """Those of its patchset, if it comes from one. Empty if they are not known."""


def select_signal(source: Any, name: str | None) -> Any:
    """The `Patch` of that name in a patchset: a path, a dict or a `pyhf.PatchSet`."""
    patchset = read_patchset(source)
    with blaming(patchset.label):
        entry = patchset.entry(name)
        with blaming(label := f"patch {name!r}"):
            return Patch(operations_of(as_json(entry.get("patch"))), label, name, patchset.digests)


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
    """The patched workspace. It shares with the one passed in all that the patch leaves alone."""
    for number, operation in enumerate(patch.operations, start=1):
        try:
            redirected = _redirect(operation, workspace, measurement)
            is_move = redirected["op"] == "move"  # its removal shifts what its path means
            path = jsonpatch.JsonPointer(redirected["path"]).parts
            workspace = _copied_along(workspace, path)
            workspace = jsonpatch.apply_patch(workspace, [redirected], in_place=not is_move)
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


def operations_of(document: Any) -> list[dict[str, Any]]:
    """The operations of a patch in JSON's types."""
    if not is_patch(document):
        raise InputError(
            "This is not a JSON patch. Give a list of operations, each with an 'op' and a 'path'."
        )
    return list(document)


def _read_patch(source: Any, number: int) -> Patch:
    if isinstance(source, Patch):
        return source
    label, signal, digests = f"patch {number}", None, None
    if isinstance(source, pyhf.patchset.Patch):
        signal, digests = str(source.name), digests_behind(source)
        label = f"patch {signal!r}"
    if isinstance(source, str | os.PathLike):
        label, source = file_label(source), read_json(source)
    elif isinstance(source, jsonpatch.JsonPatch):
        source = source.patch
    with blaming(label):
        if is_patchset(source):
            raise InputError(
                "This is a patchset, not a patch. Give it as patchset= (--patchset), and choose "
                "one of its signals with signal= (--signal)."
            )
        return Patch(operations_of(as_json(source)), label, signal, digests)


def _copied_along(node: Any, path: list[str]) -> Any:
    """With new lists and objects down to the end of the path, so that they can be changed."""
    if not path or type(node) not in (dict, list):
        return node
    node, step = node.copy(), path[0]
    with suppress(LookupError, ValueError):  # the path ends in nothing, or jsonpatch will object
        key = int(step) if type(node) is list else step
        node[key] = _copied_along(node[key], path[1:])
    return node


def _redirect(operation: dict[str, Any], workspace: Any, measurement: str | None) -> dict[str, Any]:
    """Point "/parameters", as in patches for `Workspace.model`, at the measurement's settings."""
    return operation | {
        key: f"/measurements/{measurement_index(workspace, measurement)}/config{operation[key]}"
        for key in ("path", "from")
        if f"{operation.get(key)}/".startswith("/parameters/")
    }
