"""The coarse part of the search: a few cheap toys at each of many points of the domain.

So few toys give p to no better than 25%. But scouts need only be ranked, and for that they count
toys with a smooth *kernel* of the statistic in place of the step at the threshold. That biases
them all alike, and takes most of the noise out of their differences.
"""

from functools import partial

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._inference.largest_p.domain import Line
from pyhf_pvalues._inference.largest_p.sites import (
    REACH,
    Kernel,
    Site,
    Sites,
    regret_of,
    surest_gain,
)
from pyhf_pvalues._sampling.estimator import lowest_hit, significance

MANY_PARAMETERS = 30
"""Among more, the scouts take one look at each, and cannot vouch for what they find."""
FEW_PARAMETERS = 2
"""So many can be searched closely enough to see every ripple of p."""

_TOYS = 128  # of a scout, at first
_SWEEPS = 6  # each goes along all axes that matter, through the best point so far
_ON_LINES = 16  # scouts of a sweep, unless the ends of its lines need more
_SCATTERED = 4  # scouts at random corners, and as many within
_MOST_AXES = 200  # of a sweep: more would take longer than anyone waits
_SPACING = 0.7  # in sigmas: p has no finer features than the data can resolve
_NEARBY = np.array([-1.5, 1.5])  # in sigmas: the steps of the last sweeps
_HILL = 1.5  # in sigmas: a scout with no higher one so near is on a maximum of its own
_UNLUCKY = 4.0  # the factor by which a scout may be too low
_SAME_PLACE = 0.02  # in sigmas
_PIVOT = 0.1  # the change of a toy's √S below which the statistic is all but a pivot
_FEW_FINALISTS, _MOST_FINALISTS = 4, 24  # beyond a few, more toys for the scouts are cheaper


