"""What all toy tests share: workers, progress, the run file, interruptions and warnings."""

import inspect
import secrets
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic

import numpy as np

from pyhf_pvalues._errors import PValueWarning
from pyhf_pvalues._fitting.fitter import CompiledTheory
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._inference.run_file import RunFile
from pyhf_pvalues._inference.verdict import ResultT
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.progress import open_progress
from pyhf_pvalues._running.run import INTERRUPTED, Run, Stopped
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.stream import Record
from pyhf_pvalues._running.workers import open_workers

_UNFINISHED = "The run had not ended when this was saved. Repeat the call to resume it."


class ToyTest(ABC, Generic[ResultT]):
    """A test fits the observed data when it is made, and then asks a run for toys."""

    def __init__(self, name: str, models: list[Model], settings: Settings, *arguments: Any) -> None:
        """`arguments` are whatever else tells this test from another of its name."""
        self.name, self.models, self.settings = name, models, settings
        point = sorted((key, _floats(value)) for key, value in (settings.generate_at or {}).items())
        options = [settings.method, point, settings.minimizer is None]
        self.fingerprint = fingerprint(models, [name, arguments, options])

    @abstractmethod
    def advance(self, run: Run) -> None:
        """Make toys until the goal is reached. The run may raise Stopped at any time."""

    @abstractmethod
    def conclude(self, run: Run, stop: str | None) -> ResultT:
        """The result of the toys so far, however few. `stop` says why they are not more."""

    def common_fields(self, run: Run, doubts: list[str], notes: list[str]) -> dict[str, Any]:
        """Those of every ToyResult, before the verdict."""
        notes = notes + [note for model in self.models for note in model._theory.notes]
        return {
            "test": self.name,
            "model": " against ".join(dict.fromkeys(model.name for model in self.models)),
            "method": run.settings.method,
            "rtol": float(run.settings.rtol),
            "seed": run.seed,
            "n_toys": run.n_toys,
            "n_failed": run.n_failed,
            "n_calls": run.n_calls,
            "precise": False,
            "warnings": (),
            "_fingerprint": self.fingerprint,
            "_seeds": (run.seed,),
            "_doubts": tuple(dict.fromkeys(doubts)),
            "_notes": tuple(dict.fromkeys(notes)),
        }


def run_test(test: ToyTest[ResultT]) -> ResultT:
    settings = test.settings
    file = (
        None if settings.save is None else RunFile(settings.save, test.fingerprint, settings.seed)
    )
    seed = secrets.randbits(48) if settings.seed is None else int(settings.seed)
    records: dict[str, Record] = {}
    if file and file.saved:
        earlier, records = file.saved
        seed = earlier.seed
        if earlier.precise:  # a looser goal does not give up what has been reached
            settings = replace(settings, rtol=min(settings.rtol, earlier.rtol))
        for record in records.values():
            record.in_use.clear()

    def on_batch() -> None:
        show_progress(run.n_toys, run.outlook, "")
        if file and file.is_due:
            file.write(test.conclude(run, _UNFINISHED), run.records)

    theories = [model._theory for model in test.models]
    is_compiled = (
        all(isinstance(each, CompiledTheory) for each in theories) and not settings.minimizer
    )
    with (
        open_workers(settings.workers, settings.executor, releases_gil=is_compiled) as workers,
        open_progress(settings.progress, test.name) as show_progress,
    ):
        workers.share(*theories, *(model._inputs for model in test.models))
        run = Run(settings, seed, workers, records, on_batch)
        result = test.conclude(run, _advance(test, run))
    trouble = file.write(result, run.records) if file else None
    for message in [trouble] * bool(trouble) + [*result.warnings] * (not result.precise):
        warn(str(message))
    return replace(result, warnings=(*result.warnings, trouble)) if trouble else result


def warn(message: str) -> None:
    """At the first line that is not the package's own."""
    package, level = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PValueWarning, stacklevel=level)


def _advance(test: ToyTest[Any], run: Run) -> str | None:
    try:
        test.advance(run)
    except Stopped as stopped:
        return str(stopped)
    except KeyboardInterrupt:
        return INTERRUPTED
    return None


def _floats(value: Any) -> Any:
    """Values as arrays, which the fingerprint rounds."""
    if isinstance(value, dict):
        return sorted((key, _floats(each)) for key, each in value.items())
    return np.asarray(value, dtype=float)
