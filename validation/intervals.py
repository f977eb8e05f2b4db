"""Whether intervals cover the true signal, in simulated experiments with a nuisance parameter."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import click
import numpy as np
from scipy import stats

import pyhf_pvalues as pv
from validation import checks, parallel
from validation.exact import Counting

CONFIDENCE = 0.6827
THREE_SIGMA = 0.0027
RTOL = 0.05


def uncertain_efficiency(true_signal: float, random: np.random.Generator) -> "pv.Model":
    """A positive signal, seen through an efficiency that is measured to 20%."""
    return pv.Model(
        lambda signal, efficiency: [signal * efficiency, efficiency],
        {
            "signal": pv.Parameter(1, bounds=(0, 30)),
            "efficiency": pv.Parameter(1, bounds=(0.05, 3)),
        },
        [
            pv.Gaussian("yield", random.normal(true_signal, 1), 1),
            pv.Gaussian("calibration", random.normal(1, 0.2), 0.2),
        ],
        poi="signal",
    )


def uncertain_background(true_signal: float, random: np.random.Generator) -> "pv.Model":
    """Four events for each unit of signal, over a background of 3 ± 1."""
    model = Counting([4], [3], [1], observed=[3]).pyhf_model()
    truth = model.config.suggested_init()
    truth[model.config.poi_index] = true_signal
    return pv.from_pyhf(model, random.poisson(model.expected_data(truth)).tolist())


class Study(NamedTuple):
    simulate: Callable[[float, np.random.Generator], "pv.Model"]
    true_signal: float
    may_overcover: bool = False
    """Counts are discrete, so no interval covers them exactly."""


STUDIES = (
    Study(uncertain_background, 1.0, may_overcover=True),
    Study(uncertain_background, 0.25, may_overcover=True),
    Study(uncertain_efficiency, 0.5),
    Study(uncertain_efficiency, 3.0),
)


def covers(study: Study, seed: int) -> tuple[bool, bool]:
    """Whether one experiment's interval holds the truth: from toys, and from the formula."""
    model = study.simulate(study.true_signal, np.random.default_rng(seed))
    result = pv.interval(model, CONFIDENCE, rtol=RTOL, seed=seed, workers=1, progress=False)
    return (
        result.lower <= study.true_signal <= result.upper,
        result.lower_asymptotic <= study.true_signal <= result.upper_asymptotic,
    )


def is_plausible(study: Study, n_covered: int, n_experiments: int) -> bool:
    sides = "less" if study.may_overcover else "two-sided"
    return bool(stats.binomtest(n_covered, n_experiments, CONFIDENCE, sides).pvalue > THREE_SIGMA)


@click.command(help=__doc__)
@click.option("--experiments", type=click.IntRange(1), help="For each study.  [default: 400]")
@parallel.jobs_option
@checks.seed_option
@checks.quick_option
def main(experiments: int | None, jobs: int, seed: int, quick: bool) -> None:
    checks.silence_warnings()
    seeds = range(seed, seed + (experiments or (12 if quick else 400)))
    rows, passed = [], []
    for study in STUDIES[:1] if quick else STUDIES:
        toys, formula = np.sum(parallel.run_all(partial(covers, study), seeds, jobs), axis=0)
        passed.append(is_plausible(study, int(toys), len(seeds)))
        shares = [f"{covered / len(seeds):.1%}" for covered in (toys, formula)]
        name = study.simulate.__name__.replace("_", " ")
        rows.append([name, f"{study.true_signal:g}", *shares, checks.verdict(passed[-1])])
    noise = np.sqrt(CONFIDENCE * (1 - CONFIDENCE) / len(seeds))
    title = f"Coverage in {len(seeds)} experiments; the aim is {CONFIDENCE:.1%} ± {noise:.1%}"
    checks.show(title, ["", "true signal", "toys", "formula", ""], rows)
    checks.conclude(passed)


if __name__ == "__main__":
    main()
