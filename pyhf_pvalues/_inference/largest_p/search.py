"""Finds the point of the null at which p is largest.

p may have several maxima, at corners of the ranges or far from the fit, and for counts it ripples.
So the search goes from coarse to fine:

1. Scouts: a few cheap toys at each of many points, along lines through the best point so far.
2. Shortlist: the scouts that could be the best, as far as their noise lets one tell.
3. Finalists: well-aimed toys at those. Their hits are reweighted to climb to the peaks nearby,
   with new toys where the weights run thin, until the choice can cost only a little.

The largest of noisy estimates is too large, so the caller measures p at the point with other toys.
That falls short of the true maximum by the *regret*. Its size is read off the replicas of the
estimates (see `sites`), and becomes part of the error.
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._inference.largest_p.scouts import FEW_PARAMETERS, MANY_PARAMETERS, Scouts
from pyhf_pvalues._inference.largest_p.sites import (
    REACH,
    Reweighting,
    Site,
    Sites,
    regret_of,
    surest_gain,
)

# A regret is never negative. As an error it is enlarged, so that the bias stays a small part of it.
_REGRETS = 1.5
_SCOUTS_REGRET, _FINALISTS_REGRET = 0.3, 0.42  # their goals, as shares of rtol

_TOYS, _PILOT_ROUNDS = 256, 2  # of a finalist, at first
_STEPS = np.array([-0.8, -0.4, -0.2, -0.1, 0.1, 0.2, 0.4, 0.8])  # of a climb, in sigmas
_STEPS_WITH_OWN_TOYS = np.array([-0.4, 0.4])
_MOST_STEPS, _MOST_ROUNDS, _MOST_SITES = 12, 40, 48
_CLEAR = 3.0  # errors by which p must rise along an axis for a climb to follow it


class Peak(NamedTuple):
    """Where the largest p was found."""

    point: Floats
    error: float
    """The share by which p there may fall short of the maximum."""
    effects: Floats
    """For each parameter of the domain, the largest change of ln p that it was seen to make."""
    rough_p: float = 0.0
    """Near the point, from a scout's few toys."""
    has_ties: bool = False
    """The statistic was seen to take few values, so that p jumps as the hypothesis changes."""


def find_peak(sites: Sites, rtol: float) -> Peak:
    """The search. It aims at an error of well below `rtol`."""
    scouts = Scouts(sites, _SCOUTS_REGRET * rtol)
    unsettled = scouts.explore()
    point, error = scouts.best.point, 0.0
    if len(sites.domain.over) <= MANY_PARAMETERS:
        shortlist, left_out = scouts.shortlist()
        point, regret = _Finalists(sites, scouts.live_axes, rtol).race(shortlist)
        error = math.hypot(_REGRETS * math.hypot(left_out, regret), unsettled)
    rough_p = float(sites.own_p([scouts.best])[0, 0]) * math.exp(sites.log_unit)
    return Peak(point, error, scouts.effects, rough_p, scouts.has_ties)


