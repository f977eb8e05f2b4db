"""The two ways to the toys for CLs at one value: one pool for both hypotheses, or the sampler.

A pool needs no pilot, and each of its toys serves both. The sampler reaches tails that are too far
for it, and takes any input and any method.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._formulae import BAND_SIGMAS, Asimov
from pyhf_pvalues._inference.inversion import tails
from pyhf_pvalues._inference.inversion.cls_ordering import CLs, values_for
from pyhf_pvalues._inference.inversion.construction import Construction, Ensemble
from pyhf_pvalues._inference.inversion.pool import Aim, Pool, Sample, Source, union
from pyhf_pvalues._inference.inversion.scan import MOST_GROWTH, first_toys
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._sampling.estimator import Batch, Toys
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import diagnose_bias, diagnose_pilots, sample_tails
from pyhf_pvalues._sampling.stream import toys_of
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.hybrid import Priors, hybrid_experiment
from pyhf_pvalues._statistic.hypothesis import Hypothesis, require_poi
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

HYPOTHESES = ("signal", "background")

_FAR = 6.0  # sigmas from the signal to the background or the data, beyond which tails are far
_NEAR_LEVEL, _SURE = 3.0, 5.0  # a factor about the level, and the errors that settle a side
_CLEAR = 2.0  # the errors by which a CLs must lie beyond that factor, to be spared the goal
# By these factors, the formula's CLs is far below and far above a level. Toys can be many times
# larger than the formula says, but are seldom much smaller.
_FAR_FROM_LEVEL = 100, 6
_HEAVIEST = 0.7  # of rtol: the share of a tail that one toy may carry, for its error to be trusted
_PLANNED = 0.4  # of a grid's toys keep their shares: for the band, and for hits not yet seen
_GRID_GROWTH = 2.0  # few toys overstate what is needed, and on one core more rounds cost nothing


class CLsToys(ABC):
    """The observed side of CLs at one `value`, and a way to get its toys."""

    model: Model
    poi: str
    value: float
    statistic: float
    best_fit: float

    @property
    @abstractmethod
    def asimov(self) -> Asimov: ...

    @property
    @abstractmethod
    def points(self) -> dict[str, Floats]:
        """Where the toys of each hypothesis are generated."""

    @abstractmethod
    def advance(self, run: Run) -> None: ...

    @abstractmethod
    def toys(self, run: Run) -> dict[str, Toys]:
        """By hypothesis, so far."""

    @abstractmethod
    def diagnose(self, run: Run) -> list[Diagnostic]: ...


class PooledTest(CLsToys):
    """With a `level`, `rtol` holds only near it: elsewhere CLs need only be surely on one side."""

    def __init__(self, model: Model, value: float, settings: Settings, level: float | None):
        self.poi, _, upper = require_poi(model, reaches_zero=True)
        self.model, self.value, self._level = model, value, level
        null = model.fix({self.poi: value})
        self._ordering = ordering = CLs(model, self.poi, level or 0.05, settings)
        if not model._theory.guards_minima:
            ordering.survey(upper).explore()
        values, anchors = (
            np.array([[value]]),
            (ordering.best.optimum.point, *ordering.background.points),
        )
        fitted = Hypothesis.of(null, settings.minimizer, *anchors).optimum.point
        ordering.profile.add(values, fitted)
        ordering.asimov.keep(values, ordering.asimov.search(values, fitted, *anchors))
        (self._node,) = ordering.nodes(values)
        self.statistic = float(ordering.statistic(values, np.array([self._node.deviance]))[0])
        self.best_fit, is_far = ordering.best_fit[0], max(ordering.depth(self._node)) > _FAR
        # The sampler cannot start from a background that is unable to give the data.
        self.needs_sampler = is_far and not level and ordering.has_background
        self._toys, self._bias = dict.fromkeys(HYPOTHESES, Toys()), 0.0

    @property
    def asimov(self) -> Asimov:
        return self._ordering.formulae(np.array([[self.value]]))[0]

    @property
    def points(self) -> dict[str, Floats]:
        return {name: each.point for name, each in zip(HYPOTHESES, self._node.truths, strict=True)}

    def advance(self, run: Run) -> None:
        construction = self._ordering.construction(run)
        try:
            self._grow(run, construction)
        except Stopped:  # there is to be a result so far, if the budget of toys allows one
            fewest = construction.toys.sample(self._node.aims, 1)
            if not len(self._toys["signal"]):
                with suppress(Stopped):
                    construction.fit({self._node: fewest}, is_due=True)
                if not construction.cost({self._node: fewest}):
                    self._toys = _as_toys(
                        construction.bracket(construction.toys, fewest, self._node).at()
                    )
            raise

    @property
    def _is_far_from_level(self) -> bool:
        below, above = _FAR_FROM_LEVEL
        cls = self.asimov.cls(self.statistic)
        return self._level is not None and not self._level / below < cls < self._level * above

    def _grow(self, run: Run, construction: Construction) -> None:
        node, rtol = self._node, run.settings.rtol
        construction.check_fits(node, rtol / 2, is_brief=self._is_far_from_level)
        self._bias, pool, wanted, had = construction.bias, construction.toys, first_toys(run), 0.0
        aims, held = node.aims, Sample()
        while True:
            for share in 0.5 ** np.arange(5):  # of the new toys, as many as the budget allows
                sample = union(held, pool.sample(aims, had + share * (wanted - had)))
                if (cost := construction.cost({node: sample})) <= run.toys_left:
                    break
            run.outlook = run.n_toys + cost
            construction.fit({node: sample})
            toys = construction.bracket(pool, sample, node).at()
            self._toys = _as_toys(toys)
            if share < 1:
                raise Stopped("out-of-toys")
            factor, had, held = shortfall(tails.cls(toys), rtol, self._level), wanted, sample
            if factor <= 1:
                break
            if self._level:
                aims, needed = _for_observed_cls(pool, node.aims, toys)
                factor *= needed / had
            wanted *= np.clip(1.05 * factor, 1.25, _GRID_GROWTH if self._level else MOST_GROWTH)

    def toys(self, run: Run) -> dict[str, Toys]:
        return self._toys

    def diagnose(self, run: Run) -> list[Diagnostic]:
        return self._diagnostics + diagnose_bias(self._bias, run.settings.rtol)

    @cached_property
    def _diagnostics(self) -> list[Diagnostic]:
        return self._ordering.diagnose([self._node])


def shortfall(cls: tails.Probability, rtol: float, level: float | None) -> float:
    """The factor by which a pool must grow for its CLs to be precise."""
    relative_error = cls.error / max(cls.value, 1e-300)
    for_goal = max((relative_error / rtol) ** 2, cls.heaviest_share / (_HEAVIEST * rtol))
    gap = max(level / _NEAR_LEVEL - cls.value, cls.value - level * _NEAR_LEVEL) if level else 0
    if not level or gap <= 0:
        return for_goal
    # Too few toys tend to miss the heavy hits, so a CLs that is only just far may well be near.
    for_being_far = (_CLEAR * cls.error / gap) ** 2
    return max((_SURE * cls.error / (cls.value - level)) ** 2, min(for_goal, for_being_far))


def _for_observed_cls(
    pool: Pool, aims: Sequence[Aim], toys: Ensemble
) -> tuple[tuple[Aim, ...], float]:
    """Aims with shares nearer to Neyman's allocation, and how many toys of theirs equal `toys`."""
    by_source: dict[Source, list[Aim]] = {}
    for aim in aims:
        by_source.setdefault(next(iter(pool.sample([aim], 1))), []).append(aim)
    planned = np.array([sum(aim.share for aim in each) for each in by_source.values()])
    errors, sizes = tails.errors_by_source(toys) + 1e-12, np.asarray(toys.sizes)
    spreads = errors * np.sqrt(sizes)
    shares = _PLANNED * planned / planned.sum() + (1 - _PLANNED) * spreads / spreads.sum()
    pairs = zip(by_source.values(), shares.tolist(), strict=True)
    needed = float(np.sum(spreads**2 / shares) / np.sum(errors**2))
    return tuple(each[0]._replace(share=share) for each, share in pairs), needed


