"""Inverted tests beyond the plug-in: toys from the worst point at each value, or hybrid toys.

The worst point at a value comes from the search of `largest_p`, with toys that are then dropped.
The pool measures p there, so the choice does not bias it. Searches are costly, and the point moves
slowly, so a value takes over the point that was found for a close neighbour.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import ImpossibleDataError
from pyhf_pvalues._fitting.fitter import Fitter
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._inference.inversion.cls_ordering import CLs
from pyhf_pvalues._inference.inversion.construction import Ensemble, Node
from pyhf_pvalues._inference.inversion.orderings import FeldmanCousins, Ordering, Reading
from pyhf_pvalues._inference.inversion.pool import OwnToys, Truth, key_of
from pyhf_pvalues._inference.inversion.stretches import in_sigmas
from pyhf_pvalues._inference.largest_p.domain import Domain
from pyhf_pvalues._inference.largest_p.measurement import diagnose_peak
from pyhf_pvalues._inference.largest_p.search import Peak, find_peak
from pyhf_pvalues._inference.largest_p.sites import Sites
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import verdicts
from pyhf_pvalues._running.run import Check, Ledger, Run, Stopped
from pyhf_pvalues._running.settings import LARGEST_P, Settings
from pyhf_pvalues._running.workers import open_workers
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import sample_tails
from pyhf_pvalues._statistic.hybrid import HYBRID_WORDING, Priors
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio
from pyhf_pvalues._statistic.shared_data import join


def feldman_cousins(
    model: Model, names: Sequence[str], levels: Sequence[float], settings: Settings, p_rtol: float
) -> FeldmanCousins:
    """The ordering for the choice of nuisances. `p_rtol` is the goal for p near the `levels`."""
    if settings.nuisances in LARGEST_P:
        return _LargestP(model, names, levels, settings, p_rtol)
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


# The hybrid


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


# The largest p

_ROUGH_RTOL = 0.25  # of the search at a value that is far from every level
_HOPELESS = 4.0  # sigmas beyond the last level, past which any neighbour will do
_NEAR_LEVEL = 1.0  # in sigmas, by the asymptotic formula
# How far, in sigmas, a neighbour may be: near a level and far from it. Counts make p ripple, and
# halve these.
_NEIGHBOURHOOD = {True: 0.5, False: 2.0}


class _Search(NamedTuple):
    """The worst point that was found at a node."""

    node: Node
    is_fine: bool
    peak: Peak


class _LargestP(FeldmanCousins):
    """Each node's toys come from its worst point, and its p gets the search's error and β."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        levels: Sequence[float],
        settings: Settings,
        p_rtol: float,
    ) -> None:
        super().__init__(model, names, min(levels), settings)
        self._levels, self._p_rtol = np.array(levels), p_rtol
        self._run: Run | None = None
        self._searches: list[_Search] = []
        self._errors: dict[Node, float] = {}
        self._remarks: dict[str, Diagnostic] = {}
        self._domain(self.nodes(np.array([self.best_fit]))[0])  # refuses a bad `over` at once

    def nodes(self, values: Floats, fits: Minima | None = None) -> list[Node]:
        nodes = super().nodes(values, fits)
        return self.settled(self._run, nodes) if self._run else nodes

    def settled(self, run: Run, nodes: Sequence[Node] = ()) -> list[Node]:
        self._run, settled = run, list(nodes)
        if not nodes:
            return settled
        values, deviance = zip(*((node.values, node.deviance) for node in nodes), strict=True)
        roots = np.sqrt(self.statistic(np.array(values), np.array(deviance)))
        offsets = np.abs(in_sigmas(self.asymptotic_of(nodes)) - in_sigmas(self._levels)).min(axis=1)
        rows = [row for row in np.argsort(offsets) if nodes[row].aims and roots[row] > 0]
        is_fine, new = offsets < _NEAR_LEVEL, list[_Search]()
        for row in rows:
            _, gap = self._nearest(nodes[row], is_fine[row], [*self._searches, *new])
            reach = _NEIGHBOURHOOD[bool(is_fine[row])] / (2 if self.has_counts else 1)
            if gap > reach and roots[row] < self.radius + _HOPELESS:
                new.append(_Search(nodes[row], is_fine[row], Peak(np.empty(0), 0, np.empty(0))))
        self._searches += self._carry_out(run, new)
        for row in rows:
            if search := self._nearest(nodes[row], is_fine[row], self._searches)[0]:
                settled[row] = self._moved(nodes[row], search)
        return settled

    def reading(self, node: Node, toys: Ensemble | None) -> Reading:
        p = super().reading(node, toys).observed
        error = float(np.hypot(p.error, p.value * self._errors.get(node, 0)))
        p = p._replace(value=min(p.value + self.settings.beta, 1), error=error)
        return Reading(p.envelope()[:, None], p)

    @property
    def remarks(self) -> list[Diagnostic]:
        return list(self._remarks.values())

    def _nearest(
        self, node: Node, is_fine: bool, searches: list[_Search]
    ) -> tuple[_Search | None, float]:
        """Of the searches that are good enough for the node, and its distance in sigmas."""
        if not (usable := [each for each in searches if each.is_fine or not is_fine]):
            return None, np.inf
        predicted = [each.truths[0].predicted for each in (node, *(s.node for s in usable))]
        places = self._metric.place(np.array(predicted))
        gaps = np.linalg.norm(places[1:] - places[0], axis=1)
        return usable[int(gaps.argmin())], float(gaps.min())

    def _carry_out(self, run: Run, searches: list[_Search]) -> list[_Search]:
        """Each is a task for a worker, and the ledger keeps only its outcome."""
        rtols = [min(self._p_rtol, _ROUGH_RTOL) if s.is_fine else _ROUGH_RTOL for s in searches]
        keys = [key_of(b"worst", r, *s.node.values) for s, r in zip(searches, rtols, strict=True)]
        numbers, stored = [int.from_bytes(key, signed=True) for key in keys], run.ledger.fits
        missing = [index for index, number in enumerate(numbers) if number not in stored]
        for number in filter(stored.__contains__, numbers):
            run.count(*stored[number][:3].astype(int).tolist())
        if run.toys_left < len(missing):
            raise Stopped("out-of-toys")
        deadline, tasks, stops = time.time() + run.seconds_left, [], list[str]()
        for index in missing:
            node, seed = searches[index].node, run.seed_of(keys[index].hex(), 0).generate_state(1)
            alone = replace(self.settings, executor=None, method="geometric", rtol=rtols[index])
            alone = replace(alone, max_toys=run.toys_left / len(missing), seed=int(seed[0]))
            models = self._null(node), self.model
            starts = node.point, self.profile.fits.points[self.profile.best]
            tasks.append(partial(_search, *models, starts, alone, deadline, run.check))

        def take(index: int, answer: Floats | str) -> None:
            if isinstance(answer, str):
                stops.append(answer)
            else:
                stored[numbers[missing[index]]] = answer
                run.count(*answer[:3].astype(int).tolist())

        run.announce("seeking the largest p")
        run.compute(tasks, take)
        run.announce("")
        if stops:
            raise Stopped(min(stops))
        size = len(self.best.optimum.point)
        peaks = (np.split(stored[number][3:], [1, 1 + size]) for number in numbers)
        return [
            search._replace(peak=Peak(point, float(error[0]), effects))
            for search, (error, point, effects) in zip(searches, peaks, strict=True)
        ]

    def _moved(self, node: Node, search: _Search) -> Node:
        """The node, with its toys from the search's point. A Berger-Boos set moves with the fit."""
        domain, peak = self._domain(node), search.peak
        step = peak.point - search.node.truths[0].point
        point = domain.centre + step if domain.is_round else peak.point
        point = np.where(
            np.abs(step) > 1e-3 * self.best.fitter.landscape.scale, point, domain.centre
        )
        points = domain.completed(domain.inside(point[None]))
        truth = Truth(points[0], domain.truths(points)[0])
        fit = Minima(points, truth.predicted[None], np.zeros(1), np.ones(1, bool))
        node = replace(node, truths=(truth,))
        node = replace(
            node, aims=tuple(self._aims(node, *self._axes(np.array([node.values]), fit)))
        )
        self._errors[node] = peak.error
        if search.is_fine and len(peak.effects):
            for each in diagnose_peak(domain, peak._replace(point=points[0]), self._p_rtol):
                self._remarks.setdefault(each.code, each)
        return node

    def _null(self, node: Node) -> Model:
        return self.model.fix(dict(zip(self.names, node.values, strict=True)))

    def _domain(self, node: Node) -> Domain:
        null, optimum = self._null(node), self.best.optimum
        optimum = optimum._replace(point=node.point, deviance=node.deviance)
        fitted = Hypothesis(null, self.best.fitter.within(*null._space.box), optimum)
        return Domain(fitted, join(null, None), node.truths[0].point, self.settings)


