"""Where the asymptotic formulae fail as the yields fall, in one bin.

The formulae may differ from the toys: that is the map. The toys must agree with the exact sums.
"""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import click

import pyhf_pvalues as pv
from validation import checks, exact
from validation.checks import Check
from validation.exact import Counting

BACKGROUNDS = (1000, 100, 10, 3, 1, 0.3, 0.1)
UNCERTAINTIES = (0, 0.2)  # relative
EXCESS_SIGMAS = 4

Row = tuple[list[str], Check]


def experiment(background: float, uncertainty: float) -> Counting:
    """As many events as expected, with a signal that puts the limit near 1."""
    spread = uncertainty * background
    signal = round(2 + 2 * math.sqrt(background + spread**2))
    return Counting([signal], [background], [spread] if spread else None, [round(background)])


def with_excess(case: Counting) -> Counting:
    """The fewest events for which the formula claims `EXCESS_SIGMAS`."""
    candidates = (replace(case, observed=[events]) for events in count(int(case.observed[0])))
    return next(
        each for each in candidates if exact.Statistic(each, 0).observed >= EXCESS_SIGMAS**2
    )


def discovery(case: Counting, **options: Any) -> Row:
    result, answer = pv.discovery(case.model(), **options), exact.discovery(case)
    check = Check(str(case), result.p, result.p_error, answer, precise=result.precise)
    sigmas = [f"{result.significance:.2f}", f"{result.significance_asymptotic:.2f}"]
    return [check.name, *check.cells, *sigmas, f"{result.p_asymptotic / result.p:.2f}"], check


def upper_limit(case: Counting, **options: Any) -> Row:
    result, answer = pv.upper_limit(case.model(), **options), exact.upper_limit(case)
    check = Check(str(case), result.limit, result.limit_error, answer, precise=result.precise)
    formula = [f"{result.limit_asymptotic:.4g}", f"{result.limit_asymptotic / result.limit:.2f}"]
    return [check.name, *check.cells, *formula], check


@click.command(help=__doc__)
@checks.seed_option
@checks.quick_option
def main(seed: int, quick: bool) -> None:
    checks.silence_warnings()
    options = {"seed": seed, "rtol": 0.05 if quick else 0.01}
    grid = [(background, spread) for spread in UNCERTAINTIES for background in BACKGROUNDS]
    cases = [experiment(*point) for point in ([(100, 0), (1, 0.2)] if quick else grid)]

    excesses = [discovery(with_excess(case), **options) for case in cases]
    headers = ["", "p0, toys", "exact", "", "σ, toys", "σ, formula", "p0, formula / toys"]
    checks.show("Discovery", headers, [cells for cells, _ in excesses])

    limits = [upper_limit(case, **options) for case in cases]
    headers = ["", "toys", "exact", "", "formula", "formula / toys"]
    checks.show("Upper limits at 95%", headers, [cells for cells, _ in limits])
    checks.conclude(check.passes for _, check in excesses + limits)


if __name__ == "__main__":
    main()
