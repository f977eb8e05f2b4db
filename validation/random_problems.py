"""A search for wrong numbers that are marked precise: random small problems against brute force.

python -m validation.random_problems [--count 300] [--seed 1] [--kind WORD] [--verbose]

A problem is named by its seed, so `--seed N --count 1` repeats one.
"""

import math
from typing import NamedTuple

import click
import numpy as np

from validation.checks import (
    conclude,
    quick_option,
    seed_option,
    show,
    silence_warnings,
    verdict,
    with_error,
)
from validation.problems.generated import KINDS, random_problem

MOST_ERRORS, SLACK = 4, 0.01
LEAST_PRECISE_SHARE = 0.9
MOST_TOYS = 100_000


class Comparison(NamedTuple):
    """One problem's result beside its answer."""

    kind: str
    is_precise: bool
    is_wrong: bool
    """Precise, and yet more than four errors plus 1% off."""
    deviation: float
    """In the combined errors of the two."""
    n_toys: int
    line: str


def compare_with_brute_force(seed: int) -> Comparison:
    problem = random_problem(seed)
    result = problem.run(
        rtol=problem.rtol, max_toys=MOST_TOYS, seed=seed, workers=1, progress=False
    )
    gap, error = result.p - problem.p, math.hypot(result.p_error, problem.p_error)
    is_wrong = result.precise and bool(abs(gap) > MOST_ERRORS * error + SLACK * problem.p)
    line = (
        f"{seed} {problem.name}: {with_error(result.p, result.p_error)} from {result.n_toys} toys, "
        f"right: {with_error(problem.p, problem.p_error)} "
        + " ".join([each.code for each in result.diagnostics] + ["WRONG"] * is_wrong)
    )
    deviation = gap / max(error, 1e-300)
    return Comparison(problem.name, result.precise, is_wrong, deviation, result.n_toys, line)


def summary(name: str, found: list[Comparison]) -> list[str]:
    deviations = np.array([each.deviation for each in found if each.is_precise] or [np.nan])
    return [
        name,
        str(len(found)),
        str(sum(each.is_precise for each in found)),
        f"{deviations.mean():+.2f} ± {deviations.std():.2f}",
        f"{np.abs(deviations).max():.1f}",
        f"{np.median([each.n_toys for each in found]):.0f}",
        verdict(not any(each.is_wrong for each in found)),
    ]


@click.command(help=__doc__)
@click.option("--count", default=300, show_default=True, help="The number of seeds.")
@click.option("--kind", default="", help="Only the kinds whose name holds this word.")
@click.option("--verbose", is_flag=True, help="A line for every problem, not only the doubtful.")
@seed_option
@quick_option
def main(count: int, kind: str, verbose: bool, seed: int, quick: bool) -> None:
    silence_warnings()
    found = []
    for each in range(seed, seed + (len(KINDS) if quick else count)):
        if kind in KINDS[each % len(KINDS)].__name__:
            found.append(latest := compare_with_brute_force(each))
            if verbose or latest.is_wrong or not latest.is_precise:
                click.echo(latest.line)
    if found:
        names = dict.fromkeys(each.kind for each in found)
        rows = [summary(name, [each for each in found if each.kind == name]) for name in names]
        headers = ["", "problems", "precise", "errors off", "largest", "median toys", ""]
        show("Random problems", headers, [*rows, summary("all", found)])
        if np.mean([each.is_precise for each in found]) < LEAST_PRECISE_SHARE:
            raise click.ClickException(f"Fewer than {LEAST_PRECISE_SHARE:.0%} are precise.")
    conclude(not each.is_wrong for each in found)


if __name__ == "__main__":
    main()
