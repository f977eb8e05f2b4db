"""A cheap model of the statistic near the threshold, learnt from the pilot's gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.geometry import Geometry
from pyhf_pvalues._sampling.latent import Latent

_MOST_AXES = 64


class Pilot(NamedTuple):
    """One row a toy."""

    data: Floats
    log_weight: Floats
    statistic: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Quadratic:
    constant: float
    slope: Floats
    curvature: Floats

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(self.constant + np.einsum("ij,ij->i", x, x @ self.curvature + self.slope))


@dataclass(frozen=True, eq=False)
class Guesses:
    """Four views of the statistic. Which of them is right depends on the problem."""

    axes: Floats
    """The directions that the statistic depends on most."""
    value: Quadratic
    root: Quadratic
    centres: Floats
    """The tilts at the edge. Where the tail has many lobes, their density follows it."""
    plane: Floats

    def __call__(self, latent: Latent, data: Floats) -> Floats:
        x, ratios = data @ self.axes.T, latent.log_ratios(self.centres, data)
        lobes = ratios.max(axis=0)
        if len(ratios) > 1:
            lobes += np.log(np.exp(ratios - lobes).sum(axis=0))
        in_plane = data @ self.plane.T
        radius_squared = np.einsum("ij,ij->i", in_plane, in_plane)
        squared_root = np.maximum(self.root(x), 0) ** 2
        return np.array([np.ones(len(x)), self.value(x), squared_root, lobes, radius_squared])


@dataclass(frozen=True, eq=False)
class Boundary:
    guesses: Guesses
    blend: Floats
    scatter: float
    """Of the statistic about the blend of the guesses."""

    def margin(self, latent: Latent, data: Floats) -> Floats:
        """How far the statistic is expected above the threshold, in units of the scatter."""
        return np.asarray(self.blend @ self.guesses(latent, data) / self.scatter)


def log_chance(margin: Floats) -> Floats:
    """Of a hit. Residuals have heavier tails than a normal, so this is a logistic curve."""
    return np.asarray(special.log_expit(2.2 * margin))


def learn_boundary(
    latent: Latent, geometry: Geometry, pilot: Pilot, threshold: float
) -> Boundary | None:
    """None where the pilot says too little about the edge of the tail."""
    is_sound = np.isfinite(pilot.statistic) & pilot.gradient.any(axis=1)
    if is_sound.sum() < 32:
        return None
    data, _, statistic, gradient = (field[is_sound] for field in pilot)
    excess, steepness = statistic - threshold, np.linalg.norm(gradient, axis=1)
    weight = np.exp(-0.5 * (excess / np.median(steepness) / 0.6) ** 2)
    if weight.sum() < 24 or min(np.sum(excess >= 0), np.sum(excess < 0)) < 4:
        return None
    axes = _main_axes(gradient / steepness[:, None], weight)
    x, slope, root = data @ axes.T, gradient @ axes.T, np.sqrt(np.maximum(statistic, 0))
    has_root = weight * (statistic > 0.2 * threshold) * (threshold > 0)
    guesses = Guesses(
        axes,
        _from_gradients(x, statistic, slope, weight),
        _from_gradients(x, root, slope / (2 * root[:, None] + 1e-3), has_root + 1e-12),
        geometry.pool.tilts[np.flatnonzero(geometry.edge)],
        geometry.plane,
    )
    features = guesses(latent, data).T
    blend = _regress(features, excess[:, None], weight, ridge=1e-9)[:, 0]
    scatter = np.sqrt(np.average((features @ blend - excess) ** 2, weights=weight))
    return Boundary(guesses, blend, float(np.hypot(scatter, 0.03)))


def _main_axes(directions: Floats, weight: Floats) -> Floats:
    _, strength, axes = np.linalg.svd(directions * np.sqrt(weight)[:, None], full_matrices=False)
    affordable = min(_MOST_AXES, int(weight.sum() / 3))
    return np.asarray(axes[: min(affordable, np.sum(strength > 1e-3 * strength[0]))])


def _from_gradients(x: Floats, value: Floats, gradient: Floats, weight: Floats) -> Quadratic:
    """Each toy gives as many equations as it has axes, so few toys fix a whole curvature matrix."""
    centre, middle = (np.average(each, axis=0, weights=weight) for each in (x, gradient))
    hessian = _regress(x - centre, gradient - middle, weight, ridge=1e-3)
    # Of the two estimates of each entry, trust the one along whose axis the toys vary more...
    spread = np.average((x - centre) ** 2, axis=0, weights=weight) + 1e-12
    # ...and whose component of the gradient is the less noisy.
    noise = np.average((gradient - middle - (x - centre) @ hessian) ** 2, axis=0, weights=weight)
    trust = spread[:, None] / (noise + 1e-12 * noise.max() + 1e-100)
    hessian = (trust * hessian + trust.T * hessian.T) / (trust + trust.T)
    shape = Quadratic(0.0, middle - hessian @ centre, hessian / 2)
    return Quadratic(float(np.average(value - shape(x), weights=weight)), shape.slope, hessian / 2)


def _regress(features: Floats, targets: Floats, weight: Floats, ridge: float) -> Floats:
    weighted = features.T * weight
    moments = weighted @ features
    moments += np.diag(ridge * np.diag(moments) + 1e-100)
    return np.asarray(np.linalg.solve(moments, weighted @ targets), dtype=float)
