"""The Neyman construction's toys: each is fitted once freely, and once at each value that uses it.

The fits go to the workers and into the run's ledger. The toys themselves are drawn again from
their seeds when a run resumes.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._fitting.multistart import check_starts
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
from pyhf_pvalues._model.input_function import InputFunction, kind_of
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._model.theory import tally
from pyhf_pvalues._running.run import Check, Run, Stopped
from pyhf_pvalues._sampling.estimator import GROUP

_TASK_SECONDS = 0.2  # by the theory's guess: shorter tasks stop more promptly, at more overhead
_LARGEST_TASK = 8192
# The data sets of an exact sum, at one value: what takes this long, within these bounds.
_EXACT_SECONDS, _FEWEST_OUTCOMES, _MOST_OUTCOMES = 2.0, 4096, 12_000
_CHECKED_TOYS = 128  # for each multistart check: they see minima that 1% of fits miss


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
            statistic = np.fmax(between(self.deviance) - self.least, 0)
            logs = np.nan_to_num(between(self.log_weights), nan=-np.inf, neginf=-np.inf)
        if self.best is not None:
            statistic[self.best > between(self.values)] = 0
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        return Ensemble(statistic[1:], float(statistic[0]), weights, self.failed, self.sizes)


class _Fits(NamedTuple):
    """Of one batch. The ledger keeps them as one vector."""

    deviance: Floats
    best: Floats
    """The fitted value of the first parameter of interest. Empty for conditional fits."""
    failed: Mask
    n_calls: int

    def packed(self) -> Floats:
        head = [self.n_calls, len(self.deviance), len(self.best)]
        return np.concatenate([head, self.deviance, self.best, np.flatnonzero(self.failed)])

    @classmethod
    def of(cls, packed: Floats) -> "_Fits":
        n_calls, n, n_best = packed[:3].astype(int).tolist()
        failed = np.zeros(n, bool)
        failed[packed[3 + n + n_best :].astype(int)] = True
        return cls(packed[3 : 3 + n], packed[3 + n : 3 + n + n_best], failed, n_calls)


_Job = tuple[Node | None, Source, int]
"""The fits of a source's batch at a node, or for None its free fits."""


