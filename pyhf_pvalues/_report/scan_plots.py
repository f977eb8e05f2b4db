"""Plots against the parameter of interest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._report.canvas import (
    BANDS,
    BLUE,
    CLS,
    NO_TOYS,
    RED,
    band_label,
    dot_size,
    heading,
    ink,
    joined,
    legend_on_top,
    level_label,
    literal,
    say,
    typeset,
)
from pyhf_pvalues._report.rounding import count, rounded, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.interval import Interval
    from pyhf_pvalues._inference.limit import Limit
    from pyhf_pvalues._inference.region import Region

_Rows = Sequence[dict[str, Any]]
_Stretches = Sequence[Sequence[float]]

_N_SMOOTH = 400  # points of a curve between the tested values
_MOST_MARKERS = 150  # more would hide their line
_DEPTH = 20  # the factor by which a limit's axis reaches below the level
_MARGIN = 0.4  # beside an interval, as a share of its width
_SHADE = 0.18  # the opacity of a region; the inner ones add up
_FEW_PIECES = 2  # that a legend lists


def draw_limit(ax: Axes, result: Limit) -> Axes:
    ax.set(xlabel=literal(result.poi), ylabel=CLS, yscale="log")
    if not result.scan:
        say(ax, NO_TOYS)
        return ax
    poi, bottom = _column(result.scan, "poi"), result.level / _DEPTH
    limits = [result.limit, result.limit_asymptotic, *result.expected]
    reach = poi[-1] if math.isinf(result.limit) else 1.15 * max(filter(math.isfinite, limits))
    ax.set(xlim=(0, min(reach, poi[-1]) or 1), ylim=(bottom, 1.2))
    knots = np.append(0.0, poi)
    fine = _between(knots, ax.get_xlim())

    def smooth(key: str) -> Floats:
        """Monotone in ln CLs between the tested values, from CLs = 1 with no signal."""
        log_cls = np.log(np.maximum(_column(result.scan, key), bottom / 100))
        return np.exp(_pchip(knots, np.insert(log_cls, 0, 0.0, axis=0), fine))

    observed = _labelled("Observed, toys", result.limit, result.limit_error)
    ax.plot(fine, smooth("cls"), "-", color=ink(), label=observed)
    _draw_points(ax, poi, _column(result.scan, "cls"), _column(result.scan, "cls_error"))
    band = smooth("expected").T
    expected = _labelled("Expected, toys", result.expected[2], result.expected_error[2])
    ax.plot(fine, band[2], "--", color=ink(), label=expected)
    for sigmas, colour in BANDS:
        ends = _listed([(result.expected[2 - sigmas], result.expected[2 + sigmas])])
        edges, label = band[[2 - sigmas, 2 + sigmas]], f"{band_label(sigmas)}: {ends}"
        ax.fill_between(fine, *edges, color=colour, linewidth=0, zorder=-sigmas, label=label)
    label = _labelled("Observed, asymptotic", result.limit_asymptotic)
    ax.plot(fine, smooth("cls_asymptotic"), "-.", color=BLUE, label=label)
    if "expected_asymptotic" in result.scan[0]:  # not in run files of format 1
        label = _labelled("Expected, asymptotic", result.expected_asymptotic[2])
        ax.plot(fine, smooth("expected_asymptotic")[:, 2], ":", color=BLUE, label=label)
    ax.axhline(result.level, color=RED, linewidth=1, label=f"{CLS} = {result.level:g}")
    crossings = [end for ends in result.excluded for end in ends if end <= result.limit]
    ax.vlines(crossings, bottom, result.level, color=RED, linewidth=1)
    title = f"Upper limits on {literal(result.poi)} at {level_label(1 - result.level)}"
    legend_on_top(ax, heading(result, title), last_tick=1)
    return ax


def draw_interval(ax: Axes, result: Interval) -> Axes:
    ax.set(xlabel=literal(result.poi), ylabel="$p$-value, 1 $-$ CL")
    if not result.scan:
        say(ax, NO_TOYS)
        return ax
    # At the best fit the statistic is 0, so p is 1 without any toys.
    peak = {"poi": result.best_fit, "p": 1.0, "p_error": 0.0, "p_asymptotic": 1.0}
    rows = sorted({row["poi"]: row for row in (*result.scan, peak)}.values(), key=_poi_of)
    poi, *curves = (_column(rows, key) for key in peak)
    asymptotic = result.lower_asymptotic, result.upper_asymptotic
    ends = [each for each in (*np.ravel(result.pieces), *asymptotic) if poi[0] <= each <= poi[-1]]
    low, high = min(result.best_fit, *ends, math.inf), max(result.best_fit, *ends, -math.inf)
    margin = _MARGIN * (high - low) or math.inf
    _set_span(ax, max(low - margin, poi[0]), min(high + margin, poi[-1]))
    name = "Asymptotic" if len(result.pieces) == 1 else "Asymptotic, overall"
    _draw_p_values(ax, poi, result.best_fit, curves, f"{name}: {_listed([asymptotic])}")
    label = f"Accepted: {_listed(result.pieces, result.pieces_error)}"
    _draw_accepted(ax, 1 - result.confidence, result.pieces, label)
    title = f"{level_label(result.confidence)}, best fit {typeset(rounded(result.best_fit, 3))}"
    legend_on_top(ax, heading(result, title), ncols=1, last_tick=1)
    return ax


def draw_region(ax: Axes, result: Region) -> Axes:
    best = ", ".join(typeset(rounded(each, 3)) for each in result.best_fit.values())
    if len(result.points) == 1:
        ((name, values),) = result.points.items()
        ax.set(xlabel=literal(name), ylabel="$p$-value, 1 $-$ CL")
        _set_span(ax, values[0], values[-1])
        curves = result.p, result.p_error, result.p_asymptotic
        _draw_p_values(ax, values, result.best_fit[name], curves, "Asymptotic")
        for rank, (confidence, toys, formula) in enumerate(_contours(result)):
            label = f"{level_label(confidence)}: {_listed(toys)}, asymptotic {_listed(formula)}"
            _draw_accepted(ax, 1 - confidence, toys, label, rank)
        legend_on_top(ax, heading(result, f"Best fit {best}"), last_tick=1)
        return ax
    (x_name, x), (y_name, y) = result.points.items()
    ax.set(xlabel=literal(x_name), ylabel=literal(y_name))
    for rank, (confidence, toys, _) in enumerate(_contours(result)):
        layers = len(result.confidence) - rank
        shade, label = (BLUE, 1 - (1 - _SHADE) ** layers), f"{level_label(confidence)}, toys"
        ax.fill_between([], [], facecolor=shade, edgecolor=ink(), label=label)
        ax.plot(*joined(toys), "-", color=ink(), linewidth=1.2)
        if min(result.p.shape) > 1 and result.p.max() > 1 - confidence:
            inside = [-1, _to_sigmas(np.array(1 - confidence))]
            ax.contourf(x, y, _to_sigmas(result.p.T), inside, colors=[(BLUE, _SHADE)], zorder=-1)
    for rank, (confidence, _, formula) in enumerate(_contours(result)):
        dashes, label = ("--", ":", "-.")[rank % 3], f"{level_label(confidence)}, Wilks"
        ax.plot(*joined(formula), dashes, color=RED, label=label)
    title = heading(result, rf"Best fit ($\bigstar$) at {best}")
    ax.plot(*result.best_fit.values(), "*", color=ink(), markersize=3 * dot_size(), clip_on=False)
    if min(result.p.shape) > 1:
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
        ax.axhline(y[-1], color=ink(), linewidth=0.6)  # nothing above it was tested
    legend_on_top(ax, title, last_tick=y[-1])
    return ax


def _draw_p_values(
    ax: Axes, poi: Floats, best_fit: float, curves: Sequence[Floats], asymptotic_label: str
) -> None:
    """They are interpolated in sigmas from the peak, which is exact for a Gaussian."""
    p, error, asymptotic = curves
    fine, side = _between(poi, ax.get_xlim()), np.sign(poi - best_fit)
    toys, formula = (
        2 * special.ndtr(-np.abs(_pchip(poi, side * _to_sigmas(each), fine)))
        for each in (p, asymptotic)
    )
    ax.plot(fine, toys, "-", color=ink(), label="Toys")
    _draw_points(ax, poi, p, error)
    ax.plot(fine, formula, "--", color=RED, label=asymptotic_label)
    ax.set_ylim(0, 1.05)


def _draw_points(ax: Axes, poi: Floats, values: Floats, errors: Floats) -> None:
    low, high = ax.get_xlim()
    shown = (poi >= low) & (poi <= high) & np.isfinite(errors)
    marker = "o" if shown.sum() <= _MOST_MARKERS else "none"
    style: dict[str, Any] = {"color": ink(), "ms": dot_size(), "linewidth": 1, "capsize": 0}
    ax.errorbar(poi[shown], values[shown], errors[shown], fmt=marker, **style)


def _draw_accepted(ax: Axes, level: float, pieces: _Stretches, label: str, rank: int = 0) -> None:
    """The level, and each accepted stretch as a box below it."""
    ax.axhline(level, color=BLUE, linewidth=1)
    boxes = [
        (low, high - low) for low, high in np.clip(np.reshape(pieces, (-1, 2)), *ax.get_xlim())
    ]
    style: dict[str, Any] = {"facecolor": (BLUE, 0.25), "edgecolor": BLUE, "hatch": "//" * rank}
    ax.broken_barh(boxes, (0, level), linewidth=0.6, label=label, **style)


def _contours(region: Region) -> list[tuple[float, Any, Any]]:
    """Each confidence with its contours from toys and by Wilks' theorem, the smallest first."""
    levels = zip(region.confidence, region.contours, region.contours_asymptotic, strict=True)
    return sorted(levels, key=lambda each: each[0])


