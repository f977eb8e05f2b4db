"""The numerical noise of a theory, as from single precision, rounded output or an integrator."""

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.lockstep import Landscape

# The lines that are looked along, in the parameters' scales.
_LENGTHS = np.array([2e-7, 2e-6, 2e-5, 2e-4, 2e-3, 0.02, 0.08, 0.3])
_PLACES = np.sqrt([0, 2, 7, 13, 29, 41, 67, 97]) / 10  # uneven, to keep out of step with rounding


def measure_noise(landscape: Landscape, point: Floats) -> float:
    """In sigmas. It must show in two places, or it may be a kink."""
    free, step = landscape.free, np.zeros(len(point))
    inward = np.where(landscape.upper - point < point - landscape.lower, -1, 1)
    step[free] = (inward * landscape.scale)[free] * np.linspace(0.7, 1, len(free))
    here, there = (_noise_along(landscape, point + part * step, step) for part in (0.07, 0.19))
    return float(np.maximum(here, there).max(where=(here > 0) & (there > 0), initial=0))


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
    """About a parabola, by line and observable."""
    powers = np.vander(_PLACES, 3)
    residuals = values - powers @ np.linalg.pinv(powers) @ values
    return np.asarray(np.sqrt((residuals**2).sum(axis=1) / (len(_PLACES) - 3)))
