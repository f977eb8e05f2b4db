"""The fit to the observed data."""

import math

import iminuit
import numpy as np
import pytest
from scipy import optimize

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.global_fit import centred, prepare, search
from pyhf_pvalues._fitting.scales import calibrated
from pyhf_pvalues._model.inputs import Gaussian, Poisson
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import Parameter


def centred_fit(model):
    fitter, starts = prepare(model)
    optimum = search(fitter, model._measured, starts)
    return centred(fitter, model._measured, optimum, model._space.rfit)


@pytest.mark.parametrize("minimizer", [None, optimize.minimize, iminuit.minimize])
def test_rosenbrocks_valley(best_fit, minimizer):
    model = Model(
        lambda a, b: [a, b - a**2], {"a": -1.2, "b": 1}, [Gaussian("v", [1, 0], [1, 0.1])]
    )
    optimum = best_fit(model, minimizer)
    assert optimum.converged
    assert optimum.deviance < (1e-3 if minimizer else 1e-10)


def test_a_decay_curve_agrees_with_scipy(best_fit):
    times = np.linspace(0, 4e-12, 12)

    def decay(size, lifetime, floor):
        return size * np.exp(-times / lifetime) + floor

    values = np.random.default_rng(1).normal(decay(1e4, 1.5e-12, 300), 50)
    start = {"size": 5e3, "lifetime": 1e-12, "floor": 100}
    expected, _ = optimize.leastsq(lambda point: decay(*point) - values, list(start.values()))
    optimum = best_fit(Model(decay, start, [Gaussian("v", values, 50)]))
    assert optimum.point == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("start", [-12, 10, 25])
def test_a_wild_start_on_a_steep_theory(fit_toys, start):
    model = Model(
        lambda a: [math.exp(a), 2 * math.exp(a)], {"a": start}, [Gaussian("v", [1, 2], 0.1)]
    )
    toys = np.random.default_rng(1).normal([1, 2], 0.2, (20, 2))
    expected = (2 * toys[:, 0] - toys[:, 1]) ** 2 / 0.05
    assert fit_toys(model, toys).deviance == pytest.approx(expected, abs=1e-5)


def test_a_vanishing_slope_does_not_inflate_a_scale():
    def bump(size, mass):
        return size * np.exp(-((np.arange(10) - mass) ** 2) / 8)

    fitter, _ = prepare(Model(bump, {"size": 1, "mass": 5}, [Gaussian("v", np.zeros(10), 1)]))
    assert calibrated(fitter.landscape, np.array([1e-9, 5])).scale[1] < 10


def test_the_search_leaves_a_saddle(best_fit):
    model = Model(lambda a, b: [a, b, a * b], {"a": 0, "b": 0}, [Gaussian("v", [0, 0, 5], 1)])
    assert best_fit(model).deviance == pytest.approx(9)


def test_a_minimum_at_a_kink_is_accepted(best_fit):
    optimum = best_fit(Model(lambda a: abs(a - 1), {"a": 3.3}, [Gaussian("x", -2, 1)]))
    assert optimum.converged
    assert optimum.deviance == pytest.approx(4, abs=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_a_minimum_on_the_edge_of_the_theory_is_accepted(best_fit, side):
    model = Model(lambda a: math.sqrt(side * a) ** 2, {"a": 3 * side}, [Gaussian("x", -2, 1)])
    optimum = best_fit(model)
    assert optimum.converged
    assert optimum.deviance == pytest.approx(4, abs=1e-4)


def test_a_fit_that_is_stuck_on_an_edge_says_where(best_fit):
    def disc(a, b):
        return [a, b] if a**2 + b**2 <= 1 else [a, math.nan]

    model = Model(disc, {"a": 0, "b": -0.9}, [Gaussian("x", 5, 1), Gaussian("y", 5, 1)])
    with pytest.raises(InputError, match=r"'y' is NaN at a=.*bounds"):
        best_fit(model)


def test_a_hypothesis_where_the_theory_is_undefined_is_refused(best_fit):
    model = Model(lambda a, b: math.log(a) + b, {"a": 1, "b": 0}, [Gaussian("x", 0, 1)])
    with pytest.raises(InputError, match="at a=0, b=0"):
        best_fit(model.fix(a=0))


def test_events_that_nothing_can_explain_are_named(best_fit):
    model = Model(lambda a: [a, 0], {"a": 1}, [Poisson("n", [1, 3])])
    with pytest.raises(InputError, match="3 events are observed in 'n', bin 1"):
        best_fit(model)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_start_with_no_rate_is_left(best_fit, vectorized):
    parameters = {"a": Parameter(0, (0, None))}
    model = Model(lambda a: a, parameters, [Poisson("n", 7)], vectorized=vectorized)
    assert best_fit(model).point == pytest.approx([7], rel=1e-5)


@pytest.mark.parametrize("minimizer", ["minuit", lambda function, start: None])
def test_what_is_no_minimiser_is_refused(best_fit, minimizer):
    with pytest.raises(InputError, match=r"scipy\.optimize\.minimize"):
        best_fit(Model(lambda a: a, {"a": 0}, [Gaussian("x", 1, 1)]), minimizer)


@pytest.mark.parametrize("start", [-30, 0, 1.4, 9])
def test_a_flat_best_fit_is_centred_whatever_the_start(start):
    inputs = [Gaussian("x", 1, 0.1, syst=1), Gaussian("y", 2, 0.1, syst=2)]
    optimum = centred_fit(Model(lambda a: [a, a], {"a": start}, inputs))
    # The least (1 − a)² + (2 − a)² / 4 is at a = 1.2.
    assert optimum.point == pytest.approx([1.2, -0.2, 0.8], abs=1e-4)
    assert optimum.predicted == pytest.approx([1, 2], abs=1e-5)
    assert np.array_equal(optimum.starts.points[0], optimum.point)


def test_the_centre_of_an_asymmetric_range_is_its_middle():
    model = Model(lambda a: a, {"a": 0}, [Gaussian("x", 1, 1, syst=1)]).bound(x_syst=(-1, 5))
    assert centred_fit(model).point == pytest.approx([-1, 2], abs=1e-4)


def test_centring_leaves_a_sharp_best_fit_alone():
    inputs = [Gaussian("x", 0, 1, syst=1), Gaussian("y", 6, 1, syst=1)]
    optimum = centred_fit(Model(lambda a: [a, a], {"a": 0}, inputs))
    assert optimum.point == pytest.approx([3, -1, 1], abs=1e-5)
    assert optimum.deviance == pytest.approx(8)
