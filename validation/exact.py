"""Exact answers for counting experiments, as sums over all data sets.

The fits are closed forms and bisections that share no code with the package. The conventions are
pyhf's: main and auxiliary counts vary around the conditional fit, and ties count as hits.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyhf
from numpy.typing import NDArray
from scipy import optimize, special, stats

import pyhf_pvalues as pv

Floats = NDArray[np.float64]

LARGEST_POI = 10.0
GAMMA_BOUNDS = (1e-10, 10.0)
BAND_QUANTILES = special.ndtr([-2, -1, 0, 1, 2])
TIE = 1e-7
DEPTH = 16.0
"""Sums leave out data sets over exp(DEPTH) times rarer than the observed one: under 10⁻⁴ of p."""


class Data(NamedTuple):
    """Counts, with one row a bin and one column a data set."""

    main: Floats
    auxiliary: Floats


class Exclusion(NamedTuple):
    statistic: float
    clsb: float
    clb: float
    cls: float


@dataclass(frozen=True)
class Counting:
    """The arguments of `pyhf.simplemodels.uncorrelated_background`, and the observed counts.

    With no `uncertainty`, the background is known and there are no auxiliary counts.
    """

    signal: Sequence[float]
    background: Sequence[float]
    uncertainty: Sequence[float] | None
    observed: Sequence[float]

    def __str__(self) -> str:
        def show(values: Sequence[float]) -> str:
            return ",".join(f"{value:g}" for value in values)

        spread = f"±{show(self.uncertainty)}" if self.uncertainty else ""
        return f"s={show(self.signal)} b={show(self.background)}{spread} n={show(self.observed)}"

    def pyhf_model(self) -> pyhf.Model:
        signal, background = list(self.signal), list(self.background)
        if self.uncertainty:
            build = pyhf.simplemodels.uncorrelated_background
            return build(signal, background, list(self.uncertainty))
        strength = {"name": "mu", "type": "normfactor", "data": None}
        samples = [
            {"name": "signal", "data": signal, "modifiers": [strength]},
            {"name": "background", "data": background, "modifiers": []},
        ]
        channel = {"name": "singlechannel", "samples": samples}
        return pyhf.Model({"channels": [channel]}, poi_name="mu")

    def model(self) -> "pv.Model":
        return pv.from_pyhf(self.pyhf_model(), list(self.observed))

    @property
    def data(self) -> Data:
        if not self.uncertainty:
            return Data(_column(self.observed), _column(self.observed) * 0)
        nominal = (_column(self.background) / _column(self.uncertainty)) ** 2
        return Data(_column(self.observed), nominal)


class Statistic(NamedTuple):
    """The deviance at `poi`, less its minimum between 0 and `ceiling`."""

    counting: Counting
    poi: float
    ceiling: float = LARGEST_POI

    def of(self, data: Data) -> Floats:
        best = _best_poi(self.counting, data, self.ceiling)
        at_best = _deviance(self.counting, data, best)
        return np.maximum(_deviance(self.counting, data, self.poi) - at_best, 0)

    @property
    def observed(self) -> float:
        return float(self.of(self.counting.data)[0])

    def tail(self, true_poi: float) -> float:
        """The probability of reaching the observed value."""
        threshold = self.observed - TIE
        if threshold <= 0:
            return 1.0
        return sum(
            float(probability[self.of(data) >= threshold].sum())
            for data, (probability,) in _data_sets(self.counting, [true_poi])
        )


def discovery(counting: Counting) -> float:
    """p0, the tail of q0."""
    return Statistic(counting, 0.0).tail(0.0)


def exclusion(counting: Counting, poi_test: float = 1.0) -> Exclusion:
    q_tilde = Statistic(counting, poi_test, ceiling=poi_test)
    clsb, clb = q_tilde.tail(poi_test), q_tilde.tail(0.0)
    return Exclusion(q_tilde.observed, clsb, clb, clsb / clb)


def expected_band(
    counting: Counting, poi_test: float = 1.0, quantiles: Floats = BAND_QUANTILES
) -> Floats:
    """Quantiles of CLs over the background's data sets, all of which must fit in memory."""
    q_tilde = Statistic(counting, poi_test, ceiling=poi_test)
    chunks = [
        np.vstack([q_tilde.of(data), probabilities])
        for data, probabilities in _data_sets(counting, [poi_test, 0.0])
    ]
    table = np.hstack(chunks)
    statistic, signal, background = table[:, np.argsort(-table[0])]
    last_hit = np.searchsorted(-statistic, TIE - statistic, side="right") - 1
    clsb, clb = np.cumsum(signal)[last_hit], np.cumsum(background)[last_hit]
    cls = np.divide(clsb, clb, out=np.ones_like(clb), where=statistic > TIE)
    return np.quantile(cls, quantiles, weights=background, method="inverted_cdf")


def upper_limit(counting: Counting, level: float = 0.05) -> float:
    return _crossing(lambda poi: exclusion(counting, poi).cls, level)


