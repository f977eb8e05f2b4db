"""Theories with several minima, against plain toys that are fitted on a fine grid."""

import numpy as np
import pytest

import pyhf_pvalues as pv
from pyhf_pvalues import Model, Parameter
from tests.inference.known import (
    RUN,
    against,
    assert_share,
    least_on_grid,
    normal_toys,
    unit_errors,
)


def circle(t):
    return [2 * np.cos(t), 2 * np.sin(t)]


def helix(t):
    return [2 * np.sin(3 * t), 2 * np.cos(3 * t), 0.6 * t]


def two_signs(t):
    return [t**2, 0.3 * t]


def grid(curve, first, last):
    return np.column_stack(curve(np.linspace(first, last, 700)))


@pytest.mark.parametrize(
    ("curve", "parameter", "span", "null", "measured", "n_scanned"),
    [
        (circle, Parameter(1, (0, 2 * np.pi)), (0, 2 * np.pi), 0, (0.8, 2), 0),
        (two_signs, 4, (-5, 5), 4, (18.3, 1.2), 0),
        (helix, Parameter(0, (-5, 5)), (-5, 5), 0, (1.5, 0.2, 1.2), 100),
        (helix, 0, (-8, 8), 0, (1.5, 0.2, 1.2), 0),
    ],
    ids=["phase at its bound", "two signs", "scanned helix", "endless helix"],
)
def test_toys_find_every_minimum(curve, parameter, span, null, measured, n_scanned):
    model = Model(curve, {"t": parameter}, unit_errors(*measured))
    result = against(model.scan(n_scanned) if n_scanned else model, {"t": null})
    data = np.vstack([measured, normal_toys(np.array(curve(null)), 150_000)])
    statistics = ((data - curve(null)) ** 2).sum(axis=1) - least_on_grid(data, grid(curve, *span))
    assert result.statistic == pytest.approx(statistics[0], abs=0.01)
    assert_share(result, statistics[1:])


def test_toys_of_the_null_find_every_minimum():
    model = Model(helix, {"t": Parameter(0, (-5, 5))}, unit_errors(3.8, 0, 0.3))
    result = pv.goodness_of_fit(model, **RUN | {"rtol": 0.05})
    toys = normal_toys(np.array(helix(result.generated_at["t"])), 40_000)
    assert_share(result, least_on_grid(toys, grid(helix, -5, 5)))


def test_fit_finds_a_far_minimum():
    model = Model(helix, {"t": 0}, unit_errors(*helix(4.5)))
    assert pv.fit(model).parameters["t"] == pytest.approx(4.5)


def test_signs_of_several_parameters():
    """Each pair of observables is fitted apart, so the statistic is a sum."""

    def theory(a, b, c):
        return [*two_signs(a), *two_signs(b), *two_signs(c)]

    truth = np.tile(two_signs(4), 3)
    model = Model(theory, dict.fromkeys("abc", 4), unit_errors(*truth))
    toys = normal_toys(truth, 40_000)
    least = (
        least_on_grid(toys.reshape(-1, 2), grid(two_signs, -4.7, 4.7)).reshape(-1, 3).sum(axis=1)
    )
    result = against(model, dict.fromkeys("abc", 4), threshold=11)
    assert_share(result, ((toys - truth) ** 2).sum(axis=1) - least)


@pytest.mark.slow
def test_more_minima_than_can_be_searched_are_diagnosed():
    def tangle(a, b, c):
        return [2 * np.sin(k * a + k**2 * b + 40 / k * c) for k in np.arange(3.3, 11)]

    model = Model(tangle, dict.fromkeys("abc", Parameter(0, (-9, 9))), unit_errors(*[0] * 8))
    with pytest.warns(pv.PValueWarning) as caught:
        against(model, dict.fromkeys("abc", 0), threshold=12, max_toys=64)
    assert any("so many local minima" in str(each.message) for each in caught)