class Construction:
    """The toys of one run, and their fits.

    Args:
        columns: The parameters of interest.
        best: The observed data's best point, and its D.
        starts: For the free fits of toys, beside the point of their own source.
        is_one_sided: The statistic is 0 where the best fit lies above the tested value.
    """

    def __init__(
        self,
        run: Run,
        fitter: Fitter,
        columns: Sequence[int],
        measured: Floats,
        best: tuple[Floats, float],
        starts: Starts,
        conditional_starts: Starts,
        *,
        is_one_sided: bool,
    ) -> None:
        self._run, self._fitter, self._columns, self._best = run, fitter, list(columns), best
        self._free, self._conditional, self._is_one_sided = starts, conditional_starts, is_one_sided
        inputs, seconds = fitter.landscape.inputs, fitter.landscape.theory.seconds
        self._task_size = float(np.clip(_TASK_SECONDS / seconds, 4 * GROUP, _LARGEST_TASK))
        metric = Metric(inputs, fitter.landscape.theory.predict(best[0][None])[0])
        kind = SharedToys if has_likelihood(inputs) else OwnToys
        # The same toys for every seed, so that runs which are merged have the same starts.
        self._pilot = kind(inputs, metric, lambda _, n: np.random.SeedSequence(n), _CHECKED_TOYS)
        may_sum = kind is SharedToys and bool(inputs.is_count.all())
        kind = PlainToys if run.settings.method == "plain" else kind
        self.toys = kind(inputs, metric, run.seed_of, self._task_size)
        most = np.clip(_EXACT_SECONDS / seconds, _FEWEST_OUTCOMES, _MOST_OUTCOMES)
        may_sum &= kind is SharedToys and not fitter.minimizer
        self._outcomes = AllOutcomes(measured, min(most, run.toys_left / 3) if may_sum else 0)
        self._fits: dict[_Job, _Fits] = {}
        self.bias = 0.0
        """The relative change of p by the minima that the fits of toys miss."""

    def pool_for(self, node: Node) -> Pool:
        return self._outcomes if self._outcomes.sample(node.aims, 0) else self.toys

    def check_fits(self, nodes: Sequence[Node], tolerance: float) -> None:
        """The multistart check, on toys aimed as those of these nodes are. It is the pilot."""
        run = self._run
        if run.seconds_left <= 0 and not run.ledger.fits:
            raise Stopped("out-of-time")
        run.announce("checking the fits")
        rng, biases = np.random.default_rng(0), list[float]()
        for node in (node for node in nodes if node.aims):
            toys = gathered(self._pilot.sample(node.aims, _CHECKED_TOYS))
            toys = rng.permutation(toys)[: int(min(_CHECKED_TOYS, run.toys_left))]
            if not len(toys) or (biases and run.seconds_left <= 0 and not run.ledger.fits):
                break
            weight, first = np.ones(len(toys)), np.tile(node.point, (len(toys), 1))
            check = partial(
                check_starts, toys=toys, weight=weight, first=first, tolerance=tolerance
            )
            free = check(self._fitter, starts=self._free)
            fitter = _fixed(self._fitter, self._columns, node.values)
            conditional = check(fitter, starts=_moved(self._conditional, fitter))
            self._free, self._conditional = free.starts, conditional.starts
            biases.append(max(free.bias, conditional.bias))  # they move S in opposite ways
            run.count(len(toys))
        self.bias = max(biases, default=0.0)
        run.share(self._fitter, self._free, self._conditional)
        run.announce("")

    def cost(self, samples: Mapping[Node, Sample]) -> int:
        """The new toys that these samples take."""
        return sum(
            len(source.batch(i)[0]) for node, source, i in self._missing(samples) if not node
        )

    def fit(self, samples: Mapping[Node, Sample], *, is_due: bool = False) -> None:
        """Make all fits that the nodes need on their samples, or raise Stopped."""
        run, by_node = self._run, dict[Node | None, list[_Job]]()
        if self.cost(samples) > run.toys_left:
            raise Stopped("out-of-toys")
        for job in self._missing(samples):
            if (stored := run.ledger.fits.get(self._key(job))) is None:
                by_node.setdefault(job[0], []).append(job)
            else:
                self._take(job, _Fits.of(stored))
        chunks = [chunk for jobs in by_node.values() for chunk in self._chunks(jobs)]

        def take(index: int, answers: list[_Fits]) -> None:
            for job, fits in zip(chunks[index], answers, strict=True):
                run.ledger.fits[self._key(job)] = packed = fits.packed()
                self._take(job, _Fits.of(packed))

        run.compute([self._task(chunk) for chunk in chunks], take, is_due=is_due)

    def bracket(self, pool: Pool, sample: Sample, *nodes: Node) -> Bracket:
        """Of a sample that has been fitted at all the nodes."""
        batches = [(source, i) for source, n in sample.items() for i in range(n)]
        free, *fixed = ([self._fits[node, *each] for each in batches] for node in (None, *nodes))
        deviance = [
            np.concatenate([[node.deviance], *(each.deviance for each in fits)])
            for node, fits in zip(nodes, fixed, strict=True)
        ]
        point, least = self._best
        best = np.concatenate([point[self._columns[:1]], *(each.best for each in free)])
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
        starts = self._conditional if node else self._free
        counts = len(starts.points), len(starts.dictionaries)
        key = key_of(source.key, number, *counts, *(node.values if node else ()))
        return int.from_bytes(key, signed=True)

    def _take(self, job: _Job, fits: _Fits) -> None:
        self._fits[job] = fits
        self._run.count(len(fits.best), int(fits.failed.sum()), fits.n_calls)

    def _chunks(self, jobs: Iterable[_Job]) -> Iterator[list[_Job]]:
        chunk, size = list[_Job](), 0
        for job in jobs:
            chunk.append(job)
            if (size := size + len(job[1].batch(job[2])[0])) >= self._task_size:
                yield chunk
                chunk, size = [], 0
        if chunk:
            yield chunk

    def _task(self, jobs: list[_Job]) -> partial[list[_Fits]]:
        node, batches = jobs[0][0], [source.batch(i)[0] for _, source, i in jobs]
        task = partial(_fit_batches, self._fitter, self._columns, self._run.check, batches)
        if node:
            return partial(task, self._conditional, [node.point] * len(jobs), node.values)
        return partial(task, self._free, [source.start for _, source, _ in jobs], None)


