"""What the tests of p-values share: options, the check against an answer, and plain toys."""

import math

import numpy as np

import pyhf_pvalues as pv

RUN = {"seed": 1, "workers": 1, "rtol": 0.03, "max_toys": 60_000}


def compare(null, alternative, **options):
    return pv.compare(null, alternative, **RUN | options)


def against(model, values, **options):
    """The nested test of these values."""
    return compare(model.fix(values), model, **options)


def assert_p(result, p, error=0.0, slack=0.01):
    assert result.precise, result.warnings
    assert abs(result.p - p) <= 3 * math.hypot(result.p_error, error) + slack * p


def assert_share(result, statistics):
    """Against the statistics of plain toys."""
    p = np.mean(statistics >= result.threshold - 1e-6)
    assert_p(result, p, math.sqrt(p / len(statistics)))


def unit_errors(*values):
    return [pv.Gaussian(f"x{index}", value, 1) for index, value in enumerate(values)]


def normal_toys(mean, n):
    return mean + np.random.default_rng(0).normal(size=(n, len(mean)))


def least_on_grid(toys, grid):
    """The χ² of each toy at the nearest of the predictions in `grid`."""
    chunks = np.array_split(toys, 1 + len(toys) * len(grid) // 2**17)
    squares = (grid**2).sum(axis=1)
    nearest = [(squares - chunk @ (2 * grid.T)).min(axis=1) for chunk in chunks]
    return np.concatenate(nearest) + (toys**2).sum(axis=1)
