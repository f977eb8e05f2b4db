"""Feldman-Cousins intervals, with the nuisance parameters profiled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.inversion.inverted_test import InvertedTest, ScanResult, joined_rows
from pyhf_pvalues._inference.inversion.nuisances import feldman_cousins, wording
from pyhf_pvalues._inference.inversion.scan import Target
from pyhf_pvalues._inference.inversion.stretches import averaged
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import scan_plots, verdicts
from pyhf_pvalues._report.result import RunFacts
from pyhf_pvalues._report.rounding import count, percent, rounded, with_error
from pyhf_pvalues._report.views import HEADER, Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import NUISANCES, Options, Settings, require_between
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._statistic.hypothesis import require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Pairs = tuple[tuple[float, float], ...]
_FEW_PIECES = 8  # that a table lists


@result_stored_as(
    "Interval",
    "poi confidence best_fit lower lower_error upper upper_error lower_asymptotic upper_asymptotic "
    "pieces pieces_error nuisances scan",
    floors="_floors",
    is_at_fit="_is_at_fit",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Interval(ScanResult):
    """The values that a Feldman-Cousins test accepts. `lower` and `upper` are their hull."""

    poi: str
    confidence: float
    best_fit: float
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    lower_asymptotic: float
    upper_asymptotic: float
    pieces: _Pairs
    """Every accepted stretch as (lower, upper), ascending."""
    pieces_error: _Pairs
    nuisances: str = "plug-in"
    scan: tuple[dict[str, Any], ...]
    """The tested values, ascending: poi, p, p_error and p_asymptotic."""
    _floors: _Pairs = ()
    """Of `pieces_error`, the parts that more toys would not lower."""

    _FROM_FITS = ("lower_asymptotic", "upper_asymptotic")

    @property
    def _error(self) -> float:
        return max(self.lower_error, self.upper_error)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        results = [each for each in results if each.scan] or results[:1]
        longest = max(results, key=lambda each: each.n_toys)
        alike = [each for each in results if len(each.pieces) == len(longest.pieces)]
        ends, errors = (
            each.reshape(-1, 2).tolist()
            for each in averaged(
                np.array([np.ravel(each.pieces) for each in alike]),
                np.array([np.ravel(each.pieces_error) for each in alike]),
                np.array([np.ravel(each._floors or np.zeros_like(each.pieces)) for each in alike]),
                np.array([each.n_toys for each in alike]),
            )
        )
        worst = np.max(np.max(errors, axis=1) / _widths(ends, longest.best_fit, least=1e-300))
        found = diagnose_error(float(worst), facts.rtol)
        if len(alike) < len(results):
            found.append(diagnose("plateau", "The runs found different numbers of pieces."))
        scan = joined_rows([each.scan for each in results])
        return replace(longest, **facts.fields(found), **_fields_from(ends, errors), scan=scan)

    def _draw(self, ax: "Axes") -> "Axes":
        return scan_plots.draw_interval(ax, self)

    def _describe(self) -> Description:
        ends = [
            ("lower end", self.lower, self.lower_error, self.lower_asymptotic),
            ("upper end", self.upper, self.upper_error, self.upper_asymptotic),
        ]
        rows = [
            (name, with_error(toys, error), rounded(other)) for name, toys, error, other in ends
        ]
        conventions = "Feldman-Cousins: the ends span all accepted values. "
        notes = [
            ("Best fit", f"{self.poi} = {rounded(self.best_fit)}"),
            ("Conventions", conventions + wording(self.poi, self.nuisances)),
            *self._run_notes(),
        ]
        if len(self.pieces) > 1:
            pairs = zip(self.pieces[:_FEW_PIECES], self.pieces_error, strict=False)
            shown = [" to ".join(map(with_error, *pair)) for pair in pairs]
            more = len(self.pieces) - len(shown)
            shown += [f"and {more} more in pieces"] * bool(more)
            notes.insert(0, (count(len(self.pieces), "piece"), "; ".join(shown)))
        verdict = verdicts.ANOTHER_POINT if self.precise else verdicts.NOT_PRECISE
        if self.precise and self._is_at_fit:
            width = sum(upper - lower for lower, upper in self.pieces)
            verdict = verdicts.judge([verdicts.Discrepancy.of_values(*end, width) for end in ends])
        title = f"Interval for {self.poi} at {percent(self.confidence, 6)} CL: {self.model}"
        return Description(title, HEADER, rows, notes, verdict)


def interval(model: Model, confidence: float = 0.6827, **options: Unpack[Options]) -> Interval:
    """The values of the parameter of interest that are not rejected, over its whole range.

    A value is accepted where the p-value of its profile likelihood ratio exceeds 1 − `confidence`
    (Feldman and Cousins, arXiv:physics/9711021).

    Args:
        options: Those of all toy tests, with any choice of `nuisances`. `rtol` is the goal for
            each end, relative to the width of its piece.

    Example:
        A measured square leaves two pieces:

        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda a: [a**2], {"a": 1}, [pv.Gaussian("x", 1, 0.2)], poi="a")
        >>> result = pv.interval(model, rtol=0.05, seed=1)
        >>> [(round(lower, 1), round(upper, 1)) for lower, upper in result.pieces]
        [(-1.1, -0.9), (0.9, 1.1)]
    """
    settings = Settings.of(options, NUISANCES)
    return run_test(_IntervalTest(model, checked_confidence(confidence), settings))


def checked_confidence(confidence: Any) -> float:
    require_between("confidence", confidence, 0, 1, "such as 0.6827 or 0.95")
    return float(confidence)


def diagnose_confidence(*confidences: float) -> list[Diagnostic]:
    return [
        diagnose(
            "low-confidence",
            f"The confidence level is only {percent(each, 6)}.",
            remedy=f"For {percent(1 - each, 6)}, give confidence={1 - each:.6g} (--confidence).",
            is_serious=False,
        )
        for each in confidences
        if each < 0.5
    ]


class _IntervalTest(InvertedTest[Interval]):
    """Feldman and Cousins's test, inverted: both ends of every piece must meet the goal."""

    def __init__(self, model: Model, confidence: float, settings: Settings) -> None:
        self._poi, _, _ = require_poi(model, reaches_zero=False)
        super().__init__("interval", [model], settings, self._poi, confidence)
        self._confidence = confidence

    def prepare(self, run: Run) -> None:
        levels, p_rtol = [1 - self._confidence], 3 * self.settings.rtol  # moves an end by rtol
        ordering = feldman_cousins(self.models[0], [self._poi], levels, self.settings, p_rtol)
        self.invert(ordering, ordering.survey(ordering.profile))
        self._asymptotic = [*self.asymptotic_ends(-1), *self.asymptotic_ends(1)]

    def advance(self, run: Run) -> None:
        self.ordering.settled(run)
        super().advance(run)

    @property
    def size(self) -> float:
        return min(self._asymptotic[1] - self._asymptotic[0], 1e3 * self.survey.scale)

    def targets(self) -> list[Target]:
        """The lower and the upper end of each piece."""
        pieces = self.scan.curves[0].pieces()
        ends = self._values([end for piece in pieces for end in piece])
        widths = _widths(ends, self.ordering.best_fit[0], least=1e-3 * self.survey.scale)
        return [
            Target(end, self.settings.rtol * width)
            for piece, width in zip(pieces, widths.tolist(), strict=True)
            for end in piece
        ]

    def conclude(self, run: Run, facts: RunFacts) -> Interval:
        scan, targets = self.scan, self.targets() if self.scan.curves else []
        ends, errors, floors = [self._asymptotic], [[math.inf] * 2], [[0.0] * 2]
        if targets:
            ends = self._values([each.end for each in targets])
            errors = np.reshape(list(map(scan.error_of, targets)), (-1, 2)).tolist()
            floors = np.reshape(list(map(scan.floor_of, targets)), (-1, 2)).tolist()
        found = [*self.diagnose(facts, targets), *diagnose_confidence(self._confidence)]
        for end in {ends[0][0], ends[-1][1]} & set(self.survey.span) - {0}:
            finding = f"The interval reaches the end of the range of {self._poi!r}, at {end:g}."
            found.append(diagnose("range-reached", finding))
        nodes = list(scan.tested)
        formulae = self.ordering.asymptotic_of(nodes)[:, 0].tolist() if nodes else []
        rows = [
            {"poi": node.values[0], "p": p.value, "p_error": p.error, "p_asymptotic": formula}
            for (node, (_, p, _)), formula in zip(scan.tested.items(), formulae, strict=True)
        ]
        return Interval(
            **facts.fields(found),
            **_fields_from(ends, errors),
            poi=self._poi,
            confidence=self._confidence,
            best_fit=self.ordering.best_fit[0],
            lower_asymptotic=self._asymptotic[0],
            upper_asymptotic=self._asymptotic[1],
            scan=tuple(rows),
            _floors=tuple((lower, upper) for lower, upper in floors),
            nuisances=self.settings.nuisances,
            _is_at_fit=not self.settings.generate_at,
        )

    def _values(self, ends: Sequence[Any]) -> list[list[float]]:
        """In pairs. What is accepted as far as the survey went is accepted to the range's end."""
        spans = self.survey.span * (len(ends) // 2)
        values = [
            end.value if end.is_crossing else edge for end, edge in zip(ends, spans, strict=True)
        ]
        return [values[first : first + 2] for first in range(0, len(values), 2)]


def _widths(pieces: Sequence[Sequence[float]], best_fit: float, least: float) -> Any:
    """What `rtol` is relative to. An endless piece goes by its other end's distance from the fit.

    Counts leave slivers just beside a piece, which go by the width of that piece.
    """
    ends = np.array(pieces)
    reach = np.where(np.isfinite(ends), np.abs(ends - best_fit), 0).max(axis=1)
    widths = np.where(np.isfinite(ends).all(axis=1), ends[:, 1] - ends[:, 0], reach)
    gaps = np.maximum(ends[:, None, 0] - ends[:, 1], ends[:, 0] - ends[:, None, 1])
    return np.maximum(np.where(gaps < widths / 2, widths, 0).max(axis=1), least)


def _fields_from(ends: list[list[float]], errors: list[list[float]]) -> dict[str, Any]:
    return {
        "pieces": tuple(map(tuple, ends)),
        "pieces_error": tuple(map(tuple, errors)),
        "lower": ends[0][0],
        "lower_error": errors[0][0],
        "upper": ends[-1][1],
        "upper_error": errors[-1][1],
    }
