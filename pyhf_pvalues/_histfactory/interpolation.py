"""pyhf's interpolation codes, as polynomials that the kernel evaluates.

A systematic is given at α = −1, 0 and 1, and a code says what holds between and beyond. The codes
are defined in `pyhf.interpolators`.
"""

from typing import NamedTuple

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inner
from pyhf_pvalues._compiling.lanes import Lanes, maximum, minimum, where

_POWERS = np.arange(1, 7)
_EVEN_INSIDE = {
    "code0": [1, 0, 0, 0, 0, 0],
    "code2": [0, 1, 0, 0, 0, 0],
    "code4p": [0, 15 / 8, 0, -10 / 8, 0, 3 / 8],
}


class Shapes(NamedTuple):
    """A histosys adds odd(α) (hi − lo) / 2 + even(α) ((hi + lo) / 2 − nominal)."""

    inside: Floats
    """For |α| ≤ 1, the coefficients of |α| to |α|⁶ in even. There, odd is α."""
    odd_lines: Floats
    """Below −1 and above 1: the intercept and the slope."""
    even_lines: Floats


def histosys_shapes(code: str) -> Shapes:
    odd, even = np.array([[0.0, 1], [0, 1]]), np.array([[0.0, -1], [0, 1]])
    if code == "code2":
        # The lines outside do not join the parabola in pyhf 0.7, so read them off pyhf itself.
        shapes = pyhf.interpolators.code2([[[[-1.0, 1.0], [0.0, 0.0], [1.0, 1.0]]]])
        for side, alphas in enumerate([[-3.0, -2.0], [2.0, 3.0]]):
            first, next_ = np.asarray(shapes(pyhf.tensorlib.astensor([alphas])), dtype=float)[0, 0]
            odd[side], even[side] = np.transpose(
                [first - alphas[0] * (next_ - first), next_ - first]
            )
    return Shapes(np.array(_EVEN_INSIDE[code], dtype=float), odd, even)


def breakpoints(histosys_code: str, normsys_code: str) -> Floats:
    """The values of α at which a prediction has a kink or a jump."""
    kinks = [0.0] * (histosys_code == "code0" or normsys_code == "code1")
    jumps = [-1.0, 1.0] * (histosys_code == "code2")
    return np.array(sorted([*kinks, *jumps]))


def normsys_polynomials(log_high: Floats, log_low: Floats) -> Floats:
    """code4's coefficients of α to α⁶, which meet the exponentials to second order at ±1."""
    at_one = np.array([_POWERS**0, _POWERS, _POWERS * (_POWERS - 1)], dtype=float)
    at_minus_one = at_one * (-1.0) ** (_POWERS - np.arange(3)[:, None])
    high, low = np.exp(log_high), np.exp(log_low)
    targets = [high - 1, high * log_high, high * log_high**2]
    targets += [low - 1, -low * log_low, low * log_low**2]
    solution = np.linalg.solve(np.vstack([at_one, at_minus_one]), targets)
    return np.ascontiguousarray(solution.T, float)


@inner
def polynomial(coefficients: Floats, x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The value, slope and curvature of a sum of the powers x to x⁶."""
    half_curvature = slope = coefficients[5]
    value = coefficients[5] * x + coefficients[4]
    for power in range(3, -1, -1):
        slope = slope * x + value
        value = value * x + coefficients[power]
        half_curvature = half_curvature * x + slope
    return value * x, slope * x + value, 2 * half_curvature


@inner
def odd_shape(shapes: Shapes, alpha: Lanes) -> tuple[Lanes, Lanes]:
    """Its value and slope."""
    value, slope = _line(shapes.odd_lines, alpha)
    return where(abs(alpha) > 1, value, alpha), where(abs(alpha) > 1, slope, 1.0)


@inner
def even_shape(shapes: Shapes, alpha: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Its value, slope and curvature."""
    is_outside = abs(alpha) > 1
    far_value, far_slope = _line(shapes.even_lines, alpha)
    value, slope, curvature = polynomial(shapes.inside, abs(alpha))
    slope = where(is_outside, far_slope, where(alpha < 0, -slope, slope))
    return where(is_outside, far_value, value), slope, where(is_outside, 0.0, curvature)


@inner
def split(alpha: Lanes, smooth_within: float) -> tuple[Lanes, Lanes, Lanes]:
    """A norm is (1 + polynomial(inside)) × highᵃᵇᵒᵛᵉ × lowᵇᵉˡᵒʷ. Two of the three are 0."""
    inside = where(abs(alpha) < smooth_within, alpha, 0.0)
    return inside, maximum(alpha - inside, 0.0), -minimum(alpha - inside, 0.0)


@inner
def _line(lines: Floats, alpha: Lanes) -> tuple[Lanes, Lanes]:
    slope = where(alpha < 0, lines[0, 1], lines[1, 1])
    return where(alpha < 0, lines[0, 0], lines[1, 0]) + slope * alpha, slope
