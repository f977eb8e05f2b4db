"""CLs at one value of the parameter of interest, with its expected band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._inference.band import Outcomes, outruns
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.inversion import tails
from pyhf_pvalues._inference.inversion.construction import Ensemble, has_likelihood
from pyhf_pvalues._inference.inversion.tails import Probability
from pyhf_pvalues._inference.signal_test import (
    HYPOTHESES,
    CLsToys,
    PooledTest,
    SignalTest,
    as_ensemble,
    fit_background,
    shortfall,
)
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
    diagnose_error,
    diagnose_tails,
    estimate_tail,
    joined,
    lowest_hit,
)
from pyhf_pvalues._statistic.hybrid import HYBRID_WORDING
from pyhf_pvalues._statistic.hypothesis import require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result_stored_as(
    "Exclusion",
    "poi poi_test statistic cls cls_error clsb clsb_error clb clb_error is_upper_bound expected "
    "nuisances expected_error cls_asymptotic clsb_asymptotic clb_asymptotic expected_asymptotic "
    "generated_at toys",
    asimov="_asimov",
    is_at_fit="_is_at_fit",
    is_pooled="_is_pooled",
    level="_level",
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
    nuisances: str = "plug-in"
    _is_at_fit: bool = True
    """The toys come from the fits to the data, for which the formulae stand."""
    _is_pooled: bool = False
    """Both hypotheses have the same toys, with other weights."""
    _level: float | None = None
    """Within a grid, the level near which alone `rtol` holds."""

    _FROM_FITS = ("statistic",)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        first, sets = results[0], [each.toys for each in results]
        toys = {name: joined([each[name] for each in sets], first.statistic) for name in HYPOTHESES}
        is_pooled = all(each._is_pooled for each in results if len(each.toys["signal"]))
        return replace(first, **_fields_from(toys, first.statistic, is_pooled, first._level, facts))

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
        ending = HYBRID_WORDING if self.nuisances == "hybrid" else verdicts.ONE_POINT
        if self._level:
            conventions = f"The goal holds only near CLs = {rounded(self._level)}. {conventions}"
        notes = [
            ("Statistic", f"{'qtilde' if self._asimov[1] else 'q'} = {rounded(self.statistic)}"),
            ("Signal at", point(self.generated_at["signal"], first=self.poi)),
            ("Background at", point(self.generated_at["background"], first=self.poi)),
            ("Conventions", conventions + ending),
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
        options: Those of all toy tests; `nuisances` may be "hybrid". `generate_at` sets nuisance
            parameters for both hypotheses, or for each under the keys "signal" and "background".

    Example:
        With no event seen, a signal of 2.5 events has CLs = exp(−2.5). The formula excludes it:

        >>> import pyhf_pvalues as pv
        >>> signal = pv.Parameter(1, bounds=(0, 30))
        >>> model = pv.Model(lambda s: [s + 0.5], {"s": signal}, [pv.Poisson("n", 0)], poi="s")
        >>> result = pv.exclusion(model, 2.5, rtol=0.02, seed=1)
        >>> round(result.cls, 2), round(result.cls_asymptotic, 2)
        (0.08, 0.04)
    """
    settings = Settings.of(options, ["hybrid"])
    return run_test(ExclusionTest(model, finite_number(poi_test, "poi_test"), settings))


def exclusion_near(model: Model, level: float, **options: Unpack[Options]) -> Exclusion:
    """For a grid: `rtol` holds within a factor of 3 of `level`, and elsewhere its side is sure."""
    return run_test(ExclusionTest(model, 1.0, Settings.of(options, ["hybrid"]), level))


class ExclusionTest(ToyTest[Exclusion]):
    """CLs from a pool of toys where one will do, and otherwise from the sampler."""

    signal: CLsToys

    def __init__(
        self, model: Model, value: float, settings: Settings, level: float | None = None
    ) -> None:
        poi, _, _ = require_poi(model, reaches_zero=True)
        super().__init__("exclusion", [model], settings, poi, value)
        self._value, self._level = value, level

    def prepare(self, run: Run) -> None:
        (model,), settings, value = self.models, self.settings, self._value
        may_pool = settings.method == "geometric" and has_likelihood(model._inputs) and value > 0
        may_pool &= settings.nuisances != "hybrid"
        if may_pool and not run.ledger.streams:  # toys that the sampler has stored are extended
            self.signal = pooled = PooledTest(model, value, settings, self._level)
            if not pooled.needs_sampler:
                return
        background = fit_background(model, settings)
        self.signal = SignalTest(background, model, value, settings, toys_for_band=0.3)

    def advance(self, run: Run) -> None:
        self.signal.advance(run)

    def conclude(self, run: Run, facts: RunFacts) -> Exclusion:
        signal, asimov, named = self.signal, self.signal.asimov, self.signal.model._space.named
        clsb_asymptotic, clb_asymptotic = np.exp(asimov.log_tails(signal.statistic)).tolist()
        how = isinstance(signal, PooledTest), self._level
        return Exclusion(
            **_fields_from(signal.toys(run), signal.statistic, *how, facts, signal.diagnose(run)),
            poi=signal.poi,
            poi_test=signal.value,
            statistic=signal.statistic,
            cls_asymptotic=asimov.cls(signal.statistic),
            clsb_asymptotic=clsb_asymptotic,
            clb_asymptotic=clb_asymptotic,
            expected_asymptotic=tuple(asimov.expected().tolist()),
            generated_at={name: named(at) for name, at in signal.points.items()},
            _asimov=(asimov.statistic, asimov.is_tilde),
            nuisances=self.settings.nuisances,
            _is_at_fit=not self.settings.generate_at,
            _best_poi=(signal.poi, signal.best_fit),
        )