class _Finalists:
    """Sites with well-aimed toys, and the peaks of p about them."""

    def __init__(self, sites: Sites, axes: Integers, rtol: float) -> None:
        self._sites, self._domain, self._axes, self._rtol = sites, sites.domain, axes, rtol
        self._all: list[Site] = []

    def race(self, shortlist: Floats) -> tuple[Floats, float]:
        """The best point, and its regret."""
        if len(shortlist) == 1 and not len(self._axes):
            return shortlist[0], 0.0
        self._add(shortlist)
        if len(self._domain.over) > FEW_PARAMETERS:
            self._axes = self._steep_axes()
        for _ in range(_MOST_ROUNDS):
            points, p, best = self._peaks() if self._sites.can_reweigh else self._compass()
            regret = regret_of(p, p[:, [best]])
            own = self._domain.places(np.array([site.point for site in self._all]))
            gaps = np.linalg.norm(self._domain.places(points)[:, None] - own, axis=2)
            if gaps[best].min() > 0.9 * REACH and len(self._all) < _MOST_SITES:
                self._add(points[[best]])
            elif regret > _FINALISTS_REGRET * self._rtol:
                self._grow_contenders(p, best, gaps.argmin(axis=1))
            else:
                break
        return points[best], regret

    def _steep_axes(self) -> Integers:
        """Those along which the hits show a clear rise. The scouts know the others better."""
        p = self._sites.own_p(self._all)[0]
        if not (self._sites.can_reweigh and p.any() and len(self._axes)):
            return self._axes[:0]
        best = self._all[int(p.argmax())]
        near = self._sites.reweighted([best])(self._around(best.point, _STEPS[[0, -1]]))
        change = near[:, 1:] - near[:, :1]
        is_clear = change[0] > _CLEAR * change[1:].std(axis=0) + 1e-9 * near[0, 0]
        return np.extract(is_clear.reshape(-1, 2).any(axis=1), self._axes)

    def _add(self, points: Floats) -> None:
        self._all += [self._sites.open("finalist", point, _PILOT_ROUNDS) for point in points]
        self._sites.grow((site, _TOYS) for site in self._all)

    def _grow_contenders(self, p: Floats, best: int, nearest: Integers) -> None:
        """Double the toys of the sites to whose noise the regret is due, the smallest first."""
        lost = (p.max(axis=1) - p[:, best]) ** 2
        blame = np.bincount(nearest[p.argmax(axis=1)], lost, len(self._all))
        rivals = [self._all[index] for index in np.flatnonzero(blame > 0.1 * blame.max())]
        contenders = [*rivals, self._all[nearest[best]]]
        size = 2 * min(map(len, contenders))
        self._sites.grow((site, size) for site in contenders)

    def _peaks(self) -> tuple[Floats, Floats, int]:
        """Points at and about each site's peak, p by replica and point, and the best of them."""
        starts = np.array([site.point for site in self._all])
        if not (p := self._sites.own_p(self._all))[0].any() or not len(self._axes):
            return starts, p, surest_gain(p, 0, errors=0)
        estimate = self._sites.reweighted(self._all)
        p = estimate(starts)
        hopeful = p[0] + 3 * p[1:].std(axis=0) > p[0].max() / 2
        hills = [self._climb(estimate, start) for start in starts[hopeful]]
        tops = np.cumsum([0, *map(len, hills[:-1])])
        p = estimate(points := np.vstack([*hills, starts]))
        return points, p, int(tops[p[0, tops].argmax()])

    def _climb(self, estimate: Reweighting, start: Floats) -> Floats:
        """The peak that lies within reach of a site, and then its neighbours along the axes."""
        home, point = self._domain.places(start[None]), start
        for _ in range(_MOST_STEPS):
            points = self._around(point, _STEPS)
            gaps = np.linalg.norm(self._domain.places(points) - home, axis=1)
            points = points[gaps <= max(1.25 * REACH, gaps[0])]
            # The more axes, the more often one rises by chance.
            step = surest_gain(estimate(points), 0, errors=math.sqrt(math.log(len(self._axes))))
            if step == 0:
                break
            point = points[step]
        return points

    def _compass(self) -> tuple[Floats, Floats, int]:
        """The same without reweighting: the best site's neighbours get toys of their own."""
        while True:
            points, p = np.array([site.point for site in self._all]), self._sites.own_p(self._all)
            best = int(p[0].argmax())
            around = self._around(points[best], _STEPS_WITH_OWN_TOYS)
            gaps = self._domain.places(around)[:, None] - self._domain.places(points)
            is_new = np.linalg.norm(gaps, axis=2).min(axis=1) > 0.2
            if not is_new.any() or len(self._all) > _MOST_SITES:
                return points, p, best
            self._add(around[is_new][:1])

    def _around(self, point: Floats, steps: Floats) -> Floats:
        """The point, and then its neighbours."""
        lines = self._domain.lines(point, self._axes)
        return self._domain.inside(np.vstack([point, *(line.at(steps) for line in lines)]))
