"""What is minimised (`Landscape`), what comes out (`Minima`), and the driver for any theory.

The fits of a batch take their steps side by side, so a vectorised theory is called once a step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting import gauss_newton
from pyhf_pvalues._fitting.batch import Expansions, FitBatch
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.surface import Surface
from pyhf_pvalues._model.theory import Theory, derivative_steps

Minimizer = Callable[..., Any]
Springs = tuple[Floats, Floats]
"""Centres and stiffnesses, which add ½ stiffness (ξ − centre)² to what is minimised."""

_BLUR = 3.0  # noise blurs D by about this many times itself, so no fit need seek a smaller gain
_STIFFNESS = 1e6  # across a surface: it trades steps that stray against digits of the solution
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
    is_nearby: bool = False
    """Fits start beside their best minima, so a theory's own search for others may be skipped."""

    def __post_init__(self) -> None:
        theory = self.theory.within(self.lower, self.upper, self.scale, self.is_free)
        object.__setattr__(self, "theory", theory)

    @property
    def is_free(self) -> Mask:
        is_free = self.lower < self.upper
        is_free[list(self.held)] = False
        return is_free

    @property
    def free(self) -> Integers:
        return np.flatnonzero(self.is_free)

    @property
    def underlying(self) -> "Landscape":
        """The landscape of the theory's own parameters, without any derived quantities."""
        if (surface := self.theory.surface) is None:
            return self
        lower, upper, scale = (
            each[: surface.size] for each in (self.lower, self.upper, self.scale)
        )
        held = tuple(index for index in self.held if index < surface.size)
        return Landscape(self.theory.underlying, self.inputs, lower, upper, scale, held)

    def jacobian(self, points: Floats, predicted: Floats, columns: Integers) -> Floats:
        """The theory's derivatives, by point, parameter in `columns` and observable."""
        steps = derivative_steps(points, self.scale, self.upper, self.theory.noise)
        return self.theory.jacobian(points, predicted, columns, steps[:, columns])


def descend_in_lockstep(
    landscape: Landscape,
    measured: Floats,
    starts: Floats,
    tolerance: float,
    springs: Springs | None = None,
) -> Minima:
    """The nearest minimum for each row of `measured`, from the same row of `starts`."""
    starts = np.clip(starts, landscape.lower, landscape.upper)
    if (surface := landscape.theory.surface) is None:
        return _descend(landscape, measured, starts, tolerance, springs)
    on_surface = surface.starts(starts)
    found = _descend_on_surface(landscape, surface, measured, on_surface, tolerance, springs)
    points = surface.followed(found.points, on_surface)
    is_lost = np.asarray(~np.isfinite(points).all(axis=1))
    found.points[:] = np.where(is_lost[:, None], starts, points).clip(surface.lower, surface.upper)
    # A free quantity just follows, unless it leaves its range. Then the minimum is at an end.
    is_outside = ((points < surface.lower) | (surface.upper < points)) & ~is_lost[:, None]
    is_lost |= is_outside.any(axis=1)
    found.deviance[is_lost], found.converged[is_lost] = np.inf, False
    for column in np.flatnonzero(is_outside.any(axis=0)).tolist():
        rows = np.flatnonzero(is_outside[:, column])
        at_end = replace(landscape, held=(*landscape.held, column))
        for end in filter(np.isfinite, (surface.lower[column], surface.upper[column])):
            points[rows, column] = end
            other = descend_in_lockstep(at_end, measured[rows], points[rows], tolerance, springs)
            is_better = other.deviance < found.deviance[rows]
            found.put(rows[is_better], other.take(is_better))
    return found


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
    if surface := landscape.theory.surface:
        moved = surface.project(points, surface.every)
        points = np.where(np.isnan(moved), points, moved)
    predicted = landscape.theory.predict(points)
    return Minima(points, predicted, landscape.inputs.deviance(predicted, measured), converged)