def has_likelihood(inputs: InputFunction) -> bool:
    """Whether toys are known to be distributed as exp(−D / 2), as those of built-in inputs are."""
    return all(kind_of(each) is not Input for each in inputs.inputs)


def _fit_batches(
    fitter: Fitter,
    columns: list[int],
    check: Check,
    batches: list[Floats],
    starts: Starts,
    firsts: list[Floats],
    values: tuple[float, ...] | None,
) -> list[_Fits]:
    """The unit of work: a pure function of its arguments, for any worker."""
    sizes, before = [len(each) for each in batches], tally.calls
    toys, first = np.vstack(batches), np.repeat(firsts, sizes, axis=0)
    with np.errstate(all="ignore"):
        if values is None:
            found = _free_fits(fitter, columns[0], toys, starts, first)
        else:
            fitter = _fixed(fitter, columns, values)
            found = fitter.minimise(toys, _moved(starts, fitter), first)
    n_calls = [tally.calls - before, *[0] * (len(batches) - 1)]
    if not found.converged.all():
        check()
    # A toy that is impossible here has not failed: its weight is 0.
    failed = ~found.converged & np.isfinite(found.deviance)
    best = found.points[:, columns[0]]
    rows = np.split(np.arange(len(toys)), np.cumsum(sizes)[:-1])
    return [
        _Fits(found.deviance[each], best[each if values is None else each[:0]], failed[each], calls)
        for each, calls in zip(rows, n_calls, strict=True)
    ]


def _free_fits(fitter: Fitter, column: int, toys: Floats, starts: Starts, first: Floats) -> Minima:
    """Of equally good minima, that with the largest value of the parameter: it excludes least."""
    best, everyone = fitter.descend(toys, first), np.arange(len(toys))
    largest = best.points[:, column].copy()
    further: list[tuple[Integers, Floats]] = [(everyone, point) for point in starts.points]
    for dictionary in starts.dictionaries:
        further += dictionary.nearest(fitter.landscape.inputs, toys)
    for rows, points in further:
        before = best.deviance[rows]
        other = fitter.improve(best, toys, rows, points)
        value, gain = other.points[:, column], before - other.deviance
        value = np.where(np.abs(gain) < 1e-6, np.maximum(value, largest[rows]), value)
        largest[rows] = np.where(gain > -1e-6, value, largest[rows])
    has_converged = best.converged.copy()
    fitter.retry(best, toys)
    best.points[has_converged, column] = largest[has_converged]
    return best


def _fixed(fitter: Fitter, columns: list[int], values: Sequence[float]) -> Fitter:
    lower, upper = fitter.landscape.lower.copy(), fitter.landscape.upper.copy()
    lower[columns] = upper[columns] = values
    return fitter.within(lower, upper)


def _moved(starts: Starts, fitter: Fitter) -> Starts:
    """With the entries of their dictionaries at the values that the fitter holds fixed."""
    landscape, dictionaries = fitter.landscape, []
    for dictionary in starts.dictionaries:
        points = dictionary.points.clip(landscape.lower, landscape.upper)
        predicted = landscape.theory.predict(points)
        dictionaries.append(replace(dictionary, points=points, predicted=predicted))
    return starts._replace(dictionaries=tuple(dictionaries)) if dictionaries else starts
