"""How a pool's toys are fitted: once freely, and once at each tested value that uses them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._fitting.multistart import check_starts
from pyhf_pvalues._model.theory import tally
from pyhf_pvalues._running.run import Check

_EQUAL = 1e-6  # in D: minima that differ by less are equally good


class Fits(NamedTuple):
    """Of one batch."""

    deviance: Floats
    best: Floats
    """The fitted value of the first parameter of interest. Empty for conditional fits."""
    failed: Mask
    n_calls: int
    points: Floats | None = None
    """Of free fits that conditional ones start from. They are too many numbers to store."""

    def packed(self) -> Floats:
        """As one vector, for the ledger."""
        head = [self.n_calls, len(self.deviance), len(self.best)]
        return np.concatenate([head, self.deviance, self.best, np.flatnonzero(self.failed)])

    @classmethod
    def of(cls, packed: Floats) -> "Fits":
        n_calls, n, n_best = packed[:3].astype(int).tolist()
        failed = np.zeros(n, bool)
        failed[packed[3 + n + n_best :].astype(int)] = True
        return cls(packed[3 : 3 + n], packed[3 + n : 3 + n + n_best], failed, n_calls)


@dataclass(frozen=True, eq=False)
class PoolFitter:
    """Each fit has a first start of its own, and then tries those that are given here."""

    fitter: Fitter
    columns: list[int]
    """The parameters of interest."""
    free: Starts
    conditional: Starts
    is_warm: bool = False
    """A toy's free fit has found its best minimum, and the conditional ones just follow that."""
    bias: float = 0.0
    """The relative change of p by the minima that are missed even so."""

    def checked(
        self, toys: Floats, point: Floats, values: Sequence[float], tolerance: float
    ) -> Self:
        """With the starts that the multistart check finds these toys to need, at one value."""
        weight, first = np.ones(len(toys)), np.tile(point, (len(toys), 1))
        free = check_starts(self.fitter, toys, weight, self.free, first=first, tolerance=tolerance)
        checked = replace(self, free=free.starts, is_warm=False)
        fitter = checked._fixed(values)
        starts = _moved(self.conditional, fitter)
        if fitter.landscape.theory.guards_minima and not fitter.minimizer:
            # Following is several times as fast as a guarded fit, so see whether it is as good.
            warm, guesses = replace(checked, is_warm=True), fitter.descend(toys, first).points
            found = checked._fit_freely(toys, first).points
            trial = check_starts(
                warm._fixed(values),
                toys,
                weight,
                starts,
                first=found,
                tolerance=tolerance,
                guesses=guesses,
            )
            if len(trial.starts.points) <= len(starts.points) + 1 and trial.bias <= tolerance:
                return replace(
                    warm, conditional=trial.starts, bias=max(self.bias, free.bias, trial.bias)
                )
        fixed = check_starts(fitter, toys, weight, starts, first=first, tolerance=tolerance)
        # Misses of the two fits move the statistic in opposite ways.
        return replace(
            checked, conditional=fixed.starts, bias=max(self.bias, free.bias, fixed.bias)
        )

    def fit(
        self,
        batches: list[Floats],
        firsts: list[Floats],
        values: Sequence[float] | None,
        check: Check,
    ) -> list[Fits]:
        """At the `values`, or freely. The unit of work: a pure function, for any worker."""
        before, toys = tally.calls, np.vstack(batches)
        pairs = zip(firsts, batches, strict=True)
        first = np.vstack([np.broadcast_to(x, (len(each), x.shape[-1])) for x, each in pairs])
        with np.errstate(all="ignore"):
            if values is None:
                found = self._fit_freely(toys, first)
            else:
                fitter = self._fixed(values)
                found = fitter.minimise(toys, _moved(self.conditional, fitter), first)
        n_calls = [tally.calls - before, *[0] * (len(batches) - 1)]
        if not found.converged.all():
            check()
        # A toy that is impossible here has not failed: its weight is 0.
        failed, is_free = ~found.converged & np.isfinite(found.deviance), values is None
        rows = np.split(np.arange(len(toys)), np.cumsum([len(each) for each in batches])[:-1])
        return [
            Fits(
                found.deviance[each],
                found.points[each if is_free else each[:0], self.columns[0]],
                failed[each],
                calls,
                found.points[each] if is_free and self.is_warm else None,
            )
            for each, calls in zip(rows, n_calls, strict=True)
        ]

    def _fit_freely(self, toys: Floats, first: Floats) -> Minima:
        """Of equally good minima, the largest value of the parameter counts: it excludes least."""
        fitter, column, everyone = self.fitter, self.columns[0], np.arange(len(toys))
        best = fitter.descend(toys, first)
        largest = best.points[:, column].copy()
        further: list[tuple[Integers, Floats]] = [(everyone, point) for point in self.free.points]
        for dictionary in self.free.dictionaries:
            further += dictionary.nearest(fitter.landscape.inputs, toys)
        for rows, points in further:
            before = best.deviance[rows]
            other = fitter.improve(best, toys, rows, points)
            value, gain = other.points[:, column], before - other.deviance
            value = np.where(np.abs(gain) < _EQUAL, np.maximum(value, largest[rows]), value)
            largest[rows] = np.where(gain > -_EQUAL, value, largest[rows])
        has_converged = best.converged.copy()
        fitter.retry(best, toys)
        best.points[has_converged, column] = largest[has_converged]
        return best

    def _fixed(self, values: Sequence[float]) -> Fitter:
        landscape = self.fitter.landscape
        lower, upper = landscape.lower.copy(), landscape.upper.copy()
        lower[self.columns] = upper[self.columns] = values
        fixed = replace(landscape, lower=lower, upper=upper, is_nearby=self.is_warm)
        return replace(self.fitter, landscape=fixed)


def _moved(starts: Starts, fitter: Fitter) -> Starts:
    """With the entries of their dictionaries at the values that the fitter holds fixed."""
    landscape, dictionaries = fitter.landscape, []
    for dictionary in starts.dictionaries:
        points = dictionary.points.clip(landscape.lower, landscape.upper)
        predicted = landscape.theory.predict(points)
        dictionaries.append(replace(dictionary, points=points, predicted=predicted))
    return starts._replace(dictionaries=tuple(dictionaries)) if dictionaries else starts
