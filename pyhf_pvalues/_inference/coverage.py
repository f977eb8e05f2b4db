"""Coverage: how often the asymptotic and the plug-in interval hold the true value.

An interval holds a value exactly where that value's p exceeds 1 − confidence, so no interval need
be found. `coverage_study` finds the side for each simulated experiment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.coverage_study import CoverageCounts, Study
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.interval import checked_confidence, diagnose_confidence
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import analysis_plots
from pyhf_pvalues._report.result import RunFacts, ToyResult, _strict
from pyhf_pvalues._report.rounding import percent, point, with_error
from pyhf_pvalues._report.views import HEADER, Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._statistic.double_toys import DoubleToys
from pyhf_pvalues._statistic.hypothesis import negative_rate, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = 3  # a difference of more Monte Carlo errors is real
_NO_VERDICT = "This run is not precise, so there is no verdict."


@result_stored_as("Coverage", "poi confidence at", counts="_counts")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Coverage(ToyResult):
    """The shares of simulated experiments whose interval holds the true value."""

    poi: str
    confidence: float
    at: dict[str, float]
    """The true values of all parameters."""
    asymptotic: float = field(init=False)
    """For the interval from Wilks' theorem."""
    asymptotic_error: float = field(init=False)
    toys: float = field(init=False)
    """For the plug-in interval, which `interval` gives."""
    toys_error: float = field(init=False)
    n_experiments: int = field(init=False)
    _counts: CoverageCounts

    def __post_init__(self) -> None:
        super().__post_init__()
        counts, own = self._counts, vars(self)
        own["n_experiments"] = counts.experiments
        own["asymptotic"], own["asymptotic_error"] = counts.share(counts.asymptotic)
        own["toys"], own["toys_error"] = counts.share(counts.toys, counts.toys_variance)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"toys": _strict(self.toys)}

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        counts = CoverageCounts.total([each._counts for each in results])
        return replace(results[0], **_fields_from(counts, results[0].confidence, facts))

    @property
    def _intervals(self) -> list[tuple[str, float, float]]:
        return [
            ("plug-in", self.toys, self.toys_error),
            ("asymptotic", self.asymptotic, self.asymptotic_error),
        ]

    def _draw(self, ax: "Axes") -> "Axes":
        return analysis_plots.draw_coverage(ax, self)

    def _describe(self) -> Description:
        verdicts = []
        for name, value, error in self._intervals if self.n_experiments else ():
            finding = "undercovers" if value < self.confidence else "overcovers"
            if abs(value - self.confidence) <= _ERRORS * error:
                finding = "covers as it should, within three Monte Carlo errors"
            verdicts.append(f"The {name} interval {finding}.")
        notes = [
            ("True values", point(self.at, self.poi)),
            ("Experiments", f"{self.n_experiments:,}, all simulated at this one point"),
            *self._run_notes(),
        ]
        return Description(
            f"Coverage of {self.poi} at {percent(self.confidence, 6)} CL: {self.model}",
            HEADER,
            [("coverage", *(with_error(value, error) for _, value, error in self._intervals))],
            notes,
            " ".join(verdicts) if self.precise else _NO_VERDICT,
        )


def coverage(
    model: Model, at: Mapping[str, Any], *, confidence: float = 0.6827, **options: Unpack[Options]
) -> Coverage:
    """How often intervals for the parameter of interest hold its true value.

    Experiments are simulated at one point. Each gets Wilks' interval, and that of `interval`.

    Args:
        at: The true values. Other parameters are at their starts. The observed data play no part.
        options: Those of all toy tests. `rtol` is the goal for the errors, relative to
            `confidence`. The toys are plain ones for any `method`, since no tail is far.

    Example:
        Where 0.6 events are expected, Wilks' 68% interval holds the truth in 33% of cases:

        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s], {"s": pv.Parameter(1, (0, 20))}, [pv.Poisson("n", 0)])
        >>> result = pv.coverage(model.with_poi("s"), {"s": 0.6}, seed=1)
        >>> round(result.asymptotic, 1)
        0.3
    """
    settings = replace(Settings.of(options), method="plain")
    return run_test(_CoverageTest(model, at, checked_confidence(confidence), settings))


