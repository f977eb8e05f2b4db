"""Each parameter's natural scale, which sets the steps of derivatives, damping and restarts."""

from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.lockstep import Landscape, descend_in_lockstep
from pyhf_pvalues._fitting.noise import measure_noise

_ROUGH_TOLERANCE = 1e-2
_HARMLESS_NOISE = 1e-10  # in sigmas


def first_scaled(landscape: Landscape, measured: Floats, start: Floats) -> Landscape:
    """The landscape with the noise of its theory, and with scales in place of guesses at them."""
    if landscape.theory.is_regular:
        return calibrated(landscape, start)
    landscape = _woken(landscape, start)
    smooth, point = _rescaled_for_data(calibrated(landscape, start), measured, start)
    if (noise := measure_noise(smooth, point)) < _HARMLESS_NOISE:
        return smooth
    noisy = replace(landscape, theory=landscape.theory.with_noise(noise))
    return _rescaled_for_data(calibrated(noisy, start), measured, start)[0]


def calibrated(landscape: Landscape, point: Floats) -> Landscape:
    """The landscape with each parameter's scale measured at `point`, where it has an effect."""
    free, predicted = landscape.free, landscape.theory.predict(point[None], strict=True)[0]
    is_regular = landscape.theory.is_regular
    for _ in range(1 if is_regular else 5):
        rate = _rates(landscape, point, predicted)
        scale, old = landscape.scale.copy(), landscape.scale[free]
        # Growth is gradual, since at a stationary point the slope says nothing about the scale.
        new = np.where(rate > 0, np.minimum(1 / np.maximum(rate, 1e-300), 30 * old), old)
        new = np.minimum(new, (landscape.upper - landscape.lower)[free])
        if not is_regular and (grows := new > 2 * old).any():
            reach = _reach(landscape, point, predicted, free[grows], new[grows])
            linear = (rate * new)[grows]
            slope_holds = (0.1 * linear < reach) & (reach < 10 * linear)
            new[grows] = np.where(slope_holds, new[grows], old[grows])
        scale[free] = new
        landscape = replace(landscape, scale=scale)
        if np.allclose(new / old, 1, rtol=0, atol=0.8):
            break
    return landscape


def off_stationary(landscape: Landscape, point: Floats, predicted: Floats) -> Floats:
    """No start, or one beside `point` if a parameter acts there only in second order.

    No slope would lead a fit away from such a point, as from a coupling of 0 that enters squared.
    """
    free, scale = landscape.free, landscape.scale[landscape.free]
    if landscape.theory.is_regular or not np.isfinite(predicted).all():
        return np.empty((0, len(point)))
    linear = _rates(landscape, point, predicted) * scale
    suspects = np.flatnonzero(linear < 0.01)
    reach = _reach(landscape, point, predicted, free[suspects], scale[suspects])
    stationary = suspects[reach > np.maximum(100 * linear[suspects], 1e-6)]
    if not len(stationary):
        return np.empty((0, len(point)))
    moves = stepped(landscape, point, free[stationary], scale[stationary]) - point
    return np.asarray(point + moves.sum(axis=0, keepdims=True))


def stepped(landscape: Landscape, point: Floats, columns: Integers, steps: Floats) -> Floats:
    """One copy of `point` for each of `columns`, with that parameter moved away from its bounds."""
    inward = np.where((landscape.upper - point < point - landscape.lower)[columns], -steps, steps)
    points = np.tile(point, (len(columns), 1))
    points[np.arange(len(columns)), columns] += inward
    return points.clip(landscape.lower, landscape.upper)


def _woken(landscape: Landscape, point: Floats) -> Landscape:
    """Widen scales that are too small to show any effect, as 1 is for a parameter near 10¹⁵."""
    predicted, scale = landscape.theory.predict(point[None], strict=True)[0], landscape.scale.copy()
    idle = np.flatnonzero(np.isinf(landscape.upper - landscape.lower))
    for factor in 30.0 ** np.arange(28):
        reach = _reach(landscape, point, predicted, idle, factor * scale[idle])
        scale[idle[(reach >= 1e-2) & (reach < 1e4)]] *= factor
        idle = idle[reach < 1e-2]
    return replace(landscape, scale=scale)


def _rescaled_for_data(
    landscape: Landscape, measured: Floats, start: Floats
) -> tuple[Landscape, Floats]:
    """Mend scales that are far off where the data lead, as after a wild start on a steep theory."""
    point = start
    for _ in range(5):
        found = descend_in_lockstep(landscape, measured[None], point[None], _ROUGH_TOLERANCE)
        if not np.isfinite(found.deviance[0]):
            break
        point, old = found.points[0], landscape.scale
        local = calibrated(landscape, point).scale
        # Slopes can diverge at the edge of a theory, so the local scale is followed only loosely.
        scale = np.clip(old, local / 100, 100 * local)
        if np.allclose(scale / old, 1, rtol=0, atol=0.8):
            break
        landscape = replace(landscape, scale=scale)
    return landscape, point


def _rates(landscape: Landscape, point: Floats, predicted: Floats) -> Floats:
    """The slope of the predictions in each free parameter, in sigmas."""
    jacobian = landscape.jacobian(point[None], predicted[None], landscape.free)[0]
    return np.asarray(np.linalg.norm(landscape.inputs.in_sigmas(jacobian, predicted), axis=1))


def _reach(
    landscape: Landscape, point: Floats, predicted: Floats, columns: Integers, steps: Floats
) -> Floats:
    """By how many sigmas a step in each of `columns` really moves the predictions."""
    if not len(columns):
        return np.empty(0)
    change = landscape.theory.predict(stepped(landscape, point, columns, steps)) - predicted
    with np.errstate(all="ignore"):
        return np.asarray(np.linalg.norm(landscape.inputs.in_sigmas(change, predicted), axis=1))
