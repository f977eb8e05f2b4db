"""The Poisson term of D as fits see it, compiled."""

import math

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._compiling.decorators import compiled, inner

# With no event, D = 2 × rate would reward a negative rate. A stiff wall stands there instead.
WALL_CURVATURE = 2e6


@inner
def poisson_deviance(rate: float, count: float) -> float:
    if count == 0:
        return 2 * rate + 0.5 * WALL_CURVATURE * min(rate, 0.0) ** 2
    if not rate > 0:
        return math.inf
    excess = (rate - count) / count
    if abs(excess) < 0.01:  # keeps the digits of large counts
        return 2 * count * (excess - math.log1p(excess))
    return 2 * count * (excess - math.log(rate / count))


@inner
def poisson_derivatives(rate: float, count: float, far: bool) -> tuple[float, float, float]:
    """The slope and curvature in the rate, and how far the rate can fall before it meets a wall.

    `far` from the minimum, the expected curvature gives better steps than the actual one.
    """
    if count > 0:
        return 2 * (1 - count / rate), 2 / rate if far else 2 * count / rate**2, math.inf
    if rate < 0:
        return 2 + WALL_CURVATURE * rate, WALL_CURVATURE, math.inf
    return 2.0, 0.0, rate


@compiled
def sum_deviances(rates: Floats, counts: Floats, totals: Floats) -> None:
    for toy in range(rates.shape[0]):
        for column in range(rates.shape[1]):
            totals[toy] += poisson_deviance(rates[toy, column], counts[toy, column])


@compiled
def fill_derivatives(rates: Floats, counts: Floats, far: Mask, out: Floats) -> None:
    for toy in range(rates.shape[0]):
        for column in range(rates.shape[1]):
            out[0, toy, column], out[1, toy, column], out[2, toy, column] = poisson_derivatives(
                rates[toy, column], counts[toy, column], far[toy]
            )
