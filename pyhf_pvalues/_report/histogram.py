"""Weighted toys in bins. All in logarithms, since the weights may underflow."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.estimator import Toys, group_of_each, lowest_hit

LogTail = Callable[[Floats], Floats]
"""ln P(S ≥ s) as a function of s."""

_LOG_OUTSIDE = math.log(1e-3)  # the probability left out at either end, at most
_LOG_BEYOND = math.log(1e-2)  # the share of the observed tail left out


class Histogram(NamedTuple):
    """The probability of each bin, with NaN where there is no toy."""

    edges: Floats
    log_p: Floats
    relative_error: Floats


def span(samples: Sequence[Toys], threshold: float) -> tuple[float, float]:
    """The range of the statistic that holds the bulk of each sample, and the observed tail."""
    low, high = min(threshold, 0.0), threshold
    for toys in filter(len, samples):
        order = np.argsort(toys.statistic)
        statistic, log_share = toys.statistic[order], toys.log_weight[order] - math.log(len(toys))
        log_below = np.logaddexp.accumulate(log_share)
        log_above = np.logaddexp.accumulate(log_share[::-1])[::-1]
        log_p = log_above[statistic >= lowest_hit(threshold)].max(initial=-np.inf)
        finite = np.isfinite(statistic)
        low = statistic[finite & (log_below >= _LOG_OUTSIDE)].min(initial=low)
        shown = finite & (log_above >= min(_LOG_OUTSIDE, log_p + _LOG_BEYOND))
        high = statistic[shown].max(initial=high)
    high = max(high, threshold + 0.1 * (threshold - low))
    return float(low), float(high if high > low + 1e-3 else low + 10)


def bin_edges(samples: Sequence[Toys], threshold: float) -> Floats:
    """Equal bins. The threshold is an edge, unless it is within the first bin."""
    low, high = span(samples, threshold)
    width = (high - low) / min(max(math.sqrt(sum(map(len, samples))) / 2, 15), 50)
    if threshold - low >= width:
        width = (threshold - low) / round((threshold - low) / width)
    return low + width * np.arange(math.floor((high - low) / width) + 3, dtype=float)


def binned(toys: Toys, edges: Floats) -> Histogram:
    bins = np.searchsorted(lowest_hit(edges), toys.statistic, side="right") - 1
    groups, log_weight = group_of_each(toys), toys.log_weight
    log_p, relative_error = np.full((2, len(edges) - 1), np.nan)
    for index in range(len(edges) - 1):
        inside = (bins == index) & (log_weight > -np.inf)
        if inside.any():
            log_unit = log_weight[inside].max()
            weight = np.exp(log_weight[inside] - log_unit)
            sums = np.bincount(groups[inside], weight, minlength=groups[-1] + 1)
            log_p[index] = log_unit + math.log(sums.sum() / len(toys))
            # As in `estimate_tail`, one more toy as heavy as any could come next.
            relative_error[index] = math.sqrt(len(sums) * sums.var() + 1) / sums.sum()
    return Histogram(edges, log_p, relative_error)


def binned_formula(log_tail: LogTail, edges: Floats) -> Floats:
    """ln of each bin's probability. The first edge is 0, and its bin has the ties there too."""
    log_above = np.append(0.0, log_tail(edges[1:]))
    with np.errstate(divide="ignore"):
        log_share = np.log(-np.expm1(np.minimum(np.diff(log_above), 0)))
    return np.asarray(log_above[:-1] + log_share)
