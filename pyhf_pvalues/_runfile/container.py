"""The container of run files: an uncompressed zip that `numpy.load` can open.

Its member `header.json` holds "format", "version", the names of the "arrays" and the "content"
(where infinities and NaN are spelled as Python's `json` does). Each array is a `.npy` member.
"""

import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._runfile.atomic import replacing, try_replacing
from pyhf_pvalues._runfile.migrations import migrated

FORMAT = "pyhf_pvalues run"
VERSION = 2

_HEADER = "header.json"
_FOREIGN = "is not a run file of pyhf_pvalues. Give a file made by save= or --save, or a new path."

Array = NDArray[Any]


class _RefusedError(Exception):
    """The rest of a sentence that starts with the file's name."""


def write_archive(
    path: Path, header: dict[str, Any], arrays: Mapping[str, Array | Sequence[Array]]
) -> None:
    """A sequence of vectors is stored as one. After an OSError, the old file is still there."""
    envelope = {"format": FORMAT, "version": VERSION, "arrays": list(arrays), "content": header}
    text = json.dumps(envelope, default=_plain)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_array(member, array)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays that were given to `write_archive`, in today's format."""
    try:
        with _open(path) as file:
            return _read(file, path.stat().st_size)
    except _RefusedError as refusal:
        raise InputError(f"The file {str(path)!r} {refusal}") from None
    except MemoryError:
        raise
    except Exception as error:  # zipfile, json and NumPy have many ways to fail on broken bytes
        raise InputError(
            f"The run file {str(path)!r} is damaged ({error}). Restore it from a copy, or delete "
            "it to start the run afresh."
        ) from None


def require_writable(path: Path) -> None:
    """Refuse, before any toy is computed, a path at which they could not be kept."""
    try:
        try_replacing(path)
    except FileNotFoundError:
        cause, remedy = "its folder does not exist", "Create the folder, or choose another path."
    except (OSError, ValueError) as error:
        cause, remedy = _cause(error), "Choose a file in a folder that you can write to."
    else:
        return
    raise InputError(f"The run file {str(path)!r} cannot be written: {cause}. {remedy}")


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be kept in the header of a run file.")


def _write_array(member: IO[bytes], array: Array | Sequence[Array]) -> None:
    if isinstance(array, np.ndarray):
        npy.write_array(member, array, version=(1, 0), allow_pickle=False)
        return
    dtype = np.result_type(*({piece.dtype for piece in array} or {np.dtype(float)}))
    if dtype.hasobject or any(piece.ndim != 1 for piece in array):
        raise ValueError("Only vectors of plain values can be joined in a run file.")
    shape = (sum(map(len, array)),)
    npy.write_array_header_1_0(
        member, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    )
    for piece in array:
        member.write(piece.astype(dtype, copy=False).tobytes())


def _open(path: Path) -> IO[bytes]:
    try:
        if path.exists() and not path.is_file():  # opening a pipe would wait for ever
            raise _RefusedError("is a directory or a device. Give the path of a run file.")
        return path.open("rb")
    except FileNotFoundError:
        raise _RefusedError("does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise _RefusedError(
            f"cannot be read: {_cause(error)}. Check the path and its permissions."
        ) from None


def _read(file: IO[bytes], size: int) -> tuple[dict[str, Any], dict[str, Array]]:
    if size == 0:
        raise _RefusedError("is empty, so it holds no run. Delete it, or give another path.")
    if file.read(2) != b"PK":
        raise _RefusedError(_FOREIGN)
    with zipfile.ZipFile(file) as archive:
        envelope = _read_envelope(archive, size)
        _require_within(archive.infolist(), size)
        if (member := archive.testzip()) is not None:
            raise ValueError(f"the checksum of {member!r} is wrong")
        arrays = {name: _read_array(archive, f"{name}.npy") for name in envelope["arrays"]}
    return migrated(dict(envelope["content"]), envelope["version"]), arrays


def _read_envelope(archive: zipfile.ZipFile, size: int) -> dict[str, Any]:
    if _HEADER not in archive.namelist():
        raise _RefusedError(_FOREIGN)
    _require_within([archive.getinfo(_HEADER)], size)
    envelope = json.loads(archive.read(_HEADER))
    if not isinstance(envelope, dict) or envelope.get("format") != FORMAT:
        raise _RefusedError(_FOREIGN)
    version = envelope.get("version")
    if isinstance(version, int) and version > VERSION:
        raise _RefusedError(
            f"is a run file of version {version}, newer than the version {VERSION} that this "
            "pyhf_pvalues reads. Upgrade pyhf_pvalues."
        )
    if type(version) is not int or version < 1:
        raise ValueError("it has no valid version")
    return envelope


def _require_within(members: Sequence[zipfile.ZipInfo], size: int) -> None:
    """So that reading never takes more memory than the file's size."""
    if sum(max(member.file_size, member.compress_size) for member in members) > size:
        raise ValueError(f"it declares more data than its {size} bytes hold")
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is marked as compressed, which run files never are")


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name!r} is in an unknown format")
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.hasobject:
            raise ValueError(f"{name!r} holds pickled objects, which are never loaded")
        n_bytes = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * max(1, dtype.itemsize) != n_bytes:
            raise ValueError(f"{name!r} declares the shape {shape}, but holds {n_bytes} bytes")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
