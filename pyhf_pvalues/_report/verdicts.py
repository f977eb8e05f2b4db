"""Whether the asymptotic value can be used, in plain words."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from pyhf_pvalues._report.rounding import percent, rounded

_ERRORS = 3  # a difference of more Monte Carlo errors is real
_SLIGHT = 0.05  # a real difference below this share rarely matters
_FIT_NOISE = 1e-3  # the share by which values without a Monte Carlo error may differ

NO_FORMULA = "No asymptotic formula applies to this test: only toys give its p-value."
ONLY_A_BOUND = (
    "No toy reached the threshold, so there is only a bound, and no verdict on the asymptotic "
    "value. Run more toys."
)
NOT_PRECISE = "This run is not precise, so there is no verdict on the asymptotic value."
ANOTHER_POINT = (
    "The toys are for the values in generate_at, and the formula is for the fit to the data, so "
    "there is no verdict on the asymptotic value."
)
ONE_POINT = "not the largest over the nuisance parameters."


class Discrepancy(NamedTuple):
    """How the asymptotic value of one quantity stands to the toys'."""

    quantity: str
    difference: float
    """Asymptotic less toys. Like the `error`, a share of the quantity's natural size."""
    error: float
    wording: str
    """Completes "The asymptotic <quantity> is"."""

    @classmethod
    def of_logs(cls, quantity: str, toys: float, relative_error: float, asymptotic: float) -> Self:
        """For a probability, given as logarithms."""
        log_ratio = asymptotic - toys
        direction = "large" if log_ratio > 0 else "small"
        if abs(log_ratio) < math.log(1.5):
            amount = percent(abs(math.expm1(log_ratio)))
        elif abs(log_ratio) < 700:
            amount = f"{rounded(math.exp(abs(log_ratio)), 2)} times"
        else:
            return cls(quantity, log_ratio, relative_error, f"far too {direction}")
        return cls(quantity, log_ratio, relative_error, f"{amount} too {direction}")

    @classmethod
    def of_values(
        cls, quantity: str, toys: float, error: float, asymptotic: float, size: float
    ) -> Self:
        """For a value of a parameter. `size` is what its differences are measured against."""
        direction = "high" if asymptotic > toys else "low"
        if toys == asymptotic:
            return cls(quantity, 0.0, 0.0, "the same")
        if not math.isfinite(asymptotic - toys):
            return cls(quantity, math.inf, 0.0, f"too {direction}")
        if not 0 < size < math.inf:
            size = max(abs(toys), abs(asymptotic))
        wording = f"too {direction} by {rounded(abs(asymptotic - toys), 2)}"
        return cls(quantity, (asymptotic - toys) / size, error / size, wording)

    @property
    def is_real(self) -> bool:
        return abs(self.difference) > max(_ERRORS * self.error, _FIT_NOISE)


def judge(discrepancies: Sequence[Discrepancy], consequence: str = "") -> str:
    """The verdict on a precise run. `consequence` is said if the difference is real."""
    real = [each for each in discrepancies if each.is_real]
    if not real:
        names = " and ".join(each.quantity for each in discrepancies)
        verb = "agree" if len(discrepancies) > 1 else "agrees"
        return (
            f"The asymptotic {names} {verb} with the toys within three Monte Carlo errors, "
            "and can be used at this precision."
        )
    findings = " and the ".join(f"{each.quantity} is {each.wording}" for each in real)
    if max(abs(each.difference) for each in real) < _SLIGHT:
        advice = "The formula can be used only where so small a difference does not matter."
    else:
        advice = "Do not use the formula here: quote the toys."
    finding = f"The asymptotic {findings}, which is more than three Monte Carlo errors."
    return " ".join(filter(None, [finding, consequence, advice]))


def of_scan(poi: str) -> str:
    """How the toys of a limit, an interval or a region are made."""
    return (
        f"For each value of {poi}, toys are generated at one point of the nuisance parameters (by "
        "default their fit to the data), not at the least favourable one."
    )


def at_zero(quantity: str, asymptotic: float) -> str:
    """The verdict where the statistic is 0, and all toys tie with it or exceed it."""
    reason = f"Every toy reaches a statistic of 0, so {quantity} is exactly 1."
    if asymptotic > 1 - _FIT_NOISE:
        return f"{reason} The asymptotic formula agrees."
    return (
        f"{reason} The asymptotic formula gives {rounded(asymptotic, 3)} because it leaves out "
        "the toys that tie at 0. Either way, the data do not speak against the hypothesis."
    )
