"""The Poisson term of D as fits see it, compiled for floats and for `Lanes`.

For n events at the rate ν, D = 2 (ν − n + n ln(n / ν)). With no event that is 2 ν, which would
reward a negative rate. So a stiff wall, ½ `wall` ν², is added below 0.
"""

import math

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._compiling.decorators import compiled, inner
from pyhf_pvalues._compiling.lanes import Flags, Lanes, log, minimum, where

WALL_CURVATURE = 2e6
"""A rate sinks 10⁻⁶ into this wall. A stiffer one would cost the Newton equations their digits."""

_SERIES = tuple((-1) ** power / power for power in range(9, 1, -1))  # (x − ln(1 + x)) / x²


@inner
def poisson_deviance(rate: Lanes, count: Lanes, wall: Lanes) -> Lanes:
    is_regular = (count > 0) & (rate > 0)
    excess, series = (rate - count) / count, 0.0
    for coefficient in _SERIES:  # keeps the digits of large counts
        series = series * excess + coefficient
    direct = excess - log(where(is_regular, rate / count, 1.0))
    regular = 2 * count * where(abs(excess) < 0.01, series * excess * excess, direct)
    depth = minimum(rate, 0.0)
    empty = 2 * rate + 0.5 * wall * depth * depth
    return where(is_regular, regular, where(count == 0, empty, math.inf))


@inner
def poisson_derivatives(
    rate: Lanes, count: Lanes, wall: Lanes, far: Flags
) -> tuple[Lanes, Lanes, Lanes]:
    """The slope and curvature in the rate, and how far the rate can fall before it meets a wall.

    `far` from the minimum, the expected curvature gives better steps than the actual one.
    """
    has_events, inverse = count > 0, 1 / rate
    wall = where(rate < 0, wall, 0.0)
    slope = where(has_events, 2 * (rate - count) * inverse, 2 + wall * rate)
    curvature = where(has_events, 2 * inverse * where(far, 1.0, count * inverse), wall)
    return slope, curvature, where(has_events | (rate < 0), math.inf, rate)


@compiled
def sum_deviances(rates: Floats, counts: Floats, totals: Floats) -> None:
    """Add each toy's D to its total."""
    for toy in range(rates.shape[0]):
        for column in range(rates.shape[1]):
            totals[toy] += poisson_deviance(rates[toy, column], counts[toy, column], WALL_CURVATURE)


@compiled
def fill_derivatives(rates: Floats, counts: Floats, far: Mask, out: Floats) -> None:
    """`poisson_derivatives` by toy and bin, into the three planes of `out`."""
    for toy in range(rates.shape[0]):
        for column in range(rates.shape[1]):
            out[0, toy, column], out[1, toy, column], out[2, toy, column] = poisson_derivatives(
                rates[toy, column], counts[toy, column], WALL_CURVATURE, far[toy]
            )
