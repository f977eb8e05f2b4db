"""The significance that a search can expect if the signal is there.

Plain toys with the signal give five quantiles of q0, from −2σ to +2σ. Importance-sampled toys of
the background give the p-value of each. Both add to the error.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._report import analysis_plots, verdicts
from pyhf_pvalues._report.result import BAND_LABELS, Band, RunFacts, ToyResult
from pyhf_pvalues._report.rounding import point, rounded, sigmas
from pyhf_pvalues._report.views import HEADER, Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._sampling.estimator import Tail, Toys, estimate_tail, joined
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import diagnose_pilots, open_stream
from pyhf_pvalues._sampling.stream import grow, toys_of
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HYPOTHESES = ("signal", "background")
_LEVELS = special.ndtr(BAND_SIGMAS)
_GOALS = np.array([2, 2, 1, 2, 2])  # in rtol: the band may be twice as rough as its median
_FIRST_TOYS = 1024  # with the signal: they put some twenty beyond each end of the band
_SURE = 3.5  # errors of a quantile's level, over which the change of the significance is taken
_QUANTILE_SHARE, _TAIL_SHARE = 0.85, 0.5  # of the goal: the quantile's error is dearer to lower
_MOST_GROWTH = 4.0  # of the toys between two looks
_PATIENCE = 100  # times the signal toys that a continuous q0 needs, after which a tie is given up
_TRUSTED = 0.2  # the relative error of a tail whose error can be relied on
_HIDDEN = 5.0  # the ratio of two errors at which the smaller could be doubled unnoticed
_HITLESS = 20_000  # background toys without a hit, after which more would not help
_NEAR_BOUND = 0.5  # a signal above this share of its upper bound leaves its toys too little room


class _Estimate(NamedTuple):
    """The five significances, and what their errors come from."""

    significance: Floats
    quantile_error: Floats
    tail_error: Floats
    tails: list[Tail]

    @classmethod
    def of(cls, signal: Toys, background: Toys) -> Self:
        """The error of a quantile is from the order statistics about it, since counts make steps.

        A bootstrap would often miss a step that is two errors away.
        """
        if not (len(signal) and len(background)):
            unknown = np.full(len(_LEVELS), np.nan)
            return cls(unknown, unknown, unknown, [])
        spread = _SURE * np.sqrt(_LEVELS * (1 - _LEVELS) / len(signal))
        rows = [_quantiles(signal, _LEVELS + side * spread) for side in (0, -1, 1)]
        tails = [[estimate_tail(background, each, floor=0) for each in row] for row in rows]
        log_p = np.array([[tail.log_p for tail in row] for row in tails])
        relative = np.array([tail.relative_error for tail in tails[0]])
        middle, *ends = _in_sigmas(log_p)
        tail_error = _in_sigmas(log_p[0] - np.log1p(relative)) - middle
        return cls(middle, np.abs(ends - middle).max(axis=0) / _SURE, tail_error, tails[0])

    @property
    def error(self) -> Floats:
        return np.asarray(np.hypot(self.quantile_error, self.tail_error))

    def goals(self, rtol: float) -> Floats:
        return np.asarray(rtol * _GOALS * max(self.significance[2], 1))

    @property
    def distrust(self) -> float:
        """Above 1, the factor by which the background's toys must grow for a reliable error.

        A rough tail will do where the quantile's error is so much larger as to hide its own.
        """
        is_hidden = _HIDDEN * self.tail_error < self.quantile_error
        pairs = zip(self.tails, is_hidden, strict=True)
        return max(tail.shortfall(_TRUSTED) / (_HIDDEN if hidden else 1) for tail, hidden in pairs)

    def diagnose(self, rtol: float) -> list[Diagnostic]:
        if not self.tails or any(tail.is_upper_bound for tail in self.tails):
            return [diagnose("no-hit")]
        is_missed = bool((self.error > self.goals(rtol)).any())
        return [diagnose("goal-missed")] * is_missed + [diagnose("heavy-toys")] * (
            self.distrust > 1
        )


def _quantiles(toys: Toys, levels: Floats) -> Floats:
    weights, levels = np.exp(toys.log_weight), levels.clip(0, 1)
    return np.asarray(np.quantile(toys.statistic, levels, weights=weights, method="inverted_cdf"))


def _in_sigmas(log_p: Floats) -> Floats:
    return np.asarray(np.maximum(-special.ndtri_exp(log_p), 0.0))


@result_stored_as(
    "ExpectedSignificance",
    "poi poi_true expected expected_error expected_asymptotic is_lower_bound generated_at toys",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExpectedSignificance(ToyResult):
    """The one-sided significances of five outcomes with the signal. No excess counts as 0."""

    poi: str
    poi_true: float
    expected: Band
    """At the quantiles of q0 with the signal, from −2σ to +2σ."""
    expected_error: Band
    """It covers the noise of each quantile, and of its p-value."""
    expected_asymptotic: Band
    """The root of q0 of the Asimov data, plus −2 to +2."""
    is_lower_bound: tuple[bool, ...]
    """No background toy reached that outcome, so its significance is only a bound."""
    generated_at: dict[str, dict[str, float]]
    """For "signal" and "background", as are the `toys`."""
    toys: dict[str, Toys]

    _FROM_FITS = ("expected_asymptotic",)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        signal = sum((each.toys["signal"] for each in results), Toys())
        highest = float(_quantiles(signal, _LEVELS)[-1]) if len(signal) else 0.0
        background = joined([each.toys["background"] for each in results], highest)
        toys = {"signal": signal, "background": background}
        return replace(results[0], **_fields_from(toys, facts))

    def _draw(self, ax: "Axes") -> "Axes":
        return analysis_plots.draw_sensitivity(ax, self)

    def _describe(self) -> Description:
        columns = self.expected, self.expected_error, self.is_lower_bound, self.expected_asymptotic
        rows = [
            (label, sigmas(value, error, above=is_bound), sigmas(asymptotic))
            for label, value, error, is_bound, asymptotic in zip(BAND_LABELS, *columns, strict=True)
        ]
        conventions = (
            "Significances are one-sided, and 0 for no excess. They are for these points, "
        )
        notes = [
            ("Signal at", point(self.generated_at["signal"], first=self.poi)),
            ("Background at", point(self.generated_at["background"], first=self.poi)),
            ("Conventions", conventions + verdicts.ONE_POINT),
            *self._run_notes(),
        ]
        median = self.expected[2], self.expected_error[2], self.expected_asymptotic[2]
        difference = verdicts.Discrepancy.of_values("median", *median, size=max(median[0], 1))
        verdict = verdicts.judge([difference]) if self.precise else verdicts.NOT_PRECISE
        title = f"Expected significance of {self.poi} = {rounded(self.poi_true, 6)}: {self.model}"
        return Description(title, HEADER, rows, notes, verdict)


def expected_significance(
    model: Model, poi_true: float = 1.0, **options: Unpack[Options]
) -> ExpectedSignificance:
    """The significance that `discovery` would find, if the parameter of interest were `poi_true`.

    Toys come from the fits to the data at 0 and at `poi_true`. To keep the data out, give a model
    made by `Model.blind` or `Model.asimov`.

    Args:
        options: Those of all toy tests. `rtol` is relative to the median, or to 1σ if that is more;
            the band gets twice it. `generate_at` sets nuisance parameters for both hypotheses.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s], {"s": 1}, [pv.Gaussian("x", 0, 1)], poi="s")
        >>> result = pv.expected_significance(model, poi_true=3, rtol=0.03, seed=1)
        >>> [round(each) for each in result.expected]
        [1, 2, 3, 4, 5]
    """
    settings = Settings.of(options)
    return run_test(_SensitivityTest(model, finite_number(poi_true, "poi_true"), settings))


class _SensitivityTest(ToyTest[ExpectedSignificance]):
    """One stream of toys with the signal for the quantiles, and one without for their p."""

    def __init__(self, model: Model, value: float, settings: Settings) -> None:
        self._poi, _, self._upper = require_poi(model, reaches_zero=True)
        if value < 0:
            raise InputError(f"poi_true must be at least 0, as q0 seeks an excess, not {value:g}.")
        self._value, self._with_signal = value, model.fix({self._poi: value})
        super().__init__("expected-significance", [model], settings, self._poi, value)

    def prepare(self, run: Run) -> None:
        poi, minimizer = self._poi, self.settings.minimizer
        alternative = self.models[0].bound({poi: (0, self._upper)})
        ratio = ModelRatio(alternative.fix({poi: 0}), alternative, minimizer)
        signal = Hypothesis.of(self._with_signal, minimizer, ratio.null.optimum.point)
        values = self.settings.generate_at
        self._points = [each.point_with(values) for each in (signal, ratio.null)]
        with_signal, self._background = map(ratio.experiment, self._points)
        assert with_signal.alternative is not None
        # From the null, a fit may not find its way to a strong signal.
        rival = with_signal.alternative.also_from(self._points[0][None])
        self._signal = replace(with_signal, alternative=rival)
        asimov = search(ratio.null.fitter, with_signal.truth, with_signal.null.starts).deviance
        asimov -= search(rival.fitter, with_signal.truth, rival.starts).deviance
        self._asymptotic = np.maximum(math.sqrt(max(asimov, 0)) + BAND_SIGMAS, 0)  # eq. 97
        self._diagnostics = [*ratio.diagnostics, *signal.diagnostics]
        if self._value > _NEAR_BOUND * self._upper:
            finding = (
                f"poi_true is near the upper bound of {poi!r}, {self._upper:g}, which caps the "
                "statistic of the toys."
            )
            self._diagnostics.append(diagnose("poi-at-bound", finding))

    def advance(self, run: Run) -> None:
        rtol = self.settings.rtol
        signal = open_stream(run, "signal", self._signal, Goal(0.0, rtol))  # so its toys are plain
        grow(run, {signal: min(_FIRST_TOYS, run.toys_left / 3)})
        *_, median, _, highest = _quantiles(signal.record.toys, _LEVELS)
        goal = Goal(float(median), _TRUSTED / 4, reach=math.sqrt(min(highest, 1e4)) + 1.5)
        background = open_stream(run, "background", self._background, goal)
        sizes = {signal: float(_FIRST_TOYS), background: float(_FIRST_TOYS)}
        while True:
            grow(run, sizes)
            estimate = _Estimate.of(signal.record.toys, background.record.toys)
            if not estimate.diagnose(rtol):
                return
            n_signal, n_background = (len(each.record.toys) for each in sizes)
            if n_background > _HITLESS and any(each.is_upper_bound for each in estimate.tails):
                raise Stopped("out-of-reach")
            if n_signal > _PATIENCE * max(2 / rtol**2, 4 * _FIRST_TOYS):
                raise Stopped("plateau")
            goals = estimate.goals(rtol)
            for_quantiles = np.max(estimate.quantile_error / (_QUANTILE_SHARE * goals)) ** 2
            for_tails = np.max(estimate.tail_error / (_TAIL_SHARE * goals)) ** 2
            factors = np.minimum([for_quantiles, max(for_tails, estimate.distrust)], _MOST_GROWTH)
            sizes = dict(zip(sizes, factors * [n_signal, n_background], strict=True))

    def conclude(self, run: Run, facts: RunFacts) -> ExpectedSignificance:
        toys = {name: toys_of(run, name) for name in _HYPOTHESES}
        points = map(self.models[0]._space.named, self._points)
        return ExpectedSignificance(
            **_fields_from(toys, facts, [*self._diagnostics, *diagnose_pilots(run, "background")]),
            poi=self._poi,
            poi_true=self._value,
            expected_asymptotic=tuple(self._asymptotic.tolist()),
            generated_at=dict(zip(_HYPOTHESES, points, strict=True)),
        )


def _fields_from(
    toys: Mapping[str, Toys], facts: RunFacts, more: Sequence[Diagnostic] = ()
) -> dict[str, Any]:
    """The fields of an `ExpectedSignificance` that depend on its run."""
    estimate = _Estimate.of(toys["signal"], toys["background"])
    diagnostics = [*estimate.diagnose(facts.rtol), *more]
    if estimate.tails:
        median, signal = estimate.tails[2], toys["signal"]
        share = median.failed_share + 2 * sum(len(b.failed) for b in signal._batches) / len(signal)
        diagnostics += facts.diagnose_failures(share, max(median.relative_error, facts.rtol))
    return facts.fields(diagnostics) | {
        "toys": dict(toys),
        "expected": tuple(estimate.significance.tolist()),
        "expected_error": tuple(estimate.error.tolist()),
        "is_lower_bound": tuple(each.is_upper_bound for each in estimate.tails) or (False,) * 5,
    }
