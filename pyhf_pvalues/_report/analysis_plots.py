"""Plots of whole analyses. Lines differ in their dashes too, so that they need no colour."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._report.canvas import add_legend, literal, say
from pyhf_pvalues._report.rounding import percent, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.expected_significance import ExpectedSignificance
    from pyhf_pvalues._inference.grid import Grid
    from pyhf_pvalues._inference.model_independent import ModelIndependent
    from pyhf_pvalues._report.signal_plane import Lines, SignalPlane

_GREEN, _YELLOW, _RED, _BLUE = "#5cb85c", "#fbe05a", "#a50f15", "#08519c"
_BANDS = ((1, _GREEN), (2, _YELLOW))
_ASYMPTOTIC: dict[str, Any] = {"color": _BLUE, "linewidth": 1.1}
_MARGIN, _LEGEND_ROOM = 0.02, 0.28  # around and above the signals, as shares of their range


def draw_grid(ax: Axes, grid: Grid) -> Axes:
    """Its contours, or else each signal's CLs."""
    if grid._plane is not None:
        return _draw_contours(ax, grid, grid._plane)
    results = grid.results.values()
    _draw_rows(ax, list(grid.results), [(each.cls, each.cls_error, each) for each in results])
    asymptotic = [each.cls_asymptotic for each in results]
    ax.plot(asymptotic, range(len(results)), "x", label="Observed, asymptotic", **_ASYMPTOTIC)
    ax.axvline(grid.level, color=_RED, label=f"{percent(1 - grid.level, 6)} CL")
    ax.set_xscale("log")
    ax.set_xlim(grid.level / 500, 1.2)
    ax.set_xlabel(r"$\mathrm{CL_s}$")
    _legend_above(ax)
    return ax


def _draw_contours(ax: Axes, grid: Grid, plane: SignalPlane) -> Axes:
    toys, asymptotic = grid.contours, grid.contours_asymptotic
    _draw_lines(ax, toys["observed"], "Observed, toys", color=_RED, linewidth=2.2, zorder=4)
    _draw_lines(ax, toys["expected"][2], "Expected, toys", color="black", linestyle="--")
    x, y = plane.axes
    _, *expected = grid._margins[0]
    for sigmas, colour in _BANDS:
        within = np.minimum(expected[2 - sigmas], -expected[2 + sigmas])
        within = np.ma.masked_invalid(within)
        ax.contourf(x.mesh(), y.mesh(), within, [0, np.inf], colors=[colour], zorder=-sigmas)
        ax.fill_between([], [], color=colour, linewidth=0, label=_band_label(sigmas))
    _draw_lines(ax, asymptotic["observed"], "Observed, asymptotic", linestyle="-.", **_ASYMPTOTIC)
    _draw_lines(ax, asymptotic["expected"][2], "Expected, asymptotic", linestyle=":", **_ASYMPTOTIC)

    ax.plot(*plane.hull.T, color="0.8", linewidth=0.6, zorder=0)
    is_excluded = np.array([grid.results[name].cls < grid.level for name in plane.names])
    changes = np.isin(plane.names, grid.changes_side)
    marks: list[tuple[Any, str, dict[str, Any]]] = [
        (is_excluded, "Excluded", {"markersize": 2.5}),
        (~is_excluded, "Not excluded", {"markersize": 2.5, "markerfacecolor": "white"}),
        (changes, "Changes side", {"markersize": 8, "markerfacecolor": "none"}),
    ]
    for chosen, label, style in marks:
        if chosen.any():
            points = plane.points[chosen].T
            ax.plot(*points, "o", color="0.3", mew=0.6, label=label, **style)

    ax.set_xscale("log" if x.is_log else "linear")
    ax.set_yscale("log" if y.is_log else "linear")
    ax.set_xlim(x.from_unit(-_MARGIN), x.from_unit(1 + _MARGIN))
    ax.set_ylim(y.from_unit(-_MARGIN), y.from_unit(1 + _LEGEND_ROOM))
    ax.set_xlabel(literal(x.label))
    ax.set_ylabel(literal(y.label))
    title = f"Limits at {percent(1 - grid.level, 6)} CL" + ", NOT precise" * (not grid.precise)
    fonts: dict[str, Any] = {"fontsize": "x-small", "title_fontsize": "small", "alignment": "left"}
    ax.legend(loc="upper left", ncols=3, frameon=False, title=title, **fonts)
    return ax


