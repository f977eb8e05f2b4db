"""The test that limits invert: CLs = CLs+b / CLb of q̃ or q (arXiv:1007.1727), with its band."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import ImpossibleDataError, InputError
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._formulae import Asimov
from pyhf_pvalues._inference.inversion import tails
from pyhf_pvalues._inference.inversion.construction import Ensemble, Node
from pyhf_pvalues._inference.inversion.orderings import BEYOND, BULK, HOPELESS, Ordering, Reading
from pyhf_pvalues._inference.inversion.pool import Aim
from pyhf_pvalues._inference.inversion.profile import Profile, Survey
from pyhf_pvalues._inference.inversion.stretches import in_sigmas
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis

_DETOUR = 1.4  # over their separation by the Asimov data: how far two hypotheses may lie apart


class CLs(Ordering):
    """The observed CLs of q̃ or q, then its five expected values."""

    is_one_sided = True

    def __init__(self, model: Model, poi: str, level: float, settings: Settings) -> None:
        super().__init__(model, [poi], level, settings)
        self.is_tilde = model.parameters[poi].bounds[0] == 0
        self.has_background = True
        """The data are possible without a signal."""
        self.background = self._fit_background()
        (truth,) = self._truths(self.background, {})
        self.asimov = Profile(self.best.fitter, self._columns, truth.predicted, truth.point)
        self._other_truths = tuple(self._truths(self.background, self._generate_at("background")))
        self._asimov_statistics: dict[float, float] = {}

    def survey(self, upper: float) -> Survey:
        """From no signal up. Below the best fit only the band is in question."""

        def roots() -> Floats:
            is_below = self.profile.values[:, 0] < self.best_fit[0]
            # The band's last limit lies 2σ beyond the median one.
            return np.minimum(
                np.where(is_below, np.inf, self.profile.roots()), self.asimov.roots() - 1
            )

        reach = float(in_sigmas(self.level)) + BEYOND
        return Survey([self.profile, self.asimov], (0.0, upper), roots, reach)

    def formulae(self, values: Floats) -> list[Asimov]:
        """The asymptotic distributions at each value, from the background's Asimov data."""
        known = self._asimov_statistics
        if new := sorted(set(values[:, 0].tolist()) - known.keys()):
            column = np.array(new)[:, None]
            deviance = self.asimov.fit(column, *self.asimov.near(column)).deviance
            known.update(zip(new, self.asimov.roots(deviance).clip(max=1e50) ** 2, strict=True))
        return [Asimov(float(known[value]), self.is_tilde) for value in values[:, 0].tolist()]

    def asymptotic(self, values: Floats, deviance: Floats) -> Floats:
        pairs = zip(self.formulae(values), self.statistic(values, deviance), strict=True)
        return np.array([[each.cls(statistic), *each.expected()] for each, statistic in pairs])

    def diagnose(self, nodes: Sequence[Node]) -> list[Diagnostic]:
        failed = [diagnose("fit-failed")] * (not self.background.converged[0])
        return [*super().diagnose(nodes), *failed, *self.model._diagnose(self.background.points)]

    @property
    def has_doubtful_band(self) -> bool:
        background, best = (
            {each.code for each in self.model._diagnose(points) if each.is_serious}
            for points in (self.background.points, self.best.optimum.point)
        )
        return bool(background - best)

    def depth(self, node: Node) -> tuple[float, float]:
        """How many sigmas the background and the observed data lie below the node's signal."""
        values, predicted = np.array([node.values]), [each.predicted for each in node.truths]
        signal, background, data = self._metric.place(np.array([*predicted, self.model._measured]))
        distance = float(np.linalg.norm(background - signal))
        if self._is_direct(values, np.array([distance]))[0]:
            return distance, max(float((data - signal) @ (background - signal)), 0) / (
                distance + 1e-9
            )
        (formula,), q = self.formulae(values), self.statistic(values, np.array([node.deviance]))
        return math.sqrt(formula.statistic), -float(special.ndtri_exp(formula.log_tails(q)[0][0]))

    def _axes(self, values: Floats, fits: Minima) -> list[Floats]:
        """The way in which q grows. Where it leads to the background, all values share it."""
        straight = self._metric.straightened
        steps = straight(self._other_truths[0].predicted) - straight(fits.predicted)
        axes = [self._metric.axes(step[None]) for step in steps]
        lengths = np.linalg.norm(self._metric.sigmas(steps), axis=1)
        if len(rows := np.flatnonzero(~self._is_direct(values, lengths))):
            for row, local in zip(rows, super()._axes(values[rows], fits.take(rows)), strict=True):
                axes[row] = local
        return axes

    def _is_direct(self, values: Floats, distances: Floats) -> Mask:
        """Whether these distances from the background are due to the signal, more than to pulls."""
        separations = np.sqrt([each.statistic for each in self.formulae(values)])
        return np.asarray(distances < _DETOUR * separations + BULK / 2)

    def _aims(self, node: Node, axes: Floats) -> list[Aim]:
        """Each hypothesis, and the tails in which the observed and the expected CLs are decided."""
        if node.values[0] == 0:
            return []
        (signal, background), (separation, observed) = node.truths, self.depth(node)
        at_level = float(in_sigmas(self.level))
        aims = [
            (signal, 0.0, 0.2),
            (background, 0.0, 0.3),
            (signal, min(separation, at_level), 0.1),
        ]
        if node.values[0] > self.best_fit[0]:
            aims += [(signal, observed, 0.25), (background, max(observed - separation, 0), 0.05)]
        if separation < at_level + HOPELESS:
            aims.append((signal, separation + BULK, 0.1))
        return [Aim(truth, axes, (offset,), share) for truth, offset, share in aims]

    def _read(self, toys: Ensemble) -> Reading:
        cls = tails.cls(toys)
        return Reading(
            np.column_stack([cls.envelope(), tails.band(toys)]), cls, tails.tail(toys, 1)
        )

    def _fit_background(self) -> Minima:
        """Where nothing but a signal can give the data, the fit to a signal that vanishes."""
        (poi,), best = self.names, self.best.optimum.point
        try:
            found = Hypothesis.of(self.model.fix({poi: 0}), self.settings.minimizer).optimum
            return self.profile.fit(np.zeros((1, 1)), found.point)
        except ImpossibleDataError:
            self.has_background = False
            fit = self.profile.fit(1e-3 * best[None, self._columns], best)
            fit.points[:, self._columns] = 0
            return fit._replace(predicted=self.best.fitter.landscape.theory.predict(fit.points))

    def _generate_at(self, hypothesis: str) -> Mapping[str, Any]:
        return values_for(hypothesis, self.settings.generate_at, self.names[0])


def values_for(hypothesis: str, generate_at: Mapping[str, Any] | None, poi: str) -> dict[str, Any]:
    """The nuisance parameters that `generate_at` sets for the "signal" or the "background"."""
    values = generate_at or {}
    if any(isinstance(each, Mapping) for each in values.values()):
        if not set(values) <= {"signal", "background"}:
            raise InputError('generate_at takes parameters, or "signal" and "background".')
        values = values.get(hypothesis, {})
    return {
        name: value for name, value in values.items() if name != poi
    }  # any result's point serves
