"""The surrogate: a cheap model of the statistic S near the threshold, learnt from the pilot.

It is a linear blend of a few features, each a guess at S of another form. A pilot toy gives S and,
at no further cost, its gradient, so a few hundred toys are enough. The surrogate only decides which
candidates are worth a fit (see `preselection`): it never stands in for S in a result.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.estimator import lowest_hit
from pyhf_pvalues._sampling.mixture import InitialMixture
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.separable import AxisTerms

# A richer surrogate saves fits, but takes longer to learn and to evaluate for each candidate.
_MOST_AXES = 64  # of a quadratic
_WAVE_AXES = 8
_MOST_WAVES = 192
_FOLDS = 4  # of the cross-validation of the waves
_NEARNESS = 0.6  # in sigmas: how far from the threshold a pilot toy still tells about it
_FEWEST_NEAR = 16  # such toys, to learn from
_LEAST_SCATTER = 0.03  # in S: the surrogate is never trusted beyond this
_FRONTIER_LEEWAY = 2  # in the logarithm of a weight
_LOGISTIC_SLOPE = 2.2  # of the chance of a hit, in the margin: Φ is about as steep
_LOBES, _WAVES = 0, 1  # their places among the features


@dataclass(frozen=True, eq=False)
class Quadratic:
    """constant + slope · x + xᵀ curvature x, where x are a point's components along `axes`."""

    axes: Floats
    constant: float
    slope: Floats
    curvature: Floats

    @classmethod
    def learn(cls, points: Floats, value: Floats, gradient: Floats, weight: Floats) -> Self:
        """Regress the gradients on the points: each toy gives one equation for each axis."""
        axes = _main_axes(gradient, weight)
        x, gradient = points @ axes.T, gradient @ axes.T
        centre, middle = (np.average(each, axis=0, weights=weight) for each in (x, gradient))
        hessian = regress(x - centre, gradient - middle, weight, ridge=1e-3)
        # Each entry is estimated twice. Trust the wider axis, and the less noisy component.
        spread = np.average((x - centre) ** 2, axis=0, weights=weight) + 1e-12
        noise = np.average((gradient - middle - (x - centre) @ hessian) ** 2, 0, weight)
        trust = spread[:, None] / (noise + 1e-12 * noise.max(initial=0) + 1e-100)
        hessian = (trust * hessian + trust.T * hessian.T) / (trust + trust.T)
        shape = cls(axes, 0.0, middle - hessian @ centre, hessian / 2)
        constant = np.average(value - shape(points), weights=weight)
        return cls(axes, float(constant), shape.slope, shape.curvature)

    def __call__(self, points: Floats) -> Floats:
        x = points @ self.axes.T
        return np.asarray(self.constant + np.einsum("ij,ij->i", x, x @ self.curvature + self.slope))

    def gradient(self, points: Floats) -> Floats:
        return (2 * points @ self.axes.T @ self.curvature + self.slope) @ self.axes


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """Σ amplitude × cos(frequency · x + phase), which takes any smooth shape in a few dimensions.

    Only the amplitudes are fitted: these are Rahimi and Recht's random Fourier features.
    """

    axes: Floats
    frequencies: Floats
    phases: Floats
    amplitudes: Floats

    @classmethod
    def learn(
        cls, axes: Floats, points: Floats, value: Floats, gradient: Floats, weight: Floats
    ) -> tuple[Self, Floats]:
        """Least squares on values and gradients. Also returns its cross-validated values."""
        axes, rng = axes[:_WAVE_AXES], np.random.default_rng(0)
        count = int(min(weight.sum() * (len(axes) + 1) / 3, 12 * len(axes) ** 2, _MOST_WAVES))
        lengths = np.sqrt(max(len(axes), 1)) * 4 ** rng.uniform(-0.4, 0.6, count)  # in sigmas
        frequencies = rng.normal(size=(len(axes), count)) / lengths
        phases = rng.uniform(0, 2 * np.pi, count)
        angles, slopes = points @ axes.T @ frequencies + phases, gradient @ axes.T @ frequencies
        cosines, sines = np.cos(angles), np.sin(angles)
        folds = [slice(first, None, _FOLDS) for first in range(_FOLDS)]
        moments, targets = np.empty((_FOLDS, count, count)), np.empty((_FOLDS, count))
        for fold, rows in enumerate(folds):
            by_value, by_slope = cosines[rows].T * weight[rows], sines[rows].T * weight[rows]
            moments[fold] = by_value @ cosines[rows]
            moments[fold] += by_slope @ sines[rows] * (frequencies.T @ frequencies)
            targets[fold] = by_value @ value[rows] - (by_slope * slopes[rows].T).sum(axis=1)
        all_moments, all_targets = moments.sum(axis=0) + 0.03 * np.eye(count), targets.sum(axis=0)
        unseen = np.empty(len(points))
        for fold, rows in enumerate(folds):
            amplitudes = np.linalg.solve(all_moments - moments[fold], all_targets - targets[fold])
            unseen[rows] = cosines[rows] @ amplitudes
        amplitudes = np.asarray(np.linalg.solve(all_moments, all_targets), dtype=float)
        return cls(axes, frequencies, phases, amplitudes), unseen

    def __call__(self, points: Floats) -> Floats:
        # Single precision is plenty for a guess, and its cosines are ten times as fast.
        angles = (points @ self.axes.T).astype(np.float32) @ self.frequencies.astype(np.float32)
        angles += self.phases.astype(np.float32)
        return np.asarray(np.cos(angles, out=angles) @ self.amplitudes.astype(np.float32), float)


