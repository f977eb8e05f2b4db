"""CLs at one value of the parameter of interest, with its expected band."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._inference.band import Outcomes, outruns
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.signal_test import HYPOTHESES, SignalTest, fit_background
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._report import toy_plots, verdicts
from pyhf_pvalues._report.result import BAND_LABELS, Band, RunFacts, ToyResult
from pyhf_pvalues._report.rounding import point, rounded, with_error
from pyhf_pvalues._report.views import HEADER, Description, Row
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._sampling.estimator import (
    Tail,
    Toys,
    diagnose_tails,
    estimate_tail,
    joined,
    lowest_hit,
)
from pyhf_pvalues._sampling.sampler import diagnose_pilots, sample_tails
from pyhf_pvalues._sampling.stream import toys_of
from pyhf_pvalues._statistic.hypothesis import require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result_stored_as(
    "Exclusion",
    "poi poi_test statistic cls cls_error clsb clsb_error clb clb_error is_upper_bound expected "
    "expected_error cls_asymptotic clsb_asymptotic clb_asymptotic expected_asymptotic "
    "generated_at toys",
    asimov="_asimov",
    is_at_fit="_is_at_fit",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exclusion(ToyResult):
    """CLs = CLs+b / CLb at one value of the parameter of interest."""

    poi: str
    poi_test: float
    statistic: float
    cls: float
    cls_error: float
    clsb: float
    """The probability that the statistic reaches the observed one, with the signal."""
    clsb_error: float
    clb: float
    """The same without the signal."""
    clb_error: float
    is_upper_bound: bool
    """No signal toy reached the statistic, and CLs is a bound."""
    expected: Band
    expected_error: Band
    cls_asymptotic: float
    clsb_asymptotic: float
    clb_asymptotic: float
    expected_asymptotic: Band
    generated_at: dict[str, dict[str, float]]
    """For "signal" and "background", as are the `toys`."""
    toys: dict[str, Toys]
    _asimov: tuple[float, bool]
    """The fields of the asymptotic formulae's `Asimov`."""
    _is_at_fit: bool = True
    """The toys come from the fits to the data, for which the formulae stand."""

    _FROM_FITS = ("statistic",)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        statistic = results[0].statistic
        toys = {
            name: joined([each.toys[name] for each in results], statistic) for name in HYPOTHESES
        }
        return replace(results[0], **_fields_from(toys, statistic, facts))

    def _draw(self, ax: "Axes") -> "Axes":
        return toy_plots.draw_hypotheses(ax, self)

    def _describe(self) -> Description:
        is_bound = self.is_upper_bound
        rows = [
            _row("CLs", self.cls, self.cls_error, self.cls_asymptotic, is_bound),
            _row("CLs+b", self.clsb, self.clsb_error, self.clsb_asymptotic, is_bound),
            _row("CLb", self.clb, self.clb_error, self.clb_asymptotic),
            *map(_row, BAND_LABELS, self.expected, self.expected_error, self.expected_asymptotic),
        ]
        conventions = "The band is of CLs. All values are for these two points, "
        notes = [
            ("Statistic", f"{'qtilde' if self._asimov[1] else 'q'} = {rounded(self.statistic)}"),
            ("Signal at", point(self.generated_at["signal"], first=self.poi)),
            ("Background at", point(self.generated_at["background"], first=self.poi)),
            ("Conventions", conventions + verdicts.ONE_POINT),
            *self._run_notes(),
        ]
        title = f"Exclusion test of {self.poi} = {rounded(self.poi_test, 6)}: {self.model}"
        return Description(title, HEADER, rows, notes, self._verdict())

    def _verdict(self) -> str:
        if self.is_upper_bound:
            return verdicts.ONLY_A_BOUND
        if self.cls == 1 and lowest_hit(self.statistic) <= 0:
            return verdicts.at_zero("CLs", self.cls_asymptotic)
        if not (self.precise and self._is_at_fit):
            return verdicts.ANOTHER_POINT if self.precise else verdicts.NOT_PRECISE
        if self.cls == 0:
            return (
                "CLs is too small to compare with the formula. The signal is excluded at any level."
            )
        log_asymptotic = math.log(self.cls_asymptotic) if self.cls_asymptotic else -math.inf
        logs = math.log(self.cls), self.cls_error / self.cls, log_asymptotic
        return verdicts.judge([verdicts.Discrepancy.of_logs("observed CLs", *logs)])


