import math

import numpy as np
import pytest
from scipy import integrate, stats

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import (
    AsymmetricGaussian,
    CorrelatedGaussian,
    Gaussian,
    Input,
    Poisson,
)

COVARIANCE = np.array([[4.0, -1.2], [-1.2, 1.0]])


class LogNormal(Input):
    def deviance(self, predicted, measured):
        return (np.log(predicted / measured) / 0.2) ** 2

    def from_normal(self, predicted, y):
        return predicted * np.exp(0.2 * y)


class LogNormalWithDerivative(LogNormal):
    def derivative(self, predicted, measured):
        return 2 * np.log(predicted / measured) / (0.2**2 * predicted)


class LogNormalOneToyAtATime(LogNormal):
    def deviance(self, predicted, measured):
        return sum((math.log(ratio) / 0.2) ** 2 for ratio in predicted / measured)


class LogNormalThatRaises(LogNormal):
    def deviance(self, predicted, measured):
        if np.any(predicted <= 0):
            raise ValueError("not positive")
        return super().deviance(predicted, measured)


class LogNormalOfGaussian(Gaussian):
    deviance, from_normal = LogNormal.deviance, LogNormal.from_normal


OWN = [
    LogNormal("x", [2, 3]),
    LogNormalWithDerivative("x", [2, 3]),
    LogNormalOneToyAtATime("x", [2, 3]),
    LogNormalThatRaises("x", [2, 3]),
    LogNormalOfGaussian("x", [2, 3], 1),
]
CONTINUOUS = [
    Gaussian("x", [2, 3], [0.5, 2]),
    AsymmetricGaussian("x", [2, 3], [0.5, 2], 1),
    CorrelatedGaussian(["x", "y"], [2, 3], COVARIANCE),
    *OWN,
]


def kind(source):
    return type(source).__name__


def gradient(function, at, step=1e-6):
    moves = step * np.eye(at.shape[1])
    return np.transpose(
        [(function(at + move) - function(at - move)) / (2 * step) for move in moves]
    )


def test_the_terms_add_up_to_the_log_likelihood_ratio():
    function = InputFunction(
        [
            Gaussian("a", 0, 0.5),
            Poisson("n", [0, 0]),
            CorrelatedGaussian(["b", "c"], [0, 0], COVARIANCE),
            Gaussian("d", 0, 3),
        ]
    )
    predicted, measured = np.array([1, 2.5, 0.7, 1, 2, 3]), np.array([2.0, 4, 0, -1, 1, 7])

    def log_likelihood(mean):
        return (
            stats.norm.logpdf(measured[[0, 5]], mean[[0, 5]], [0.5, 3]).sum()
            + stats.poisson.logpmf(measured[1:3], mean[1:3]).sum()
            + stats.multivariate_normal.logpdf(measured[3:5], mean[3:5], COVARIANCE)
        )

    expected = 2 * (log_likelihood(measured) - log_likelihood(predicted))
    assert function.deviance(predicted[None], measured[None]) == pytest.approx([expected])


def test_plus_applies_where_the_prediction_is_above_the_value():
    source = AsymmetricGaussian("x", 1, plus=2, minus=0.5)
    assert source.deviance(np.array([3, 0.5]), 1).tolist() == [1, 1]


@pytest.mark.parametrize("y", [-9, -1, 0, 0.5, 1.2, 9])
def test_asymmetric_toys_follow_the_likelihood(y):
    source = AsymmetricGaussian("x", 0, plus=2, minus=0.5)

    def mass(lower, upper):
        def density(x):
            return np.exp(-source.deviance(1.0, x) / 2)

        return integrate.quad(density, lower, upper, epsabs=0, points=[np.clip(1, lower, upper)])[0]

    x = float(source.from_normal(1.0, np.array(y, float)))
    tail = mass(-40, x) if y < 0 else mass(x, 40)
    assert tail / mass(-40, 40) == pytest.approx(stats.norm.sf(abs(y)), rel=1e-7, abs=0)


def test_correlated_toys_have_the_covariance():
    source = CorrelatedGaussian.from_correlation(["a", "b"], [0, 0], [2, 1], [[1, -0.6], [-0.6, 1]])
    responses = source.from_normal(np.zeros(2), np.eye(2))
    assert responses.T @ responses == pytest.approx(COVARIANCE)


