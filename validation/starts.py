"""Whether local minima bias a discovery: p beside that from the best of eleven starts.

python -m validation.starts [WORKSPACE] [--observed CHANNEL=N,N,...]

Both are from the same weighted toys, so this script reaches into the package's private parts.
"""

import tempfile
from pathlib import Path

import click
import numpy as np

import pyhf_pvalues as pv
from pyhf_pvalues._fitting.global_fit import scattered
from pyhf_pvalues._runfile.run_file import RunFile
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio
from validation.benchmark import model_options, read_model
from validation.checks import conclude, quick_option, show, silence_warnings

MORE_STARTS = 10
MOST_BIAS = 0.01


@click.command(help=__doc__)
@model_options
@click.option("--toys", default=10_000, show_default=True)
@quick_option
def main(path: Path, observed: tuple[str, ...], toys: int, quick: bool) -> None:
    silence_warnings()
    model, toys = read_model(path, observed), 1000 if quick else toys
    with tempfile.TemporaryDirectory() as folder:
        result = pv.discovery(model, rtol=0.05 if quick else 0.01, seed=1, save=Path(folder, "run"))
        record = RunFile(Path(folder, "run")).ledger_to_resume().streams["null"]
    alternative = model.bound({model.poi: (0, model.parameters[model.poi].bounds[1])})
    comparison = ModelRatio(alternative.fix({model.poi: 0}), alternative, None)
    experiment = comparison.experiment(comparison.null.optimum.point).with_starts(record.starts)

    rng = np.random.default_rng(2)
    data, log_weight = record.proposal.draw(experiment.space, rng, toys)
    measured, deviances, first = experiment._measured(data), [], None
    for fitter, starts, _ in experiment._sides:
        best = fitter.minimise(measured, starts, first)
        for _ in range(MORE_STARTS):
            fitter.improve(best, measured, np.arange(toys), scattered(fitter, best.points, rng))
        deviances.append(best.deviance)
        first = best.points
    statistics = experiment.evaluate(data, False).statistic, deviances[0] - deviances[1]
    own, best_p = (np.mean(np.exp(log_weight) * (each >= result.threshold)) for each in statistics)
    moved = np.mean(np.abs(statistics[0] - statistics[1]) > 0.01)
    cells = [f"{own:.4g}", f"{best_p:.4g}", f"{own / best_p - 1:+.2%}", f"{moved:.2%}"]
    show(path.stem, ["p", "best of 11", "bias", "toys off by over 0.01"], [cells])
    conclude([abs(own / best_p - 1) <= MOST_BIAS])


if __name__ == "__main__":
    main()
