"""Cheap functions of the data that follow the statistic, learnt from values and gradients."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyhf_pvalues._arrays import Floats

_MOST_AXES = 64
_RIPPLE_AXES = 8
_MOST_RIPPLES = 192
_FOLDS = 4


@dataclass(frozen=True, eq=False)
class Quadratic:
    axes: Floats
    """The directions that it depends on."""
    constant: float
    slope: Floats
    curvature: Floats

    @classmethod
    def learn(cls, points: Floats, value: Floats, gradient: Floats, weight: Floats) -> Self:
        """Each toy gives as many equations as there are axes, so few toys fix the curvature."""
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
class Ripples:
    """A sum of random plane waves, which takes any smooth shape in a few dimensions."""

    axes: Floats
    frequencies: Floats
    phases: Floats
    amplitudes: Floats

    @classmethod
    def learn(
        cls, axes: Floats, points: Floats, value: Floats, gradient: Floats, weight: Floats
    ) -> tuple[Self, Floats]:
        """Also returns its value at each point when learnt without it, to judge it fairly by."""
        axes, rng = axes[:_RIPPLE_AXES], np.random.default_rng(0)
        count = int(min(weight.sum() * (len(axes) + 1) / 3, 12 * len(axes) ** 2, _MOST_RIPPLES))
        lengths = np.sqrt(max(len(axes), 1)) * 4 ** rng.uniform(-0.4, 0.6, count)  # in sigmas
        frequencies = rng.normal(size=(len(axes), count)) / lengths
        phases = rng.uniform(0, 2 * np.pi, count)
        angles, slopes = points @ axes.T @ frequencies + phases, gradient @ axes.T @ frequencies
        cosines, sines = np.cos(angles), np.sin(angles)
        folds = [slice(first, None, _FOLDS) for first in range(_FOLDS)]
        moments, pulls = np.empty((_FOLDS, count, count)), np.empty((_FOLDS, count))
        for fold, rows in enumerate(folds):
            by_value, by_slope = cosines[rows].T * weight[rows], sines[rows].T * weight[rows]
            moments[fold] = by_value @ cosines[rows]
            moments[fold] += by_slope @ sines[rows] * (frequencies.T @ frequencies)
            pulls[fold] = by_value @ value[rows] - (by_slope * slopes[rows].T).sum(axis=1)
        all_moments, all_pulls = moments.sum(axis=0) + 0.03 * np.eye(count), pulls.sum(axis=0)
        unseen = np.empty(len(points))
        for fold, rows in enumerate(folds):
            amplitudes = np.linalg.solve(all_moments - moments[fold], all_pulls - pulls[fold])
            unseen[rows] = cosines[rows] @ amplitudes
        amplitudes = np.asarray(np.linalg.solve(all_moments, all_pulls), dtype=float)
        return cls(axes, frequencies, phases, amplitudes), unseen

    def __call__(self, points: Floats) -> Floats:
        # Single precision is plenty for a guess, and its cosines are ten times as fast.
        angles = (points @ self.axes.T).astype(np.float32) @ self.frequencies.astype(np.float32)
        angles += self.phases.astype(np.float32)
        return np.asarray(np.cos(angles, out=angles) @ self.amplitudes.astype(np.float32), float)


def regress(features: Floats, targets: Floats, weight: Floats, ridge: float) -> Floats:
    weighted = features.T * weight
    moments = weighted @ features
    moments += np.diag(ridge * np.diag(moments) + 1e-100)
    return np.asarray(np.linalg.solve(moments, weighted @ targets), dtype=float)


def _main_axes(gradient: Floats, weight: Floats) -> Floats:
    length = np.linalg.norm(gradient, axis=1) + 1e-300
    directions = gradient * (np.sqrt(weight) / length)[:, None]
    _, strength, axes = np.linalg.svd(directions, full_matrices=False)
    affordable = min(_MOST_AXES, int(weight.sum() / 3))
    return np.asarray(axes[: min(affordable, np.sum(strength > 1e-3 * strength[0]))])
