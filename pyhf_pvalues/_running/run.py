"""A run: streams of toys that grow on the workers, within the budgets.

What is computed next depends only on what has been computed, never on who did it or when. So
the result is the same for any workers, and a resumed run retraces the unbroken one.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._running.records import as_stored
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.stream import Record, Stream, evaluate_counting, run_batch
from pyhf_pvalues._running.workers import Workers
from pyhf_pvalues._sampling.experiment import Experiment, Goal, Outcome
from pyhf_pvalues._sampling.methods import TUNERS
from pyhf_pvalues._sampling.mixture import Mixture
from pyhf_pvalues._sampling.toys import Toys

OUT_OF_TOYS = "The budget of toys ran out. Raise max_toys (--max-toys)."
OUT_OF_TIME = "The budget of time ran out. Raise max_seconds (--max-seconds)."
INTERRUPTED = "The run was interrupted."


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
    ) -> None:
        """`records` holds what an earlier run has left, and takes what this one computes."""
        self.settings, self.seed, self.records = settings, seed, records
        self.streams: dict[str, Stream] = {}
        self.n_toys = 0
        self.outlook: int | None = None
        """The number of toys that the run expects to end with."""
        self._workers, self._on_batch = workers, on_batch
        self._deadline = time.monotonic() + settings.max_seconds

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
        record = self.records.get(name)
        if record is None or not record.is_frozen:
            record = self.records[name] = Record(Mixture.null(experiment.latent.size))
        stream = self.streams[name] = Stream(name, experiment, goal, record)
        self.n_toys += record.n_pilot
        self._workers.share(experiment)
        if not record.is_frozen:
            self._tune(stream)
        self._workers.share(record.density)
        return stream

    def grow(self, sizes: Mapping[Stream, float]) -> None:
        """Bring the streams to at least so many toys, or raise Stopped."""
        plan, is_cut = self._plan(sizes)
        # However late it is, a stream gets one batch, so that there is a result so far.
        is_late = time.monotonic() > self._deadline
        self._compute([each for each in plan if is_late and each[1] == 0], np.inf)
        self._compute(plan, self._deadline)
        if any(index not in stream.record.in_use for stream, index, _ in plan):
            raise Stopped(OUT_OF_TIME)
        if is_cut:
            raise Stopped(OUT_OF_TOYS)

    def require_time(self) -> None:
        """Before more streams are opened, unless there is no result at all without them."""
        if self.n_toys and time.monotonic() > self._deadline:
            raise Stopped(OUT_OF_TIME)

    def _plan(self, sizes: Mapping[Stream, float]) -> tuple[list[tuple[Stream, int, int]], bool]:
        """The batches to add, the streams taking turns; and whether the budget cut them short."""
        room = self.settings.max_toys - self.n_toys
        missing = {stream: size - len(stream.toys) for stream, size in sizes.items()}
        following = {stream: len(stream.record.in_use) for stream in sizes}
        plan: list[tuple[Stream, int, int]] = []
        while behind := [stream for stream in sizes if missing[stream] > 0]:
            for turn, stream in enumerate(behind):
                if room < 1:
                    return plan, True
                size = stream.batch_size(following[stream])
                if room < size * (len(behind) - turn):
                    size = max(int(room / (len(behind) - turn)), 1)
                plan.append((stream, following[stream], size))
                following[stream] += 1
                missing[stream] -= size
                room -= size
        return plan, False

    def _compute(self, plan: list[tuple[Stream, int, int]], deadline: float) -> None:
        wanted = []
        for stream, index, size in plan:
            stored = stream.record.finished.get(index)
            if stored is None or len(stored.batch.statistic) != size:
                wanted.append((stream, index, size))
            elif index not in stream.record.in_use:
                stream.record.in_use.add(index)
                self.n_toys += size
        tasks = (
            partial(run_batch, each.experiment, each.record.density, each.seed(self.seed, index), n)
            for each, index, n in wanted
        )
        with closing(self._workers.run(tasks, deadline)) as results:
            for position, work in results:
                stream, index, size = wanted[position]
                stream.record.finished[index] = work
                stream.record.in_use.add(index)
                self.n_toys += size
                self._on_batch()

    def _tune(self, stream: Stream) -> None:
        rng = np.random.default_rng(stream.seed(self.seed, None))
        last = self.n_toys + int(min(self.settings.max_toys - self.n_toys, 1e9)) // 3
        probe, tune = _Probe(self, stream, last), TUNERS[self.settings.method]
        try:
            for density in tune(stream.experiment, stream.goal, probe, rng):
                stream.record.density = as_stored(density)
        except Stopped:
            return
        stream.record.is_frozen = True

    def _evaluate(self, stream: Stream, data: Floats) -> Outcome:
        """For the pilot."""
        record, size = stream.record, stream.batch_size(0)
        tasks: Iterator[Callable[[], tuple[Outcome, int]]] = (
            partial(evaluate_counting, stream.experiment, data[i : i + size], with_gradient=True)
            for i in range(0, len(data), size)
        )
        outcomes = {}
        with closing(self._workers.run(tasks, self._deadline)) as results:
            for position, (outcome, n_calls) in results:
                outcomes[position] = outcome
                self.n_toys += len(outcome.statistic)
                record.n_pilot += len(outcome.statistic)
                record.n_pilot_failed += int(outcome.failed.sum())
                record.n_pilot_calls += n_calls
                self._on_batch()
        if len(outcomes) * size < len(data):
            raise Stopped(OUT_OF_TIME)
        in_order = (outcomes[position] for position in range(len(outcomes)))
        return Outcome._make(map(np.concatenate, zip(*in_order, strict=True)))


class _Probe(NamedTuple):
    run: Run
    stream: Stream
    last: int
    """The run's number of toys at which the pilot must end."""

    @property
    def budget(self) -> int:
        return self.last - self.run.n_toys

    def evaluate(self, data: Floats) -> Outcome:
        return self.run._evaluate(self.stream, data)
