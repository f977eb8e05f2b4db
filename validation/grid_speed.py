"""CPU time per signal of a grid from toys, loading included, beside pyhf's asymptotic hypotest.

python -m validation.grid_speed BACKGROUND PATCHSET

Both have one core. pyhf has JAX, and its time is that of calls after the one that compiles.
"""

import gzip
import json
import logging
import math
import resource
import time
from pathlib import Path
from statistics import mean

import click
import pyhf

import pyhf_pvalues as pv
from validation.benchmark import jax_on_one_core
from validation.checks import seed_option, show, silence_warnings

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def read_json(path: Path) -> dict:
    return json.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))


def time_pyhf(background: dict, patch: list) -> float:
    workspace = pyhf.Workspace(background, validate=False)
    pdf = workspace.model(patches=[patch], validate=False)
    data = workspace.data(pdf)
    pyhf.infer.hypotest(1.0, data, pdf, return_expected_set=True)
    begun = time.process_time()
    pyhf.infer.hypotest(1.0, data, pdf, return_expected_set=True)
    return time.process_time() - begun


def mean_time_of_pyhf(background: Path, patchset: Path, n_signals: int) -> float:
    patches = [each["patch"] for each in read_json(patchset)["patches"]]
    chosen = [patches[(2 * at + 1) * len(patches) // (2 * n_signals)] for at in range(n_signals)]
    with jax_on_one_core():
        return mean(time_pyhf(read_json(background), patch) for patch in chosen)


@click.command(help=__doc__)
@click.argument("background", type=FILE)
@click.argument("patchset", type=FILE)
@click.option("--every", default=1, show_default=True, help="Take only every nth signal.")
@click.option(
    "--pyhf-signals",
    type=click.IntRange(0),
    default=3,
    show_default=True,
    help="How many pyhf is timed on. JAX takes a minute to compile each.",
)
@click.option("--save", type=click.Path(path_type=Path), help="A new file, for the grid.")
@seed_option
def main(background: Path, patchset: Path, every: int, pyhf_signals: int, **options) -> None:
    if options["save"] and options["save"].exists():
        raise click.UsageError("A resumed run cannot be timed. Save to a new file.")
    silence_warnings()
    logging.getLogger("pyhf").setLevel(logging.CRITICAL)
    begun = time.process_time()
    signals = pv.signals(background, patchset)
    reading = (time.process_time() - begun) / len(signals)
    pv.exclusion_grid(signals.only(list(signals)[:1]), workers=1)  # compiles, or reads the cache
    begun = time.process_time()
    grid = pv.exclusion_grid(signals.only(list(signals)[::every]), workers=1, **options)
    ours = reading + (time.process_time() - begun) / len(grid.coordinates)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    theirs = mean_time_of_pyhf(background, patchset, pyhf_signals) if pyhf_signals else math.nan
    n_precise = sum(each.precise for each in grid.results.values())
    row = [f"{n_precise} of {len(grid.coordinates)}", f"{grid.n_toys / len(grid.results):.0f}"]
    row += [f"{megabytes:.0f}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]
    headers = ["precise", "toys", "peak MB", "pyhf_pvalues", "pyhf, JAX", "ratio"]
    show("CPU seconds per signal", headers, [row])


if __name__ == "__main__":
    main()
