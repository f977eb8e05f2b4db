"""The stretches that a noisy curve of p-values accepts, and the errors of their ends.

An end's error is how far it moves when the curve is shifted by k of its own errors, over k, at the
worst k. On a slope that is the usual error. At a jump it is 0. Where p lingers near the level, or
nearly touches it elsewhere, it covers that whole stretch.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._inference.inversion.tails import ESTIMATE, SHIFTS

_DEEPEST = 6.0  # in sigmas beyond the level: all p-values below are alike
_CLEAR = 2  # errors by which a stretch must pass the level somewhere, or it is taken for noise


def in_sigmas(p: Floats | float) -> Floats:
    """Two-sided, so that p = 1 is at 0. In these, curves are nearly straight."""
    return np.asarray(-special.ndtri(np.clip(p, 1e-300, 1) / 2))


def margins_of(p: Floats, level: float) -> Floats:
    """The sigmas by which p-values are accepted: negative where they are rejected."""
    return np.maximum(in_sigmas(level) - in_sigmas(p), -_DEEPEST)


class End(NamedTuple):
    """Where a curve crosses the level, or the end of the range if it is accepted there."""

    value: float
    error: float
    doubtful: Floats
    """The values whose verdicts could move it."""
    is_crossing: bool = True


class Curve(NamedTuple):
    """A p-value against ascending `values`. It accepts at least one: the best fit, or no signal."""

    values: Floats
    margins: Floats
    """By value and shift."""

    def mirrored(self) -> "Curve":
        return Curve(-self.values[::-1], self.margins[::-1])

    def pieces(self) -> list[tuple[End, End]]:
        """The lower and upper end of each accepted stretch, ascending."""
        lowers = [_mirrored(each) for each in reversed(self.mirrored()._upper_ends())]
        return list(zip(lowers, self._upper_ends(), strict=True))

    def last_accepted(self) -> End:
        """The last upper end, whose error need not allow for holes below it."""
        return self._end(self.spans()[-1][1], 0, len(self.values), allows_holes=False)

    def spans(self) -> list[tuple[float, float]]:
        """The accepted stretches. Between two clear and opposite verdicts there is one end.

        Noise may cross the level several times there, so the end is placed by the accepted length.
        """
        values, margin = self.values, self.margins[:, ESTIMATE]
        is_clear = self.margins[:, SHIFTS == -_CLEAR][:, 0] > 0
        is_clear |= self.margins[:, SHIFTS == _CLEAR][:, 0] <= 0
        is_clear[[0, -1]] = True
        rise = np.abs(np.diff(margin)) + 1e-300
        shares = (np.maximum(margin[:-1], margin[1:]) / rise).clip(0, 1)
        accepted, ends = np.diff(values) * shares, [values[0]] * int(margin[0] > 0)
        for first, last in pairwise(np.flatnonzero(is_clear)):
            if margin[first] > 0 >= margin[last]:
                ends.append(values[first] + accepted[first:last].sum())
            elif margin[last] > 0 >= margin[first]:
                ends.append(values[last] - accepted[first:last].sum())
        ends += [values[-1]] * int(margin[-1] > 0)
        return list(zip(map(float, ends[::2]), map(float, ends[1::2]), strict=True))

    def _upper_ends(self) -> list[End]:
        """Each answers for the values from the middle of its piece to that of the next hole."""
        spans, ends = self.spans(), []
        for (lower, upper), (following, _) in pairwise([*spans, (math.inf, math.inf)]):
            first = np.searchsorted(self.values, (lower + upper) / 2, "right") - 1
            last = np.searchsorted(self.values, (upper + following) / 2) + 1
            ends.append(self._end(upper, int(first), int(last), allows_holes=True))
        if (outermost := self.last_accepted()).error > ends[-1].error:
            ends[-1] = outermost  # the whole last piece may be in doubt
        return ends

    def _end(self, value: float, first: int, last: int, *, allows_holes: bool) -> End:
        values, margins = self.values[first:last], self.margins[first:last]
        reached = np.full(len(SHIFTS), value)
        for row in np.flatnonzero(SHIFTS):
            is_accepted = margins[:, row] > 0
            if SHIFTS[row] < 0 and allows_holes:
                is_accepted = np.logical_and.accumulate(is_accepted)
            reached[row] = _fall(values, margins[:, row], np.flatnonzero(is_accepted))
        moves = np.maximum((reached - value) * np.sign(SHIFTS), 0)
        error = float((moves / np.maximum(np.abs(SHIFTS), 1)).max())
        is_open = (margins[:, 0] <= 0) & (margins[:, -1] > 0) & (values >= reached.min())
        return End(value, error, values[is_open], bool(value < self.values[-1]))


def _fall(values: Floats, margin: Floats, accepted: Integers) -> float:
    """Where the margin falls to 0 after the last of the `accepted` rows."""
    if not len(accepted):
        return float(values[0])
    if (row := int(accepted[-1])) == len(values) - 1:
        return float(values[-1])
    share = margin[row] / (margin[row] - margin[row + 1])
    return float(values[row] + share * (values[row + 1] - values[row]))


def _mirrored(end: End) -> End:
    return end._replace(value=0.0 - end.value, doubtful=-end.doubtful)


def averaged(
    values: Floats, errors: Floats, floors: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The mean of independent runs' estimates, one row a run, and its error.

    That is never less than their scatter suggests, nor than the `floors` that no toys would lower.
    """
    shares = (weights + 1e-9) / (weights + 1e-9).sum()
    with np.errstate(invalid="ignore"):
        mean = np.where((values == values[0]).all(axis=0), values[0], shares @ values)
        scatter = np.nan_to_num(shares @ (values - mean) ** 2, posinf=np.inf) * (shares @ shares)
    if len(values) == 1:
        return values[0], errors[0]
    return mean, np.sqrt(np.maximum.reduce([shares**2 @ errors**2, scatter, shares @ floors**2]))
