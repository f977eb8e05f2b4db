"""Finds the design points: the most probable data under the null whose statistic reaches S₀.

The proposal is centred on them, as in structural reliability analysis, where they are also called
most probable points. For Gaussian data a design point solves

    minimise |t|  subject to  S(t) = S₀,

so that t is parallel to ∇S there, and its lobe of the tail holds about Φ(−|t|). For counts, t is
the mean of a tilt and |t| is its `NormalSpace.distance`. The search alternates two steps, as the
Hasofer-Lind-Rackwitz-Fiessler iteration does: along a ray to where S = S₀, then a turn of the ray
towards the gradient there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.experiment import Outcome, Probe
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.separable import AxisTerms

# Every step of the search costs the two fits of a toy, and takes them from the pilot's budget.
_RADIAL_STEPS = 6  # along one ray
_TURNED = (16, 4, 1, 1, 1, 1, 1, 0)  # how many of the nearest points are turned, round by round
_FIRST_LEADS = 8  # new rays from a round of the pilot: twice as many after one that used all
_HOPELESS = 16.0  # in squared distance above the least: such a lobe holds e⁻⁸ of the largest
# In sigmas. The proposal has a width of 1 about each point, so that finer work would gain nothing.
_CLOSE_ENOUGH, _SAME_DIRECTION, _SAME_POINT = 0.25, 0.3, 0.4


class DesignPoints(NamedTuple):
    """One row each."""

    means: Floats
    """In standardised data."""
    distance: Floats
    """In sigmas, with a penalty where the threshold is out of reach."""
    gradient: Floats
    """Of the statistic."""

    def take(self, rows: list[int]) -> "DesignPoints":
        return DesignPoints._make(field[rows] for field in self)

    def join(self, other: "DesignPoints") -> "DesignPoints":
        return DesignPoints._make(map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self) -> "DesignPoints":
        """Those that matter, nearest first, without those that repeat a nearer one."""
        kept: list[int] = []
        for row in np.argsort(self.distance, kind="stable").tolist():
            gaps = np.linalg.norm(self.means[kept] - self.means[row], axis=1)
            matters = self.distance[row] ** 2 <= self.distance.min() ** 2 + _HOPELESS
            if matters and all(gaps > _SAME_POINT):
                kept.append(row)
        return self.take(kept)


class DesignPointSearch:
    """Holds the `design_points` found so far. Each method adds to them or corrects them."""

    def __init__(self, space: NormalSpace, threshold: float, probe: Probe) -> None:
        self._space, self._threshold, self._probe = space, threshold, probe
        self._origin = float(probe.evaluate(np.zeros((1, space.size))).statistic[0])
        self._most_leads = _FIRST_LEADS
        self.rise = threshold - self._origin
        """What the statistic must gain over its value for the null's mean data."""
        self.design_points = DesignPoints(
            np.empty((0, space.size)), np.empty(0), np.empty((0, space.size))
        )

    @property
    def affordable(self) -> int:
        """The number of rays that the budget allows."""
        return self._probe.budget // _RADIAL_STEPS

    def follow(self, rays: Floats) -> None:
        """Search along the rays, and then along the gradients found there."""
        if not self.rise > 0.05:  # the null itself is on the threshold
            return
        distance = np.full(len(rays), np.sqrt(self.rise))
        nearest = np.inf
        for turn, most in enumerate(_TURNED):
            affordable = self.affordable
            if not len(rays[:affordable]):
                return
            found = self._search(rays[:affordable], distance[:affordable]).distinct()
            self.design_points = self.design_points.join(found).distinct()
            if turn > 1 and found.distance[0] ** 2 > nearest**2 - 0.1:
                return
            nearest, means, gradient = found.distance[0], found.means[:most], found.gradient[:most]
            distance = self._space.distance(means)
            rays = at_distance(self._space, gradient, distance, self._space.means)
            has_turned = (self._apart(rays, means) > _SAME_DIRECTION) & gradient.any(axis=1)
            rays = (rays + means) / 2 if turn else rays  # full turns can swing to and fro
            rays, distance = rays[has_turned], distance[has_turned]

    def follow_axes(self, axes: Floats) -> AxisTerms:
        """Learn the statistic along both sides of each axis, and search where it rises fastest."""
        ways, nearest = np.vstack([axes, -axes]), self.design_points.distance[0]
        data = at_distance(self._space, ways, np.full(len(ways), nearest))
        statistic, _, gradient = self._probe.evaluate(data)
        terms = AxisTerms.learn(self._space, axes, data, statistic - self._origin, gradient)
        crossings = terms.crossings(self.rise)
        order = np.argsort(crossings)[:_FIRST_LEADS]
        self.follow(ways[order[crossings[order] < nearest - _CLOSE_ENOUGH]])
        return terms

    def push_out(self, statistic: Floats) -> None:
        """After toys with no hit: move the points out by as much as the best toys fell short."""
        rise = max(np.quantile(statistic, 0.9, method="lower") - self._origin, 1e-9)
        factor = min(np.sqrt(self.rise / rise), 1.5)
        means, distance, gradient = self.design_points
        means = at_distance(self._space, means, factor * self._space.distance(means))
        self.design_points = DesignPoints(means, factor * distance, gradient)

    def follow_leads(self, data: Floats, outcome: Outcome) -> Floats:
        """Search where the pilot's toys point to a lobe that no design point covers.

        A toy's statistic and gradient give a plane on which S = S₀, to first order. The point of
        that plane that is nearest to the null is its lead. Returns the design points that are new.
        """
        steepness = np.linalg.norm(outcome.gradient, axis=1)
        rise, wanted = outcome.statistic - self._origin, self.rise
        rows = np.flatnonzero((steepness > 0) & (0.3 * wanted < rise) & (rise < 3 * wanted))
        gradient, rise = outcome.gradient[rows], rise[rows]
        # The root of the rise is nearer to linear than the statistic is.
        height = (gradient * data[rows]).sum(axis=1) + 2 * (np.sqrt(wanted * rise) - rise)
        nearest = self.design_points.distance[0]
        guess = np.full(len(rows), nearest)
        leads = at_distance(self._space, gradient, guess, self._space.means)
        distance = nearest * (height / np.maximum((gradient * leads).sum(axis=1), 1e-9)).clip(
            0.9, 3
        )
        leads = at_distance(self._space, leads, distance)
        covered = special.logsumexp(self._space.log_ratios(self.design_points.means, leads), axis=0)
        chosen: list[int] = []
        while len(chosen) < min(self._most_leads, len(rows)):
            # The logarithm of what a lobe there would add to the variance, relative to the nearest.
            harm = nearest**2 - distance**2 / 2 - covered
            if harm.max() < 1:
                break
            chosen.append(int(harm.argmax()))
            covered = np.logaddexp(covered, self._space.log_ratios(leads[chosen[-1:]], leads)[0])
        self._most_leads *= 2 if len(chosen) == self._most_leads else 1
        known = {each.tobytes() for each in self.design_points.means}
        self.follow(leads[chosen])
        means = self.design_points.means
        return np.asarray(means[[each.tobytes() not in known for each in means]])

    def _search(self, rays: Floats, distance: Floats) -> DesignPoints:
        """Where each ray meets S = S₀, starting from these distances.

        Newton's method within a bracket, on a local power law S(r) − S(0) ∝ rᵏ. Wilks has k = 2.
        """
        space, wanted = self._space, (np.sqrt(self.rise) - 0.02) ** 2
        found = DesignPoints(np.zeros_like(rays), np.full(len(rays), np.inf), np.zeros_like(rays))
        inside, outside = np.zeros(len(rays)), np.full(len(rays), np.inf)
        active = np.arange(len(rays))
        for _ in range(_RADIAL_STEPS):
            means = at_distance(space, rays[active], distance)
            outcome, reached = self._probe.evaluate(means), space.distance(means)
            rise = np.clip(outcome.statistic - self._origin, 1e-6 * wanted, 1e6 * wanted)
            along = (outcome.gradient * means).sum(axis=1) * reached**2
            power = along / ((space.slopes(means) * means).sum(axis=1) + 1e-30) / rise
            ahead = distance * ((wanted / rise) ** (1 / power.clip(0.8, 8))).clip(0.3, 2)
            inside[active] = np.where(rise < wanted, distance, inside[active])
            outside[active] = np.where(rise < wanted, outside[active], distance)
            is_wild = (ahead < inside[active]) | (ahead > outside[active])
            ahead = np.where(is_wild, (inside[active] + outside[active]) / 2, ahead)

            is_near = np.abs(ahead - distance) < _CLOSE_ENOUGH
            penalty = 2 * np.maximum(np.sqrt(wanted) - np.sqrt(rise), 0)
            found.means[active] = at_distance(space, means, np.where(is_near, ahead, distance))
            found.distance[active] = np.where(is_near, ahead, distance + penalty)
            found.gradient[active] = outcome.gradient
            best = min(found.distance.min(), self.design_points.distance.min(initial=np.inf))
            goes_on = ~is_near & (inside[active] ** 2 < best**2 + _HOPELESS)
            goes_on &= reached > 0.9 * distance  # or else the counts have run out
            active, distance = active[goes_on], ahead[goes_on]
            if not len(active):
                break
        return found

    def _apart(self, first: Floats, second: Floats) -> Floats:
        """The distance between two tilts, in sigmas."""
        squares = (self._space.slopes(first) - self._space.slopes(second)) * (first - second)
        return np.asarray(np.sqrt(np.abs(squares.sum(axis=1))))


def at_distance(
    space: NormalSpace,
    rays: Floats,
    distance: Floats,
    to_means: Callable[[Floats], Floats] = np.asarray,
) -> Floats:
    """The tilts along the rays that lie so many sigmas from the null, or as far as counts allow.

    For rays that are slopes, such as gradients, `to_means` is `NormalSpace.means`.
    """
    rays = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
    log_length = np.log(np.maximum(distance, 1e-9))
    for step in 16 * 0.5 ** np.arange(15 if len(space.counts) else 0):
        means = space.feasible(to_means(rays * np.exp(log_length)[:, None]))
        log_length += np.where(space.distance(means) < distance, step, -step)
    return space.feasible(to_means(rays * np.exp(log_length)[:, None]))
