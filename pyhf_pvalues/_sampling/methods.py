"""The sampling methods, by name."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pyhf_pvalues._sampling.boundary import Boundary, Guesses
from pyhf_pvalues._sampling.experiment import Density, Experiment, Goal, Probe
from pyhf_pvalues._sampling.guesses import Quadratic, Ripples
from pyhf_pvalues._sampling.mixture import Mixture, Normal
from pyhf_pvalues._sampling.thinning import Thinning
from pyhf_pvalues._sampling.tuning import tune_geometric
from pyhf_pvalues._sampling.vegas_map import VegasMap, tune_vegas

Tuner = Callable[[Experiment, Goal, Probe, np.random.Generator], Iterator[Density]]
"""Yields ever better densities than the null's own."""

TUNERS: dict[str, Tuner] = {
    "geometric": tune_geometric,
    "vegas": tune_vegas,
    "plain": lambda *_: iter(()),
    "_misaligned": partial(tune_vegas, is_aligned=False),  # only for the paper's tables
}

DENSITY_PARTS = (Boundary, Guesses, Mixture, Normal, Quadratic, Ripples, Thinning, VegasMap)
"""The data classes that densities are made of. Run files store them by their names and fields."""
