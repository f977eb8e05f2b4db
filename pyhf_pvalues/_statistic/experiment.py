"""A toy's way from standardised data t to its statistic.

    x = the measured values that t stands for,    S = min D_null(x) − min D_alternative(x).

The gradient of S needs no further fit. At a minimum D does not change with the parameters, so
∂S/∂x is the difference of ∂D/∂x at the two best fits (the envelope theorem).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._fitting.multistart import check_starts, may_have_local_minima
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._sampling.experiment import Hints, Outcome
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._statistic.shared_data import ModelView

# Of the toys in a multistart check, each of which is fitted some ten times.
_CHECKED_SECONDS, _FEWEST_CHECKED = 0.5, 32


class ToyFit(NamedTuple):
    """How toys are fitted with one of the two models."""

    fitter: Fitter
    starts: Starts
    view: ModelView

    def also_from(self, points: Floats, entries: Floats | None = None) -> "ToyFit":
        """With more starts, and with a dictionary of these `entries`."""
        more = [] if entries is None or not len(entries) else [entries]
        dictionaries = (Dictionary.over(self.fitter.landscape, each) for each in more)
        return self._replace(starts=self.starts.also(points, *dictionaries))


class Ceiling(NamedTuple):
    """The null's value of a parameter on which an upper limit is set. A fit above it has S = 0."""

    column: int
    value: float


@dataclass(frozen=True, eq=False)
class ToyExperiment:
    """The sampler's `Experiment` for a likelihood ratio, with toys from one point of the null."""

    inputs: InputFunction
    truth: Floats
    """The prediction that the toys are generated from."""
    null: ToyFit
    alternative: ToyFit | None
    """None for the saturated model."""
    is_nested: bool
    floor: float
    """The least value of the statistic: 0, or −∞ for a signed one."""
    hints: Callable[[float], Hints]
    ceiling: Ceiling | None = None
    above: ToyFit | None = None
    """The alternative above the ceiling, where it may have a minimum as good as one below."""

    @cached_property
    def space(self) -> NormalSpace:
        return NormalSpace(np.where(self.inputs.is_count, self.truth, 0))

    @property
    def seconds(self) -> float:
        slowdown = 1 if self.null.fitter.minimizer is None else 100
        return 1e-5 + slowdown * sum(side.fitter.landscape.theory.seconds for side in self._sides)

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome:
        measured = self._measured(data)
        null = self.null.fitter.minimise(self.null.view.own(measured), self.null.starts)
        statistic, converged, rival = null.deviance, null.converged, measured
        is_above = np.zeros(len(data), bool)
        if self.alternative:
            fitter, starts, view = self.alternative
            # From the null's own minimum, a nested alternative cannot end above it.
            best = fitter.minimise(
                view.own(measured), starts, null.points if self.is_nested else None
            )
            is_above = self._is_above(measured, null, best)
            with np.errstate(invalid="ignore"):
                statistic = np.where(is_above, 0, null.deviance - best.deviance)
            converged = converged & best.converged
            rival = view.embed(best.predicted, measured) if with_gradient else rival
        gradient = data[:, :0]
        if with_gradient:
            fitted = self.null.view.embed(null.predicted, measured)
            gradient = self.inputs.contrast(fitted, rival, self.truth, data)
            gradient[is_above] = 0
        # A toy that neither model can explain counts as a hit, which errs towards a larger p.
        return Outcome(np.where(np.isnan(statistic), np.inf, statistic), ~converged, gradient)

    @property
    def may_miss_minima(self) -> bool:
        """The check would not tell what a user's own minimiser misses."""
        return self.null.fitter.minimizer is None and any(
            may_have_local_minima(side.fitter.landscape, side.fitter.fallback)
            for side in self._sides
        )

    def missing_starts(
        self, data: Floats, weight: Floats, tolerance: float
    ) -> tuple[tuple[Floats, ...], float]:
        """The multistart check of both fits: what `with_starts` should add, and the bias left."""
        rows = np.argsort(-weight)[: max(int(_CHECKED_SECONDS / self.seconds), _FEWEST_CHECKED)]
        measured, points, entries, bias = self._measured(data[rows]), [], [], 0.0
        for side in self._sides:
            (fitter, starts, view), first = side, None
            if side is not self.null and self.is_nested:
                first = self.null.fitter.minimise(measured, self.null.starts).points
            check = check_starts(
                fitter, view.own(measured), weight[rows], starts, first=first, tolerance=tolerance
            )
            points.append(check.starts.points[len(starts.points) :])
            added = check.starts.dictionaries[len(starts.dictionaries) :]
            entries.append(np.vstack([starts.points[:0], *(each.points for each in added)]))
            bias += check.bias
        return (*points, *entries), bias

    def with_starts(self, starts: tuple[Floats, ...]) -> Self:
        """`starts` has more points for each hypothesis, and may then have dictionary entries."""
        if not starts:
            return self
        n_sides = len(self._sides)
        sides = [side.also_from(*starts[at::n_sides]) for at, side in enumerate(self._sides)]
        changes: dict[str, Any] = dict(zip(("null", "alternative", "above"), sides, strict=False))
        return replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        """Workers only evaluate, and the hints would drag the whole comparison along."""
        return vars(self) | {"hints": None}

    @property
    def _sides(self) -> list[ToyFit]:
        return [side for side in (self.null, self.alternative, self.above) if side]

    def _is_above(self, measured: Floats, null: Minima, best: Minima) -> Mask:
        """Whether the best fit, or one as good, lies above the ceiling."""
        if self.ceiling is None:
            return np.zeros(len(measured), bool)
        is_above = best.points[:, self.ceiling.column] > self.ceiling.value
        if self.above and len(rows := np.flatnonzero(~is_above)):
            fitter, starts, view = self.above
            other = fitter.minimise(view.own(measured[rows]), starts, null.points[rows])
            is_above[rows] = other.deviance < best.deviance[rows] + fitter.precision
        return is_above

    def _measured(self, data: Floats) -> Floats:
        """The measured values x of standardised data t."""
        is_few = np.zeros(self.space.size, bool)
        is_few[self.space.counts] = True
        measured = self.inputs.from_normal(self.truth, data, skip=is_few)
        measured[:, is_few] = self.space.events(data)
        return measured
