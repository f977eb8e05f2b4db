"""CPU time per toy (the two fits of q̃ at μ = 1, one thread), beside pyhf with JAX.

python -m validation.benchmark [WORKSPACE]...

Where X.patchset.json lies beside X.json, its first signal is used.
"""

import contextlib
import json
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import click
import numpy as np
import pyhf

import pyhf_pvalues as pv
from pyhf_pvalues._errors import MissingExtraError
from validation.checks import quick_option, show, silence_warnings

EXAMPLES = Path(__file__).parents[1] / "examples"


class Timing(NamedTuple):
    seconds: float
    """Per toy."""
    n_toys: int
    n_failed: int

    @property
    def cells(self) -> list[str]:
        return [f"{1e3 * self.seconds:.4g}", f"{self.n_failed} of {self.n_toys}"]


def read_workspace(path: Path) -> Any:
    workspace = pyhf.Workspace(json.loads(path.read_text()), validate=False)
    if (patchset := path.with_suffix(".patchset.json")).exists():
        signal = pyhf.PatchSet(json.loads(patchset.read_text())).patches[0]
        return pyhf.Workspace(signal.apply(dict(workspace)), validate=False)
    return workspace


def read_model(path: Path, observed: tuple[str, ...]) -> pv.Model:
    pairs = (each.split("=") for each in observed)
    counts = {channel: list(map(float, values.split(","))) for channel, values in pairs}
    return pv.from_pyhf(read_workspace(path)).observe(counts)


def model_options(command: Any) -> Any:
    """The arguments of `read_model`."""
    file = click.Path(exists=True, dir_okay=False, path_type=Path)
    command = click.option("--observed", multiple=True, metavar="CHANNEL=N,N,...")(command)
    return click.argument("path", type=file, default=EXAMPLES / "demo_workspace.json")(command)


def time_package(model: pv.Model, n_toys: int) -> Timing:
    """What `n_toys` more plain toys add to an exclusion test, their sampling included."""
    _exclusion(model, 256)  # compiles the fit, or loads it from the cache
    (few, short), (many, long) = _exclusion(model, 256), _exclusion(model, 256 + n_toys)
    return Timing((long - short) / (many.n_toys - few.n_toys), many.n_toys, many.n_failed)


def _exclusion(model: pv.Model, n_toys: int) -> tuple[pv.Exclusion, float]:
    begun = time.process_time()
    result = pv.exclusion(
        model, method="plain", workers=1, max_toys=n_toys, rtol=1e-6, seed=1, progress=False
    )
    return result, time.process_time() - begun


def time_pyhf(workspace: Any, seconds: float) -> Timing:
    """Only the fits count, after JAX has compiled them. Toys alternate between μ = 1 and 0."""
    pdf, rng = workspace.model(validate=False), np.random.default_rng(1)
    data, config = workspace.data(pdf), pdf.config
    settings = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    truths = [pyhf.infer.mle.fixed_poi_fit(mu, data, pdf) for mu in (1.0, 0.0)]
    pyhf.infer.test_statistics.qmu_tilde(1.0, data, pdf, *settings)
    spent, n_toys, n_failed = 0.0, 0, 0
    while spent < seconds or n_toys % 2:
        toy = _draw(pdf, truths[n_toys % 2], rng)
        begun = time.process_time()
        try:
            pyhf.infer.test_statistics.qmu_tilde(1.0, toy, pdf, *settings)
        except pyhf.exceptions.FailedMinimization:
            n_failed += 1
        spent, n_toys = spent + time.process_time() - begun, n_toys + 1
    return Timing(spent / n_toys, n_toys, n_failed)


def _draw(pdf: Any, truth: Any, rng: np.random.Generator) -> Any:
    means = np.asarray(pdf.expected_data(truth))
    sigmas = [0.0] * pdf.config.nmaindata  # 0 stands for a count
    for group in map(pdf.config.param_set, pdf.config.auxdata_order):
        sigmas += group.width() if group.pdf_type == "normal" else [0.0] * group.n_parameters
    toy = np.where(sigmas, rng.normal(means, sigmas), rng.poisson(np.maximum(means, 0)))
    return pyhf.tensorlib.astensor(toy)


@contextlib.contextmanager
def jax_on_one_core() -> Iterator[None]:
    """The threads that JAX starts would otherwise add their idle spinning to its time."""
    backend = pyhf.get_backend()
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        if cores:
            os.sched_setaffinity(0, {max(cores)})
        try:
            pyhf.set_backend("jax")
        except pyhf.exceptions.ImportBackendError:
            raise click.ClickException(str(MissingExtraError("This script", "benchmark"))) from None
        yield
    finally:
        pyhf.set_backend(*backend)
        if cores:
            os.sched_setaffinity(0, cores)


@click.command(help=__doc__)
@click.argument("paths", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--toys", default=20_000, show_default=True, help="For this package.")
@click.option("--seconds", default=10.0, show_default=True, help="For pyhf, on each workspace.")
@quick_option
def main(paths: tuple[Path, ...], toys: int, seconds: float, quick: bool) -> None:
    silence_warnings()
    logging.getLogger("pyhf").setLevel(logging.CRITICAL)  # its failed fits are counted instead
    toys, seconds = (2000, 0.1) if quick else (toys, seconds)
    rows, ratios = [], []
    for path in paths or sorted(EXAMPLES.glob("*.json")):
        if path.name.endswith(".patchset.json"):
            continue
        workspace = read_workspace(path)
        ours = time_package(pv.from_pyhf(workspace), toys)
        with jax_on_one_core():
            theirs = time_pyhf(workspace, seconds)
        ratios.append(theirs.seconds / ours.seconds)
        rows.append([path.stem, *theirs.cells, *ours.cells, f"{ratios[-1]:.0f}"])
    if not ratios:
        raise click.ClickException("There is no workspace to time.")
    headers = ["workspace", "pyhf, JAX", "failed", "pyhf_pvalues", "failed", "ratio"]
    show("CPU milliseconds per toy", headers, rows)
    click.echo(f"Geometric mean of the ratios: {geometric_mean(ratios):.0f}")


if __name__ == "__main__":
    main()
