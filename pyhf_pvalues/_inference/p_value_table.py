"""The table of a `PValue`: its rows, its notes, and its verdict on the asymptotic formula."""

import math
from typing import TYPE_CHECKING

from scipy import special

from pyhf_pvalues._report import verdicts
from pyhf_pvalues._report.rounding import count, point, probability, rounded, sigmas
from pyhf_pvalues._report.views import HEADER, Description, Row
from pyhf_pvalues._sampling.estimator import lowest_hit
from pyhf_pvalues._statistic.hybrid import HYBRID_WORDING

if TYPE_CHECKING:
    from pyhf_pvalues._inference.p_value import PValue

_TITLES = {  # by test: the title of the table, and the statistic's symbol
    "discovery": ("Discovery test", "q0"),
    "goodness-of-fit": ("Goodness of fit", "χ²"),
    "compare": ("Likelihood ratio test", "Δχ²"),
}


def describe(result: "PValue") -> Description:
    title, symbol = _TITLES.get(result.test, _TITLES["compare"])
    statistic = f"{symbol} = {rounded(result.statistic)}"
    if result.dof is not None and result.p_asymptotic is not None:
        statistic += f", with {count(result.dof, 'degree')} of freedom"
    if result.threshold != result.statistic:
        statistic += f"; p is for the threshold {rounded(result.threshold)}"
    notes = [
        ("Statistic", statistic),
        ("Generated at", _point(result)),
        ("Conventions", f"The significance is one-sided. {_choice(result)}"),
        *result._run_notes(),
    ]
    return Description(f"{title}: {result.model}", HEADER, _rows(result), notes, _verdict(result))


def _point(result: "PValue") -> str:
    """A discovery's signal strength comes first."""
    poi = result._best_poi[0] if result._best_poi and result.test == "discovery" else None
    return point(result.generated_at, poi)


def _choice(result: "PValue") -> str:
    """What was done about the nuisance parameters."""
    if result._maximisation:
        return result._maximisation.wording
    if result.nuisances == "hybrid":
        return f"p is for this point of the null, {HYBRID_WORDING}"
    return f"p is for this one point of the null, {verdicts.ONE_POINT}"


def _rows(result: "PValue") -> list[Row]:
    z = result.significance
    if result.is_upper_bound:
        p, shown = f"< {probability(result.log_p, digits=2)}", sigmas(z, above=True)
    else:
        mills_ratio = math.sqrt(math.pi / 2) * float(special.erfcx(z / math.sqrt(2)))
        p = probability(result.log_p, result.relative_error)
        shown = sigmas(z, result.relative_error * mills_ratio)
    formula = ["none", "none"]
    if (asymptotic := result.significance_asymptotic) is not None:
        formula = [probability(float(special.log_ndtr(-asymptotic))), sigmas(asymptotic)]
    rows: list[Row] = [("p-value", p, formula[0]), ("significance", shown, formula[1])]
    if tail := result._plug_in:
        p = "< " * tail.is_upper_bound + probability(tail.log_p, tail.relative_error)
        rows.append(("plug-in p-value", p, formula[0]))
    return rows


def _verdict(result: "PValue") -> str:
    if result.p_asymptotic is None or result.significance_asymptotic is None:
        return verdicts.NO_FORMULA
    if result.is_upper_bound:  # a run that is stopped in its pilot has no toys that count
        return verdicts.ONLY_A_BOUND if len(result.toys) else verdicts.NOT_PRECISE
    if result.log_p == 0 and lowest_hit(result.threshold) <= 0:
        return verdicts.at_zero("p", result.p_asymptotic)
    if not (result.precise and result._is_at_fit):
        return verdicts.ANOTHER_POINT if result.precise else verdicts.NOT_PRECISE
    logs = result.log_p, result.relative_error, special.log_ndtr(-result.significance_asymptotic)
    shift, consequence = result.significance_asymptotic - result.significance, ""
    if math.isfinite(shift):
        verb = "overstates" if shift > 0 else "understates"
        consequence = f"It {verb} the significance by {rounded(abs(shift), 2)}σ."
    return verdicts.judge([verdicts.Discrepancy.of_logs("p-value", *logs)], consequence)
