"""A study of coverage: simulated experiments, and rounds of toys to judge their p-values by.

Each experiment gets toys (see `double_toys`) until it is clear on which side of the level its p
lies, or until that no longer matters. It matters for counts, where many experiments have the very
same p, and a noisy verdict would be wrong for all of them at once.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._model.theory import tally
from pyhf_pvalues._runfile.schema import stored_as
from pyhf_pvalues._running.run import Check, Run, Stopped
from pyhf_pvalues._statistic.double_toys import FOLDS, Block, DoubleToys

_BLOCK = 512  # distinct experiments that share their toys: the weights cost its square
_FIRST_TOYS = 4  # for each experiment. Each round doubles them, for those that are still in doubt.
_SURE = 1e-4  # the chance of so many hits, or so few, if p were at the level
_FEWEST_HITS = 30  # expected at the level, for an experiment in doubt. Fewer would blur the level.
_INNER_SHARE = 0.6  # the goal for the error from the toys, as a share of that from the experiments
_MOST_TOYS = 2000  # for each experiment of a study, on average
_REPLICAS = 64
_LONGEST_TASK, _LARGEST_TASK = 0.25, 2048  # in seconds, and in toys

_Task = Callable[[np.random.SeedSequence], tuple[int, Floats]]


@stored_as("CoverageCounts", "experiments asymptotic toys toys_variance")
class CoverageCounts(NamedTuple):
    """Of experiments, and of those whose intervals hold the true value. They add up over runs."""

    experiments: int = 0
    asymptotic: int = 0
    toys: float = 0.0
    toys_variance: float = 0.0
    """From the noise of the experiments' own p-values."""

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))

    def share(self, count: float, variance: float = 0.0) -> tuple[float, float]:
        """With its error, which does not vanish at 0 and 1."""
        if not (n := self.experiments):
            return math.nan, math.nan
        return count / n, math.sqrt((count + 1) * (n - count + 1) / (n + 2) + variance) / n

    @property
    def error(self) -> float:
        return max(self.share(self.asymptotic)[1], self.share(self.toys, self.toys_variance)[1])


