import math
from pathlib import Path

import numpy as np
import pyhf
import pytest
from scipy import stats

import pyhf_pvalues as pv
from pyhf_pvalues._formats.counting import counting_experiment
from tests.inference.calls import quietly
from tests.inference.enumerated import Enumerated
from validation import exact
from validation.exact import Counting

RUN = {"seed": 1, "workers": 1}


def gaussian(value, upper=math.inf, unit=1):
    mean, measurement = pv.Parameter(0, (0, upper)), pv.Gaussian("x", value, 1)
    return pv.Model(lambda mu: [mu / unit], {"mu": mean}, [measurement], poi="mu")


def gaussian_limit(value, level=0.05):
    return value + stats.norm.isf(level * stats.norm.cdf(value))


@pytest.mark.parametrize(
    ("counting", "limit"),
    [
        (Counting([1], [0.5], None, [0]), -math.log(0.05)),
        (Counting([1], [3], None, [3]), 5.3954),
        (Counting([2], [1.2], [0.6], [0]), 1.4979),
        (Counting([6], [9], [3], [9]), 1.4815),
    ],
    ids=str,
)
def test_few_events_give_the_exact_limit(counting, limit):
    result = pv.upper_limit(counting.model(), rtol=0.02, **RUN)
    assert result.precise
    assert result.limit_error <= 0.02 * result.limit
    assert abs(result.limit - limit) < 3 * result.limit_error


def test_few_events_give_the_exact_expected_limits():
    counting = Counting([2], [3], None, [3])
    result = pv.upper_limit(counting.model(), rtol=0.02, **RUN)
    deviations = np.abs(np.subtract(result.expected, exact.expected_limits(counting)))
    assert np.all(deviations < 3.5 * np.array(result.expected_error))


@pytest.mark.parametrize(
    ("value", "level", "unit"), [(0.5, 0.05, 1), (-2, 0.1, 1e-6), (6, 0.01, 1e5)]
)
def test_a_gaussian_gives_the_closed_form_in_any_unit(value, level, unit):
    result = pv.upper_limit(gaussian(value, unit=unit), level, rtol=0.03, **RUN)
    answers = unit * gaussian_limit(np.array([value, -2, -1, 0, 1, 2]), level)
    assert [result.limit_asymptotic, *result.expected_asymptotic] == pytest.approx(
        answers, rel=1e-4
    )
    errors = np.array([result.limit_error, *result.expected_error])
    assert np.all(np.abs([result.limit, *result.expected] - answers) < 3.5 * errors)


def test_the_asymptotic_limits_are_pyhfs():
    pdf = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    data = [51, 48, *pdf.config.auxdata]
    observed, expected = pyhf.infer.intervals.upper_limits.upper_limit(data, pdf)
    result = pv.upper_limit(pv.from_pyhf(pdf, data), rtol=0.2, **RUN)
    ours = [result.limit_asymptotic, *result.expected_asymptotic]
    assert ours == pytest.approx(np.array([observed, *expected]), rel=1e-3)


def test_a_limit_beyond_the_range_says_so():
    with pytest.warns(pv.PValueWarning, match="lies above the range of 'mu'"):
        result = pv.upper_limit(gaussian(2, upper=2.2), rtol=0.05, **RUN)
    assert (result.limit, result.limit_asymptotic, result.precise) == (math.inf, math.inf, False)
    assert result.expected[0] < 2.2 < result.expected[-1]


def test_a_confidence_is_not_taken_for_a_level():
    with pytest.raises(ValueError, match=r"level=0\.05"):
        pv.upper_limit(gaussian(0), 0.95)


def test_plain_toys_give_the_whole_band():
    result = pv.upper_limit(gaussian(0.5), method="plain", rtol=0.05, **RUN)
    deviations = np.abs(result.expected - gaussian_limit(np.arange(-2, 3)))
    assert np.all(deviations < 3.5 * np.array(result.expected_error))
    assert max(result.expected_error) < 0.5


def interfering(constant, linear, square):
    return lambda c: constant + np.multiply.outer(c, linear) + np.multiply.outer(c * c, square)


def coupling(rates, observed, upper):
    parameters = {"c": pv.Parameter(0.1, (0, upper))}
    return pv.Model(lambda c: {"n": rates(c)}, parameters, [pv.Poisson("n", observed)], poi="c")


@pytest.mark.parametrize(
    ("rates", "observed", "upper"),
    [
        (interfering([20, 10], [-8, -3.5], [2, 1]), [21, 10], 6),
        (interfering([14, 9], [-12, -7], [4, 2.5]), [16, 9], 4.2),
    ],
)
def test_the_limit_is_the_last_value_that_interference_hides(rates, observed, upper):
    answer = Enumerated(rates, np.linspace(0, upper, 3000), observed)
    result = pv.upper_limit(coupling(rates, observed, upper), rtol=0.02, **RUN)
    assert result.precise
    assert result.limit == pytest.approx(answer.limit(), abs=3 * result.limit_error + 0.005)
    *below, last = result.excluded
    assert last == (result.limit, upper)
    assert below
    assert all(answer.cls((first + second) / 2) < 0.05 for first, second in below)


def test_the_statistic_is_zero_below_a_distant_best_fit():
    rates = interfering([20, 10], [-8, -3.5], [2, 1])
    result = pv.exclusion(coupling(rates, [26, 15], 7), 2.0, rtol=0.05, **RUN)
    assert (result.statistic, result.cls) == (0, 1)


@pytest.mark.parametrize("observed", [1, 2, 7])
def test_events_without_a_background_have_a_limit(observed):
    result = pv.upper_limit(Counting([2], [0], None, [observed]).model(), rtol=0.02, **RUN)
    assert result.precise
    assert 2 * result.limit == pytest.approx(stats.gamma.ppf(0.95, observed + 1), rel=0.005)


@pytest.mark.slow
def test_a_doubtful_fit_behind_an_expected_limit_reaches_the_result(shared):
    path = shared / "regions" / "three_leptons.json.gz"
    model = counting_experiment(path, "SRlow_cuts", ["SRISR_cuts"])
    result = quietly(pv.upper_limit, model, rtol=0.3, max_toys=1500, **RUN)
    assert "negative-yield" in [each.code for each in result.diagnostics if each.is_serious]


def test_only_a_default_range_is_widened():
    faint = Counting([0.1], [3], None, [3]).model()
    result = pv.upper_limit(faint, rtol=0.02, **RUN)
    assert result.precise
    assert result.limit == pytest.approx(53.954, abs=3 * result.limit_error)
    assert "range-widened" in [each.code for each in result.diagnostics]
    assert quietly(pv.upper_limit, faint.bound(mu=(0, 10)), rtol=0.02, **RUN).limit == math.inf


@pytest.mark.parametrize("budget", [{"max_seconds": 1e-9}, {"max_toys": 1}])
def test_a_budget_for_no_toy_gives_the_asymptotic_limits(budget):
    with pytest.warns(pv.PValueWarning, match="budget"):
        result = pv.upper_limit(gaussian(0.5), **budget, **RUN)
    assert not result.precise
    assert result.limit == result.limit_asymptotic == pytest.approx(gaussian_limit(0.5), rel=1e-4)
    assert result.expected == result.expected_asymptotic


def test_a_limit_and_its_band_take_few_toys():
    model = pv.from_pyhf(Path(__file__).parents[2] / "examples/demo_workspace.json").asimov(mu=0)
    result = pv.upper_limit(model, rtol=0.02, **RUN)
    assert result.precise
    assert result.n_toys <= 5000
