"""CLs at one value of the parameter of interest."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._formulae import BAND_SIGMAS, Asimov
from pyhf_pvalues._inference.band import Outcomes, outruns
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._inference.verdict import flaws_of, with_verdict
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._report.results import Exclusion
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._running.stopping import sample_tails
from pyhf_pvalues._running.stream import Stream
from pyhf_pvalues._sampling.estimator import CERTAIN, Tail, Toys, estimate_tail, lowest_hit
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

HYPOTHESES = ("signal", "background")
_FAR = 36.0  # in D, between the hypotheses


def exclusion(model: Model, poi_test: float = 1.0, **options: Unpack[Options]) -> Exclusion:
    """CLs, with its expected band, for the parameter of interest at `poi_test`.

    The statistic is q̃ where the parameter's lower bound is 0, and q where it is below.

    Args:
        options: As for `compare`. `generate_at` sets nuisance parameters for both hypotheses,
            or for each under the keys "signal" and "background".
    """
    settings = Settings.of(options)
    value = finite_number(poi_test, "poi_test")
    return run_test(
        ExclusionTest(SignalTest(fit_background(model, settings), model, value, settings))
    )


def fit_background(model: Model, settings: Settings) -> Hypothesis:
    poi, _, _ = require_poi(model, reaches_zero=True)
    return Hypothesis.of(model.fix({poi: 0}), settings.minimizer)


class SignalTest:
    """The observed side of CLs at one `value`, and the two experiments that it needs."""

    def __init__(
        self,
        background: Hypothesis,
        model: Model,
        value: float,
        settings: Settings,
        span: tuple[float, float] | None = None,
    ) -> None:
        """`span` is the alternative's range, by default all that lies below `value`."""
        self.poi, self._lower, _ = require_poi(model, reaches_zero=True)
        self.background, self.model, self.value, self.settings = background, model, value, settings
        null = model.fix({self.poi: value})
        alternative = model.bound({self.poi: span or (self._lower, value)})
        self.comparison = ModelRatio(
            null, alternative, settings.minimizer, background.optimum.point
        )
        self.statistic = max(self.comparison.difference, 0.0)

    @cached_property
    def asimov(self) -> Asimov:
        null, best = self.comparison.null, self.background.optimum
        expected = np.where(
            self.model._inputs.is_count, np.maximum(best.predicted, 0), best.predicted
        )
        starts = null.optimum.starts._replace(points=np.vstack([best.point, null.optimum.point]))
        statistic = search(null.fitter, expected, starts).deviance if self.value >= 0 else 0.0
        return Asimov(max(statistic, 0.0), self._lower == 0)

    @cached_property
    def points(self) -> dict[str, Floats]:
        """Where the toys of each hypothesis are generated."""
        hypotheses = zip(HYPOTHESES, (self.comparison.null, self.background), strict=True)
        return {name: each.point_with(self._values_for(name)) for name, each in hypotheses}

    def open(self, run: Run, suffix: str = "", *, has_pilot: bool = True) -> list[Stream]:
        # The signal's tail is needed wherever the band puts the background's toys.
        reaches = BAND_SIGMAS[-1] + np.array([np.sqrt(self.asimov.statistic), 0])
        return [
            run.open(
                name + suffix,
                self._experiment(name),
                Goal(self.statistic, run.settings.rtol, float(reach), has_pilot),
            )
            for name, reach in zip(HYPOTHESES, reaches, strict=True)
        ]

    def _experiment(self, name: str) -> ToyExperiment:
        experiment = self.comparison.experiment(self.points[name])
        if name == "signal" or self.asimov.statistic < _FAR or experiment.alternative is None:
            return experiment
        # From so far away, a fit may not find its way to where the toys come from.
        return replace(experiment, alternative=experiment.alternative.also_from(self.points[name]))

    def _values_for(self, name: str) -> Mapping[str, Any]:
        values = self.settings.generate_at or {}
        if any(isinstance(each, Mapping) for each in values.values()):
            if not set(values) <= set(HYPOTHESES):
                raise InputError('generate_at takes parameters, or "signal" and "background".')
            return dict(values.get(name, {}))
        # A point from either hypothesis serves both.
        is_own = self.poi in values and values[self.poi] in (0, self.value)
        return {key: each for key, each in values.items() if not (is_own and key == self.poi)}


