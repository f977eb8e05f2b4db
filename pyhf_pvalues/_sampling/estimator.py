"""Weighted toys, and the tail probabilities that they estimate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask

GROUP = 16
"""Toys are drawn in independent groups of this many. Within a group they are stratified."""

_FEWEST_GROUPS = 16  # to estimate an error from
_FEWEST_HITS = 30  # for an error to be trusted


def lowest_hit(threshold: Floats | float) -> Floats:
    """Counts make ties with the threshold common, and the noise of a fit must not decide them."""
    return np.asarray(threshold - 2e-5 - 1e-9 * np.abs(threshold))


class Batch(NamedTuple):
    """Toys from one seed. The mean of weight × f over them estimates the null's mean of f."""

    statistic: Floats
    log_weight: Floats
    failed: Integers
    """The toys for which a fit did not converge."""


@dataclass(frozen=True)
class Tail:
    """An estimate of P(S ≥ threshold). The shares are relative to it."""

    log_p: float
    relative_error: float
    is_upper_bound: bool = False
    is_exact: bool = False
    n_hits: int = 0
    largest_share: float = 0.0
    """Of the heaviest toy."""
    failed_share: float = 0.0
    """Of the toys whose fits failed."""

    @property
    def p(self) -> float:
        return math.exp(self.log_p)

    @property
    def error(self) -> float:
        return self.p * self.relative_error

    def shortfall(self, rtol: float) -> float:
        """The factor by which the toys must grow for an error of `rtol` that can be trusted."""
        if self.is_exact:
            return 0.0
        return max(
            (self.relative_error / rtol) ** 2,
            self.largest_share / min(0.5 * rtol, 0.04),
            _FEWEST_HITS / max(self.n_hits, 1),
        )


CERTAIN = Tail(0.0, 0.0, is_exact=True)


@dataclass(frozen=True, eq=False, repr=False)
class Toys:
    """Weighted toys: P(S ≥ s) is the mean of exp(`log_weight`) × (`statistic` ≥ s)."""

    _batches: tuple[Batch, ...] = ()
    _log_heaviest: float = 0.0
    """The logarithm of a bound on the weights, or of a guess at it."""

    @property
    def statistic(self) -> Floats:
        return np.concatenate([np.empty(0), *(batch.statistic for batch in self._batches)])

    @property
    def log_weight(self) -> Floats:
        return np.concatenate([np.empty(0), *(batch.log_weight for batch in self._batches)])

    def __len__(self) -> int:
        return sum(len(batch.statistic) for batch in self._batches)

    def __add__(self, other: "Toys") -> "Toys":
        return Toys(self._batches + other._batches, max(self._log_heaviest, other._log_heaviest))

    def __repr__(self) -> str:
        return f"<{len(self)} weighted toys>"


def estimate_tail(toys: Toys, threshold: float) -> Tail:
    """With no hit, an upper bound at 95% confidence."""
    hits = [batch.statistic >= lowest_hit(threshold) for batch in toys._batches]
    if not any(hit.any() for hit in hits):
        log_bound = math.log(3 / max(len(toys), 1)) + toys._log_heaviest
        return Tail(min(log_bound, 0.0), 1.0, is_upper_bound=True)
    tail = _estimate(toys, hits)
    if tail.p < 0.5:
        return tail
    # The weights average to 1 only in the long run, so estimate whichever side is smaller.
    if all(hit.all() for hit in hits):
        return Tail(0.0, math.exp(toys._log_heaviest) / len(toys), n_hits=tail.n_hits)
    rest = _estimate(toys, [~hit for hit in hits])
    if rest.p > 0.5 and rest.error >= tail.error:
        return tail if tail.p < 1 else Tail(0.0, tail.error, n_hits=tail.n_hits)
    odds = rest.p / max(1 - rest.p, 1e-3)
    return Tail(
        math.log1p(-min(rest.p, 0.999)),
        odds * rest.relative_error,
        n_hits=tail.n_hits,
        largest_share=odds * rest.largest_share,
        failed_share=odds * rest.failed_share,
    )


def group_of_each(toys: Toys) -> Integers:
    """The number of each toy's group."""
    starts = [np.arange(len(batch.statistic)) % GROUP == 0 for batch in toys._batches]
    return np.asarray(np.cumsum(np.concatenate([np.empty(0, bool), *starts])) - 1)


def survival(toys: Toys, thresholds: Floats) -> tuple[Floats, Floats]:
    """ln P(S ≥ threshold) with its relative error, and −inf where no toy reaches."""
    tails = [estimate_tail(toys, threshold) for threshold in thresholds]
    log_p = [-np.inf if tail.is_upper_bound else tail.log_p for tail in tails]
    return np.array(log_p), np.array([tail.relative_error for tail in tails])


def _estimate(toys: Toys, chosen: list[Mask]) -> Tail:
    """The probability of the `chosen` toys. Batch by batch, so that it takes no memory."""
    pairs, n_toys = list(zip(toys._batches, chosen, strict=True)), len(toys)
    log_unit = max(batch.log_weight.max(where=mask, initial=-np.inf) for batch, mask in pairs)
    stride = GROUP if n_toys >= _FEWEST_GROUPS * GROUP else 1
    moments, n_groups, failed = np.zeros((3, 3)), 0, 0.0
    for batch, mask in pairs:
        # A failed toy that outweighs every chosen one lies far from them, and counts as one.
        weight = np.exp(np.minimum(batch.log_weight - log_unit, 0))
        starts = np.arange(0, len(weight), stride)
        sums, sizes = np.add.reduceat(weight * mask, starts), np.diff(starts, append=len(weight))
        columns = np.array([sums, sizes, np.ones(len(starts))])
        moments += columns @ columns.T
        n_groups += len(starts)
        failed += weight[batch.failed].sum()
    total = moments[0, 2]
    residual = np.array([1, -total / n_toys, 0])
    scatter = max(residual @ moments @ residual, 0) * n_groups / max(n_groups - 1, 1)
    return Tail(
        float(log_unit + math.log(total / n_toys)),
        math.sqrt(scatter + 1) / float(total),  # one more toy as heavy as any could come next
        n_hits=sum(int(mask.sum()) for mask in chosen),
        largest_share=float(1 / total),
        failed_share=float(failed / total),
    )


def significance(log_p: float) -> float:
    """One-sided, in sigmas."""
    return float(0.0 - special.ndtri_exp(log_p))
