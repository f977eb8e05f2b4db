"""Reading JSON as users have it: in any Unicode encoding, gzipped, or on standard input."""

import gzip
import io
import json
import os
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pyhf_pvalues._errors import InputError

MAX_FILE_BYTES = 512 * 2**20  # also after decompression
MAX_NESTING = 64  # a workspace has 9 levels
MAX_INTEGER_DIGITS = 308  # longer ones overflow a float

_GZIP_MAGIC = b"\x1f\x8b"
_TOO_DEEP = f"The JSON is nested more than {MAX_NESTING} levels deep. Check how it was written."

# What gets mistaken for a JSON file: (offset, lower-case signatures, diagnosis).
_LOOKALIKES = (
    (0, (b"version https://git-lfs",), "a Git LFS pointer. Fetch the file with `git lfs pull`"),
    (0, (b"<!doctype html", b"<html"), "a web page. Download the raw file instead"),
    (0, (b"<",), "XML. Convert a HistFactory configuration with `pyhf xml2json`"),
    (0, (b"root\0",), "a ROOT file. Convert its XML configuration with `pyhf xml2json`"),
    (
        0,
        (b"pk\x03\x04", b"bzh", b"\xfd7zxz"),
        "a zip, bzip2 or xz file. Give it to `signals`, or unpack it",
    ),
    (257, (b"ustar\0", b"ustar  \0"), "a tar archive. Give it to `signals`, or unpack it"),
)


def read_json(source: str | os.PathLike[str]) -> Any:
    """The JSON document in a file, or on standard input for "-"."""
    with blaming("standard input" if source == "-" else os.fspath(source)):
        return parse_json(read_bytes(source))


def parse_json(content: bytes) -> Any:
    """The JSON document in the bytes of a file."""
    content = _decompressed(content)
    try:
        return _parse(_decode(content))
    except InputError:
        _refuse_lookalike(content)
        raise


def text_of(content: bytes) -> str:
    """The text in the bytes of a JSON file."""
    return _decode(_decompressed(content))


def as_json(value: object, unknown: Callable[[Any], Any] | None = None) -> Any:
    """A deep copy in JSON's types: lists for tensors, and for the rest what `unknown` returns."""
    try:
        text = json.dumps(value, default=partial(_as_list, unknown=unknown))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"It cannot be written as JSON ({error}). Use only dicts, lists, strings and numbers."
        ) from None
    return _parse(text)


def file_label(source: str | os.PathLike[str]) -> str:
    """A short name for a file, for messages and tables."""
    return "standard input" if source == "-" else Path(source).name


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Put `label` in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def read_bytes(source: str | os.PathLike[str]) -> bytes:
    try:
        if source == "-":
            return _read_within_limit(sys.stdin.buffer)
        with Path(source).expanduser().open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size)
            return _read_within_limit(file)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"It cannot be read ({reason}). Give the path of a JSON file.") from None


def _decompressed(content: bytes) -> bytes:
    if not content.startswith(_GZIP_MAGIC):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:
            return _read_within_limit(file)
    except (OSError, EOFError, zlib.error):
        raise InputError("The gzip data are cut short or damaged. Copy the file again.") from None


def _read_within_limit(stream: BinaryIO | gzip.GzipFile) -> bytes:
    content = stream.read(MAX_FILE_BYTES + 1)
    _check_size(len(content))
    return content


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_FILE_BYTES:
        raise InputError(
            f"It holds more than the limit of {MAX_FILE_BYTES >> 20} MiB. "
            "Remove its indentation, or split it if it is a patchset."
        )


def _decode(content: bytes) -> str:
    encoding = json.detect_encoding(content)
    try:
        # Files that were converted twice have a second byte-order mark.
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise InputError(
            f"Byte {error.start} is not valid {error.encoding.upper()}. Save the file as UTF-8."
        ) from None


def _parse(text: str) -> Any:
    if not text or text.isspace():
        raise InputError("It is empty. Check the step that wrote it.")
    try:
        document = json.loads(text, object_pairs_hook=_unique_keys, parse_int=_integer)
    except json.JSONDecodeError as error:
        raise InputError(
            f"The JSON is malformed at line {error.lineno}, column {error.colno} "
            f"({error.msg.removesuffix(' at')}). Correct it, or copy it again if it was cut short."
        ) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    _check_nesting(document)
    return document


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        owner = f"the object named {members['name']!r}" if "name" in members else "one object"
        raise InputError(f"The key {key!r} is repeated in {owner}. Keep one of its values.")
    return members


def _integer(digits: str) -> int:
    if len(digits) > MAX_INTEGER_DIGITS:
        raise InputError(f"The integer {digits[:12]}… has {len(digits)} digits. Correct it.")
    return int(digits)


def _check_nesting(document: Any) -> None:
    level: list[Any] = [[document]]
    for _ in range(MAX_NESTING + 1):
        members = (node.values() if type(node) is dict else node for node in level)
        level = [child for group in members for child in group if type(child) in (dict, list)]
    if level:
        raise InputError(_TOO_DEEP)


def _refuse_lookalike(content: bytes) -> None:
    for offset, signatures, diagnosis in _LOOKALIKES:
        if content[offset : offset + 1024].lstrip().lower().startswith(signatures):
            raise InputError(f"This is not JSON but {diagnosis}.") from None


def _as_list(tensor: Any, unknown: Callable[[Any], Any] | None) -> Any:
    if hasattr(tensor, "tolist"):
        return tensor.tolist()
    if hasattr(tensor, "__array__"):
        return np.asarray(tensor).tolist()
    if unknown is not None:
        return unknown(tensor)
    raise TypeError(f"it holds a {type(tensor).__name__}")
