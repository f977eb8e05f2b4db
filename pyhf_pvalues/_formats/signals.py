"""The signals of a search, as a lazy mapping from their names to models."""

import hashlib
import inspect
import json
import math
import os
import pickle
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._formats.adapter import model_of
from pyhf_pvalues._formats.archives import Files, is_collection, json_files
from pyhf_pvalues._formats.files import as_json, blaming, file_label, parse_json, read_json
from pyhf_pvalues._formats.hepdata import Download, read_region
from pyhf_pvalues._formats.patches import Patch, operations_of, read_patches
from pyhf_pvalues._formats.patchsets import Patchset, is_patchset, read_patchset
from pyhf_pvalues._formats.workspace import (
    Background,
    patched_analysis,
    read_background,
    verify_digests,
)
from pyhf_pvalues._model.model import Model

_NUMBER = re.compile(r"\d{1,15}(?:[p.]\d+)?")  # 187p5 is 187.5
_FASTEST = 1  # of zlib's levels


class _Signal(NamedTuple):
    """A signal's coordinates, and its patch."""

    values: tuple[Any, ...]
    patch: bytes | str
    """Its compressed JSON, not yet checked; or why it has none."""


class _Shared(NamedTuple):
    """What all signals have in common."""

    background: bytes
    """Pickled and compressed, so that it is quick to ship and to recognise."""
    diagnostics: list[Diagnostic]
    data: ArrayLike | None
    measurement: str | None
    patches: list[Patch]
    poi: str | None
    clip: bool


class _UnknownSignalError(InputError, KeyError):
    """A KeyError too, as a mapping's users expect, but printed without quotes."""

    __str__ = Exception.__str__


@dataclass(frozen=True, eq=False, repr=False)
class Signals(Mapping[str, Model]):
    """Models by the name of their signal. Each is built when it is asked for, and is not kept."""

    name: str
    """A label for tables."""
    labels: tuple[str, ...]
    """What the coordinates stand for, such as two masses."""
    _signals: dict[str, _Signal]
    _shared: _Shared

    @property
    def coordinates(self) -> dict[str, tuple[Any, ...]]:
        """By name, one value for each label. They are NaN for a signal that does not give them."""
        return {name: signal.values for name, signal in self._signals.items()}

    def where(self, function: Callable[..., Any] | None = None, /, **values: Any) -> Self:
        """The signals with these coordinates, for which `function` of the coordinates is true.

        >>> import pyhf_pvalues as pv
        >>> list(pv.signals("examples/search").where(lambda m_heavy: m_heavy < 600, m_light=300))
        ['signal_400_300', 'signal_500_300']
        """
        for label in values.keys() - self.labels:
            raise unknown_name("label", label, self.labels)
        holds = _by_labels(function, self.labels)
        points = {
            name: dict(zip(self.labels, signal.values, strict=True))
            for name, signal in self._signals.items()
        }
        names = [
            name
            for name, point in points.items()
            if all(_equal(point[label], value) for label, value in values.items()) and holds(point)
        ]
        if not names:
            wanted = ", ".join(f"{label}={value!r}" for label, value in values.items())
            raise InputError(
                f"None of the {len(self)} signals has {wanted or 'such coordinates'}. "
                f"The first has {next(iter(points.values()), None)}: see .coordinates for the rest."
            )
        return self.only(names)

    def only(self, names: Iterable[str]) -> Self:
        """The signals of these names."""
        return replace(self, _signals={name: self._signal(name) for name in names})

    def __getitem__(self, name: str) -> Model:
        packed, shared, label = self._signal(name).patch, self._shared, f"patch {name!r}"
        with blaming(label):
            if isinstance(packed, str):
                raise InputError(packed)
            patch = Patch(operations_of(parse_json(zlib.decompress(packed))), label, name)
        background, patches = _unpacked(shared.background), [patch, *shared.patches]
        analysis = patched_analysis(background, patches, shared.data, shared.measurement)
        return model_of(analysis, shared.diagnostics, poi=shared.poi, clip=shared.clip)

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    def __repr__(self) -> str:
        return f"<Signals: {len(self)}, by {', '.join(self.labels) or 'name'}>"

    @cached_property
    def _digest(self) -> str:
        """Tells these signals from others, wherever their files lie, without building a model."""
        shared = self._shared
        background, further = _unpacked(shared.background), [p.operations for p in shared.patches]
        options = shared.data, shared.measurement, shared.poi, shared.clip
        common = [background.document, background.observations, further, options]
        digest = hashlib.sha256(json.dumps(common, sort_keys=True).encode())
        for name, (_, patch) in self._signals.items():
            digest.update(ascii(name).encode())
            digest.update(b"" if isinstance(patch, str) else zlib.decompress(patch))
        return digest.hexdigest()

    def _signal(self, name: str) -> _Signal:
        if name not in self._signals:
            raise _UnknownSignalError(str(unknown_name("signal", name, self._signals)))
        return self._signals[name]