class Scouts:
    """`tolerance` is the share of the largest p that they may lose."""

    def __init__(self, sites: Sites, tolerance: float) -> None:
        self._sites, self._domain, self._tolerance = sites, sites.domain, tolerance
        self.best = sites.open("scout", self._domain.centre)
        sites.grow([(self.best, _TOYS)])
        self._all, self._places = [self.best], self._domain.places(self.best.point[None])
        self.effects = np.zeros(len(self._domain.over))
        """By axis, the largest change of ln p that was seen along it."""
        self.has_ties = self._sees_ties(self.best)
        self._may_be_pivot = not self.has_ties
        is_close = len(self.effects) <= FEW_PARAMETERS
        self._kernel = _kernel(sites, is_close)

    @property
    def live_axes(self) -> Integers:
        """Those along which p changes enough to matter."""
        return np.flatnonzero(self.effects > 2 * self._tolerance / np.sqrt(len(self.effects)))

    def explore(self) -> float:
        """Sweep from edge to edge and then nearby, as long as the best point keeps moving.

        Returns the share that p still gained in the last sweep, if the sweeps ran out, or else 0.
        """
        domain, n_axes = self._domain, len(self.effects)
        self._sweep(np.arange(n_axes)[:_MOST_AXES], is_wide=True)
        swept, axes, n_scattered = self.best, self.live_axes, _SCATTERED * (n_axes > 1)
        self._visit(np.vstack([domain.anchors, domain.scattered(n_scattered, n_scattered)]))
        self._move_to_best()
        if self.best is not swept:  # some axes matter only together
            axes = np.arange(n_axes)
        is_wide, gain = not domain.is_round or n_axes <= FEW_PARAMETERS, 0.0
        for _ in range(_SWEEPS if n_axes <= MANY_PARAMETERS else 0):
            gain = self._sweep(axes, is_wide=is_wide)
            if gain < 2 * self._tolerance:
                if not is_wide or n_axes <= FEW_PARAMETERS:
                    return 0.0
                is_wide = False
            axes = self.live_axes
        return gain

    def shortlist(self) -> tuple[Floats, float]:
        """The points that deserve a closer look, the best first, and the regret of the others."""
        gaps = np.linalg.norm(self._places[:, None] - self._places, axis=2)
        is_near = gaps <= (REACH if self._sites.can_reweigh and len(self.live_axes) else 0)
        while True:
            p, chosen = self._p(), [self._move_to_best()]
            while True:
                kept = p[:, is_near[chosen].any(axis=0)]
                regret = regret_of(p, kept)
                if regret <= self._tolerance or len(chosen) == _MOST_FINALISTS:
                    break
                lead = np.maximum(p[1:] - kept[1:].max(axis=1, keepdims=True), 0)
                chosen.append(int((lead**2).sum(axis=0).argmax()))
            contenders = [self._all[index] for index in np.unique(p.argmax(axis=1))]
            size = 2 * min(map(len, contenders))
            if len(chosen) <= _FEW_FINALISTS or size > _TOYS * 0.12 / self._tolerance:
                chosen += self._other_hills(p[0], gaps, is_near[chosen].any(axis=0))
                return np.array([self._all[index].point for index in chosen]), regret
            self._sites.grow((site, size) for site in contenders)

    def _other_hills(self, p: Floats, gaps: Floats, is_covered: Mask) -> list[int]:
        """Separate maxima that seem lower, but may not be.

        A scout that counts hits and has missed its few heavy ones is too low, with too small an
        error. The wide kernel, which is for many parameters, has no heavy toys.
        """
        if len(self.effects) > FEW_PARAMETERS and not self.has_ties:
            return []
        is_top = p >= np.where(gaps < _HILL, p, 0).max(axis=1)
        tops = np.flatnonzero(is_top & ~is_covered & (p > p.max() / _UNLUCKY))
        return [int(each) for each in tops[np.argsort(-p[tops])][:_FEW_FINALISTS]]

    def _sweep(self, axes: Integers, *, is_wide: bool) -> float:
        """Along each axis, then along all at once as if their gains added up. Returns the gain."""
        domain, start = self._domain, self._all.index(self.best)
        origin, weights = self.best.point, np.minimum(self.effects[axes], 1) + 1e-9
        counts = np.maximum(2, _ON_LINES * weights / weights.sum()).astype(int)
        visits = [
            self._visit(domain.inside(_spread(line, count) if is_wide else line.at(_NEARBY)))
            for line, count in zip(domain.lines(origin, axes), counts, strict=True)
        ]
        log_p = np.log(np.maximum(self._p()[0], 1e-9))
        log_p -= log_p[start]
        moves, gains = np.zeros((len(axes), len(origin))), np.zeros(len(axes))
        for row, (axis, visited) in enumerate(zip(axes, visits, strict=True)):
            self.effects[axis] = max(self.effects[axis], np.ptp([0, *log_p[visited]]))
            best = visited[log_p[visited].argmax()]
            if log_p[best] > 1e-3:
                moves[row], gains[row] = self._all[best].point - origin, log_p[best]
        if np.count_nonzero(gains) > 1:
            ways = np.array([gains > 0, gains >= np.median(gains[gains > 0]), gains / gains.max()])
            self._visit(domain.inside(origin + ways @ moves))
        best, p = self._move_to_best(), self._p()[0]
        return float(p[best] / max(p[start], 1e-9) - 1)

    def _visit(self, points: Floats) -> Integers:
        """The number of the scout at each point. It is new, unless one is very near.

        The inner points of a long row need not be met so exactly as its ends.
        """
        radii = np.full(len(points), _SAME_PLACE)
        radii[1:-1] = _SPACING / 2
        n_old, found = len(self._all), []
        for point, place, radius in zip(points, self._domain.places(points), radii, strict=True):
            if (gaps := np.linalg.norm(self._places - place, axis=1)).min() > radius:
                self._all.append(self._open(point))
                self._places, gaps = np.vstack([self._places, place]), np.append(gaps, 0)
            found.append(gaps.argmin())
        self._sites.grow((site, _TOYS) for site in self._all[n_old:])
        self.has_ties |= any(map(self._sees_ties, self._all[n_old:]))
        return np.array(found, int)

    def _open(self, point: Floats) -> Site:
        """With the first scout's proposal while the statistic seems a pivot: the noise cancels."""
        if self._may_be_pivot:
            site = self._sites.open("scout", point, like=(first := self._all[0]))
            self._sites.grow([(site, _TOYS)])
            changes = _root(site.statistic[:_TOYS]) - _root(first.statistic[:_TOYS])
            if np.quantile(np.abs(changes), 0.95) < _PIVOT:
                return site
            self._may_be_pivot = False
        return self._sites.open("scout", point)

    def _move_to_best(self) -> int:
        index = surest_gain(self._p(), self._all.index(self.best), errors=1)
        self.best = self._all[index]
        return index

    def _p(self) -> Floats:
        return self._sites.own_p(self._all, None if self.has_ties else self._kernel)

    def _sees_ties(self, site: Site) -> bool:
        """Whether the statistic takes so few values that it matters which reach the threshold."""
        hits = site.statistic[site.statistic >= lowest_hit(self._sites.threshold)]
        return len(np.unique(hits.round(5))) < 0.75 * len(hits) - 2


