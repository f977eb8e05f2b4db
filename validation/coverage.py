"""Whether the Monte Carlo errors are honest: pulls over many seeds, where the answer is known."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np

import pyhf_pvalues as pv
from validation import checks, parallel
from validation.problems import COVERAGE, Problem
from validation.problems.inverted import INVERTED, Inverted

FULL_SEEDS = 300
MEAN_LIMIT = 0.3
WIDTH_LIMITS = (0.8, 1.25)
WORST_LIMIT = 5.0
MERGED = 4
"""The number of runs in a merged result."""

QUICK_SEEDS = 12
QUICK_PROBLEMS = ("bounded-4sigma", "mass-ordering", "one-bin", "interval")


class Outcome(NamedTuple):
    pull: float
    precise: bool
    n_toys: int


@dataclass(frozen=True)
class Pulls:
    name: str
    outcomes: list[Outcome]
    may_be_narrow: bool = False
    """The error of a limit or an interval also covers jumps and plateaus that it may not meet."""

    @property
    def mean(self) -> float:
        return float(np.mean([each.pull for each in self.outcomes]))

    @property
    def width(self) -> float:
        return float(np.std([each.pull for each in self.outcomes], ddof=1))

    @property
    def worst(self) -> float:
        """Among the runs that claim to be precise."""
        return max((each.pull for each in self.outcomes if each.precise), key=abs, default=0.0)

    @property
    def are_honest(self) -> bool:
        # The limits allow for the noise of FULL_SEEDS runs. Fewer get 3σ of their extra noise.
        extra = 3 * math.sqrt(max(1 / len(self.outcomes) - 1 / FULL_SEEDS, 0))
        narrowest, widest = WIDTH_LIMITS
        narrowest *= not self.may_be_narrow
        return (
            abs(self.mean) <= MEAN_LIMIT + extra
            and narrowest - extra / math.sqrt(2) <= self.width <= widest + extra / math.sqrt(2)
            and abs(self.worst) < WORST_LIMIT
        )

    @property
    def cells(self) -> list[str]:
        _, precise, n_toys = zip(*self.outcomes, strict=True)
        return [
            f"{len(self.outcomes)}",
            f"{self.mean:+.2f}",
            f"{self.width:.2f}",
            f"{self.worst:+.1f}",
            f"{np.mean(precise):.0%}",
            f"{np.median(n_toys):,.0f}",
            checks.verdict(self.are_honest),
        ]


def run_group(problem: Problem, merge: bool, first_seed: int) -> list[Outcome]:
    """`MERGED` runs, followed by their combination."""
    options = {"rtol": problem.rtol, "workers": 1, "progress": False}
    results = [problem.run(seed=first_seed + index, **options) for index in range(MERGED)]
    if merge:
        results.append(pv.merge(*results))
    return [
        Outcome((each.p - problem.p) / each.p_error, each.precise, each.n_toys) for each in results
    ]


def measure(problem: Problem, seeds: range, merge: bool, jobs: int) -> list[Pulls]:
    groups = parallel.run_all(partial(run_group, problem, merge), seeds[::MERGED], jobs)
    single = Pulls(problem.name, [each for group in groups for each in group[:MERGED]])
    click.echo(f"{problem.name}: mean {single.mean:+.2f}, width {single.width:.2f}", err=True)
    if not merge:
        return [single]
    return [single, Pulls(f"  {MERGED} merged", [group[-1] for group in groups])]


def run_inverted(problem: Inverted, seed: int) -> tuple[Any, bool, int]:
    result = problem.run(seed=seed, rtol=problem.rtol, workers=1, progress=False)
    return problem.read(result), result.precise, result.n_toys


def measure_inverted(problem: Inverted, seeds: range, jobs: int) -> list[Pulls]:
    """One row for each of its numbers."""
    runs, answers = parallel.run_all(partial(run_inverted, problem), seeds, jobs), problem.answers()
    click.echo(f"{problem.name}: done", err=True)
    return [
        Pulls(
            f"{problem.name}: {label}",
            [
                Outcome((values[i] - answers[i]) / errors[i], *rest)
                for (values, errors), *rest in runs
            ],
            may_be_narrow=True,
        )
        for i, label in enumerate(problem.labels)
    ]


@click.command(help=__doc__)
@click.option(
    "--seeds",
    type=click.IntRange(2 * MERGED),
    help=f"Runs a problem, rounded up to a multiple of {MERGED}.  [default: {FULL_SEEDS}]",
)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([problem.name for problem in (*COVERAGE, *INVERTED)]),
    metavar="NAME",
    help="Just this problem; may be repeated.",
)
@click.option("--merge/--no-merge", default=True, help="Also check the runs merged in fours.")
@parallel.jobs_option
@checks.seed_option
@checks.quick_option
def main(
    seeds: int | None, only: tuple[str, ...], merge: bool, jobs: int, seed: int, quick: bool
) -> None:
    checks.silence_warnings()
    names = only or (
        QUICK_PROBLEMS if quick else [problem.name for problem in (*COVERAGE, *INVERTED)]
    )
    seed_range = range(seed, seed + (seeds or (QUICK_SEEDS if quick else FULL_SEEDS)))
    measured = [
        (f"{problem.significance:.1f}", problem.rtol, pulls)
        for problem in COVERAGE
        if problem.name in names
        for pulls in measure(problem, seed_range, merge, jobs)
    ]
    measured += [
        ("", problem.rtol, pulls)
        for problem in INVERTED
        if problem.name in names
        for pulls in measure_inverted(problem, seed_range, jobs)
    ]
    checks.show(
        "Pulls: (value − answer) / error",
        ["", "σ", "rtol", "runs", "mean", "width", "worst", "precise", "median toys", ""],
        [[pulls.name, sigmas, f"{rtol:g}", *pulls.cells] for sigmas, rtol, pulls in measured],
    )
    checks.conclude(pulls.are_honest for *_, pulls in measured)


if __name__ == "__main__":
    main()
