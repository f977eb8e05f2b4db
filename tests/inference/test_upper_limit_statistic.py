"""q̃ is 0 wherever the best fit over the whole range lies above the tested value."""

import numpy as np
import pytest

import pyhf_pvalues as pv
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

GRID = np.linspace(0, 7, 7001)


def interference(c):
    return [20 - 8 * c + 2 * c**2, 10 - 3.5 * c + c**2]


def mirrored(c):
    """c and 4 − c predict the same."""
    return [20 - 8 * c + 2 * c**2, 0 * c]


def straight(c):
    return [2 * c, c]


def statistics_on_grid(theory, value, data):
    squares = ((data[:, None] - np.column_stack(theory(GRID))) ** 2).sum(axis=2)
    is_above = squares[:, value < GRID].min(axis=1) < squares.min(axis=1) + 1e-4
    return np.where(is_above, 0, ((data - theory(value)) ** 2).sum(axis=1) - squares.min(axis=1))


@pytest.mark.parametrize(
    ("theory", "value", "measured"),
    [
        (interference, 1.0, [19.0, 11.5]),
        (interference, 1.0, [19.0, 8.0]),
        (mirrored, 1.0, [17.0, 0.0]),
        (mirrored, 4.2, [17.0, 0.0]),
        (straight, 2.0, [1.0, 0.0]),
        (straight, 2.0, [6.0, 3.0]),
    ],
)
def test_data_and_toys_against_a_grid(theory, value, measured):
    inputs = [pv.Gaussian(name, each, 1) for name, each in zip("xy", measured, strict=True)]
    model = pv.Model(theory, {"c": pv.Parameter(0.1, (0, 7))}, inputs)
    ratio = ModelRatio(model.fix(c=value), model, None, upper_limit_on="c")
    data = 1.5 * np.random.default_rng(0).normal(size=(300, 2))
    right = statistics_on_grid(theory, value, np.vstack([measured, data + theory(value)]))
    assert ratio.difference == pytest.approx(right[0], abs=1e-3)
    outcome = ratio.experiment(ratio.null.optimum.point).evaluate(data, True)
    assert outcome.statistic == pytest.approx(right[1:], abs=1e-3)
    assert not outcome.gradient[outcome.statistic == 0].any()
