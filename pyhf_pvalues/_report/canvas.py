"""The few things that all plots ask of matplotlib.

Sizes are relative to the user's style, and no style is changed. Colours are the field's, and
lines differ in their dashes too, so that they need no colour.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import MissingExtraError
from pyhf_pvalues._report.characters import printable
from pyhf_pvalues._report.rounding import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_pvalues._report.result import ToyResult

_LOG_SMALLEST = -500.0  # matplotlib's logarithmic axes need room below their data
_LEGEND_SIZES = ("medium", "small", "x-small", "xx-small")
_FAIR_ROOM, _MOST_ROOM = 0.36, 0.5  # of the axes' height, for a legend

RED, BLUE = "#a50f15", "#08519c"
BANDS = ((1, "#6fc76f"), (2, "#fbe05a"))
"""The green and the yellow of ±1σ and ±2σ, which are a dark and a light grey in print."""
CLS = r"$\mathrm{CL_s}$"
NO_TOYS = "No toys were run."


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise MissingExtraError("Plotting", "plot") from None


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def literal(name: str) -> str:
    """A user's name, such that matplotlib finds no formula in it."""
    return printable(name).replace("$", r"\$")


def legend_on_top(
    ax: Axes, title: str | None = None, *, ncols: int = 2, last_tick: float = math.inf
) -> None:
    """A legend as large as fits, in room that is made above the data. Set the limits first."""
    style: dict[str, Any] = {"title": title, "alignment": "left", "frameon": False}
    for size, columns in itertools.product(_LEGEND_SIZES, range(ncols, 0, -1)):
        style |= {"fontsize": size, "title_fontsize": size, "ncols": columns}
        legend = ax.legend(loc="upper left", borderaxespad=0.5, columnspacing=1.2, **style)
        box = legend.get_window_extent().transformed(ax.transAxes.inverted())
        if box.x1 < 0.99 and box.y0 > 1 - _FAIR_ROOM:
            break
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    limits = np.array([bottom, bottom + (top - bottom) / max(box.y0, 1 - _MOST_ROOM)])
    ax.set_ylim(*scale.inverted().transform(limits))
    if last_tick < ax.get_ylim()[1]:
        for minor in (True, False):
            ticks = ax.get_yticks(minor=minor)
            is_kept = (ticks >= ax.get_ylim()[0]) & (ticks <= last_tick + 1e-9 * abs(last_tick))
            ax.set_yticks(ticks[is_kept], minor=minor)


def joined(lines: Sequence[Floats]) -> Floats:
    """As the x and y of one line with gaps, which has one entry in the legend."""
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap, *(np.vstack([line, gap]) for line in lines)]).T


def band_label(sigmas: int) -> str:
    return rf"Expected $\pm{sigmas}\sigma$"


def level_label(confidence: float) -> str:
    return f"{percent(confidence, 6)} CL"


def ink() -> Any:
    """Black, unless the style has a dark background."""
    from matplotlib import rcParams

    return rcParams["text.color"]


def dot_size() -> float:
    """Of a small marker, in points. The experiments' styles enlarge the figure and its fonts."""
    from matplotlib import rcParams

    return float(0.3 * rcParams["font.size"])


def typeset(numbers: str) -> str:
    """Numbers from `rounding`, with powers of ten and signs as a paper prints them."""
    numbers = re.sub(r"e(-?\d+)", r"$\\times 10^{\1}$", numbers)
    numbers = re.sub(r"(?<!{)-", "$-$", numbers)
    return numbers.replace("σ", r"$\sigma$").replace("∞", r"$\infty$").replace("$$", "")


def heading(result: ToyResult, text: str) -> str:
    """The title of a legend. A figure must not hide what the table warns of."""
    return text + ", NOT precise" * (not result.precise)


def say(ax: Axes, sentence: str) -> None:
    """Explain why there is nothing to see."""
    ax.text(0.5, 0.3, sentence, transform=ax.transAxes, ha="center", va="center", color="0.3")


class ProbabilityAxis:
    """A logarithmic y axis that also reaches below the smallest float, by showing exponents."""

    def __init__(self, ax: Axes, log_bottom: float, log_top: float) -> None:
        self._log_bottom = log_bottom
        self._underflows = log_bottom < _LOG_SMALLEST
        self.certainty = 0.0 if self._underflows else 1.0
        """The height of a probability of 1."""
        if self._underflows:
            ax.yaxis.set_major_formatter(lambda exponent, _: f"$10^{{{exponent:.0f}}}$")
        else:
            ax.set_yscale("log")
        ax.set_ylim(*self.heights(np.array([log_bottom, log_top])))

    def heights(self, log_p: Floats) -> Floats:
        """Where to draw. What is far below the axis is drawn just below it, and NaN nowhere."""
        log_p = np.maximum(log_p, self._log_bottom - 20)
        return log_p / math.log(10) if self._underflows else np.exp(log_p)
