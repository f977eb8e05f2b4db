"""The bookkeeping of toys: seeded batches on the workers, within the budgets, and in the ledger.

A stream is the toys of one experiment, as a numbered row of batches from one frozen proposal.
Nothing here decides how toys are drawn or how many: that is the job of `sampler`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._model.theory import tally
from pyhf_pvalues._running.run import Check, Run, Stopped
from pyhf_pvalues._sampling.estimator import GROUP, Batch, Toys
from pyhf_pvalues._sampling.experiment import Experiment, Outcome, Proposal

# Batches start small, so that an easy problem stops early, and grow, for less overhead.
_FIRST_GROUPS_LOG2, _MOST_GROUPS_LOG2, _BATCHES_PER_DOUBLING = 3, 9, 16
_LONGEST_BATCH = 0.25  # in seconds: longer ones would make a run slow to stop
_LARGEST_BATCH = 2**21  # in toys × observables, for the sake of memory


class Slot(NamedTuple):
    """A batch's place in its stream. A budget may cut it short, which makes it another batch."""

    number: int
    size: int


class Work(NamedTuple):
    """A finished batch, and the calls of a user's theory that it took."""

    batch: Batch
    n_calls: int


@dataclass(eq=False)
class Record:
    """All that a stream has computed. Run files store it."""

    proposal: Proposal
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
    diagnostics: tuple[Diagnostic, ...] = ()
    """Whatever else the pilot has found doubtful."""
    finished: dict[Slot, Work] = field(default_factory=dict)
    in_use: set[Slot] = field(default_factory=set)
    """A resumed run takes up its finished batches as it would have computed them."""

    @property
    def toys(self) -> Toys:
        batches = tuple(self.finished[slot].batch for slot in sorted(self.in_use))
        return Toys(batches, self.proposal.log_heaviest)