def _as_toys(toys: Ensemble) -> dict[str, Toys]:
    """Each source becomes a batch, so that `as_ensemble` can tell them apart again."""
    assert toys.sizes is not None
    with np.errstate(divide="ignore"):
        log_weights = np.log(toys.weights * len(toys.statistic))
    rows = np.split(np.arange(len(toys.statistic)), np.cumsum(toys.sizes)[:-1])
    return {
        name: Toys(
            tuple(Batch(toys.statistic[i], logs[i], np.flatnonzero(toys.failed[i])) for i in rows),
            float(logs.max()),
        )
        for name, logs in zip(HYPOTHESES, log_weights, strict=True)
    }


def as_ensemble(toys: dict[str, Toys], observed: float) -> Ensemble:
    """Of the toys of one pool, or of several that were merged."""
    signal = toys["signal"]
    weights = np.exp([toys[name].log_weight for name in HYPOTHESES]) / len(signal)
    failed = [np.isin(range(len(each.statistic)), each.failed) for each in signal._batches]
    sizes = np.array([len(each) for each in failed])
    return Ensemble(signal.statistic, observed, weights, np.concatenate(failed), sizes)


def fit_background(model: Model, settings: Settings) -> Hypothesis:
    poi, _, _ = require_poi(model, reaches_zero=True)
    return Hypothesis.of(model.fix({poi: 0}), settings.minimizer)


