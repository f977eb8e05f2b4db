"""Plots of the toys of one test."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import Asimov, log_chi2_tail
from pyhf_pvalues._report.canvas import ProbabilityAxis, add_legend, literal, say
from pyhf_pvalues._report.histogram import (
    Histogram,
    LogTail,
    bin_edges,
    binned,
    binned_formula,
    span,
)
from pyhf_pvalues._report.rounding import rounded
from pyhf_pvalues._sampling.estimator import Toys, survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.exclusion import Exclusion
    from pyhf_pvalues._inference.p_value import PValue

_SYMBOLS = {"discovery": "$q_0$", "goodness-of-fit": r"$\chi^2$"}
_LARGEST_ERROR = 0.6  # beyond it an estimate rests on one or two toys, and may be far off
_NO_TOYS = "No toys were run."


class _Curve(NamedTuple):
    toys: Toys
    formula: LogTail | None
    suffix: str
    """Of its labels."""
    colour: str
    formula_colour: str


def draw_null(ax: Axes, result: PValue) -> Axes:
    null = _Curve(result.toys, _wilks(result), "", "C0", "C3")
    _draw_distributions(ax, [null], result.threshold, _threshold_label(result))
    ax.set_xlabel(f"Test statistic {_symbol(result)}")
    return ax


def draw_hypotheses(ax: Axes, result: Exclusion) -> Axes:
    asimov = Asimov(*result._asimov)
    signal = _Curve(
        result.toys["signal"], lambda q: asimov.log_tails(q)[0], ", with signal", "C3", "C3"
    )
    background = _Curve(
        result.toys["background"], lambda q: asimov.log_tails(q)[1], ", background", "C0", "C0"
    )
    _draw_distributions(ax, [signal, background], result.statistic, "Observed")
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
        ax.fill_between(thresholds, lower, upper, color="C0", alpha=0.35, linewidth=0)
        ax.plot(thresholds, _sigmas(log_p), color="C0", label="Toys")
    else:
        say(ax, _NO_TOYS)
    if (formula := _wilks(result)) is not None:
        ax.plot(thresholds, _sigmas(formula(thresholds)), "--", color="C3", label="Asymptotic")
    ax.axvline(result.threshold, color="black", linewidth=1, label=_threshold_label(result))
    ax.set_xlim(low, high)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -3))
    ax.set_xlabel(f"Threshold on {_symbol(result)}")
    ax.set_ylabel(r"One-sided significance [$\sigma$]")
    add_legend(ax)
    return ax


def _draw_distributions(
    ax: Axes, hypotheses: Sequence[_Curve], threshold: float, threshold_label: str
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
        say(ax, _NO_TOYS)
    ax.axvline(threshold, color="black", linewidth=1, label=threshold_label)
    ax.set_xlim(edges[0], edges[-1])
    ax.set_ylabel(f"Probability per bin of {rounded(edges[1] - edges[0], 2)}")
    add_legend(ax)


def _draw_histogram(
    ax: Axes, axis: ProbabilityAxis, hypothesis: _Curve, histogram: Histogram, threshold: float
) -> None:
    steps, colour = np.repeat(histogram.edges, 2)[1:-1], hypothesis.colour
    log_p, error = np.repeat(histogram.log_p, 2), np.repeat(histogram.relative_error, 2)
    heights, floor = axis.heights(log_p), ax.get_ylim()[0]
    ax.plot(steps, heights, color=colour, label=f"Toys{hypothesis.suffix}")
    upper, lower = (axis.heights(edge) for edge in _log_band(log_p, error))
    ax.fill_between(steps, lower, upper, color=colour, alpha=0.35, linewidth=0)
    ax.fill_between(np.maximum(steps, threshold), floor, heights, color=colour, alpha=0.12, lw=0)


def _draw_formula(ax: Axes, axis: ProbabilityAxis, hypothesis: _Curve, edges: Floats) -> None:
    assert hypothesis.formula is not None
    heights = axis.heights(binned_formula(hypothesis.formula, edges))
    centres, label = (edges[:-1] + edges[1:]) / 2, f"Asymptotic{hypothesis.suffix}"
    ax.plot(centres, heights, "--", color=hypothesis.formula_colour, linewidth=1.2, label=label)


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


def _threshold_label(result: PValue) -> str:
    return "Observed" if result.threshold == result.statistic else "Threshold"
