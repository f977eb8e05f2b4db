"""Pictures of results. They need matplotlib, which comes with the `plot` extra.

Fonts and sizes follow the current style, such as one of `mplhep`. Legends hold the numbers with
their Monte Carlo errors, and say so if a result is not precise.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._inference.exclusion import Exclusion
from pyhf_pvalues._inference.grid import Grid
from pyhf_pvalues._inference.interval import Interval
from pyhf_pvalues._inference.limit import Limit
from pyhf_pvalues._inference.p_value import PValue
from pyhf_pvalues._inference.region import Region
from pyhf_pvalues._report import scan_plots, toy_plots
from pyhf_pvalues._report.canvas import axes_or_new
from pyhf_pvalues._report.result import ToyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["contour", "distribution", "region", "result", "scan", "significance"]


def distribution(result: PValue | Exclusion, ax: Axes | None = None) -> Axes:
    """The statistic's distribution in toys, down to the observed tail, and the asymptotic one.

    An `Exclusion` shows both hypotheses. The observed tail is shaded, and the bands are the Monte
    Carlo errors. Toys are aimed at that tail, so other bins are noisier: a smaller `rtol` helps.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s + 3], {"s": 1}, [pv.Poisson("n", 12)], poi="s")
        >>> ax = pv.plot.distribution(pv.discovery(model, rtol=0.05, seed=1))
        >>> ax.get_xlabel()
        'Test statistic $q_0$'
    """
    if isinstance(result, PValue):
        return toy_plots.draw_null(axes_or_new(ax), result)
    if isinstance(result, Exclusion):
        return toy_plots.draw_hypotheses(axes_or_new(ax), result)
    raise _wrong_type("distribution", "a PValue or an Exclusion", result)


def significance(result: PValue, ax: Axes | None = None) -> Axes:
    """The one-sided significance as the threshold grows, from toys and by the asymptotic formula.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s + 3], {"s": 1}, [pv.Poisson("n", 12)], poi="s")
        >>> ax = pv.plot.significance(pv.discovery(model, rtol=0.05, seed=1))
        >>> ax.get_xlabel()
        'Threshold on $q_0$'
    """
    if isinstance(result, PValue):
        return toy_plots.draw_significance(axes_or_new(ax), result)
    raise _wrong_type("significance", "a PValue", result)


def scan(result: Limit | Interval, ax: Axes | None = None) -> Axes:
    """Against the parameter of interest: a limit's CLs with its band, or an interval's p-value.

    Markers are the tested values, with their Monte Carlo errors. Curves are interpolated.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> signal = {"s": pv.Parameter(1, (0, 30))}
        >>> model = pv.Model(lambda s: [s + 3], signal, [pv.Poisson("n", 2)], poi="s")
        >>> ax = pv.plot.scan(pv.upper_limit(model, rtol=0.1, seed=1))
        >>> label = ax.set_xlabel("Signal events")
    """
    if isinstance(result, Limit):
        return scan_plots.draw_limit(axes_or_new(ax), result)
    if isinstance(result, Interval):
        return scan_plots.draw_interval(axes_or_new(ax), result)
    raise _wrong_type("scan", "a Limit or an Interval", result)


def region(result: Region, ax: Axes | None = None) -> Axes:
    """A confidence region's contours from toys and by Wilks' theorem, or a 1 − CL curve.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda a: [a], {"a": 0}, [pv.Gaussian("x", 0, 1)])
        >>> ax = pv.plot.region(pv.region(model, {"a": range(-3, 4)}, rtol=0.2, seed=1))
        >>> ax.get_xlabel()
        'a'
    """
    if isinstance(result, Region):
        return result._draw(axes_or_new(ax))
    raise _wrong_type("region", "a Region", result)


def contour(grid: Grid, ax: Axes | None = None) -> Axes:
    """The observed and expected exclusion contours with their bands, and the asymptotic ones.

    Along a single coordinate it shows the upper limits, if the grid has them, or else CLs. Any
    other grid shows CLs signal by signal.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> def model(events):
        ...     strength, count = {"mu": pv.Parameter(1, (0, 50))}, pv.Poisson("n", 3)
        ...     return pv.Model(lambda mu: [events * mu + 3], strength, [count], poi="mu")
        >>> signals = {(x, y): model(x * y) for x in (1, 3) for y in (2, 4)}
        >>> ax = pv.plot.contour(pv.exclusion_grid(signals, rtol=0.2, seed=1, workers=1))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('m1', 'm2')
    """
    if isinstance(grid, Grid):
        return grid._draw(axes_or_new(ax))
    raise _wrong_type("contour", "a Grid", grid)


def result(result: ToyResult, ax: Axes | None = None) -> Axes:
    """The usual picture of any toy test's result: the one that its command's --plot makes.

    Draws on `ax`, or in a new figure, and returns the axes.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s + 3], {"s": 1}, [pv.Poisson("n", 3)], poi="s")
        >>> ax = pv.plot.result(pv.expected_significance(model, 6, rtol=0.2, seed=1))
        >>> ax.get_xlabel()
        'Outcome, if s = 6'
    """
    if isinstance(result, ToyResult):
        return result._draw(axes_or_new(ax))
    raise _wrong_type("result", "toy results", result)


def _wrong_type(function: str, accepted: str, result: object) -> InputError:
    if isinstance(result, Limit | Interval):
        remedy = "Use plot.scan."
    elif isinstance(result, PValue | Exclusion):
        remedy = "Use plot.distribution."
    elif isinstance(result, ToyResult):
        remedy = "Use plot.result."
    else:
        remedy = "Give it the result of a toy test."
    return InputError(f"plot.{function} draws {accepted}, not {type(result).__name__}. {remedy}")
