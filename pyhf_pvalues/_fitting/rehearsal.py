"""Finds the starts that toys need, by fitting trial toys both as planned and from far and wide.

A toy whose fit misses the best valley has the wrong statistic, and nothing in a run would show it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.global_fit import far_starts, survey
from pyhf_pvalues._fitting.lockstep import Landscape, Minima
from pyhf_pvalues._model.input_function import InputFunction

_FARTHEST_VALLEY = 200.0  # in D: no tail out to about 10σ owes anything to one beyond it
_FARTHEST_TOY = 7.0  # in sigmas
_FEW_STARTS, _MOST_STARTS = 2, 16
_CHART_DENSITIES = 16, 48
# The mean amounts by which trial toys miss their least D. Each changes p by about half as much.
_NEGLIGIBLE, _TOLERABLE = 0.003, 0.02


class Rehearsal(NamedTuple):
    starts: Starts
    floors: Floats
    """Of the valleys of the expected data. Each may have a lobe of the tail behind it."""
    is_sure: bool
    """With these starts, fresh trial toys found their best valleys."""


def rehearse(
    fitter: Fitter,
    starts: Starts,
    expected: Floats,
    centre: Floats,
    first: Callable[[Floats], Floats | None] = lambda _: None,
) -> Rehearsal:
    """Add to `starts` what toys about `expected` need. `first` gives each one start of its own."""
    fitter, landscape = replace(fitter, minimizer=None), fitter.landscape
    floors = _floors(landscape, expected, centre)
    if not len(floors.points):
        return Rehearsal(starts, floors.points, True)
    rng, far = np.random.default_rng(0), far_starts(landscape, centre)

    def trial(n_toys: int, *charts: Dictionary) -> _Trial:
        homes = floors.take(np.arange(n_toys) % len(floors.points))
        toys = _trial_toys(landscape.inputs, expected, homes.predicted, rng)
        with np.errstate(all="ignore"):  # far out, a theory may overflow
            best = fitter.minimise(toys, Starts(far[:0], charts), homes.points)
            fitter.improve(best, toys, rng.permutation(n_toys)[: len(far)], far)
        return _Trial(fitter, toys, first(toys), best)

    if trial(2 * len(far)).misses(starts).mean() < _NEGLIGIBLE:
        return Rehearsal(starts, floors.points, True)
    # Where there are two valleys, look harder for a third.
    # The trials have a finer chart than the toys may get, or that would only confirm itself.
    chart, finer = (_chart(landscape, centre, density) for density in _CHART_DENSITIES)
    while (mended := trial(8 * len(far), finer).mended(starts, chart)) is not starts:
        starts = mended
    has_room = len(starts.points) < _MOST_STARTS
    is_sure = has_room or trial(8 * len(far), finer).misses(starts).mean() < _TOLERABLE
    return Rehearsal(starts, floors.points, bool(is_sure))


@dataclass(frozen=True, eq=False)
class _Trial:
    """Toys, with the best minima that a wide search has found for them."""

    fitter: Fitter
    toys: Floats
    first: Floats | None
    best: Minima

    def misses(self, starts: Starts) -> Floats:
        return self._misses_of(self.fitter.minimise(self.toys, starts, self.first))

    def mended(self, starts: Starts, chart: Dictionary) -> Starts:
        """Every toy is fitted from every point, so the chart is cheaper than many of those."""
        plain = self._with_points(starts)
        if len(plain.points) - len(starts.points) <= _FEW_STARTS or chart in starts.dictionaries:
            return plain
        charted = self._with_points(Starts(starts.points, (*starts.dictionaries, chart)))
        return charted if len(charted.points) < len(plain.points) else plain

    def _with_points(self, starts: Starts) -> Starts:
        """Add the minimum of the toy that is missed by most, and so on for those still missed."""
        misses = self.misses(starts)
        while misses.mean() >= _NEGLIGIBLE and len(starts.points) < _MOST_STARTS:
            point = self.best.points[misses.argmax()]
            starts = starts._replace(points=np.vstack([starts.points, point]))
            misses = np.minimum(misses, self._misses_of(self.fitter.descend(self.toys, point)))
        return starts

    def _misses_of(self, found: Minima) -> Floats:
        """By how much each toy's D is too high, though never more than 1."""
        with np.errstate(invalid="ignore"):
            misses = found.deviance - self.best.deviance
        return np.where(self.best.converged & (misses > self.fitter.precision), np.tanh(misses), 0)


def _chart(landscape: Landscape, centre: Floats, density: int) -> Dictionary:
    """What scan() would give, over endless ranges too."""
    points = far_starts(landscape, centre, density)
    ranks = points[:, landscape.free].argsort(axis=0).argsort(axis=0)
    return Dictionary.of(landscape, points, ranks / len(points), margin=np.inf)


def _floors(landscape: Landscape, expected: Floats, centre: Floats) -> Minima:
    """The minima that lie within reach of toys, each once however wide its valley."""
    found = survey(landscape, expected, centre)
    found = found.take(found.deviance < found.deviance.min(initial=np.inf) + _FARTHEST_VALLEY)
    cells = np.rint((found.points - centre) / landscape.scale)
    return found.take(np.unique(cells, axis=0, return_index=True)[1])


def _trial_toys(
    inputs: InputFunction, expected: Floats, floors: Floats, rng: np.random.Generator
) -> Floats:
    """Half stray out into the tails, and half lie about the floors of valleys."""
    ways = rng.normal(size=floors.shape)
    ways *= rng.uniform(0, _FARTHEST_TOY, (len(ways), 1)) / np.linalg.norm(ways, axis=1)[:, None]
    to_floors = inputs.in_sigmas(floors - expected, expected).clip(-_FARTHEST_TOY, _FARTHEST_TOY)
    y = rng.normal(size=floors.shape) + np.where(rng.random((len(ways), 1)) < 0.5, ways, to_floors)
    return inputs.from_normal(expected, y, np.zeros(inputs.size, bool))
