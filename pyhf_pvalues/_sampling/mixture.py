"""The proposal that toys are drawn from: a mixture q = Σₖ αₖ qₖ, and its first layout.

A toy has two coordinates: standard normals y, and standardised data t, which the code calls `data`.
They differ only for small counts, where t = (n − rate) / √rate and a whole step of y gives one n.

A component qₖ is a *tilt* of the null N, which moves the mean of t, or a distribution in y. A toy
from any component has the weight N / q = 1 / Σₖ αₖ (qₖ / N). The null itself is always a component,
so no weight exceeds 1 / α₀: this is Hesterberg's defensive mixture (Technometrics 37 (1995) 185).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.design_points import DesignPoints, at_distance
from pyhf_pvalues._sampling.normal_space import FARTHEST_Y, NormalSpace
from pyhf_pvalues._sampling.separable import AxisTerms, Separable

# The defensive part costs hits, and buys bounded weights and the whole distribution of S.
_DEFENSIVE_SHARE, _DEFENSIVE_SHARE_FOR_BAND = 0.15, 0.6
_WAYPOINT_SPACING = 1.3  # in sigmas: unit normals this far apart overlap well
_MOST_WAYPOINTS = 24  # each component costs time for every candidate
# A lobe's share is exp(−this × distance²). ½ would be right if all lobes were equally wide.
_TEMPERING = 0.35
# Of the wide normals, by the directions in which S grows: the more, the less design points cover.
_SHELL_SHARES = (0.1, 0.1, 0.35, 0.6, 0.8)
_SCOUT_SHARE = 0.4  # of a pilot's first toys stray widely: more find rarer lobes, but teach less
_SEPARABLE_SHARE = 0.5  # of the toys aimed at the tail, until the pilot has shown what it is worth
_UNCOVERED = (
    1000.0  # a lobe whose toys weigh this many times p is too seldom drawn to be counted on
)
_FEW_OBSERVABLES = 24  # among more, toys that stray in all directions find nothing
_GOLDEN_RATIO = 0.618034  # its multiples, modulo 1, spread evenly however many there are


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal distribution in y: unit widths about `mean`, but `scales` along some `axes`."""

    mean: Floats
    axes: Floats
    scales: Floats

    def transform(self, normals: Floats) -> Floats:
        return self.mean + normals + (normals @ self.axes.T * (self.scales - 1)) @ self.axes

    def log_ratio(self, y: Floats) -> Floats:
        """ln(qₖ / N)."""
        along = y @ self.axes.T - self.axes @ self.mean
        offset = self.mean @ self.mean / 2 + np.log(self.scales).sum()
        return np.asarray(y @ self.mean + along**2 @ (1 - self.scales**-2) / 2 - offset)


