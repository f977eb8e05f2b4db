"""How the time per toy and the memory grow with the number of bins.

python -m validation.growth
"""

import resource
import sys
import time
from typing import Any

import click
import numpy as np

import pyhf_pvalues as pv
from validation.benchmark import time_package
from validation.checks import conclude, quick_option, show, silence_warnings

N_SYSTEMATICS = 100
MOST_GROWTH = 15.0
MOST_GIGABYTES = 2.0


def workspace(n_bins: int, n_systematics: int) -> dict[str, Any]:
    """An invented peak on three falling backgrounds, with a statistical parameter in each bin.

    Every systematic changes the shape and the normalisation of every background.
    """
    rng, x = np.random.default_rng(0), np.linspace(0, 1, n_bins)
    backgrounds = [200 * np.exp(-slope * x) for slope in (1, 2, 4)]
    peak = np.exp(-(((x - 0.5) / 0.05) ** 2)) * 50 / np.sqrt(n_bins)
    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [{"name": "signal", "data": peak.tolist(), "modifiers": [strength]}]
    for index, nominal in enumerate(backgrounds):
        modifiers = [{"name": "stat", "type": "staterror", "data": (0.05 * nominal).tolist()}]
        for number in range(n_systematics):
            ripple = np.cos(rng.uniform(0, 30) * x + rng.uniform(0, 2 * np.pi))
            modifiers += _systematic(f"syst{number}", nominal, 0.02 * ripple, rng.normal(0, 0.01))
        samples.append({"name": f"b{index}", "data": nominal.tolist(), "modifiers": modifiers})
    return {
        "channels": [{"name": "spectrum", "samples": samples}],
        "observations": [{"name": "spectrum", "data": rng.poisson(sum(backgrounds)).tolist()}],
        "measurements": [{"name": "growth", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def _systematic(name: str, nominal: Any, shift: Any, scaling: float) -> list[dict[str, Any]]:
    high, low = nominal * (1 + shift), nominal * (1 - 0.9 * shift)
    shape = {"hi_data": high.tolist(), "lo_data": low.tolist()}
    return [
        {"name": name, "type": "histosys", "data": shape},
        {"name": name, "type": "normsys", "data": {"hi": 1 + scaling, "lo": 1 - scaling}},
    ]


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


@click.command(help=__doc__)
@quick_option
def main(quick: bool) -> None:
    silence_warnings()
    sizes, n_systematics = ((20, 200), 10) if quick else ((200, 2000), N_SYSTEMATICS)
    rows, timings = [], []
    for n_bins in sizes:
        document, begun = workspace(n_bins, n_systematics), time.process_time()
        model = pv.from_pyhf(document)
        loading = time.process_time() - begun
        timings.append(timing := time_package(model, n_toys=2000))
        figures = f"{loading:.2f}", f"{1e3 * timing.seconds:.3g}", f"{peak_gigabytes():.2f}"
        rows.append([str(n_bins), *figures, f"{timing.n_failed} of {timing.n_toys}"])
    show("Growth", ["bins", "s to load", "ms per toy", "peak GB", "failed toys"], rows)
    growth = timings[1].seconds / timings[0].seconds
    click.echo(f"Ten times the bins take {growth:.1f} times as long per toy.")
    if not quick:
        conclude([growth <= MOST_GROWTH, peak_gigabytes() < MOST_GIGABYTES])


if __name__ == "__main__":
    main()
