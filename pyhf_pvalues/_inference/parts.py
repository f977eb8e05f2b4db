"""Analyses that are made of many whole tests, such as the signals of a grid.

Each part is one task: a worker loads its model, runs its test on one core, and returns only the
result. Its seed depends on the run's seed and on its own name alone. So an analysis gives the same
result on any workers, resumes from the parts that its run file holds, and merges part by part.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError, PValueError, silenced
from pyhf_pvalues._inference.merge import merge_results
from pyhf_pvalues._inference.toy_test import ResultT, ToyTest
from pyhf_pvalues._report.result import ToyResult
from pyhf_pvalues._report.rounding import count
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._running.settings import Options, Settings

Part = Callable[..., ToyResult]
"""A test that lacks only its options. It must be picklable, and should load its model itself."""

_PartResult = TypeVar("_PartResult", bound=ToyResult)

_WORTH_REPEATING = 1.5  # a part that ran out of toys begins again if it can have this many times
_FEW_NAMES = 5  # of the parts that a diagnostic is about, those that it names


class PartsTest(ToyTest[ResultT]):
    """Runs the `parts`. A subclass concludes from `finished(run)` and `failed`.

    `max_toys` and `max_seconds` are budgets for the whole. Without them there is none, and each
    part has the default budgets of a single test.
    """

    noun = "part"
    """What a part is called in the progress display."""
    nuisances: tuple[str, ...] = ()
    """The choices besides the plug-in that its parts take."""
    releases_gil = False  # loading a model and fitting its data do not

    def __init__(
        self, name: str, parts: Mapping[str, Part], options: Options, *arguments: Any
    ) -> None:
        """`arguments` must tell this analysis from any other: they make its fingerprint."""
        given: Any = {key: value for key, value in options.items() if value is not None}
        unlimited: Any = {"max_toys": math.inf, "max_seconds": math.inf}
        super().__init__(name, [], Settings.of(unlimited | given, self.nuisances), *arguments)
        self.parts = parts
        self.failed: dict[str, str] = {}
        """Why each of these parts has no result."""
        alone = {"workers": 1, "executor": None, "save": None, "progress": False}
        self._options = given | alone

    def prepare(self, run: Run) -> None:
        """Each part fits its own data."""

    def advance(self, run: Run) -> None:
        """The parts share the budget of toys equally, and then what the frugal ones have left."""
        for result in self.finished(run).values():
            run.count(result.n_toys, result.n_failed, result.n_calls)
        waiting = [name for name in self.parts if self._is_due(run.ledger.parts.get(name))]
        share = 0.0
        while waiting:
            held = sum(run.ledger.parts[name].n_toys for name in run.ledger.parts.keys() & waiting)
            share, before = (run.toys_left + held) / len(waiting), share
            if share < max(1, _WORTH_REPEATING * before):
                raise Stopped("out-of-toys")
            self._compute(run, waiting, share)
            waiting = [name for name in waiting if _says(run.ledger.parts.get(name), "out-of-toys")]
            if waiting and math.isinf(share):
                raise Stopped("out-of-toys")
        if not (finished := self.finished(run)):
            name, reason = next((name, self.failed[name]) for name in self.parts)
            raise InputError(f"No {self.noun} could be tested. {name}: {reason}")
        if any(_says(each, "out-of-time") for each in finished.values()):
            raise Stopped("out-of-time")

    def finished(self, run: Run) -> dict[str, Any]:
        """The results so far, in the order of the parts."""
        return {name: run.ledger.parts[name] for name in self.parts if name in run.ledger.parts}

    def _is_due(self, stored: ToyResult | None) -> bool:
        if stored is None or stored.rtol > self.settings.rtol:
            return True
        return _says(stored, "out-of-toys") or _says(stored, "out-of-time")

    def _compute(self, run: Run, names: Sequence[str], max_toys: float) -> None:
        done = len(self.parts) - len(names)

        def announce() -> None:
            run.outlook = run.n_toys * len(self.parts) // done if done else None
            run.announce(f"{done:,} of {count(len(self.parts), self.noun)}")

        def take(index: int, answer: ToyResult | str) -> None:
            nonlocal done
            done += 1
            if isinstance(answer, str):
                self.failed[names[index]] = answer
            else:
                _keep(run, names[index], answer)
            announce()

        budget = {"max_toys": math.floor(max_toys)} if math.isfinite(max_toys) else {}
        deadline = time.time() + run.seconds_left  # by the one clock that machines share
        options = [self._options | budget | {"seed": _seed_of(run, name)} for name in names]
        announce()
        tasks = zip((self.parts[name] for name in names), options, strict=True)
        run.compute([partial(_attempt, *task, deadline) for task in tasks], take)


def _attempt(part: Part, options: dict[str, Any], deadline: float) -> ToyResult | str:
    """In a worker: the part's result, or why it has none."""
    if math.isfinite(deadline):
        options = options | {"max_seconds": max(deadline - time.time(), 1e-3)}
    try:
        with silenced():
            return part(**options)
    except Exception as error:
        return str(error) if isinstance(error, PValueError) else f"{type(error).__name__}: {error}"


