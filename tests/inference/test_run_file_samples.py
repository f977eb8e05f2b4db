"""Run files that an earlier version wrote. See run_file_samples.py."""

import shutil

import numpy as np
import pytest

import pyhf_pvalues as pv
from tests.inference.calls import assert_identical, toys_of
from tests.inference.run_file_samples import FOLDER, SAMPLES

PATHS = sorted(FOLDER.glob("*.npz"))


def name_of(path):
    return path.name.partition(".")[0]


def test_every_kind_has_a_sample():
    assert set(map(name_of, PATHS)) == set(SAMPLES)
    headers = b"".join(path.read_bytes() for path in PATHS)
    assert all(kind in headers for kind in (b'"Thinning"', b'"VegasMap"', b'"Mixture"'))


@pytest.mark.parametrize("sample", PATHS, ids=lambda path: path.name)
def test_a_sample_loads_resumes_and_extends(sample, tmp_path):
    test, path = SAMPLES[name_of(sample)], shutil.copy(sample, tmp_path)
    stored = pv.load(path)
    if stored.precise:
        assert_identical(test(save=path, rtol=stored.rtol), stored)

    extended = test(save=path, rtol=0.01 if toys_of(stored) else 0.1, workers=1)
    assert extended.precise
    assert extended.n_toys > stored.n_toys
    for earlier, later in zip(toys_of(stored), toys_of(extended), strict=True):
        np.testing.assert_array_equal(later[:, :512], earlier[:, :512])
    for name in {"p", "cls", "limit", "upper"} & vars(stored).keys():
        error = getattr(stored, f"{name}_error")
        assert getattr(extended, name) == pytest.approx(getattr(stored, name), abs=4 * error)
