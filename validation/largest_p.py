"""The largest p over the nuisance parameters: are its errors honest, and what does it cost?

With a WORKSPACE, it times the largest p over that model's five most influential systematics.
"""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import click
import numpy as np
from scipy import stats

import pyhf_pvalues as pv
from validation import checks, parallel
from validation.coverage import MEAN_LIMIT, WIDTH_LIMITS, WORST_LIMIT, Outcome, Pulls
from validation.problems.nuisances import OnOff, averaged, linear, ranges

FULL_SEEDS, QUICK_SEEDS = 200, 3
RUN = {"rtol": 0.05, "workers": 1, "progress": False}
SUPREMUM, BERGER_BOOS = {"nuisances": "supremum"}, {"nuisances": "berger-boos", "beta": 1e-8}
MOST_COST = 10
"""In units of the plug-in's time."""
N_INFLUENTIAL = 5


class Case(NamedTuple):
    test: Callable[..., pv.PValue]
    model: pv.Model
    choice: dict
    p: float | None

    def run(self, seed: int, **options) -> pv.PValue:
        return self.test(self.model, seed=seed, **RUN | self.choice | options)


def counts(on: int, off: int, exposure: float, choice: dict) -> Case:
    problem = OnOff(on, off, exposure)
    return Case(pv.discovery, problem.model, choice, problem.largest(choice.get("beta", 0.0)))


def at_corner(test: Callable[..., pv.PValue], model: pv.Model, p: float) -> Case:
    return Case(test, model, SUPREMUM, p)


CASES = {
    "counts-3sigma": lambda: counts(10, 2, 1.6, SUPREMUM),
    "counts-5sigma": lambda: counts(22, 5, 2.0, SUPREMUM),
    "berger-boos-5sigma": lambda: counts(22, 5, 2.0, BERGER_BOOS),
    "rfit-3sigma": lambda: at_corner(pv.goodness_of_fit, *ranges(3, 3.0, 13.0)),
    "rfit-5sigma": lambda: at_corner(pv.goodness_of_fit, *ranges(3, 3.0, 30.0)),
    "ten-ranges": lambda: at_corner(pv.goodness_of_fit, *ranges(10, 3.0, 40.0)),
    "ten-offsets": lambda: at_corner(pv.discovery, *averaged(10, 1.0, 25.0)),
    "ten-linear": lambda: Case(pv.discovery, linear(10, 5.0), BERGER_BOOS, stats.norm.sf(5) + 1e-8),
}
FOR_PULLS, FOR_QUICK = list(CASES)[:5], ["rfit-3sigma"]


@cache
def case_of(name: str) -> Case:
    return CASES[name]()


def pull(name: str, seed: int) -> Outcome:
    case = case_of(name)
    result = case.run(seed)
    return Outcome((result.p - case.p) / result.p_error, result.precise, result.n_toys)


def are_honest(pulls: Pulls) -> bool:
    """The search's error is a cautious one, so pulls may be narrow."""
    extra = 3 * np.sqrt(max(1 / len(pulls.outcomes) - 1 / FULL_SEEDS, 0))
    is_centred = abs(pulls.mean) <= MEAN_LIMIT + extra and abs(pulls.worst) < WORST_LIMIT
    return is_centred and pulls.width <= WIDTH_LIMITS[1] + extra / np.sqrt(2)


def cost(name: str, case: Case, seeds: range) -> tuple[list[str], bool]:
    """A row of the table: CPU time summed over the seeds, after a run that compiles."""
    plug_in = case._replace(choice={})
    plug_in.run(0)
    seconds, results = np.zeros(2), []
    for seed in seeds:
        for index, each in enumerate([plug_in, case]):
            start = time.process_time()
            results.append(each.run(seed))
            seconds[index] += time.process_time() - start
    last, ratio = results[-1], seconds[1] / seconds[0]
    is_right = case.p is None or abs(last.p - case.p) < 4 * last.p_error
    passes = is_right and last.precise and ratio <= MOST_COST
    values = [checks.with_error(last.p_plug_in, last.p_plug_in_error)]
    values += [checks.with_error(last.p, last.p_error), f"{case.p:.4g}" if case.p else ""]
    times = [f"{each:.2f}" for each in seconds / len(seeds)]
    return [name, *values, *times, f"{ratio:.1f}", checks.verdict(passes)], passes


def influential(model: pv.Model) -> list[str]:
    """The systematics whose correlation with the signal strength is strongest."""
    correlation = pv.fit(model).correlation[model.poi]
    names = [name for name, each in model.parameters.items() if each.bounds == (-5, 5)]
    return sorted(names, key=lambda name: -abs(correlation[name] or 0))[:N_INFLUENTIAL]


@click.command(help=__doc__)
@click.argument("workspace", required=False, type=click.Path(exists=True))
@click.option("--patchset", type=click.Path(exists=True))
@click.option("--signal", help="In the patchset.")
@click.option("--observed", multiple=True, metavar="CHANNEL=N,N,...")
@click.option("--seeds", type=click.IntRange(0), help=f"For pulls.  [default: {FULL_SEEDS}]")
@click.option("--only", multiple=True, type=click.Choice(list(CASES)), help="May be repeated.")
@click.option("--costs/--no-costs", default=True, help="Also time the cases.")
@parallel.jobs_option
@checks.seed_option
@checks.quick_option
def main(workspace, patchset, signal, observed, seeds, only, costs, jobs, seed, quick) -> None:
    checks.silence_warnings()
    seeds = (QUICK_SEEDS if quick else FULL_SEEDS * (not workspace)) if seeds is None else seeds
    passed, rows = [], []
    for name in (only or (FOR_QUICK if quick else FOR_PULLS)) if seeds else ():
        pulls = Pulls(name, parallel.run_all(partial(pull, name), range(seed, seed + seeds), jobs))
        passed.append(are_honest(pulls))
        sigmas = stats.norm.isf(case_of(name).p)
        rows.append([name, f"{sigmas:.1f}", *pulls.cells[:-1], checks.verdict(passed[-1])])
    headers = ["", "σ", "runs", "mean", "width", "worst", "precise", "median toys", ""]
    if rows:
        checks.show("Pulls at 5%: (p − answer) / error", headers, rows)

    cases = {name: case_of(name) for name in only or CASES}
    if workspace:
        pairs = (each.split("=") for each in observed)
        model = pv.from_pyhf(workspace, patchset=patchset, signal=signal).observe(
            {channel: list(map(float, values.split(","))) for channel, values in pairs}
        )
        over = influential(model)
        click.echo(f"over: {', '.join(over)}")
        choices = {"supremum": SUPREMUM, "berger-boos": BERGER_BOOS}
        cases = {
            name: Case(pv.discovery, model, choice | {"over": over}, None)
            for name, choice in choices.items()
        }
    if costs and not quick:
        rows, verdicts = zip(
            *(cost(*each, range(seed, seed + 3)) for each in cases.items()), strict=True
        )
        headers = ["", "plug-in", "largest", "answer", "plug-in, s", "largest, s", "ratio", ""]
        checks.show("CPU time at 5%", headers, rows)
        passed += verdicts
    checks.conclude(passed)


if __name__ == "__main__":
    main()
