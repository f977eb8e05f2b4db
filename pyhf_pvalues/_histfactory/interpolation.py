"""pyhf's interpolation codes, as polynomials that the kernel evaluates."""

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inner

_POWERS = np.arange(1, 7)


def histosys_pieces(code: str) -> Floats:
    """The coefficients of two shapes in α, by piece of α (cut at −1, 0, 1), shape and power.

    A histosys adds odd(α) (hi − lo) / 2 + even(α) ((hi + lo) / 2 − nominal).
    """
    pieces = np.zeros((4, 2, 7))
    pieces[:, 0, 1], pieces[:, 1, 1] = 1, (-1, -1, 1, 1)
    if code == "code4p":
        pieces[1:3, 1] = np.array([0, 0, 15, 0, -10, 0, 3]) / 8
    elif code == "code2":
        pieces[1:3, 1] = [0, 0, 1, 0, 0, 0, 0]
        # The lines outside do not join the parabola in pyhf 0.7, so read them off pyhf itself.
        shapes = pyhf.interpolators.code2([[[[-1.0, 1.0], [0.0, 0.0], [1.0, 1.0]]]])
        for piece, alphas in ((0, [-3.0, -2.0]), (3, [2.0, 3.0])):
            near, far = np.asarray(shapes(pyhf.tensorlib.astensor([alphas])), dtype=float)[0, 0]
            pieces[piece, :, 0], pieces[piece, :, 1] = near - alphas[0] * (far - near), far - near
    return pieces


def breakpoints(histosys_code: str, normsys_code: str) -> Floats:
    """The values of α at which a prediction has a kink or a jump, between two infinities."""
    kinks = [0.0] * (histosys_code == "code0" or normsys_code == "code1")
    jumps = [-1.0, 1.0] * (histosys_code == "code2")
    return np.array(sorted([-np.inf, *kinks, *jumps, np.inf]))


def normsys_polynomials(log_high: Floats, log_low: Floats) -> Floats:
    """code4's coefficients of α to α⁶, which meet the exponentials to second order at ±1."""
    at_one = np.array([_POWERS**0, _POWERS, _POWERS * (_POWERS - 1)], dtype=float)
    at_minus_one = at_one * (-1.0) ** (_POWERS - np.arange(3)[:, None])
    high, low = np.exp(log_high), np.exp(log_low)
    targets = [high - 1, high * log_high, high * log_high**2]
    targets += [low - 1, -low * log_low, low * log_low**2]
    return np.ascontiguousarray(np.linalg.solve(np.vstack([at_one, at_minus_one]), targets), float)


@inner
def histosys_shapes(pieces: Floats, alpha: float) -> tuple[float, float, float, float, float]:
    """odd and even at α, their slopes, and the curvature of even; odd has none."""
    piece = int(alpha >= -1) + int(alpha >= 0) + int(alpha > 1)
    even = slope = half_curvature = 0.0
    for power in range(6, -1, -1):
        half_curvature = half_curvature * alpha + slope
        slope = slope * alpha + even
        even = even * alpha + pieces[piece, 1, power]
    odd_slope = pieces[piece, 0, 1]
    return pieces[piece, 0, 0] + odd_slope * alpha, even, odd_slope, slope, 2 * half_curvature
