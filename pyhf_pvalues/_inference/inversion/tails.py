"""The p-values of weighted toys at one value, with what they would be some errors off.

Near a jump or on a plateau, an error of p says little about the error of a limit. So each p comes
as an *envelope*: its values at `SHIFTS` Monte Carlo errors. `stretches` follows each of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._inference.inversion.construction import Ensemble
from pyhf_pvalues._inference.inversion.pool import NEGLECTED_SIGMAS
from pyhf_pvalues._sampling.estimator import lowest_hit

SHIFTS = np.array([-4.0, -2, -1, 0, 1, 2, 4])
ESTIMATE = 3
"""The row of the shift 0."""

_NEGLECTED = 8 * float(special.ndtr(-NEGLECTED_SIGMAS))  # by an exact sum of a few counts, at most
_TINY = 1e-300


class Probability(NamedTuple):
    """An estimate, and the shares of it that rest on its heaviest hit and on failed fits."""

    value: float
    error: float
    heaviest_share: float = 0.0
    failed_share: float = 0.0

    def envelope(self) -> Floats:
        return _envelope(self.value, SHIFTS * self.error)


def tail(toys: Ensemble, truth: int = 0) -> Probability:
    """P(S ≥ observed) under one of the ensemble's truths."""
    if lowest_hit(toys.observed) <= 0:
        return Probability(1.0, 0.0)
    weights, is_hit = toys.weights[truth], toys.statistic >= lowest_hit(toys.observed)
    p = float(weights @ is_hit)
    heaviest = _one_more_toy(toys, weights, is_hit, p)
    error = float(np.hypot(toys.errors((weights * (is_hit - p))[None])[0], heaviest))
    failed = float(np.minimum(weights, weights[is_hit].max(initial=0)) @ toys.failed)
    return Probability(min(p, 1.0), error, heaviest / max(p, _TINY), failed / max(p, _TINY))


def cls(toys: Ensemble) -> Probability:
    """The ratio of the two truths' tails. They share their toys, so their errors partly cancel."""
    clsb, clb = tail(toys, 0), tail(toys, 1)
    if clb.value == 0:  # without a hit under the background, nothing is excluded
        return Probability(1.0, 1.0, 1.0)
    ratio, is_hit = clsb.value / clb.value, toys.statistic >= lowest_hit(toys.observed)
    if toys.sizes is None or clsb.value == 0 or clsb.error == 0:
        error = clsb.error / clb.value if toys.sizes is not None else _NEGLECTED * ratio
        return Probability(min(ratio, 1.0), error, 0.0, clsb.failed_share + clb.failed_share)
    heaviest = max(clsb.heaviest_share, clb.heaviest_share)
    error = ratio * np.hypot(_relative_errors_of_cls(toys, is_hit[None])[0], heaviest)
    return Probability(min(ratio, 1.0), error, heaviest, clsb.failed_share + clb.failed_share)


