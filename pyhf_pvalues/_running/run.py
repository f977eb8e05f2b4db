"""A run: the workers, the budgets and the count of toys behind one call of a test.

What a test computes next depends only on what it has computed, never on who did it or when. So
the result is the same for any workers, and a resumed run retraces the steps of an unbroken one,
taking from its ledger whatever is there already.
"""

import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.workers import Workers

if TYPE_CHECKING:
    from pyhf_pvalues._report.result import ToyResult
    from pyhf_pvalues._sampling.stream import Record

_Answer = TypeVar("_Answer")

Check = Callable[[], None]
"""Called where fits fail. It raises if the theory has broken down, so that no such toy is kept."""


class Stopped(Exception):
    """The run cannot go on, for the reason that a diagnostic's code gives."""

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.diagnostic = diagnose(code)


@dataclass
class Ledger:
    """All that a run has computed, by name. A run file stores it."""

    streams: dict[str, "Record"] = field(default_factory=dict)
    """The toys of single p-values."""
    fits: dict[int, Any] = field(default_factory=dict)
    """The fits of a pool's toys."""
    parts: dict[str, "ToyResult"] = field(default_factory=dict)
    """The results of whole tests within an analysis, such as the signals of a grid."""


class Run:
    """What a test has at its disposal."""

    def __init__(
        self,
        settings: Settings,
        seed: int,
        workers: Workers,
        ledger: Ledger,
        on_progress: Callable[[], None],
        check: Check,
    ) -> None:
        self.settings, self.seed, self.ledger = settings, seed, ledger
        self.check = check
        self.n_toys = self.n_failed = self.n_calls = 0
        self.outlook: int | None = None
        """The number of toys that the run expects to end with, for the progress display."""
        self.status = ""
        """What the run is doing, likewise."""
        self._workers, self._on_progress = workers, on_progress
        self._deadline = time.monotonic() + settings.max_seconds

    @property
    def toys_left(self) -> float:
        return self.settings.max_toys - self.n_toys

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def count(self, n_toys: int, n_failed: int = 0, n_calls: int = 0) -> None:
        """Charge toys to the budget, whether they were computed now or come from the ledger."""
        self.n_toys += n_toys
        self.n_failed += n_failed
        self.n_calls += n_calls

    def seed_of(self, name: str, number: int) -> np.random.SeedSequence:
        """Independent random numbers for each name and number."""
        return np.random.SeedSequence(self.seed, spawn_key=(zlib.crc32(name.encode()), number))

    def share(self, *objects: object) -> None:
        """Send these to each worker once, not with every task. They must not change afterwards."""
        self._workers.share(*objects)

    def announce(self, status: str) -> None:
        self.status = status
        self._on_progress()

    def compute(
        self,
        tasks: Sequence[Callable[[], _Answer]],
        take: Callable[[int, _Answer], None],
        *,
        is_due: bool = False,
    ) -> None:
        """Run the tasks, and `take` each one's index and answer as it comes in.

        Raises:
            Stopped: The time ran out before all were done. Tasks that are `is_due` are then run
                here first, so that there is a result even from a cluster that has no worker.
        """
        waiting = dict(enumerate(tasks))
        with closing(self._workers.run(tasks, self._deadline)) as answers:
            for index, answer in answers:
                take(index, answer)
                del waiting[index]
                self._on_progress()
        for index, task in waiting.items() if is_due else ():
            take(index, task())
        if waiting:
            raise Stopped("out-of-time")
