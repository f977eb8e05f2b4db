"""Mixtures of tilts of the null and of normal distributions in y."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.design_points import DesignPoints, at_distance
from pyhf_pvalues._sampling.normal_space import FARTHEST_Y, NormalSpace


@dataclass(frozen=True, eq=False)
class Normal:
    """Unit widths about `mean`, but for the `scales` along some orthonormal `axes`."""

    mean: Floats
    axes: Floats
    scales: Floats

    def transform(self, normals: Floats) -> Floats:
        return self.mean + normals + (normals @ self.axes.T * (self.scales - 1)) @ self.axes

    def log_ratio(self, y: Floats) -> Floats:
        """Of this proposal over the null's."""
        along = y @ self.axes.T - self.axes @ self.mean
        offset = self.mean @ self.mean / 2 + np.log(self.scales).sum()
        return np.asarray(y @ self.mean + along**2 @ (1 - self.scales**-2) / 2 - offset)


class Candidates(NamedTuple):
    """Independent draws from a mixture."""

    y: Floats
    data: Floats
    log_weight: Floats
    relative: Floats
    """Each component's proposal over the mixture's, by component and draw."""


@dataclass(frozen=True, eq=False)
class Mixture:
    tilts: Floats
    """Their means. The first is the null itself."""
    normals: tuple[Normal, ...]
    shares: Floats
    """Of the tilts, then of the normals."""

    @classmethod
    def null(cls, size: int) -> "Mixture":
        return cls(np.zeros((1, size)), (), np.ones(1))

    @property
    def log_heaviest(self) -> float:
        return float(-np.log(self.shares[0]))

    def draw(self, space: NormalSpace, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        candidates = self.candidates(space, rng, n)
        return candidates.data, candidates.log_weight

    def merged(self, other: "Mixture") -> "Mixture":
        """Half of each."""
        own, others = (np.split(each.shares / 2, [len(each.tilts)]) for each in (self, other))
        shares = np.concatenate([own[0], others[0], own[1], others[1]])
        return Mixture(np.vstack([self.tilts, other.tilts]), self.normals + other.normals, shares)

    def candidates(self, space: NormalSpace, rng: np.random.Generator, n: int) -> Candidates:
        which = np.searchsorted(np.cumsum(self.shares)[:-1], rng.random(n))
        normals = rng.standard_normal((n, space.size))
        y, data = np.empty_like(normals), np.empty_like(normals)
        rows = np.flatnonzero(which < len(self.tilts))
        y[rows], data[rows] = space.tilt(self.tilts, which[rows], normals[rows])
        for index, normal in enumerate(self.normals, start=len(self.tilts)):
            rows = np.flatnonzero(which == index)
            y[rows] = normal.transform(normals[rows])
        rows = np.flatnonzero(which >= len(self.tilts))
        data[rows] = space.standardise(y[rows])
        return self.weigh(space, y, data)

    def weigh(self, space: NormalSpace, y: Floats, data: Floats) -> Candidates:
        ratios = space.log_ratios(self.tilts, data)
        if self.normals:
            ratios = np.vstack([ratios, *(normal.log_ratio(y) for normal in self.normals)])
        log_unit = ratios.max(axis=0)
        ratios -= log_unit
        np.exp(ratios, out=ratios)
        total = self.shares @ ratios
        ratios /= total
        return Candidates(y, data, -log_unit - np.log(total), ratios)


_MOST_RUNGS = 24
_RUNG_SPACING = 1.3  # in sigmas
_FEW_OBSERVABLES = 24  # among more, toys that stray in all directions find nothing


@dataclass(frozen=True, eq=False)
class InitialMixture:
    mixture: Mixture
    defensive: Floats
    """The shares of the null and of the way from it to the tail."""
    scouts: Floats
    """The shares that stray widely, to find tail that the initial has missed."""
    design_points: Floats
    plane: Floats


def lay_out(
    space: NormalSpace, design_points: DesignPoints, plane: Floats, summit: Floats | None
) -> InitialMixture:
    """With a `summit`, the defensive leads on to that tilt, and gets as many toys as the tail."""
    means, nearest = design_points.means, float(space.distance(design_points.means[:1])[0])
    # Tempered, since the distance of its centre is only part of a lobe's probability.
    edge = np.exp(-0.35 * (design_points.distance**2 - design_points.distance.min() ** 2))
    edge /= edge.sum()
    rungs = _rungs(space, means, edge, 0, nearest)
    if summit is not None and (top := float(space.distance(summit)[0])) > nearest + 0.5:
        rungs = np.vstack([rungs, _rungs(space, summit, np.ones(1), nearest, top)])
    shells = _shells(space, plane, nearest)

    def shares(*, null: float = 0, rung: float = 0, centre: float = 0, shell: object = 0) -> Floats:
        on_shells = np.broadcast_to(np.asarray(shell, float), 3)[: len(shells)]
        parts = np.hstack([null, np.full(len(rungs), rung / len(rungs)), centre * edge, on_shells])
        return np.asarray(parts / parts.sum())

    # The more directions the plane has, the less of the tail a few design_points can cover.
    around = min(0.25 * max(len(plane), 1) - 0.15, 0.8)
    tail = shares(centre=1 - around, shell=around * np.array([0.2, 0.6, 0.2]))
    defensive = shares(null=0.5, rung=1, shell=[around, 0, 0])
    defensive_share = 0.15 if summit is None else 0.6
    tilts = np.vstack([np.zeros(space.size), rungs, means])
    mixture = Mixture(tilts, shells, defensive_share * defensive + (1 - defensive_share) * tail)
    return InitialMixture(mixture, defensive, shares(centre=0.1, shell=[0, 0.2, 1]), means, plane)


def _rungs(space: NormalSpace, means: Floats, shares: Floats, bottom: float, top: float) -> Floats:
    """Tilts on the way to the design_points, so that the toys show the whole distribution."""
    n_levels = int(np.clip(np.ceil((top - bottom) / _RUNG_SPACING), 1, _MOST_RUNGS))
    per_level = min(len(means), _MOST_RUNGS // n_levels, 4)
    fractions = np.arange(1, n_levels + 1) / (n_levels + 0.25)
    levels = np.repeat(bottom + fractions * (top - bottom), per_level)
    golden = (
        np.arange(len(levels)) * 0.618034 % 1
    )  # spreads the design_points evenly over the levels
    return at_distance(space, means[np.searchsorted(np.cumsum(shares)[:-1], golden)], levels)


def _shells(space: NormalSpace, plane: Floats, radius: float) -> tuple[Normal, ...]:
    """Normals that are wide in the plane, for a tail that lies all around; and one wide in all."""
    if not len(plane) or (len(space.counts) and radius > FARTHEST_Y / 5 * np.sqrt(len(plane))):
        return ()
    centre, excess = np.zeros(space.size), max(radius**2 / len(plane) - 1, 0)
    half, full = (
        Normal(centre, plane, np.full(len(plane), np.sqrt(1 + part * excess))) for part in (0.5, 1)
    )
    if space.size > _FEW_OBSERVABLES:
        return half, full
    scale = np.sqrt(1 + min(1.5 * radius**2 / space.size, 2 * excess))
    return half, full, Normal(centre, np.eye(space.size), np.full(space.size, scale))
