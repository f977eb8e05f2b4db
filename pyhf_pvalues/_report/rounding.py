"""Numbers as text, with no more digits than their errors warrant."""

import math
from collections.abc import Mapping

_LN10 = math.log(10)
_MOST_DIGITS = 12
_FEW = 4  # of a point's parameters, those that are shown
_PLAIN_EXPONENTS = range(-3, 6)  # written without a power of ten


def rounded(value: float, digits: int = 4) -> str:
    """A number that has no error, to so many significant digits."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if int(exponent) not in _PLAIN_EXPONENTS:
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{value + 0.0:.{max(digits, int(exponent) + 1)}g}"  # adding 0 turns −0 into 0


def with_error(value: float, error: float) -> str:
    """Such as "1.234 ± 0.012" or "(3.31 ± 0.07)e-7"."""
    if not math.isfinite(value) or error == 0:
        return rounded(value)
    if not math.isfinite(error):
        return f"{rounded(value, 2)} ± ?"
    exponent = math.floor(math.log10(max(abs(value), error, 1e-307)))
    if exponent in _PLAIN_EXPONENTS:
        return _pair(value, error)
    return f"({_pair(value / 10.0**exponent, error / 10.0**exponent)})e{exponent}"


def probability(log_p: float, relative_error: float = 0.0, digits: int = 3) -> str:
    """A probability from its logarithm, so that it may lie far below the smallest float."""
    if not math.isfinite(log_p):
        return rounded(math.exp(log_p))
    exponent = math.floor(log_p / _LN10 + 1e-12)
    if exponent > -300:
        p = math.exp(log_p)
        return with_error(p, p * relative_error) if relative_error else rounded(p, digits)
    mantissa = math.exp(log_p - exponent * _LN10)
    if relative_error:
        return f"({with_error(mantissa, mantissa * relative_error)})e{exponent}"
    return f"{rounded(mantissa, digits)}e{exponent}"


def percent(share: float, digits: int = 2) -> str:
    return f"{rounded(100 * share, digits)}%"


def sigmas(value: float, error: float = 0.0, *, above: bool = False) -> str:
    """A significance. That of p = 1 is −∞, which nobody would quote."""
    if not math.isfinite(value):
        return "no excess" if value < 0 else "none"
    if above:
        return f"> {math.floor(10 * value) / 10:.1f} σ"
    return f"{with_error(value, error)} σ" if error else f"{round(value, 3) + 0.0:.3f} σ"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def point(values: Mapping[str, float], first: str | None = None) -> str:
    """The first few parameters of a point that toys were generated at."""
    names = sorted(values, key=lambda name: name != first)
    shown = ", ".join(f"{name}={rounded(values[name], 3)}" for name in names[:_FEW])
    if len(names) > _FEW:
        return f"{shown} and {len(names) - _FEW} more in generated_at"
    return shown or "the only point of a model without parameters"


def _pair(value: float, error: float) -> str:
    """The Particle Data Group's rule: an error keeps two digits up to 354, and one from 355."""
    error = max(error, abs(value) * 10.0**-_MOST_DIGITS)
    leading = math.floor(math.log10(error))
    decimals = (error < 3.55 * 10.0**leading) - leading
    value, error = round(value, decimals) + 0.0, round(error, decimals)
    return f"{value:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
