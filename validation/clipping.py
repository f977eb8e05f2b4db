"""How often the fits of toys fail, or miss their minimum, at the kinks of clipped yields.

python -m validation.clipping WORKSPACE CHANNEL [--without CHANNEL] [--events N]

The signal is so many events in the one-bin CHANNEL. Toys come from the fits with and without it,
and those of an exclusion are fitted twice. This script reaches into the package's private parts.
"""

from pathlib import Path

import click
import numpy as np

from pyhf_pvalues._fitting.global_fit import scattered
from pyhf_pvalues._formats.counting import counting_experiment
from pyhf_pvalues._model.toys import measured_at
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from validation.checks import conclude, seed_option, show, verdict

MORE_STARTS = 6
MISS = 0.01
"""In D."""
MOST_FAILURES = 1e-3


def study(tested: Hypothesis, truth: Hypothesis, n_toys: int, seed: int) -> tuple[int, int, int]:
    """The numbers of fits that do not converge, that miss at all, and that miss by over 1."""
    rng, fitter = np.random.default_rng(seed), tested.fitter
    expected = np.tile(truth.optimum.predicted, (n_toys, 1))
    toys = measured_at(fitter.landscape.inputs, expected, rng.normal(size=expected.shape))
    found = fitter.minimise(toys, tested.optimum.starts)
    best = found.take(np.arange(n_toys))
    for _ in range(MORE_STARTS):
        fitter.improve(best, toys, np.arange(n_toys), scattered(fitter, best.points, rng))
    missed = found.deviance - best.deviance
    return int(np.sum(~found.converged)), int(np.sum(missed > MISS)), int(np.sum(missed > 1))


@click.command(help=__doc__)
@click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("channel")
@click.option("--without", multiple=True, help="Other signal regions, to be left out.")
@click.option("--events", default=10.0, show_default=True)
@click.option("--toys", default=2500, show_default=True, help="For each row.")
@seed_option
def main(path: Path, channel: str, without: tuple[str, ...], events: float, toys: int, seed: int):
    model = counting_experiment(path, channel, list(without), clip=True)
    models = model.fix(mu=0), model.fix(mu=events), model
    background, signal, free = (Hypothesis.of(each, None) for each in models)
    counts = {
        f"{source}, {fit}": study(tested, truth, toys, seed)
        for source, truth in {"background": background, "signal": signal}.items()
        for fit, tested in {"signal fixed": signal, "signal free": free}.items()
    }
    total = np.sum([*counts.values()], axis=0)
    passes = bool(total[0] < MOST_FAILURES * toys * len(counts))
    rows = [[name, str(toys), *map(str, each), ""] for name, each in counts.items()]
    rows.append(["all", str(toys * len(counts)), *map(str, total), verdict(passes)])
    headers = ["toys, fit", "fits", "failed", f"missed by over {MISS}", "by over 1", ""]
    show(f"Clipped fits: {path.name}", headers, rows)
    conclude([passes])


if __name__ == "__main__":
    main()
