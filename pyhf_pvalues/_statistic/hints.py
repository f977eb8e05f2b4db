"""Where the tail may lie, as far as the two models' shapes tell without a fit.

For linear models and Gaussian data, S is the squared length of the data's part in the plane that
the alternative adds to the null: y₂ in arXiv:1207.1446. The search for design points starts along
rays all around that plane, and towards points of the alternative that the plane does not show.
"""

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._model.input_function import kind_of
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._sampling.experiment import Hints
from pyhf_pvalues._statistic.tangents import ROOMY, Tangent, orthonormal, unit, without

# Each ray costs the fits of a few toys.
_MOST_RAYS = 1024
_RAY_SPACING = 1.5  # in sigmas at the threshold: unit normals this far apart leave no gap
_WIDEST_GAP = 3.5  # in sigmas: a lobe that is farther from every ray would hardly get a toy
_WIDEST_ANGLE = 0.45  # between rays, where the threshold is near
_RING = 12  # rays around a plane of two dimensions
_AXES = 8  # of a larger plane, and as many random directions in it
_HOPELESS = 25.0  # in squared distance above the least: such a lobe holds nothing
_FEWEST_TERMS = 3  # for a separable proposal: the rays around a plane do for two
_SPARSE = 5.0  # events: with fewer, a bin's term of D is unlike the square of a normal


def make_hints(
    null: Tangent, ways: Floats | None, landmarks: Floats, observed: Floats, threshold: float
) -> Hints:
    """The plane and the rays, from directions and points in the null's frame.

    Args:
        ways: Orthonormal directions in which the alternative can move; None for all.
        landmarks: Points of the alternative, each of which may have a lobe of the tail behind it.
        observed: The data, which lie on the threshold unless another was asked for.
    """
    radius = np.sqrt(max(threshold, 1))
    ways = np.diag(null.frame.is_live).astype(float) if ways is None else ways
    planes, lobes, rays = [], [], []

    def look_across(basis: Floats) -> None:
        planes.append(_across(ways, basis))
        lobes.append(_promising(without(landmarks, basis), threshold))
        rays.extend([_compass(planes[-1]), lobes[-1], unit(without(observed[None], basis))])

    look_across(null.basis)
    # Where the null can follow any data, the tail begins at its nearest bound, however far that is.
    free, room = null.landscape.free, null.room
    is_narrow = room <= ROOMY + (0 if len(planes[0]) else room.min(initial=1e9))
    if is_narrow.any():
        look_across(null.span(free[~is_narrow]))
    plane = orthonormal(np.vstack([*planes, *lobes]), weakest=0.5)
    axes = _separate_axes(null, free[is_narrow], orthonormal(np.vstack(planes), weakest=0.5))
    null.forget()
    chosen = spaced(np.vstack(rays), min(_RAY_SPACING / radius, _WIDEST_ANGLE))
    return Hints(plane, chosen, _rays_needed(chosen, np.vstack(lobes), _WIDEST_GAP / radius), axes)


def _separate_axes(null: Tangent, narrow: Integers, plane: Floats) -> Floats | None:
    """The axes in the plane that may each add a term to S, if several terms are not squares.

    They are the directions of the null's `narrow` parameters, and then those of the observables.
    """
    inputs, origin = null.frame.inputs, null.frame.origin
    is_odd = inputs.is_count & (origin < _SPARSE)
    for each, columns in zip(inputs.inputs, inputs.columns, strict=True):
        is_odd[columns] |= kind_of(each) is Input
    ranges = unit(null.slopes[narrow])
    ranges = ranges[((ranges @ plane.T) ** 2).sum(axis=1) > 0.5]
    columns = np.flatnonzero((plane**2).sum(axis=0) > 0.5)
    if len(ranges) + is_odd[columns].sum() < _FEWEST_TERMS:
        return None
    axes, count = np.empty((len(ranges) + len(columns), inputs.size)), 0
    for row in np.vstack([ranges, columns[:, None] == np.arange(inputs.size)]):
        if np.linalg.norm(rest := without(row[None], axes[:count])) > 0.6:
            axes[count], count = unit(rest)[0] * np.sign(rest[0, np.abs(rest).argmax()]), count + 1
    return axes[:count]


def _rays_needed(rays: Floats, lobes: Floats, angle: float) -> int:
    """How many of the first rays bring every lobe within `angle`: one too many, if all do not."""
    if not len(lobes):
        return 0
    is_near = lobes @ rays.T > np.cos(min(angle, np.pi))
    return int(np.where(is_near.any(axis=1), is_near.argmax(axis=1), len(rays)).max()) + 1


def _across(ways: Floats, basis: Floats) -> Floats:
    """The directions in which the alternative leaves the null most steeply."""
    leaving = without(ways, basis)
    steepest = np.linalg.norm(leaving, axis=1).max(initial=0)
    return orthonormal(leaving, weakest=max(0.3 * steepest, 1e-5))


def _promising(places: Floats, threshold: float) -> Floats:
    """Directions to those points of the alternative that the likeliest hits would prefer.

    Data at r towards a point at distance d have S = 2rd − d², and reach S₀ at r = (S₀ + d²) / 2d.
    """
    distance = np.linalg.norm(places, axis=1)
    places, distance = places[distance > 1e-2], distance[distance > 1e-2]
    needed = np.maximum(threshold + distance**2, 0) / (2 * distance)
    order = np.argsort(needed)
    return unit(places[order[needed[order] ** 2 < needed.min(initial=np.inf) ** 2 + _HOPELESS]])


def _compass(plane: Floats) -> Floats:
    """Directions all around a plane."""
    if len(plane) == 2:
        angles = 2 * np.pi * np.arange(_RING) / _RING
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ plane)
    half = plane[:_AXES]
    if len(plane) > 2:
        mixed = np.random.default_rng(0).normal(size=(_AXES, len(plane)))
        half = np.vstack([half, unit(mixed @ plane)])
    return np.vstack([half, -half])


def spaced(rays: Floats, angle: float) -> Floats:
    """Each next ray is the one farthest from those before, so that a budget can cut the list."""
    rays = rays[np.linalg.norm(rays, axis=1) > 0.5]
    likeness = np.full(len(rays), -1.0)
    chosen: list[int] = []
    while len(chosen) < _MOST_RAYS and likeness.min(initial=1) < np.cos(angle):
        chosen.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, rays @ rays[chosen[-1]])
    return np.asarray(rays[chosen])
