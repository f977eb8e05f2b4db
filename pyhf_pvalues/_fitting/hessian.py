"""The covariance of a fit's parameters: 2 H⁻¹, with H the Hessian of D = −2 ln L at its minimum.

H is the true Hessian, as from Minuit's HESSE, and not the Gauss-Newton matrix that the fit steps
by. It comes from central differences of the gradient. Derived quantities get their errors by linear
propagation, and a fixed one leaves only the directions along its surface.
"""

from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.batch import Expansions
from pyhf_pvalues._fitting.lockstep import Landscape, along, expand

_STEP = 1e-3  # in scales: it trades the error from D's quartic term against that from rounding
_INNER_STEP = 1e-2  # the same for the theory's derivatives, whose rounding errors are amplified
_WEAK = 1e-3  # a curvature, in scales, that could be an artefact of the differences
_FLAT = 1e-9  # and one that rounding alone can give
_INVOLVED = 1e-3  # the share of a flat direction that leaves a parameter undetermined
_ELEMENTS = 2**20  # of the Jacobians that are held at once


class _CentralLandscape(Landscape):
    """Its numerical derivatives are wide and central, and so smooth enough to be differenced."""

    def jacobian(self, points: Floats, predicted: Floats, columns: Integers) -> Floats:
        steps = np.tile(_INNER_STEP * self.scale[columns], (len(points), 1))
        signs = (1,) if self.theory.is_regular else (1, -1)
        sides = [self.theory.jacobian(points, predicted, columns, sign * steps) for sign in signs]
        return np.asarray(sum(sides) / len(sides))


def covariance(landscape: Landscape, measured: Floats, point: Floats) -> Floats:
    """By parameter and parameter, at the minimum `point` for the one data set `measured`.

    A parameter that is fixed, on a bound or not determined by the data has NaN in its row and
    column. Those on bounds count as fixed for the errors of the others.
    """
    step = max(_STEP, landscape.theory.noise**0.25)
    room = np.minimum(point - landscape.lower, landscape.upper - point) / landscape.scale
    landscape = replace(landscape, held=(*landscape.held, *np.flatnonzero(room < step).tolist()))
    result = np.full((len(point), len(point)), np.nan)
    if not len(basis := _directions(landscape, point)):
        return result
    free = landscape.underlying.free
    moves, own = basis * landscape.scale, (basis * landscape.scale)[:, free]
    points = point + step * np.vstack([moves, -moves])
    n_chunks = min(len(points), 1 + points.size * len(measured) // _ELEMENTS)
    chunks = np.array_split(points, n_chunks)
    gradients = np.vstack([_expansions(landscape, measured, each).gradient for each in chunks])
    hessian = np.subtract(*np.split(gradients, 2)) @ own.T / (2 * step)
    if not np.isfinite(hessian).all():  # the theory is undefined within a step
        return result
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)

    # A weak curvature is real only if the slopes of the predictions account for it.
    centre = _expansions(landscape, measured, point[None])
    explained = (axes.T @ own @ centre.jacobian[0]) ** 2 @ centre.curvature[0]
    is_firm = curvature > np.where(explained > curvature / 3, _FLAT, max(_WEAK, step**2))
    axes = axes.T @ basis
    weights = axes**2 / np.maximum((axes**2).sum(axis=0), _FLAT)
    known = (weights[~is_firm].sum(axis=0) < _INVOLVED**2) & (weights.sum(axis=0) > 0.5)
    root = (axes[is_firm] * landscape.scale)[:, known] * np.sqrt(2 / curvature[is_firm, None])
    result[np.ix_(known, known)] = root.T @ root
    return result


def _directions(landscape: Landscape, point: Floats) -> Floats:
    """The moves that are open to a fit, one a row, in scales. Derived quantities move along."""
    basis = np.eye(len(point))[landscape.underlying.free]
    if (surface := landscape.theory.surface) is None or not len(columns := surface.movable):
        return basis
    if len(surface.pinned):
        normals = surface.linearised(point[None], surface.pinned, columns)[0][0]
        _, strength, turned = np.linalg.svd(normals @ basis[:, columns].T)
        basis = turned[np.sum(strength > _INVOLVED) :] @ basis
    for index in np.setdiff1d(surface.every, surface.pinned):
        normals, _, rise = surface.linearised(point[None], np.array([index]), columns)
        column = surface.size + index
        basis[:, column] = basis[:, columns] @ normals[0, 0] * rise[0, 0] / surface.scale[column]
    return basis


def _expansions(landscape: Landscape, measured: Floats, points: Floats) -> Expansions:
    own, surface = _CentralLandscape(**vars(landscape.underlying)), landscape.theory.surface
    places, near = points[:, : len(own.scale)], np.zeros(len(points), bool)
    with np.errstate(all="ignore"):
        copies = np.tile(measured, (len(points), 1))
        models = expand(own, places, own.theory.predict(places), copies, near)
        return along(surface, points, models) if surface and len(surface.pinned) else models