def cls_tails(toys: Mapping[str, Toys], statistic: float) -> list[Tail]:
    """CLs+b and CLb."""
    is_certain = lowest_hit(statistic) <= 0
    return [CERTAIN if is_certain else estimate_tail(toys[name], statistic) for name in HYPOTHESES]


def log_cls(clsb: Tail, clb: Tail) -> float:
    """Without a hit under the background, nothing is excluded."""
    return 0.0 if clb.is_upper_bound else min(clsb.log_p - clb.log_p, 0.0)


def with_toys(result: Exclusion, toys: dict[str, Toys], stop: str | None = None) -> Exclusion:
    """The result that these toys give."""
    clsb, clb = tails = cls_tails(toys, result.statistic)
    logarithm, error = log_cls(clsb, clb), math.hypot(clsb.relative_error, clb.relative_error)
    band = Outcomes.of(toys["signal"], toys["background"]).band()
    result = replace(
        result,
        toys=toys,
        cls=math.exp(logarithm),
        cls_error=math.exp(logarithm) * error,
        clsb=clsb.p,
        clsb_error=clsb.error,
        clb=clb.p,
        clb_error=clb.error,
        is_upper_bound=clsb.is_upper_bound or clb.is_upper_bound,
        expected=tuple(band[0].tolist()),
        expected_error=tuple(band[1:].std(axis=0).tolist()),
    )
    flaws = flaws_of(tails, result.rtol)
    result = with_verdict(result, flaws, clsb.failed_share + clb.failed_share, error, stop)
    notes = [f"CLs is 10^{logarithm / math.log(10):.2f}, too small for a float."] * (
        result.cls == 0
    )
    if outruns(toys["background"], toys["signal"]):
        notes.append("No signal toy reached the low end of the band, which is only a bound there.")
    return replace(result, warnings=(*result.warnings, *notes))


class ExclusionTest(ToyTest[Exclusion]):
    def __init__(self, signal: SignalTest) -> None:
        self._signal, name_of = signal, signal.model._space.named
        self._generated_at = {name: name_of(point) for name, point in signal.points.items()}
        super().__init__("exclusion", [signal.model], signal.settings, signal.poi, signal.value)

    def advance(self, run: Run) -> None:
        for_band = min(2 / run.settings.rtol**2, 100_000)
        sample_tails(run, self._signal.open(run), fewest=for_band)

    def conclude(self, run: Run, stop: str | None) -> Exclusion:
        signal, asimov = self._signal, self._signal.asimov
        clsb_asymptotic, clb_asymptotic = np.exp(asimov.log_tails(signal.statistic)).tolist()
        from_toys: dict[str, Any] = dict.fromkeys(_FROM_TOYS)
        draft = Exclusion(
            **self.common_fields(run, signal.comparison.doubts, []),
            **from_toys,
            poi=signal.poi,
            poi_test=signal.value,
            statistic=signal.statistic,
            cls_asymptotic=asimov.cls(signal.statistic),
            clsb_asymptotic=clsb_asymptotic,
            clb_asymptotic=clb_asymptotic,
            expected_asymptotic=tuple(asimov.expected().tolist()),
            generated_at=self._generated_at,
            _asimov=(asimov.statistic, asimov.is_tilde),
        )
        return with_toys(draft, {name: run.toys(name) for name in HYPOTHESES}, stop)


_FROM_TOYS = (
    *(name + part for name in ("cls", "clsb", "clb", "expected") for part in ("", "_error")),
    "is_upper_bound",
    "toys",
)
