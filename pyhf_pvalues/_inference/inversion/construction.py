"""The toys of a Neyman construction: which of them each tested value has, and their fits.

The fits go to the workers and into the run's ledger. The toys themselves are drawn again from
their seeds when a run resumes.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._inference.inversion.pool import (
    Aim,
    AllOutcomes,
    Metric,
    OwnToys,
    PlainToys,
    Pool,
    Sample,
    SharedToys,
    Source,
    Truth,
    gathered,
    key_of,
)
from pyhf_pvalues._inference.inversion.toy_fits import Fits, PoolFitter
from pyhf_pvalues._model.input_function import InputFunction, kind_of
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._sampling.estimator import GROUP

_TASK_SECONDS = 0.2  # by the theory's guess: shorter tasks stop more promptly, at more overhead
_LARGEST_TASK = 8192
# The data sets of an exact sum, at one value: what takes this long, within these bounds.
_EXACT_SECONDS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 2.0, 4096, 12_000
# The toys of the multistart check, likewise. More see rarer minima, at ten fits or more each.
_CHECK_SECONDS, _CHECKED_TOYS = 0.03, (32, 128)


@dataclass(frozen=True, eq=False)
class Node:
    """A tested value of the parameters of interest, with the observed data's fit there."""

    values: tuple[float, ...]
    point: Floats
    deviance: float
    """Infinite where the value cannot give the data."""
    converged: bool
    truths: tuple[Truth, ...]
    """The hypothesis of this value, then any other that its test needs."""
    aims: tuple[Aim, ...]


class Ensemble(NamedTuple):
    """Weighted toys at one value, from which its p-values follow."""

    statistic: Floats
    observed: float
    weights: Floats
    """By truth and toy. Each row sums to 1."""
    failed: Mask
    sizes: Integers | None
    """The toys from each source, which come in this order. None for an exact sum."""

    def errors(self, terms: Floats) -> Floats:
        """Of the sum of each row over the toys, from how its groups scatter within each source."""
        if self.sizes is None:
            return np.zeros(len(terms))
        sums, n = terms.reshape(len(terms), -1, GROUP).sum(axis=2), self.sizes // GROUP
        firsts = np.cumsum(n) - n
        totals, squares = (np.add.reduceat(each, firsts, axis=1) for each in (sums, sums**2))
        return np.asarray(np.sqrt(np.maximum(squares - totals**2 / n, 0) @ (n / (n - 1))))


@dataclass(frozen=True, eq=False)
class Bracket:
    """The fits and weights of the same toys at one or two nodes, for any value between them.

    D and the logarithms of the weights are interpolated linearly. A toy's D is nearly a parabola,
    but so is that of the observed data, and only their difference decides a verdict. That is exact
    for Gaussian inputs and for toys that tie with the data.
    """

    values: Floats
    deviance: Floats
    """By node and toy, with the observed data first."""
    least: Floats
    best: Floats | None
    """The best fits of the parameter, where the statistic is 0 for those above the tested value."""
    log_weights: Floats
    failed: Mask
    sizes: Integers | None

    def at(self, fraction: float = 0.0) -> Ensemble:
        def between(ends: Floats) -> Floats:
            return np.asarray(
                ends[0] * (1 - fraction) + ends[1] * fraction if fraction else ends[0]
            )

        with np.errstate(invalid="ignore"):
            statistic = np.fmax(between(self.deviance) - self.least, 0).clip(max=1e100)
            logs = np.nan_to_num(between(self.log_weights), nan=-np.inf, neginf=-np.inf)
        if self.best is not None:
            statistic[self.best > between(self.values)] = 0
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return Ensemble(statistic[1:], float(statistic[0]), weights, self.failed, self.sizes)


_Job = tuple[Node | None, Source, int]
"""The fits of a source's batch at a node, or for None its free fits."""


