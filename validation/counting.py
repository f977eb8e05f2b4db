"""Every test on counting experiments, against exact sums; and CLs against pyhf's own toys."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import click
import numpy as np
import pyhf

import pyhf_pvalues as pv
from validation import checks, exact
from validation.checks import Check
from validation.exact import Counting

# The quick mode takes the first case of each list.
DISCOVERY = (
    Counting([10], [3], [1], [21]),
    Counting([25], [50], [7], [80]),
    Counting([25], [50], [7], [115]),
    Counting([5], [0.5], [0.3], [11]),
    Counting([5], [0.5], None, [8]),
    Counting([5], [0.01], None, [3]),
    Counting([30], [100], None, [200]),
    Counting([6], [9], [2.5], [5]),  # a deficit: q0 = 0
    Counting([6, 3], [4, 1], [1.5, 0.5], [18, 9]),
)
EXCLUSION = (
    Counting([4], [1.2], [0.6], [0]),  # no event: q̃ ties for every auxiliary count
    Counting([3], [0.5], None, [0]),
    Counting([6], [9], [3], [9]),
    Counting([25], [3], [1], [2]),
    Counting([3, 2], [2, 1], [1, 0.5], [1, 1]),
)
LARGE_EXCLUSION = (  # too many data sets for an exact band
    Counting([12, 11], [50, 52], [3, 7], [51, 48]),
    Counting([5, 10], [50, 60], [5, 12], [5, 7]),  # a deficit that plain toys never reach
)
LIMIT = (
    Counting([2], [1.2], [0.6], [0]),
    Counting([1], [0.5], None, [0]),
    Counting([1], [3], None, [3]),
    Counting([6], [9], [3], [9]),
)
INTERVAL = (
    Counting([2], [3], None, [6]),
    Counting([2], [3], None, [3]),
    Counting([2], [3], None, [10]),
    Counting([3], [4], [1.2], [11]),
)
AGAINST_PYHF = (Counting([6], [9], [3], [9]), Counting([12, 11], [50, 52], [3, 7], [51, 48]))

CONFIDENCE = 0.9
MAX_SECONDS = 60  # for each test
BAND_LABELS = ("−2σ", "−1σ", "median", "+1σ", "+2σ")
PYHF_TIE = 1e-4  # above the noise of pyhf's optimiser


def discovery(case: Counting, **options: Any) -> list[Check]:
    result = pv.discovery(case.model(), **options)
    return [_check(f"{case}: p0", result, "p", exact.discovery(case))]


def exclusion(case: Counting, *, band: bool = True, **options: Any) -> list[Check]:
    result, answer = pv.exclusion(case.model(), **options), exact.exclusion(case)
    observed = [
        _check(f"{case}: CLs", result, "cls", answer.cls),
        _check("  CLs+b", result, "clsb", answer.clsb),
        _check("  CLb", result, "clb", answer.clb),
    ]
    return observed + (_band(result, exact.expected_band(case)) if band else [])


def large_exclusion(case: Counting, **options: Any) -> list[Check]:
    return exclusion(case, band=False, **options)


def upper_limit(case: Counting, **options: Any) -> list[Check]:
    # The exact sums keep to pyhf's default range, which would otherwise be widened.
    result = pv.upper_limit(case.model().bound(mu=(0, exact.LARGEST_POI)), **options)
    observed = _check(f"{case}: limit", result, "limit", exact.upper_limit(case))
    return [observed, *_band(result, exact.expected_limits(case))]


def interval(case: Counting, **options: Any) -> list[Check]:
    result = pv.interval(case.model(), confidence=CONFIDENCE, **options)
    lower, upper = exact.interval(case, CONFIDENCE)
    return [
        _check(f"{case}: lower", result, "lower", lower),
        _check("  upper", result, "upper", upper),
    ]


def against_pyhf(case: Counting, n_toys: int, seed: int, **options: Any) -> list[Check]:
    result = pv.exclusion(case.model(), seed=seed, **options)
    clsb, clb = pyhf_tails(case, n_toys, seed)

    return [
        _check(name, result, field, share, math.sqrt(share * (1 - share) / n_toys))
        for name, field, share in [(f"{case}: CLs+b", "clsb", clsb), ("  CLb", "clb", clb)]
    ]


def pyhf_tails(case: Counting, n_toys: int, seed: int) -> list[float]:
    """CLs+b and CLb from pyhf's distributions: its toy `hypotest` fails with NumPy 2.4."""
    model = case.pyhf_model()
    data = [*case.observed, *model.config.auxdata]
    calculator = pyhf.infer.calculators.ToyCalculator(
        data, model, ntoys=n_toys, test_stat="qtilde", track_progress=False
    )
    np.random.seed(seed)  # noqa: NPY002 (pyhf draws from the global generator)
    threshold = calculator.teststatistic(1.0) - PYHF_TIE
    return [float(np.mean(each.samples >= threshold)) for each in calculator.distributions(1.0)]


def _check(name: str, result: Any, field: str, answer: float, answer_error: float = 0) -> Check:
    value, error = getattr(result, field), getattr(result, f"{field}_error")
    return Check(name, value, error, answer, answer_error, precise=result.precise)


def _band(result: "pv.Exclusion | pv.Limit", answers: Iterable[float]) -> list[Check]:
    rows = zip(BAND_LABELS, result.expected, result.expected_error, answers, strict=True)
    return [Check(f"  expected, {label}", *numbers) for label, *numbers in rows]


@click.command(help=__doc__)
@checks.seed_option
@checks.quick_option
def main(seed: int, quick: bool) -> None:
    checks.silence_warnings()
    rtol, pyhf_toys = (0.05, 150) if quick else (0.01, 4000)
    sections = [
        ("Discovery", discovery, DISCOVERY, "exact"),
        ("Exclusion", exclusion, EXCLUSION, "exact"),
        ("Exclusion with large yields", large_exclusion, () if quick else LARGE_EXCLUSION, "exact"),
        ("Upper limits", upper_limit, LIMIT, "exact"),
        (f"Intervals at {CONFIDENCE:.0%}", interval, INTERVAL, "exact"),
        ("pyhf's own toys", partial(against_pyhf, n_toys=pyhf_toys), AGAINST_PYHF, "pyhf"),
    ]
    options, passed = {"seed": seed, "rtol": rtol, "max_seconds": MAX_SECONDS}, []
    for title, test, cases, reference in sections:
        chosen = cases[:1] if quick else cases
        if found := [check for case in chosen for check in test(case, **options)]:
            checks.show_checks(title, found, reference)
        passed += [check.passes for check in found]
    checks.conclude(passed)


if __name__ == "__main__":
    main()
