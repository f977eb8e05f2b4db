"""Feldman-Cousins intervals, with the nuisance parameters profiled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._errors import ImpossibleDataError, InputError
from pyhf_pvalues._fitting.dictionary import spread
from pyhf_pvalues._formulae import log_chi2_tail
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.scanning import (
    Crossing,
    Edge,
    Scan,
    Tested,
    in_sigmas,
    smooth_crossing,
)
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import scan_plots, verdicts
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._report.rounding import percent, rounded, with_error
from pyhf_pvalues._report.views import HEADER, Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings, require_between
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.resampling import REPLICAS, log_tail_replicas
from pyhf_pvalues._sampling.sampler import open_stream
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IMPOSSIBLE = 200.0  # stands for an infinite statistic, so that curves can be interpolated
_STARTS = 16  # of the search for separate solutions
_FIRST_STEPS = (1.0, 1.5, 0.66, 0.33)  # in units of the asymptotic interval


@result_stored_as(
    "Interval",
    "poi confidence best_fit lower lower_error upper upper_error lower_asymptotic upper_asymptotic "
    "scan",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Interval(ToyResult):
    """A Feldman-Cousins interval."""

    poi: str
    confidence: float
    best_fit: float
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    lower_asymptotic: float
    upper_asymptotic: float
    scan: tuple[dict[str, Any], ...]
    """The points tried, ascending: poi, p, p_error and p_asymptotic."""

    _FROM_FITS = ("lower_asymptotic", "upper_asymptotic")

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        raise InputError(f"The runs of {facts.test!r} try different points, and cannot be merged.")

    def _draw(self, ax: "Axes") -> "Axes":
        return scan_plots.draw_interval(ax, self)

    def _describe(self) -> Description:
        ends = [
            ("lower end", self.lower, self.lower_error, self.lower_asymptotic),
            ("upper end", self.upper, self.upper_error, self.upper_asymptotic),
        ]
        width = self.upper - self.lower
        discrepancies = [verdicts.Discrepancy.of_values(*end, size=width) for end in ends]
        conventions = "Feldman-Cousins: the interval spans all accepted values. "
        notes = [
            ("Best fit", f"{self.poi} = {rounded(self.best_fit)}"),
            ("Conventions", conventions + verdicts.of_scan(self.poi)),
            *self._run_notes(),
        ]
        return Description(
            f"Interval for {self.poi} at {percent(self.confidence, 6)} CL: {self.model}",
            HEADER,
            [(name, with_error(toys, error), rounded(other)) for name, toys, error, other in ends],
            notes,
            verdicts.judge(discrepancies) if self.precise else verdicts.NOT_PRECISE,
        )


def interval(model: Model, confidence: float = 0.6827, **options: Unpack[Options]) -> Interval:
    """The hull of the values of the parameter of interest that are not rejected.

    Args:
        options: As for `compare`. `rtol` is relative to the interval's width.
    """
    settings = Settings.of(options)
    require_between("confidence", confidence, 0, 1, "such as 0.6827 or 0.95")
    return run_test(_IntervalTest(model, float(confidence), settings))


def _solutions(best: Hypothesis, index: int, level: float) -> tuple[Floats, Floats]:
    """The best fit, then other minima along the parameter that toys might accept.

    Also returns how much worse each is, in sigmas.
    """
    landscape, optimum = best.fitter.landscape, best.optimum
    starts = spread(landscape, optimum.point, np.array([index]), _STARTS)[0]
    found = best.fitter.descend(np.tile(best.model._measured, (_STARTS, 1)), starts)
    rises = np.sqrt(np.maximum(found.deviance - optimum.deviance, 0))
    points, kept = [optimum.point], [0.0]
    for row in np.argsort(rises)[: np.sum(rises < in_sigmas(math.log(level)) + 1.5)]:
        gap = np.abs(np.array(points)[:, index] - found.points[row, index]).min()
        if found.converged[row] and gap > landscape.scale[index]:
            points.append(found.points[row])
            kept.append(rises[row])
    return np.array(points), np.array(kept)


class _Point(NamedTuple):
    streams: Sequence[Tested]

    def log_p(self) -> Floats:
        if not self.streams:
            return np.full((REPLICAS + 1, 1), -_IMPOSSIBLE / 2)
        (stream,) = self.streams
        return log_tail_replicas(stream.toys, stream.goal.threshold, stream.tail())[:, None]


class _IntervalTest(ToyTest[Interval]):
    def __init__(self, model: Model, confidence: float, settings: Settings) -> None:
        self._poi, *self._ends = require_poi(model, reaches_zero=False)
        super().__init__("interval", [model], settings, self._poi, confidence)
        self._confidence = confidence

    def prepare(self, run: Run) -> None:
        (model,), settings, confidence, ends = (
            self.models,
            self.settings,
            self._confidence,
            self._ends,
        )
        best, index = Hypothesis.of(model, settings.minimizer), model._space.index(self._poi)
        if self._poi in (settings.generate_at or {}):
            raise InputError(
                f"The interval sets {self._poi!r} itself. Leave it out of generate_at."
            )
        best.point_with(settings.generate_at)
        solutions, rises = _solutions(best, index, 1 - confidence)
        self._solutions = solutions[:, index].tolist()
        self._confidence, self._best = confidence, self._solutions[0]
        self._comparison = cache(partial(self._compare, solutions))
        accepted = solutions[rises < in_sigmas(math.log(1 - confidence)), index]
        step = float(best.fitter.landscape.scale[index])
        self._asymptotic = [
            self._asymptotic_end(float(origin), end, step)
            for origin, end in zip((accepted.min(), accepted.max()), ends, strict=True)
        ]
        guesses = [
            each if math.isfinite(each) else self._best + math.copysign(step, each)
            for each in self._asymptotic
        ]
        self._edges = [Edge(0, *pair, has_islands=True) for pair in zip(ends, guesses, strict=True)]
        self._scan = Scan(self._best, 1 - confidence, self._open)

    def advance(self, run: Run) -> None:
        def goals(crossings: list[Crossing]) -> list[tuple[float, float]]:
            return 2 * [(run.settings.rtol * self._width(crossings), math.inf)]

        lower, upper = (edge.end for edge in self._edges)
        reaches = [edge.guess - self._best for edge in self._edges]
        values = self._best + np.outer(_FIRST_STEPS, reaches).ravel()
        self._scan.search(
            run, self._edges, [*values.clip(lower, upper).tolist(), *self._solutions], goals
        )

    def conclude(self, run: Run, facts: RunFacts) -> Interval:
        lower, upper = crossings = [self._scan.crossing(edge) for edge in self._edges]
        comparisons = filter(None, map(self._comparison, self._scan.points))
        found = [diagnostic for each in comparisons for diagnostic in each.diagnostics]
        reached = f"The interval reaches the end of the range of {self._poi!r}, at"
        found += [
            diagnose("range-reached", f"{reached} {each.value:g}.")
            for each in crossings
            if each.is_at_end and each.value != 0
        ]
        found += diagnose_error(max(lower.error, upper.error) / self._width(crossings), facts.rtol)
        return Interval(
            **facts.fields(found + self._scan.diagnose_failures(facts)),
            poi=self._poi,
            confidence=self._confidence,
            best_fit=self._best,
            lower=lower.value,
            lower_error=lower.error,
            upper=upper.value,
            upper_error=upper.error,
            lower_asymptotic=self._asymptotic[0],
            upper_asymptotic=self._asymptotic[1],
            scan=tuple(map(self._row, self._scan.points)),
        )

    def _width(self, crossings: Sequence[Crossing]) -> float:
        """Of the part that is finite. An interval that is one point is judged by Wilks' width."""
        found = [abs(each.value - self._best) for each in crossings if math.isfinite(each.value)]
        return max(sum(found), 0.1 * (self._edges[1].guess - self._edges[0].guess))

    def _compare(self, solutions: Floats, value: float) -> ModelRatio | None:
        """None for a value that cannot give the data, as no signal where there is no background."""
        (model,) = self.models
        try:
            null = model.fix({self._poi: value})
            return ModelRatio(null, model, self.settings.minimizer, *solutions)
        except ImpossibleDataError:
            return None

    def _statistic(self, value: float) -> float:
        comparison = self._comparison(value)
        return max(comparison.difference, 0.0) if comparison else _IMPOSSIBLE

    def _open(self, run: Run, value: float) -> _Point:
        if (comparison := self._comparison(value)) is None:
            return _Point([])
        experiment = comparison.experiment(comparison.null.point_with(run.settings.generate_at))
        goal = Goal(self._statistic(value), run.settings.rtol, has_pilot=False)
        return _Point([Tested(open_stream(run, f"null@{value!r}", experiment, goal), goal)])

    def _asymptotic_end(self, origin: float, end: float, step: float) -> float:
        """By Wilks' theorem, within the range."""
        level, rise = 1 - self._confidence, lambda value: math.sqrt(self._statistic(value))
        crossing = smooth_crossing(rise, level, origin, end, step)
        return end if crossing is None else crossing

    def _row(self, value: float) -> dict[str, Any]:
        p = np.exp(np.minimum(self._scan.log_p(value)[:, 0], 0))
        asymptotic = float(np.exp(log_chi2_tail(self._statistic(value), 1)))
        return {
            "poi": value,
            "p": float(p[0]),
            "p_error": float(p[1:].std()),
            "p_asymptotic": asymptotic,
        }
