"""The tests that give one p-value."""

import math
from dataclasses import replace
from typing import Unpack

import numpy as np

from pyhf_pvalues._formulae import log_chi2_tail
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._inference.verdict import flaws_of, with_verdict
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._report.results import PValue
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._running.stopping import sample_tails
from pyhf_pvalues._sampling.estimator import CERTAIN, Toys, estimate_tail, lowest_hit, significance
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._statistic.hypothesis import require_model, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio, ModelRatio
from pyhf_pvalues._statistic.shared_data import is_nested


def compare(
    null: Model,
    alternative: Model,
    *,
    signed: bool = False,
    threshold: float | None = None,
    **options: Unpack[Options],
) -> PValue:
    """The likelihood-ratio test of `null`, with the statistic max(0, D_null − D_alternative).

    It is nested where `null` was made from `alternative` by fixing or narrowing. Otherwise it
    tests `null` against the union of the two.

    Args:
        signed: Drop the max, for models that are not nested.
        threshold: The statistic whose p-value is wanted, by default the observed one.
        options: rtol, max_toys, max_seconds, seed, method, generate_at, minimizer, workers,
            executor, save and progress, as for every toy test.
    """
    settings = Settings.of(options)
    threshold = None if threshold is None else finite_number(threshold, "The threshold")
    if not is_nested(require_model(null), require_model(alternative)):
        null, alternative = null._without_placeholders(), alternative._without_placeholders()
    comparison = ModelRatio(null, alternative, settings.minimizer)
    test = _PValueTest("compare", comparison, settings, bool(signed), threshold)
    if test.dof == 1 and _tests_at_bound(comparison):
        test.wilks_share = 0.5
    if is_nested(alternative, null) and not comparison.is_nested and not signed:
        test.notes.append("The null contains the alternative. Are the two the wrong way round?")
    return run_test(test)


def discovery(model: Model, **options: Unpack[Options]) -> PValue:
    """The p-value of q0: no signal, against a positive parameter of interest.

    Args:
        options: As for `compare`.
    """
    settings = Settings.of(options)
    poi, _, upper = require_poi(model, reaches_zero=True)
    alternative = model.bound({poi: (0, upper)})
    comparison = ModelRatio(alternative.fix({poi: 0}), alternative, settings.minimizer)
    test = _PValueTest("discovery", comparison, settings)
    has_formula = model._theory.is_workspace or not comparison.hidden  # pyhf always quotes one
    test.dof, test.wilks_share = 1 if has_formula else None, 0.5
    best = comparison.alternative.optimum.point[model._space.index(poi)]
    if best > 0.8 * upper:
        test.notes.append(
            f"The best fit of {poi!r}, {best:.3g}, is at or near its upper bound of {upper:g}, "
            "which caps the statistic of the data and of the toys. "
            "Widen it with bound() or --bound."
        )
    return run_test(test)


def goodness_of_fit(model: Model, **options: Unpack[Options]) -> PValue:
    """The p-value of D, constraint terms included: the model against the saturated one.

    Args:
        options: As for `compare`.
    """
    settings = Settings.of(options)
    comparison = LikelihoodRatio(require_model(model)._without_placeholders(), settings.minimizer)
    return run_test(_PValueTest("goodness-of-fit", comparison, settings))


def with_toys(result: PValue, toys: Toys, stop: str | None = None) -> PValue:
    """The result that these toys give. One that is certain needs none."""
    tail = CERTAIN if result.relative_error == 0 else estimate_tail(toys, result.threshold)
    result = replace(
        result,
        toys=toys,
        log_p=tail.log_p,
        relative_error=tail.relative_error,
        is_upper_bound=tail.is_upper_bound,
    )
    flaws = flaws_of([tail], result.rtol)
    return with_verdict(result, flaws, tail.failed_share, tail.relative_error, stop)


class _PValueTest(ToyTest[PValue]):
    def __init__(
        self,
        name: str,
        comparison: LikelihoodRatio,
        settings: Settings,
        signed: bool = False,
        threshold: float | None = None,
    ) -> None:
        point = comparison.null.point_with(settings.generate_at)
        models = [each.model for each in comparison.hypotheses]
        super().__init__(name, models, settings, signed, threshold)
        self.dof, self.wilks_share = comparison.dof, 1.0
        self.notes: list[str] = []
        self._generated_at = models[0]._space.named(point)
        self._experiment = comparison.experiment(point, signed=signed)
        self._doubts, self._hypotheses = comparison.doubts, comparison.hypotheses
        self._statistic = max(comparison.difference, self._experiment.floor)
        self._threshold = self._statistic if threshold is None else threshold

    def advance(self, run: Run) -> None:
        goal = Goal(self._threshold, run.settings.rtol)
        sample_tails(run, [run.open("null", self._experiment, goal)])

    def conclude(self, run: Run, stop: str | None) -> PValue:
        p_asymptotic = sigmas_asymptotic = None
        if self.dof:
            log_p = float(log_chi2_tail(self._threshold, self.dof) + np.log(self.wilks_share))
            p_asymptotic, sigmas_asymptotic = math.exp(log_p), significance(log_p)
        reasons = [why for each in self._hypotheses if run.n_failed for why in each.hindrances]
        draft = PValue(
            **self.common_fields(run, self._doubts, self.notes + reasons),
            statistic=self._statistic,
            threshold=self._threshold,
            log_p=0.0,
            relative_error=float(lowest_hit(self._threshold) > self._experiment.floor),
            is_upper_bound=False,
            p_asymptotic=p_asymptotic,
            significance_asymptotic=sigmas_asymptotic,
            dof=self.dof,
            generated_at=self._generated_at,
            toys=Toys(),
            _wilks_share=self.wilks_share if self.dof else None,
        )
        return with_toys(draft, run.toys("null"), stop)


def _tests_at_bound(comparison: ModelRatio) -> bool:
    """Whether the null fixes its one tested parameter at an end of the alternative's range."""
    landscape, tested = comparison.alternative.fitter.landscape, comparison.tested
    value = comparison.null.optimum.point[tested]
    return len(tested) == 1 and value[0] in (landscape.lower[tested[0]], landscape.upper[tested[0]])
