"""Limits, intervals and regions with known answers. Each gives several numbers from one run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize, stats

import pyhf_pvalues as pv
from validation import exact
from validation.exact import Counting
from validation.problems.counts import cut_into

LIMITS = ("limit", "−2σ", "−1σ", "median", "+1σ", "+2σ")


@dataclass(frozen=True)
class Inverted:
    """`read(run(**options))` gives values and errors, which should agree with `answers()`."""

    name: str
    run: Callable[..., Any]
    read: Callable[[Any], tuple[Any, Any]]
    labels: tuple[str, ...]
    answers: Callable[[], Any]
    rtol: float


def _limit(name: str, model: Callable[[], pv.Model], answers: Any, rtol: float) -> Inverted:
    def read(result: pv.Limit) -> tuple[Any, Any]:
        return [result.limit, *result.expected], [result.limit_error, *result.expected_error]

    def run(**options: Any) -> pv.Limit:
        return pv.upper_limit(model(), **options)

    return Inverted(name, run, read, LIMITS, answers, rtol)


def _interval(
    name: str, model: Callable[[], pv.Model], confidence: float, answers: Any, rtol: float
) -> Inverted:
    def read(result: pv.Interval) -> tuple[Any, Any]:
        return [result.lower, result.upper], [result.lower_error, result.upper_error]

    def run(**options: Any) -> pv.Interval:
        return pv.interval(model(), confidence, **options)

    return Inverted(name, run, read, ("lower", "upper"), answers, rtol)


class Normal(pv.Input):
    """A unit Gaussian that the package does not know for one."""

    def deviance(self, predicted, measured):
        return (predicted - measured) ** 2

    def from_normal(self, predicted, y):
        return predicted + y


def signal_on_background(excess: float) -> pv.Model:
    """The signal is measured as `excess` ± 1."""
    inputs = [pv.Gaussian("sum", excess, 0.8), pv.Gaussian("b", 0, 0.6)]
    parameters = {"s": pv.Parameter(1, (0, 50)), "b": 0}
    return pv.Model(lambda s, b: [s + b, b], parameters, inputs, poi="s")


def own_input(excess: float) -> pv.Model:
    return pv.Model(lambda s: [s], {"s": pv.Parameter(1, (0, 50))}, [Normal("x", excess)], poi="s")


def gaussian_limits(excess: float) -> Any:
    values = np.array([excess, -2, -1, 0, 1, 2])
    return values + stats.norm.isf(0.05 * stats.norm.cdf(values))


def bounded_interval(excess: float, confidence: float) -> list[float]:
    """Feldman and Cousins's interval for a unit Gaussian whose mean is not negative."""

    def margin(mean: float) -> float:
        t = (excess - mean) ** 2 - min(excess, 0) ** 2
        below = np.sqrt(t) if t < mean**2 else (t + mean**2) / (2 * mean)
        return stats.norm.sf(np.sqrt(t)) + stats.norm.sf(below) - (1 - confidence)

    return [optimize.brentq(margin, *bracket) for bracket in ((1e-6, excess), (excess, 20))]


@cache
def counting_limits(*numbers: float) -> list[float]:
    counting = _one_bin(*numbers)
    return [exact.upper_limit(counting), *exact.expected_limits(counting)]


@cache
def counting_interval(*numbers: float) -> tuple[float, float]:
    return exact.interval(_one_bin(*numbers), 0.6827, step=0.004)


def _one_bin(signal: float, background: float, observed: float) -> Counting:
    return Counting([signal], [background], None, [observed])


def _counts(*numbers: float, n_parts: int = 1) -> Callable[[], pv.Model]:
    """Cut into many bins, a count has the same statistic, but too many outcomes for a sum."""
    return cut_into(_one_bin(*numbers), n_parts).model


_POINTS = np.array([1.5, 2.5])


def _plane(**options: Any) -> Any:
    """Two means and a common offset, which a third input measures: Wilks' theorem is exact."""
    inputs = [pv.Gaussian(name, 0, 1) for name in "xyz"]
    model = pv.Model(lambda a, b, c: [a + c, b + c, c], dict.fromkeys("abc", 0.0), inputs)
    return pv.region(model, {"a": _POINTS, "b": _POINTS - 2.75}, **options)


def _plane_answers() -> Any:
    a, b = np.meshgrid(_POINTS, _POINTS - 2.75, indexing="ij")
    return stats.chi2.sf(a**2 + b**2 - (a + b) ** 2 / 3, 2).ravel()


def _curve(**options: Any) -> Any:
    return pv.region(_counts(1, 3, 6, n_parts=8)(), {"mu": [0.3, 1.0, 6.0, 9.0]}, **options)


def _curve_answers() -> Any:
    return [exact.Statistic(_one_bin(1, 3, 6), mu).tail(mu) for mu in (0.3, 1.0, 6.0, 9.0)]


def _region(name: str, run: Any, answers: Any) -> Inverted:
    labels = tuple(f"point {number}" for number in range(1, 5))
    return Inverted(name, run, lambda it: (it.p.ravel(), it.p_error.ravel()), labels, answers, 0.05)


INVERTED = (
    _limit("limit", partial(signal_on_background, 0.5), partial(gaussian_limits, 0.5), 0.02),
    _limit("deficit", partial(signal_on_background, -3), partial(gaussian_limits, -3), 0.03),
    _limit("own-input", partial(own_input, 1.0), partial(gaussian_limits, 1.0), 0.05),
    _limit("limit-summed", _counts(2, 3, 3), partial(counting_limits, 2, 3, 3), 0.02),
    _limit("limit-atoms", _counts(2, 3, 3, n_parts=8), partial(counting_limits, 2, 3, 3), 0.03),
    _interval(
        "interval",
        partial(signal_on_background, 1.8),
        0.9,
        partial(bounded_interval, 1.8, 0.9),
        0.02,
    ),
    _interval(
        "plateau-summed", _counts(1, 0.5, 3), 0.6827, partial(counting_interval, 1, 0.5, 3), 0.02
    ),
    _interval(
        "plateau-atoms",
        _counts(1, 0.5, 3, n_parts=8),
        0.6827,
        partial(counting_interval, 1, 0.5, 3),
        0.03,
    ),
    _region("region", _plane, _plane_answers),
    _region("curve-atoms", _curve, _curve_answers),
)
