"""What is minimised (`Landscape`), what comes out (`Minima`), and the driver for any theory.

The fits of a batch take their steps side by side, so a vectorised theory is called once a step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting import gauss_newton
from pyhf_pvalues._fitting.batch import Expansions, FitBatch
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.theory import Theory

Minimizer = Callable[..., Any]

_DERIVATIVE_STEP = 1e-5  # in scales: it trades the error from curvature against that from rounding
_UNDEFINED = 1e10  # stands for an infinite D, which other minimisers cannot take


class Minima(NamedTuple):
    """The ends of a batch of fits, one row each."""

    points: Floats
    predicted: Floats
    deviance: Floats
    converged: Mask

    def take(self, rows: Integers | Mask | slice) -> "Minima":
        return Minima._make(field[rows] for field in self)

    def put(self, rows: Integers, other: "Minima") -> None:
        for field, values in zip(self, other, strict=True):
            field[rows] = values


@dataclass(frozen=True, eq=False)
class Landscape:
    """D as a function of the parameters, within their ranges."""

    theory: Theory
    inputs: InputFunction
    lower: Floats
    upper: Floats
    scale: Floats
    """A change of each parameter that moves the predictions by about one sigma, at most."""
    held: tuple[int, ...] = ()
    """Parameters that each fit leaves at its own start value, as along a profile likelihood."""

    @property
    def free(self) -> Integers:
        is_free = self.lower < self.upper
        is_free[list(self.held)] = False
        return np.flatnonzero(is_free)

    def jacobian(self, points: Floats, predicted: Floats, columns: Integers) -> Floats:
        """The theory's derivatives, by point, parameter in `columns` and observable."""
        sigmas = max(_DERIVATIVE_STEP, 3 * self.theory.noise**0.5)  # noise needs wider steps
        steps = np.maximum(sigmas * self.scale, 1e-11 * np.abs(points))
        steps = np.where(points + steps > self.upper, -steps, steps)
        return self.theory.jacobian(points, predicted, columns, steps[:, columns])


def descend_in_lockstep(
    landscape: Landscape,
    measured: Floats,
    starts: Floats,
    tolerance: float,
    springs: tuple[Floats, Floats] | None = None,
) -> Minima:
    """The nearest minimum for each row of `measured`, from the same row of `starts`.

    `springs` (centres, stiffness) add ½ stiffness (ξ − centre)² to what is minimised.
    """
    free, inputs = landscape.free, landscape.inputs
    centres, stiffness = (each[free] for each in springs or (0 * starts[0], 0 * starts[0]))
    points = np.clip(starts, landscape.lower, landscape.upper)
    predicted = np.full(measured.shape, np.nan)
    box = landscape.lower[free], landscape.upper[free]
    batch = FitBatch(points[:, free], box, landscape.scale[free], inputs.size, tolerance)
    while len(active := batch.in_state(gauss_newton.RUNNING)):
        trials = points[active]
        trials[:, free] = batch.trials(active)
        outcome = landscape.theory.predict(trials)
        values = inputs.deviance(outcome, measured[active])
        accepted = batch.judge(active, values + (trials[:, free] - centres) ** 2 @ stiffness / 2)
        if len(moved := active[accepted]):
            points[moved], predicted[moved] = trials[accepted], outcome[accepted]
            far = batch.steps(moved) < gauss_newton.FAR_STEPS
            models = _expand(landscape, points[moved], predicted[moved], measured[moved], far)
            models.gradient[:] += stiffness * (points[moved][:, free] - centres)
            models.diagonal[:] = stiffness
            batch.propose(moved, models)
    converged = np.zeros(len(points), bool)
    converged[batch.in_state(gauss_newton.CONVERGED)] = True
    return Minima(points, predicted, inputs.deviance(predicted, measured), converged)


def descend_externally(
    landscape: Landscape, measured: Floats, starts: Floats, minimizer: Minimizer
) -> Minima:
    """The same by a function like `scipy.optimize.minimize`, one fit at a time."""
    free = landscape.free
    points = np.clip(starts, landscape.lower, landscape.upper)
    converged = np.ones(len(points), bool)
    scale = landscape.scale[free]
    bounds = [
        tuple(float(edge) if np.isfinite(edge) else None for edge in pair)
        for pair in zip(landscape.lower[free] / scale, landscape.upper[free] / scale, strict=True)
    ]
    for row in range(len(points) if len(free) else 0):

        def deviance(scaled: Floats, row: int = row) -> float:
            points[row, free] = scaled * scale
            predicted = landscape.theory.predict(points[row, None])
            (value,) = landscape.inputs.deviance(predicted, measured[row, None])
            return min(float(value), _UNDEFINED)

        result = minimizer(deviance, points[row, free] / scale, bounds=bounds)
        points[row, free], converged[row] = np.asarray(result.x) * scale, result.success
    points = np.clip(points, landscape.lower, landscape.upper)
    predicted = landscape.theory.predict(points)
    return Minima(points, predicted, landscape.inputs.deviance(predicted, measured), converged)


def _expand(
    landscape: Landscape, points: Floats, predicted: Floats, measured: Floats, far: Mask
) -> Expansions:
    """The gradient of D and the parts of its Gauss-Newton matrix, in the free parameters."""
    jacobian = landscape.inputs.whiten(landscape.jacobian(points, predicted, landscape.free))
    slope, curvature, headroom = landscape.inputs.derivatives(predicted, measured, far)
    gradient = np.einsum("tpr,tr->tp", jacobian, slope)
    return Expansions(gradient, np.zeros_like(gradient), curvature, headroom, jacobian)
