"""What a fit must know of a theory before it starts: each parameter's scale, and the noise.

A parameter's scale is the change that moves the predictions by about one sigma. It sets the steps
of numerical derivatives, the damping and the spread of restarts, so that no result depends on
units. The noise is the scatter of the predictions about a smooth function, as from single
precision, rounded output or an integrator. Derivatives need wider steps where there is some.
"""

from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.lockstep import Landscape, descend_in_lockstep

_ROUGH_TOLERANCE = 1e-2  # in D, for fits that only look for the region where the data lie
_HARMLESS_NOISE = 1e-10  # in sigmas: the usual steps of derivatives are wide enough for it
_ROUNDS = 5  # of measuring scales, each with the steps that the last one gave
_SETTLED = 0.8  # a relative change of the scales that is not worth another round
_MOST_GROWTH = 30.0  # of a scale in one round: more could leap out of the theory's domain

# Noise is sought along lines of these lengths, in scales, at places that are uneven so as to keep
# out of step with rounding.
_LENGTHS = np.array([2e-7, 2e-6, 2e-5, 2e-4, 2e-3, 0.02, 0.08, 0.3])
_PLACES = np.sqrt([0, 2, 7, 13, 29, 41, 67, 97]) / 10


def first_scaled(landscape: Landscape, measured: Floats, start: Floats) -> Landscape:
    """The landscape with the noise of its theory, and with scales in place of guesses at them."""
    if surface := landscape.theory.surface:
        own = first_scaled(landscape.underlying, measured, start[: surface.size])
        return _with_derived_scales(landscape, own, start)
    if landscape.theory.is_regular:
        return calibrated(landscape, start)
    landscape = _widened(landscape, start)
    smooth, point = _rescaled_for_data(calibrated(landscape, start), measured, start)
    if (noise := measure_noise(smooth, point)) < _HARMLESS_NOISE:
        return smooth
    noisy = replace(landscape, theory=landscape.theory.with_noise(noise))
    return _rescaled_for_data(calibrated(noisy, start), measured, start)[0]


def calibrated(landscape: Landscape, point: Floats) -> Landscape:
    """The landscape with each parameter's scale measured at `point`, where it has an effect."""
    if surface := landscape.theory.surface:
        own = calibrated(landscape.underlying, point[: surface.size])
        return _with_derived_scales(landscape, own, point)
    free, predicted = landscape.free, landscape.theory.predict(point[None], strict=True)[0]
    is_regular = landscape.theory.is_regular
    for _ in range(1 if is_regular else _ROUNDS):
        rate = _slopes(landscape, point, predicted)
        scale, old = landscape.scale.copy(), landscape.scale[free]
        # Growth is gradual, since at a stationary point the slope says nothing about the scale.
        new = np.where(rate > 0, np.minimum(1 / np.maximum(rate, 1e-300), _MOST_GROWTH * old), old)
        new = np.minimum(new, (landscape.upper - landscape.lower)[free])
        if not is_regular and (grows := new > 2 * old).any():
            reach = _reach(landscape, point, predicted, free[grows], new[grows])
            linear = (rate * new)[grows]
            slope_holds = (0.1 * linear < reach) & (reach < 10 * linear)
            new[grows] = np.where(slope_holds, new[grows], old[grows])
        scale[free] = new
        landscape = replace(landscape, scale=scale)
        if np.allclose(new / old, 1, rtol=0, atol=_SETTLED):
            break
    return landscape


def off_stationary(landscape: Landscape, point: Floats, predicted: Floats) -> Floats:
    """No start, or one beside `point` if a parameter acts there only in second order.

    No slope would lead a fit away from such a point, as from a coupling of 0 that enters squared.
    """
    free, scale = landscape.free, landscape.scale[landscape.free]
    if landscape.theory.is_regular or not np.isfinite(predicted).all():
        return np.empty((0, len(point)))
    linear = _slopes(landscape, point, predicted) * scale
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


def _with_derived_scales(landscape: Landscape, own: Landscape, point: Floats) -> Landscape:
    """Take over what is known of the theory's `own` parameters, and propagate their scales."""
    size, theory = len(own.scale), landscape.theory.with_noise(own.theory.noise)
    landscape = replace(
        landscape, theory=theory, scale=np.append(own.scale, landscape.scale[size:])
    )
    assert landscape.theory.surface
    width = np.where(landscape.is_free, landscape.upper - landscape.lower, np.inf)[size:]
    derived = np.minimum(landscape.theory.surface.scales(point[None])[0], width)
    return replace(landscape, scale=np.append(own.scale, derived))


