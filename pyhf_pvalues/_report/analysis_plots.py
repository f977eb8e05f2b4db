"""Plots of a few results side by side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._report.canvas import (
    BANDS,
    BLUE,
    NO_TOYS,
    RED,
    band_label,
    heading,
    ink,
    legend_on_top,
    level_label,
    literal,
    say,
    typeset,
)
from pyhf_pvalues._report.rounding import rounded, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._inference.coverage import Coverage
    from pyhf_pvalues._inference.expected_significance import ExpectedSignificance
    from pyhf_pvalues._inference.model_independent import ModelIndependent

_MOST_NAMES = 20  # beside an axis: more would overlap


class Series(NamedTuple):
    """One field of several results, "cls" or "limit". What is not finite is NaN, and not drawn."""

    observed: Floats
    error: Floats
    expected: Floats
    """A row for each of the five quantiles."""
    asymptotic: Floats
    expected_asymptotic: Floats

    @classmethod
    def of(cls, results: Sequence[Any], field: str) -> Self:
        names = field, f"{field}_error", "expected", f"{field}_asymptotic", "expected_asymptotic"
        columns = (np.array([getattr(each, name) for each in results]).T for name in names)
        return cls(*map(_finite, columns))


def draw_rows(ax: Axes, names: Sequence[str], series: Series) -> None:
    """For each name its observed value, with the expected band behind it."""
    if not names:
        say(ax, NO_TOYS)
        return
    places, band = np.arange(len(names)), series.expected
    ax.errorbar(series.observed, places, xerr=series.error, fmt="none", color=ink(), capsize=0)
    ax.plot(series.observed, places, "o", color=ink(), label="Observed, toys")
    ax.plot(series.asymptotic, places, "x", color=BLUE, zorder=3, label="Observed, asymptotic")
    edges = places - 0.3, places + 0.3
    ax.vlines(band[2], *edges, color=ink(), linestyle="--", label="Expected, toys")
    for sigmas, colour in BANDS:
        low, high = band[[2 - sigmas, 2 + sigmas]]
        bars = ax.barh(places, high - low, 0.6, low, color=colour, zorder=-sigmas)
        bars.set_label(band_label(sigmas))
    every = math.ceil(len(names) / _MOST_NAMES)
    ax.set_yticks(places[::every], names[::every], fontsize="x-small" if len(names) > 8 else None)
    ax.set_yticks([], minor=True)
    ax.set_ylim(len(names) - 0.5, -0.5)


def draw_regions(ax: Axes, table: ModelIndependent) -> Axes:
    """The limit on the number of signal events in each region."""
    limits = [row.limit for row in table.rows.values()]
    names = [
        f"{literal(name)}\n{typeset(with_error(each.limit, each.limit_error))}"
        for name, each in zip(table.rows, limits, strict=True)
    ]
    draw_rows(ax, names, Series.of(limits, "limit"))
    ax.set_xlim(0, 1.05 * ax.get_xlim()[1])
    ax.set_xlabel("Upper limit on signal events")
    legend_on_top(ax, heading(table, f"Limits at {level_label(1 - table.level)}"))
    return ax


def draw_sensitivity(ax: Axes, result: ExpectedSignificance) -> Axes:
    """The significance at each of the five quantiles of the outcomes."""
    median = typeset(with_error(result.expected[2], result.expected_error[2]))
    label = rf"Toys: median {'> ' * result.is_lower_bound[2]}{median} $\sigma$"
    values, errors = _finite(result.expected), _finite(result.expected_error)
    ax.errorbar(BAND_SIGMAS, values, errors, fmt="none", color=ink(), capsize=0)
    ax.plot(BAND_SIGMAS, values, "o-", color=ink(), label=label)
    label = rf"Asymptotic: median {result.expected_asymptotic[2]:.2f} $\sigma$"
    ax.plot(BAND_SIGMAS, result.expected_asymptotic, "x-.", color=BLUE, label=label)
    for sigmas, colour in BANDS:
        low, high = values[[2 - sigmas, 2 + sigmas]]
        label = rf"{band_label(sigmas)}: {low:.1f} to {high:.1f} $\sigma$"
        ax.fill_between([-sigmas, sigmas], low, high, color=colour, zorder=-sigmas, label=label)
    ax.set_xticks(BAND_SIGMAS, [typeset(f"{at:+g}σ") if at else "median" for at in BAND_SIGMAS])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(f"Outcome, if {literal(result.poi)} = {typeset(rounded(result.poi_true))}")
    ax.set_ylabel(r"Expected significance [$\sigma$]")
    ax.set(xlim=(-2.3, 2.3), ylim=(0, 1.05 * max(ax.get_ylim()[1], 1)))
    legend_on_top(ax, heading(result, "Discovery reach"))
    return ax


def draw_coverage(ax: Axes, result: Coverage) -> Axes:
    ax.axhline(result.confidence, color=RED, linestyle="--", label=level_label(result.confidence))
    for (name, value, error), marker in zip(result._intervals, "os", strict=True):
        label = f"{name.capitalize()}: {with_error(value, error)}"
        ax.errorbar([name], [value], _finite([error]), fmt=marker, color=ink(), label=label)
    ax.set_xticks([], minor=True)
    ax.set(xlim=(-0.7, 1.7), xlabel="Interval")
    ax.set_ylabel(f"Coverage of {literal(result.poi)} = {typeset(rounded(result.at[result.poi]))}")
    legend_on_top(
        ax, heading(result, f"{result.n_experiments:,} experiments"), ncols=1, last_tick=1
    )
    return ax


def _finite(values: Any) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
