import math

import pytest

import pyhf_pvalues as pv
from validation.exact import Counting

RUN = {"seed": 1, "workers": 1}


def gaussian(value, bounds=(0, math.inf)):
    inputs = [pv.Gaussian("x", value, 1)]
    return pv.Model(lambda mu: [mu], {"mu": pv.Parameter(1, bounds)}, inputs, poi="mu")


def assert_ends(result, lower, upper, rounding=0.0):
    assert result.precise
    assert abs(result.lower - lower) <= 3 * result.lower_error + rounding
    assert abs(result.upper - upper) <= 3 * result.upper_error + rounding


@pytest.mark.parametrize(
    ("observed", "lower", "upper"), [(3, 0, 2.212), (6, 0.076, 4.234), (10, 1.317, 6.737)]
)
def test_few_events_give_the_exact_hull(observed, lower, upper):
    result = pv.interval(Counting([2], [3], None, [observed]).model(), 0.9, **RUN)
    assert_ends(result, lower, upper)
    assert max(result.lower_error, result.upper_error) <= 0.01 * (result.upper - result.lower)


@pytest.mark.parametrize(
    ("value", "lower", "upper"), [(-2, 0, 0.40), (0, 0, 1.64), (1.5, 0.22, 3.14), (3, 1.37, 4.64)]
)
def test_a_bounded_gaussian_gives_the_table_of_feldman_and_cousins(value, lower, upper):
    """Table X of arXiv:physics/9711021."""
    assert_ends(pv.interval(gaussian(value), 0.9, **RUN), lower, upper, rounding=0.005)


def test_a_profiled_nuisance_parameter_gives_wilks_interval():
    inputs = [pv.Gaussian("sum", 5, 3), pv.Gaussian("b", 1, 4)]
    model = pv.Model(lambda s, b: [s + b, b], {"s": 0, "b": 0}, inputs, poi="s")
    result = pv.interval(model, rtol=0.02, **RUN)
    assert (result.lower_asymptotic, result.upper_asymptotic) == pytest.approx((-1, 9), abs=1e-3)
    assert result.best_fit == pytest.approx(4)
    assert_ends(result, -1, 9)


def test_the_hull_spans_two_separate_solutions():
    model = pv.Model(lambda g: [g**2], {"g": 1}, [pv.Gaussian("x", 9, 1)], poi="g")
    result = pv.interval(model, rtol=0.01, **RUN)
    assert_ends(result, -math.sqrt(10), math.sqrt(10))
    assert -result.lower_asymptotic == pytest.approx(math.sqrt(10), rel=1e-3)


def test_an_interval_that_meets_its_range_says_so():
    result = pv.interval(gaussian(1, bounds=(-5, 1.2)), rtol=0.05, **RUN)
    assert result.upper == 1.2
    assert "end of the range" in result.warnings[0]


def test_a_percentage_is_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        pv.interval(gaussian(0), 95)


def test_a_value_that_cannot_give_the_data_is_rejected():
    """Two events and no background: table IV of arXiv:physics/9711021."""
    result = pv.interval(Counting([1], [0], None, [2]).model(), 0.9, **RUN)
    assert_ends(result, 0.53, 5.91, rounding=0.005)


def test_a_negative_signal_is_fitted_even_where_its_start_has_a_negative_rate():
    model = Counting([6], [9], [3], [4]).model().bound(mu=(-5, 10))
    assert pv.fit(model.fix(mu=-2)).converged
    result = pv.interval(model, rtol=0.03, **RUN)
    assert result.lower_asymptotic < -1.4
    assert_ends(result, result.lower_asymptotic, result.upper_asymptotic, rounding=0.05)
