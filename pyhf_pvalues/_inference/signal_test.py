"""The observed side of CLs at one value, and the two experiments that the sampler needs for it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._formulae import BAND_SIGMAS, Asimov
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

HYPOTHESES = ("signal", "background")
_FAR = 36.0  # in D, between the hypotheses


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

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [*self.comparison.diagnostics, *self.background.diagnostics]

    def experiments(self, *, has_pilot: bool = True) -> dict[str, tuple[ToyExperiment, Goal]]:
        # The signal's tail is needed wherever the band puts the background's toys.
        reaches = BAND_SIGMAS[-1] + np.array([np.sqrt(self.asimov.statistic), 0])
        goals = [Goal(self.statistic, self.settings.rtol, float(far), has_pilot) for far in reaches]
        return {
            name: (self._experiment(name), goal)
            for name, goal in zip(HYPOTHESES, goals, strict=True)
        }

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