class SignalTest(CLsToys):
    """One stream of the sampler for each hypothesis."""

    def __init__(
        self,
        background: Hypothesis,
        model: Model,
        value: float,
        settings: Settings,
        span: tuple[float, float] | None = None,
        toys_for_band: float = 2.0,
    ) -> None:
        """With a `span` for the alternative, the statistic is two-sided within it, as q0 is.

        Each hypothesis gets at least `toys_for_band` / rtol² toys. The default suits a band that
        is returned without its errors.
        """
        self._toys_for_band = toys_for_band
        self.poi, self._lower, _ = require_poi(model, reaches_zero=True)
        self.background, self.model, self.value, self.settings = background, model, value, settings
        self._ratio = ModelRatio(
            model.fix({self.poi: value}),
            model.bound({self.poi: span}) if span else model,
            settings.minimizer,
            background.optimum.point,
            upper_limit_on=None if span else self.poi,
        )
        self.statistic = max(self._ratio.difference, 0.0)
        self.best_fit = float(self._ratio.alternative.optimum.point[model._space.index(self.poi)])

    @cached_property
    def asimov(self) -> Asimov:
        null, best, is_count = (
            self._ratio.null,
            self.background.optimum,
            self.model._inputs.is_count,
        )
        expected = np.where(is_count, np.maximum(best.predicted, 0), best.predicted)
        starts = null.optimum.starts._replace(points=np.vstack([best.point, null.optimum.point]))
        statistic = search(null.fitter, expected, starts).deviance if self.value >= 0 else 0.0
        return Asimov(max(statistic, 0.0), self._lower == 0)

    @cached_property
    def points(self) -> dict[str, Floats]:
        points = {
            name: each.point_with(values_for(name, self.settings.generate_at, self.poi))
            for name, each in zip(HYPOTHESES, (self._ratio.null, self.background), strict=True)
        }
        priors = self._priors
        return {name: priors.centred(each) for name, each in points.items()} if priors else points

    @cached_property
    def _priors(self) -> Priors | None:
        if self.settings.nuisances != "hybrid":
            return None
        given = [values_for(name, self.settings.generate_at, self.poi) for name in HYPOTHESES]
        return Priors.of(self._ratio.null.model, self.model, given=given[0] | given[1])

    def advance(self, run: Run) -> None:
        # The signal's tail is needed wherever the band puts the background's toys.
        rtol, reaches = run.settings.rtol, BAND_SIGMAS[-1] + np.sqrt([self.asimov.statistic, 0])
        wanted = {
            name: (self._experiment(name), Goal(self.statistic, rtol, float(reach)))
            for name, reach in zip(HYPOTHESES, reaches, strict=True)
        }
        sample_tails(run, wanted, fewest=min(self._toys_for_band / rtol**2, 100_000))

    def toys(self, run: Run) -> dict[str, Toys]:
        return {name: toys_of(run, name) for name in HYPOTHESES}

    def diagnose(self, run: Run) -> list[Diagnostic]:
        found = [*self._ratio.diagnostics, *self._of_background, *diagnose_pilots(run, *HYPOTHESES)]
        return found + (self._priors.diagnostics if self._priors else [])

    @cached_property
    def _of_background(self) -> list[Diagnostic]:
        return self.background.diagnostics

    def _experiment(self, name: str) -> ToyExperiment:
        ratio, priors, point = self._ratio, self._priors, self.points[name]
        experiment = hybrid_experiment(ratio, priors, point) if priors else ratio.experiment(point)
        if name == "signal" or self.asimov.statistic < _FAR**2 or experiment.alternative is None:
            return experiment
        # From so far away, a fit may not find its way to where the toys come from.
        return replace(experiment, alternative=experiment.alternative.also_from(self.points[name]))
