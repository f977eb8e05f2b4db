"""Writes the sample run files, which every later version must still load and extend.

Run `python -m tests.inference.run_file_samples` from the root of the checkout. Once a version of
the format is released, its samples stay as they are, and a new version adds its own.
"""

from functools import partial
from pathlib import Path

import pyhf_pvalues as pv
from pyhf_pvalues._runfile.container import VERSION
from tests.inference.calls import compare, counting, gaussian, linear, quietly

FOLDER = Path(__file__).with_name("run_files")
SAMPLES = {
    "thinned": partial(pv.discovery, counting()),
    "vegas": partial(compare, gaussian(linear), method="vegas", threshold=1),
    "exclusion": partial(pv.exclusion, counting((4, 5))),
    "limit": partial(pv.upper_limit, gaussian(linear)),
    "interval": partial(pv.interval, gaussian(linear)),
}
_SIGNALS = {"a": counting((4, 5)), "b": counting((4, 5), signal=(1.0, 7.0))}
_SEARCH = Path(__file__).parents[2] / "examples/search/discovery.json"
SINCE_FORMAT_2 = {
    "region": partial(pv.region, gaussian(linear), {"a": [2.5, 4], "b": [0, 1]}),
    "supremum": partial(compare, gaussian(linear).bound(b=(-1, 1)), nuisances="supremum"),
    "grid": partial(pv.exclusion_grid, _SIGNALS),
    "table": partial(pv.model_independent, _SEARCH, ["CR"]),
    "expected": partial(pv.expected_significance, counting()),
    "global": partial(pv.global_discovery, _SIGNALS),
    "coverage": partial(pv.coverage, gaussian(linear), {"a": 1, "b": 0}),
}

if __name__ == "__main__":
    for name, test in (SAMPLES | SINCE_FORMAT_2).items():
        path = FOLDER / f"{name}.v{VERSION}.npz"
        path.unlink(missing_ok=True)
        max_toys = (
            1500 if name in ("limit", "interval", "coverage", "expected") else None
        )  # small files
        quietly(test, rtol=0.3, seed=1, workers=1, max_toys=max_toys, save=path)
