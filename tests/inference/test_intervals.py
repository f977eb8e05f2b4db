import math

import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv
from validation import exact
from validation.exact import Counting
from validation.problems.counts import cut_into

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
    result = pv.interval(Counting([1], [0], None, [2]).model().bound(mu=(0, 50)), 0.9, **RUN)
    assert_ends(result, 0.53, 5.91, rounding=0.005)


def test_a_negative_signal_is_fitted_even_where_its_start_has_a_negative_rate():
    model = Counting([6], [9], [3], [4]).model().bound(mu=(-5, 10))
    assert pv.fit(model.fix(mu=-2)).converged
    result = pv.interval(model, rtol=0.03, **RUN)
    assert result.lower_asymptotic < -1.4
    assert_ends(result, result.lower_asymptotic, result.upper_asymptotic, rounding=0.05)


def assert_pieces(result, pieces, rounding):
    assert result.precise
    assert len(result.pieces) == len(pieces)
    deviations = np.abs(np.subtract(result.pieces, pieces))
    assert np.all(deviations <= 3.5 * np.array(result.pieces_error) + rounding)
    assert (result.lower, result.upper) == (result.pieces[0][0], result.pieces[-1][1])


def test_a_mirror_image_that_needs_another_sign_of_a_nuisance_parameter_is_found():
    inputs = [pv.Gaussian("ab", -20, 0.5), pv.Gaussian("bb", 25, 0.4)]
    model = pv.Model(lambda a, b: [a * b, b * b], {"a": 1, "b": 1}, inputs, poi="a")
    piece = 4 + 4 * math.hypot(0.5 / 20, 0.2 / 25) * np.array([-1, 1])
    assert_pieces(pv.interval(model, rtol=0.03, **RUN), [-piece[::-1], piece], rounding=0.002)


def test_a_ratio_with_a_doubtful_denominator_has_fiellers_two_pieces():
    inputs = [pv.Gaussian("x", 6, 1), pv.Gaussian("y", 1, 1)]
    parameters = {"r": pv.Parameter(1, (-40, 60)), "b": 1}
    model = pv.Model(lambda r, b: [r * b, b], parameters, inputs, poi="r")
    t = stats.chi2.ppf(0.95, 1)
    below, above = np.sort(np.roots([1 - t, -12, 36 - t]))
    result = pv.interval(model, 0.95, rtol=0.01, **RUN)
    assert_pieces(result, [(-40, below), (above, 60)], rounding=0.01)


def test_a_phase_has_two_pieces_in_every_turn():
    parameters = {"a": pv.Parameter(1, (0, 10 * np.pi))}
    model = pv.Model(lambda a: [np.cos(a)], parameters, [pv.Gaussian("x", 0.3, 0.03)], poi="a")
    first = np.arccos([0.33, 0.27])
    pieces = [2 * np.pi * k + each for k in range(5) for each in (first, 2 * np.pi - first[::-1])]
    assert_pieces(pv.interval(model, rtol=0.1, **RUN), pieces, rounding=0.001)


@pytest.mark.parametrize("n_parts", [1, 8], ids=["summed", "toys"])
def test_the_error_covers_a_plateau(n_parts):
    counting = Counting([1], [0.5], None, [3])
    result = pv.interval(cut_into(counting, n_parts).model(), rtol=0.05, **RUN)
    assert_ends(result, *exact.interval(counting, 0.6827, step=0.05), rounding=0.005)


def test_no_events_take_the_interval_down_to_a_rate_of_zero():
    """Table II of arXiv:physics/9711021: the rate is below 1.29."""
    result = pv.interval(Counting([5], [3], None, [0]).model().bound(mu=(-10, 10)), **RUN)
    assert_ends(result, -3 / 5, (1.29 - 3) / 5, rounding=0.002)


def test_a_flat_minimum_has_its_best_fit_at_the_centre():
    model = pv.Model(lambda a: [a], {"a": 0}, [pv.Gaussian("x", 2, 1, syst=1.5)], poi="a")
    assert pv.interval(model, rtol=0.1, **RUN).best_fit == pytest.approx(2, abs=1e-3)
