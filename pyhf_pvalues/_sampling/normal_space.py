"""The two coordinates of a toy: standard normals y, and standardised data t.

Each observable is the null's quantile function of one y, so the null is exactly N(0, 1) in y. And
t = y, but for counts of few events, where t = (n − rate) / √rate and a whole step of y has one t.

A tilt is the null p reweighted exponentially, q(t) ∝ p(t) exp(slope · t), and is named by its mean
of t. It shifts a normal, and gives a count another rate.
"""

from functools import cached_property

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._compiling.decorators import compiled
from pyhf_pvalues._model.counts import FEW_EVENTS, steps

FARTHEST_Y = 37.0
"""Beyond it, the y of a count cannot be told from its tail probability, which underflows."""


class NormalSpace:
    """The maps between y and t under one null, and its tilts. Arrays have one row a point."""

    def __init__(self, rates: Floats) -> None:
        """`rates` has the null's rate for each count, and 0 for every other observable."""
        self.size = len(rates)
        self.counts = np.flatnonzero((rates > 1e-30) & (rates <= FEW_EVENTS))
        self._rate = rates[self.counts]
        self._root = np.sqrt(self._rate)

    def standardise(self, y: Floats) -> Floats:
        """t of y."""
        data = y.copy()
        for column, rate, edges in zip(self.counts, self._rate, self._steps, strict=True):
            data[:, column] = (np.searchsorted(edges, y[:, column]) - rate) / np.sqrt(rate)
        return data

    def events(self, data: Floats) -> Floats:
        """The counts of few events. Those of a tilt's mean are not whole numbers."""
        events = np.maximum(self._rate + data[:, self.counts] * self._root, 0)
        return np.where(np.abs(events - np.rint(events)) < 1e-9, np.rint(events), events)

    def residuals(self, data: Floats) -> Floats:
        """t, with counts as the signed roots of their deviances. These are nearly normal."""
        residuals = data.copy()
        residuals[:, self.counts] = self._signed_root(
            self._rate + data[:, self.counts] * self._root
        )
        return residuals

    def stretch(self, data: Floats) -> Floats:
        """The slope of t in the residuals, over the step of one event."""
        stretch, events = np.ones_like(data), self.events(data)
        below, above = np.maximum(events - 0.5, 0), events + 0.5
        rise = self._signed_root(above) - self._signed_root(below)
        stretch[:, self.counts] = (above - below) / self._root / rise
        return stretch

    def feasible(self, means: Floats) -> Floats:
        """The means of tilts, with enough left of each rate for some toys to have events."""
        means, least = means.copy(), 0.03 * np.minimum(self._rate, 3)
        means[:, self.counts] = np.maximum(means[:, self.counts], (least - self._rate) / self._root)
        return means

    def slopes(self, means: Floats) -> Floats:
        """The slopes of the tilts with these means."""
        slopes = means.copy()
        slopes[:, self.counts] = self._root * np.log1p(means[:, self.counts] / self._root)
        return slopes

    def means(self, slopes: Floats) -> Floats:
        """The means of the tilts with these slopes."""
        means, exponent = slopes.copy(), np.minimum(slopes[:, self.counts] / self._root, 100)
        means[:, self.counts] = self._root * np.expm1(exponent)
        return means

    def distance(self, means: Floats) -> Floats:
        """Of tilts from the null, in sigmas: the root of twice their relative entropy."""
        squares = means**2
        squares[:, self.counts] = 2 * special.kl_div(self.events(means), self._rate)
        return np.asarray(np.sqrt(np.maximum(squares.sum(axis=1), 0)))

    def log_ratios(self, means: Floats, data: Floats) -> Floats:
        """ln(q / p), by tilt and toy."""
        slopes = self.slopes(means)
        offsets = self.distance(means) ** 2 / 2 - (slopes * means).sum(axis=1)
        return np.asarray(slopes @ data.T + offsets[:, None])

    def tilt(self, means: Floats, which: Integers, normals: Floats) -> tuple[Floats, Floats]:
        """y and t of toys from the tilts `which`. Like normals and like tilts give like toys."""
        y = normals + means[which]
        if not len(self.counts):
            return y, y
        rates = self.events(means)
        mode = np.floor(rates)
        mass = np.exp(special.xlogy(mode, rates) - rates - special.gammaln(mode + 1))
        uniform = special.ndtr(normals.take(self.counts, axis=1))
        events = np.empty(uniform.shape, np.int64)
        _invert(rates, mass, special.pdtr(mode, rates), which, uniform, events)
        data = y.copy()
        data[:, self.counts] = (events - self._rate) / self._root
        # Within the step of its count, y is distributed as under the null.
        first, last, lower, upper = self._cells
        cell = np.minimum(first + events, last)
        edge = lower[cell]
        signed_tail = edge + uniform * (upper[cell] - edge)
        depth = special.ndtri(np.abs(signed_tail)).clip(-FARTHEST_Y, FARTHEST_Y)
        y[:, self.counts] = np.where(np.signbit(signed_tail), -depth, depth)
        return y, data

    def _signed_root(self, events: Floats) -> Floats:
        """±√(2 [n ln(n / rate) − n + rate])."""
        excess = events - self._rate
        half = events * np.log(np.maximum(events, 1e-300) / self._rate) - excess
        return np.asarray(np.copysign(np.sqrt(2 * np.abs(half)), excess))

    @cached_property
    def _steps(self) -> list[Floats]:
        """For each count, the values of y at which it gains an event."""
        return [steps(float(rate)) for rate in self._rate]

    @cached_property
    def _cells(self) -> tuple[Integers, Integers, Floats, Floats]:
        """Each count's first and last step, and each step's ends as Φ(y), or as −Φ(−y) above 0."""
        lower = np.concatenate([np.append(-np.inf, edges) for edges in self._steps])
        upper = np.concatenate([np.append(edges, np.inf) for edges in self._steps])
        sign, sizes = np.where(lower > 0, -1, 1), np.array([len(each) + 1 for each in self._steps])
        ends = (sign * np.maximum(special.ndtr(sign * edge), 1e-305) for edge in (lower, upper))
        return np.cumsum(sizes) - sizes, np.cumsum(sizes) - 1, next(ends), next(ends)


@compiled
def _invert(
    rates: Floats, mass: Floats, up_to: Floats, which: Integers, uniform: Floats, events: Integers
) -> None:
    """Walk from the mode, with its `mass` and the probability `up_to` it, to each quantile.

    What is left of the `uniform` number, its place within the step, is uniform again.
    """
    for toy in range(len(which)):
        tilt = which[toy]
        for column in range(uniform.shape[1]):
            rate, step = rates[tilt, column], mass[tilt, column]
            count, room = int(rate), up_to[tilt, column] - uniform[toy, column]
            while room < 0 and step > 1e-18:
                count += 1
                step *= rate / count
                room += step
            while room > step > 1e-18 and count > 0:
                room -= step
                step *= count / rate
                count -= 1
            events[toy, column] = count
            uniform[toy, column] = min(max(1 - room / step, 1e-12), 1 - 1e-12)
