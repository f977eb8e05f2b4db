"""A stream: the toys of one experiment, as a row of seeded batches from one frozen density."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._model.theory import tally
from pyhf_pvalues._sampling.estimator import (
    CERTAIN,
    GROUP,
    Batch,
    Tail,
    Toys,
    estimate_tail,
    lowest_hit,
)
from pyhf_pvalues._sampling.experiment import Experiment, Goal, Outcome, Proposal

_BATCHES_PER_DOUBLING = 16
_LONGEST_BATCH = 0.25  # in seconds, so that a run stops promptly
_LARGEST_BATCH = 2**21  # in toys × observables

Check = Callable[[], None]
"""Raises where fits fail because the theory has broken down, so that such toys are never kept."""


class Slot(NamedTuple):
    """A batch's place in its stream. A budget may cut it short, which makes it another batch."""

    number: int
    size: int


class Work(NamedTuple):
    """A finished batch."""

    batch: Batch
    n_calls: int


@dataclass(eq=False)
class Record:
    """All that a stream has computed. Run files store it."""

    density: Proposal
    is_frozen: bool = False
    """The pilot has ended. One that was cut short is done again when the run resumes."""
    pilot_budget: int = 0
    """Up to what is ample. A pilot that had less is done again when a resumed run has more."""
    n_pilot: int = 0
    n_pilot_failed: int = 0
    n_pilot_calls: int = 0
    starts: tuple[Floats, ...] = ()
    """What the pilot has added to the fits of each hypothesis."""
    fit_bias: float = 0.0
    """The relative change of p by the minima that the fits still miss."""
    finished: dict[Slot, Work] = field(default_factory=dict)
    in_use: set[Slot] = field(default_factory=set)
    """A resumed run takes up its finished batches as it would have computed them."""

    @property
    def work(self) -> list[Work]:
        return [self.finished[slot] for slot in sorted(self.in_use)]

    @property
    def toys(self) -> Toys:
        return Toys(tuple(each.batch for each in self.work), self.density.log_heaviest)


@dataclass(eq=False)
class Stream:
    name: str
    """The part before any "@" picks the random numbers, so the points of a scan share theirs."""
    experiment: Experiment
    goal: Goal
    record: Record

    @property
    def toys(self) -> Toys:
        return self.record.toys

    def tail(self) -> Tail:
        if lowest_hit(self.goal.threshold) <= self.experiment.floor:
            return CERTAIN
        return estimate_tail(self.toys, self.goal.threshold)

    def batch_size(self, index: int) -> int:
        """Small at first, so that an easy problem stops early; then larger, for less overhead."""
        largest = min(
            _LONGEST_BATCH / self.experiment.seconds, _LARGEST_BATCH / self.experiment.space.size
        )
        doublings = min(3 + index // _BATCHES_PER_DOUBLING, math.log2(max(largest / GROUP, 1)), 9)
        return GROUP << int(doublings)

    def seed(self, run_seed: int, index: int | None) -> np.random.SeedSequence:
        """Of a batch, or of the pilot for None."""
        family = zlib.crc32(self.name.partition("@")[0].encode())
        return np.random.SeedSequence(
            run_seed, spawn_key=(family, 0 if index is None else index + 1)
        )


def run_batch(
    experiment: Experiment, density: Proposal, seed: np.random.SeedSequence, size: int, check: Check
) -> Work:
    """The unit of work: a pure function of its arguments, for any worker."""
    data, log_weight = density.draw(experiment.space, np.random.default_rng(seed), size)
    outcome, n_calls = evaluate_counting(experiment, data, check, with_gradient=False)
    statistic = np.maximum(outcome.statistic, experiment.floor)
    return Work(Batch(statistic, log_weight, np.flatnonzero(outcome.failed)), n_calls)


def evaluate_counting(
    experiment: Experiment, data: Floats, check: Check, *, with_gradient: bool
) -> tuple[Outcome, int]:
    before = tally.calls
    outcome, n_calls = experiment.evaluate(data, with_gradient), tally.calls - before
    if outcome.failed.any():
        check()
    return outcome, n_calls
