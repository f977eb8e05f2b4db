"""Batches of toys, against closed forms and SciPy."""

import math

import iminuit
import numpy as np
import pytest
from scipy import optimize, special

from pyhf_pvalues._model.inputs import (
    AsymmetricGaussian,
    CorrelatedGaussian,
    Gaussian,
    Input,
    Poisson,
)
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import Parameter
from pyhf_pvalues._model.theory import tally

DESIGN = np.random.default_rng(0).normal(size=(5, 3))


def linear(a, b, c):
    return np.stack([a, b, c], axis=-1) @ DESIGN.T


def normal_toys(count, size, mean=0.0, width=2.0):
    return np.random.default_rng(1).normal(mean, width, (count, size))


@pytest.mark.parametrize("vectorized", [True, False])
def test_correlated_linear_fits_are_least_squares(fit_toys, vectorized):
    root = np.tril(np.random.default_rng(2).uniform(0.5, 1, (5, 5)))
    inputs = [CorrelatedGaussian(list("vwxyz"), np.ones(5), root @ root.T)]
    model = Model(linear, dict.fromkeys("abc", 0), inputs, vectorized=vectorized)
    toys = normal_toys(30, 5)
    points, deviance, *_ = np.linalg.lstsq(*(np.linalg.solve(root, x) for x in (DESIGN, toys.T)))
    minima = fit_toys(model, toys)
    assert minima.deviance == pytest.approx(deviance, abs=1e-6)
    assert minima.points == pytest.approx(points.T, abs=1e-3)


def test_bounds_are_reached_exactly(fit_toys):
    parameters = {"a": Parameter(0, (0, None)), "b": Parameter(0, (-0.3, 0.3)), "c": 0}
    toys = normal_toys(50, 5)
    minima = fit_toys(Model(linear, parameters, [Gaussian("v", np.ones(5), 1)]), toys)
    bounds = [0, -0.3, -np.inf], [np.inf, 0.3, np.inf]
    for toy, point, deviance in zip(toys, minima.points, minima.deviance, strict=True):
        exact = optimize.lsq_linear(DESIGN, toy, bounds, method="bvls")
        assert deviance == pytest.approx(2 * exact.cost, abs=1e-6)
        assert np.array_equal(np.isin(point, [0, -0.3, 0.3]), exact.active_mask != 0)


def test_a_vectorised_theory_is_called_by_step_not_by_toy(fit_toys):
    model = Model(linear, dict.fromkeys("abc", 0), [Gaussian("v", np.ones(5), 1)])
    before = tally.calls
    fit_toys(model, normal_toys(2000, 5))
    assert tally.calls - before < 40


def test_a_toys_fit_does_not_depend_on_its_batch(fit_toys):
    model = Model(lambda a, b: [a, b, a * b], {"a": 1, "b": 1}, [Gaussian("v", [2, 1, 3], 1)])
    toys = normal_toys(20, 3, mean=2, width=1)
    assert np.array_equal(fit_toys(model, toys).deviance[:3], fit_toys(model, toys[:3]).deviance)


def test_an_rfit_range_is_a_flat_bottom(fit_toys):
    model = Model(lambda: 0, {}, [AsymmetricGaussian("x", 0, 2, 0.5, syst=1)])
    toys = normal_toys(50, 1)
    expected = (np.maximum(toys - 1, 0) / 0.5) ** 2 + (np.minimum(toys + 1, 0) / 2) ** 2
    assert fit_toys(model, toys).deviance == pytest.approx(expected.ravel(), abs=1e-6)


def test_with_nothing_free_the_fit_is_the_deviance(fit_toys):
    model, toys = Model(lambda a: a, {"a": 0}, [Gaussian("x", 0, 2)]).fix(a=1), normal_toys(5, 1)
    assert fit_toys(model, toys).deviance == pytest.approx((toys.ravel() - 1) ** 2 / 4)


@pytest.mark.parametrize("floor", [0, None])
def test_on_off_counts_with_empty_bins(fit_toys, floor):
    parameters = {"b": Parameter(1, (floor, None))}
    model = Model(lambda b: [b, 3 * b], parameters, [Poisson("on", 2), Poisson("off", 4)])
    toys = np.indices((8, 8)).reshape(2, -1).T.astype(float)
    rates = toys.sum(axis=1, keepdims=True) * [0.25, 0.75]
    expected = 2 * special.kl_div(toys, rates).sum(axis=1)
    assert fit_toys(model, toys).deviance == pytest.approx(expected, abs=1e-5)


def test_an_own_input_is_fitted(fit_toys):
    class LogNormal(Input):
        def deviance(self, predicted, measured):
            return (math.log(predicted / measured) / 0.5) ** 2

        def from_normal(self, predicted, y):
            return predicted * math.exp(0.5 * y)

    model = Model(lambda a: [a, a], {"a": 1}, [LogNormal("x", 1), LogNormal("y", 2)])
    toys = np.exp(normal_toys(30, 2))
    expected = 2 * np.log(toys[:, 0] / toys[:, 1]) ** 2
    assert fit_toys(model, toys).deviance == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("unit", "start"), [(1e-12, 0), (1e-12, 1), (1e12, 0), (1e12, 1e12)])
def test_the_units_of_a_parameter_do_not_matter(fit_toys, unit, start):
    model = Model(lambda a: [a / unit + 1, a / unit], {"a": start}, [Gaussian("v", [2, 1], 1)])
    toys = normal_toys(20, 2)
    expected = (toys[:, 0] - toys[:, 1] - 1) ** 2 / 2
    assert fit_toys(model, toys).deviance == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("observed", [-1, 0, 2])
@pytest.mark.parametrize("start", [0, 1, Parameter(0, (0, 9)), Parameter(0, (None, 0))])
def test_toys_leave_a_stationary_point(fit_toys, start, observed):
    model = Model(lambda a: a**2, {"a": start}, [Gaussian("x", observed, 1)])
    toys = normal_toys(50, 1)
    assert fit_toys(model, toys).deviance == pytest.approx(
        np.minimum(toys, 0).ravel() ** 2, abs=1e-4
    )


@pytest.mark.parametrize("log", [math.log, np.log])
def test_fits_step_back_from_where_the_theory_is_undefined(fit_toys, log):
    model = Model(lambda a: [log(a), log(a)], {"a": 5}, [Gaussian("v", [1, 1], 1)])
    toys = normal_toys(40, 2, mean=-1)
    expected = (toys[:, 0] - toys[:, 1]) ** 2 / 2
    assert fit_toys(model, toys).deviance == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("minimizer", [optimize.minimize, iminuit.minimize])
def test_other_minimisers_agree(fit_toys, minimizer):
    parameters = {"a": 1, "b": Parameter(0, (-0.25, 0.25)), "c": Parameter(1, (1, 1))}
    inputs = [Gaussian("x", 3.1, 1, syst=0.4), Gaussian("y", 0.2, 1), Poisson("n", 4)]
    model = Model(lambda a, b, c: [a, b, 4 * c + a * b], parameters, inputs)
    toys = np.array([[3.1, 0.2, 4], [1, -2, 1], [2, 0.1, 9]])
    expected = fit_toys(model, toys).deviance
    assert fit_toys(model, toys, minimizer).deviance == pytest.approx(expected, abs=1e-3)