def log_cls(clsb: Tail, clb: Tail) -> float:
    """Without a hit under the background, nothing is excluded."""
    return 0.0 if clb.is_upper_bound else min(clsb.log_p - clb.log_p, 0.0)


class _CLsEstimate(NamedTuple):
    """All that the toys say, whether they come from a pool or from the sampler."""

    clsb: Probability
    clb: Probability
    cls: Probability
    is_upper_bound: bool
    band: Floats
    band_error: Floats
    diagnostics: list[Diagnostic]


def _fields_from(
    toys: dict[str, Toys],
    statistic: float,
    is_pooled: bool,
    level: float | None,
    facts: RunFacts,
    more: Sequence[Diagnostic] = (),
) -> dict[str, Any]:
    """The fields of an `Exclusion` that depend on its run."""
    if is_pooled and len(toys["signal"]):
        estimate = _of_pool(as_ensemble(toys, statistic), facts.rtol, level)
    else:
        estimate = _of_streams(toys, statistic, facts.rtol)
    clsb, clb, cls = estimate[:3]
    error = max(cls.error / max(cls.value, 1e-300), facts.rtol / 2)
    failures = facts.diagnose_failures(cls.failed_share, error)
    return facts.fields([*estimate.diagnostics, *more, *failures]) | {
        "toys": toys,
        "cls": cls.value,
        "cls_error": cls.error,
        "clsb": clsb.value,
        "clsb_error": clsb.error,
        "clb": clb.value,
        "clb_error": clb.error,
        "is_upper_bound": estimate.is_upper_bound,
        "expected": tuple(estimate.band.tolist()),
        "expected_error": tuple(estimate.band_error.tolist()),
        "_is_pooled": is_pooled,
        "_level": level,
    }


def _of_pool(toys: Ensemble, rtol: float, level: float | None) -> _CLsEstimate:
    clsb, clb, cls, band = (
        tails.tail(toys, 0),
        tails.tail(toys, 1),
        tails.cls(toys),
        tails.band(toys),
    )
    found = []
    if shortfall(cls, rtol, level) > 1:
        found = diagnose_error(cls.error / max(cls.value, 1e-300), rtol) or [diagnose("heavy-toys")]
    if cls.value == cls.error == 0:
        found.append(diagnose("underflow", is_serious=False))
    if is_bound := cls.value == 0 < cls.error:  # at 95% confidence, three more toys
        clsb, cls = (Probability(min(3 * each.error, 1), each.error) for each in (clsb, cls))
    return _CLsEstimate(clsb, clb, cls, is_bound, band[tails.ESTIMATE], tails.error_of(band), found)


def _of_streams(toys: dict[str, Toys], statistic: float, rtol: float) -> _CLsEstimate:
    clsb, clb = both = [estimate_tail(toys[name], statistic, floor=0) for name in HYPOTHESES]
    logarithm, error = log_cls(clsb, clb), math.hypot(clsb.relative_error, clb.relative_error)
    value, found = math.exp(logarithm), diagnose_tails(both, rtol)
    if value == 0:
        finding = f"CLs is 10^{logarithm / math.log(10):.2f}, too small for a float."
        found.append(diagnose("underflow", finding, is_serious=False))
    if outruns(toys["background"], toys["signal"]):
        found.append(diagnose("band-is-bound"))
    band = Outcomes.of(toys["signal"], toys["background"]).band()
    return _CLsEstimate(
        Probability(clsb.p, clsb.error),
        Probability(clb.p, clb.error),
        Probability(value, value * error, failed_share=clsb.failed_share + clb.failed_share),
        clsb.is_upper_bound or clb.is_upper_bound,
        band[0],
        band[1:].std(axis=0),
        found,
    )
