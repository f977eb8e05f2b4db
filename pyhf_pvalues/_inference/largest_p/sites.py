"""Toys from chosen points of the null, and what they say of p at those points and near them.

A site is a point θⱼ with a stream of toys. The statistic does not depend on where a toy was
generated, so the hits x of all sites also give p at any other point, with no new fit:

    p(θ) = Σⱼ Σ over the hits of j  (w / nⱼ) cⱼ P(x | θ) / Σₖ cₖ P(x | θₖ),    P ∝ exp(−D / 2).

This is the balance heuristic (Veach and Guibas, SIGGRAPH 1995), where cⱼ is the effective number
of site j's hits over its p.

Every estimate comes as a column of replicas: first the estimate, then copies that scatter as
repeated runs would. Sites share their random numbers, so the noise of their toys cancels in
comparisons as far as the statistic is a pivot, and the replicas know of that.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._inference.largest_p.domain import Domain
from pyhf_pvalues._model.input_function import kind_of
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._sampling.estimator import GROUP, Toys, estimate_tail, lowest_hit
from pyhf_pvalues._sampling.experiment import Goal, Hints
from pyhf_pvalues._sampling.mixture import Mixture
from pyhf_pvalues._sampling.sampler import tune_geometric
from pyhf_pvalues._sampling.stream import Record, Stream, StreamProbe, as_stored, grow, toys_of
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio

REACH = 1.0
"""In sigmas: how far from a site its reweighted hits are good."""

Kernel = Callable[[Floats], Floats]

_FOLDS, _REPLICAS = 16, 256  # toys are summed in folds, and replicas weigh the folds at random
_PILOT_BUDGET = 4096  # toys for each site
_PILOT_RTOL = 0.05  # not the run's, so that a run that resumes with another finds the same sites


def _multipliers() -> Floats:
    """The weights of the folds in the estimate and in each replica: a wild bootstrap."""
    normals = np.random.default_rng(0).normal(size=(_REPLICAS // 2, _FOLDS))
    normals = (normals - normals.mean(axis=1, keepdims=True)) * np.sqrt(_FOLDS / (_FOLDS - 1))
    return 1 + np.vstack([np.zeros(_FOLDS), normals, -normals])


_MULTIPLIERS = _multipliers()


def regret_of(p: Floats, kept: Floats) -> float:
    """The root mean square share of the largest p that is lost by keeping only some columns."""
    lost = (p[1:].max(axis=1) - kept[1:].max(axis=1)) / max(kept[0].max(), 1e-300)
    return float(np.sqrt(np.mean(np.minimum(lost, 1) ** 2)))


def surest_gain(p: Floats, than: int, errors: float) -> int:
    """The column that exceeds another by most, less so many errors of the difference."""
    gain = p - p[:, [than]]
    sure = gain[0] - errors * gain[1:].std(axis=0)
    return int(sure.argmax()) if sure.max() > 1e-3 * p[0, than] else than


@dataclass(eq=False)
class Site:
    """A point of the null with toys of its own."""

    point: Floats
    experiment: ToyExperiment
    stream: Stream
    _hits: list[Floats] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.stream.record.toys)

    @property
    def statistic(self) -> Floats:
        return self.stream.record.toys.statistic

    @property
    def log_weight(self) -> Floats:
        """Of the toys, such that their weights add up to probabilities."""
        return self.stream.record.toys.log_weight - math.log(len(self))

    @property
    def folds(self) -> Integers:
        """Of the toys. Preselected ones are independent only in groups."""
        stride = 1 if isinstance(self.stream.record.proposal, Mixture) else GROUP
        return np.arange(len(self)) // stride % _FOLDS

    def hits(self, lowest: Floats) -> Floats:
        """The measured values of its hits. The ledger has none, so they are drawn again."""
        stream, experiment = self.stream, self.experiment
        for slot in sorted(stream.record.in_use)[len(self._hits) :]:
            seed = stream.run.seed_of(stream.name.partition("@")[0], slot.number + 1)
            rng, batch = np.random.default_rng(seed), stream.record.finished[slot].batch
            data, _ = stream.record.proposal.draw(experiment.space, rng, slot.size)
            self._hits.append(experiment._measured(data)[batch.statistic >= lowest])
        return np.vstack(self._hits)


@dataclass(frozen=True, eq=False)
class Sites:
    """Opens the sites of one tail, and estimates p from them in units of the plug-in's."""

    run: Run
    ratio: LikelihoodRatio
    domain: Domain
    central: ToyExperiment
    """At the domain's centre, with all the starts that its fits have been found to need."""
    threshold: float
    name: str
    """Of the stream of the plug-in's toys."""

    @property
    def plug_in(self) -> Toys:
        return toys_of(self.run, self.name)

    @cached_property
    def log_unit(self) -> float:
        return estimate_tail(self.plug_in, self.threshold).log_p

    @property
    def can_reweigh(self) -> bool:
        """The D of a user's own input need not be that of the density of its toys."""
        return all(kind_of(each) is not Input for each in self.central.inputs.inputs)

    def open(self, kind: str, point: Floats, rounds: int = 0, like: Site | None = None) -> Site:
        """A site with no toys yet. Those of one `kind` share their random numbers.

        Its proposal is aimed by design points and so many `rounds` of a pilot, or else is that of
        the site that it is `like`.
        """
        run, experiment = self.run, self._experiment(point)
        name = self.stream_name(kind, point, like.stream.name if like is not None else "")
        run.share(experiment)
        if (record := run.ledger.streams.get(name)) and record.is_frozen:
            if record.n_pilot > run.toys_left:
                raise Stopped("out-of-toys")
            run.count(record.n_pilot, record.n_pilot_failed, record.n_pilot_calls)
            return Site(point, experiment, Stream(run, name, experiment, record))
        record = Record(Mixture.null(experiment.space.size))
        stream = Stream(run, name, experiment, record)
        if like is not None and isinstance(model := like.stream.record.proposal, Mixture):
            record.proposal = as_stored(
                replace(model, tilts=experiment.space.feasible(model.tilts))
            )
        elif run.toys_left < _PILOT_BUDGET:  # a pilot must not depend on the budget
            raise Stopped("out-of-toys")
        else:
            probe, goal = StreamProbe(stream, _PILOT_BUDGET), Goal(self.threshold, _PILOT_RTOL)
            for proposal in islice(tune_geometric(experiment, goal, probe, probe.rng), rounds + 1):
                record.proposal = as_stored(proposal)
        record.finished, record.in_use, record.is_frozen = {}, set(), True
        run.ledger.streams[name] = record
        return Site(point, experiment, stream)

    def stream_name(self, kind: str, point: Floats, origin: str = "") -> str:
        """It tells the point, since a run that resumes with another goal may go to others."""
        digest = hashlib.sha256(point.tobytes() + origin.encode()).hexdigest()[:16]
        return f"{self.name} {kind}@{digest}"

    def grow(self, sizes: Iterable[tuple[Site, float]]) -> None:
        grow(self.run, {site.stream: size for site, size in sizes})

    def own_p(self, sites: Sequence[Site], kernel: Kernel | None = None) -> Floats:
        """By replica and site, from each site's own toys. A `kernel` replaces the hits' count."""
        sums = []
        for site in sites:
            statistic = site.statistic
            count = kernel(statistic) if kernel else statistic >= lowest_hit(self.threshold)
            weight = np.exp(np.where(count > 0, site.log_weight - self.log_unit, -np.inf))
            sums.append(np.bincount(site.folds, count * weight, _FOLDS))
        return _MULTIPLIERS @ np.transpose(sums)

    def reweighted(self, sites: Sequence[Site]) -> "Reweighting":
        lowest = lowest_hit(self.threshold)
        hits = [(site, mask) for site in sites if (mask := site.statistic >= lowest).any()]
        measured = np.vstack([site.hits(lowest) for site, _ in hits])
        log_shares, log_weights = [], []
        for site, mask in hits:
            log_weight = site.log_weight[mask]
            log_shares.append(special.logsumexp(log_weight) - special.logsumexp(2 * log_weight))
            log_weights.append(log_weight + log_shares[-1] - self.log_unit)
        truths = np.array([site.experiment.truth for site, _ in hits])
        log_mixture = np.array(log_shares) - self.central.inputs.table(truths, measured) / 2
        log_weight = np.concatenate(log_weights) - special.logsumexp(log_mixture, axis=1)
        folds = np.concatenate([site.folds[mask] for site, mask in hits])
        return Reweighting(self, measured, log_weight, np.equal.outer(range(_FOLDS), folds) * 1.0)

    def _experiment(self, point: Floats) -> ToyExperiment:
        """The central one, moved. Only the last measurement needs its fits checked afresh."""
        if np.array_equal(point, self.domain.centre):
            return self.central
        null, others = self.central.null, self.central.null.starts.points
        points = np.vstack([self.domain.completed(point[None]), *[others] * (len(others) > 1)])
        return replace(
            self.central,
            truth=self.domain.truths(point[None])[0],
            null=null._replace(starts=null.starts._replace(points=points)),
            hints=partial(self._hints, point),
        )

    def _hints(self, point: Floats, threshold: float) -> Hints:
        return self.ratio.hints_at(self.domain.completed(point[None])[0])(threshold)


@dataclass(frozen=True, eq=False)
class Reweighting:
    """The hits of some sites. Called with points, it gives p by replica and point."""

    sites: Sites
    measured: Floats
    log_weight: Floats
    """With which exp(−D / 2) at a point is to be summed."""
    in_fold: Floats

    def __call__(self, points: Floats) -> Floats:
        deviance = self.sites.central.inputs.table(self.sites.domain.truths(points), self.measured)
        return _MULTIPLIERS @ (self.in_fold @ np.exp(self.log_weight[:, None] - deviance / 2))