def signals(
    source: Any,
    patchset: Any = None,
    *,
    region: str | None = None,
    data: ArrayLike | None = None,
    measurement: str | None = None,
    patches: Any = (),
    poi: str | None = None,
    verify: bool = True,
    clip: bool = False,
) -> Signals:
    """The signals of a search, as a lazy mapping from their names to models.

    A faulty signal raises an error only when it is asked for. The keywords that are not listed
    here are those of `from_pyhf`, and apply to every signal.

    Args:
        source: A background-only workspace; or a folder or archive from HEPData, with a patchset
            or with loose patches; or a patchset file that lies beside its workspace.
        patchset: For a workspace: a path, a dict or a `pyhf.PatchSet`.
        region: Which one, if the download has several.

    Example:
        >>> import pyhf_pvalues as pv
        >>> signals = pv.signals("examples/search")
        >>> signals.labels, signals.coordinates["signal_700_100"]
        (('m_heavy', 'm_light'), (700, 100))
        >>> signals["signal_700_100"].poi
        'mu'
    """
    (background, found, loose), files = _download(source, patchset, region)
    further, diagnostics = read_patches(patches), []
    if found is None:
        labels, points = numbers_in(list(loose))
        listed = {
            name: _Signal(point, _packed(files[path]))
            for (name, path), point in zip(loose.items(), points, strict=True)
        }
    else:
        diagnostics = verify_digests(background, found.digests, verify=bool(verify))
        labels, listed = found.labels, _members(found)
    for digests in (patch.digests for patch in further if patch.digests is not None):
        diagnostics += verify_digests(background, digests, verify=None if verify else False)
    if not listed:
        raise InputError("The patchset has no signals. Give one that lists them under 'patches'.")
    packed = zlib.compress(pickle.dumps(background), _FASTEST)
    data = None if data is None else as_json(data)
    shared = _Shared(packed, diagnostics, data, measurement, further, poi, bool(clip))
    is_path = isinstance(source, str | os.PathLike)
    name = file_label(Path(source).resolve()) if is_path and source != "-" else background.label
    return Signals(name if region is None else f"{name}, {region}", labels, listed, shared)


def _download(source: Any, patchset: Any, region: str | None) -> tuple[Download, Files]:
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path is not None and is_collection(path):
        with blaming(file_label(path.resolve())):
            if patchset is not None:
                raise InputError(
                    "A folder or archive brings its own signals. With a patchset, give the "
                    "background-only workspace itself."
                )
            files = json_files(path)
            return read_region(files, region), files
    if region is not None:
        raise InputError("region= (--region) chooses within a folder or archive. Leave it out.")
    if patchset is not None:
        return Download(read_background(source), read_patchset(patchset), {}), {}
    if path is not None and is_patchset(document := read_json(source)):
        with blaming(path.name):
            files = json_files(path.parent, is_flat=True)
            return read_region(files, None, read_patchset(document, path.name)), files
    raise InputError(
        "The signals are missing. Give a background-only workspace and its patchset= (--patchset), "
        "or the whole folder or archive from HEPData."
    )


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Background:
    """Once in each process, however often its signals arrive there."""
    background: Background = pickle.loads(zlib.decompress(packed))
    return background


def _members(patchset: Patchset) -> dict[str, _Signal]:
    def patch(name: str) -> bytes:
        return json.dumps(patchset.entry(name).get("patch"), default=as_json).encode()

    members = {}
    for name, entry in zip(patchset.names, patchset.entries, strict=True):
        values = entry["metadata"].get("values")
        if not isinstance(values, list | tuple) or len(values) != len(patchset.labels):
            values = [math.nan] * len(patchset.labels)
        members[name] = _Signal(tuple(values), _packed(partial(patch, name)))
    return members


def _packed(read: Callable[[], bytes]) -> bytes | str:
    try:
        return zlib.compress(read(), _FASTEST)
    except InputError as error:
        return str(error)


def numbers_in(names: list[str]) -> tuple[tuple[str, ...], list[tuple[float, ...]]]:
    """Labels and coordinates from loose patches' names. A shared word, as C1N2, has none."""
    words = [re.split(r"[-_ ]", name) for name in names]
    shared = {word for word in set(words[0]).intersection(*words) if not _NUMBER.fullmatch(word)}
    if len(names) == 1 and not any(map(_NUMBER.fullmatch, words[0])):
        shared = set()
    points = [
        tuple(
            int(text) if text.isdigit() else float(text.replace("p", "."))
            for text in _NUMBER.findall(" ".join(word for word in own if word not in shared))
        )
        for own in words
    ]
    [(size, _)] = Counter(map(len, points)).most_common(1)
    labels = tuple(f"m{number}" for number in range(1, size + 1))
    return labels, [point if len(point) == size else (math.nan,) * size for point in points]


def _by_labels(
    function: Callable[..., Any] | None, labels: tuple[str, ...]
) -> Callable[[dict[str, Any]], Any]:
    """A function gets the coordinates that it names, or else all of them in order."""
    if function is None:
        return lambda point: True
    remedy = f"Give where() a function of {', '.join(labels)}, or their values as keywords."
    if not callable(function):
        raise InputError(f"{function!r} is not a function. {remedy}")
    signature = inspect.signature(function)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    named = [label for label in labels if takes_any or label in signature.parameters]
    with suppress(TypeError):
        if signature.bind(**dict.fromkeys(named)) and named:
            return lambda point: function(**{label: point[label] for label in named})
    with suppress(TypeError):
        signature.bind(*labels)
        return lambda point: function(*point.values())
    raise InputError(f"The function takes {signature}. {remedy}")


def _equal(own: Any, wanted: Any) -> bool:
    if isinstance(own, Real) and isinstance(wanted, Real):
        return math.isclose(own, wanted)
    return bool(own == wanted)
