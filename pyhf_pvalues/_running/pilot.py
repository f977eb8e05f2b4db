"""A stream's pilot: it tunes the density, and has the fits checked on the toys that matter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._running.records import as_stored
from pyhf_pvalues._running.stream import Check, Slot, Stream, Work, evaluate_counting
from pyhf_pvalues._sampling.estimator import Batch, lowest_hit
from pyhf_pvalues._sampling.experiment import Experiment, Outcome, Proposal
from pyhf_pvalues._sampling.methods import Tuner

_FEWEST_AUDITED, _MOST_AUDITED = 384, 1024
_MOST_AUDITS = 4


class Trial(NamedTuple):
    """A piece of a pilot, from any worker."""

    data: Floats
    log_weight: Floats
    outcome: Outcome
    n_calls: int


@dataclass(frozen=True, eq=False)
class Pilot:
    stream: Stream
    allowance: int
    rng: np.random.Generator
    check: Check
    compute: Callable[[list[Callable[[], Trial]]], list[Trial]]
    """Adds to the record's count of pilot toys."""

    @property
    def budget(self) -> int:
        return self.allowance - self.stream.record.n_pilot

    def evaluate(self, data: Floats) -> Outcome:
        task, size = partial(_try, self.stream.experiment, self.check), self.stream.batch_size(0)
        pieces = np.split(data, range(size, len(data), size))
        return _joined(self.compute([partial(task, each, np.empty(0)) for each in pieces]))[2]

    def sample(self, density: Proposal, n: int) -> tuple[Floats, Floats, Outcome]:
        """These toys are the result so far, should the run be stopped before the pilot ends."""
        experiment, size = self.stream.experiment, self.stream.batch_size(0)
        task = partial(_draw_and_try, experiment, self.check, density)
        sizes = np.diff([*range(0, n, size), n])
        seeds = self.rng.integers(2**63, size=len(sizes))
        trials = self.compute([partial(task, *pair) for pair in zip(seeds, sizes, strict=True)])
        data, log_weight, outcome = _joined(trials)
        batch = Batch(np.maximum(outcome.statistic, experiment.floor), log_weight, np.empty(0, int))
        self._hold({Slot(-1, n): Work(batch, 0)})
        return data, log_weight, outcome

    def fly(self, tune: Tuner) -> None:
        """Better fits move the edge of the tail, so the tuning begins again after each change."""
        stream, is_tuned = self.stream, False
        for _ in range(_MOST_AUDITS):
            for density in tune(stream.experiment, stream.goal, self, self.rng):
                stream.record.density, is_tuned = as_stored(density), True
            if not (is_tuned and stream.goal.has_pilot and self._mend_fits()):
                break
        self._hold({})
        stream.record.is_frozen = True

    def _mend_fits(self) -> bool:
        """Returns whether they needed it."""
        stream, record = self.stream, self.stream.record
        if not stream.experiment.needs_audit or self.budget < _FEWEST_AUDITED:
            return False
        rigour = 3 if record.starts else 1  # where one valley was missed, so are rarer ones
        n = rigour * np.clip(0.1 / stream.goal.rtol**2, _FEWEST_AUDITED, _MOST_AUDITED)
        data, log_weight, outcome = self.sample(record.density, int(min(n, self.budget)))
        if not (is_hit := outcome.statistic >= lowest_hit(stream.goal.threshold)).any():
            return False
        weight = np.exp(log_weight[is_hit] - log_weight[is_hit].max())
        tolerance = float(np.clip(stream.goal.rtol / 3, 0.003, 0.01)) / rigour
        starts, record.fit_bias = stream.experiment.audit(data[is_hit], weight, tolerance)
        if not any(map(len, starts)):
            return False
        known = record.starts or tuple(each[:0] for each in starts)
        record.starts = tuple(map(np.vstack, zip(known, starts, strict=True)))
        stream.experiment = stream.experiment.with_starts(starts)
        return True

    def _hold(self, work: dict[Slot, Work]) -> None:
        self.stream.record.finished, self.stream.record.in_use = work, set(work)


def _try(experiment: Experiment, check: Check, data: Floats, log_weight: Floats) -> Trial:
    return Trial(data, log_weight, *evaluate_counting(experiment, data, check, with_gradient=True))


def _draw_and_try(
    experiment: Experiment, check: Check, density: Proposal, seed: int, size: int
) -> Trial:
    return _try(
        experiment, check, *density.draw(experiment.space, np.random.default_rng(seed), size)
    )


def _joined(trials: list[Trial]) -> tuple[Floats, Floats, Outcome]:
    data, log_weight, outcomes, _ = zip(*trials, strict=True)
    outcome = Outcome._make(map(np.concatenate, zip(*outcomes, strict=True)))
    return np.concatenate(data), np.concatenate(log_weight), outcome
