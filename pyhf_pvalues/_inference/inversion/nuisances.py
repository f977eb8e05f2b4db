"""The orderings of inverted tests for each choice of `nuisances`, and the hybrid's toys."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._fitting.fitter import Fitter
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._inference.inversion.cls_ordering import CLs
from pyhf_pvalues._inference.inversion.orderings import FeldmanCousins, Ordering
from pyhf_pvalues._inference.inversion.pool import OwnToys, Truth
from pyhf_pvalues._inference.largest_p.ordering import LargestPOrdering
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import verdicts
from pyhf_pvalues._running.settings import LARGEST_P, Settings
from pyhf_pvalues._statistic.hybrid import HYBRID_WORDING, Priors


def feldman_cousins(
    model: Model, names: Sequence[str], levels: Sequence[float], settings: Settings, p_rtol: float
) -> FeldmanCousins:
    """The ordering for the choice of nuisances. `p_rtol` is the goal for p near the `levels`."""
    if settings.nuisances in LARGEST_P:
        return LargestPOrdering(model, names, levels, settings, p_rtol)
    kind = _HybridFeldmanCousins if settings.nuisances == "hybrid" else FeldmanCousins
    return kind(model, names, min(levels), settings)


def cls_ordering(model: Model, poi: str, level: float, settings: Settings) -> CLs:
    return (_HybridCLs if settings.nuisances == "hybrid" else CLs)(model, poi, level, settings)


def wording(names: str, nuisances: str) -> str:
    """For tables: how the toys at each value of the parameters `names` are made."""
    if nuisances == "hybrid":
        return f"For each value of {names}, toys are generated at one point, {HYBRID_WORDING}"
    if nuisances in LARGEST_P:
        return f"At each value of {names}, p is the largest over nuisance parameters ({nuisances})."
    return verdicts.of_scan(names)


class _HybridToys(OwnToys):
    """A hybrid toy has no simple likelihood, so each hypothesis has its own."""

    def __init__(self, priors: Priors, model: Model, fitter: Fitter, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._draw = partial(priors.measured, fitter.landscape, model._measured)

    def _measured(self, truth: Truth, place: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._draw(truth.point, y + place), y + place


class _Hybrid(Ordering):
    """Its truths have the drawn parameters at their medians."""

    @cached_property
    def _priors(self) -> Priors:
        null = self.model.fix(dict(zip(self.names, self.best_fit, strict=True)))
        given = {*self._generate_at("signal"), *self._generate_at("background")}
        return Priors.of(null, self.model, given=given)

    @property
    def remarks(self) -> list[Diagnostic]:
        return self._priors.diagnostics

    def _kind_of_pool(self) -> Any:
        return partial(_HybridToys, self._priors, self.model, self.best.fitter)

    def _truths(self, fits: Minima, generate_at: Any) -> list[Truth]:
        points = np.array([self._priors.centred(each) for each in fits.points])
        with np.errstate(all="ignore"):
            predicted = self.best.fitter.landscape.theory.predict(points)
        return super()._truths(fits._replace(points=points, predicted=predicted), generate_at)


class _HybridFeldmanCousins(_Hybrid, FeldmanCousins):
    """Feldman and Cousins's ordering with hybrid toys."""


class _HybridCLs(_Hybrid, CLs):
    """CLs with hybrid toys."""
