"""Intervals and regions by the largest p: toys come from the worst point at each tested value.

A search finds that point with toys of its own, and the pool measures p there, so the choice does
not bias it. Searches are costly, so a node may borrow the point of a close neighbour. But the worst
point leaps where two maxima of p trade places, and for few counts it does so at every ripple. So a
node borrows only between neighbours that agree, and never from one whose statistic has ties.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._inference.inversion.construction import Ensemble, Node
from pyhf_pvalues._inference.inversion.orderings import FeldmanCousins, Reading
from pyhf_pvalues._inference.inversion.pool import Truth
from pyhf_pvalues._inference.inversion.stretches import in_sigmas
from pyhf_pvalues._inference.largest_p.domain import Domain
from pyhf_pvalues._inference.largest_p.measurement import diagnose_peak
from pyhf_pvalues._inference.largest_p.node_search import ROUGH_RTOL, null_at, peaks_at
from pyhf_pvalues._inference.largest_p.search import Peak
from pyhf_pvalues._inference.largest_p.sites import REACH
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from pyhf_pvalues._statistic.shared_data import join

# All in sigmas.
_HOPELESS = 4.0  # beyond the last level. Past it any neighbour will do, and p is good to a factor.
_NEAR_LEVEL = 1.0  # within it, searches are fine ones
_NEIGHBOURHOOD = {True: 0.5, False: 2.0}  # near a level and far from it; counts halve these
_SAME_PLACE = 0.05  # so near a neighbour, too little can be lost to ask a second one

_SLIGHT = 0.02  # a parameter that changes ln p by less stays at its fit


class _Search(NamedTuple):
    """The worst point that was found at a node."""

    node: Node
    is_fine: bool
    peak: Peak
    gain: float
    """The sigmas by which the largest p there exceeds the asymptotic one, roughly."""


class LargestPOrdering(FeldmanCousins):
    """Each node's toys come from its worst point, and its p gets the search's error and β."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        levels: Sequence[float],
        settings: Settings,
        p_rtol: float,
    ) -> None:
        if settings.beta >= min(levels):
            raise InputError(
                f"beta={settings.beta:g} is added to every p, so no value could be rejected at "
                f"the level {min(levels):.3g}. Give a far smaller beta (--beta)."
            )
        super().__init__(model, names, min(levels), settings)
        self._levels, self._p_rtol = in_sigmas(np.array(levels)), p_rtol
        self._run: Run | None = None
        self._searches: list[_Search] = []
        self._errors: dict[Node, float] = {}
        self._remarks: dict[str, Diagnostic] = {}
        self._domain(self.nodes(np.array([self.best_fit]))[0])  # refuses a bad `over` at once

    def nodes(self, values: Floats, fits: Minima | None = None) -> list[Node]:
        nodes = super().nodes(values, fits)
        return self.settled(self._run, nodes) if self._run else nodes

    def settled(self, run: Run, nodes: Sequence[Node] = ()) -> list[Node]:
        self._run = run
        if not nodes:
            return []
        by_formula = zip(nodes, in_sigmas(self.asymptotic_of(nodes)[:, 0]).tolist(), strict=True)
        sigmas = {node: each for node, each in by_formula if node.aims and each > 0}
        domains = {node: self._domain(node) for node in sigmas}
        limit = self._levels.max() + _HOPELESS
        hopeful = [node for node in sigmas if sigmas[node] < limit]
        hopeful.sort(key=lambda node: np.abs(sigmas[node] - self._levels).min())
        while lacking := self._lacking({node: sigmas[node] for node in hopeful}, domains):
            fine_rtol = min(self._p_rtol, ROUGH_RTOL)
            rtols = {node: fine_rtol if fine else ROUGH_RTOL for node, fine in lacking.items()}
            for node, peak in zip(lacking, peaks_at(run, self, rtols), strict=True):
                gain = sigmas[node] - float(in_sigmas(peak.rough_p)) if peak.rough_p else 0.0
                self._searches.append(_Search(node, lacking[node], peak, gain))
        moved = {}
        for node, domain in domains.items():
            if lenders := self._nearest_first(node, self._is_near_level(node, sigmas[node])):
                moved[node] = self._moved(node, domain, lenders[0])
                self._errors[moved[node]] = lenders[0].peak.error if sigmas[node] < limit else 1.0
        return [moved.get(node, node) for node in nodes]

    def reading(self, node: Node, toys: Ensemble | None) -> Reading:
        p = super().reading(node, toys).observed
        error = float(np.hypot(p.error, p.value * self._errors.get(node, 0)))
        p = p._replace(value=min(p.value + self.settings.beta, 1), error=error)
        return Reading(p.envelope()[:, None], p)

    @property
    def remarks(self) -> list[Diagnostic]:
        return list(self._remarks.values())

    def _lacking(self, sigmas: dict[Node, float], domains: dict[Node, Domain]) -> dict[Node, bool]:
        """The nodes to search at next, and whether finely. Those near them wait for the outcome."""
        chosen: dict[Node, bool] = {}
        for node, own in sigmas.items():
            is_fine = self._is_near_level(node, own)
            reach = _NEIGHBOURHOOD[is_fine] / (2 if self.has_counts else 1)
            others = [other for other, fine in chosen.items() if fine or not is_fine]
            waits = np.any(np.linalg.norm(self._steps(node, others), axis=1) <= reach)
            if not (waits or self._has_lender(node, domains[node], is_fine, reach)):
                chosen[node] = is_fine
        return chosen

    def _is_near_level(self, node: Node, sigmas: float) -> bool:
        """By the formula's `sigmas`, or by what the nearest search has added to them."""
        gains = [0.0, *(each.gain for each in self._nearest_first(node, False)[:1])]
        return bool(np.abs(sigmas - np.add.outer(gains, self._levels)).min() < _NEAR_LEVEL)

    def _has_lender(self, node: Node, domain: Domain, is_fine: bool, reach: float) -> bool:
        if not (lenders := self._nearest_first(node, is_fine)):
            return False
        if (lender := lenders[0]).node.values == node.values:
            return True
        (step,) = self._steps(node, [lender.node])
        if lender.peak.has_ties or (gap := np.linalg.norm(step)) > reach:
            return False
        if gap < _SAME_PLACE:
            return True
        searches = self._nearest_first(node, False)
        is_opposite = self._steps(node, [each.node for each in searches]) @ step < 0
        if not is_opposite.any() or (witness := searches[is_opposite.argmax()]).peak.has_ties:
            return False
        places = domain.places(np.vstack([_lent(each, domain) for each in (lender, witness)]))
        return bool(np.linalg.norm(places[0] - places[1]) < REACH)

    def _nearest_first(self, node: Node, only_fine: bool) -> list[_Search]:
        """The searches. The node's own come first, and the fine one of those."""
        usable = [each for each in self._searches if each.is_fine or not only_fine]
        gaps = np.linalg.norm(self._steps(node, [each.node for each in usable]), axis=1)
        gaps += [each.node.values != node.values for each in usable]
        return [usable[row] for row in np.lexsort(([not each.is_fine for each in usable], gaps))]

    def _steps(self, node: Node, others: list[Node]) -> Floats:
        """From the node's prediction to each other's, in sigmas."""
        predicted = np.array([each.truths[0].predicted for each in (node, *others)])
        places = self._metric.place(predicted)
        return np.asarray(places[1:] - places[0])

    def _moved(self, node: Node, domain: Domain, search: _Search) -> Node:
        """The node, with its toys from the search's point."""
        points, peak = domain.completed(_lent(search, domain)), search.peak
        truth = Truth(points[0], domain.truths(points)[0])
        fit = Minima(points, truth.predicted[None], np.zeros(1), np.ones(1, bool))
        node = replace(node, truths=(truth,))
        axes = self._axes(np.array([node.values]), fit)
        if search.is_fine and len(peak.effects):
            for each in diagnose_peak(domain, peak._replace(point=points[0]), self._p_rtol):
                self._remarks.setdefault(each.code, each)
        return replace(node, aims=tuple(self._aims(node, *axes)))

    def _domain(self, node: Node) -> Domain:
        null, optimum = null_at(self, node), self.best.optimum
        optimum = optimum._replace(point=node.point, deviance=node.deviance)
        fitted = Hypothesis(null, self.best.fitter.within(*null._space.box), optimum)
        return Domain(fitted, join(null, None), node.truths[0].point, self.settings)


def _lent(search: _Search, domain: Domain) -> Floats:
    """The search's point in another node's domain, as a row. A Berger-Boos set moves with a fit."""
    peak, point = search.peak, domain.centre.copy()
    if len(peak.effects):
        step = peak.point - search.node.truths[0].point
        has_moved = np.abs(step) > 1e-3 * domain.scale
        columns = domain.over[(peak.effects > _SLIGHT) | has_moved[domain.over]]
        point[columns] = (point + step * has_moved if domain.is_round else peak.point)[columns]
    return domain.inside(point[None])
