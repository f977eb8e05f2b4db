"""The three tables of arXiv:1207.1446, by all four of its methods."""

import math
import statistics
from dataclasses import dataclass
from itertools import groupby

import click

from validation import checks
from validation.checks import Check
from validation.problems import PAPER, PaperProblem

METHODS = {
    "geometric": "geometric",
    "vegas": "vegas",
    "misaligned": "_misaligned",
    "plain": "plain",
}
PAPER_RTOL = 0.01
QUICK_RTOL = 0.1
QUICK_TOYS = 20_000
SLACK = 0.005


@dataclass(frozen=True)
class Row:
    """One problem by one method: the mean p over the seeds, and the median count of toys."""

    problem: PaperProblem
    method: str
    check: Check
    evaluations: float

    @property
    def is_capped(self) -> bool:
        """Only the slow methods are excused for running out of toys."""
        return self.method != "geometric" and not self.check.precise

    @property
    def paper_evaluations(self) -> int | None:
        return self.problem.paper_evaluations[METHODS[self.method]]


def measure(problem: PaperProblem, method: str, seeds: range, rtol: float, max_toys: int) -> Row:
    # The paper gives up at ten times the count of its slowest method that finished.
    cap = min(max_toys, 10 * max(filter(None, problem.paper_evaluations.values())))
    options = {"method": METHODS[method], "rtol": rtol, "max_toys": cap, "max_seconds": math.inf}
    runs = [problem.run(seed=seed, **options) for seed in seeds]
    p = statistics.fmean(run.p for run in runs)
    error = math.hypot(*(run.p_error for run in runs)) / len(runs)
    precise = all(run.precise for run in runs)
    check = Check(problem.name, p, error, problem.p, problem.p_error, SLACK, precise)
    return Row(problem, method, check, statistics.median(run.n_toys for run in runs))


def show(table: str, rows: list[Row], rtol: float) -> None:
    def cells(row: Row) -> list[str]:
        found, reference, verdict = row.check.cells
        return [
            f"{row.problem.r:.3f}",
            row.method,
            "–" if row.is_capped else found,
            reference,
            f"{row.problem.paper_p:.2g}",
            f"{'> ' * row.is_capped}{row.evaluations:,.0f}",
            f"{row.paper_evaluations:,}" if row.paper_evaluations else "–",
            "capped" if row.is_capped else verdict,
        ]

    counts = [f"evaluations for {rtol:.0%}", f"paper's for {PAPER_RTOL:.0%}"]
    checks.show(table, ["r", "method", "p", "reference", "paper's", *counts, ""], map(cells, rows))


def show_gain(rows: list[Row]) -> None:
    gains = [
        row.paper_evaluations / row.evaluations
        for row in rows
        if row.method == "geometric" and row.paper_evaluations
    ]
    if gains:
        click.echo(
            f"The geometric method needs {min(gains):.1f} to {max(gains):.1f} times fewer "
            f"evaluations than the paper; geometric mean {statistics.geometric_mean(gains):.1f}."
        )


@click.command(help=__doc__)
@click.option(
    "--methods",
    default=",".join(METHODS),
    show_default=True,
    help="Separated by commas.",
)
@click.option("--seeds", type=click.IntRange(1), default=1, help="Runs of the geometric method.")
@click.option(
    "--max-toys",
    default=10_000_000,
    show_default=True,
    help="A ceiling on the paper's caps, which reach 60 million.",
)
@checks.seed_option
@checks.quick_option
def main(methods: str, seeds: int, max_toys: int, seed: int, quick: bool) -> None:
    chosen = methods.split(",")
    if not set(chosen) <= set(METHODS):
        raise click.BadParameter(f"Choose from {', '.join(METHODS)}.", param_hint="--methods")
    checks.silence_warnings()
    # Every method can finish the first row of a table.
    problems = PAPER[::4] if quick else PAPER
    rtol, max_toys = (QUICK_RTOL, QUICK_TOYS) if quick else (PAPER_RTOL, max_toys)
    seeds_of = {name: range(seed, seed + (seeds if name == "geometric" else 1)) for name in chosen}
    rows: list[Row] = []
    for table, members in groupby(problems, lambda problem: problem.table):
        new = [
            measure(problem, method, seeds_of[method], rtol, max_toys)
            for problem in members
            for method in chosen
        ]
        show(table, new, rtol)
        rows += new
    if not quick:
        show_gain(rows)
    checks.conclude(row.check.passes for row in rows if not row.is_capped)


if __name__ == "__main__":
    main()
