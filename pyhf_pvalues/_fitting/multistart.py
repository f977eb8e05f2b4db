"""The multistart check: finds the starts that the fits of toys need.

A fit that misses the best minimum gives a wrong statistic, and nothing in a run would show it. So
`check_starts` fits some toys both as planned and from far and wide, and adds starts until the two
agree. A tail falls like exp(−S/2), so toys with the shares wᵢ of p that miss their least D by Δᵢ
change p by about

    bias = Σ wᵢ (1 − exp(−Δᵢ / 2)).

It is called before a run, on trial toys, and again on the toys of the pilot that make up p.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.global_fit import far_starts, scattered, survey
from pyhf_pvalues._fitting.lockstep import Landscape, Minima
from pyhf_pvalues._model.input_function import InputFunction, kind_of
from pyhf_pvalues._model.inputs import Input

# The densities of dictionaries: for a first look, for the toys of a run, and to judge that one by.
_COARSE, _FOR_TOYS, _FINE = 4, 16, 48
_RANDOM_STARTS = 4  # for each toy, where the theory's own fit has already tried the obvious ones
_CANDIDATES = 4  # tried for each start that is added
# Every toy is fitted from every start. Beyond a few, a dictionary is cheaper.
_FEW_STARTS, _MOST_STARTS = 2, 16

_FARTHEST_MINIMUM = 200.0  # in D: no tail out to about 10σ owes anything to one beyond it
_FARTHEST_TOY = 7.0  # in sigmas
_TRIALS = (2, 8, 8, 8)  # toys for each far start, round by round until one adds no start
_TRIAL_TOLERANCE = 0.0015


class StartsCheck(NamedTuple):
    """What a multistart check has found."""

    starts: Starts
    """All that the toys need: the very object that was given, if they need no more."""
    bias: float
    """The relative change of p by the minima that are missed even so."""


def check_starts(
    fitter: Fitter,
    toys: Floats,
    weight: Floats,
    starts: Starts,
    *,
    first: Floats | None = None,
    tolerance: float,
    guesses: Floats | None = None,
) -> StartsCheck:
    """Add to `starts` until the bias is within `tolerance`, or no start helps.

    Args:
        toys: Measured values, one row each.
        weight: In line with their shares of p.
        first: One more start for each toy, as in `Fitter.minimise`.
        guesses: One more for each toy, but only for the search that the fits are judged by.
    """
    fitter = replace(fitter, minimizer=None)
    if not weight.sum() > 0:
        return StartsCheck(starts, 0.0)
    centre = starts.points[0] if first is None else np.median(first, axis=0)
    if not may_have_local_minima(fitter.landscape, centre):
        return StartsCheck(starts, 0.0)
    with np.errstate(all="ignore"):  # far out, a theory may overflow
        found = fitter.minimise(toys, starts, first)
        best, rng = found.take(np.arange(len(toys))), np.random.default_rng(0)
        refits = _Refits(fitter, toys, weight / weight.sum(), centre, best, rng)
        if guesses is not None:
            refits.fit_from(guesses)
        refits.search_widely(_COARSE)
        # A quick search finds only some of the misses.
        if (bias := refits.bias(found.deviance)) < tolerance / 2:
            return StartsCheck(starts, bias)
        refits.search_widely(_FINE)
        return refits.mended(starts, found.deviance, tolerance)


def may_have_local_minima(landscape: Landscape, centre: Floats) -> bool:
    """False where the theory says so, or is linear: D of the built-in inputs is then convex."""
    theory, inputs = landscape.theory, landscape.inputs
    if not (len(landscape.free) and theory.may_have_local_minima):
        return False
    if theory.guards_minima or any(kind_of(each) is Input for each in inputs.inputs):
        return True
    centre = centre.clip(landscape.lower, landscape.upper)
    far = far_starts(replace(landscape, held=()), centre, _COARSE)
    with np.errstate(all="ignore"):
        at_centre = theory.predict(centre[None])[0]
        ends, thirds = (theory.predict(each) for each in (far, (2 * centre + far) / 3))
        bends = inputs.in_sigmas(ends + 2 * at_centre - 3 * thirds, at_centre)
        # |a| is straight along every line from 0, so lines between the far points count too.
        middles = theory.predict((far[1:] + far[:-1]) / 2)
        folds = inputs.in_sigmas(ends[1:] + ends[:-1] - 2 * middles, at_centre)
        return not np.all(np.abs(np.vstack([bends, folds])) < 1e-4)


@dataclass(frozen=True, eq=False)
class _Refits:
    """Toys, with the `best` minima that any fit has found for them so far."""

    fitter: Fitter
    toys: Floats
    shares: Floats
    centre: Floats
    best: Minima
    rng: np.random.Generator

    def fit_from(self, points: Floats) -> Floats:
        """D of each toy, from one start for all or from one each."""
        return self.fitter.improve(self.best, self.toys, np.arange(len(self.toys)), points).deviance

    def fit_from_dictionary(self, dictionary: Dictionary) -> Floats:
        least = np.full(len(self.toys), np.inf)
        for rows, points in dictionary.nearest(self.fitter.landscape.inputs, self.toys):
            found = self.fitter.improve(self.best, self.toys, rows, points)
            least[rows] = np.minimum(least[rows], found.deviance)
        return least

    def search_widely(self, density: int) -> None:
        """From other random starts for each toy, and from a dictionary over the ranges."""
        landscape, points = self.fitter.landscape, self.best.points.copy()
        if landscape.theory.guards_minima:
            for _ in range(_RANDOM_STARTS):
                self.fit_from(scattered(self.fitter, points, self.rng))
            return
        far = far_starts(landscape, self.centre, density)
        self.fit_from_dictionary(Dictionary.over(landscape, far))
        # Among many parameters, another minimum may differ in all of them, or in only a few.
        moves = self.rng.random(points.shape) < self.rng.uniform(0, 2, (len(points), 1))
        moves[np.arange(len(points)), self.rng.choice(landscape.free, len(points))] = True
        self.fit_from(np.where(moves, self.rng.choice(far, len(points)), points))

    def harm(self, deviance: Floats) -> Floats:
        """Each toy's part of the bias, if its fit ends at this D."""
        missed = deviance - self.best.deviance
        is_real = self.best.converged & (missed > self.fitter.precision)
        return np.where(is_real, -self.shares * np.expm1(-missed / 2), 0)

    def bias(self, deviance: Floats) -> float:
        return float(self.harm(deviance).sum())

    def mended(self, starts: Starts, deviance: Floats, tolerance: float) -> StartsCheck:
        """With more points, or with a dictionary where points would be many or not enough."""
        landscape = self.fitter.landscape
        far = far_starts(landscape, self.centre, _FOR_TOYS)
        plain = self._with_points(starts, deviance, tolerance, _FEW_STARTS if len(far) else None)
        if plain.bias <= tolerance or not len(far):
            return plain
        dictionary = Dictionary.over(landscape, far)
        lower = np.minimum(deviance, self.fit_from_dictionary(dictionary))
        if self.bias(deviance) - self.bias(lower) > max(tolerance, self.bias(deviance) / 2):
            starts, deviance = Starts(starts.points, (*starts.dictionaries, dictionary)), lower
        return self._with_points(starts, deviance, tolerance, None)

    def _with_points(
        self, starts: Starts, deviance: Floats, tolerance: float, most: int | None
    ) -> StartsCheck:
        """Greedily: where one toy found a better minimum by luck, many others may have it too."""
        unseen = 0.0
        for _ in range(_MOST_STARTS - len(starts.points))[:most]:
            if (harm := self.harm(deviance)).sum() <= tolerance:
                break
            points = self.best.points[np.argsort(-harm)[: min(_CANDIDATES, np.sum(harm > 0))]]
            trials = [np.minimum(deviance, self.fit_from(point)) for point in points]
            chosen = int(np.argmin([self.bias(each) for each in trials]))
            gain = self.harm(deviance) - self.harm(trials[chosen])
            if gain.sum() < tolerance / 2:
                break
            # As Good and Turing have it, what was met only once measures what was never met.
            unseen += gain.sum() * (np.count_nonzero(gain) == 1)
            starts, deviance = starts.also(points[chosen]), trials[chosen]
        return StartsCheck(starts, self.bias(deviance) + float(unseen))


