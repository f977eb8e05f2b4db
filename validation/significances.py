"""The errors of expected and global significances, as pulls against exact answers over many seeds.

python -m validation.significances
"""

from collections.abc import Callable
from functools import partial

import click
import numpy as np
from scipy import stats

import pyhf_pvalues as pv
from validation.checks import conclude, quick_option, show, silence_warnings, verdict

SIGMAS = np.arange(-2, 3)
STRENGTH = {"mu": pv.Parameter(1.0, (0, 100))}

Study = Callable[..., tuple[np.ndarray, bool]]
"""From the options of one run, its pulls and whether it was precise."""


def pulls(values, errors, right) -> np.ndarray:
    return np.atleast_1d(np.subtract(values, right) / np.maximum(errors, 1e-12))


def expected_gaussian(signal: float, **options) -> tuple[np.ndarray, bool]:
    model = pv.Model(lambda mu: [mu], STRENGTH, [pv.Gaussian("x", 0, 1)], poi="mu")
    result = pv.expected_significance(model, signal, **options)
    return pulls(result.expected, result.expected_error, signal + SIGMAS), result.precise


def expected_count(signal: float, background: float, **options) -> tuple[np.ndarray, bool]:
    model = pv.Model(lambda mu: [mu + background], STRENGTH, [pv.Poisson("n", 0)], poi="mu")
    result = pv.expected_significance(model, signal, **options)
    n = stats.poisson.ppf(stats.norm.cdf(SIGMAS), signal + background)
    right = stats.norm.isf(stats.poisson.sf(n - 1, background))
    return pulls(result.expected, result.expected_error, right), result.precise


def best_of_gaussians(n_bins: int, excess: float, **options) -> tuple[np.ndarray, bool]:
    """Each signal has a bin of its own, so that the statistics are independent."""
    inputs = [pv.Gaussian(f"x{at}", excess * (at == 0), 1) for at in range(n_bins)]
    models = {
        f"bin {at}": pv.Model(
            lambda mu, row=row: [mu * each for each in row], STRENGTH, inputs, poi="mu"
        )
        for at, row in enumerate(np.eye(n_bins))
    }
    result = pv.global_discovery(models, **options)
    right = -np.expm1(n_bins * stats.norm.logcdf(excess))
    return pulls(result.p, result.p_error, right), result.precise


STUDIES: dict[str, Study] = {
    "expected, Gaussian, 3σ": partial(expected_gaussian, 3.0),
    "expected, Gaussian, 10σ": partial(expected_gaussian, 10.0),
    "expected, 5 on 0.5": partial(expected_count, 5.0, 0.5),
    "expected, 30 on 20": partial(expected_count, 30.0, 20.0),
    "global, 3 bins, 2σ": partial(best_of_gaussians, 3, 2.0),
    "global, 8 bins, 5σ": partial(best_of_gaussians, 8, 5.0),
}


@click.command(help=__doc__)
@click.option("--seeds", default=100, show_default=True)
@click.option("--rtol", default=0.03, show_default=True)
@quick_option
def main(seeds: int, rtol: float, quick: bool) -> None:
    silence_warnings()
    seeds, rows, passed = 2 if quick else seeds, [], []
    for name, study in STUDIES.items():
        found, precise = zip(
            *(study(seed=s, rtol=rtol, workers=1) for s in range(seeds)), strict=True
        )
        found = np.array(found)
        bias, width = np.abs(found.mean(axis=0)).max(), found.std(axis=0).max()
        largest, slack = np.abs(found).max(), 3 / np.sqrt(seeds)
        passed.append(bias < 0.3 + slack and width < 1.1 + slack and largest < 5)
        cells = f"{sum(precise)} of {seeds}", f"{bias:.2f}", f"{width:.2f}", f"{largest:.1f}"
        rows.append([name, *cells, verdict(passed[-1])])
    show(
        "Pulls: the worst of a band's five", ["", "precise", "|mean|", "width", "largest", ""], rows
    )
    conclude(passed)


if __name__ == "__main__":
    main()
