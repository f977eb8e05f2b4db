"""Plots against the parameter of interest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._report.canvas import add_legend, literal, say
from pyhf_pvalues._report.rounding import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.interval import Interval
    from pyhf_pvalues._inference.limit import Limit
    from pyhf_pvalues._inference.region import Region

_Points = Sequence[dict[str, Any]]
_GREEN, _YELLOW = "#5cb85c", "#fbe05a"


def draw_limit(ax: Axes, result: Limit) -> Axes:
    _draw_curves(ax, result.poi, result.scan, "cls", "Observed")
    if result.scan:
        poi, band = _column(result.scan, "poi"), _column(result.scan, "expected").T
        ax.plot(poi, band[2], ":", color="black", label="Expected")
        for sigmas, colour in ((1, _GREEN), (2, _YELLOW)):
            edges, label = band[[2 - sigmas, 2 + sigmas]], rf"Expected $\pm{sigmas}\sigma$"
            ax.fill_between(poi, *edges, color=colour, linewidth=0, zorder=-sigmas, label=label)
    _draw_level(ax, result.level, [result.limit])
    if reach := [each for each in (result.limit, *result.expected) if np.isfinite(each)]:
        ax.set_xlim(0, 1.2 * max(reach))  # the scan goes on to the end of the range
    ax.set_yscale("log")
    ax.set_ylim(result.level / 50, 1.2)
    ax.set_ylabel(r"$\mathrm{CL_s}$")
    add_legend(ax)
    return ax


def draw_interval(ax: Axes, result: Interval) -> Axes:
    # At the best fit the statistic is 0, so p is 1 without any toys.
    peak = {"poi": result.best_fit, "p": 1.0, "p_error": 0.0, "p_asymptotic": 1.0}
    points = sorted([*result.scan, peak], key=lambda point: point["poi"]) if result.scan else []
    _draw_curves(ax, result.poi, points, "p", "Observed")
    _draw_level(ax, 1 - result.confidence, np.ravel(result.pieces).tolist())
    ax.set_ylim(0, 1.05)
    ax.set_ylabel("$p$-value, 1 − CL")
    add_legend(ax)
    return ax


def draw_region(ax: Axes, result: Region) -> Axes:
    names, axes = list(result.points), list(result.points.values())
    if len(names) == 1:
        columns = axes[0], result.p, result.p_error, result.p_asymptotic
        keys = "poi", "p", "p_error", "p_asymptotic"
        rows = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
        _draw_curves(ax, names[0], rows, "p", "Observed")
        for confidence, stretches in zip(result.confidence, result.contours, strict=True):
            _draw_level(ax, 1 - confidence, np.ravel(stretches).tolist())
        ax.set_ylim(0, 1.05)
        ax.set_ylabel("$p$-value, 1 − CL")
        add_legend(ax)
        return ax
    levels = zip(result.confidence, result.contours, result.contours_asymptotic, strict=True)
    for rank, (confidence, toys, formula) in enumerate(sorted(levels, key=lambda each: each[0])):
        width, label = 2.2 / (1 + rank), f"{percent(confidence, 6)} CL"
        for lines, style, colour, name in (
            (toys, "-", "black", "toys"),
            (formula, "--", "C3", "Wilks"),
        ):
            joined = np.vstack(
                [[[np.nan] * 2], *(np.vstack([each, [np.nan] * 2]) for each in lines)]
            )
            ax.plot(*joined.T, style, color=colour, linewidth=width, label=f"{label}, {name}")
    ax.plot(*result.best_fit.values(), "*", color="black", markersize=9, label="Best fit")
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    if min(result.p.shape) > 1:
        ax.set(xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]])
    add_legend(ax)
    return ax


def _draw_curves(ax: Axes, poi_name: str, points: _Points, quantity: str, name: str) -> None:
    ax.set_xlabel(literal(poi_name))
    if not points:
        say(ax, "No toys were run.")
        return
    poi, toys, error = (_column(points, key) for key in ("poi", quantity, f"{quantity}_error"))
    ax.plot(poi, toys, "o-", color="black", markersize=3, label=f"{name}, toys")
    ax.errorbar(poi, toys, error, fmt="none", color="black", linewidth=1)
    asymptotic = _column(points, f"{quantity}_asymptotic")
    ax.plot(poi, asymptotic, "--", color="C3", label=f"{name}, asymptotic")
    ax.margins(x=0)


def _draw_level(ax: Axes, level: float, crossings: list[float]) -> None:
    ax.axhline(level, color="C0", linewidth=1, label=f"{percent(1 - level, 6)} CL")
    ax.vlines([each for each in crossings if np.isfinite(each)], 0, level, color="C0", linewidth=1)


def _column(points: _Points, key: str) -> Floats:
    return np.array([point[key] for point in points], dtype=float)
