"""CLs for every signal of a search, and the exclusion contours among them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._formats import grid_files
from pyhf_pvalues._formats.table_files import FilePath, written
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.exclusion import Exclusion, exclusion_near
from pyhf_pvalues._inference.limit import Limit, checked_level, upper_limit
from pyhf_pvalues._inference.parts import (
    Part,
    PartsTest,
    diagnose_merge,
    diagnose_parts,
    merge_parts,
)
from pyhf_pvalues._inference.signal_set import SignalSet
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report import grid_plots, verdicts
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._report.rounding import count, percent, rounded, with_error
from pyhf_pvalues._report.signal_plane import SignalPlane, varying
from pyhf_pvalues._report.views import Description, Row
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Options

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RTOL = 0.05  # of CLs, which moves a contour by far less than the signals' spacing
_UNSURE = 2  # Monte Carlo errors: a CLs that is nearer to the level may lie on either side


@result_stored_as("Grid", "level labels coordinates results limits failed")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Grid(ToyResult):
    """The result of `exclusion_grid`. All its mappings are by the signal's name."""

    level: float
    labels: tuple[str, ...]
    """What the coordinates stand for, such as two masses."""
    coordinates: dict[str, tuple[Any, ...]]
    """One value for each of the `labels`."""
    results: dict[str, Exclusion]
    limits: dict[str, Limit]
    """Empty unless they were asked for."""
    failed: dict[str, str]
    """Why each of these signals could not be tested. With any, the grid is not precise."""
    changes_side: tuple[str, ...] = field(init=False)
    """The signals that the toys exclude and the asymptotic formula does not, or the reverse."""

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["changes_side"] = tuple(
            name
            for name, each in self.results.items()
            if (each.cls < self.level) != (each.cls_asymptotic < self.level)
        )

    @cached_property
    def contours(self) -> dict[str, Any]:
        """The "observed" contour, and the five "expected" ones from −2σ of CLs, the widest, to +2σ.

        Each is a list of lines: arrays with a row (x, y) for each point, in the two coordinates
        that vary. The lists are empty unless just two do.
        """
        return self._contours(0)

    @cached_property
    def contours_asymptotic(self) -> dict[str, Any]:
        """The same, by the asymptotic formulae."""
        return self._contours(1)

    def to_dict(self) -> dict[str, Any]:
        def listed(contours: dict[str, Any]) -> dict[str, Any]:
            curves = contours["observed"], *contours["expected"]
            observed, *expected = ([line.tolist() for line in lines] for lines in curves)
            return {"observed": observed, "expected": expected}

        both = {"contours": self.contours, "contours_asymptotic": self.contours_asymptotic}
        return super().to_dict() | {key: listed(each) for key, each in both.items()}

    def to_csv(self, path: FilePath | None = None) -> str:
        """CLs, its band and any limits, with errors and asymptotic values, in one row a signal.

        Returns the text, and writes it to `path` if there is one.
        """
        return written(grid_files.grid_csv(self), path)

    def to_harvest(self, path: FilePath | None = None) -> str:
        """The JSON that HistFitter's harvestToContours.py reads, as `to_csv` gives its text.

        The coordinates stand under their labels, and as "x" and "y".
        """
        return written(grid_files.grid_harvest(self), path)

    def to_hepdata(self, folder: FilePath) -> None:
        """Write a HEPData submission of CLs, limits and contours. It needs the `hepdata` extra."""
        grid_files.write_hepdata(self, folder)

    @cached_property
    def _plane(self) -> SignalPlane | None:
        return SignalPlane.of(self.labels, {name: self.coordinates[name] for name in self.results})

    @cached_property
    def _margins(self) -> Floats:
        """For toys and for the formulae, the surfaces of the observed and the five expected CLs."""
        assert self._plane is not None
        values = [
            [each.cls, *each.expected, each.cls_asymptotic, *each.expected_asymptotic]
            for each in (self.results[name] for name in self._plane.names)
        ]
        return np.array(np.split(self._plane.margins(np.array(values), self.level), 2))

    def _contours(self, kind: int) -> dict[str, Any]:
        plane = self._plane
        lines = [plane.contour(self._margins[kind, at]) if plane else [] for at in range(6)]
        return {"observed": lines[0], "expected": tuple(lines[1:])}

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        tests = merge_parts([each.results for each in results])
        limits = merge_parts([each.limits for each in results])
        failed = {name: why for each in results for name, why in each.failed.items()}
        facts = facts._replace(diagnostics=diagnose_merge(results))
        return replace(results[0], **_fields_from(results[0], tests, limits, failed, facts))

    def _draw(self, ax: "Axes") -> "Axes":
        return grid_plots.draw_grid(ax, self)

    def _describe(self) -> Description:
        header: Row = ("signal", "CLs", "asymptotic", "expected", "asymptotic", "excluded")
        header += ("limit", "expected") * bool(self.limits)
        excluded = [name for name, each in self.results.items() if each.cls < self.level]
        conventions = (
            "Expected values are medians. The goal for the error holds where the observed CLs is "
            f"within a factor of 3 of {rounded(self.level)}. Elsewhere only its side is sure."
        )
        if any(each.cls == 1 for each in self.results.values()):
            conventions += " CLs is exactly 1 where the best fit lies above the tested signal."
        waiting = len(self.coordinates.keys() - self.results.keys() - self.failed.keys())
        unreached = f"{waiting:,} of all {len(self.coordinates):,}"
        notes = [
            ("Excluded", f"{len(excluded):,} of {count(len(self.results), 'signal')}"),
            *[("Not reached", unreached)] * (waiting > 0),
            *(("Failed", f"{name}: {why}") for name, why in self.failed.items()),
            ("Conventions", conventions),
            *self._run_notes(),
        ]
        title = f"Exclusion grid at {percent(1 - self.level, 6)} CL: {self.model}"
        return Description(title, header, [*map(self._row, self.results)], notes, self._verdict())

    def _row(self, name: str) -> Row:
        each = self.results[name]
        cls = (
            f"< {rounded(each.cls, 2)}" if each.is_upper_bound else _shown(each.cls, each.cls_error)
        )
        side = ("yes" if each.cls < self.level else "no") + " *" * (name in self.changes_side)
        side += " (not precise)" * (not each.precise)
        expected = _shown(each.expected[2], each.expected_error[2])
        row: Row = (name, cls, _shown(each.cls_asymptotic), expected)
        row += (_shown(each.expected_asymptotic[2]), side)
        if limit := self.limits.get(name):
            expected = with_error(limit.expected[2], limit.expected_error[2])
            return (*row, with_error(limit.limit, limit.limit_error), expected)
        return (*row, *("none", "none") * bool(self.limits))

    def _verdict(self) -> str:
        if not self.results:
            return verdicts.NOT_PRECISE
        if not self.changes_side:
            which = "tested " * (len(self.results) < len(self.coordinates))
            return f"Toys and the asymptotic formula put every {which}signal on the same side."
        gained, lost = list[str](), list[str]()
        for name in self.changes_side:
            each = self.results[name]
            is_close = bool(abs(each.cls - self.level) < _UNSURE * each.cls_error)
            (gained if each.cls < self.level else lost).append(name + " (within errors)" * is_close)
        sides = {"Only the toys exclude": gained, "Only the asymptotic formula excludes": lost}
        findings = (f"{start} {', '.join(names)}." for start, names in sides.items() if names)
        number = len(self.changes_side)
        return (
            f"{count(number, 'signal')} change{'s' * (number == 1)} side (*). {' '.join(findings)}"
        )


