"""One toy's way from standardised data to its statistic: two fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._inference.joint import View
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._sampling.experiment import Hints, Outcome
from pyhf_pvalues._sampling.latent import Latent


class Side(NamedTuple):
    """How toys are fitted with one of the two models."""

    fitter: Fitter
    starts: Starts
    view: View


@dataclass(frozen=True, eq=False)
class ToyExperiment:
    inputs: InputFunction
    truth: Floats
    """The prediction that the toys are generated from."""
    null: Side
    alternative: Side | None
    """None for the saturated model."""
    is_nested: bool
    floor: float
    hints: Callable[[float], Hints]

    @cached_property
    def latent(self) -> Latent:
        return Latent(np.where(self.inputs.is_count, self.truth, 0))

    @property
    def seconds(self) -> float:
        sides = [side for side in (self.null, self.alternative) if side]
        slowdown = 1 if self.null.fitter.minimizer is None else 100
        return 1e-5 + slowdown * sum(side.fitter.landscape.theory.seconds for side in sides)

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome:
        measured = self._measured(data)
        null = self.null.fitter.minimise(self.null.view.own(measured), self.null.starts)
        statistic, converged, rival = null.deviance, null.converged, measured
        if self.alternative:
            fitter, starts, view = self.alternative
            # From the null's own minimum, a nested alternative cannot end above it.
            best = fitter.minimise(
                view.own(measured), starts, null.points if self.is_nested else None
            )
            with np.errstate(invalid="ignore"):
                statistic = null.deviance - best.deviance
            converged = converged & best.converged
            rival = view.embed(best.predicted, measured) if with_gradient else rival
        gradient = data[:, :0]
        if with_gradient:
            fitted = self.null.view.embed(null.predicted, measured)
            gradient = self.inputs.contrast(fitted, rival, self.truth, data)
        # A toy that neither model can explain counts against the significance.
        return Outcome(np.where(np.isnan(statistic), np.inf, statistic), ~converged, gradient)

    def __getstate__(self) -> dict[str, Any]:
        """Workers only evaluate, and the hints would drag the whole comparison along."""
        return vars(self) | {"hints": None}

    def _measured(self, data: Floats) -> Floats:
        is_few = np.zeros(self.latent.size, bool)
        is_few[self.latent.counts] = True
        measured = self.inputs.from_normal(self.truth, data, skip=is_few)
        measured[:, is_few] = self.latent.events(data)
        return measured
