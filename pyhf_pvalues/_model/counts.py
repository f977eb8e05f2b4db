"""Poisson counts as steps of a standard normal y: the least n with P(N ≤ n) ≥ Φ(y).

Toys are made from standard normals, so that one sampler serves every kind of input. SciPy's
quantile function is too slow for that, and loses the far tail.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats

FEW_EVENTS = 100.0
"""Up to this rate the steps come from a table; above it, from a formula."""

_REACH = 40.0  # of a table, in y: probabilities underflow there


def poisson_quantile(rate: Floats, y: Floats) -> Floats:
    """The counts that the standard normals `y` stand for."""
    rate, y = np.broadcast_arrays(np.asarray(rate, dtype=float), y)
    counts = np.zeros(y.shape)
    by_formula = (rate > FEW_EVENTS) | ((rate > 0) & (y > _REACH))
    counts[by_formula] = _asymptotic_quantile(rate[by_formula], y[by_formula])
    by_table = (rate > 0) & ~by_formula
    for value in np.unique(rate[by_table]):
        chosen = by_table & (rate == value)
        counts[chosen] = np.searchsorted(steps(float(value)), y[chosen])
    return counts


@lru_cache(maxsize=4096)
def steps(rate: float, reach: float = _REACH) -> Floats:
    """The values of y at which the count rises from 0 to 1, from 1 to 2, and so on to `reach`."""
    counts = np.arange(float(_asymptotic_quantile(np.array(rate), np.array(reach + 2))) + 30)
    log_mass = counts * np.log(rate) - rate - special.gammaln(counts + 1)
    log_below = np.logaddexp.accumulate(log_mass)[:-1]
    log_above = np.logaddexp.accumulate(log_mass[::-1])[::-1][1:]
    # Each side comes from its own small tail, where the digits are.
    distance = special.ndtri_exp(np.minimum(log_below, log_above))
    return np.asarray(np.where(log_below < log_above, distance, -distance))


def _asymptotic_quantile(rate: Floats, y: Floats) -> Floats:
    """Temme's uniform expansion, with the correction of Giles (ACM TOMS 42, 2016, article 7)."""
    rate = np.maximum(rate, 1e-100)  # or powers of the excess overflow
    excess = np.maximum(y / np.sqrt(rate), -np.sqrt(2) + 1e-3)  # no count lies below −√2
    central = np.abs(excess) < 1e-3  # where the closed forms lose their digits
    target = np.where(central, 1.0, excess)
    # Solve 2 (1 − r + r ln r) = excess² for the ratio r of the count to the rate.
    ratio = np.maximum(1 + target + target**2 / 6, 1e-3)
    ratio = np.where(target < 0, np.minimum(ratio, (1 + target / np.sqrt(2)) ** 1.3), ratio)
    for _ in range(6):
        log_ratio = np.log(ratio)
        ratio = (ratio - 1 + target**2 / 2) / log_ratio
    offset = np.log(target * np.sqrt(ratio) / (ratio - 1)) / np.log(ratio)
    ratio = np.where(central, 1 + excess + excess**2 / 6 - excess**3 / 72, ratio)
    count = rate * ratio + np.where(central, 1 / 3 - excess / 36, offset)
    count -= 0.0218 / (np.abs(count) + 0.065 * rate)
    return np.asarray(np.maximum(np.floor(count), 0))
