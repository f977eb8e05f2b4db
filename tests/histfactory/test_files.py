import gzip
import io
import json
import sys
import tarfile

import pytest

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.files import MAX_FILE_BYTES, MAX_NESTING, read_json

DOCUMENT = {"name": "µ→ττ", "data": [1, 2.5, 2**100]}
TEXT = json.dumps(DOCUMENT, indent=2, ensure_ascii=False).replace("\n", "\r\n")


def tar_of(content):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        member = tarfile.TarInfo("workspace.json")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("n_marks", [0, 1, 2])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_encoding_gives_the_same_document(path, encoding, n_marks, pack):
    path.write_bytes(pack(("\ufeff" * n_marks + TEXT).encode(encoding)))
    assert read_json(path) == DOCUMENT


def test_a_dash_is_standard_input(monkeypatch):
    piped = io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode("utf-16"))))
    monkeypatch.setattr(sys, "stdin", piped)
    assert read_json("-") == DOCUMENT
    with pytest.raises(InputError, match="standard input: It is empty"):
        read_json("-")


REFUSED = {
    "empty": b"\xef\xbb\xbf \r\n",
    "line 2, column 8": b'{\n  "a": oops}',
    "cut short or damaged": gzip.compress(TEXT.encode())[:-12],
    "Byte 10 is not valid UTF-8": '{"name": "µ"}'.encode("latin-1"),
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n",
    "web page": b"\n\n<!DOCTYPE html><html></html>",
    "xml2json": b'<?xml version="1.0"?><Combination/>',
    "tar archive": tar_of(b"{}"),
    "zip": b"PK\x03\x04\x14\x00\xff\xfe",
    "'data' is repeated in the object named 'SR'": b'{"name": "SR", "data": 1, "data": 2}',
    "5000 digits": b"[" + b"9" * 5000 + b"]",
    "nested more than": b"[" * 100_000,
}


@pytest.mark.parametrize("diagnosis", REFUSED)
def test_unusable_content_is_diagnosed(path, diagnosis):
    path.write_bytes(REFUSED[diagnosis])
    with pytest.raises(InputError, match=rf"input\.json: .*{diagnosis}"):
        read_json(path)


def test_a_missing_file_and_a_directory_are_refused(path):
    for unreadable in (path, path.parent):
        with pytest.raises(InputError, match=f"{unreadable.name}: It cannot be read"):
            read_json(unreadable)


def test_the_nesting_limit_is_exact(path):
    path.write_text("[" * MAX_NESTING + "]" * MAX_NESTING)
    read_json(path)
    path.write_text(f"[{path.read_text()}]")
    with pytest.raises(InputError, match="nested"):
        read_json(path)


def test_the_size_limit_holds_before_and_after_decompression(path):
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 512 MiB"):
        read_json(path)
    path.write_bytes(gzip.compress(b" " * 2**20) * 5000)
    with pytest.raises(InputError, match="limit of 512 MiB"):
        read_json(path)
