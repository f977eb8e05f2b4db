"""A run: streams of toys that grow on the workers, within the budgets.

What is computed next depends only on what has been computed, never on who did it or when. So
the result is the same for any workers, and a resumed run retraces the unbroken one.
"""

import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from pyhf_pvalues._running.pilot import Pilot, Trial
from pyhf_pvalues._running.records import same_density
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.stream import (
    Check,
    Record,
    Slot,
    Stream,
    Work,
    run_batch,
)
from pyhf_pvalues._running.workers import Task, Workers
from pyhf_pvalues._sampling.estimator import Toys
from pyhf_pvalues._sampling.experiment import Experiment, Goal
from pyhf_pvalues._sampling.methods import TUNERS
from pyhf_pvalues._sampling.mixture import Mixture

OUT_OF_TOYS = "The budget of toys ran out. Raise max_toys (--max-toys), or pyhf's ntoys."
OUT_OF_TIME = "The budget of time ran out. Raise max_seconds (--max-seconds)."
INTERRUPTED = "The run was interrupted."

# With fewer toys to spend, a pilot may end on a density that no number of toys would make up for.
_AMPLE_FOR_A_PILOT, _AMPLE_FOR_VEGAS = 1000, 8000

_Plan = list[tuple[Stream, Slot]]


class Stopped(Exception):
    """The run cannot go on. Its one argument says why."""


class Run:
    def __init__(
        self,
        settings: Settings,
        seed: int,
        workers: Workers,
        records: dict[str, Record],
        on_batch: Callable[[], None],
        check: Check,
    ) -> None:
        """`records` holds what an earlier run has left, and takes what this one computes."""
        self.settings, self.seed, self.records = settings, seed, records
        self.streams: dict[str, Stream] = {}
        self.n_toys = 0
        self.outlook: int | None = None
        """The number of toys that the run expects to end with."""
        self._workers, self._on_batch, self._check = workers, on_batch, check
        self._deadline = math.inf

    @property
    def n_failed(self) -> int:
        return sum(
            stream.record.n_pilot_failed
            + sum(len(each.batch.failed) for each in stream.record.work)
            for stream in self.streams.values()
        )

    @property
    def n_calls(self) -> int:
        return sum(
            stream.record.n_pilot_calls + sum(each.n_calls for each in stream.record.work)
            for stream in self.streams.values()
        )

    def toys(self, name: str) -> Toys:
        """Those of a stream so far, which may not have been opened yet."""
        return self.streams[name].toys if name in self.streams else Toys()

    def open(self, name: str, experiment: Experiment, goal: Goal) -> Stream:
        """A stream with a tuned density, and no toys yet."""
        stream = Stream(name, experiment, goal, Record(Mixture.null(experiment.space.size)))
        stored, room = self.records.get(name), self.settings.max_toys - self.n_toys
        budget = int(min(room, 1e9)) // 3
        ample = _AMPLE_FOR_VEGAS if self.settings.method == "vegas" else _AMPLE_FOR_A_PILOT
        self._workers.share(experiment)
        if stored and stored.is_frozen and stored.pilot_budget >= min(budget, ample):
            if stored.n_pilot > room:
                raise Stopped(OUT_OF_TOYS)
            stream.record, self.streams[name] = stored, stream
            stream.experiment = experiment.with_starts(stored.starts)
            self.n_toys += stored.n_pilot
        else:
            self.streams[name], self.records[name] = stream, stream.record
            stream.record.pilot_budget = min(budget, ample)
            self._tune(stream, budget)
            if stored and same_density(stored.density, stream.record.density):
                stream.record.finished = stored.finished
        self._workers.share(stream.experiment, stream.record.density)
        return stream

    def grow(self, sizes: Mapping[Stream, float]) -> None:
        """Bring the streams to at least so many toys, or raise Stopped."""
        plan, is_cut = self._plan(sizes)
        self._compute(plan)
        if late := [(stream, slot) for stream, slot in plan if slot not in stream.record.in_use]:
            # So that there is a result so far, even from a cluster that never had a worker.
            for stream, slot in late:
                if not stream.record.in_use:
                    self._take(stream, slot, self._task(stream, slot)())
            raise Stopped(OUT_OF_TIME)
        if is_cut:
            raise Stopped(OUT_OF_TOYS)

    def require_time(self) -> None:
        """Before more streams are opened."""
        if time.monotonic() > self._deadline:
            raise Stopped(OUT_OF_TIME)

    def _plan(self, sizes: Mapping[Stream, float]) -> tuple[_Plan, bool]:
        """The batches to add, the streams taking turns; and whether the budget cut them short."""
        room = self.settings.max_toys - self.n_toys
        missing = {stream: size - len(stream.toys) for stream, size in sizes.items()}
        following = {stream: len(stream.record.in_use) for stream in sizes}
        plan: _Plan = []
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

    def _compute(self, plan: _Plan) -> None:
        wanted: _Plan = []
        for stream, slot in plan:
            if slot in stream.record.finished:
                self._take(stream, slot, stream.record.finished[slot])
            else:
                wanted.append((stream, slot))
        if not wanted:
            return
        with self._results(starmap(self._task, wanted)) as results:
            for position, work in results:
                self._take(*wanted[position], work)
                self._on_batch()

    def _task(self, stream: Stream, slot: Slot) -> Callable[[], Work]:
        density, seed = stream.record.density, stream.seed(self.seed, slot.number)
        return partial(run_batch, stream.experiment, density, seed, slot.size, self._check)

    def _take(self, stream: Stream, slot: Slot, work: Work) -> None:
        stream.record.finished[slot] = work
        stream.record.in_use.add(slot)
        self.n_toys += slot.size

    def _results(self, tasks: Iterator[Task]) -> closing[Generator[tuple[int, Any], None, None]]:
        """The clock starts at the first new toy, or short jobs might only retrace their steps."""
        self._deadline = min(self._deadline, time.monotonic() + self.settings.max_seconds)
        return closing(self._workers.run(tasks, self._deadline))

    def _tune(self, stream: Stream, budget: int) -> None:
        rng = np.random.default_rng(stream.seed(self.seed, None))
        pilot = Pilot(stream, budget, rng, self._check, partial(self._trials, stream.record))
        with suppress(Stopped):  # the next call of `grow` says so again
            pilot.fly(TUNERS[self.settings.method])

    def _trials(self, record: Record, tasks: list[Callable[[], Trial]]) -> list[Trial]:
        trials = {}
        with self._results(iter(tasks)) as results:
            for position, trial in results:
                trials[position] = trial
                self.n_toys += len(trial.data)
                record.n_pilot += len(trial.data)
                record.n_pilot_failed += int(trial.outcome.failed.sum())
                record.n_pilot_calls += trial.n_calls
                self._on_batch()
        if len(trials) < len(tasks):
            raise Stopped(OUT_OF_TIME)
        return [trials[position] for position in range(len(tasks))]
