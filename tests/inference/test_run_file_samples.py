"""Run files that an earlier version wrote. See run_file_samples.py."""

import json
import shutil
import zipfile

import numpy as np
import pytest

import pyhf_pvalues as pv
from tests.inference.calls import assert_identical, quietly, toys_of
from tests.inference.run_file_samples import FOLDER, SAMPLES, SINCE_FORMAT_2

PATHS = sorted(FOLDER.glob("*.npz"))


def name_of(path):
    return path.name.partition(".")[0]


def samples(paths):
    return pytest.mark.parametrize("sample", paths, ids=lambda path: path.name)


def test_every_kind_has_a_sample():
    assert set(map(name_of, PATHS)) == SAMPLES.keys() | SINCE_FORMAT_2.keys()
    kinds = {type(pv.load(path)).__name__ for path in PATHS}
    assert kinds == {name for name in pv.__all__ if hasattr(getattr(pv, name), "_merge")}
    headers = b"".join(path.read_bytes() for path in PATHS)
    assert all(kind in headers for kind in (b'"Thinning"', b'"VegasMap"', b'"Mixture"'))


@samples(PATHS)
def test_a_sample_opens_whole(sample):
    with zipfile.ZipFile(sample) as file:
        stored = json.loads(file.read("header.json"))["content"]["result"]
    result = pv.load(sample)
    numbers = {
        key: x for key, x in stored.items() if isinstance(x, int | float) and key in dir(result)
    }
    assert len(numbers) > 4
    assert {key: getattr(result, key) for key in numbers} == numbers
    assert list(result.warnings) == stored.get("warnings", list(result.warnings))
    assert f"seed {result.seed}" in str(result)


@samples([path for path in PATHS if name_of(path) in SINCE_FORMAT_2])
def test_the_same_call_gives_the_stored_result_or_finishes_it(sample, tmp_path):
    test, path = SINCE_FORMAT_2[name_of(sample)], shutil.copy(sample, tmp_path)
    stored = pv.load(sample)
    result = test(save=path, rtol=0.3, workers=1)
    if stored.precise:
        assert_identical(result, stored)
    else:
        assert result.n_toys > stored.n_toys


@samples([path for path in PATHS if name_of(path) in SAMPLES])
def test_a_sample_resumes_and_extends(sample, tmp_path):
    test, path = SAMPLES[name_of(sample)], shutil.copy(sample, tmp_path)
    stored = pv.load(path)
    if stored.precise:
        assert_identical(test(save=path, rtol=stored.rtol), stored)

    extended = test(save=path, rtol=0.01 if toys_of(stored) else 0.03, workers=1)
    assert extended.precise
    assert extended.n_toys > stored.n_toys
    assert_identical(pv.load(path), extended)
    for earlier, later in zip(toys_of(stored), toys_of(extended), strict=True):
        assert np.isin(earlier[0], later[0]).all()
    with np.load(sample) as before, np.load(path) as after:
        for member in (name for name in before.files if name.endswith("/statistic")):
            assert np.isin(before[member], after[member]).all()
    for name in {"p", "cls", "limit", "upper"} & vars(stored).keys():
        error = getattr(stored, f"{name}_error")
        assert getattr(extended, name) == pytest.approx(getattr(stored, name), abs=4 * error)


@samples(sorted(FOLDER.glob("*.v1.npz")))
def test_a_sample_of_format_1_merges_with_a_new_run(sample):
    stored, new = pv.load(sample), SAMPLES[name_of(sample)](seed=2, rtol=0.05, workers=1)
    merged = quietly(pv.merge, sample, new)
    assert merged.n_toys == stored.n_toys + new.n_toys
    (name,) = {"p", "cls", "limit", "upper"} & vars(new).keys()
    error = getattr(merged, f"{name}_error") + getattr(new, f"{name}_error")
    assert getattr(merged, name) == pytest.approx(getattr(new, name), abs=3 * error)
