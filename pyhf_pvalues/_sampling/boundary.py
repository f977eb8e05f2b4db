"""A cheap model of the statistic near the threshold, learnt from the pilot's gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.geometry import Geometry
from pyhf_pvalues._sampling.guesses import Quadratic, Ripples, regress
from pyhf_pvalues._sampling.latent import Latent
from pyhf_pvalues._sampling.toys import lowest_hit

_NEARNESS = 0.6  # in sigmas: how far from the edge a pilot toy still tells about it
_LEAST_SCATTER = 0.03
_LOBES, _RIPPLES = 0, 1  # their places among the guesses


class Pilot(NamedTuple):
    """One row a toy."""

    data: Floats
    statistic: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Guesses:
    """Several views of the statistic. Which of them is right depends on the problem."""

    centres: Floats
    """The tilts at the edge. Where the tail has many lobes, S follows their density."""
    value: Quadratic
    """S in the data."""
    ripples: Ripples
    """What that misses, in the pulls."""
    root: Quadratic
    """√S in the pulls."""
    plane: Floats
    """By Wilks' theorem, S is the squared length of the pulls in it."""

    def __call__(self, latent: Latent, data: Floats) -> Floats:
        ratios, pulls = latent.log_ratios(self.centres, data), latent.pulls(data)
        lobes = ratios.max(axis=0)
        if len(ratios) > 1:
            lobes += np.log(np.exp(ratios - lobes).sum(axis=0))
        root, in_plane = np.maximum(self.root(pulls), 0), pulls @ self.plane.T
        wilks = np.einsum("ij,ij->i", in_plane, in_plane)
        ones = np.ones(len(data))
        return np.array([lobes, self.ripples(pulls), self.value(data), root**2, wilks, ones])


@dataclass(frozen=True, eq=False)
class Boundary:
    guesses: Guesses
    blend: Floats
    scatter: float
    """Of the statistic about the blend of the guesses."""
    frontier: float
    """The least density of the lobes at which the pilot has seen a hit, less some leeway."""

    def margin(self, latent: Latent, data: Floats) -> Floats:
        """How far the statistic is expected above the threshold, in units of the scatter."""
        guesses = self.guesses(latent, data)
        # Towards the bulk weights are huge, and the guesses are mere extrapolation.
        unexplored = np.minimum(guesses[_LOBES] - self.frontier, 0)
        margin = self.blend @ guesses / self.scatter
        return np.where(unexplored < 0, np.minimum(margin, 0) + 2 * unexplored, margin)


def log_chance(margin: Floats) -> Floats:
    """Of a hit. Residuals have heavier tails than a normal, so this is a logistic curve."""
    return np.asarray(special.log_expit(2.2 * margin))


def learn_boundary(
    latent: Latent, geometry: Geometry, pilot: Pilot, threshold: float
) -> Boundary | None:
    """None where the pilot says too little about the edge of the tail."""
    data, statistic, gradient = (field[np.isfinite(pilot.statistic)] for field in pilot)
    excess, steepness = statistic - threshold, np.linalg.norm(gradient, axis=1)
    is_hit = statistic >= lowest_hit(threshold)
    if min(is_hit.sum(), (~is_hit).sum()) < 4 or not steepness[is_hit].any():
        return None
    width = _NEARNESS * np.median(steepness[is_hit & (steepness > 0)])
    nearness = _nearness(excess / width)
    if nearness.sum() < 16:
        return None
    near = Pilot(data, statistic, gradient)
    guesses, features = _learn_guesses(latent, geometry, near, nearness, threshold)
    weight = nearness
    for _ in range(3):  # toys that are wrongly taken to lie at the edge count as well
        blend = regress(features, excess[:, None], weight, ridge=1e-9)[:, 0]
        weight = np.maximum(nearness, 0.1 * _nearness(features @ blend / width) * ~is_hit)
    scatter = np.sqrt(np.average((features @ blend - excess) ** 2, weights=nearness))
    frontier = features[is_hit, _LOBES].min() - 2
    return Boundary(guesses, blend, float(np.hypot(scatter, _LEAST_SCATTER)), float(frontier))


def _learn_guesses(
    latent: Latent, geometry: Geometry, pilot: Pilot, weight: Floats, threshold: float
) -> tuple[Guesses, Floats]:
    """Also returns what they say of the pilot, by toy and guess."""
    data, statistic, gradient = pilot
    pulls, stretch = latent.pulls(data), latent.stretch(data)
    value = Quadratic.learn(data, statistic, gradient, weight)
    misses = statistic - value(data), (gradient - value.gradient(data)) * stretch
    ripples, unseen = Ripples.learn(value.axes, pulls, *misses, weight)
    roots, has_root = np.sqrt(np.maximum(statistic, 1e-6)), statistic > max(0.2 * threshold, 0)
    root_gradient = gradient * stretch / (2 * roots[:, None])
    root = Quadratic.learn(pulls, roots, root_gradient, weight * has_root + 1e-12)
    guesses = Guesses(geometry.centres, value, ripples, root, geometry.plane)
    features = guesses(latent, data).T
    features[:, _RIPPLES] = unseen
    return guesses, features


def _nearness(distance: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * distance**2) + 1e-3 / (1 + distance**2) ** 2)
