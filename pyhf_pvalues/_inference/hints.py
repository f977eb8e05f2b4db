"""From the tangent planes and known points of the alternative to the sampler's hints."""

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._inference.tangents import Tangent, orthonormal, unit, without
from pyhf_pvalues._sampling.experiment import Hints

_MOST_RAYS = 1024
_RAY_SPACING = 1.5  # in sigmas, at the edge of the tail
_RING = 12


def make_hints(
    null: Tangent, ways: Floats | None, landmarks: Floats, observed: Floats, threshold: float
) -> Hints:
    """Everything is in the null's frame.

    Args:
        ways: Orthonormal directions in which the alternative can move; None for all.
        landmarks: Points of the alternative, each of which may have a lobe of the tail behind it.
        observed: The data, which lie at the edge of the tail unless another was asked for.
    """
    radius = np.sqrt(max(threshold, 1))
    ways = np.diag(null.frame.is_live).astype(float) if ways is None else ways
    bases = [null.basis] if null.roomy_basis is null.basis else [null.basis, null.roomy_basis]
    planes, rays = [], []
    for basis in bases:
        plane = _across(ways, basis)
        lobes = _promising(without(landmarks, basis), threshold)
        planes += [plane, lobes]
        rays += [_compass(plane), lobes, unit(without(observed[None], basis))]
    null.forget()
    plane = orthonormal(np.vstack(planes), weakest=0.5)
    return Hints(plane, _spaced(np.vstack(rays), min(_RAY_SPACING / radius, 0.45)))


def _across(ways: Floats, basis: Floats) -> Floats:
    """The paper's y₂: the directions in which the alternative leaves the null most steeply."""
    leaving = without(ways, basis)
    steepest = np.linalg.norm(leaving, axis=1).max(initial=0)
    return orthonormal(leaving, weakest=max(0.3 * steepest, 1e-5))


def _promising(places: Floats, threshold: float) -> Floats:
    """Directions to the points that would explain a threshold's excess with the least chance."""
    distance = np.linalg.norm(places, axis=1)
    places, distance = places[distance > 1e-2], distance[distance > 1e-2]
    needed = np.maximum(threshold + distance**2, 0) / (2 * distance)
    order = np.argsort(needed)
    return unit(places[order[needed[order] ** 2 < needed.min(initial=np.inf) ** 2 + 25]])


def _compass(plane: Floats) -> Floats:
    """Directions all around a plane."""
    if len(plane) == 2:
        angles = 2 * np.pi * np.arange(_RING) / _RING
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ plane)
    half = plane[:8]
    if len(plane) > 2:
        mixed = np.random.default_rng(0).normal(size=(8, len(plane)))
        half = np.vstack([half, unit(mixed @ plane)])
    return np.vstack([half, -half])


def _spaced(rays: Floats, angle: float) -> Floats:
    """Each next ray is the one farthest from those before, so that a budget can cut the list."""
    rays = rays[np.linalg.norm(rays, axis=1) > 0.5]
    likeness = np.full(len(rays), -1.0)
    chosen: list[int] = []
    while len(chosen) < _MOST_RAYS and likeness.min(initial=1) < np.cos(angle):
        chosen.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, rays @ rays[chosen[-1]])
    return np.asarray(rays[chosen])
