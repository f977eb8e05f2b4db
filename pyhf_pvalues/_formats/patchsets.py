"""Patchsets: named signals, and the digest of the workspace that they were made for.

A patch addresses channels and samples by their position. On another workspace, even one that is
only sorted differently, it may apply without an error and put the signal in the wrong channel.
"""

import gc
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyhf

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.files import blaming, file_label, read_json

_NAMES_SHOWN = 8


class Patchset(NamedTuple):
    """A patchset whose patches have not been looked at. pyhf's own class validates them all."""

    label: str
    digests: dict[str, str]
    """By algorithm."""
    labels: tuple[str, ...]
    """What the `values` of each signal stand for."""
    names: list[str]
    entries: list[Mapping[str, Any]]

    def entry(self, name: str | None) -> Mapping[str, Any]:
        """The signal of that name, with its 'metadata' and its 'patch'."""
        if name is None:
            shown = ", ".join(map(repr, self.names[:_NAMES_SHOWN]))
            more = ", …" * (len(self.names) > _NAMES_SHOWN)
            raise InputError(
                f"Name one of the patchset's {len(self.names)} signals: {shown}{more}."
            )
        if name not in self.names:
            raise unknown_name("signal", name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"Several signals are named {name!r}. Keep one, or rename the others.")
        return self.entries[self.names.index(name)]


def read_patchset(source: Any, label: str = "patchset") -> Patchset:
    """From a path, a dict or a `pyhf.PatchSet`."""
    if isinstance(source, str | os.PathLike):
        label, source = file_label(source), read_json(source)
    elif isinstance(source, pyhf.PatchSet):
        entries = [{"metadata": each.metadata, "patch": each.patch} for each in source]
        source = {"metadata": source.metadata, "patches": entries}
    with blaming(label):
        try:
            names = [str(entry["metadata"]["name"]) for entry in source["patches"]]
            metadata = source.get("metadata", {})
            digests = {str(key): str(value) for key, value in metadata.get("digests", {}).items()}
            labels = tuple(map(str, metadata.get("labels", ())))
        except (AttributeError, LookupError, TypeError):
            raise InputError(
                "This is not a patchset. Give a file that lists named signals under 'patches'."
            ) from None
    return Patchset(label, digests, labels, names, source["patches"])


def is_patchset(document: object) -> bool:
    """Whether this is a patchset, as an object or as JSON."""
    return isinstance(document, pyhf.PatchSet) or (
        isinstance(document, dict) and "patches" in document
    )


def is_made_for(digests: Mapping[str, str], workspace: Any) -> bool | None:
    """Whether the digests are this workspace's, by pyhf's recipe. None if none is usable."""
    known = {name: value for name, value in digests.items() if name in ("md5", "sha256")}
    if not known:
        return None
    text = json.dumps(workspace, sort_keys=True, ensure_ascii=False).encode(errors="replace")
    return all(
        hashlib.new(name, text, usedforsecurity=False).hexdigest() == value.lower()
        for name, value in known.items()
    )


def digests_behind(member: Any) -> dict[str, str]:
    """The digests of the set that a `pyhf.patchset.Patch` came from, or none if that is gone.

    pyhf's patches do not know their set. But the set, or the JSON that it was made from, is nearly
    always still in the caller's hands, and holds the very same metadata object.
    """
    for candidate in gc.get_objects():
        kind = type(candidate)
        if kind is pyhf.PatchSet or (kind is dict and type(candidate.get("patches")) is list):
            try:
                patchset = read_patchset(candidate)
            except (InputError, AttributeError):  # not one after all, or still being built
                continue
            if any(entry["metadata"] is member.metadata for entry in patchset.entries):
                return patchset.digests
    return {}