def _set_span(ax: Axes, low: float, high: float) -> None:
    ax.set_xlim((low, high) if high > low else (low - 1, low + 1))


def _between(tested: Floats, span: tuple[float, float]) -> Floats:
    """Where to draw a curve: at the tested values, and finely within the span between them."""
    fine = np.union1d(np.linspace(*span, _N_SMOOTH), tested)
    return fine[(fine >= max(span[0], tested[0])) & (fine <= min(span[1], tested[-1]))]


def _pchip(x: Floats, y: Floats, at: Floats) -> Floats:
    from scipy.interpolate import PchipInterpolator  # slow to import, and only plots need it

    is_known = np.isfinite(y.reshape(len(x), -1)).all(axis=1) & (np.diff(x, prepend=-np.inf) > 0)
    if is_known.sum() < 2:
        return np.full((len(at), *y.shape[1:]), np.nan)
    return np.asarray(PchipInterpolator(x[is_known], y[is_known], extrapolate=False)(at))


def _to_sigmas(p: Floats) -> Floats:
    """Two-sided. As `region` interpolates for its contours."""
    return np.asarray(-special.ndtri(np.clip(p, 1e-300, 1) / 2))


def _labelled(name: str, limit: float, error: float = 0.0) -> str:
    if math.isinf(limit):
        return f"{name}: above the range"
    return f"{name}: {typeset(with_error(limit, error) if error else rounded(limit, 3))}"


def _listed(pieces: _Stretches, errors: _Stretches | None = None) -> str:
    """Such as "[1.20 ± 0.02, 3.41 ± 0.03]"."""
    if len(pieces) > _FEW_PIECES:
        hull = None if errors is None else [(errors[0][0], errors[-1][1])]
        return f"{count(len(pieces), 'piece')} in {_listed([(pieces[0][0], pieces[-1][1])], hull)}"
    shown = [
        ", ".join(
            with_error(end, error) if error else rounded(end, 3)
            for end, error in zip(*piece, strict=True)
        )
        for piece in zip(pieces, errors or [(0.0, 0.0)] * len(pieces), strict=True)
    ]
    return typeset("\nand ".join(f"[{each}]" for each in shown)) or "no point"


def _poi_of(row: dict[str, Any]) -> float:
    return float(row["poi"])


def _column(rows: _Rows, key: str) -> Floats:
    return np.array([row[key] for row in rows], dtype=float)