class Study:
    """`counts` is its result so far. `level` is 1 − confidence."""

    def __init__(self, run: Run, name: str, toys: DoubleToys, level: float) -> None:
        self._run, self._name, self._toys, self._level = run, name, toys, level
        self._task_size = int(np.clip(_LONGEST_TASK / toys.seconds, 16, _LARGEST_TASK))
        self._rng = np.random.default_rng(run.seed_of(name, 0))
        self.counts = CoverageCounts()

    def carry_out(self, size: int) -> None:
        sizes = np.diff([*range(0, size, self._task_size), size]).tolist()
        found = self._compute("experiments", [(n, partial(self._toys.simulate, n)) for n in sizes])
        rows = np.concatenate(found).reshape(size, -1)
        # Counts repeat themselves. Sorted by their statistic, like experiments share a block.
        unit = np.append(1, rows[:, 1:].std(axis=0) + 1e-9 * np.abs(rows[0, 1:]) + 1e-300)
        keys = np.round(rows / unit, 5)
        _, first, self._copies = np.unique(keys, axis=0, return_index=True, return_counts=True)
        self._statistic, self._truths = rows[first, 0], rows[first, 1:]
        # By experiment: the effective number of toys, and of hits with its replicas.
        self._n_toys, self._hits = np.zeros(len(first)), np.zeros((1 + _REPLICAS, len(first)))
        doubtful, spent, level = np.arange(len(first)), 0, min(self._level, 1 - self._level)
        for number in range(64):
            n_toys = self._copies[doubtful] * (_FIRST_TOYS << number)
            self._throw(f"round {number}", doubtful, n_toys)
            self.counts, spent = (
                self._count(is_doubtful := self._is_doubtful()),
                spent + n_toys.sum(),
            )
            outer = self.counts.share(self.counts.toys)[1] * size
            if self.counts.toys_variance <= (_INNER_SHARE * outer) ** 2:
                is_doubtful &= self._n_toys < _FEWEST_HITS / level
            if not len(doubtful := np.flatnonzero(is_doubtful)):
                return
            if spent > _MOST_TOYS * size:
                raise Stopped("plateau")

    def _throw(self, name: str, chosen: Integers, n_toys: Integers) -> None:
        """So many toys for the chosen experiments. They count by their effective number."""
        tasks, blocks = list[tuple[int, _Task]](), []
        for part in np.array_split(np.arange(len(chosen)), math.ceil(len(chosen) / _BLOCK)):
            block = Block(self._statistic[chosen[part]], self._truths[chosen[part]], n_toys[part])
            owners = np.repeat(np.arange(len(part)), block.n_toys)
            pieces = np.array_split(owners, math.ceil(len(owners) / self._task_size))
            blocks.append((chosen[part], slice(len(tasks), len(tasks) + len(pieces))))
            tasks += [(len(each), partial(self._toys.test, block, each)) for each in pieces]
        found = self._compute(name, tasks)
        for rows, own in blocks:
            sums = np.sum(found[own], axis=0).reshape(-1, len(rows))
            (squares,), weights, hits = np.split(sums, [1, 1 + FOLDS])
            per_weight = weights.sum(axis=0) / squares
            residuals = hits - weights * hits.sum(axis=0) / weights.sum(axis=0)
            normals = self._rng.normal(size=(_REPLICAS, FOLDS)) * math.sqrt(FOLDS / (FOLDS - 1))
            self._n_toys[rows] += per_weight * weights.sum(axis=0)
            self._hits[:, rows] += per_weight * hits.sum(axis=0)
            self._hits[1:, rows] += per_weight * (normals @ residuals)

    def _is_doubtful(self) -> Mask:
        hits = self._hits[0]
        misses = (self._n_toys - hits).clip(0)
        as_many = special.betainc(hits + 1e-9, misses + 1, self._level)
        as_few = special.betainc(misses + 1e-9, hits + 1, 1 - self._level)
        return np.asarray((np.minimum(as_many, as_few) > _SURE) & (self._statistic > 0))

    def _count(self, is_doubtful: Mask) -> CoverageCounts:
        """An experiment's rank among its toys is compared with the level, as in Barnard's test.

        Replicas stray twice as far as they should, so that they also find the error of a common
        data set whose p lies a few errors from the level.
        """
        hits = self._hits[0] + 2 * (self._hits - self._hits[0]) * is_doubtful
        held = (hits + 1 - self._level * (self._n_toys + 1)).clip(0, 1) @ self._copies
        by_wilks = self._copies[self._statistic < special.chdtri(1, self._level)].sum()
        variance = float(np.mean((held[1:] - held[0]) ** 2)) / 4
        return CoverageCounts(int(self._copies.sum()), int(by_wilks), float(held[0]), variance)

    def _compute(self, name: str, tasks: Sequence[tuple[int, _Task]]) -> list[Floats]:
        """The results of tasks, each with its number of toys, from the ledger or the workers."""
        run, name = self._run, f"{self._name}, {name}"
        if sum(size for size, _ in tasks) > run.toys_left:
            raise Stopped("out-of-toys")
        digests = (hashlib.sha256(f"{name} {i}".encode()).digest() for i in range(len(tasks)))
        keys = [int.from_bytes(each[:7]) for each in digests]

        def take(index: int, answer: Floats) -> None:
            run.ledger.fits[keys[index]] = answer
            run.count(tasks[index][0], int(answer[0]), int(answer[1]))

        new = [index for index, key in enumerate(keys) if key not in run.ledger.fits]
        for index in sorted({*range(len(keys))} - {*new}):
            take(index, run.ledger.fits[keys[index]])
        work = [partial(_tallied, tasks[i][1], run.seed_of(name, i), run.check) for i in new]
        run.compute(work, lambda index, answer: take(new[index], answer))
        return [run.ledger.fits[key][2:] for key in keys]


def _tallied(task: _Task, seed: np.random.SeedSequence, check: Check) -> Floats:
    """The numbers of failed fits and of calls of the theory, and then the task's result."""
    before = tally.calls
    n_failed, result = task(seed)
    n_calls = tally.calls - before
    if n_failed:
        check()
    return np.hstack([n_failed, n_calls, result])
