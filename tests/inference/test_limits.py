import math

import numpy as np
import pyhf
import pytest
from scipy import stats

import pyhf_pvalues as pv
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