def _shown(cls: float, error: float = 0.0) -> str:
    if error > cls:  # far from the level, few toys are enough to be sure of the side
        return f"< {rounded(min(cls + _UNSURE * error, 1), 1)}"
    return with_error(cls, error) if error else rounded(cls, 3) if cls else "< 1e-300"


def exclusion_grid(
    signals: Mapping[str, Model],
    level: float = 0.05,
    *,
    limits: bool = False,
    **options: Unpack[Options],
) -> Grid:
    """CLs at a signal strength of 1 for each signal, and the contours where it is `level`.

    A signal that cannot be tested is listed in `failed`, and the rest go on.

    Args:
        signals: From `signals`, or any mapping from names to models. One that has no `labels`
            and `coordinates` takes them from the numbers in its names.
        limits: Also find each signal's upper limit.
        options: Those of all toy tests. `rtol` is 0.05 by default, and holds for an observed CLs
            within a factor of 3 of `level`; elsewhere toys stop once its side is sure. `max_toys`
            and `max_seconds` are for the whole grid: by default only each signal has a budget.

    Example:
        >>> import pyhf_pvalues as pv
        >>> signals = pv.signals("examples/search").only(["signal_500_0", "signal_1000_0"])
        >>> grid = pv.exclusion_grid(signals, seed=1, workers=1)
        >>> [name for name, result in grid.results.items() if result.cls < 0.05]
        ['signal_500_0']
    """
    if options.get("rtol") is None:
        options["rtol"] = _RTOL
    return run_test(_GridTest(SignalSet(signals), checked_level(level), bool(limits), options))


