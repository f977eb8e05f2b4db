"""Takes a toy test through its run: workers, progress, the run file, interruptions and warnings."""

import secrets
from contextlib import suppress
from typing import Generic, cast

import numpy as np

from pyhf_pvalues._compiling.cache import silence_notices
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import Interrupted, warn
from pyhf_pvalues._inference.toy_test import ResultT, ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.result import RunFacts
from pyhf_pvalues._runfile.run_file import RunFile, Saved
from pyhf_pvalues._running.progress import Report, open_progress
from pyhf_pvalues._running.run import Check, Ledger, Run, Stopped
from pyhf_pvalues._running.signals import signals_deferred
from pyhf_pvalues._running.workers import Workers, open_workers

_UNFINISHED = diagnose("unfinished")
_INTERRUPTED = diagnose("interrupted", "The run was interrupted.")


def run_test(test: ToyTest[ResultT]) -> ResultT:
    """The test's result. One that is not precise also gives its diagnostics as warnings.

    Raises:
        KeyboardInterrupt: After Ctrl-C, with the result so far as its `result`.
    """
    settings, theories = test.settings, [model._theory for model in test.models]
    if settings.progress is False:
        silence_notices()
    with (
        open_workers(
            settings.workers, settings.executor, releases_gil=test.releases_gil
        ) as workers,
        open_progress(settings.progress, test.name) as show_progress,
    ):
        workers.share(*theories, *(model._inputs for model in test.models))
        result = _Driver(test, workers, show_progress).result()
    if _INTERRUPTED in result.diagnostics:
        raise Interrupted(result)
    for each in result.diagnostics:
        if not result.precise or each.code.startswith("run-file"):
            warn(each.message)
    return result


class _Driver(Generic[ResultT]):
    """Takes one test through its run, and keeps the run file current."""

    def __init__(self, test: ToyTest[ResultT], workers: Workers, show_progress: Report) -> None:
        self._test, self._show_progress, settings = test, show_progress, test.settings
        self._file = file = None if settings.save is None else RunFile(settings.save)
        seed = settings.seed
        if seed is None:
            seed = file.saved.result.seed if file and file.saved else secrets.randbits(48)
        ledger = file.ledger_to_resume() if file else Ledger()
        self._run = Run(
            settings, int(seed), workers, ledger, self._on_progress, _check_of(test.models)
        )
        self._may_save = self._has_warned = False

    def result(self) -> ResultT:
        try:
            self._run.announce("fitting the data")
            self._test.prepare(self._run)
            self._run.announce("")
        except KeyboardInterrupt:
            raise Interrupted(None) from None
        file = self._file
        if file is None:
            return self._conclude(*self._advance())
        if file.saved:
            file.require_own(self._conclude(_UNFINISHED))
            if file.saved.is_complete and file.saved.result.rtol <= self._test.settings.rtol:
                return cast(ResultT, file.saved.result)
        file.require_writable()
        self._may_save = True
        try:
            stop = self._advance()
        except Exception:
            with suppress(Exception):  # the first error is the one to tell
                self._finish(file, [_UNFINISHED])
            raise
        return self._finish(file, stop)

    def _advance(self) -> list[Diagnostic]:
        """Returns why the run ended early, if it did.

        That is serious: a run that is cut off may look precise only for want of its heavy toys.
        """
        try:
            self._test.advance(self._run)
        except Stopped as stopped:
            return [stopped.diagnostic]
        except KeyboardInterrupt:
            return [_INTERRUPTED]
        return []

    def _conclude(self, *diagnostics: Diagnostic) -> ResultT:
        test, run, settings = self._test, self._run, self._test.settings
        counts = run.n_toys, run.n_failed, run.n_calls
        options = settings.method, settings.rtol, (run.seed,)
        facts = RunFacts(test.name, test.label, *options, *counts, test.fingerprint, diagnostics)
        return test.conclude(run, facts)

    def _on_progress(self) -> None:
        run, file = self._run, self._file
        self._show_progress(run.n_toys, run.outlook, run.status)
        if file and self._may_save and file.is_due:
            with file.paced():
                trouble = file.write(Saved(self._conclude(_UNFINISHED), run.ledger, False))
            if trouble and not self._has_warned:  # while there is time to make room
                self._has_warned = True
                warn(trouble.message)

    def _finish(self, file: RunFile, stop: list[Diagnostic]) -> ResultT:
        with signals_deferred():
            result = self._conclude(*stop)
            trouble = file.write(Saved(result, self._run.ledger, is_complete=not stop))
        remarks = [trouble] if trouble else []  # about the file, which does not store them
        remarks += [diagnose("run-file-ahead")] * bool(stop and file.holds_better_than(result))
        return self._conclude(*stop, *remarks) if remarks else result


def _check_of(models: list[Model]) -> Check:
    """Fits take an exception to mean "undefined here". It does not where the theory once worked."""
    starts = [(model._theory, model._space.start[None]) for model in models]
    working = [(theory, at) for theory, at in starts if np.isfinite(theory.predict(at)).all()]

    def check() -> None:
        for theory, point in working:
            theory.predict(point, strict=True)

    return check
