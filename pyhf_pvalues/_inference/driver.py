"""Takes a toy test through its run: workers, progress, the run file, interruptions and warnings."""

import secrets
from contextlib import suppress
from dataclasses import replace
from typing import Generic

import numpy as np

from pyhf_pvalues._errors import warn
from pyhf_pvalues._inference.run_file import RunFile, Saved
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._inference.verdict import ResultT
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.progress import Report, open_progress
from pyhf_pvalues._running.run import INTERRUPTED, Run, Stopped
from pyhf_pvalues._running.signals import signals_deferred
from pyhf_pvalues._running.stream import Check
from pyhf_pvalues._running.workers import Workers, open_workers

_UNFINISHED = "The run had not ended when this was saved. Repeat the call to resume it."
_BEHIND = "The run file holds a result from more toys than this one, and keeps it. See load()."


def run_test(test: ToyTest[ResultT]) -> ResultT:
    settings, theories = test.settings, [model._theory for model in test.models]
    is_compiled = all(each.releases_gil for each in theories)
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


def _check_of(models: list[Model]) -> Check:
    """Fits take an exception to mean "undefined here". It does not where the theory once worked."""
    starts = [(model._theory, model._space.start[None]) for model in models]
    working = [(theory, at) for theory, at in starts if np.isfinite(theory.predict(at)).all()]

    def check() -> None:
        for theory, point in working:
            theory.predict(point, strict=True)

    return check