def _draw_lines(ax: Axes, lines: Lines, label: str, **style: Any) -> None:
    """As one line with gaps, which has one entry in the legend."""
    gap = np.full((1, 2), np.nan)
    ax.plot(*np.vstack([gap, *(np.vstack([line, gap]) for line in lines)]).T, label=label, **style)


def _draw_rows(ax: Axes, names: Sequence[str], rows: Sequence[tuple[float, float, Any]]) -> None:
    """For each name a value, its error, and the result whose `expected` band lies behind it."""
    if not rows:
        say(ax, "No toys were run.")
        return
    places = np.arange(len(rows))
    values, errors = np.array([row[:2] for row in rows]).T
    band = np.array([row[2].expected for row in rows]).T
    band = np.where(np.isfinite(band), band, np.nan)
    errors = np.where(np.isfinite(errors), errors, np.nan)
    ax.errorbar(values, places, xerr=errors, fmt="o", color="black", label="Observed, toys")
    edges = places - 0.3, places + 0.3
    ax.vlines(band[2], *edges, color="black", linestyle="--", label="Expected, toys")
    for sigmas, colour in _BANDS:
        low, high = band[[2 - sigmas, 2 + sigmas]]
        ax.barh(
            places, high - low, 0.6, low, color=colour, zorder=-sigmas, label=_band_label(sigmas)
        )
    ax.set_yticks(places, [literal(name) for name in names])
    ax.set_ylim(len(rows) - 0.5, -0.5)


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="x-small")


def _band_label(sigmas: int) -> str:
    return rf"Expected $\pm{sigmas}\sigma$"


def draw_regions(ax: Axes, table: ModelIndependent) -> Axes:
    """The limit on the number of signal events in each region."""
    limits = [row.limit for row in table.rows.values()]
    names = [
        f"{name}: {with_error(each.limit, each.limit_error)}"
        for name, each in zip(table.rows, limits, strict=True)
    ]
    _draw_rows(ax, names, [(each.limit, each.limit_error, each) for each in limits])
    asymptotic = [each.limit_asymptotic for each in limits]
    ax.plot(asymptotic, range(len(limits)), "x", label="Observed, asymptotic", **_ASYMPTOTIC)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"Upper limit on signal events at {percent(1 - table.level, 6)} CL")
    _legend_above(ax)
    return ax


def draw_sensitivity(ax: Axes, result: ExpectedSignificance) -> Axes:
    """The significance at each of the five quantiles of the outcomes."""
    errors = np.where(np.isfinite(result.expected_error), result.expected_error, np.nan)
    median = with_error(result.expected[2], result.expected_error[2])
    label = rf"Toys: median {median} $\sigma$"
    ax.errorbar(BAND_SIGMAS, result.expected, errors, fmt="o-", color="black", label=label)
    label = rf"Asymptotic: median {result.expected_asymptotic[2]:.2f} $\sigma$"
    ax.plot(BAND_SIGMAS, result.expected_asymptotic, "x-.", label=label, **_ASYMPTOTIC)
    for sigmas, colour in _BANDS:
        ax.axvspan(-sigmas, sigmas, color=colour, linewidth=0, zorder=-sigmas)
    ax.set_xticks(
        BAND_SIGMAS, [r"$-2\sigma$", r"$-1\sigma$", "median", r"$+1\sigma$", r"$+2\sigma$"]
    )
    ax.set_xlabel(f"Outcome, if {literal(result.poi)} = {result.poi_true:g}")
    ax.set_ylabel(r"Expected significance [$\sigma$]")
    ax.set_ylim(bottom=0)
    add_legend(ax)
    return ax
