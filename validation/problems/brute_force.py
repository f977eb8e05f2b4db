"""Answers by brute force, from NumPy and SciPy alone: no sampler or minimiser of the package."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

from pyhf_pvalues._arrays import Floats

_TIE = 1e-6
_STEP = 0.002  # of the statistic, in a convolution


class Answer(NamedTuple):
    """Data to be observed, and their p-value."""

    observed: Floats
    p: float
    error: float = 0.0


def at_level(data: Floats, weight: Floats, statistic: Floats, level: float) -> Answer:
    """The one of these weighted toys whose p is about `level`, to stand for the observed data."""
    order = np.argsort(-statistic)
    reached = np.searchsorted(np.cumsum(weight[order]), level)
    chosen = order[min(reached, np.sum(statistic > 0.3) - 1)]  # S = 0 would be no test
    hits = weight * (statistic >= statistic[chosen] - _TIE)
    return Answer(data[chosen], float(hits.sum()), float(hits.std() * np.sqrt(len(hits))))


def wide_normals(
    rng: np.random.Generator, n: int, size: int, level: float
) -> tuple[Floats, Floats]:
    """Standard normals, drawn wide enough to reach a tail of `level`, and their weights."""
    width = np.sqrt(1 + stats.norm.isf(level) ** 2 / size)
    normals = rng.normal(size=(n, size))
    return width * normals, np.exp((normals**2).sum(axis=1) * (1 - width**2) / 2) * width**size / n


def shifted_normals(
    rng: np.random.Generator, n: int, directions: Floats, distance: float
) -> tuple[Floats, Floats]:
    """Standard normals, each shifted in one of the `directions`, and their weights."""
    data = rng.normal(size=(n, directions.shape[1])) + distance * rng.choice(directions, n)
    ratio = in_chunks(lambda rows: np.exp(distance * rows @ directions.T).mean(axis=1), data)
    return data, np.exp(distance**2 / 2) / ratio / n


def all_counts(rates: Floats) -> tuple[Floats, Floats]:
    """Every set of counts that matters, and its probability."""
    ranges = [np.arange(stats.poisson.isf(1e-10, rate) + 1) for rate in rates]
    counts = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(rates))
    mass = stats.poisson.pmf(counts, rates).prod(axis=1)
    return counts[mass > 1e-13], mass[mass > 1e-13]


def poisson_deviance(counts: Floats, rates: Floats) -> Floats:
    return np.asarray(2 * special.kl_div(counts, rates).sum(axis=-1))


def in_chunks(function: Callable[[Floats], Floats], data: Floats) -> Floats:
    return np.concatenate([function(rows) for rows in np.array_split(data, 1 + len(data) // 256)])


def least_on_grid(data: Floats, grid: Floats) -> Floats:
    """The χ² of each row at the nearest of the predictions in `grid`."""
    table = np.vstack([-2 * grid.T, (grid**2).sum(axis=1)])
    padded = np.column_stack([data, np.ones(len(data))])
    return in_chunks(lambda rows: (rows @ table).min(axis=1), padded) + (data**2).sum(axis=1)


def least_in_box(data: Floats, design: Floats, lower: Floats, upper: Floats) -> Floats:
    """The least |data − ξ design|² within bounds on ξ, from a linear fit on every face."""
    least = np.full(len(data), np.inf)
    ends = [{low, high, None} - {-np.inf, np.inf} for low, high in zip(lower, upper, strict=True)]
    for face in product(*ends):
        is_free = np.array([each is None for each in face])
        rest = data - np.array([each or 0.0 for each in face]) @ design
        fitted = rest @ np.linalg.pinv(design[is_free])
        is_inside = ((lower[is_free] <= fitted) & (fitted <= upper[is_free])).all(axis=1)
        squares = ((rest - fitted @ design[is_free]) ** 2).sum(axis=1)
        least = np.where(is_inside, np.minimum(least, squares), least)
    return least


def root(rising: Callable[[Floats], Floats], lower: Floats, upper: Floats, steps: int) -> Floats:
    """By bisection: where each element of a rising function crosses 0, or the nearer end."""
    for _ in range(steps):
        middle = (lower + upper) / 2
        is_above = rising(middle) > 0
        lower, upper = np.where(is_above, lower, middle), np.where(is_above, middle, upper)
    return (lower + upper) / 2


def tail_of_sum(terms: Sequence[tuple[Floats, Floats]], top: float) -> tuple[Floats, Floats]:
    """Values s up to `top`, and P(sum ≥ s), for independent terms of (values, probabilities)."""
    last, total = round(top / _STEP), np.ones(1)
    for values, mass in terms:
        cells = np.minimum(np.rint(values / _STEP), last).astype(int)
        total = signal.fftconvolve(total, np.bincount(cells, mass, last + 1))
        total = np.append(total[:last], total[last:].sum())
    return (np.arange(last + 1) - 0.5) * _STEP, np.cumsum(total[::-1])[::-1]


def beyond_range(half_width: float) -> tuple[Floats, Floats]:
    """The term max(0, |y| − half_width)² of a standard normal y."""
    edges = np.linspace(0, 12, 24_001)
    mass = -np.diff(2 * special.ndtr(-edges))
    return np.maximum((edges[1:] + edges[:-1]) / 2 - half_width, 0) ** 2, mass
