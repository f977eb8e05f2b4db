"""Global p-values of a peak of unknown mass, against the brute-force toys of arXiv:2105.13923."""

import time

import click

from validation import checks
from validation.checks import Check
from validation.problems import BUMP_HUNT

SLACK = 0.03
QUICK_RTOL = 0.1


@click.command(help=__doc__)
@checks.seed_option
@checks.quick_option
def main(seed: int, quick: bool) -> None:
    checks.silence_warnings()
    rows, passed = [], []
    for problem in BUMP_HUNT[1:2] if quick else BUMP_HUNT:
        start = time.perf_counter()
        result = problem.run(seed=seed, rtol=QUICK_RTOL if quick else problem.rtol)
        seconds = time.perf_counter() - start
        found, published = (result.p, result.p_error), (problem.p, problem.p_error)
        check = Check(problem.name, *found, *published, SLACK, result.precise)
        rows.append([f"{result.threshold:g}", f"{result.n_toys:,}", f"{seconds:.1f}", *check.cells])
        passed.append(check.passes)
    checks.show("Bump hunt", ["threshold", "toys", "seconds", "p", "published", ""], rows)
    checks.conclude(passed)


if __name__ == "__main__":
    main()
