"""The tests that give one p-value: `compare`, `discovery` and `goodness_of_fit`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._formulae import log_chi2_tail
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.largest_p.measurement import LargestP, Maximisation, merge_maxima
from pyhf_pvalues._inference.p_value_table import describe
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_number
from pyhf_pvalues._report import toy_plots
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._report.views import Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import LARGEST_P, NUISANCES, Options, Settings
from pyhf_pvalues._sampling.estimator import (
    Tail,
    Toys,
    diagnose_tails,
    estimate_tail,
    joined,
    significance,
)
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import diagnose_pilots, sample_tails
from pyhf_pvalues._sampling.stream import toys_of
from pyhf_pvalues._statistic.hybrid import Priors, hybrid_experiment
from pyhf_pvalues._statistic.hypothesis import require_model, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio, ModelRatio
from pyhf_pvalues._statistic.shared_data import is_nested

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEAR_BOUND = 0.8  # a best fit above this share of its upper bound leaves toys too little room

P_VALUE_KEYS = (
    "statistic threshold log_p relative_error is_upper_bound p_asymptotic significance_asymptotic "
    "dof nuisances generated_at toys"
)
P_VALUE_PRIVATE = {key: f"_{key}" for key in ("wilks_share", "is_at_fit", "maximisation")}


@result_stored_as("PValue", P_VALUE_KEYS, **P_VALUE_PRIVATE)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PValue(ToyResult):
    """The probability `p`, under the null, that the statistic reaches `threshold`."""

    statistic: float
    """Of the observed data."""
    threshold: float
    """The observed statistic, unless another was asked for."""
    log_p: float
    """The natural logarithm, which is finite even where p is too small for a float."""
    relative_error: float
    is_upper_bound: bool
    """No toy reached the threshold, and p is a bound at 95% confidence."""
    p: float = field(init=False)
    p_error: float = field(init=False)
    """The Monte Carlo error: one standard deviation."""
    significance: float = field(init=False)
    """One-sided, in sigmas."""
    significance_two_sided: float = field(init=False)
    p_asymptotic: float | None
    """None where no formula applies."""
    significance_asymptotic: float | None
    dof: int | None
    """The independent directions that the alternative adds. RFit parameters count as free."""
    nuisances: str = "plug-in"
    p_plug_in: float | None = field(init=False)
    """Beside a largest p, that at the null's fit. Otherwise None."""
    p_plug_in_error: float | None = field(init=False)
    generated_at: dict[str, float]
    """The toys' parameters. For a largest p, where it was found; for the hybrid, their medians."""
    toys: Toys
    _wilks_share: float | None
    """The asymptotic p is this times the χ² tail."""
    _is_at_fit: bool = True
    """The toys come from the null's fit to the data, for which the formula stands."""
    _maximisation: Maximisation | None = None

    _FROM_FITS = ("statistic",)

    def __post_init__(self) -> None:
        super().__post_init__()
        plug_in = self._plug_in
        vars(self).update(
            p_plug_in=plug_in and plug_in.p,
            p_plug_in_error=plug_in and plug_in.error,
            p=math.exp(self.log_p),
            p_error=math.exp(self.log_p) * self.relative_error,
            significance=significance(self.log_p),
            significance_two_sided=abs(significance(self.log_p - math.log(2))),
        )

    @property
    def _floor(self) -> float:
        """For estimates from its toys. A certain p needs none."""
        return np.inf if self.relative_error == 0 else -np.inf

    @property
    def _plug_in(self) -> Tail | None:
        if self._maximisation is None:
            return None
        return estimate_tail(self._maximisation.plug_in_toys, self.threshold, self._floor)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        first, threshold, found = results[0], results[0].threshold, None
        if maxima := [(each.toys, each._maximisation) for each in results if each._maximisation]:
            best, toys, found = merge_maxima(maxima, threshold)
            first = results[best]
        else:
            toys = joined([each.toys for each in results], threshold)
        return replace(first, **fields_from(toys, threshold, first._floor, facts, (), found))

    def _draw(self, ax: "Axes") -> "Axes":
        return toy_plots.draw_null(ax, self)

    def _describe(self) -> Description:
        return describe(self)


