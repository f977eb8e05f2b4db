"""Weighted toys, the tail probability that they estimate, and when its error can be trusted.

Of n toys with weights w and statistics S, p = Σ w [S ≥ S₀] / n. Toys come in independent groups.
If the m groups have the sums g of w [S ≥ S₀], the variance of n p is m var(g) + w_max². The last
term stands for one more hit as heavy as any so far, which could come next.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._diagnostics import Diagnostic, diagnose

GROUP = 16
"""Toys are drawn in independent groups of this many. Within a group they are stratified."""

_FEWEST_GROUPS = 16  # to estimate an error from
# An error is trusted with so many hits, none of which carries more than this share of p or half of
# rtol. Stricter limits cost toys; laxer ones stop runs that have yet to meet their heavy toys.
_FEWEST_HITS, _LARGEST_SHARE = 30, 0.04
_TOO_RARE = 0.1  # a probability below which a few unweighted toys do more harm than good
_TIE = 2e-5  # in S: well above the noise of two fits, and too little to move a continuous p


def lowest_hit(threshold: Floats | float) -> Floats:
    """The least S that counts as a hit. Counts make ties common, which noise must not decide."""
    return np.asarray(threshold - _TIE - 1e-9 * np.abs(threshold))


class Batch(NamedTuple):
    """Toys from one seed. The mean of weight × f over them estimates the null's mean of f."""

    statistic: Floats
    log_weight: Floats
    failed: Integers
    """The toys for which a fit did not converge."""


@dataclass(frozen=True)
class Tail:
    """An estimate of p = P(S ≥ threshold), as its logarithm, since it may underflow."""

    log_p: float
    relative_error: float
    is_upper_bound: bool = False
    is_exact: bool = False
    n_hits: int = 0
    largest_share: float = 0.0
    """Of p, that the heaviest hit carries."""
    failed_share: float = 0.0
    """The weight of the toys whose fits failed, relative to p."""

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
            self.largest_share / min(0.5 * rtol, _LARGEST_SHARE),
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


def joined(sets: Sequence[Toys], threshold: float) -> Toys:
    """The toys of independent runs, as one set.

    A run that ended in its pilot has unweighted toys. They miss a far tail, and would dilute it.
    """
    weighted = sum((toys for toys in sets if toys._log_heaviest > 0), Toys())
    if len(weighted) and estimate_tail(weighted, threshold).p < _TOO_RARE:
        return weighted
    return sum(sets, Toys())


def estimate_tail(toys: Toys, threshold: float, floor: float = -math.inf) -> Tail:
    """P(S ≥ threshold), where S is never below `floor`. With no hit, a bound at 95% confidence."""
    if lowest_hit(threshold) <= floor:
        return CERTAIN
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


def shortfall(tails: Sequence[Tail], rtol: float) -> float:
    """The stopping rule: at most 1 where a product or ratio of the tails is precise to `rtol`."""
    together = sum(tail.relative_error**2 for tail in tails) / rtol**2
    return max(together, *(tail.shortfall(rtol) for tail in tails))


def diagnose_tails(tails: Sequence[Tail], rtol: float) -> list[Diagnostic]:
    """Why a product or ratio of the tails falls short of the stopping rule, if it does."""
    if any(tail.is_upper_bound for tail in tails):
        return [diagnose("no-hit")]
    if shortfall(tails, rtol) <= 1:
        return []
    error = math.hypot(*(tail.relative_error for tail in tails))
    missed = diagnose_error(error, rtol)
    return missed + [diagnose("heavy-toys")] * (not missed or shortfall(tails, error) > 1)


def diagnose_error(relative_error: float, rtol: float) -> list[Diagnostic]:
    finding = (
        f"The Monte Carlo error is {100 * relative_error:.3g}%, above the goal of "
        f"{100 * rtol:.3g}%."
    )
    return [diagnose("goal-missed", finding)] * bool(relative_error > rtol)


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
        # A heavier failed toy lies far from the chosen ones, so cap its weight at their largest.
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
        math.sqrt(scatter + 1) / float(total),  # in units of the heaviest hit
        n_hits=sum(int(mask.sum()) for mask in chosen),
        largest_share=float(1 / total),
        failed_share=float(failed / total),
    )


def significance(log_p: float) -> float:
    """One-sided, in sigmas."""
    return float(0.0 - special.ndtri_exp(log_p))
