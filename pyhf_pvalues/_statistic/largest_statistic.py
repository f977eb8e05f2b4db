"""The largest q0 among several signals on one background, as an experiment for the sampler.

One toy holds the data, the background's auxiliary measurements, and those of every signal's own
nuisance parameters. Each signal's q0 is computed from its own part of that toy, just as its local
test would. The tail is the union of the signals' tails, and has a lobe for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._sampling.experiment import Hints, Outcome
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.hints import spaced
from pyhf_pvalues._statistic.shared_data import ModelView, join
from pyhf_pvalues._statistic.tangents import orthonormal

_RAY_SPACING = 1.0  # in sigmas at the threshold: signals that are nearer share a design point
_FEWEST_CHECKED = 8  # toys in the multistart check of a signal that is rarely the largest


class _Contender(NamedTuple):
    """One of the signals among which the largest q0 is taken."""

    local: ToyExperiment
    """Of its own discovery test."""
    view: ModelView
    """How it reads the joint data."""
    in_first: Integers
    """The place of each of its parameters among the first signal's, or −1."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LargestStatistic(ToyExperiment):
    """The background's parameters are generated as in the first of the `signals`."""

    signals: tuple[_Contender, ...]

    @classmethod
    def of(cls, models: Sequence[Model], experiments: Sequence[ToyExperiment]) -> Self:
        """From the discovery test of each model. Raises an InputError where their data differ."""
        joint, signals = models[0], []
        places = {name: at for at, name in enumerate(joint._space.names)}
        for model, local in zip(models, experiments, strict=True):
            data = join(joint, model)
            joint = joint._with(_inputs=data.inputs, _measured=data.measured)
            in_first = np.array([places.get(name, -1) for name in model._space.names])
            assert data.alternative is not None
            signals.append(_Contender(local, data.alternative, in_first))
        truth = joint._measured
        for each in reversed(signals):
            truth = each.view.embed(each.local.truth, truth)
        first, hints = experiments[0], partial(_hints, signals, len(truth))
        sides = first.null, first.alternative
        return cls(joint._inputs, truth, *sides, True, 0.0, hints, signals=tuple(signals))

    @property
    def seconds(self) -> float:
        return sum(each.local.seconds for each in self.signals)

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome:
        measured = self._measured(data)
        statistics, failed, null, rival = self._fit(measured)
        gradient = self.inputs.contrast(null, rival, self.truth, data) if with_gradient else None
        return Outcome(
            statistics.max(axis=0), failed, data[:, :0] if gradient is None else gradient
        )

    @property
    def may_miss_minima(self) -> bool:
        return any(each.local.may_miss_minima for each in self.signals)

    def missing_starts(
        self, data: Floats, weight: Floats, tolerance: float
    ) -> tuple[tuple[Floats, ...], float]:
        """Each signal's fits are checked on the toys that it wins."""
        statistics, starts, bias = self._fit(self._measured(data))[0], list[Floats](), 0.0
        for at, (local, view, _) in enumerate(self.signals):
            won = np.flatnonzero(statistics.argmax(axis=0) == at)
            rows = np.union1d(won, np.argsort(-statistics[at])[:_FEWEST_CHECKED])
            more, own_bias = local.missing_starts(
                data[np.ix_(rows, view.columns)], weight[rows], tolerance
            )
            starts += more
            bias += own_bias * weight[rows].sum() / weight.sum()
        return tuple(starts), float(bias)

    def with_starts(self, starts: tuple[Floats, ...]) -> Self:
        size = len(starts) // len(self.signals)
        signals = (
            each._replace(local=each.local.with_starts(starts[at * size : (at + 1) * size]))
            for at, each in enumerate(self.signals)
        )
        return replace(self, signals=tuple(signals))

    def _fit(self, measured: Floats) -> tuple[Floats, Mask, Floats, Floats]:
        """Each signal's q0; where any fit failed; and the two predictions of the largest q0."""
        statistics = np.full((len(self.signals), len(measured)), -np.inf)
        failed, predicted = np.zeros(len(measured), bool), np.array([measured, measured])
        background: Minima | None = None
        for at, signal in enumerate(self.signals):
            own, alternative = signal.view.own(measured), signal.local.alternative
            assert alternative is not None
            null = _fit_null(signal, own, background)
            best = alternative.fitter.minimise(own, alternative.starts, null.points)
            background = background or null
            with np.errstate(invalid="ignore"):
                statistic = null.deviance - best.deviance
            statistics[at] = np.where(np.isnan(statistic), np.inf, statistic)
            failed |= ~(null.converged & best.converged)
            wins = statistics.argmax(axis=0) == at
            for side, fit in zip(predicted, (null, best), strict=True):
                side[wins] = signal.view.embed(fit.predicted[wins], measured[wins])
        return statistics, failed, predicted[0], predicted[1]


def _fit_null(signal: _Contender, measured: Floats, background: Minima | None) -> Minima:
    """The background is fitted once. From there the other nulls have little or nothing to do.

    They are not simply skipped, since a signal may have a share in the background's constraints,
    as in a common `staterror`.
    """
    fitter, starts, _ = signal.local.null
    if background is None:
        return fitter.minimise(measured, starts)
    first = np.where(signal.in_first < 0, starts.points[0], background.points[:, signal.in_first])
    first = first.clip(fitter.landscape.lower, fitter.landscape.upper)
    return fitter.minimise(measured, starts._replace(points=starts.points[1:]), first)


def _hints(signals: Sequence[_Contender], size: int, threshold: float) -> Hints:
    """Those of all signals, as directions in the joint data. Every ray must be followed."""
    planes, rays = list[Floats](), list[Floats]()
    for local, view, _ in signals:
        for found, own in zip((planes, rays), local.hints(threshold)[:2], strict=True):
            found.append(np.zeros((len(own), size)))
            found[-1][:, view.columns] = own
    wanted, angle = np.vstack(rays), _RAY_SPACING / np.sqrt(max(threshold, 4))
    chosen = spaced(wanted, angle)
    is_cut = bool(((wanted @ chosen.T).max(axis=1, initial=-1) < np.cos(2 * angle)).any())
    return Hints(orthonormal(np.vstack(planes), weakest=0.3), chosen, len(chosen) + is_cut)