def expected_limits(
    counting: Counting, level: float = 0.05, quantiles: Floats = BAND_QUANTILES
) -> list[float]:
    def limit(quantile: Floats) -> float:
        return _crossing(lambda poi: expected_band(counting, poi, quantile).item(), level)

    return [limit(quantile) for quantile in quantiles[:, None]]


def interval(counting: Counting, confidence: float, step: float = 0.01) -> tuple[float, float]:
    """The hull of the points that Feldman and Cousins accept, but for islands below `step`."""

    def margin(poi: float) -> float:
        return Statistic(counting, poi).tail(poi) - (1 - confidence)

    def edge(grid: Floats) -> float:
        first = next(index for index, poi in enumerate(grid) if margin(poi) > 0)
        if first == 0:
            return float(grid[0])
        return float(optimize.bisect(margin, grid[first - 1], grid[first], xtol=1e-5))

    grid = np.linspace(0, LARGEST_POI, round(LARGEST_POI / step) + 1)
    within_five_sigma = grid[[Statistic(counting, poi).observed < 25 for poi in grid]]
    return edge(within_five_sigma), edge(within_five_sigma[::-1])


def _crossing(cls: Callable[[float], float], level: float) -> float:
    """Where CLs falls to `level`; infinite if that is beyond the range of the POI."""
    lower, upper = 1e-3, 1.0
    while cls(upper) > level:
        if upper == LARGEST_POI:
            return np.inf
        lower, upper = upper, min(2 * upper, LARGEST_POI)
    return float(optimize.brentq(lambda poi: np.log(cls(poi) / level), lower, upper, rtol=1e-5))


def _column(values: Sequence[float]) -> Floats:
    return np.array(values, dtype=float)[:, None]


def _fitted_rates(counting: Counting, data: Data, poi: Floats | float) -> Data:
    """The rates at `poi`. Each bin's background factor γ is the root of a quadratic."""
    signal, background = poi * _column(counting.signal), _column(counting.background)
    if not counting.uncertainty:
        return Data(signal + background, 0 * background)
    nominal = counting.data.auxiliary
    total = background + nominal
    linear = (data.main + data.auxiliary) * background - total * signal
    root = np.sqrt(linear**2 + 4 * total * background * data.auxiliary * signal)
    gamma = np.clip((linear + root) / (2 * total * background), *GAMMA_BOUNDS)
    return Data(signal + gamma * background, gamma * nominal)


def _deviance(counting: Counting, data: Data, poi: Floats | float) -> Floats:
    pairs = zip(data, _fitted_rates(counting, data, poi), strict=True)
    return 2 * sum(special.kl_div(counts, rates).sum(axis=0) for counts, rates in pairs)


def _best_poi(counting: Counting, data: Data, ceiling: float) -> Floats:
    """The profiled deviance is convex, so bisect on the sign of its slope."""

    def is_falling(data: Data, poi: Floats | float) -> NDArray[np.bool_]:
        rates = _fitted_rates(counting, data, poi).main
        return np.array(counting.signal) @ (data.main / rates - 1) > 0

    best = np.where(is_falling(data, ceiling), ceiling, 0.0)
    inside = (best == 0) & is_falling(data, 0.0)
    if inside.any():
        open_data, poi = Data(*(counts.compress(inside, axis=1) for counts in data)), ceiling / 2
        for halving in range(2, 23):
            poi = poi + np.where(is_falling(open_data, poi), ceiling, -ceiling) / 2**halving
        best[inside] = poi
    return best


def _log_poisson(count: Floats, rate: Floats) -> Floats:
    return special.xlogy(count, rate) - rate - special.gammaln(count + 1)


def _data_sets(counting: Counting, true_pois: list[float]) -> Iterator[tuple[Data, Floats]]:
    """Chunks of the data sets that matter, with one row of probabilities for each true POI."""
    observed = np.vstack(counting.data)
    rates = np.hstack([np.vstack(_fitted_rates(counting, counting.data, at)) for at in true_pois])
    floor = _log_poisson(observed, rates).sum(axis=0).min() - DEPTH
    start = np.empty((0, 1)), np.zeros((len(true_pois), 1))
    for counts, log_probability in _extend(*start, rates, floor):
        yield Data(*np.vsplit(counts, 2)), np.exp(log_probability)


def _extend(
    counts: Floats, log_probability: Floats, rates: Floats, floor: float
) -> Iterator[tuple[Floats, Floats]]:
    """Complete partial data sets, one count at a time, dropping those that fall below `floor`."""
    if len(rates) == 0:
        yield counts, log_probability
        return
    largest = rates[0].max()
    values = np.arange(largest + np.sqrt(-2 * floor * largest) - floor)  # Bernstein's bound
    log_each = stats.poisson.logpmf(values, rates[0][:, None])
    for start in range(0, counts.shape[1], 256):
        joint = log_probability[:, start : start + 256, None] + log_each[:, None]
        old, new = np.nonzero(joint.max(axis=0) >= floor)
        if len(old):
            longer = np.vstack([counts[:, start + old], values[new]])
            yield from _extend(longer, joint[:, old, new], rates[1:], floor)
