"""Upper limits: where CLs falls to the level."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.band import Outcomes
from pyhf_pvalues._inference.cls import SignalTest, fit_background, log_cls
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.scanning import Crossing, Edge, Scan, in_sigmas, smooth_crossing
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._inference.verdict import missed_goal, with_scan_verdict
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.results import Limit
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings, require_between
from pyhf_pvalues._running.stream import Stream
from pyhf_pvalues._sampling.resampling import log_tail_replicas
from pyhf_pvalues._statistic.hypothesis import require_poi

_N_CURVES = 6  # the observed CLs, then the band


def upper_limit(model: Model, level: float = 0.05, **options: Unpack[Options]) -> Limit:
    """The value of the parameter of interest above which CLs is below `level`.

    Args:
        options: As for `compare`. `rtol` is for the observed limit; the expected ones get twice it.
    """
    settings = Settings.of(options)
    return run_test(_LimitTest(model, checked_level(level), settings))


def checked_level(level: Any) -> float:
    require_between("level", level, 0, 1, "such as 0.05 for a limit at 95% confidence")
    if level > 0.5:
        raise InputError(
            f"level is the CLs at the limit, not the confidence. For {100 * level:g}% "
            f"confidence, give level={1 - level:.6g}."
        )
    return float(level)


class _Point(NamedTuple):
    streams: Sequence[Stream]

    def log_p(self) -> Floats:
        tails = [stream.tail() for stream in self.streams]
        clsb, clb = (
            log_tail_replicas(stream.toys, stream.goal.threshold, tail)
            for stream, tail in zip(self.streams, tails, strict=True)
        )
        observed = log_cls(*tails) + (clsb - clsb[0]) - (clb - clb[0])
        band = Outcomes.of(*(stream.toys for stream in self.streams)).band()
        return np.column_stack([observed, np.log(band + 1e-300)])


class _LimitTest(ToyTest[Limit]):
    def __init__(self, model: Model, level: float, settings: Settings) -> None:
        self._poi, _, self._upper = require_poi(model, reaches_zero=True)
        background, self._level = fit_background(model, settings), level
        self._signal = cache(lambda value: SignalTest(background, model, value, settings))
        step = min(
            abs(float(model._space.start[model._space.index(self._poi)])) or 1.0, self._upper
        )
        self._signal(step).points  # noqa: B018 (checks generate_at before it is fingerprinted)
        super().__init__("upper-limit", [model], settings, self._poi, level)
        self._asymptotic = [self._asymptotic_limit(curve, step) for curve in range(_N_CURVES)]
        last_resort = self._upper if math.isfinite(self._upper) else step
        guesses = [each if math.isfinite(each) else last_resort for each in self._asymptotic]
        self._edges = [Edge(curve, self._upper, guess) for curve, guess in enumerate(guesses)]
        self._scan = Scan(0.0, level, self._open)

    def advance(self, run: Run) -> None:
        rtol, guesses = run.settings.rtol, [edge.guess for edge in self._edges]

        def goals(crossings: list[Crossing]) -> list[tuple[float, float]]:
            observed, *expected = (each.value for each in crossings)
            return [(rtol * observed, math.inf), *((2 * rtol * x, 2 / rtol**2) for x in expected)]

        for_plots = [0.5 * min(guesses), min(1.2 * max(guesses), self._upper)]
        self._scan.search(run, self._edges, guesses + for_plots, goals)

    def conclude(self, run: Run, stop: str | None) -> Limit:
        crossings = [self._scan.crossing(edge) for edge in self._edges]
        observed, *expected = (math.inf if each.is_at_end else each.value for each in crossings)
        error, *expected_error = (math.inf if each.is_at_end else each.error for each in crossings)
        doubts = [
            each for value in self._scan.points for each in self._signal(value).comparison.doubts
        ]
        outside = (
            f"lies above the range of {self._poi!r}, which ends at {self._upper:g}. "
            "Widen it with bound() or --bound."
        )
        doubts += [f"The limit {outside}"] * math.isinf(observed)
        draft = Limit(
            **self.common_fields(
                run, doubts, [f"An expected limit {outside}"] * (math.inf in expected)
            ),
            poi=self._poi,
            level=self._level,
            limit=observed,
            limit_error=error,
            expected=tuple(np.maximum.accumulate(expected).tolist()),
            expected_error=tuple(expected_error),
            limit_asymptotic=self._asymptotic[0],
            expected_asymptotic=tuple(self._asymptotic[1:]),
            scan=tuple(map(self._row, self._scan.points)),
        )
        flaws = [missed_goal(error / observed, draft.rtol)] if error > draft.rtol * observed else []
        return with_scan_verdict(draft, flaws, run, stop)

    def _open(self, run: Run, value: float) -> _Point:
        return _Point(self._signal(value).open(run, f"@{value!r}", has_pilot=False))

    def _asymptotic_limit(self, curve: int, step: float) -> float:
        def sigmas(value: float) -> float:
            signal = self._signal(value)
            cls = [signal.asimov.cls(signal.statistic), *signal.asimov.expected()][curve]
            return float(in_sigmas(math.log(cls + 1e-300)))

        limit = smooth_crossing(sigmas, self._level, 0.0, self._upper, step)
        return math.inf if limit is None else limit

    def _row(self, value: float) -> dict[str, Any]:
        cls, signal = np.exp(np.minimum(self._scan.log_p(value), 0)), self._signal(value)
        return {
            "poi": value,
            "cls": float(cls[0, 0]),
            "cls_error": float(cls[1:, 0].std()),
            "cls_asymptotic": signal.asimov.cls(signal.statistic),
            "expected": tuple(cls[0, 1:].tolist()),
        }