def compare(
    null: Model,
    alternative: Model,
    *,
    signed: bool = False,
    threshold: float | None = None,
    **options: Unpack[Options],
) -> PValue:
    """The likelihood-ratio test of `null`, with S = max(0, min D_null − min D_alternative).

    D is a model's −2 ln L. The test is nested where `null` was made from `alternative` by fixing
    or narrowing. Otherwise it tests `null` against the union of the two.

    Args:
        signed: Drop the max, for models that are not nested.
        threshold: The statistic whose p-value is wanted, by default the observed one.
        options: Those of all toy tests, such as `rtol` and `seed`, with any choice of `nuisances`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> inputs = [pv.Gaussian("x", 3, 1), pv.Gaussian("y", 4, 1)]
        >>> model = pv.Model(lambda a, b: [a, b], {"a": 0, "b": 0}, inputs)
        >>> result = pv.compare(model.fix(a=0, b=0), model, rtol=0.02, seed=1)
        >>> print(f"S = {result.statistic:.0f}, p = {result.p:.0e}")
        S = 25, p = 4e-06
    """
    settings = Settings.of(options, NUISANCES)
    threshold = None if threshold is None else finite_number(threshold, "The threshold")
    if not is_nested(require_model(null), require_model(alternative)):
        null, alternative = (
            null._without_placeholders(alternative),
            alternative._without_placeholders(null),
        )
    return run_test(PValueTest("compare", [null, alternative], settings, bool(signed), threshold))


def discovery(model: Model, **options: Unpack[Options]) -> PValue:
    """The p-value of no signal against a positive one, by q0 (arXiv:1007.1727, eq. 12).

    q0 is −2 ln of the profile likelihood ratio for a parameter of interest of 0, and 0 where the
    best fit is negative.

    Args:
        options: Those of all toy tests, such as `rtol` and `seed`, with any choice of `nuisances`.

    Example:
        Twelve events on a known background of three:

        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s + 3], {"s": 1}, [pv.Poisson("n", 12)], poi="s")
        >>> result = pv.discovery(model, rtol=0.03, seed=1)
        >>> round(result.significance, 1), round(result.significance_asymptotic, 1)
        (3.8, 3.9)
    """
    return run_test(discovery_test(model, Settings.of(options, NUISANCES)))


def discovery_test(model: Model, settings: Settings) -> "PValueTest":
    poi, _, upper = require_poi(model, reaches_zero=True)
    alternative = model.bound({poi: (0, upper)})
    return _DiscoveryTest("discovery", [alternative.fix({poi: 0}), alternative], settings)


def goodness_of_fit(model: Model, **options: Unpack[Options]) -> PValue:
    """The p-value of the model against the saturated one, which fits all data exactly.

    The statistic is the least deviance D, constraint terms included. For Gaussian inputs it is χ².

    Args:
        options: Those of all toy tests, such as `rtol` and `seed`, with any choice of `nuisances`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda a: {"x": [a, a, a]}, {"a": 0}, [pv.Gaussian("x", [0, 2, 4], 1)])
        >>> result = pv.goodness_of_fit(model, rtol=0.03, seed=1)
        >>> round(result.statistic, 1), result.dof, round(result.p, 2)
        (8.0, 2, 0.02)
    """
    settings, null = Settings.of(options, NUISANCES), require_model(model)._without_placeholders()
    return run_test(PValueTest("goodness-of-fit", [null], settings))


