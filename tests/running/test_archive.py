import io
import json
import math
import os
import resource
import signal
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._runfile.container import read_archive, require_writable, write_archive

HEADER = {"seed": 2**100, "name": "μ\n", "numbers": [0.1 + 0.2, 5e-324, math.inf, -math.inf]}
ARRAYS = {"weights": np.array([0.5, -np.inf, np.nan]), "density/axes": np.eye(2, 3, dtype=int).T}
ENVELOPE = {"format": "pyhf_pvalues run", "version": 1, "arrays": ["x"], "content": {}}

not_as_root = pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run[1].toys"
    write_archive(path, HEADER, ARRAYS)
    return path


def assert_intact(path):
    header, arrays = read_archive(path)
    assert header == HEADER
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def assert_refused(path, cause):
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause) as caught:
        read_archive(path)
    assert path.name in str(caught.value)
    assert path.read_bytes() == before


def forge(path, envelope, member=b"", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps(envelope))
        archive.writestr("x.npy", member, compression)


def test_what_is_written_comes_back_exactly(path):
    assert_intact(path)
    assert list(path.parent.iterdir()) == [path]
    write_archive(path, {"nan": math.nan, "count": np.int64(3), "version": 7}, {})
    header, _ = read_archive(path)
    assert math.isnan(header.pop("nan"))
    assert header == {"count": 3, "version": 7}


def test_numpy_can_open_it(path):
    with np.load(path) as archive:
        np.testing.assert_array_equal(archive["weights"], ARRAYS["weights"])
        envelope = json.loads(archive["header.json"])
    assert (envelope["format"], envelope["version"]) == ("pyhf_pvalues run", 2)


def test_pieces_are_joined(path):
    pieces = [np.arange(6)[::2], np.empty(0), np.array([0.5])]
    write_archive(path, {}, {"joined": pieces, "none": [], "flags": [np.array([True])] * 2})
    _, arrays = read_archive(path)
    assert arrays["joined"].tolist() == [0, 2, 4, 0.5]
    assert arrays["none"].shape == (0,)
    assert arrays["flags"].dtype == bool


def test_pieces_are_not_joined_in_memory(path):
    pieces = [np.ones(10_000)] * 100
    tracemalloc.start()
    write_archive(path, {}, {"joined": pieces})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < path.stat().st_size / 10


def test_links_and_modes_are_kept(path):
    link = path.with_name("link")
    link.symlink_to(path.name)
    path.chmod(0o640)
    write_archive(link, {"new": True}, {})
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert read_archive(path) == ({"new": True}, {})


def test_the_longest_name_will_do(tmp_path):
    write_archive(tmp_path / ("n" * 255), HEADER, ARRAYS)
    assert_intact(tmp_path / ("n" * 255))


def test_a_failed_write_leaves_the_old_file(path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))  # as on a full disk
    try:
        with pytest.raises(OSError, match="too large"):
            write_archive(path, {}, {"big": np.ones(200_000)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_intact(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_killed_write_leaves_the_old_file_and_the_next_one_tidies_up(path):
    script = (
        "import os, pathlib, signal, sys\n"
        "from pyhf_pvalues._runfile.atomic import replacing\n"
        "with replacing(pathlib.Path(sys.argv[1])):\n"
        "    os.kill(os.getpid(), signal.SIGKILL)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2
    assert_intact(path)
    write_archive(path, HEADER, ARRAYS)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("flip", [0x01, 0x08, 0xFF])
def test_a_flipped_byte_is_refused_or_harmless(path, flip):
    original = path.read_bytes()
    for position in range(len(original)):
        damaged = bytearray(original)
        damaged[position] ^= flip
        path.write_bytes(damaged)
        try:
            read_archive(path)
        except InputError:
            continue
        assert_intact(path)


def test_a_truncated_file_is_refused(path):
    original = path.read_bytes()
    for length in range(2, len(original), 7):
        path.write_bytes(original[:length])
        assert_refused(path, "damaged.*delete it")


def test_other_files_are_refused(path):
    path.write_bytes(b"")
    assert_refused(path, "is empty")
    path.write_text('{"channels": []}')
    assert_refused(path, "not a run file")
    with path.open("wb") as file:
        np.savez_compressed(file, x=np.zeros(10_000))
    assert_refused(path, "not a run file")
    forge(path, ENVELOPE | {"format": "another"})
    assert_refused(path, "not a run file")
    forge(path, ENVELOPE | {"version": 3})
    assert_refused(path, "version 3.*Upgrade")


def test_absurd_sizes_are_refused(path):
    member = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(member, claim)
    forge(path, ENVELOPE, member.getvalue())
    assert_refused(path, "declares the shape")
    forge(path, ENVELOPE, bytes(10**6), zipfile.ZIP_DEFLATED)
    assert_refused(path, "declares more data")


def test_pickles_are_neither_written_nor_read(path):
    objects, member = np.array([None]), io.BytesIO()
    with pytest.raises(ValueError, match="allow_pickle"):
        write_archive(path, {}, {"x": objects})
    np.save(member, objects)
    forge(path, ENVELOPE, member.getvalue())
    assert_refused(path, "pickled")


def test_what_is_no_file_is_neither_read_nor_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="does not exist"):
        read_archive(tmp_path / "missing")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="directory or a device"):
            read_archive(path)
        with pytest.raises(OSError, match="It is"):
            write_archive(path, {}, {})


def test_require_writable_leaves_no_trace(path):
    require_writable(path)
    require_writable(path.with_name("new"))
    for wrong, cause in [
        (path.parent, "is a directory"),
        (path.parent / "missing" / "run", "folder does not exist"),
        (path / "run", "not a directory"),
        (path.with_name("n" * 300), "too long"),
    ]:
        with pytest.raises(InputError, match=cause):
            require_writable(wrong)
    assert list(path.parent.iterdir()) == [path]
    assert_intact(path)


@not_as_root
def test_require_writable_respects_permissions(path):
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        require_writable(path)
    path.parent.chmod(0o555)
    try:
        with pytest.raises(InputError, match="permission denied"):
            require_writable(path.with_name("new"))
    finally:
        path.parent.chmod(0o755)
