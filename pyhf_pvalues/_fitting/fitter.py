"""Fits one hypothesis to a batch of toys: from each of its starts, and again where a fit fails.

Nothing here is random by toy, so that the statistic is a function of a toy's data alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.lockstep import (
    Landscape,
    Minima,
    Minimizer,
    descend_externally,
    descend_in_lockstep,
)

TOY_TOLERANCE = 1e-7
"""The gain in D that a toy's fit may leave unrealised."""

_SAME_MINIMUM = 1e-4  # in D: well above the tolerance, and too small to move any p

# The steps from a failed fit to its next starts, in sigmas. To both sides, since the theory may be
# undefined on one.
_NUDGES = (0, 0.1, -0.2, 0.3)


class Starts(NamedTuple):
    """Where the fits of toys begin."""

    points: Floats
    """Tried for every toy."""
    dictionaries: tuple[Dictionary, ...] = ()
    """From each, the entries nearest to a toy are tried."""

    def also(self, points: Floats, *dictionaries: Dictionary) -> "Starts":
        return Starts(np.vstack([self.points, points]), self.dictionaries + dictionaries)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Minimises D for rows of measured values."""

    landscape: Landscape
    fallback: Floats
    """The model's own start values."""
    minimizer: Minimizer | None = None
    """The user's, in place of the built-in one."""
    is_in_doubt: bool = False
    """The survey of the observed data met its cap, and had found its best minimum only once."""

    @property
    def precision(self) -> float:
        """Fits whose D differs by less have found the same thing."""
        return _SAME_MINIMUM + 30 * self.landscape.theory.noise

    def within(self, lower: Floats, upper: Floats) -> Self:
        """The same, with other ranges of the parameters."""
        return replace(self, landscape=replace(self.landscape, lower=lower, upper=upper))

    def descend(self, measured: Floats, starts: Floats, tolerance: float = TOY_TOLERANCE) -> Minima:
        """One fit for each row of `measured`, from the same row of `starts` or its only one."""
        starts = np.broadcast_to(starts, (len(measured), len(self.fallback)))
        if self.minimizer is not None:
            return descend_externally(self.landscape, measured, starts, self.minimizer)
        descend = self.landscape.theory.own_fit or descend_in_lockstep
        return descend(self.landscape, measured, starts, tolerance)

    def minimise(self, measured: Floats, starts: Starts, first: Floats | None = None) -> Minima:
        """The best minimum for each toy. `first` holds one more start for each.

        Parameters that the landscape holds stay where a toy's first start has them.
        """
        candidates = [*([] if first is None else [first]), *starts.points]
        best = self.descend(measured, candidates[0])
        for start in candidates[1:]:
            self.improve(best, measured, np.arange(len(measured)), start)
        for dictionary in starts.dictionaries:
            for rows, points in dictionary.nearest(self.landscape.inputs, measured):
                self.improve(best, measured, rows, points)
        self.retry(best, measured)
        return best

    def retry(self, best: Minima, measured: Floats) -> None:
        """Start failed fits again from nearby, and from the model's own start values."""
        direction = np.random.default_rng(1).normal(size=len(self.fallback)) * self.landscape.scale
        for nudge in (*_NUDGES, None):
            if not len(rows := np.flatnonzero(~best.converged)):
                return
            before = best.take(rows)
            near = self.fallback if nudge is None else before.points + nudge * direction
            starts = np.where(np.isfinite(before.deviance[:, None]), near, self.fallback)
            other = self.improve(best, measured, rows, starts)
            # At a kink no fit can prove its convergence, but two that meet there do. Only a nudge
            # is sure to take another path: the model's own start values may have been tried.
            if nudge:
                best.converged[rows[self._agree(before, other)]] = True

    def improve(self, best: Minima, measured: Floats, rows: Integers, starts: Floats) -> Minima:
        """Fit `rows` again, and keep what is better. Returns the new fits."""
        before = best.take(rows)
        if held := self.landscape.held:
            starts = np.where(np.isin(np.arange(len(self.fallback)), held), before.points, starts)
        other = self.descend(measured[rows], starts)
        is_better = other.deviance < before.deviance
        best.put(rows[is_better], other.take(is_better))
        is_confirmed = self._agree(before, other) & (before.converged | other.converged)
        best.converged[rows[is_confirmed]] = True
        return other

    def _agree(self, first: Minima, second: Minima) -> Mask:
        with np.errstate(invalid="ignore"):
            return np.abs(first.deviance - second.deviance) < self.precision
