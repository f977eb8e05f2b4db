"""The largest p of one test: the search, then toys of its own at the point that was found."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._inference.largest_p.domain import Domain
from pyhf_pvalues._inference.largest_p.scouts import MANY_PARAMETERS
from pyhf_pvalues._inference.largest_p.search import Peak, find_peak
from pyhf_pvalues._inference.largest_p.sites import Sites
from pyhf_pvalues._runfile.schema import stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._sampling.estimator import Tail, Toys, estimate_tail, joined
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import diagnose_pilots, sample_tails
from pyhf_pvalues._sampling.stream import toys_of
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio

_ERRORS = 3  # a p that is lower than another by more is not at the maximum
_FEW_NAMES = 5  # of the parameters that a diagnostic is about, those that it names


@stored_as("Maximisation", "over beta search_error plug_in_toys")
class Maximisation(NamedTuple):
    """What a largest p rests on, beside the toys at its point."""

    over: tuple[str, ...]
    beta: float
    search_error: float | None
    """As a share of p at the point. None while the toys are still the plug-in's."""
    plug_in_toys: Toys

    @property
    def wording(self) -> str:
        """For tables."""
        over = _strongest(self.over, np.ones(len(self.over))) or "no free parameter"
        if not self.beta:
            return f"p is the largest over {over}, which was found at this point."
        return (
            f"p is the largest over {over} within the Berger-Boos set, which was found at this "
            f"point, plus β = {self.beta:g}."
        )

    def total(self, tail: Tail) -> Tail:
        """The tail at the point, with the search's error and with `beta` added."""
        if tail.is_exact:
            return tail
        log_p = float(np.logaddexp(tail.log_p, math.log(self.beta))) if self.beta else tail.log_p
        share = math.exp(tail.log_p - log_p)
        return replace(
            tail,
            log_p=min(log_p, 0.0),
            relative_error=share * math.hypot(tail.relative_error, self.search_error or 0),
            largest_share=share * tail.largest_share,
            failed_share=share * tail.failed_share,
        )


def merge_maxima(
    runs: Sequence[tuple[Toys, Maximisation]], threshold: float
) -> tuple[int, Toys, Maximisation]:
    """The run whose point stands for all, the toys of those that found the peak, and the rest.

    Each run's point is within its search's error of the maximum, so their toys are pooled, and
    that error does not shrink. A run that is clearly lower has missed the peak, and is left out.
    """
    plug_in_toys = joined([each.plug_in_toys for _, each in runs], threshold)
    tails = {
        index: each._replace(beta=0.0).total(estimate_tail(toys, threshold))
        for index, (toys, each) in enumerate(runs)
        if each.search_error is not None
    }
    if not tails:
        return 0, plug_in_toys, runs[0][1]._replace(plug_in_toys=plug_in_toys)
    best = max(tails, key=lambda index: tails[index].log_p - tails[index].relative_error)
    kept = [runs[index] for index, tail in tails.items() if not _is_below(tail, tails[best])]
    errors, sizes = zip(*((each.search_error, len(toys) + 1) for toys, each in kept), strict=True)
    error = float(np.average(errors, weights=sizes))
    merged = runs[best][1]._replace(search_error=error, plug_in_toys=plug_in_toys)
    return best, joined([toys for toys, _ in kept], threshold), merged


def _is_below(tail: Tail, other: Tail) -> bool:
    error = math.hypot(tail.relative_error, other.relative_error)
    return tail.log_p < other.log_p - _ERRORS * error


class LargestP:
    """Takes over from the plug-in, whose toys at the point `centre` are the stream `name`."""

    def __init__(
        self,
        ratio: LikelihoodRatio,
        centre: Floats,
        threshold: float,
        settings: Settings,
        name: str = "null",
    ) -> None:
        self._ratio, self._threshold, self._settings = ratio, threshold, settings
        self._domain, self._plug_in = Domain(ratio.null, ratio.joint, centre, settings), name
        self._peak: Peak | None = None
        self._stream = name

    def advance(self, run: Run, central: ToyExperiment) -> None:
        """`central` is the plug-in's experiment, whose toys have been made."""
        domain, threshold, rtol = self._domain, self._threshold, self._settings.rtol
        plug_in = estimate_tail(toys_of(run, self._plug_in), threshold, central.floor)
        if plug_in.is_exact or not len(domain.over):
            self._peak = Peak(domain.centre, 0.0, np.zeros(len(domain.over)))
            return
        run.announce("seeking the largest p")
        central = central.with_starts(run.ledger.streams[self._plug_in].starts)
        sites = Sites(run, self._ratio, domain, central, threshold, self._plug_in)
        peak = find_peak(sites, rtol)
        run.announce("")
        rtol = math.sqrt(max(rtol**2 - peak.error**2, rtol**2 / 4))
        # The search has not seen the plug-in's toys, so they may serve if it ends where it began.
        if not np.array_equal(peak.point, domain.centre) or plug_in.shortfall(rtol) > 1:
            peak = peak._replace(point=domain.completed(peak.point[None])[0])
            experiment = self._ratio.experiment(peak.point, signed=central.floor < 0)
            self._peak, self._stream = peak, sites.stream_name("peak", peak.point)
            sample_tails(run, {self._stream: (experiment, Goal(threshold, rtol))})
        self._peak = peak

    def so_far(self, run: Run) -> tuple[Floats, Toys, Maximisation, list[Diagnostic]]:
        """The point, its toys, what else the result rests on, and what it must say."""
        domain, peak = self._domain, self._peak
        plug_in, toys = toys_of(run, self._plug_in), toys_of(run, self._stream)
        found = Maximisation(domain.names, self._settings.beta, None, plug_in)
        if peak is None or not (len(toys) or self._stream == self._plug_in):
            unmoved = Peak(domain.centre, 0.0, np.zeros(len(domain.over)))
            return domain.centre, plug_in, found, diagnose_peak(domain, unmoved, 1.0)
        tails = [estimate_tail(each, self._threshold) for each in (toys, plug_in)]
        if _is_below(*tails):  # noise has led the search astray
            peak, toys = peak._replace(point=domain.centre), plug_in
        diagnostics = diagnose_peak(domain, peak, self._settings.rtol)
        if self._stream != self._plug_in:
            diagnostics += [*self._ratio.diagnostics, *diagnose_pilots(run, self._stream)]
        return peak.point, toys, found._replace(search_error=peak.error), diagnostics


def diagnose_peak(domain: Domain, peak: Peak, rtol: float) -> list[Diagnostic]:
    """Too many parameters; and bounds that the peak lies on, if they move p by more than `rtol`."""
    names, found = domain.names, []
    if len(names) > MANY_PARAMETERS:
        finding = f"The largest p over {len(names)} parameters cannot be found reliably."
        if strongest := _strongest(names, peak.effects):
            finding += f" These seem to change p most: {strongest}."
        found.append(diagnose("many-nuisances", finding))
    effects = peak.effects * domain.is_at_edge(peak.point) * (peak.effects > rtol)
    if edges := _strongest(names, effects):
        finding = f"The largest p lies at an end of the range of {edges}, and so depends on it."
        remedy = "Check that range, or choose the parameters with over=."
        found.append(diagnose("largest-p-at-edge", finding, remedy=remedy * domain.is_round))
    return found


def _strongest(names: Sequence[str], effects: Floats) -> str:
    order = np.argsort(-effects, kind="stable")[: np.count_nonzero(effects)]
    return ", ".join(
        [*(repr(names[i]) for i in order[:_FEW_NAMES]), *"…" * (len(order) > _FEW_NAMES)]
    )
