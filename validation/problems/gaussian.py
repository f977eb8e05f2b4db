"""Linear models, whose tails are closed forms or single integrals."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import pyhf_pvalues as pv
from validation.problems.problem import Problem, comparison

Pair = tuple["pv.Model", "pv.Model"]


def on_bound(sigmas: float, rtol: float) -> Problem:
    """One parameter on its bound, beside a nuisance parameter: half of Wilks' tail."""

    def build() -> Pair:
        model = pv.Model(
            lambda signal, background: [signal + background, background],
            {"signal": pv.Parameter(1, bounds=(0, np.inf)), "background": 0},
            [pv.Gaussian("on", 5 * sigmas, 4), pv.Gaussian("off", 0, 3)],  # on − off has width 5
        )
        return model.fix(signal=0), model

    p = stats.chi2.sf(sigmas**2, 1) / 2
    return Problem(f"on-bound-{sigmas:g}sigma", comparison(build), p, rtol=rtol)


def mass_ordering(distance: float, statistic: float, rtol: float) -> Problem:
    """Two fixed hypotheses a χ² `distance` apart. The signed statistic is normal."""
    difference = np.sqrt(distance) * np.array([2, -1, 2]) / 3
    measured = difference * (statistic + distance) / (2 * distance)

    def build() -> Pair:
        model = pv.Model(
            lambda inverted: {"spectrum": np.multiply.outer(inverted, difference)},
            {"inverted": 0},
            [pv.Gaussian("spectrum", measured, np.ones(3))],
        )
        return model.fix(inverted=0), model.fix(inverted=1)

    p = stats.norm.sf((statistic + distance) / (2 * np.sqrt(distance)))
    return Problem("mass-ordering", comparison(build, signed=True), p, rtol=rtol)


def correlated(statistic: float, rtol: float) -> Problem:
    """Three coefficients of a cubic, through correlated points: Wilks' theorem is exact."""
    position = np.linspace(-1, 1, 6)
    covariance = 0.6 ** np.abs(np.subtract.outer(range(6), range(6)))

    def cubic(constant: Any, linear: Any, square: Any, cube: Any) -> list[Any]:
        return [constant + linear * at + square * at**2 + cube * at**3 for at in position]

    def build() -> Pair:
        points = pv.CorrelatedGaussian([f"y{index}" for index in range(6)], position, covariance)
        model = pv.Model(cubic, {"constant": 0, "linear": 0, "square": 0, "cube": 0}, [points])
        return model.fix(linear=0, square=0, cube=0), model

    p = stats.chi2.sf(statistic, 3)
    return Problem("correlated", comparison(build, threshold=statistic), p, rtol=rtol)


def rfit(first: float, second: float, rtol: float) -> Problem:
    """Two measurements of unit error with RFit ranges of ± 1, tested against zero."""

    def build() -> Pair:
        inputs = [pv.Gaussian("x", first, 1, syst=1), pv.Gaussian("y", second, 1, syst=1)]
        model = pv.Model(lambda a, b: [a, b], {"a": 0, "b": 0}, inputs)
        return model.fix(a=0, b=0), model

    def deviance(measured: float) -> float:
        return max(abs(measured) - 1, 0) ** 2

    statistic = deviance(first) + deviance(second)
    mean_x, mean_y = np.clip([first, second], -1, 1)

    def beyond(missing: float, mean: float) -> float:
        edge = 1 + np.sqrt(missing)
        return stats.norm.sf(edge - mean) + stats.norm.sf(edge + mean)

    def density(y: float) -> float:
        return stats.norm.pdf(y - mean_y) * beyond(statistic - deviance(y), mean_x)

    reach = 1 + np.sqrt(statistic)
    inside = integrate.quad(density, -reach, reach, points=[-1, 1], epsabs=0, epsrel=1e-5)[0]
    return Problem("rfit", comparison(build), inside + beyond(statistic, mean_y), rtol=rtol)


def asymmetric(measured: list[float], plus: float, minus: float, rtol: float) -> Problem:
    """Three positive parameters, each measured with asymmetric errors.

    A measurement lies above zero with a probability in line with `minus`, and then adds a χ²₁.
    """

    def build() -> Pair:
        model = pv.Model(
            lambda a, b, c: [a, b, c],
            dict.fromkeys("abc", pv.Parameter(1, bounds=(0, np.inf))),
            [
                pv.AsymmetricGaussian(*each, plus, minus)
                for each in zip("xyz", measured, strict=True)
            ],
        )
        return model.fix(a=0, b=0, c=0), model

    statistic, n_above = np.sum((np.maximum(measured, 0) / minus) ** 2), [1, 2, 3]
    p = stats.binom.pmf(n_above, 3, minus / (plus + minus)) @ stats.chi2.sf(statistic, n_above)
    return Problem("asymmetric", comparison(build), p, rtol=rtol)


def straight_line(n_points: int, scatter: float, rtol: float) -> Problem:
    """Goodness of fit in many dimensions, with no direction to prefer."""
    position = np.linspace(-1, 1, n_points)
    residuals = scatter * np.tile([1, -1, -1, 1], n_points // 4)  # orthogonal to every line

    def line(offset: Any, slope: Any) -> dict[str, Any]:
        return {"y": np.expand_dims(offset, -1) + np.multiply.outer(slope, position)}

    def run(**options: Any) -> "pv.PValue":
        points = pv.Gaussian("y", 1 + 2 * position + residuals, np.ones(n_points))
        return pv.goodness_of_fit(pv.Model(line, {"offset": 0, "slope": 0}, [points]), **options)

    p = stats.chi2.sf(residuals @ residuals, n_points - 2)
    return Problem(f"goodness-of-fit-{n_points}", run, p, rtol=rtol)
