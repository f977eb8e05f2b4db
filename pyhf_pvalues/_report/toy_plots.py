"""Plots of the toys of one test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import Asimov, log_chi2_tail
from pyhf_pvalues._report.canvas import (
    BLUE,
    CLS,
    NO_TOYS,
    RED,
    ProbabilityAxis,
    heading,
    ink,
    legend_on_top,
    literal,
    say,
    typeset,
)
from pyhf_pvalues._report.histogram import (
    Histogram,
    LogTail,
    bin_edges,
    binned,
    binned_formula,
    span,
)
from pyhf_pvalues._report.rounding import probability, rounded, sigmas, with_error
from pyhf_pvalues._sampling.estimator import Toys, survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.exclusion import Exclusion
    from pyhf_pvalues._inference.p_value import PValue

_SYMBOLS = {
    "discovery": "$q_0$",
    "global-discovery": r"$\max\,q_0$",
    "goodness-of-fit": r"$\chi^2$",
}
_LARGEST_ERROR = 0.6  # beyond it an estimate rests on one or two toys, and may be far off


class _Curve(NamedTuple):
    """One hypothesis in a plot of distributions."""

    toys: Toys
    formula: LogTail | None
    label: str
    formula_label: str
    colour: str
    formula_colour: str
    dashes: str = "--"
    """Of the formula."""
    hatch: str | None = None
    """Of the observed tail."""
    tail_label: str | None = None


def draw_null(ax: Axes, result: PValue) -> Axes:
    p = f"= {probability(result.log_p, result.relative_error)}"
    if result.is_upper_bound:
        p = f"< {probability(result.log_p, digits=2)}"
    scope = "global " * (result.test == "global-discovery")
    label, formula_label = f"Toys: {scope}$p$ {typeset(p)}", "Asymptotic"
    if result.p_asymptotic:
        formula_label += f": $p$ = {typeset(rounded(result.p_asymptotic, 3))}"
    null = _Curve(result.toys, _wilks(result), label, formula_label, BLUE, RED)
    _draw_distributions(ax, [null], result.threshold, _threshold_label(result), ncols=1)
    ax.set_xlabel(f"Test statistic {_symbol(result)}")
    return ax


def draw_hypotheses(ax: Axes, result: Exclusion) -> Axes:
    asimov = Asimov(*result._asimov)
    signal = _Curve(
        result.toys["signal"],
        lambda q: asimov.log_tails(q)[0],
        "Toys, with signal",
        "Asymptotic, with signal",
        RED,
        RED,
        hatch="///",
        tail_label=_tail_label("s+b", result.clsb, result.clsb_error, result.is_upper_bound),
    )
    background = _Curve(
        result.toys["background"],
        lambda q: asimov.log_tails(q)[1],
        "Toys, background",
        "Asymptotic, background",
        BLUE,
        BLUE,
        dashes=":",
        tail_label=_tail_label("b", result.clb, result.clb_error),
    )
    cls = f"= {with_error(result.cls, result.cls_error)}"
    if result.is_upper_bound:
        cls = f"< {rounded(result.cls, 2)}"
    values = typeset(f"{cls}, asymptotic {rounded(result.cls_asymptotic, 3)}")
    title = heading(result, f"Observed {typeset(rounded(result.statistic))}: {CLS} {values}")
    _draw_distributions(ax, [signal, background], result.statistic, None, title=title)
    symbol = r"$\tilde{q}$" if asimov.is_tilde else "$q$"
    ax.set_xlabel(f"Test statistic {symbol} for {literal(result.poi)} = {rounded(result.poi_test)}")
    return ax


def draw_significance(ax: Axes, result: PValue) -> Axes:
    low, high = span([result.toys], result.threshold)
    thresholds = np.union1d(np.linspace(low, high, 241)[1:], [result.threshold])
    if len(result.toys):
        log_p, error = survival(result.toys, thresholds)
        log_p[(error > _LARGEST_ERROR) | np.isinf(log_p)] = np.nan
        lower, upper = map(_sigmas, _log_band(log_p, error))
        ax.fill_between(thresholds, lower, upper, color=BLUE, alpha=0.35, linewidth=0)
        ax.plot(thresholds, _sigmas(log_p), "-", color=BLUE, label=f"Toys: {_significance(result)}")
    else:
        say(ax, NO_TOYS)
    if (formula := _wilks(result)) is not None:
        label = f"Asymptotic: {typeset(sigmas(result.significance_asymptotic or 0.0))}"
        ax.plot(thresholds, _sigmas(formula(thresholds)), "--", color=RED, label=label)
    ax.set_xlim(low, high)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -3))
    ax.set_xlabel(f"Threshold on {_symbol(result)}")
    ax.set_ylabel(r"One-sided significance [$\sigma$]")
    _draw_threshold(ax, result.threshold, _threshold_label(result))
    legend_on_top(ax, ncols=1)
    return ax


def _draw_distributions(
    ax: Axes, hypotheses: Sequence[_Curve], threshold: float, label: str | None, **legend: Any
) -> None:
    edges = bin_edges([each.toys for each in hypotheses], threshold)
    histograms = [binned(each.toys, edges) for each in hypotheses]
    axis = _probability_axis(ax, histograms)
    for each, histogram in zip(hypotheses, histograms, strict=True):
        if len(each.toys):
            _draw_histogram(ax, axis, each, histogram, threshold)
        if each.formula is not None:
            _draw_formula(ax, axis, each, edges)
    if not any(len(each.toys) for each in hypotheses):
        say(ax, NO_TOYS)
    _draw_threshold(ax, threshold, label)
    ax.set_xlim(edges[0], edges[-1])
    ax.set_ylabel(f"Probability per bin of {rounded(edges[1] - edges[0], 2)}")
    legend_on_top(ax, last_tick=axis.certainty, **legend)


def _draw_threshold(ax: Axes, threshold: float, label: str | None) -> None:
    """It ends below the legend."""
    limits = ax.set_ylim(ax.get_ylim())
    ax.plot([threshold] * 2, limits, "-", color=ink(), linewidth=1, label=label)


def _draw_histogram(
    ax: Axes, axis: ProbabilityAxis, hypothesis: _Curve, histogram: Histogram, threshold: float
) -> None:
    steps, colour = np.repeat(histogram.edges, 2)[1:-1], hypothesis.colour
    log_p, error = np.repeat(histogram.log_p, 2), np.repeat(histogram.relative_error, 2)
    heights, floor = axis.heights(log_p), ax.get_ylim()[0]
    ax.plot(steps, heights, "-", color=colour, label=hypothesis.label)
    upper, lower = (axis.heights(edge) for edge in _log_band(log_p, error))
    ax.fill_between(steps, lower, upper, color=colour, alpha=0.35, linewidth=0)
    tail = np.maximum(steps, threshold), floor, heights
    style: dict[str, Any] = {"facecolor": (colour, 0.12), "edgecolor": colour, "linewidth": 0}
    ax.fill_between(*tail, hatch=hypothesis.hatch, label=hypothesis.tail_label, **style)


def _draw_formula(ax: Axes, axis: ProbabilityAxis, hypothesis: _Curve, edges: Floats) -> None:
    assert hypothesis.formula is not None
    heights = axis.heights(binned_formula(hypothesis.formula, edges))
    centres, label = (edges[:-1] + edges[1:]) / 2, hypothesis.formula_label
    ax.plot(centres, heights, hypothesis.dashes, color=hypothesis.formula_colour, label=label)


def _log_band(log_p: Floats, relative_error: Floats) -> tuple[Floats, Floats]:
    """Its upper and lower edges. They are even in the logarithm, so that neither reaches 0."""
    return log_p + np.log1p(relative_error), log_p - np.log1p(relative_error)


def _probability_axis(ax: Axes, histograms: Sequence[Histogram]) -> ProbabilityAxis:
    known = [each.log_p[each.relative_error <= _LARGEST_ERROR] for each in histograms]
    lowest = float(np.concatenate(known).min(initial=math.log(1e-3)))
    return ProbabilityAxis(ax, 1.05 * lowest - 1, 0.5 - 0.05 * lowest)


def _wilks(result: PValue) -> LogTail | None:
    share, dof = result._wilks_share, result.dof
    if share is None or not dof:
        return None
    return lambda statistic: math.log(share) + log_chi2_tail(statistic, dof)


def _sigmas(log_p: Floats) -> Floats:
    """NaN where p is 1, which has no significance."""
    return np.asarray(-special.ndtri_exp(np.where(log_p < 0, log_p, np.nan)))


def _symbol(result: PValue) -> str:
    return _SYMBOLS.get(result.test, r"$\Delta\chi^2$")


def _tail_label(index: str, p: float, error: float, is_bound: bool = False) -> str:
    value = f"< {rounded(p, 2)}" if is_bound else f"= {with_error(p, error)}"
    return rf"$\mathrm{{CL_{{{index}}}}}$" + f" {typeset(value)}" * (p > 0)


def _threshold_label(result: PValue) -> str:
    name = "Observed" if result.threshold == result.statistic else "Threshold"
    return heading(result, f"{name}: {typeset(rounded(result.threshold))}")


def _significance(result: PValue) -> str:
    """Its error is that of ln p, times the normal distribution's tail over its density."""
    z = result.significance
    mills_ratio = math.sqrt(math.pi / 2) * float(special.erfcx(z / math.sqrt(2)))
    error = result.relative_error * mills_ratio if math.isfinite(z) else 0.0
    return typeset(sigmas(z, error, above=result.is_upper_bound))
