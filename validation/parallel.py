"""Many independent runs, side by side."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import click
import loky

from validation.checks import silence_warnings

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

jobs_option = click.option(
    "--jobs", type=click.IntRange(1), default=loky.cpu_count(), help="Processes; by default all."
)


def run_all(function: Callable[[Task], Outcome], tasks: Iterable[Task], jobs: int) -> list[Outcome]:
    if jobs == 1:
        return [function(task) for task in tasks]
    one_thread = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    pool = loky.get_reusable_executor(jobs, initializer=silence_warnings, env=one_thread)
    return list(pool.map(function, tasks))