def _widened(landscape: Landscape, point: Floats) -> Landscape:
    """Widen scales that are too small to show any effect, as 1 is for a parameter near 10¹⁵."""
    predicted, scale = landscape.theory.predict(point[None], strict=True)[0], landscape.scale.copy()
    idle = np.flatnonzero(np.isinf(landscape.upper - landscape.lower))
    for factor in _MOST_GROWTH ** np.arange(28):
        reach = _reach(landscape, point, predicted, idle, factor * scale[idle])
        scale[idle[(reach >= 1e-2) & (reach < 1e4)]] *= factor
        idle = idle[reach < 1e-2]
    return replace(landscape, scale=scale)


def _rescaled_for_data(
    landscape: Landscape, measured: Floats, start: Floats
) -> tuple[Landscape, Floats]:
    """Mend scales that are far off where the data lead, as after a wild start on a steep theory."""
    point = start
    for _ in range(_ROUNDS):
        found = descend_in_lockstep(landscape, measured[None], point[None], _ROUGH_TOLERANCE)
        if not np.isfinite(found.deviance[0]):
            break
        point, old = found.points[0], landscape.scale
        local = calibrated(landscape, point).scale
        # Slopes can diverge at the edge of a theory, so the local scale is followed only loosely.
        scale = np.clip(old, local / 100, 100 * local)
        if np.allclose(scale / old, 1, rtol=0, atol=_SETTLED):
            break
        landscape = replace(landscape, scale=scale)
    return landscape, point


def _slopes(landscape: Landscape, point: Floats, predicted: Floats) -> Floats:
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


def measure_noise(landscape: Landscape, point: Floats) -> float:
    """The noise near `point`, in sigmas. It must show in two places, or it may be a kink."""
    free, step = landscape.free, np.zeros(len(point))
    inward = np.where(landscape.upper - point < point - landscape.lower, -1, 1)
    step[free] = (inward * landscape.scale)[free] * np.linspace(0.7, 1, len(free))
    here, there = (_noise_along(landscape, point + part * step, step) for part in (0.07, 0.19))
    scatter = np.maximum(here, there).max(where=(here > 0) & (there > 0), initial=0)
    return max(float(scatter), _rounding_noise(landscape, point))


def _rounding_noise(landscape: Landscape, point: Floats) -> float:
    """From parameters that the theory rounds to single precision, as JAX does by default.

    Their steps can be too wide to show along any line, and hide all slopes from a fit.
    """
    with np.errstate(all="ignore"):
        single = point.astype(np.float32)
        spacing = np.abs(np.spacing(single))[landscape.free].astype(float)
        point = single.clip(landscape.lower, landscape.upper)
        moved = (stepped(landscape, point, landscape.free, share * spacing) for share in (0.2, 1))
        predicted = landscape.theory.predict(np.vstack([point, *moved]))
        if not np.isfinite(predicted[0]).all():
            return 0.0
        changes = landscape.inputs.in_sigmas(predicted[1:] - predicted[0], predicted[0])
    within, across = np.split(np.abs(changes).max(axis=1, initial=0), 2)
    return float(across.max(where=(within == 0) & np.isfinite(across), initial=0) / np.sqrt(12))


def _noise_along(landscape: Landscape, point: Floats, step: Floats) -> Floats:
    """By observable. Unlike curvature, noise is much the same along a longer line."""
    lines = point + np.outer(_LENGTHS, _PLACES).reshape(-1, 1) * step
    predicted = landscape.theory.predict(lines.clip(landscape.lower, landscape.upper))
    if not np.isfinite(predicted[0]).all():
        return np.zeros(predicted.shape[1])
    by_line = predicted.reshape(len(_LENGTHS), len(_PLACES), -1)
    with np.errstate(all="ignore"):
        changes = landscape.inputs.in_sigmas(by_line - predicted[0], predicted[0])
        scatter = _scatter(changes)
        # Along too short a line, a rounded prediction does not change at all.
        varies = np.count_nonzero(np.diff(by_line[:-1], axis=1), axis=1) >= len(_PLACES) // 2
    shortest, columns = varies.argmax(axis=0), np.arange(predicted.shape[1])
    near, far = scatter[shortest, columns], scatter[shortest + 1, columns]
    return np.where(varies.any(axis=0) & (far < 5 * near) & (near < 0.3), near, 0)


def _scatter(values: Floats) -> Floats:
    """The standard deviation about a parabola, by line and observable."""
    powers = np.vander(_PLACES, 3)
    residuals = values - powers @ np.linalg.pinv(powers) @ values
    return np.asarray(np.sqrt((residuals**2).sum(axis=1) / (len(_PLACES) - 3)))