def minima_in_reach(landscape: Landscape, expected: Floats, centre: Floats) -> Minima:
    """The local minima for the `expected` data that toys may prefer, each once however flat."""
    if landscape.theory.guards_minima or not may_have_local_minima(landscape, centre):
        return Minima(centre[None][:0], expected[None][:0], np.empty(0), np.empty(0, bool))
    found = survey(landscape, expected, centre)
    found = found.take(found.deviance < found.deviance.min(initial=np.inf) + _FARTHEST_MINIMUM)
    cells = np.rint((found.points - centre) / landscape.scale)
    return found.take(np.unique(cells, axis=0, return_index=True)[1])


def check_on_trial_toys(
    fitter: Fitter,
    starts: Starts,
    expected: Floats,
    minima: Minima,
    first: Callable[[Floats], Floats | None] = lambda _: None,
) -> StartsCheck:
    """The check before a run, on toys about `expected` and about its `minima_in_reach`.

    A pilot alone would not do: it never visits a lobe of the tail that its fits cannot see.
    """
    check, landscape, rng = StartsCheck(starts, 0.0), fitter.landscape, np.random.default_rng(0)
    for per_start in _TRIALS if len(minima.points) else ():
        n_toys = per_start * len(far_starts(landscape, minima.points[0]))
        homes = minima.take(np.arange(n_toys) % len(minima.points))
        toys = _trial_toys(landscape.inputs, expected, homes.predicted, rng)
        check = check_starts(
            fitter,
            toys,
            np.ones(n_toys),
            starts,
            first=first(toys),
            tolerance=_TRIAL_TOLERANCE,
            guesses=homes.points if len(minima.points) > 1 else None,
        )
        if check.starts is starts:
            break
        starts = check.starts
    return check


def _trial_toys(
    inputs: InputFunction, expected: Floats, homes: Floats, rng: np.random.Generator
) -> Floats:
    """Half stray out into the tails, and half lie about the predictions of their `homes`."""
    ways = rng.normal(size=homes.shape)
    ways *= rng.uniform(0, _FARTHEST_TOY, (len(ways), 1)) / np.linalg.norm(ways, axis=1)[:, None]
    to_homes = inputs.in_sigmas(homes - expected, expected).clip(-_FARTHEST_TOY, _FARTHEST_TOY)
    y = rng.normal(size=homes.shape) + np.where(rng.random((len(ways), 1)) < 0.5, ways, to_homes)
    return inputs.from_normal(expected, y, np.zeros(inputs.size, bool))
