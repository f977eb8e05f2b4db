"""The JSON files of a folder or archive, as HEPData publishes likelihoods.

Archives are read in memory. The paths in them are only names: nothing is ever written to one.
"""

import io
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.files import MAX_FILE_BYTES, read_bytes

MAX_ARCHIVE_BYTES = 2**30  # unpacked, over all members
MAX_MEMBERS = 20_000

Files = dict[PurePosixPath, Callable[[], bytes]]
"""By path within the folder or archive: what reads the file."""

_JSON = (".json", ".json.gz", ".jsonpatch")
_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,  # a zip with a password, or an unknown compression
    UnicodeError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
)


def is_collection(path: Path) -> bool:
    """Whether this is a folder, or by its content an archive."""
    if not path.is_file():  # a pipe can be read only once
        return path.is_dir()
    try:
        return zipfile.is_zipfile(path) or tarfile.is_tarfile(path)
    except _DAMAGE:
        return False


def json_files(path: Path, *, is_flat: bool = False) -> Files:
    """A folder or archive that holds nothing but one archive stands for that.

    If `is_flat`, the folders within a folder are not searched.
    """
    try:
        if path.is_dir():
            files = dict(_folder_members(path, is_flat))
        else:
            with path.open("rb") as file:
                files = dict(_archive_members(file))
        if len(files) == 1 and (only := next(iter(files))).name.lower().endswith(_ARCHIVES):
            files = dict(_archive_members(io.BytesIO(files[only]())))
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0].rstrip(".:")
        raise InputError(f"It cannot be read ({reason}). Download it again.") from None
    return {name: files[name] for name in sorted(files) if name.name.lower().endswith(_JSON)}


def _folder_members(
    folder: Path, is_flat: bool
) -> Iterator[tuple[PurePosixPath, Callable[[], bytes]]]:
    count = 0
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not (is_flat or name.startswith("."))]
        _check_count(count := count + len(names) + len(folders))
        for path in (Path(parent, name) for name in names):
            name = PurePosixPath(path.relative_to(folder).as_posix())
            if _is_wanted(name) and path.is_file():
                yield name, partial(read_bytes, path)


def _archive_members(file: BinaryIO) -> Iterator[tuple[PurePosixPath, Callable[[], bytes]]]:
    total = 0
    for count, (path, size, read) in enumerate(_listing(file), start=1):
        _check_count(count)
        _check_size(size, total := total + size)
        name = PurePosixPath(path.replace("\\", "/"))
        if read is not None and _is_wanted(name):
            yield name, partial(bytes, read())


def _listing(file: BinaryIO) -> Iterator[tuple[str, int, Callable[[], bytes] | None]]:
    """Each member's path and size, and what reads it unless it is a link or a folder."""
    is_zip = file.read(2) == b"PK"
    file.seek(0)
    if is_zip and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as zipped:
            entries = zipped.infolist()
            _check_count(len(entries))
            _check_size(0, sum(entry.file_size for entry in entries))
            for entry in entries:
                read = None if entry.is_dir() else partial(_read_zipped, zipped, entry)
                yield entry.filename, entry.file_size, read
        return
    file.seek(0)
    with tarfile.open(fileobj=file) as archive:
        for member in archive:
            stream = archive.extractfile(member) if member.isfile() else None
            yield member.name, member.size, stream.read if stream else None


def _read_zipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    with archive.open(entry) as stream:
        return stream.read(entry.file_size + 1)  # no more than was declared is ever unpacked


def _is_wanted(name: PurePosixPath) -> bool:
    """Not the hidden twins that macOS packs beside each file."""
    is_hidden = name.name.startswith(".") or "__MACOSX" in name.parts
    return not is_hidden and name.name.lower().endswith(_JSON + _ARCHIVES)


def _check_count(count: int) -> None:
    if count > MAX_MEMBERS:
        raise InputError(
            f"It has more than the limit of {MAX_MEMBERS:,} members. Give a folder with the files "
            "of one region, or gather the signals in a patchset."
        )


def _check_size(size: int, total: int) -> None:
    if size > MAX_FILE_BYTES or total > MAX_ARCHIVE_BYTES:
        raise InputError(
            f"It unpacks to more than the limit of {MAX_ARCHIVE_BYTES >> 20} MiB, or "
            f"{MAX_FILE_BYTES >> 20} MiB in one file. Unpack the region that you need, and give "
            "its folder."
        )
