"""Arithmetic in lanes, against NumPy."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from pyhf_pvalues._compiling import lanes, vectors
from pyhf_pvalues._compiling.reference import by_reference


class Arrays(NamedTuple):
    first: lanes.LaneArray
    second: lanes.LaneArray
    out: lanes.LaneArray


@numba.njit(_nrt=False, error_model="numpy")
def calculate(arrays):
    arrays = by_reference(arrays)
    for i in range(len(arrays.first)):
        x, y, out = arrays.first[i], arrays.second[i], arrays.out[:, i]
        out[0] = (2 - x) / y
        out[1] = lanes.where((x > y) | ~(x != 0) & (y < 1), -x, 7)
        out[2] = vectors.clip(x, -1.0, abs(y))
        out[3] = lanes.log(y) * lanes.sqrt(y)
        out[4] = vectors.exp(x)


def test_lanes_calculate_like_numpy():
    arrays = Arrays(*lanes.allocate(50, 50, (5, 50)))
    x, y, rng = arrays.first["lane"], arrays.second["lane"], np.random.default_rng(0)
    x[:], y[:] = rng.normal(0, 10, x.shape), rng.exponential(size=y.shape)
    x[0, :4] = 0, np.nan, 700, -700
    calculate(arrays)
    chosen = np.where((x > y) | (x == 0) & (y < 1), -x, 7)
    expected = (2 - x) / y, chosen, np.clip(x, -1, y), np.log(y) * np.sqrt(y), np.exp(x)
    np.testing.assert_allclose(arrays.out["lane"], expected, rtol=1e-13)


@pytest.mark.parametrize("shapes", [(0,), (3, (0, 4), (2, 5))])
def test_arrays_are_aligned_and_apart(shapes):
    arrays = lanes.allocate(*shapes)
    for number, array in enumerate(arrays):
        array["lane"] = number
    for number, array in enumerate(arrays):
        assert np.all(array["lane"] == number)
        assert array.size == 0 or array.ctypes.data % 64 == 0
