"""The global significance of the best of several signals: the look-elsewhere effect from toys."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.merge import merge_results
from pyhf_pvalues._inference.p_value import (
    P_VALUE_KEYS,
    P_VALUE_PRIVATE,
    PValue,
    discovery_test,
    fields_from,
)
from pyhf_pvalues._inference.signal_set import SignalSet
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.inputs import Constraint
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.result import RunFacts
from pyhf_pvalues._report.rounding import count, with_error
from pyhf_pvalues._report.views import Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import diagnose_pilots, sample_tails
from pyhf_pvalues._sampling.stream import toys_of
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from pyhf_pvalues._statistic.largest_statistic import LargestStatistic
from pyhf_pvalues._statistic.shared_data import join


@result_stored_as("GlobalPValue", f"{P_VALUE_KEYS} best local statistics", **P_VALUE_PRIVATE)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GlobalPValue(PValue):
    """The probability under the background that any of the signals reaches the largest q0."""

    best: str
    """The signal whose observed q0 is the largest."""
    local: PValue
    """Its own discovery test."""
    statistics: dict[str, float]
    """The observed q0 of each signal."""
    trials_factor: float = field(init=False)
    """The global p-value over the local one."""
    trials_factor_error: float = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        is_known = not (self.is_upper_bound or self.local.is_upper_bound)
        factor = math.exp(min(self.log_p - self.local.log_p, 700)) if is_known else math.nan
        error = factor * math.hypot(self.relative_error, self.local.relative_error)
        vars(self).update(trials_factor=factor, trials_factor_error=error)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        local = merge_results([each.local for each in results])
        facts = facts._replace(diagnostics=(*facts.diagnostics, *local.diagnostics))
        return replace(super()._merge(results, facts), local=local)

    def _describe(self) -> Description:
        plain, local = super()._describe(), self.local._describe()
        rows = [(f"global {label}", *cells) for label, *cells in plain.rows]
        rows += [(f"local {label}", *cells) for label, *cells in local.rows]
        factor = with_error(self.trials_factor, self.trials_factor_error)
        best = f"{self.best}, of {count(len(self.statistics), 'signal')}"
        return plain._replace(
            title=f"Global discovery test: {self.model}",
            rows=[*rows, ("trials factor", factor, "none")],
            notes=[("Best signal", best), local.notes[0], *plain.notes[1:]],
        )


def global_discovery(signals: Mapping[str, Model], **options: Unpack[Options]) -> GlobalPValue:
    """The p-value of the largest q0 among signals that share their data and their background.

    It includes the look-elsewhere effect. Each toy is fitted with every signal, so the time grows
    with their number.

    Args:
        signals: From `signals`, or any mapping from names to models. They may have nuisance
            parameters of their own; like-named ones are the same parameter.
        options: Those of all toy tests. `rtol` holds for the global and for the local p-value.

    Example:
        A signal in either of two bins:

        >>> import pyhf_pvalues as pv
        >>> bins = [pv.Gaussian("x", 4, 1), pv.Gaussian("y", 0, 1)]
        >>> left = pv.Model(lambda s: [s, 0 * s], {"s": 1}, bins, poi="s")
        >>> right = pv.Model(lambda s: [0 * s, s], {"s": 1}, bins, poi="s")
        >>> result = pv.global_discovery({"left": left, "right": right}, rtol=0.03, seed=1)
        >>> result.best, round(result.trials_factor)
        ('left', 2)
    """
    return run_test(_GlobalTest(SignalSet(signals), Settings.of(options)))


class _GlobalTest(ToyTest[GlobalPValue]):
    """The local test of the best signal, and the test of the largest q0."""

    def __init__(self, signals: SignalSet, settings: Settings) -> None:
        self._label, self._tests = signals.name, {}
        for name in signals:
            with _about(name):
                self._tests[name] = discovery_test(signals[name], settings)
        models = [test.models[1] for test in self._tests.values()]
        super().__init__("global-discovery", models, settings, list(signals))

    @property
    def label(self) -> str:
        return self._label

    def prepare(self, run: Run) -> None:
        first, *_ = tests = self._tests
        for number, (name, test) in enumerate(tests.items()):
            run.announce(f"fitting the data: {number} of {count(len(tests), 'signal')}")
            with _about(name):
                join(tests[first].models[1], test.models[1])
                test.prepare(run)
                _require_same_background(test.ratio.null, tests[first].ratio.null, first)
        self._best = max(tests, key=lambda name: tests[name].statistic)
        self._local = tests[self._best]
        ordered = sorted(tests.values(), key=lambda test: test is not self._local)
        self._experiment = LargestStatistic.of(
            [test.models[1] for test in ordered], [test.experiment for test in ordered]
        )
        self._local_counts: tuple[int, int, int] | None = None

    def advance(self, run: Run) -> None:
        self._local.advance(run)
        self._local_counts = run.n_toys, run.n_failed, run.n_calls
        goal = Goal(self._local.statistic, self.settings.rtol)
        sample_tails(run, {"global": (self._experiment, goal)})

    def conclude(self, run: Run, facts: RunFacts) -> GlobalPValue:
        own = facts._replace(test="discovery", model=self._local.label)
        if self._local_counts:  # it has ended, whatever has stopped the run since
            n_toys, n_failed, n_calls = self._local_counts
            own = own._replace(n_toys=n_toys, n_failed=n_failed, n_calls=n_calls, diagnostics=())
        local = self._local.conclude(run, own)
        diagnostics = [*local.diagnostics, *diagnose_pilots(run, "global")]
        codes = {each.code for each in diagnostics}
        for name, test in self._tests.items():  # one of each kind is enough
            for each in test.ratio.diagnostics:
                if each.code not in codes:
                    codes.add(each.code)
                    diagnostics.append(each._replace(message=f"{name}: {each.message}"))
        return GlobalPValue(
            **fields_from(toys_of(run, "global"), local.statistic, 0.0, facts, diagnostics),
            statistic=local.statistic,
            threshold=local.statistic,
            p_asymptotic=None,
            significance_asymptotic=None,
            dof=None,
            generated_at=local.generated_at,
            best=self._best,
            local=local,
            statistics={name: test.statistic for name, test in self._tests.items()},
            _wilks_share=None,
            _best_poi=local._best_poi,
        )


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Signal {name!r}: {error}") from None


def _require_same_background(null: Hypothesis, other: Hypothesis, other_name: str) -> None:
    """They predict the same for like values of like-named parameters, or at least fit alike."""

    def alike(points: Any) -> bool:
        own, others = map(_predicted_data, (null.model, other.model), points)
        return all(np.allclose(own[name], others[name], rtol=1e-4, atol=0) for name in own)

    fits_alike = math.isclose(null.optimum.deviance, other.optimum.deviance, abs_tol=1e-3)
    if not (
        alike([_probe(null.model), _probe(other.model)])
        or (fits_alike and alike([null.optimum.point, other.optimum.point]))
    ):
        raise InputError(
            f"Without the signal, it does not predict what {other_name!r} does. A global p-value "
            "needs one background: make all models from the same background-only model."
        )


def _probe(null: Model) -> Floats:
    """The start values, each moved a little by an amount that depends on its name alone."""
    space = null._space
    shifts = np.array([zlib.crc32(name.encode()) / 2**32 for name in space.names])
    point = space.start + 0.05 * (1 + shifts) * np.where(space.start, space.start, 1)
    return np.where(np.array(space.names) == null.poi, 0.0, point)


def _predicted_data(model: Model, point: Floats) -> dict[str, Floats]:
    predicted, inputs = model._theory.predict(point[None])[0], model._inputs
    pairs = zip(inputs.inputs, inputs.columns, strict=True)
    return {each.name: predicted[at] for each, at in pairs if not isinstance(each, Constraint)}