class Construction:
    """The toys of one run, and their fits.

    Args:
        best: The observed data's best point, and its D.
        kind: Of the pool, for toys that are not drawn as the inputs say.
        is_one_sided: The statistic is 0 where the best fit lies above the tested value.
    """

    def __init__(
        self,
        run: Run,
        fitter: PoolFitter,
        measured: Floats,
        best: tuple[Floats, float],
        kind: Callable[..., SharedToys] | None,
        *,
        is_one_sided: bool,
    ) -> None:
        self._run, self._fitter, self._best, self._is_one_sided = run, fitter, best, is_one_sided
        inputs, theory = fitter.fitter.landscape.inputs, fitter.fitter.landscape.theory
        self._task_size = float(np.clip(_TASK_SECONDS / theory.seconds, 4 * GROUP, _LARGEST_TASK))
        self._n_checked = int(np.clip(_CHECK_SECONDS / theory.seconds, *_CHECKED_TOYS))
        metric = Metric(inputs, theory.predict(best[0][None])[0])
        is_plain = run.settings.method == "plain" and kind is None
        kind = kind or (SharedToys if has_likelihood(inputs) else OwnToys)
        # The same toys for every seed, so that runs which are merged have the same starts.
        self._pilot = kind(inputs, metric, lambda _, n: np.random.SeedSequence(n), self._task_size)
        kind = PlainToys if is_plain else kind
        self.toys = kind(inputs, metric, run.seed_of, self._task_size)
        most = np.clip(_EXACT_SECONDS / theory.seconds, _FEWEST_OUTCOMES, _MOST_OUTCOMES)
        may_sum = kind is SharedToys and inputs.is_count.all() and not fitter.fitter.minimizer
        self._outcomes = AllOutcomes(measured, min(most, run.toys_left / 3) if may_sum else 0)
        self._fits: dict[_Job, Fits] = {}

    @property
    def bias(self) -> float:
        return self._fitter.bias

    def pool_for(self, node: Node) -> Pool:
        return self._outcomes if self._outcomes.sample(node.aims, 0) else self.toys

    def check_fits(self, node: Node, tolerance: float, *, is_brief: bool = False) -> None:
        """The pilot: the multistart check, on toys that are aimed as those of this node are.

        A brief one sees only common misses. That will do where p may be off by a large factor.
        """
        run, n_toys = self._run, _CHECKED_TOYS[0] if is_brief else self._n_checked
        if run.seconds_left <= 0 and not run.ledger.fits:
            raise Stopped("out-of-time")
        if node.aims:
            run.announce("checking the fits")
            toys = gathered(self._pilot.sample(node.aims, n_toys))
            toys = np.random.default_rng(0).permutation(toys)[: int(min(n_toys, run.toys_left))]
            if not len(toys):
                raise Stopped("out-of-toys")
            self._fitter = self._fitter.checked(toys, node.point, node.values, tolerance)
            run.count(len(toys))
        run.share(self._fitter)
        run.announce("")

    def cost(self, samples: Mapping[Node, Sample]) -> int:
        """The new toys that these samples take."""
        return sum(
            len(source.batch(i)[0]) for node, source, i in self._missing(samples) if not node
        )

    def fit(self, samples: Mapping[Node, Sample], *, is_due: bool = False) -> None:
        """Make all fits that the nodes need on their samples, or raise Stopped."""
        if self.cost(samples) > self._run.toys_left:
            raise Stopped("out-of-toys")
        jobs: list[_Job] = []
        for job in self._missing(samples):
            if (stored := self._run.ledger.fits.get(self._key(job))) is None:
                jobs.append(job)
            else:
                self._take(job, Fits.of(stored))
        if self._fitter.is_warm:  # the free fits come first, and those from the ledger again
            free = dict.fromkeys((None, source, i) for _, source, i in jobs)
            lacking = [
                job for job in free if job not in self._fits or self._fits[job].points is None
            ]
            self._compute([*lacking], is_due)
            jobs = [job for job in jobs if job[0]]
        self._compute(jobs, is_due)

    def _compute(self, jobs: Sequence[_Job], is_due: bool) -> None:
        by_node: dict[Node | None, list[_Job]] = {}
        for job in jobs:
            by_node.setdefault(job[0], []).append(job)
        chunks = [chunk for each in by_node.values() for chunk in self._chunks(each)]

        def take(index: int, answers: list[Fits]) -> None:
            for job, fits in zip(chunks[index], answers, strict=True):
                packed = self._run.ledger.fits.setdefault(self._key(job), fits.packed())
                self._take(job, Fits.of(packed)._replace(points=fits.points))

        self._run.compute([self._task(chunk) for chunk in chunks], take, is_due=is_due)

    def bracket(self, pool: Pool, sample: Sample, *nodes: Node) -> Bracket:
        """Of a sample that has been fitted at all the nodes."""
        batches = [(source, i) for source, n in sample.items() for i in range(n)]
        free, *fixed = ([self._fits[node, *each] for each in batches] for node in (None, *nodes))
        deviance = [
            np.concatenate([[node.deviance], *(each.deviance for each in fits)])
            for node, fits in zip(nodes, fixed, strict=True)
        ]
        point, least = self._best
        best = np.concatenate([point[self._fitter.columns[:1]], *(each.best for each in free)])
        logs = pool.log_weights(sample, [truth for node in nodes for truth in node.truths])
        failed = [np.concatenate([each.failed for each in fits]) for fits in (free, *fixed)]
        return Bracket(
            values=np.array([node.values[0] for node in nodes]),
            deviance=np.array(deviance),
            least=np.concatenate([[least], *(each.deviance for each in free)]),
            best=best if self._is_one_sided else None,
            log_weights=logs.reshape(len(nodes), -1, logs.shape[1]),
            failed=np.logical_or.reduce(failed),
            sizes=None if pool.is_exact else pool.sizes(sample),
        )

    def _missing(self, samples: Mapping[Node, Sample]) -> list[_Job]:
        jobs = (
            (fit, source, i)
            for node, sample in samples.items()
            for source, n in sample.items()
            if (node, source, n - 1) not in self._fits
            for i in range(n)
            for fit in (None, node)
        )
        return [job for job in dict.fromkeys(jobs) if job not in self._fits]

    def _key(self, job: _Job) -> int:
        node, source, number = job
        fitter = self._fitter
        starts = [len(part) for each in (fitter.free, fitter.conditional) for part in each]
        key = key_of(source.key, number, fitter.is_warm, *starts, *(node.values if node else ()))
        return int.from_bytes(key, signed=True)

    def _take(self, job: _Job, fits: Fits) -> None:
        if job not in self._fits:
            self._run.count(len(fits.best), int(fits.failed.sum()), fits.n_calls)
        self._fits[job] = fits

    def _chunks(self, jobs: Iterable[_Job]) -> Iterator[list[_Job]]:
        chunk, size = list[_Job](), 0
        for job in jobs:
            chunk.append(job)
            if (size := size + len(job[1].batch(job[2])[0])) >= self._task_size:
                yield chunk
                chunk, size = [], 0
        if chunk:
            yield chunk

    def _task(self, jobs: list[_Job]) -> partial[list[Fits]]:
        node, batches = jobs[0][0], [source.batch(i)[0] for _, source, i in jobs]
        firsts = [source.start for _, source, _ in jobs]
        if node:
            free = (self._fits.get((None, source, i)) for _, source, i in jobs)
            firsts = [
                node.point if fits is None or fits.points is None else fits.points for fits in free
            ]
        return partial(
            self._fitter.fit, batches, firsts, node.values if node else None, self._run.check
        )


def has_likelihood(inputs: InputFunction) -> bool:
    """Whether toys are known to be distributed as exp(−D / 2), as those of built-in inputs are."""
    return all(kind_of(each) is not Input for each in inputs.inputs)