_FIRST_STUDY, _SMALLEST_STUDY, _LARGEST_STUDY = 2048, 256, 16384  # in experiments


class _CoverageTest(ToyTest[Coverage]):
    """A row of independent studies, until their experiments together meet the goal."""

    def __init__(
        self, model: Model, at: Mapping[str, Any], confidence: float, settings: Settings
    ) -> None:
        self._poi, self._confidence = require_poi(model, reaches_zero=False)[0], confidence
        if self._poi in (settings.generate_at or {}):
            raise InputError(
                f"Give the true {self._poi!r} in `at`, and leave it out of generate_at."
            )
        self._truth = _true_point(model, at)
        expected = model._theory.predict(self._truth[None], strict=True)[0]
        if finding := negative_rate(model._inputs, expected):
            raise InputError(f"{finding} at the true values. Choose some that keep it positive.")
        measured = np.where(model._inputs.is_count, expected.clip(0), expected)
        super().__init__(
            "coverage",
            [model._with(_measured=measured)],
            settings,
            self._poi,
            confidence,
            self._truth,
        )
        self._studies: list[Study] = []

    def prepare(self, run: Run) -> None:
        (model,), given, truth = self.models, self.settings.generate_at or {}, self._truth
        null = model.fix({self._poi: truth[model._space.index(self._poi)]})
        self._ratio = ratio = ModelRatio(null, model, self.settings.minimizer, truth)
        ratio.null.point_with(given)
        values = replace(null._space, start=np.full(len(truth), np.nan)).point(given)
        self._toys = DoubleToys.of(ratio, truth, values)

    def advance(self, run: Run) -> None:
        run.share(self._toys)
        size, goal = float(_FIRST_STUDY), self.settings.rtol * self._confidence
        while True:
            size = min(size, _LARGEST_STUDY, max(run.toys_left / 64, _SMALLEST_STUDY))
            name = f"study {len(self._studies)} of {int(size)}"
            self._studies.append(study := Study(run, name, self._toys, 1 - self._confidence))
            study.carry_out(int(size))
            counts = self._counts
            if counts.error <= goal:
                return
            size = max(counts.experiments * (1.1 * (counts.error / goal) ** 2 - 1), _SMALLEST_STUDY)
            run.outlook = int(run.n_toys * (1 + size / counts.experiments))

    def conclude(self, run: Run, facts: RunFacts) -> Coverage:
        diagnostics = self._ratio.diagnostics + diagnose_confidence(self._confidence)
        for hypothesis in self._ratio.hypotheses if run.n_failed else ():
            diagnostics += hypothesis.causes_of_failure
        return Coverage(
            **_fields_from(self._counts, self._confidence, facts, diagnostics),
            poi=self._poi,
            confidence=self._confidence,
            at=self.models[0]._space.named(self._truth),
        )

    @property
    def _counts(self) -> CoverageCounts:
        return CoverageCounts.total([CoverageCounts(), *(study.counts for study in self._studies)])


def _true_point(model: Model, at: Mapping[str, Any]) -> Floats:
    if not isinstance(at, Mapping):
        raise InputError(f"at must be a mapping from parameter names to true values, not {at!r}.")
    space = model._space
    truth, (lower, upper) = model._theory.point_at(space, at), space.box
    for index in np.flatnonzero((truth < lower) | (upper < truth)):
        raise InputError(
            f"The true value {truth[index]:g} of {space.names[index]!r} lies outside its range "
            f"({lower[index]:g}, {upper[index]:g}). Choose another, or use bound() or --bound."
        )
    return truth


def _fields_from(
    counts: CoverageCounts,
    confidence: float,
    facts: RunFacts,
    diagnostics: Sequence[Diagnostic] = (),
) -> dict[str, Any]:
    """The fields of a `Coverage` that depend on its run."""
    error = counts.error / confidence if counts.experiments else 1.0
    failures = facts.diagnose_failures(facts.n_failed / max(facts.n_toys, 1) / confidence, error)
    missed = diagnose_error(error, facts.rtol)
    return facts.fields([*missed, *diagnostics, *failures]) | {"_counts": counts}
