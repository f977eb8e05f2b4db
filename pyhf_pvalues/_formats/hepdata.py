"""Which files of a HEPData download belong together.

Each region has a background-only workspace, and either a patchset (the newer layout) or one file
for each signal's patch (the older one). Files are told by their content, since names vary.
"""

import re
from collections import defaultdict
from contextlib import suppress
from itertools import takewhile
from pathlib import PurePosixPath
from typing import NamedTuple

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.archives import Files
from pyhf_pvalues._formats.files import blaming, parse_json, text_of
from pyhf_pvalues._formats.patchsets import Patchset, is_made_for, read_patchset
from pyhf_pvalues._formats.workspace import Background, as_background


class Download(NamedTuple):
    """One region's files."""

    background: Background
    patchset: Patchset | None
    patches: dict[str, PurePosixPath]
    """Without a patchset: by signal."""


class _Region(NamedTuple):
    """The files of a download that belong to one background-only workspace."""

    folder: PurePosixPath
    patchset: PurePosixPath | None
    patches: list[PurePosixPath]


def read_region(files: Files, region: str | None, patchset: Patchset | None = None) -> Download:
    """The named region, or the only one; or the workspace at the top for a given `patchset`."""
    by_kind: dict[str, list[PurePosixPath]] = defaultdict(list)
    for path in files:
        by_kind[_kind(files, path)].append(path)
    chosen = _Region(PurePosixPath(), None, [])
    if patchset is None:
        chosen = _choose(_regions(by_kind["patchset"], by_kind["patch"]), region)
    if chosen.patchset is not None:
        patchset = read_patchset(_document(files, chosen.patchset), chosen.patchset.name)
    background = _background(files, by_kind["workspace"], chosen, patchset)
    patches = {_signal_name(path): path for path in chosen.patches}
    if len(patches) < len(chosen.patches):  # as with a file and its gzipped copy
        twin = next(path for path in chosen.patches if patches[_signal_name(path)] != path)
        raise InputError(f"Two files hold the signal {_signal_name(twin)!r}. Keep one.")
    return Download(background, patchset, patches)


def _kind(files: Files, path: PurePosixPath) -> str:
    """Without parsing it. A damaged file goes by its name, so that it is reported when read."""
    with suppress(InputError):
        text = text_of(files[path]()).lstrip()
        if text.startswith("[") and '"op"' in text and '"path"' in text:
            return "patch"
        if text.startswith("{") and '"patches"' in text:
            return "patchset"
        if text.startswith("{") and '"channels"' in text and '"samples"' in text:
            return "workspace"
    words = {"patchset": "patchset", "patch": "patch", "bkg": "workspace"}
    return next((kind for word, kind in words.items() if word in path.name.lower()), "")


def _regions(patchsets: list[PurePosixPath], patches: list[PurePosixPath]) -> dict[str, _Region]:
    """Named by their folders, and where a folder has several patchsets, by those too."""
    folders = [path.parent for path in patchsets]
    regions = {}
    for path in patchsets:
        own = re.sub(r"[-_. ]*patchset[-_. ]*", "", _stem(path), flags=re.IGNORECASE)
        name = path.parent / (own or _stem(path)) if folders.count(path.parent) > 1 else path.parent
        regions[name] = _Region(path.parent, path, [])
    for path in patches:
        if path.parent not in folders:  # beside a patchset, they are its signals over again
            regions.setdefault(path.parent, _Region(path.parent, None, [])).patches.append(path)
    if not regions:
        raise InputError(
            "It has no patchset and no JSON patches. Give the folder or archive with a search's "
            "likelihoods, as HEPData has it under 'Resources'."
        )
    levels = zip(*(name.parent.parts for name in regions), strict=False)
    shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
    return {"/".join(name.parts[shared:]): region for name, region in sorted(regions.items())}


def _choose(regions: dict[str, _Region], name: str | None) -> _Region:
    if name is None and len(regions) > 1:
        raise InputError(
            f"It has {len(regions)} regions. Choose one with region= (--region): "
            f"{', '.join(map(repr, regions))}."
        )
    if name is None:
        return next(iter(regions.values()))
    name = str(name).rstrip("/")
    if name not in regions:
        raise unknown_name("region", name, filter(None, regions))
    return regions[name]


def _background(
    files: Files, workspaces: list[PurePosixPath], region: _Region, patchset: Patchset | None
) -> Background:
    """From the region's folder or the nearest one above. Among several, the digest decides."""
    folders = (region.folder, *region.folder.parents)
    nearby = next(filter(None, ([w for w in workspaces if w.parent == f] for f in folders)), [])
    if len(nearby) > 1 and patchset is not None:
        for path in nearby:
            with suppress(InputError):
                if is_made_for(patchset.digests, document := _document(files, path)):
                    return as_background(path.name, document)
    if len(nearby) > 1:
        nearby = [
            path for path in nearby if re.search("bkg|background", path.name.lower())
        ] or nearby
    if len(nearby) != 1:
        found = ", ".join(repr(path.name) for path in nearby) or "none"
        raise InputError(
            f"The signals need one background-only workspace beside them, and there is {found}. "
            "Keep one there, or give the workspace itself and its patchset."
        )
    return as_background(nearby[0].name, _document(files, nearby[0]))


def _document(files: Files, path: PurePosixPath) -> object:
    with blaming(str(path)):
        return parse_json(files[path]())


def _signal_name(path: PurePosixPath) -> str:
    return re.sub(r"^patch[-_. ]|[-_. ]patch$", "", _stem(path), flags=re.IGNORECASE)


def _stem(path: PurePosixPath) -> str:
    return re.sub(r"\.json(patch|\.gz)?$", "", path.name, flags=re.IGNORECASE)