def regress(features: Floats, targets: Floats, weight: Floats, ridge: float) -> Floats:
    """Weighted least squares, with a `ridge` relative to each feature's own size."""
    weighted = features.T * weight
    moments = weighted @ features
    moments += np.diag(ridge * np.diag(moments) + 1e-100)
    return np.asarray(np.linalg.solve(moments, weighted @ targets), dtype=float)


def _main_axes(gradient: Floats, weight: Floats) -> Floats:
    """The principal directions of the gradients: those that S depends on."""
    length = np.linalg.norm(gradient, axis=1) + 1e-300
    directions = gradient * (np.sqrt(weight) / length)[:, None]
    _, strength, axes = np.linalg.svd(directions, full_matrices=False)
    affordable = min(_MOST_AXES, int(weight.sum() / 3))
    return np.asarray(axes[: min(affordable, np.sum(strength > 1e-3 * strength[0]))])


class PilotToys(NamedTuple):
    """One row a toy."""

    data: Floats
    statistic: Floats
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Features:
    """Several guesses at the statistic. Which of them is right depends on the problem."""

    design_points: Floats
    """Where the tail has many lobes, S follows ln Σₖ qₖ / p of the tilts to these points."""
    value: Quadratic
    """S in the data."""
    waves: PlaneWaves
    """What that misses, in the residuals."""
    root: Quadratic
    """√S in the residuals."""
    plane: Floats
    """By Wilks' theorem, S is the squared length of the residuals in it."""
    terms: AxisTerms | None = None
    """S as a sum of one term for each axis."""

    def __call__(self, space: NormalSpace, data: Floats) -> Floats:
        """By feature and toy. One is a constant."""
        ratios, residuals = space.log_ratios(self.design_points, data), space.residuals(data)
        lobes = ratios.max(axis=0)
        if len(ratios) > 1:
            lobes += np.log(np.exp(ratios - lobes).sum(axis=0))
        root, in_plane = np.maximum(self.root(residuals), 0), residuals @ self.plane.T
        wilks = np.einsum("ij,ij->i", in_plane, in_plane)
        rows = [lobes, self.waves(residuals), self.value(data), root**2, wilks, np.ones(len(data))]
        return np.array([*rows, self.terms(residuals)] if self.terms else rows)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """S − S₀ ≈ blend · features, give or take `scatter`."""

    features: Features
    blend: Floats
    scatter: float
    frontier: float
    """The least value of the lobes' feature at which the pilot has seen a hit, less some leeway."""

    def margin(self, space: NormalSpace, data: Floats) -> Floats:
        """How far the statistic is expected above the threshold, in units of the scatter."""
        features = self.features(space, data)
        # Towards the bulk weights are huge, and the features are mere extrapolation.
        unexplored = np.minimum(features[_LOBES] - self.frontier, 0)
        margin = self.blend @ features / self.scatter
        return np.where(unexplored < 0, np.minimum(margin, 0) + 2 * unexplored, margin)


def log_chance(margin: Floats) -> Floats:
    """ln P(hit). Residuals have heavier tails than a normal, so this is a logistic curve."""
    return np.asarray(special.log_expit(_LOGISTIC_SLOPE * margin))


def learn_surrogate(
    space: NormalSpace, initial: InitialMixture, pilot: PilotToys, threshold: float
) -> Surrogate | None:
    """None where the pilot says too little about where S crosses the threshold."""
    data, statistic, gradient = (field[np.isfinite(pilot.statistic)] for field in pilot)
    excess, steepness = statistic - threshold, np.linalg.norm(gradient, axis=1)
    is_hit = statistic >= lowest_hit(threshold)
    if min(is_hit.sum(), (~is_hit).sum()) < 4 or not steepness[is_hit].any():
        return None
    width = _NEARNESS * np.median(steepness[is_hit & (steepness > 0)])
    nearness = _nearness(excess / width)
    if nearness.sum() < _FEWEST_NEAR:
        return None
    near = PilotToys(data, statistic, gradient)
    features, values = _learn_features(space, initial, near, nearness, threshold)
    weight = nearness
    for _ in range(3):  # toys that are wrongly put near the threshold count as well
        blend = regress(values, excess[:, None], weight, ridge=1e-9)[:, 0]
        weight = np.maximum(nearness, 0.1 * _nearness(values @ blend / width) * ~is_hit)
    scatter = np.sqrt(np.average((values @ blend - excess) ** 2, weights=nearness))
    frontier = values[is_hit, _LOBES].min() - _FRONTIER_LEEWAY
    return Surrogate(features, blend, float(np.hypot(scatter, _LEAST_SCATTER)), float(frontier))


def _learn_features(
    space: NormalSpace, initial: InitialMixture, pilot: PilotToys, weight: Floats, threshold: float
) -> tuple[Features, Floats]:
    """Also returns their values for the pilot, by toy and feature."""
    data, statistic, gradient = pilot
    residuals, stretch = space.residuals(data), space.stretch(data)
    value = Quadratic.learn(data, statistic, gradient, weight)
    misses = statistic - value(data), (gradient - value.gradient(data)) * stretch
    waves, unseen = PlaneWaves.learn(value.axes, residuals, *misses, weight)
    roots, has_root = np.sqrt(np.maximum(statistic, 1e-6)), statistic > max(0.2 * threshold, 0)
    root_gradient = gradient * stretch / (2 * roots[:, None])
    root = Quadratic.learn(residuals, roots, root_gradient, weight * has_root + 1e-12)
    features = Features(initial.design_points, value, waves, root, initial.plane, initial.terms)
    values = features(space, data).T
    values[:, _WAVES] = unseen
    return features, values


def _nearness(distance: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * distance**2) + 1e-3 / (1 + distance**2) ** 2)