@dataclass(eq=False)
class Stream:
    """The toys of one experiment within a run. Its name picks its random numbers."""

    run: Run
    name: str
    experiment: Experiment
    record: Record

    def batch_size(self, number: int) -> int:
        experiment = self.experiment
        largest = min(_LONGEST_BATCH / experiment.seconds, _LARGEST_BATCH / experiment.space.size)
        wanted = min(_FIRST_GROUPS_LOG2 + number // _BATCHES_PER_DOUBLING, _MOST_GROUPS_LOG2)
        return GROUP << int(min(wanted, math.log2(max(largest / GROUP, 1))))

    def task(self, slot: Slot) -> Callable[[], Work]:
        seed = self.run.seed_of(self.name.partition("@")[0], slot.number + 1)  # 0 is the pilot's
        return partial(
            _run_batch, self.experiment, self.run.check, self.record.proposal, seed, slot.size
        )

    def take(self, slot: Slot, work: Work) -> None:
        self.record.finished[slot] = work
        self.record.in_use.add(slot)
        self.run.count(slot.size, len(work.batch.failed), work.n_calls)


def toys_of(run: Run, name: str) -> Toys:
    """Those of a stream so far, which may not have been opened yet."""
    return run.ledger.streams[name].toys if name in run.ledger.streams else Toys()


def grow(run: Run, sizes: Mapping[Stream, float]) -> None:
    """Bring the streams to at least so many toys, or raise Stopped."""
    plan, is_cut = _plan(sizes, run.toys_left)
    for stream, slot in plan:
        if slot in stream.record.finished:
            stream.take(slot, stream.record.finished[slot])
    new = [(stream, slot) for stream, slot in plan if slot not in stream.record.in_use]
    try:
        tasks = [stream.task(slot) for stream, slot in new]
        run.compute(tasks, lambda index, work: new[index][0].take(new[index][1], work))
    except Stopped:  # there is to be a result so far, even from a cluster that never had a worker
        for stream, slot in new:
            if not stream.record.in_use:
                stream.take(slot, stream.task(slot)())
        raise
    if is_cut:
        raise Stopped("out-of-toys")


def _plan(sizes: Mapping[Stream, float], room: float) -> tuple[list[tuple[Stream, Slot]], bool]:
    """The batches to add, the streams taking turns; and whether the budget cut them short."""
    missing = {stream: size - len(stream.record.toys) for stream, size in sizes.items()}
    following = {stream: len(stream.record.in_use) for stream in sizes}
    plan: list[tuple[Stream, Slot]] = []
    while behind := [stream for stream in sizes if missing[stream] > 0]:
        for turn, stream in enumerate(behind):
            if room < 1:
                return plan, True
            size = stream.batch_size(following[stream])
            if room < size * (len(behind) - turn):
                size = max(int(room / (len(behind) - turn)), 1)
            plan.append((stream, Slot(following[stream], size)))
            following[stream] += 1
            missing[stream] -= size
            room -= size
    return plan, False


def _run_batch(
    experiment: Experiment, check: Check, proposal: Proposal, seed: Any, size: int
) -> Work:
    """The unit of work: a pure function of its arguments, for any worker."""
    data, log_weight = proposal.draw(experiment.space, np.random.default_rng(seed), size)
    outcome, n_calls = _evaluate(experiment, check, data, with_gradient=False)
    statistic = np.maximum(outcome.statistic, experiment.floor)
    return Work(Batch(statistic, log_weight, np.flatnonzero(outcome.failed)), n_calls)


def _evaluate(
    experiment: Experiment, check: Check, data: Floats, *, with_gradient: bool
) -> tuple[Outcome, int]:
    before = tally.calls
    outcome, n_calls = experiment.evaluate(data, with_gradient), tally.calls - before
    if outcome.failed.any():
        check()
    return outcome, n_calls


class _PilotWork(NamedTuple):
    """A batch of a pilot's toys, with the data that tuning needs."""

    data: Floats
    log_weight: Floats
    outcome: Outcome
    n_calls: int


class StreamProbe:
    """Fits a pilot's toys on the workers, and books them to its stream. See `Probe`."""

    def __init__(self, stream: Stream, allowance: int) -> None:
        self._stream, self._allowance, self._check = stream, allowance, stream.run.check
        self.rng = np.random.default_rng(stream.run.seed_of(stream.name.partition("@")[0], 0))

    @property
    def budget(self) -> int:
        return self._allowance - self._stream.record.n_pilot

    def evaluate(self, data: Floats) -> Outcome:
        size, fit = self._stream.batch_size(0), partial(_fit, self._stream.experiment, self._check)
        pieces = np.split(data, range(size, len(data), size))
        return self._compute([partial(fit, each, np.empty(0)) for each in pieces])[2]

    def sample(self, proposal: Proposal, n: int) -> tuple[Floats, Floats, Outcome]:
        """These toys are the result so far, should the run be stopped before the pilot ends."""
        experiment, record = self._stream.experiment, self._stream.record
        sizes = np.diff([*range(0, n, self._stream.batch_size(0)), n])
        jobs = zip(self.rng.integers(2**63, size=len(sizes)), sizes, strict=True)
        data, log_weight, outcome = self._compute(
            [partial(_draw_and_fit, experiment, self._check, proposal, *job) for job in jobs]
        )
        batch = Batch(np.maximum(outcome.statistic, experiment.floor), log_weight, np.empty(0, int))
        record.finished, record.in_use = {Slot(-1, n): Work(batch, 0)}, {Slot(-1, n)}
        return data, log_weight, outcome

    def _compute(self, tasks: list[Callable[[], _PilotWork]]) -> tuple[Floats, Floats, Outcome]:
        run, record, done = self._stream.run, self._stream.record, {}

        def take(index: int, work: _PilotWork) -> None:
            done[index], n_failed = work, int(work.outcome.failed.sum())
            run.count(len(work.data), n_failed, work.n_calls)
            record.n_pilot += len(work.data)
            record.n_pilot_failed += n_failed
            record.n_pilot_calls += work.n_calls

        run.compute(tasks, take)
        data, log_weight, outcomes, _ = zip(*map(done.__getitem__, sorted(done)), strict=True)
        outcome = Outcome._make(map(np.concatenate, zip(*outcomes, strict=True)))
        return np.concatenate(data), np.concatenate(log_weight), outcome


def _fit(experiment: Experiment, check: Check, data: Floats, log_weight: Floats) -> _PilotWork:
    return _PilotWork(data, log_weight, *_evaluate(experiment, check, data, with_gradient=True))


def _draw_and_fit(
    experiment: Experiment, check: Check, proposal: Proposal, seed: int, size: int
) -> _PilotWork:
    rng = np.random.default_rng(seed)
    return _fit(experiment, check, *proposal.draw(experiment.space, rng, size))


def as_stored(part: Any) -> Any:
    """A proposal with its arrays laid out as a run file returns them.

    The rounding of a matrix product depends on the layout, and a resumed run must not differ.
    """
    if isinstance(part, np.ndarray):
        return np.array(part, order="C")
    if isinstance(part, tuple):
        return tuple(map(as_stored, part))
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{f.name: as_stored(getattr(part, f.name)) for f in fields(part)})
    return part


def are_same(first: Any, second: Any) -> bool:
    """Whether two proposals draw the same toys."""
    if is_dataclass(first) and type(first) is type(second):
        return all(are_same(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(are_same, first, second))
    return np.array_equal(first, second)
