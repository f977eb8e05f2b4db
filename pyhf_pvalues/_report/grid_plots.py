"""Plots of a grid of signals: over a plane, along one coordinate, or name by name."""

from __future__ import annotations

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_pvalues._report.analysis_plots import Series, draw_rows
from pyhf_pvalues._report.canvas import (
    BANDS,
    BLUE,
    CLS,
    RED,
    band_label,
    dot_size,
    heading,
    ink,
    joined,
    legend_on_top,
    level_label,
    literal,
)
from pyhf_pvalues._report.signal_plane import Axis, SignalPlane, varying

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.grid import Grid

_MARGIN = 0.02  # around the signals, as a share of their range
_DEPTH = 100  # the factor by which an axis of CLs reaches below the level


def draw_grid(ax: Axes, grid: Grid) -> Axes:
    title = heading(grid, f"Limits at {level_label(1 - grid.level)}")
    if untested := len(grid.coordinates) - len(grid.results):
        title += f", {untested:,} of {len(grid.coordinates):,} signals untested"
    if grid._plane is not None:
        _draw_contours(ax, grid, grid._plane)
        legend_on_top(ax, title, ncols=3, last_tick=ax.get_ylim()[1])
    elif (line := _line_of(grid)) is not None:
        _draw_along(ax, grid, *line)
        legend_on_top(ax, title, ncols=3, last_tick=np.inf if grid.limits else 1)
    else:
        results = list(grid.results.values())
        draw_rows(ax, list(map(literal, grid.results)), Series.of(results, "cls"))
        ax.plot([grid.level] * 2, ax.get_ylim(), color=RED, label=f"{CLS} = {grid.level:g}")
        ax.set(xscale="log", xlim=(grid.level / _DEPTH, 1.2), xlabel=CLS)
        legend_on_top(ax, title, ncols=3)
    return ax


def _draw_contours(ax: Axes, grid: Grid, plane: SignalPlane) -> None:
    from matplotlib import rcParams

    toys, formula, width = grid.contours, grid.contours_asymptotic, rcParams["lines.linewidth"]
    ax.plot(*joined(toys["observed"]), "-", color=RED, lw=1.5 * width, label="Observed, toys")
    ax.plot(*joined(toys["expected"][2]), "--", color=ink(), label="Expected, toys")
    x, y = plane.axes
    _, *expected = grid._margins[0]
    for sigmas, colour in BANDS:
        within = np.ma.masked_invalid(np.minimum(expected[2 - sigmas], -expected[2 + sigmas]))
        ax.contourf(x.mesh(), y.mesh(), within, [0, np.inf], colors=[colour], zorder=-sigmas)
        ax.fill_between([], [], color=colour, linewidth=0, label=band_label(sigmas))
    ax.plot(*joined(formula["observed"]), "-.", color=BLUE, label="Observed, asymptotic")
    ax.plot(*joined(formula["expected"][2]), ":", color=BLUE, label="Expected, asymptotic")

    ax.plot(*plane.hull.T, "-", color="0.75", linewidth=0.6, zorder=0)
    is_excluded = np.array([grid.results[name].cls < grid.level for name in plane.names])
    size = 0.8 * dot_size()
    marks: list[tuple[Any, str, float, str]] = [
        (is_excluded, "Excluded", size, "0.4"),
        (~is_excluded, "Not excluded", size, "white"),
        (np.isin(plane.names, grid.changes_side), "Changes side", 3 * size, "none"),
    ]
    for chosen, name, diameter, face in marks:
        if chosen.any():
            style: dict[str, Any] = {"color": "0.4", "mew": size / 4, "ms": diameter, "mfc": face}
            ax.plot(*plane.points[chosen].T, "o", label=f"{name}: {chosen.sum():,}", **style)
    _set_x_axis(ax, x)
    ax.set(yscale="log" if y.is_log else "linear", ylabel=literal(y.label))
    ax.set_ylim(y.from_unit(-_MARGIN), y.from_unit(1 + _MARGIN))


def _line_of(grid: Grid) -> tuple[str, dict[str, float]] | None:
    """The label of the only coordinate that varies, and the signals' own values of it in order."""
    tested = {name: grid.coordinates[name] for name in grid.limits or grid.results}
    if len(columns := varying(grid.labels, tested)) != 1:
        return None
    values = {name: point[columns[0]] for name, point in tested.items()}
    is_numeric = all(isinstance(each, Real) and math.isfinite(each) for each in values.values())
    if not is_numeric or len(set(values.values())) < len(values):
        return None
    return grid.labels[columns[0]], dict(sorted(values.items(), key=lambda each: each[1]))


def _draw_along(ax: Axes, grid: Grid, label: str, places: dict[str, float]) -> None:
    """The limits if there are any, and else CLs."""
    results: dict[str, Any] = grid.limits or grid.results
    series = Series.of([results[name] for name in places], "limit" if grid.limits else "cls")
    x, floor = np.array(list(places.values()), dtype=float), grid.level / _DEPTH
    ax.errorbar(x, series.observed, series.error, fmt="o", color=ink(), ms=dot_size(), capsize=0)
    ax.plot(x, series.observed, "-", color=ink(), label="Observed, toys")
    ax.plot(x, series.expected[2], "--", color=ink(), label="Expected, toys")
    for sigmas, colour in BANDS:
        edges = series.expected[[2 - sigmas, 2 + sigmas]]
        ax.fill_between(x, *edges, color=colour, lw=0, zorder=-sigmas, label=band_label(sigmas))
    ax.plot(x, series.asymptotic, "-.", color=BLUE, label="Observed, asymptotic")
    ax.plot(x, series.expected_asymptotic[2], ":", color=BLUE, label="Expected, asymptotic")
    _set_x_axis(ax, Axis.of(label, x))
    if grid.limits:
        poi = literal(next(iter(results.values())).poi)
        ax.axhline(1, color=RED, linewidth=1, label=f"{poi} = 1")
        ax.set(yscale="log", ylabel=f"Upper limit on {poi}")
    else:
        ax.axhline(grid.level, color=RED, linewidth=1, label=f"{CLS} = {grid.level:g}")
        ax.set(yscale="log", ylim=(floor, 1.2), ylabel=CLS)


def _set_x_axis(ax: Axes, axis: Axis) -> None:
    ax.set(xscale="log" if axis.is_log else "linear", xlabel=literal(axis.label))
    ax.set_xlim(axis.from_unit(-_MARGIN), axis.from_unit(1 + _MARGIN))