def band(toys: Ensemble) -> Floats:
    """The envelopes of the five percentiles of the CLs that background toys would get.

    Two things are uncertain: which toy stands at a percentile, and what its CLs is.
    """
    order = np.argsort(-toys.statistic)
    statistic, (signal, background) = toys.statistic[order], toys.weights[:, order]
    last_tie = np.searchsorted(-statistic, -lowest_hit(statistic), "right") - 1
    top = int((signal > 0).argmax())
    least = signal[top] * _beyond(statistic - statistic[top]) * (toys.sizes is not None)
    clsb, clb = np.maximum(np.cumsum(signal), least)[last_tie], np.cumsum(background)[last_tie]
    with np.errstate(over="ignore"):
        values = np.minimum(clsb / np.maximum(clb, _TINY), 1)
    values[lowest_hit(statistic) <= 0] = 1
    ranks = np.argsort(values, kind="stable")
    below, levels = np.cumsum(background[ranks]), special.ndtr(BAND_SIGMAS)

    def at(shares: Floats) -> Integers:
        return np.asarray(ranks[np.searchsorted(below, shares.clip(1e-9, below[-1] - 1e-9))])

    chosen = at(levels)
    if toys.sizes is None:
        return np.tile(values[chosen], (len(SHIFTS), 1))
    # A percentile may fall within a tie, and be in doubt on either side of it.
    thresholds = statistic[chosen, None]
    is_hit = toys.statistic >= lowest_hit(thresholds)
    sides = np.vstack([is_hit, lowest_hit(toys.statistic) > thresholds])
    weights = toys.weights[1]
    of_rank = toys.errors(weights * (sides - (sides @ weights)[:, None])).reshape(2, -1).max(axis=0)
    edges = np.minimum(last_tie[chosen, None] + np.arange(-1, 3), len(order) - 1)
    of_rank = np.hypot(of_rank, background[edges].max(axis=1) / 2)
    heaviest = np.maximum(np.maximum.accumulate(signal), least)[last_tie[chosen]]
    of_value = np.hypot(_relative_errors_of_cls(toys, is_hit), heaviest / (clsb[chosen] + _TINY))
    of_value *= values[chosen] * (lowest_hit(thresholds[:, 0]) > 0)
    moves = values[at(levels + np.outer(SHIFTS, of_rank))] - values[chosen]
    # A fall is counted in the logarithm, as `_envelope` will take it.
    falls = values[chosen] * np.log(np.maximum(1 + moves / (values[chosen] + _TINY), _TINY))
    moves = np.where(moves < 0, falls, moves)
    shifts = np.sign(SHIFTS)[:, None] * np.hypot(moves, np.outer(SHIFTS, of_value))
    return _envelope(values[chosen], shifts)


def error_of(envelopes: Floats) -> Floats:
    """One error for each envelope, large enough that no shift reaches farther than it says."""
    shifted = SHIFTS != 0
    reach = np.abs(envelopes[shifted] - envelopes[ESTIMATE])
    return np.asarray((reach.T / np.abs(SHIFTS[shifted])).max(axis=-1))


def errors_by_source(toys: Ensemble) -> Floats:
    """What the toys of each source add to the relative error of the observed CLs."""
    assert toys.sizes is not None
    terms = _terms_of_cls(toys, toys.statistic[None] >= lowest_hit(toys.observed))
    return toys.errors(terms * np.repeat(np.eye(len(toys.sizes)), toys.sizes, axis=1))


def _relative_errors_of_cls(toys: Ensemble, is_hit: Mask) -> Floats:
    return toys.errors(_terms_of_cls(toys, is_hit))


def _terms_of_cls(toys: Ensemble, is_hit: Mask) -> Floats:
    """Each toy's part in ln CLs by the delta method, for each row of hits."""
    signal, background = (
        weights * (is_hit / np.maximum(is_hit @ weights, _TINY)[:, None] - 1)
        for weights in toys.weights
    )
    return np.asarray(signal - background)


def _one_more_toy(toys: Ensemble, weights: Floats, is_hit: Mask, p: float) -> float:
    """The weight of a toy that could come next and move p: as heavy as any on its smaller side."""
    if toys.sizes is None:
        return _NEGLECTED
    side, statistic = (is_hit, toys.statistic) if p < 0.5 else (~is_hit, -toys.statistic)
    others = np.where(~side & (weights > 0), statistic, -np.inf)
    nearest = int(others.argmax())
    heaviest = float(max(weights[side].max(initial=0), weights[nearest]))
    if p > 0 or not np.isfinite(others[nearest]):
        return heaviest
    return heaviest * float(_beyond(toys.observed - others[nearest]))


def _beyond(excess: Floats) -> Floats:
    """A bound on how a tail falls past its last toy.

    That of a likelihood ratio falls like exp(−S / 2). Half that rate is on the safe side.
    """
    return np.asarray(np.exp(-np.fmax(excess, 0) / 4))


def _envelope(p: Floats | float, shifts: Floats) -> Floats:
    """Downwards, errors act on the logarithm, so that p stays positive."""
    with np.errstate(over="ignore"):
        lowered = p * np.exp(np.minimum(shifts, 0) / np.maximum(p, _TINY))
    return np.asarray(np.minimum(np.where(shifts < 0, lowered, p + shifts), 1))
