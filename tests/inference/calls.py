"""One small call of every toy test, for the tests of how runs are spread, saved and stopped."""

import warnings
from functools import cache, partial

import numpy as np
import pyhf

import pyhf_pvalues as pv


def counting(observed=(10, 11), signal=(6.0, 4.0)):
    pdf = pyhf.simplemodels.uncorrelated_background(list(signal), [3.0, 5.0], [1.0, 1.5])
    return pv.from_pyhf(pdf, observed)


def gaussian(theory, **options):
    """For `linear`, a = 0 has the statistic 16, whose tail is that of χ² with one degree."""
    inputs = [pv.Gaussian("x", 4.0, 1.0), pv.Gaussian("y", 0.5, 1.0)]
    return pv.Model(theory, {"a": 1.0, "b": 0.0}, inputs, poi="a", name="theory", **options)


def linear(a, b):
    return {"x": a, "y": b}


def compare(model, **options):
    return pv.compare(model.fix(a=0), model, **options)


class Watched:
    """The linear theory. It counts its calls, and raises `error` in those numbered in `failing`."""

    def __init__(self, error=None, failing=()):
        self.n_calls, self.error, self.failing = 0, error, failing

    def __call__(self, a, b):
        self.n_calls += 1
        if self.n_calls in self.failing:
            raise self.error
        return linear(a, b)


def closure(slope):
    return lambda a, b: {"x": a + slope * b**2, "y": b}


CALLS = {
    "discovery": partial(pv.discovery, counting()),
    "vegas": partial(pv.discovery, counting(), method="vegas"),
    "plain": partial(pv.discovery, counting((6, 7)), method="plain"),
    "scalar": partial(compare, gaussian(closure(0.1), vectorized=False)),
    "vectorised": partial(compare, gaussian(closure(0.1))),
    "goodness-of-fit": partial(pv.goodness_of_fit, counting((1, 16))),
    "exclusion": partial(pv.exclusion, counting((4, 5))),
    "upper-limit": partial(pv.upper_limit, counting((4, 5))),
    "interval": partial(pv.interval, counting()),
    "region": partial(pv.region, counting(), {"mu": [0.2, 0.7, 1.8, 2.6]}),
}
QUICK = {"rtol": 0.1, "seed": 1, "workers": 1}


def call(name, **options):
    return CALLS[name](**QUICK | options)


@cache
def unbroken(name):
    return call(name)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.PValueWarning)
        return function(*arguments, **options)


def toys_of(result):
    """One array a hypothesis, with a row of statistics and one of log weights."""
    toys = getattr(result, "toys", {})
    sets = toys.values() if isinstance(toys, dict) else [toys]
    return [np.array([each.statistic, each.log_weight]) for each in sets if not np.isscalar(each)]


def assert_identical(first, second):
    assert first.to_dict() == second.to_dict()
    assert str(first) == str(second)
    np.testing.assert_equal(toys_of(first), toys_of(second))
