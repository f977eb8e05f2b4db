"""What each type of result says about itself."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from scipy import special

from pyhf_pvalues._report import verdicts
from pyhf_pvalues._report.rounding import percent, probability, rounded, with_error
from pyhf_pvalues._report.verdicts import Discrepancy
from pyhf_pvalues._report.views import Description, Row
from pyhf_pvalues._sampling.estimator import lowest_hit

if TYPE_CHECKING:
    from pyhf_pvalues._report.results import Exclusion, Fit, Interval, Limit, PValue, ToyResult

_HEADER = ("", "toys", "asymptotic")
_BAND = ("expected −2σ", "expected −1σ", "expected median", "expected +1σ", "expected +2σ")
_MEDIAN = 2
_FEW = 4  # of a long list, the values shown
_NAMES = {  # by test: the title, and the statistic
    "discovery": ("Discovery test", "q0"),
    "goodness-of-fit": ("Goodness of fit", "χ²"),
    "compare": ("Likelihood ratio test", "Δχ²"),
}
_ONE_POINT = "not the largest over the nuisance parameters."


def of_fit(fit: Fit) -> Description:
    return Description(
        f"Best fit: {fit.model}",
        ("parameter", "value"),
        [(name, rounded(value, 5)) for name, value in fit.parameters.items()],
        [("Deviance", f"{rounded(fit.deviance, 5)}, counted from the saturated model")],
        "The fit converged." if fit.converged else "The fit did not converge: do not rely on it.",
    )


def of_p_value(result: PValue) -> Description:
    title, symbol = _NAMES.get(result.test, _NAMES["compare"])
    statistic = f"{symbol} = {rounded(result.statistic)}"
    if result.dof is not None and result.p_asymptotic is not None:
        statistic += f", with {_count(result.dof, 'degree')} of freedom"
    if result.threshold != result.statistic:
        statistic += f"; p is for the threshold {rounded(result.threshold)}"
    notes = [
        ("Statistic", statistic),
        (
            "Generated at",
            "no signal; " * (result.test == "discovery") + _point(result.generated_at),
        ),
        (
            "Conventions",
            f"The significance is one-sided. p is for this one point of the null, {_ONE_POINT}",
        ),
        *_run_notes(result),
    ]
    rows = _p_value_rows(result)
    return Description(f"{title}: {result.model}", _HEADER, rows, notes, _p_value_verdict(result))


def of_exclusion(result: Exclusion) -> Description:
    def row(label: str, toys: float, error: float, asymptotic: float, bound: bool = False) -> Row:
        return label, f"< {rounded(toys, 2)}" if bound else _tail(toys, error), _tail(asymptotic)

    is_bound = result.is_upper_bound
    rows = [
        row("CLs", result.cls, result.cls_error, result.cls_asymptotic, is_bound),
        row("CLs+b", result.clsb, result.clsb_error, result.clsb_asymptotic, is_bound),
        row("CLb", result.clb, result.clb_error, result.clb_asymptotic),
        *map(row, _BAND, result.expected, result.expected_error, result.expected_asymptotic),
    ]
    symbol = "qtilde" if result._asimov[1] else "q"
    notes = [
        ("Statistic", f"{symbol} = {rounded(result.statistic)}"),
        ("Signal at", _point(result.generated_at["signal"], first=result.poi)),
        ("Background at", _point(result.generated_at["background"], first=result.poi)),
        (
            "Conventions",
            f"The band is of CLs. All values are for these two points, {_ONE_POINT}",
        ),
        *_run_notes(result),
    ]
    title = f"Exclusion test of {result.poi} = {rounded(result.poi_test, 6)}: {result.model}"
    return Description(title, _HEADER, rows, notes, _exclusion_verdict(result))


def of_limit(result: Limit) -> Description:
    def row(label: str, toys: float, error: float, asymptotic: float) -> Row:
        return label, _limit(toys, error), _limit(asymptotic)

    rows = [
        row("observed", result.limit, result.limit_error, result.limit_asymptotic),
        *map(row, _BAND, result.expected, result.expected_error, result.expected_asymptotic),
    ]
    notes = [_scan_note(f"CLs falls to {rounded(result.level)} at the limit.", result.poi)]
    title = f"Upper limit on {result.poi} at {percent(1 - result.level, 6)} CL: {result.model}"
    return Description(title, _HEADER, rows, notes + _run_notes(result), _limit_verdict(result))


def of_interval(result: Interval) -> Description:
    ends = [
        ("lower end", result.lower, result.lower_error, result.lower_asymptotic),
        ("upper end", result.upper, result.upper_error, result.upper_asymptotic),
    ]
    comparisons = [Discrepancy.of_values(*end, size=result.upper - result.lower) for end in ends]
    notes = [
        ("Best fit", f"{result.poi} = {rounded(result.best_fit)}"),
        _scan_note("Feldman-Cousins: the interval spans all accepted values.", result.poi),
        *_run_notes(result),
    ]
    return Description(
        f"Interval for {result.poi} at {percent(result.confidence, 6)} CL: {result.model}",
        _HEADER,
        [(label, with_error(toys, error), rounded(other)) for label, toys, error, other in ends],
        notes,
        verdicts.judge(comparisons) if result.precise else verdicts.NOT_PRECISE,
    )


def _p_value_rows(result: PValue) -> list[Row]:
    sigmas = result.significance
    if result.is_upper_bound:
        p, significance = f"< {probability(result.log_p, digits=2)}", _sigmas(sigmas, above=True)
    else:
        p = probability(result.log_p, result.relative_error)
        significance = _sigmas(sigmas, result.relative_error * _mills_ratio(sigmas))
    if result.p_asymptotic is None or result.significance_asymptotic is None:
        return [("p-value", p, "none"), ("significance", significance, "none")]
    return [
        ("p-value", p, probability(_log_p_asymptotic(result))),
        ("significance", significance, _sigmas(result.significance_asymptotic)),
    ]


def _p_value_verdict(result: PValue) -> str:
    if result.p_asymptotic is None or result.significance_asymptotic is None:
        return verdicts.NO_FORMULA
    if result.is_upper_bound:  # a run that is stopped in its pilot has no toys that count
        return verdicts.ONLY_A_BOUND if len(result.toys) else verdicts.NOT_PRECISE
    if result.log_p == 0 and lowest_hit(result.threshold) <= 0:
        return verdicts.at_zero("p", result.p_asymptotic)
    if not result.precise:
        return verdicts.NOT_PRECISE
    comparison = Discrepancy.of_logs(
        "p-value", result.log_p, result.relative_error, _log_p_asymptotic(result)
    )
    shift, consequence = result.significance_asymptotic - result.significance, ""
    if math.isfinite(shift):
        verb = "overstates" if shift > 0 else "understates"
        consequence = f"It {verb} the significance by {rounded(abs(shift), 2)}σ."
    return verdicts.judge([comparison], consequence)


def _exclusion_verdict(result: Exclusion) -> str:
    if result.is_upper_bound:
        return verdicts.ONLY_A_BOUND
    if result.cls == 1 and lowest_hit(result.statistic) <= 0:
        return verdicts.at_zero("CLs", result.cls_asymptotic)
    if not result.precise:
        return verdicts.NOT_PRECISE
    if result.cls == 0:
        return "CLs is too small to compare with the formula. The signal is excluded at any level."
    log_asymptotic = math.log(result.cls_asymptotic) if result.cls_asymptotic else -math.inf
    error = result.cls_error / result.cls
    comparison = Discrepancy.of_logs("observed CLs", math.log(result.cls), error, log_asymptotic)
    return verdicts.judge([comparison])


def _limit_verdict(result: Limit) -> str:
    if math.isinf(result.limit) and result.n_toys:
        return f"No limit was found within the range of {result.poi}, so there is no verdict."
    if not result.precise:
        return verdicts.NOT_PRECISE
    observed = result.limit, result.limit_error, result.limit_asymptotic
    bands = result.expected, result.expected_error, result.expected_asymptotic
    toys, error, asymptotic = (band[_MEDIAN] for band in bands)
    return verdicts.judge(
        [
            Discrepancy.of_values("observed limit", *observed, size=abs(result.limit)),
            Discrepancy.of_values("median expected limit", toys, error, asymptotic, size=abs(toys)),
        ]
    )


def _run_notes(result: ToyResult) -> list[tuple[str, str]]:
    reached = "Precise: reached" if result.precise else "NOT precise: did not reliably reach"
    return [
        ("Toys", ", ".join(_run_facts(result))),
        ("Precision", f"{reached} the goal of {percent(result.rtol, 3)} Monte Carlo error."),
        *(("Warning", sentence) for sentence in result.warnings),
    ]


def _run_facts(result: ToyResult) -> Iterator[str]:
    yield f"{result.n_toys:,} by the {result.method} method"
    yield _count(result.n_failed, "failed fit")
    if result.n_calls:
        yield _count(result.n_calls, "theory call")
    if len(result._seeds) > 1:
        seeds = ", ".join(map(str, result._seeds[:_FEW])) + ", …" * (len(result._seeds) > _FEW)
        yield f"{len(result._seeds)} merged runs with seeds {seeds}"
    else:
        yield f"seed {result.seed}"


def _scan_note(definition: str, poi: str) -> tuple[str, str]:
    return "Conventions", (
        f"{definition} For each value of {poi}, toys are generated at one point of the nuisance "
        "parameters (by default their fit to the data), not at the least favourable one."
    )


def _point(values: Mapping[str, float], first: str | None = None) -> str:
    names = sorted(values, key=lambda name: name != first)
    shown = ", ".join(f"{name}={rounded(values[name], 3)}" for name in names[:_FEW])
    if len(names) > _FEW:
        return f"{shown} and {len(names) - _FEW} more in generated_at"
    return shown or "the only point of a model without parameters"


def _log_p_asymptotic(result: PValue) -> float:
    """From the significance, which does not underflow."""
    assert result.significance_asymptotic is not None
    return float(special.log_ndtr(-result.significance_asymptotic))


def _mills_ratio(sigmas: float) -> float:
    """The change in the significance for each relative change in p."""
    return float(math.sqrt(math.pi / 2) * special.erfcx(sigmas / math.sqrt(2)))


def _sigmas(value: float, error: float = 0.0, *, above: bool = False) -> str:
    if not math.isfinite(value):
        return "none"
    if above:
        return f"> {math.floor(10 * value) / 10:.1f} σ"
    return f"{with_error(value, error)} σ" if error else f"{round(value, 3) + 0.0:.3f} σ"


def _tail(value: float, error: float = 0.0) -> str:
    if value == 0:  # it has underflowed
        return "< 1e-300"
    return with_error(value, error) if error else rounded(value, 3)


def _limit(value: float, error: float = 0.0) -> str:
    return "above the range" if value == math.inf else with_error(value, error)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