class _GridTest(PartsTest[Grid]):
    """Each signal's CLs is one part, and so is its limit."""

    nuisances = ("hybrid",)

    def __init__(self, signals: SignalSet, level: float, limits: bool, options: Options) -> None:
        tests: dict[str, Part] = {"CLs": partial(exclusion_near, level=level)}
        tests |= {"limit": partial(upper_limit, level=level)} if limits else {}
        parts = {
            f"{kind} of {name}": partial(_test_signal, test, signals, name)
            for name in signals
            for kind, test in tests.items()
        }
        super().__init__("grid", parts, options, signals.digest, level, limits)
        self.noun = "test" if limits else "signal"
        self._signals, self._level = signals, level

    @property
    def label(self) -> str:
        return self._signals.name

    def prepare(self, run: Run) -> None:
        run.share(self._signals)

    def conclude(self, run: Run, facts: RunFacts) -> Grid:
        signals, finished = self._signals, self.finished(run)
        results, limits = (
            {name: finished[key] for name in signals if (key := f"{kind} of {name}") in finished}
            for kind in ("CLs", "limit")
        )
        failed = {
            name: why
            for name in signals
            if (why := self.failed.get(f"CLs of {name}") or self.failed.get(f"limit of {name}"))
        }
        return Grid(
            **_fields_from(signals, results, limits, failed, facts),
            level=self._level,
            labels=signals.labels,
            coordinates=signals.coordinates,
        )


def _test_signal(
    test: Callable[..., ToyResult], signals: SignalSet, name: str, **options: Any
) -> ToyResult:
    return test(signals[name], **options)


def _fields_from(
    places: SignalSet | Grid,
    results: dict[str, Exclusion],
    limits: dict[str, Limit],
    failed: dict[str, str],
    facts: RunFacts,
) -> dict[str, Any]:
    """The fields of a `Grid` that depend on its run."""
    parts: dict[str, ToyResult] = {f"the limit of {name}": each for name, each in limits.items()}
    diagnostics = diagnose_parts(results | parts, failed, "signal")
    if len(columns := varying(places.labels, places.coordinates)) > 2:
        labels = ", ".join(places.labels[at] for at in columns)
        finding = f"The signals vary in {labels}, so they have no contours in a plane."
        remedy = "Choose a plane with where() or --where."
        diagnostics.append(diagnose("coarse-grid", finding, remedy=remedy))
    return facts.fields(diagnostics) | {"results": results, "limits": limits, "failed": failed}
