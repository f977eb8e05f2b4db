import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv
from tests.inference.enumerated import Enumerated
from tests.inference.known import unit_errors

RUN = {"seed": 1, "workers": 1}


def plane():
    return pv.Model(lambda a, b: [a, b], {"a": 0, "b": 0}, unit_errors(1, -2))


def test_two_strengths_agree_with_the_sum_over_all_counts():
    def rates(a, b):
        return np.multiply.outer(a, [1.5, 0.3]) + np.multiply.outer(b, [0.5, 2]) + [0.8, 1.5]

    parameters = dict.fromkeys("ab", pv.Parameter(1, (0, 12)))
    model = pv.Model(lambda a, b: {"n": rates(a, b)}, parameters, [pv.Poisson("n", [5, 2])])
    points = {"a": [0.0, 1.0, 4.0], "b": [0.0, 0.6, 1.5, 2.4]}
    grid = list(product(np.linspace(0, 12, 241), repeat=2))
    answer = Enumerated(rates, grid, [5, 2], most=26)
    exact = np.reshape([answer.p(*each) for each in product(*points.values())], (3, 4))
    result = pv.region(model, points, **RUN)
    assert result.precise
    assert np.all(np.abs(result.p - exact) <= 4 * result.p_error + 0.01 * exact)


def test_an_oscillation_agrees_with_plain_toys_that_are_fitted_on_a_grid():
    example = runpy.run_path(Path(__file__).parents[2] / "examples/neutrino_oscillation.py")
    points = {"log_mixing": [-2.4], "log_dm2": [1.7, 2.4]}
    result = pv.region(example["model"], points, rtol=0.1, **RUN)
    grid = np.array(list(product(np.linspace(-4, -1, 121), np.linspace(0, 3, 241))))
    everywhere = example["events"](*grid.T)["events"]
    for p, error, point in zip(
        result.p[0], result.p_error[0], product(*points.values()), strict=True
    ):
        rates = example["events"](*np.array([point]).T)["events"]
        toys = np.vstack([example["COUNTS"], np.random.default_rng(0).poisson(rates, (2000, 5))])
        logs = [
            np.concatenate(
                [
                    (part @ np.log(each).T - each.sum(axis=1)).max(axis=1)
                    for part in np.array_split(toys, 50)
                ]
            )
            for each in (everywhere, rates)
        ]
        statistic = logs[0] - logs[1]
        plain = np.mean(statistic[1:] >= statistic[0])
        assert p == pytest.approx(plain, abs=3 * np.hypot(error, np.sqrt(plain / 2000)))


@pytest.mark.slow
def test_a_chosen_grid_gives_the_circles_of_a_gaussian():
    result = pv.region(plane(), ["a", "b"], rtol=0.1, **RUN)
    assert result.precise
    assert result.best_fit == pytest.approx({"a": 1, "b": -2})
    assert result.p.shape == tuple(map(len, result.points.values()))
    for confidence, (toys,), (wilks,) in zip(
        result.confidence, result.contours, result.contours_asymptotic, strict=True
    ):
        radius = np.sqrt(stats.chi2.ppf(confidence, 2))
        assert np.hypot(*(wilks - [1, -2]).T) == pytest.approx(radius, rel=0.01)
        assert np.hypot(*(toys - [1, -2]).T) == pytest.approx(radius, abs=0.15)


def test_one_name_gives_the_curve_and_its_stretches():
    result = pv.region(plane(), "b", confidence=0.9, **RUN)
    exact = stats.chi2.sf((result.points["b"] + 2) ** 2, 1)
    assert result.p_asymptotic == pytest.approx(exact, rel=1e-3)
    assert np.all(np.abs(result.p - exact) <= 4 * result.p_error + 1e-6)
    assert result.contours[0][0] == pytest.approx((-3.645, -0.355), abs=0.06)


def test_the_table_lists_separate_solutions():
    model = pv.Model(lambda a: [a**2], {"a": 1}, [pv.Gaussian("x", 25, 2)])
    result = pv.region(model, "a", confidence=0.6827, rtol=0.1, **RUN)
    assert "-5.2 to -4.8; 4.8 to 5.2" in str(result)


def test_a_region_that_leaves_its_grid_says_so():
    result = pv.region(plane(), {"a": [0, 0.5, 1, 1.5]}, **RUN)
    assert "range-reached" in [each.code for each in result.diagnostics]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([], "one or two"),
        (["a", "a"], "twice"),
        (["c"], "'c'"),
        ({"a": [1, 0]}, "ascend"),
        ({"a": [0, np.nan]}, "points of 'a'"),
        ({"a": [0, 9]}, "beyond its range"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(pv.PValueError, match=message):
        pv.region(plane().bound(a=(-5, 5)), points)