class PValueTest(ToyTest[PValue]):
    """The first of the `models` against the second, or else against the saturated model."""

    def __init__(
        self,
        name: str,
        models: list[Model],
        settings: Settings,
        signed: bool = False,
        threshold: float | None = None,
    ) -> None:
        super().__init__(name, models, settings, signed, threshold)
        self._signed, self._asked_threshold = signed, threshold

    def prepare(self, run: Run) -> None:
        (null, *others), settings, minimizer = self.models, self.settings, self.settings.minimizer
        self.ratio = ratio = (
            ModelRatio(null, others[0], minimizer) if others else LikelihoodRatio(null, minimizer)
        )
        self._point = point = ratio.null.point_with(settings.generate_at)
        self._is_at_fit = np.array_equal(point, ratio.null.optimum.point)
        self._dof, self._wilks_share = self._wilks()
        self._diagnostics = self._diagnose_question()
        if settings.nuisances == "hybrid":
            priors = Priors.of(*self.models, given=settings.generate_at or {})
            self._point = priors.centred(point)
            self._diagnostics += priors.diagnostics
            self.experiment = hybrid_experiment(ratio, priors, point, signed=self._signed)
        else:
            self.experiment = ratio.experiment(point, signed=self._signed)
        self.statistic = max(ratio.difference, self.experiment.floor)
        asked = self._asked_threshold
        self._threshold = self.statistic if asked is None else asked
        self._diagnostics[:0] = ratio.diagnostics
        is_largest = settings.nuisances in LARGEST_P
        self._largest = LargestP(ratio, point, self._threshold, settings) if is_largest else None

    def advance(self, run: Run) -> None:
        sample_tails(run, {"null": (self.experiment, Goal(self._threshold, self.settings.rtol))})
        if self._largest:
            self._largest.advance(run, self.experiment)

    def conclude(self, run: Run, facts: RunFacts) -> PValue:
        diagnostics = [*self._diagnostics, *diagnose_pilots(run, "null")]
        for hypothesis in self.ratio.hypotheses if run.n_failed else ():
            diagnostics += hypothesis.causes_of_failure
        log_p = float(log_chi2_tail(self._threshold, self._dof or 1) + np.log(self._wilks_share))
        at, toys, found = self._point, toys_of(run, "null"), None
        if self._largest:
            at, toys, found, doubts = self._largest.so_far(run)
            diagnostics += doubts
        return PValue(
            **fields_from(toys, self._threshold, self.experiment.floor, facts, diagnostics, found),
            statistic=self.statistic,
            threshold=self._threshold,
            p_asymptotic=math.exp(log_p) if self._dof else None,
            significance_asymptotic=significance(log_p) if self._dof else None,
            dof=self._dof,
            nuisances=self.settings.nuisances,
            generated_at=self.models[0]._space.named(at),
            _wilks_share=self._wilks_share if self._dof else None,
            _is_at_fit=self._is_at_fit,
            _best_poi=self._best_poi,
        )

    @property
    def _best_poi(self) -> tuple[str, float] | None:
        widest = self.ratio.hypotheses[-1]
        poi, best = widest.model.poi, widest.best_values
        return (poi, best[poi]) if poi in best else None

    def _wilks(self) -> tuple[int | None, float]:
        """The degrees of freedom, and the share of their χ² tail that is the asymptotic p.

        That is a half where the null holds its one tested parameter on a bound (Chernoff).
        """
        ratio, dof = self.ratio, self.ratio.dof
        if not (isinstance(ratio, ModelRatio) and dof == 1 and len(ratio.tested) == 1):
            return dof, 1.0
        box, (tested,) = ratio.alternative.fitter.landscape, ratio.tested
        is_on_bound = ratio.null.optimum.point[tested] in (box.lower[tested], box.upper[tested])
        return dof, 0.5 if is_on_bound else 1.0

    def _diagnose_question(self) -> list[Diagnostic]:
        models = self.models
        is_swapped = len(models) == 2 and is_nested(*models[::-1]) and not is_nested(*models)
        return [diagnose("models-swapped")] * (is_swapped and not self._signed)


class _DiscoveryTest(PValueTest):
    """No signal against a positive one, with pyhf's asymptotic formula for q0."""

    def _wilks(self) -> tuple[int | None, float]:
        assert isinstance(self.ratio, ModelRatio)
        has_formula = self.models[1]._theory.is_workspace or not self.ratio.hidden  # as in pyhf
        return 1 if has_formula else None, 0.5

    def _diagnose_question(self) -> list[Diagnostic]:
        assert self._best_poi
        poi, best = self._best_poi
        upper = self.models[1].parameters[poi].bounds[1]
        finding = (
            f"The best fit of {poi!r}, {best:.3g}, is at or near its upper bound of {upper:g}, "
            "which caps the statistic of the data and of the toys."
        )
        return [diagnose("poi-at-bound", finding)] * (best > _NEAR_BOUND * upper)


def fields_from(
    toys: Toys,
    threshold: float,
    floor: float,
    facts: RunFacts,
    diagnostics: Sequence[Diagnostic] = (),
    maximisation: Maximisation | None = None,
) -> dict[str, Any]:
    """The fields of a `PValue` that depend on its run."""
    tail = estimate_tail(toys, threshold, floor)
    tail = maximisation.total(tail) if maximisation else tail
    failures = facts.diagnose_failures(tail.failed_share, tail.relative_error)
    return facts.fields([*diagnose_tails([tail], facts.rtol), *diagnostics, *failures]) | {
        "toys": toys,
        "_maximisation": maximisation,
        "log_p": tail.log_p,
        "relative_error": tail.relative_error,
        "is_upper_bound": tail.is_upper_bound,
    }
