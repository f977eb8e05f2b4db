"""CPU time of a limit with its band, and of an interval, in calls of pyhf's asymptotic hypotest.

python -m validation.limit_speed [WORKSPACE]...

Both have one core. pyhf has JAX, and its time is that of calls after the one that compiles. Where
X.patchset.json lies beside X.json, its first signal is used.
"""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import click
import pyhf

import pyhf_pvalues as pv
from validation.benchmark import EXAMPLES, jax_on_one_core, read_workspace
from validation.checks import quick_option, show, silence_warnings


def time_toys(test: Callable[..., Any], model: pv.Model, n_seeds: int) -> tuple[float, list[Any]]:
    """The median time, set-up and pilot included, and the results."""
    options = {"workers": 1, "progress": False}
    test(model, rtol=0.3, seed=0, **options)  # compiles the fit, or loads it from the cache
    times, results = [], []
    for seed in range(1, n_seeds + 1):
        begun = time.process_time()
        results.append(test(model, rtol=0.02, seed=seed, **options))
        times.append(time.process_time() - begun)
    return median(times), results


def time_hypotest(workspace: Any, values: list[float]) -> float:
    """The mean over these values of the parameter, as a limit's root finder would try them."""
    pdf = workspace.model(validate=False)
    data = workspace.data(pdf)
    values = [min(each, pdf.config.suggested_bounds()[pdf.config.poi_index][1]) for each in values]
    pyhf.infer.hypotest(values[0], data, pdf, return_expected_set=True)
    begun = time.process_time()
    for value in values:
        pyhf.infer.hypotest(value, data, pdf, return_expected_set=True)
    return (time.process_time() - begun) / len(values)


@click.command(help=__doc__)
@click.argument("paths", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--seeds", default=5, show_default=True, help="Runs of each test.")
@quick_option
def main(paths: tuple[Path, ...], seeds: int, quick: bool) -> None:
    silence_warnings()
    logging.getLogger("pyhf").setLevel(logging.CRITICAL)
    rows = []
    for path in paths or [EXAMPLES / "demo_workspace.json"]:
        workspace = read_workspace(path)
        model = pv.from_pyhf(workspace)
        timings = [
            time_toys(test, model, 1 if quick else seeds) for test in (pv.upper_limit, pv.interval)
        ]
        limit = timings[0][1][0]
        with jax_on_one_core():
            call = time_hypotest(workspace, [limit.limit_asymptotic, *limit.expected_asymptotic])
        for seconds, results in timings:
            precise = f"{sum(each.precise for each in results)} of {len(results)}"
            most = max(each.n_toys for each in results)
            figures = f"{most:,}", f"{seconds:.2f}", f"{call:.3f}", f"{seconds / call:.1f}"
            rows.append([path.stem, results[0].test, precise, *figures])
    headers = ["workspace", "test", "precise", "most toys", "seconds", "hypotest, s", "in calls"]
    show("CPU time at rtol = 0.02", headers, rows)


if __name__ == "__main__":
    main()