def _search(
    null: Model,
    model: Model,
    starts: Sequence[Floats],
    settings: Settings,
    deadline: float,
    check: Check,
) -> Floats | str:
    """In a worker: its counts and the peak as one vector, or the code of what stopped it."""
    settings = replace(settings, max_seconds=max(deadline - time.time(), 1e-3))
    with open_workers(1, None, releases_gil=False) as workers:
        run = Run(settings, settings.seed or 0, workers, Ledger(), lambda: None, check)
        try:
            ratio = ModelRatio(null, model, settings.minimizer, *starts)
            centre = ratio.null.point_with(settings.generate_at)
            experiment, threshold = ratio.experiment(centre), max(ratio.difference, 0)
            domain = Domain(ratio.null, ratio.joint, centre, settings)
            peak = Peak(centre, 0.0, np.zeros(len(domain.over)))
            if len(domain.over) and threshold > 1e-4:
                sample_tails(run, {"null": (experiment, Goal(threshold, _ROUGH_RTOL))})
                experiment = experiment.with_starts(run.ledger.streams["null"].starts)
                sites = Sites(run, ratio, domain, experiment, threshold, "null")
                peak = find_peak(sites, settings.rtol)
        except ImpossibleDataError:
            peak = Peak(starts[0], 0.0, np.empty(0))
        except Stopped as stopped:
            if (code := stopped.diagnostic.code) in ("out-of-toys", "out-of-time"):
                return code
            peak = Peak(starts[0], 0.0, np.empty(0))  # p is out of reach, and far below any level
    return np.hstack([run.n_toys, run.n_failed, run.n_calls, peak.error, peak.point, peak.effects])