def _row(label: str, toys: float, error: float, asymptotic: float, is_bound: bool = False) -> Row:
    def shown(value: float, error: float = 0.0) -> str:
        if value == 0:  # it has underflowed
            return "< 1e-300"
        return with_error(value, error) if error else rounded(value, 3)

    return label, f"< {rounded(toys, 2)}" if is_bound else shown(toys, error), shown(asymptotic)


def exclusion(model: Model, poi_test: float = 1.0, **options: Unpack[Options]) -> Exclusion:
    """CLs, with its expected band, for the parameter of interest at `poi_test`.

    The statistic is q̃ where the parameter's lower bound is 0, and q where it is below
    (arXiv:1007.1727, eqs. 16 and 14).

    Args:
        options: As for `compare`. `generate_at` sets nuisance parameters for both hypotheses,
            or for each under the keys "signal" and "background".
    """
    settings = Settings.of(options)
    return run_test(ExclusionTest(model, finite_number(poi_test, "poi_test"), settings))


class ExclusionTest(ToyTest[Exclusion]):
    """CLs from two streams of the sampler, one for each hypothesis."""

    def __init__(self, model: Model, value: float, settings: Settings) -> None:
        poi, _, _ = require_poi(model, reaches_zero=True)
        super().__init__("exclusion", [model], settings, poi, value)
        self._value = value

    def prepare(self, run: Run) -> None:
        (model,), settings = self.models, self.settings
        self.signal = SignalTest(fit_background(model, settings), model, self._value, settings)

    def advance(self, run: Run) -> None:
        for_band = min(2 / run.settings.rtol**2, 100_000)
        sample_tails(run, self.signal.experiments(), fewest=for_band)

    def conclude(self, run: Run, facts: RunFacts) -> Exclusion:
        signal, asimov = self.signal, self.signal.asimov
        clsb_asymptotic, clb_asymptotic = np.exp(asimov.log_tails(signal.statistic)).tolist()
        toys = {name: toys_of(run, name) for name in HYPOTHESES}
        diagnostics = [*signal.diagnostics, *diagnose_pilots(run, *HYPOTHESES)]
        return Exclusion(
            **_fields_from(toys, signal.statistic, facts, diagnostics),
            poi=signal.poi,
            poi_test=signal.value,
            statistic=signal.statistic,
            cls_asymptotic=asimov.cls(signal.statistic),
            clsb_asymptotic=clsb_asymptotic,
            clb_asymptotic=clb_asymptotic,
            expected_asymptotic=tuple(asimov.expected().tolist()),
            generated_at={
                name: signal.model._space.named(at) for name, at in signal.points.items()
            },
            _asimov=(asimov.statistic, asimov.is_tilde),
            _is_at_fit=not self.settings.generate_at,
        )


def log_cls(clsb: Tail, clb: Tail) -> float:
    """Without a hit under the background, nothing is excluded."""
    return 0.0 if clb.is_upper_bound else min(clsb.log_p - clb.log_p, 0.0)


def _fields_from(
    toys: Mapping[str, Toys], statistic: float, facts: RunFacts, more: Sequence[Diagnostic] = ()
) -> dict[str, Any]:
    """The fields of an `Exclusion` that depend on its run."""
    clsb, clb = tails = [estimate_tail(toys[name], statistic, floor=0) for name in HYPOTHESES]
    logarithm, error = log_cls(clsb, clb), math.hypot(clsb.relative_error, clb.relative_error)
    band = Outcomes.of(toys["signal"], toys["background"]).band()
    diagnostics = [*diagnose_tails(tails, facts.rtol), *more]
    diagnostics += facts.diagnose_failures(clsb.failed_share + clb.failed_share, error)
    if math.exp(logarithm) == 0:
        finding = f"CLs is 10^{logarithm / math.log(10):.2f}, too small for a float."
        diagnostics.append(diagnose("underflow", finding, is_serious=False))
    if outruns(toys["background"], toys["signal"]):
        diagnostics.append(diagnose("band-is-bound"))
    return facts.fields(diagnostics) | {
        "toys": dict(toys),
        "cls": math.exp(logarithm),
        "cls_error": math.exp(logarithm) * error,
        "clsb": clsb.p,
        "clsb_error": clsb.error,
        "clb": clb.p,
        "clb_error": clb.error,
        "is_upper_bound": clsb.is_upper_bound or clb.is_upper_bound,
        "expected": tuple(band[0].tolist()),
        "expected_error": tuple(band[1:].std(axis=0).tolist()),
    }