def _descend_on_surface(
    landscape: Landscape,
    surface: Surface,
    measured: Floats,
    starts: Floats,
    tolerance: float,
    springs: Springs | None,
) -> Minima:
    """Free quantities are ignored, and keep their start values. Starts may be NaN."""
    own, size = landscape.underlying, surface.size
    own_fit = own.theory.own_fit if springs is None else None
    if not len(surface.pinned):
        descend = own_fit or partial(_descend, springs=springs)
        found = descend(own, measured, starts[:, :size], tolerance)
        return found._replace(points=np.hstack([found.points, starts[:, size:]]))
    if own_fit and len(rows := np.flatnonzero(~np.isnan(starts[:, 0]))):
        # It is far faster, and can at least fit all that the quantities do not depend on.
        rest, starts = replace(own, held=(*own.held, *surface.causes.tolist())), starts.copy()
        starts[rows, :size] = own_fit(rest, measured[rows], starts[rows, :size], tolerance).points
    return _descend(landscape, measured, starts, tolerance, springs)


def _descend(
    landscape: Landscape,
    measured: Floats,
    starts: Floats,
    tolerance: float,
    springs: Springs | None,
) -> Minima:
    """With derived quantities, steps go along their surface, and each trial is put back on it."""
    own, inputs, surface = landscape.underlying, landscape.inputs, landscape.theory.surface
    free, size = own.free, len(own.scale)
    centres, stiffness = (each[free] for each in springs or np.zeros((2, size)))
    points, predicted = starts.copy(), np.full(measured.shape, np.nan)
    box = own.lower[free], own.upper[free]
    n_rows = inputs.size + (len(surface.pinned) if surface else 0)
    tolerance = max(tolerance, _BLUR * landscape.theory.noise)
    batch = FitBatch(points[:, free], box, own.scale[free], n_rows, tolerance)
    while len(active := batch.in_state(gauss_newton.RUNNING)):
        trials = points[active]
        trials[:, free] = batch.trials(active)
        if surface:
            # Starts are on the surface already, and must not seem to have taken a step.
            rows = batch.steps(active) > 0
            trials[rows] = surface.stepped(points[active[rows]], trials[rows])
            batch.move_trials(active, trials[:, free])
        outcome = own.theory.predict(trials[:, :size])
        values = inputs.deviance(outcome, measured[active])
        accepted = batch.judge(active, values + (trials[:, free] - centres) ** 2 @ stiffness / 2)
        if len(moved := active[accepted]):
            points[moved], predicted[moved] = trials[accepted], outcome[accepted]
            far = batch.steps(moved) < gauss_newton.FAR_STEPS
            models = expand(own, points[moved, :size], predicted[moved], measured[moved], far)
            models.gradient[:] += stiffness * (points[moved][:, free] - centres)
            models.diagonal[:] = stiffness
            batch.propose(moved, along(surface, points[moved], models) if surface else models)
    converged = np.zeros(len(points), bool)
    converged[batch.in_state(gauss_newton.CONVERGED)] = True
    return Minima(points, predicted, inputs.deviance(predicted, measured), converged)


def expand(
    landscape: Landscape, points: Floats, predicted: Floats, measured: Floats, far: Mask
) -> Expansions:
    """The gradient of D and the parts of its Gauss-Newton matrix, in the free parameters."""
    jacobian = landscape.inputs.whiten(landscape.jacobian(points, predicted, landscape.free))
    slope, curvature, headroom = landscape.inputs.derivatives(predicted, measured, far)
    gradient = np.einsum("tpr,tr->tp", jacobian, slope)
    return Expansions(gradient, np.zeros_like(gradient), curvature, headroom, jacobian)


def along(surface: Surface, points: Floats, models: Expansions) -> Expansions:
    """The expansions of D on the surface of the pinned quantities.

    By the chain rule, the gradient becomes that of the Lagrangian. One stiff row for each quantity
    keeps a step in the tangent plane, even where it turns at bounds.
    """
    columns, n_pinned = surface.movable, len(surface.pinned)
    places = np.searchsorted(np.flatnonzero(surface.is_free), columns)
    normals, moves, _ = surface.linearised(points, surface.pinned, columns)
    normals, moves = (
        (normals / surface.scale[columns]).swapaxes(1, 2),
        moves * surface.scale[columns],
    )
    for slopes in (models.gradient[:, :, None], models.jacobian):
        slopes[:, places] -= normals @ (moves @ slopes[:, places])
    stiff = np.zeros((*models.gradient.shape, n_pinned))
    stiff[:, places] = normals[:, :, :n_pinned]
    ones = np.ones((len(points), n_pinned))
    return models._replace(
        curvature=np.hstack([models.curvature, _STIFFNESS * ones]),
        headroom=np.hstack([models.headroom, np.inf * ones]),
        jacobian=np.dstack([models.jacobian, stiff]),
    )
