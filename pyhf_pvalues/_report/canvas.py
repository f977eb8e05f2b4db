"""The few things that all plots ask of matplotlib."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import MissingExtraError
from pyhf_pvalues._report.characters import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_SMALLEST = -500.0  # matplotlib's logarithmic axes need room below their data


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


def add_legend(ax: Axes) -> None:
    ax.legend(loc="best", edgecolor="none", framealpha=0.9)


def say(ax: Axes, sentence: str) -> None:
    """Explain why there is nothing to see."""
    ax.text(0.5, 0.3, sentence, transform=ax.transAxes, ha="center", va="center", color="0.3")


class ProbabilityAxis:
    """A logarithmic y axis that also reaches below the smallest float, by showing exponents."""

    def __init__(self, ax: Axes, log_bottom: float, log_top: float) -> None:
        self._log_bottom = log_bottom
        self._underflows = log_bottom < _LOG_SMALLEST
        if self._underflows:
            ax.yaxis.set_major_formatter(lambda exponent, _: f"$10^{{{exponent:.0f}}}$")
        else:
            ax.set_yscale("log")
        ax.set_ylim(*self.heights(np.array([log_bottom, log_top])))

    def heights(self, log_p: Floats) -> Floats:
        """Where to draw. What is far below the axis is drawn just below it, and NaN nowhere."""
        log_p = np.maximum(log_p, self._log_bottom - 20)
        return log_p / math.log(10) if self._underflows else np.exp(log_p)