def _spread(line: Line, count: int) -> Floats:
    """The ends of a line and points between, which lie closer near its ends and its origin."""
    sigmas = line.sigmas
    to_landmark = np.abs(sigmas[:, None] - [sigmas[0], 0, sigmas[-1]]).min(axis=1)
    warped = np.cumsum(np.diff(sigmas, prepend=sigmas[0]) / (1 + to_landmark / 5))
    count = int(np.clip(warped[-1] / _SPACING + 1, 2, count))
    return line.at(np.interp(np.linspace(0, warped[-1], count), warped, sigmas))


def _kernel(sites: Sites, is_narrow: bool) -> Kernel | None:
    """How much a toy counts, by its statistic. The plug-in's toys tell how steep the tail is.

    The narrow kernel is a blurred step. The wide one rises as the weights of aimed toys fall, so
    that all toys count alike: it is the moment generating function of the saddlepoint method.
    """
    threshold, sigmas, toys = sites.threshold, significance(sites.log_unit), sites.plug_in
    if not (is_hit := toys.statistic >= lowest_hit(threshold)).any() or sigmas < 0:
        return None
    hits, shares = toys.statistic[is_hit], special.softmax(toys.log_weight[is_hit])
    if is_narrow or sigmas < 2 or sites.central.floor < 0:
        depth = shares @ np.minimum(hits - threshold, 10)
        width = min(depth / 4, (threshold - sites.central.floor) / 6, 0.5)
        return partial(_blurred_step, threshold, width) if width > 0 else None
    depth = shares @ np.minimum(_root(hits) - np.sqrt(threshold), 3)
    slope = 1 / max(depth, 1e-3) / (1 + 2 / sigmas**2)  # `sigmas`, if √S is a standard normal
    return partial(_exponential, threshold, slope, sigmas)


def _blurred_step(threshold: float, width: float, statistic: Floats) -> Floats:
    """It is cut off, or the many toys far below would outweigh the tail."""
    return np.asarray(np.maximum(special.expit((statistic - threshold) / width) - 0.05, 0))


def _exponential(threshold: float, slope: float, sigmas: float, statistic: Floats) -> Floats:
    """It is cut off some standard deviations to either side of a tail that is `sigmas` out."""
    exponent = slope * (_root(statistic) - np.sqrt(threshold))
    below, above = -min(2.5, 0.8 * sigmas) * sigmas, 2 * sigmas
    return np.asarray(np.exp(exponent.clip(below, above)) * (exponent > below))


def _root(statistic: Floats) -> Floats:
    return np.asarray(np.copysign(np.sqrt(np.abs(np.nan_to_num(statistic))), statistic))
