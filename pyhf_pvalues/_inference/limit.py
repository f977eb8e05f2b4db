"""Upper limits: the largest value that CLs does not exclude, with the expected band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.inversion import tails
from pyhf_pvalues._inference.inversion.cls_ordering import CLs
from pyhf_pvalues._inference.inversion.inverted_test import InvertedTest, ScanResult, joined_rows
from pyhf_pvalues._inference.inversion.nuisances import cls_ordering, wording
from pyhf_pvalues._inference.inversion.scan import Target
from pyhf_pvalues._inference.inversion.stretches import averaged
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import scan_plots, verdicts
from pyhf_pvalues._report.result import BAND_LABELS, Band, RunFacts
from pyhf_pvalues._report.rounding import percent, rounded, with_error
from pyhf_pvalues._report.views import HEADER, Description, Row
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options, Settings, require_between
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._statistic.hypothesis import require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEDIAN = 2
_NO_EFFECT = 1e-3  # in sigmas


@result_stored_as(
    "Limit",
    "poi level limit limit_error expected expected_error limit_asymptotic expected_asymptotic "
    "excluded nuisances scan",
    floors="_floors",
    is_at_fit="_is_at_fit",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(ScanResult):
    """An upper limit by CLs. One that lies above the range of the parameter is infinite."""

    poi: str
    level: float
    limit: float
    """The largest value that is not excluded."""
    limit_error: float
    expected: Band
    """The limits that background-only data would give, from −2σ to +2σ."""
    expected_error: Band
    limit_asymptotic: float
    expected_asymptotic: Band
    excluded: tuple[tuple[float, float], ...]
    """The excluded stretches, ascending. With interference, some may lie below the limit."""
    nuisances: str = "plug-in"
    scan: tuple[dict[str, Any], ...]
    """The tested values, ascending: poi; cls and clb, each with _error; expected; and
    cls_asymptotic and expected_asymptotic."""
    _floors: tuple[float, ...] = (0.0,) * 6
    """Of the errors of the limit and the band, the parts that more toys would not lower."""

    _FROM_FITS = ("limit_asymptotic",)

    @property
    def _error(self) -> float:
        return self.limit_error

    @property
    def _data(self) -> str:
        """What the limit is of, for the table."""
        return "blinded" if any(each.code == "blinded" for each in self.diagnostics) else "observed"

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        results = [each for each in results if each.scan] or results[:1]
        longest = max(results, key=lambda each: each.n_toys)
        limits = np.array([[each.limit, *each.expected] for each in results])
        errors = np.array([[each.limit_error, *each.expected_error] for each in results])
        floors = np.array([each._floors for each in results])
        merged = averaged(limits, errors, floors, np.array([each.n_toys for each in results]))
        (limit, *expected), (error, *expected_error) = (each.tolist() for each in merged)
        return replace(
            longest,
            **facts.fields(diagnose_error(error / limit, facts.rtol)),
            limit=limit,
            limit_error=error,
            expected=tuple(expected),
            expected_error=tuple(expected_error),
            excluded=tuple((limit if a == longest.limit else a, b) for a, b in longest.excluded),
            scan=joined_rows([each.scan for each in results]),
        )

    def _draw(self, ax: "Axes") -> "Axes":
        return scan_plots.draw_limit(ax, self)

    def _describe(self) -> Description:
        rows = [
            _row(self._data, self.limit, self.limit_error, self.limit_asymptotic),
            *map(_row, BAND_LABELS, self.expected, self.expected_error, self.expected_asymptotic),
        ]
        conventions = (
            f"CLs falls to {rounded(self.level)} at the limit. {wording(self.poi, self.nuisances)}"
        )
        title = f"Upper limit on {self.poi} at {percent(1 - self.level, 6)} CL: {self.model}"
        below = [
            f"{rounded(first)} to {rounded(last)}"
            for first, last in self.excluded
            if last < self.limit
        ]
        notes = [("Also excluded", ", ".join(below))] * bool(below)
        notes += [("Conventions", conventions), *self._run_notes()]
        return Description(title, HEADER, rows, notes, self._verdict())

    def _verdict(self) -> str:
        if math.isinf(self.limit) and self.n_toys:
            return f"No limit was found within the range of {self.poi}, so there is no verdict."
        if not (self.precise and self._is_at_fit):
            return verdicts.ANOTHER_POINT if self.precise else verdicts.NOT_PRECISE
        bands = self.expected, self.expected_error, self.expected_asymptotic
        limits = {
            f"{self._data} limit": (self.limit, self.limit_error, self.limit_asymptotic),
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
    """The largest value of the parameter of interest whose CLs is at least `level`.

    The whole range is examined. If it is pyhf's default, it is widened as far as the limits need.

    Args:
        level: The CLs at the limit: 0.05 for 95% confidence.
        options: As for `exclusion`. `rtol` is for the observed limit. The expected ones aim at
            twice that, within an allowance of toys.

    Example:
        With no event seen, the limit is −ln 0.05 events on any background:

        >>> import pyhf_pvalues as pv
        >>> signal = pv.Parameter(1, bounds=(0, 30))
        >>> model = pv.Model(lambda s: [s + 0.5], {"s": signal}, [pv.Poisson("n", 0)], poi="s")
        >>> result = pv.upper_limit(model, rtol=0.03, seed=1)
        >>> round(result.limit, 1), round(result.limit_asymptotic, 1)
        (3.0, 2.2)
    """
    settings = Settings.of(options, ["hybrid"])
    return run_test(_LimitTest(model, checked_level(level), settings))


def checked_level(level: Any) -> float:
    require_between("level", level, 0, 1, "such as 0.05 for a limit at 95% confidence")
    if level > 0.5:
        raise InputError(
            f"level is the CLs at the limit, not the confidence. For {100 * level:g}% "
            f"confidence, give level={1 - level:.6g}."
        )
    return float(level)


class _LimitTest(InvertedTest[Limit]):
    """CLs and its band, inverted: the observed limit must meet the goal, and the others try to."""

    ordering: CLs

    def __init__(self, model: Model, level: float, settings: Settings) -> None:
        self._poi, self._lower, self._upper = require_poi(model, reaches_zero=True)
        super().__init__("upper-limit", [model], settings, self._poi, level)
        self._level = level

    def prepare(self, run: Run) -> None:
        (model,), poi = self.models, self._poi
        if model._space.has_default_bounds[model._space.index(poi)]:
            model = model.bound({poi: (self._lower, math.inf)})
        ordering = cls_ordering(model, poi, self._level, self.settings)
        self.invert(ordering, ordering.survey(model.parameters[poi].bounds[1]))
        end = self.survey.span[1]
        self._asymptotic = [math.inf if x == end else x for x in self.asymptotic_ends(1)]

    @property
    def size(self) -> float:
        return min(*self._asymptotic, self.survey.values[-1])

    def targets(self) -> list[Target]:
        """The limit, the five expected ones, and then the ends of any excluded stretch below."""
        rtol = self.settings.rtol
        limit, *expected = (curve.last_accepted() for curve in self.scan.curves)
        below = [end for piece in self.scan.curves[0].pieces() for end in piece][1:-1]
        least = 1e-6 * self.size
        return [
            Target(limit, rtol * max(limit.value, least)),
            *(Target(end, 2 * rtol * max(end.value, least), is_required=False) for end in expected),
            *(Target(end, 2 * rtol * limit.value, is_required=False) for end in below),
        ]

    def conclude(self, run: Run, facts: RunFacts) -> Limit:
        scan, targets = self.scan, self.targets() if self.scan.curves else []
        limits, errors, floors = self._asymptotic, [math.inf] * 6, [0.0] * 6
        if targets:
            limits = [each.end.value if each.end.is_crossing else math.inf for each in targets[:6]]
            errors = [scan.error_of(t) if t.end.is_crossing else math.inf for t in targets[:6]]
            floors = list(map(scan.floor_of, targets[:6]))
        edges = [*(each.end.value for each in targets[6:]), limits[0], self.survey.span[1]]
        pairs = zip(edges[::2], edges[1::2], strict=True)
        return Limit(
            **facts.fields([*self.diagnose(facts, targets[:1]), *self._diagnose_range(limits)]),
            poi=self._poi,
            level=self._level,
            limit=limits[0],
            limit_error=errors[0],
            expected=tuple(np.maximum.accumulate(limits[1:]).tolist()),
            expected_error=tuple(errors[1:]),
            limit_asymptotic=self._asymptotic[0],
            expected_asymptotic=tuple(self._asymptotic[1:]),
            excluded=tuple((first, last) for first, last in pairs if first < last),
            scan=self._rows(),
            _floors=tuple(floors),
            nuisances=self.settings.nuisances,
            _is_at_fit=not self.settings.generate_at,
            _best_poi=(self._poi, self.ordering.best_fit[0]),
        )

    def _diagnose_range(self, limits: list[float]) -> list[Diagnostic]:
        poi, end, found = self._poi, self.survey.span[1], []
        if any(self._upper < each < math.inf for each in limits):
            finding = (
                f"A limit lies above pyhf's default range of {poi!r}, which ends at "
                f"{self._upper:g} and was widened."
            )
            found.append(diagnose("range-widened", finding))
        if math.inf in limits:
            which = "The limit" if math.isinf(limits[0]) else "An expected limit"
            finding = f"{which} lies above the range of {poi!r}, which ends at {end:g}."
            remedy = None
            if math.isinf(end) or self.ordering.asimov.roots().max() < _NO_EFFECT:
                finding = f"{which} is infinite: no value of {poi!r} is excluded, however large."
                remedy = "Check that the signal has yields, and that no other parameter cancels it."
            is_serious = math.isinf(limits[0])
            found.append(
                diagnose("limit-above-range", finding, remedy=remedy, is_serious=is_serious)
            )
        return found

    def _rows(self) -> tuple[dict[str, Any], ...]:
        """But for the best fit, where CLs jumps from 1."""
        best = self.ordering.best_fit
        tested = {n: each for n, each in self.scan.tested.items() if each.clb and n.values != best}
        formulae = self.ordering.asymptotic_of(list(tested)).tolist() if tested else []
        return tuple(
            {
                "poi": node.values[0],
                "cls": reading.observed.value,
                "cls_error": reading.observed.error,
                "cls_asymptotic": cls,
                "clb": reading.clb.value,
                "clb_error": reading.clb.error,
                "expected": tuple(reading.envelopes[tails.ESTIMATE, 1:].tolist()),
                "expected_asymptotic": tuple(expected),
            }
            for (node, reading), (cls, *expected) in zip(tested.items(), formulae, strict=True)
            if reading.clb
        )