def _keep(run: Run, name: str, result: ToyResult) -> None:
    """In place of the part's earlier result, unless it was cut off before it got as far."""
    if earlier := run.ledger.parts.get(name):
        if not result.precise and result.n_toys < earlier.n_toys:
            return
        run.count(-earlier.n_toys, -earlier.n_failed, -earlier.n_calls)
    run.ledger.parts[name] = result
    run.count(result.n_toys, result.n_failed, result.n_calls)


def _seed_of(run: Run, name: str) -> int:
    return int(run.seed_of(name, 0).generate_state(1, np.uint64)[0]) >> 16  # JSON holds 53 bits


def _says(result: ToyResult | None, code: str) -> bool:
    return result is not None and any(each.code == code for each in result.diagnostics)


def merge_parts(runs: Sequence[Mapping[str, _PartResult]]) -> dict[str, _PartResult]:
    """For each name, the result of the toys of all the runs that have it."""
    names = dict.fromkeys(name for run in sorted(runs, key=len, reverse=True) for name in run)
    return {name: merge_results([run[name] for run in runs if name in run]) for name in names}


def diagnose_merge(results: Sequence[ToyResult]) -> tuple[Diagnostic, ...]:
    """All else is judged afresh from the parts. But if no run ended, some may be missing."""
    stops = ("unfinished", "interrupted", "out-of-time", "out-of-toys")
    is_cut = all(any(_says(each, code) for code in stops) for each in results)
    return (diagnose("unfinished", "None of the merged runs had ended."),) * is_cut


def diagnose_parts(
    results: Mapping[str, ToyResult], failed: Mapping[str, str], noun: str
) -> list[Diagnostic]:
    """One diagnostic for the parts that failed, and one for each code that others have."""
    found = []
    if failed:
        name, reason = next(iter(failed.items()))
        finding = f"{_some(list(failed), noun)} could not be tested. {name}: {reason}"
        found.append(diagnose("part-failed", finding, remedy="Each reason is in `failed`."))
    concerned: dict[tuple[str, bool], dict[str, str]] = {}
    for name, result in results.items():
        for each in result.diagnostics:
            concerned.setdefault((each.code, each.is_serious), {})[name] = each.message
    for (code, is_serious), messages in concerned.items():
        name, message = next(iter(messages.items()))
        if is_serious:
            finding = f"Not precise, by [{code}]: {_some(list(messages), noun)}."
            found.append(diagnose("part-imprecise", finding, remedy=f"{name}: {message}"))
        elif code != "band-is-bound":  # which is so for any signal that is far from the level
            finding = f"For {_some(list(messages), noun)}."
            found.append(diagnose(code, finding, remedy=f"{name}: {message}", is_serious=False))
    return found


def _some(names: Sequence[str], noun: str) -> str:
    shown = [*names[:_FEW_NAMES], *"…" * (len(names) > _FEW_NAMES)]
    return f"{count(len(names), noun)} ({', '.join(shown)})"