def test_a_covariance_may_span_many_orders_of_magnitude():
    sigmas = np.array([1e-12, 1e6])
    source = CorrelatedGaussian.from_correlation(["a", "b"], [0, 0], sigmas, [[1, 0.5], [0.5, 1]])
    assert source.deviance(sigmas, np.zeros(2)) == pytest.approx(4 / 3)


@pytest.mark.parametrize("source", [*CONTINUOUS, Poisson("x", [2, 3])], ids=kind)
def test_slopes_are_the_derivatives_of_the_deviance(source):
    function = InputFunction([source])
    predicted, measured = np.random.default_rng(1).uniform(1, 4, (2, 7, 2))
    slope = function.derivatives(predicted, measured, np.zeros(7, bool)).slope
    expected = gradient(lambda at: function.deviance(at, measured), predicted)
    assert slope @ function.whiten(np.eye(2)).T == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "source", [each for each in CONTINUOUS if each is not CONTINUOUS[1]], ids=kind
)
def test_the_contrast_is_the_gradient_of_a_difference_of_deviances(source):
    function, truth = InputFunction([source]), np.array([2.0, 3.0])
    first, second, y = np.random.default_rng(2).uniform(1, 4, (3, 7, 2))

    def difference(y):
        toys = function.from_normal(truth, y, skip=np.zeros(2, bool))
        return function.deviance(first, toys) - function.deviance(second, toys)

    assert function.contrast(first, second, truth, y) == pytest.approx(
        gradient(difference, y), 1e-5
    )


@pytest.mark.parametrize("source", OWN, ids=kind)
def test_an_own_input_is_infinite_outside_its_domain(source):
    predicted = np.array([[2, 3 * math.exp(0.4)], [-1, 3]])
    deviance = InputFunction([source]).deviance(predicted, np.tile(source.value, (2, 1)))
    assert deviance == pytest.approx([4, math.inf])


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("deviance", lambda self, predicted, measured: self.sigma, "deviance of the input 'x'"),
        ("deviance", lambda self, predicted, measured: None, "deviance of the input 'x'"),
        ("from_normal", lambda self, predicted, y: np.nan * y, "from_normal of the input 'x'"),
        ("derivative", lambda self, predicted, measured: measured - predicted, "derivative of"),
    ],
)
def test_a_broken_own_input_is_named(method, broken, message):
    with pytest.raises(InputError, match=message):
        InputFunction([type("Broken", (LogNormal,), {method: broken})("x", 1)])


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (Gaussian, (1, 1, 1), "its name"),
        (Gaussian, ("x", math.nan, 1), "value of 'x' must be a finite"),
        (Gaussian, ("x", np.array([1j]), 1), "value of 'x' must be a finite"),
        (Gaussian, ("x", [[1]], 1), "flat list"),
        (Gaussian, ("x", 1, 0), "sigma of 'x' must be positive"),
        (Gaussian, ("x", [1, 2], [1, -1]), "-1 at index 1"),
        (Gaussian, ("x", [1, 2], [1, 1, 1]), "must have 2"),
        (AsymmetricGaussian, ("x", 1, 1, -1), "minus of 'x' must be positive"),
        (Poisson, ("n", -1), "count of 'n' must be zero or positive"),
        (CorrelatedGaussian, ("ab", [0, 0], np.eye(2)), "list of names"),
        (CorrelatedGaussian, (2, [0, 0], np.eye(2)), "list of names"),
        (CorrelatedGaussian, ([], 0, np.eye(0)), "list of names"),
        (CorrelatedGaussian, (["a", "b"], [0], np.eye(2)), "must have 2"),
        (CorrelatedGaussian, (["a", "b"], [0, 0], np.eye(3)), "2 × 2"),
        (CorrelatedGaussian, (["a", "b"], [0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (CorrelatedGaussian, (["a", "b"], [0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (CorrelatedGaussian, (["a", "b"], [0, 0], np.ones((2, 2))), "not positive definite"),
        (CorrelatedGaussian.from_correlation, (["a", "b"], [0, 0], 1, COVARIANCE), "ones on its"),
        (CorrelatedGaussian.from_correlation, (2, [0, 0], 1, np.eye(2)), "list of names"),
    ],
)
def test_bad_inputs_are_refused(make, arguments, message):
    with pytest.raises(InputError, match=message):
        make(*arguments)
