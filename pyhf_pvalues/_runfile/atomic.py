"""Replace a file so that, whenever the process dies, it is either the old one or the new one."""

import errno
import glob
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path`, or of its link's target, if all goes well."""
    target = _target(path)
    _remove_stale_drafts(target)
    draft = _new_draft(target)
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def try_replacing(path: Path) -> None:
    """Raise the OSError that `replacing` would meet at its start, and leave nothing behind."""
    draft = _new_draft(_target(path))
    draft.touch(exist_ok=False)
    draft.unlink(missing_ok=True)


def _target(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    try:
        target.stat()
    except FileNotFoundError:
        return target
    # Renaming would get round both of these.
    if not target.is_file():
        kind = "a directory" if target.is_dir() else "not a regular file"
        raise OSError(errno.EINVAL, f"It is {kind}", str(path))
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "It is read-only", str(path))
    return target


def _draft_prefix(target: Path) -> str:
    """Short enough for any file system, and yet this target's own."""
    return f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}."


def _new_draft(target: Path) -> Path:
    """Two writers never share a draft, so neither can publish the other's half-written one."""
    return target.with_name(f"{_draft_prefix(target)}{secrets.token_hex(4)}.tmp")


def _remove_stale_drafts(target: Path) -> None:
    for draft in target.parent.glob(f"{glob.escape(_draft_prefix(target))}????????.tmp"):
        with suppress(OSError):
            draft.unlink()
