"""Upper limits: where CLs falls to the level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.band import Outcomes
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.exclusion import log_cls
from pyhf_pvalues._inference.scanning import (
    Crossing,
    Edge,
    Scan,
    Tested,
    in_sigmas,
    smooth_crossing,
)
from pyhf_pvalues._inference.signal_test import SignalTest, fit_background
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import scan_plots, verdicts
from pyhf_pvalues._report.result import BAND_LABELS, Band, RunFacts, ToyResult
from pyhf_pvalues._report.rounding import percent, rounded, with_error
from pyhf_pvalues._report.views import HEADER, Description, Row
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings, require_between
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._sampling.resampling import log_tail_replicas
from pyhf_pvalues._sampling.sampler import open_stream
from pyhf_pvalues._statistic.hypothesis import require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_CURVES = 6  # the observed CLs, then the band
_MEDIAN = 2


@result_stored_as(
    "Limit",
    "poi level limit limit_error expected expected_error limit_asymptotic expected_asymptotic scan",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(ToyResult):
    """An upper limit by CLs. One that lies above the range of the parameter is infinite."""

    poi: str
    level: float
    limit: float
    limit_error: float
    expected: Band
    expected_error: Band
    limit_asymptotic: float
    expected_asymptotic: Band
    scan: tuple[dict[str, Any], ...]
    """The points tried, ascending: poi, cls, cls_error, cls_asymptotic and the band expected."""

    _FROM_FITS = ("limit_asymptotic",)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        raise InputError(f"The runs of {facts.test!r} try different points, and cannot be merged.")

    def _draw(self, ax: "Axes") -> "Axes":
        return scan_plots.draw_limit(ax, self)

    def _describe(self) -> Description:
        rows = [
            _row("observed", self.limit, self.limit_error, self.limit_asymptotic),
            *map(_row, BAND_LABELS, self.expected, self.expected_error, self.expected_asymptotic),
        ]
        conventions = (
            f"CLs falls to {rounded(self.level)} at the limit. {verdicts.of_scan(self.poi)}"
        )
        title = f"Upper limit on {self.poi} at {percent(1 - self.level, 6)} CL: {self.model}"
        notes = [("Conventions", conventions), *self._run_notes()]
        return Description(title, HEADER, rows, notes, self._verdict())

    def _verdict(self) -> str:
        if math.isinf(self.limit) and self.n_toys:
            return f"No limit was found within the range of {self.poi}, so there is no verdict."
        if not self.precise:
            return verdicts.NOT_PRECISE
        bands = self.expected, self.expected_error, self.expected_asymptotic
        limits = {
            "observed limit": (self.limit, self.limit_error, self.limit_asymptotic),
            "median expected limit": tuple(band[_MEDIAN] for band in bands),
        }
        return verdicts.judge(
            [
                verdicts.Discrepancy.of_values(name, toys, error, asymptotic, size=abs(toys))
                for name, (toys, error, asymptotic) in limits.items()
            ]
        )


def _row(label: str, toys: float, error: float, asymptotic: float) -> Row:
    def shown(value: float, error: float = 0.0) -> str:
        return "above the range" if value == math.inf else with_error(value, error)

    return label, shown(toys, error), shown(asymptotic)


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
    streams: Sequence[Tested]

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
        super().__init__("upper-limit", [model], settings, self._poi, level)
        self._level = level

    def prepare(self, run: Run) -> None:
        (model,), settings, level = self.models, self.settings, self._level
        background = fit_background(model, settings)
        self._signal = cache(lambda value: SignalTest(background, model, value, settings))
        step = min(
            abs(float(model._space.start[model._space.index(self._poi)])) or 1.0, self._upper
        )
        self._signal(step).points  # noqa: B018 (checks generate_at before it is fingerprinted)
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

    def conclude(self, run: Run, facts: RunFacts) -> Limit:
        crossings = [self._scan.crossing(edge) for edge in self._edges]
        observed, *expected = (math.inf if each.is_at_end else each.value for each in crossings)
        error, *expected_error = (math.inf if each.is_at_end else each.error for each in crossings)
        found = [each for value in self._scan.points for each in self._signal(value).diagnostics]
        outside = f"lies above the range of {self._poi!r}, which ends at {self._upper:g}."
        found += [diagnose("limit-above-range", f"The limit {outside}")] * math.isinf(observed)
        if math.inf in expected:
            finding = f"An expected limit {outside}"
            found.append(diagnose("limit-above-range", finding, is_serious=False))
        found += diagnose_error(error / observed if observed else 0, facts.rtol)
        return Limit(
            **facts.fields(found + self._scan.diagnose_failures(facts)),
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

    def _open(self, run: Run, value: float) -> _Point:
        wanted = self._signal(value).experiments(has_pilot=False).items()
        return _Point([Tested(open_stream(run, f"{n}@{value!r}", *w), w[1]) for n, w in wanted])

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