class Candidates(NamedTuple):
    """Independent draws from a mixture."""

    y: Floats
    data: Floats
    log_weight: Floats
    relative: Floats
    """qₖ / q, by component and draw."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """A proposal of tilts and normals."""

    tilts: Floats
    """Their means. The first is the null itself."""
    normals: tuple[Normal | Separable, ...]
    """The components that are maps of standard normals in y."""
    shares: Floats
    """αₖ: of the tilts, then of the normals."""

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
        noise = rng.standard_normal((n, space.size))
        y, data = np.empty_like(noise), np.empty_like(noise)
        rows = np.flatnonzero(which < len(self.tilts))
        y[rows], data[rows] = space.tilt(self.tilts, which[rows], noise[rows])
        for index, normal in enumerate(self.normals, start=len(self.tilts)):
            rows = np.flatnonzero(which == index)
            y[rows] = normal.transform(noise[rows])
        rows = np.flatnonzero(which >= len(self.tilts))
        data[rows] = space.standardise(y[rows])
        return self.weigh(space, y, data)

    def weigh(self, space: NormalSpace, y: Floats, data: Floats) -> Candidates:
        """Give these draws their weights N / q, as if they had come from this mixture."""
        ratios = space.log_ratios(self.tilts, data)
        if self.normals:
            ratios = np.vstack([ratios, *(normal.log_ratio(y) for normal in self.normals)])
        log_unit = ratios.max(axis=0)
        ratios -= log_unit
        np.exp(ratios, out=ratios)
        total = self.shares @ ratios
        ratios /= total
        return Candidates(y, data, -log_unit - np.log(total), ratios)

    def missed_share(self, space: NormalSpace, design_points: Floats, log_p: float) -> float:
        """The lobes at these points that its toys would hardly reach, relative to p."""
        log_weight = self.weigh(space, space.residuals(design_points), design_points).log_weight
        log_shares = special.log_ndtr(-space.distance(design_points)) - log_p
        return float(np.exp(log_shares.clip(max=0))[log_weight > log_p + np.log(_UNCOVERED)].sum())


@dataclass(frozen=True, eq=False)
class InitialMixture:
    """The mixture that the design points suggest, before any toy has been seen."""

    mixture: Mixture
    defensive: Floats
    """Other shares for its components: only the null, and the way from it to the tail."""
    scouts: Floats
    """Shares that stray widely, for the pilot to find lobes that the design points miss."""
    design_points: Floats
    plane: Floats
    """The directions in which the statistic grows."""
    terms: AxisTerms | None = None

    @property
    def scouting(self) -> Mixture:
        shares = (1 - _SCOUT_SHARE) * self.mixture.shares + _SCOUT_SHARE * self.scouts
        return replace(self.mixture, shares=shares)


def lay_out(
    space: NormalSpace,
    design_points: DesignPoints,
    plane: Floats,
    far_point: Floats | None,
    terms: AxisTerms | None = None,
    rise: float = 0.0,
) -> InitialMixture:
    """A tilt at each design point, wide normals around them all, and the defensive part.

    A `far_point` is a tilt up to which the whole distribution is wanted, as for a band of CLs.
    With `terms`, a separable component is added, in which they raise S by `rise`.
    """
    means, nearest = design_points.means, float(space.distance(design_points.means[:1])[0])
    lobes = np.exp(-_TEMPERING * (design_points.distance**2 - design_points.distance.min() ** 2))
    lobes /= lobes.sum()
    way = _waypoints(space, means, lobes, 0, nearest)
    if far_point is not None and (top := float(space.distance(far_point)[0])) > nearest + 0.5:
        way = np.vstack([way, _waypoints(space, far_point, np.ones(1), nearest, top)])
    shells = _shells(space, plane, nearest)

    def shares(
        *, null: float = 0, between: float = 0, tail: float = 0, shell: object = 0
    ) -> Floats:
        on_shells = np.broadcast_to(np.asarray(shell, float), 3)[: len(shells)]
        parts = np.hstack([null, np.full(len(way), between / len(way)), tail * lobes, on_shells])
        return np.asarray(parts / parts.sum())

    around = _SHELL_SHARES[min(len(plane), len(_SHELL_SHARES) - 1)]
    aimed = shares(tail=1 - around, shell=around * np.array([0.2, 0.6, 0.2]))
    defensive = shares(null=0.5, between=1, shell=[around, 0, 0])
    defensive_share = _DEFENSIVE_SHARE if far_point is None else _DEFENSIVE_SHARE_FOR_BAND
    tilts = np.vstack([np.zeros(space.size), way, means])
    scouts, normals = shares(tail=0.1, shell=[0, 0.2, 1]), list[Normal | Separable](shells)
    if terms:
        normals.append(Separable.tilted(space, terms, rise, nearest))
        aimed = np.append((1 - _SEPARABLE_SHARE) * aimed, _SEPARABLE_SHARE)
        defensive, scouts = np.append(defensive, 0), np.append(scouts, 0)
    mixed = defensive_share * defensive + (1 - defensive_share) * aimed
    return InitialMixture(
        Mixture(tilts, (*normals,), mixed), defensive, scouts, means, plane, terms
    )


def _waypoints(
    space: NormalSpace, means: Floats, shares: Floats, bottom: float, top: float
) -> Floats:
    """Tilts towards the `means`, at even distances from `bottom` to `top` sigmas."""
    n_levels = int(np.clip(np.ceil((top - bottom) / _WAYPOINT_SPACING), 1, _MOST_WAYPOINTS))
    per_level = min(len(means), _MOST_WAYPOINTS // n_levels, 4)
    fractions = np.arange(1, n_levels + 1) / (n_levels + 0.25)
    levels = np.repeat(bottom + fractions * (top - bottom), per_level)
    turns = np.arange(len(levels)) * _GOLDEN_RATIO % 1
    return at_distance(space, means[np.searchsorted(np.cumsum(shares)[:-1], turns)], levels)


def _shells(space: NormalSpace, plane: Floats, radius: float) -> tuple[Normal, ...]:
    """Normals about the null, for a tail that lies all around it, as that of a χ² does.

    Two are wide in the plane, and reach half and all of `radius`². A third is wide everywhere.
    """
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
