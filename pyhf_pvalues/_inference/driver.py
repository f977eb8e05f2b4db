"""What all toy tests share: workers, progress, the run file, interruptions and warnings."""

import inspect
import secrets
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic

import numpy as np

from pyhf_pvalues._errors import PValueWarning
from pyhf_pvalues._fitting.fitter import CompiledTheory
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._inference.run_file import RunFile, Saved
from pyhf_pvalues._inference.verdict import ResultT
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.progress import Report, open_progress
from pyhf_pvalues._running.run import INTERRUPTED, Run, Stopped
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.signals import signals_deferred
from pyhf_pvalues._running.stream import Check
from pyhf_pvalues._running.workers import Workers, open_workers

_UNFINISHED = "The run had not ended when this was saved. Repeat the call to resume it."
_BEHIND = "The run file holds a result from more toys than this one, and keeps it. See load()."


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
        bias = sum(stream.record.fit_bias for stream in run.streams.values())
        if bias > 0.01:
            missed = (
                "The fits of some toys miss their best minima, even from more starts. That could "
                f"change p by about {100 * bias:.2g}%. Look for huge or one-sided systematics."
            )
            is_serious = bias > 2 * run.settings.rtol
            doubts, notes = doubts + [missed] * is_serious, notes + [missed] * (not is_serious)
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
    settings, theories = test.settings, [model._theory for model in test.models]
    is_compiled = all(isinstance(each, CompiledTheory) for each in theories)
    releases_gil = is_compiled and not settings.minimizer
    with (
        open_workers(settings.workers, settings.executor, releases_gil=releases_gil) as workers,
        open_progress(settings.progress, test.name) as show_progress,
    ):
        workers.share(*theories, *(model._inputs for model in test.models))
        driver = _Driver(test, workers, show_progress)
        result = driver.result()
    for message in () if result.precise else result.warnings:
        warn(message)
    for remark in driver.remarks:
        warn(remark)
    return replace(result, warnings=(*result.warnings, *driver.remarks))


class _Driver(Generic[ResultT]):
    """Takes one test through its run, and keeps the run file current."""

    def __init__(self, test: ToyTest[ResultT], workers: Workers, show_progress: Report) -> None:
        self._test, self._show_progress, settings = test, show_progress, test.settings
        self._file = file = None if settings.save is None else RunFile(settings.save)
        seed = settings.seed
        if seed is None:
            seed = file.saved.result.seed if file and file.saved else secrets.randbits(48)
        records = file.records_to_resume() if file else {}
        self._run = Run(
            settings, int(seed), workers, records, self._on_batch, _check_of(test.models)
        )
        self._has_warned = False
        self.remarks: list[str] = []
        """About the run file, which does not store them."""

    def result(self) -> ResultT:
        file = self._file
        if file is None:
            return self._test.conclude(self._run, self._advance())
        if file.saved:
            draft = self._test.conclude(self._run, _UNFINISHED)
            file.require_own(draft)
            if file.saved.is_complete and file.saved.result.rtol <= draft.rtol:
                assert isinstance(file.saved.result, type(draft))
                return file.saved.result
        file.require_writable()
        try:
            stop = self._advance()
        except Exception:
            with suppress(Exception):  # the first error is the one to tell
                self._finish(file, _UNFINISHED)
            raise
        return self._finish(file, stop)

    def _advance(self) -> str | None:
        try:
            self._test.advance(self._run)
        except Stopped as stopped:
            return str(stopped)
        except KeyboardInterrupt:
            return INTERRUPTED
        return None

    def _on_batch(self) -> None:
        self._show_progress(self._run.n_toys, self._run.outlook, "")
        if self._file and self._file.is_due:
            with self._file.paced():
                state = Saved(
                    self._test.conclude(self._run, _UNFINISHED),
                    self._run.records,
                    is_complete=False,
                )
                trouble = self._file.write(state)
            if trouble and not self._has_warned:  # while there is time to make room
                self._has_warned = True
                warn(trouble)

    def _finish(self, file: RunFile, stop: str | None) -> ResultT:
        with signals_deferred():
            result = self._test.conclude(self._run, stop)
            trouble = file.write(Saved(result, self._run.records, is_complete=stop is None))
        if trouble:
            self.remarks.append(trouble)
        if stop and file.holds_better_than(result):
            self.remarks.append(_BEHIND)
        return result


def warn(message: str) -> None:
    """At the first line that is not the package's own."""
    package, level = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PValueWarning, stacklevel=level)


def _check_of(models: list[Model]) -> Check:
    """Fits take an exception to mean "undefined here". It does not where the theory once worked."""
    starts = [(model._theory, model._space.start[None]) for model in models]
    working = [(theory, at) for theory, at in starts if np.isfinite(theory.predict(at)).all()]

    def check() -> None:
        for theory, point in working:
            theory.predict(point, strict=True)

    return check


def _floats(value: Any) -> Any:
    """Values as arrays, which the fingerprint rounds."""
    if isinstance(value, Mapping):
        return sorted((key, _floats(each)) for key, each in value.items())
    return np.asarray(value, dtype=float)
