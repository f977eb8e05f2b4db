"""Feldman-Cousins p-values on a grid of one or two parameters, and the regions that they give."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.driver import run_test
from pyhf_pvalues._inference.interval import checked_confidence, diagnose_confidence
from pyhf_pvalues._inference.inversion.construction import Node
from pyhf_pvalues._inference.inversion.lattice import chosen_axes, fit_lattice
from pyhf_pvalues._inference.inversion.nuisances import feldman_cousins, wording
from pyhf_pvalues._inference.inversion.scan import FEWEST_TOYS, MOST_GROWTH
from pyhf_pvalues._inference.inversion.stretches import Curve, in_sigmas, margins_of
from pyhf_pvalues._inference.inversion.tails import SHIFTS, Probability
from pyhf_pvalues._inference.toy_test import ToyTest
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_array
from pyhf_pvalues._report import scan_plots, verdicts
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._report.rounding import percent, rounded
from pyhf_pvalues._report.views import HEADER, Description
from pyhf_pvalues._runfile.schema import result_stored_as
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import NUISANCES, Options, Settings
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._sampling.sampler import diagnose_bias
from pyhf_pvalues._statistic.hypothesis import require_model, require_poi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_RTOL = 0.05
_NEAR = 2.0  # the factor about a level within which p gets the error `rtol`
_FIRST_TOYS = 256  # near a level: with fewer, the error would rest on too few groups
_MOST_POINTS = 250_000
_FEW_STRETCHES = 2  # that fit in a cell of the table
_FEWEST_INSIDE = 3  # points of the grid within a contour, for it to have a shape


@result_stored_as(
    "Region",
    "points p p_error p_asymptotic best_fit confidence contours contours_asymptotic nuisances",
    is_at_fit="_is_at_fit",
)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Region(ToyResult):
    """The p-value, or 1 − CL, at each point of a grid. The arrays have one axis for each name."""

    points: dict[str, Floats]
    """The values of each parameter, by name."""
    p: Floats
    p_error: Floats
    p_asymptotic: Floats
    best_fit: dict[str, float]
    confidence: tuple[float, ...]
    contours: tuple[tuple[Any, ...], ...]
    """For each confidence: with two names its lines, each an array with one row a point; with one
    name its accepted stretches, each as (lower, upper)."""
    contours_asymptotic: tuple[tuple[Any, ...], ...]
    nuisances: str = "plug-in"
    _is_at_fit: bool = True

    _FROM_FITS = ("p_asymptotic",)

    @classmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        results = [each for each in results if np.isfinite(each.p_error).all()] or results[:1]
        first, n_toys = results[0], np.array([each.n_toys + 1e-9 for each in results])
        pairs = list(zip(n_toys / n_toys.sum(), results, strict=True))
        p = np.sum([share * each.p for share, each in pairs], axis=0)
        error = np.sqrt(np.sum([(share * each.p_error) ** 2 for share, each in pairs], axis=0))
        return replace(first, **_fields_from(first.points, p, error, first.confidence, facts))

    def _draw(self, ax: "Axes") -> "Axes":
        return scan_plots.draw_region(ax, self)

    def _describe(self) -> Description:
        rows = []
        for confidence in self.confidence:
            for axis, name in enumerate(self.points):
                cells = (self._extent(p, confidence, axis) for p in (self.p, self.p_asymptotic))
                rows.append((f"{name}, {percent(confidence, 6)} CL", *cells))
        names = " and ".join(self.points)
        grid = " × ".join(str(len(values)) for values in self.points.values())
        conventions = f"Feldman-Cousins, on {grid} points. Rows give the extent of each region. "
        notes = [
            ("Best fit", ", ".join(f"{name} = {rounded(x)}" for name, x in self.best_fit.items())),
            ("Conventions", conventions + wording(names, self.nuisances)),
            *self._run_notes(),
        ]
        return Description(
            f"Region for {names}: {self.model}", HEADER, rows, notes, self._verdict()
        )

    def _extent(self, p: Floats, confidence: float, axis: int) -> str:
        values = list(self.points.values())[axis]
        stretches = _stretches(values, np.moveaxis(p, axis, 0), 1 - confidence)
        if len(stretches) > _FEW_STRETCHES:
            hull = f"{rounded(stretches[0][0], 3)} to {rounded(stretches[-1][1], 3)}"
            return f"{hull}, in {len(stretches)} pieces"
        shown = (f"{rounded(lower, 3)} to {rounded(upper, 3)}" for lower, upper in stretches)
        return "; ".join(shown) or "no point"

    def _verdict(self) -> str:
        if not (self.precise and self._is_at_fit):
            return verdicts.ANOTHER_POINT if self.precise else verdicts.NOT_PRECISE
        levels = 1 - np.reshape(self.confidence, (-1, *[1] * self.p.ndim))
        is_sure = np.abs(self.p - levels) > 3 * self.p_error
        is_other = (self.p > levels) != (self.p_asymptotic > levels)
        if n_wrong := int((is_sure & is_other).any(axis=0).sum()):
            return (
                f"Wilks' theorem puts {n_wrong:,} of the {self.p.size:,} points on the wrong side "
                "of a contour, by more than three Monte Carlo errors. Quote the toys."
            )
        return "Wilks' theorem puts every point on the side that the toys do, within their errors."


def region(
    model: Model,
    points: Mapping[str, ArrayLike | None] | Iterable[str] | str,
    confidence: float | Sequence[float] = (0.6827, 0.9545),
    **options: Unpack[Options],
) -> Region:
    """Feldman-Cousins p-values of one or two parameters on a grid, with the others profiled.

    Args:
        points: The ascending values of each parameter, by name. For a bare name they are chosen.
        confidence: The levels to draw contours at.
        options: Those of all toy tests, with any choice of `nuisances`. `rtol`, by default 0.05,
            is the goal for p within a factor of 2 of each level.

    Example:
        >>> import pyhf_pvalues as pv
        >>> inputs = [pv.Gaussian("x", 0, 1), pv.Gaussian("y", 0, 1)]
        >>> model = pv.Model(lambda a, b: [a, b], {"a": 0, "b": 0}, inputs)
        >>> result = pv.region(model, {"a": [0, 1.5], "b": [0, 1.5, 3]}, seed=1)
        >>> result.p.round(1).tolist()
        [[1.0, 0.3, 0.0], [0.3, 0.1, 0.0]]
    """
    if options.get("rtol") is None:
        options["rtol"] = _DEFAULT_RTOL
    settings = Settings.of(options, NUISANCES)
    levels = list(confidence) if isinstance(confidence, Iterable) else [confidence]
    if not levels:
        raise InputError("confidence must hold at least one level, such as (0.6827, 0.9545).")
    confidences = tuple(map(checked_confidence, levels))
    return run_test(_RegionTest(model, _checked_points(model, points), confidences, settings))


def _checked_points(model: Model, points: Any) -> dict[str, Floats | None]:
    names = (
        [points] if isinstance(points, str) or not isinstance(points, Iterable) else list(points)
    )
    if not (len(names) in (1, 2) and all(isinstance(name, str) for name in names)):
        raise InputError(
            "points must name one or two parameters, as in ['a', 'b'] or {'a': [0, 0.5, 1]}."
        )
    if len(set(names)) < len(names):
        raise InputError(f"points names {names[0]!r} twice. Name two different parameters.")
    checked: dict[str, Floats | None] = dict.fromkeys(names)
    for name in names:
        _, lower, upper = require_poi(require_model(model).with_poi(name), reaches_zero=False)
        if isinstance(points, Mapping) and points[name] is not None:
            checked[name] = values = np.atleast_1d(
                finite_array(points[name], f"The points of {name!r}")
            )
            if np.any(np.diff(values) <= 0):
                raise InputError(f"The points of {name!r} must ascend. Sort them, each once.")
            if values[0] < lower or values[-1] > upper:
                raise InputError(
                    f"The points of {name!r} reach beyond its range ({lower:g}, {upper:g}). "
                    "Keep within it, or widen it with bound() or --bound."
                )
    if math.prod(len(each) for each in checked.values() if each is not None) > _MOST_POINTS:
        raise InputError(f"The grid has more than {_MOST_POINTS:,} points. Give fewer.")
    return checked


class _RegionTest(ToyTest[Region]):
    """Each point of the grid is a tested value of one pool."""

    def __init__(
        self,
        model: Model,
        points: dict[str, Floats | None],
        confidence: tuple[float, ...],
        settings: Settings,
    ) -> None:
        given = {name: None if each is None else each.tolist() for name, each in points.items()}
        super().__init__("region", [model], settings, given, confidence)
        self._given, self._confidence = points, confidence
        self._levels = 1 - np.array(confidence)
        self._read: dict[Node, Probability] = {}
        self._bias = 0.0

    def prepare(self, run: Run) -> None:
        names, levels, settings = list(self._given), self._levels.tolist(), self.settings
        ordering = feldman_cousins(self.models[0], names, levels, settings, settings.rtol)
        self._ordering = ordering
        self._points, surveyed = chosen_axes(ordering, self._given)
        self._nodes = fit_lattice(ordering, list(self._points.values()), surveyed)
        self._asymptotic = ordering.asymptotic_of(self._nodes)[:, 0]
        self._offsets = np.abs(in_sigmas(self._asymptotic)[:, None] - in_sigmas(self._levels))
        self._nearest = np.unique(self._offsets.argmin(axis=0)).tolist()
        self._diagnostics = [
            *ordering.diagnose([self._nodes[row] for row in self._nearest]),
            *diagnose_confidence(*self._confidence),
        ]

    def advance(self, run: Run) -> None:
        """Every point gets a few toys, and then those near a level get more until they suffice."""
        ordering, construction = self._ordering, self._ordering.construction(run)
        self._nodes = ordering.settled(run, self._nodes)
        construction.check_fits(self._nodes[self._nearest[-1]], run.settings.rtol / 3)
        self._bias, near = construction.bias, np.log(_NEAR)
        first = np.where(self._offsets.min(axis=1) < near, _FIRST_TOYS, FEWEST_TOYS / 2)
        toys = dict(zip(self._nodes, first.tolist(), strict=True))
        read = {node: ordering.reading(node, None).observed for node in toys if not node.aims}
        wanting = [node for node in toys if node.aims]
        while wanting:
            pools = {node: construction.pool_for(node) for node in wanting}
            samples = {node: pool.sample(node.aims, toys[node]) for node, pool in pools.items()}
            run.outlook = run.n_toys + construction.cost(samples)
            construction.fit(samples)
            for node, pool in pools.items():
                weighted = construction.bracket(pool, samples[node], node).at()
                read[node] = ordering.reading(node, weighted).observed
            self._read = dict(read)
            p, error = np.transpose([read[node][:2] for node in wanting])
            shortfalls = (_relative_errors(p, error, self._levels) / run.settings.rtol) ** 2
            for node, shortfall in zip(wanting, shortfalls, strict=True):
                growth = np.clip(1.1 * shortfall, 1.4, MOST_GROWTH)
                toys[node] = max(toys[node] * growth, _FIRST_TOYS) if shortfall > 1 else 0
            wanting = [node for node in wanting if toys[node] and not pools[node].is_exact]

    def conclude(self, run: Run, facts: RunFacts) -> Region:
        shape = tuple(map(len, self._points.values()))
        asymptotic, found = self._asymptotic.reshape(shape), list(self._diagnostics)
        p, error = asymptotic, np.full(shape, np.inf)
        if self._read:
            p, error, _, failed = np.transpose([self._read[n] for n in self._nodes]).reshape(
                4, *shape
            )
            is_near = _relative_errors(p, error, self._levels) > 0
            found += facts.diagnose_failures(failed[is_near].max(initial=0), facts.rtol)
            found += diagnose_bias(self._bias, facts.rtol) + self._diagnose_grid(p)
            found += self._ordering.remarks
        return Region(
            **_fields_from(self._points, p, error, self._confidence, facts, found),
            points=self._points,
            p_asymptotic=asymptotic,
            best_fit=dict(zip(self._points, self._ordering.best_fit, strict=True)),
            confidence=self._confidence,
            contours_asymptotic=_contours(self._points, asymptotic, self._confidence),
            nuisances=self.settings.nuisances,
            _is_at_fit=not self.settings.generate_at,
        )

    def _diagnose_grid(self, p: Floats) -> list[Diagnostic]:
        found, parameters = [], self.models[0].parameters
        for axis, (name, values) in enumerate(self._points.items()):
            for row in (0, -1):
                is_bound = values[row] == parameters[name].bounds[row]
                if np.take(p, row, axis).max() > self._levels.min() and not is_bound:
                    finding = f"A region reaches the end of the grid, at {name} = {values[row]:g}."
                    found.append(diagnose("range-reached", finding, remedy="Extend the points."))
        return found + [diagnose("coarse-grid")] * bool(
            np.sum(p > self._levels.max()) < _FEWEST_INSIDE
        )


def _relative_errors(p: Floats, error: Floats, levels: Floats) -> Floats:
    """Of the p-values that are or may be near a level, and 0 for the others."""
    p, error = p[..., None], error[..., None]
    is_near = (p + 4 * error > levels) & (p - 4 * error < levels)
    is_near |= (levels / _NEAR < p) & (p < levels * _NEAR)
    return np.asarray(np.where(is_near, error / np.maximum(p, levels / _NEAR), 0).max(axis=-1))


def _fields_from(
    points: dict[str, Floats],
    p: Floats,
    error: Floats,
    confidence: Sequence[float],
    facts: RunFacts,
    diagnostics: Sequence[Diagnostic] = (),
) -> dict[str, Any]:
    """The fields of a `Region` that depend on its run."""
    worst = float(_relative_errors(p, error, 1 - np.array(confidence)).max())
    missed = (
        diagnose_error(worst, facts.rtol) if np.isfinite(worst) or not facts.diagnostics else []
    )
    fields = {"p": p, "p_error": error, "contours": _contours(points, p, confidence)}
    return facts.fields([*missed, *diagnostics]) | fields


def _contours(
    points: dict[str, Floats], p: Floats, confidence: Sequence[float]
) -> tuple[tuple[Any, ...], ...]:
    """Between the points, p is interpolated in sigmas."""
    axes = list(points.values())
    if len(axes) == 1:
        return tuple(_stretches(axes[0], p, 1 - each) for each in confidence)
    if min(p.shape) < 2:
        return ((),) * len(confidence)
    from contourpy import contour_generator

    return tuple(
        tuple(contour_generator(axes[0], axes[1], margins_of(p.T, 1 - each)).lines(0.0))
        for each in confidence
    )


def _stretches(values: Floats, p: Floats, level: float) -> tuple[tuple[float, float], ...]:
    """Where any p at a value, on the further axes, is accepted."""
    margins = margins_of(p.reshape(len(values), -1).max(axis=1), level)
    return tuple(Curve(values, np.outer(margins, np.ones(len(SHIFTS)))).spans())
