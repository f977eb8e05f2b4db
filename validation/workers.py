"""The wall time of one discovery run on one worker and on two, in turns.

python -m validation.workers [WORKSPACE] [--observed CHANNEL=N,N,...]
"""

import time
from pathlib import Path

import click

import pyhf_pvalues as pv
from validation.benchmark import model_options, read_model
from validation.checks import quick_option, show, silence_warnings


@click.command(help=__doc__)
@model_options
@click.option("--toys", default=120_000, show_default=True)
@click.option("--repeats", default=4, show_default=True)
@quick_option
def main(path: Path, observed: tuple[str, ...], toys: int, repeats: int, quick: bool) -> None:
    silence_warnings()
    model, (toys, repeats) = read_model(path, observed), (2000, 1) if quick else (toys, repeats)

    def seconds(workers: int, n_toys: int) -> float:
        begun = time.perf_counter()
        pv.discovery(model, rtol=1e-3, max_toys=n_toys, seed=1, workers=workers, progress=False)
        return time.perf_counter() - begun

    seconds(1, 500)  # compiles the fit, or loads it from the cache
    times = [(seconds(1, toys), seconds(2, toys)) for _ in range(repeats)]
    rows = [[f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"] for one, two in times]
    show(f"Seconds for {toys:,} toys", ["one worker", "two workers", "ratio"], rows)


if __name__ == "__main__":
    main()
