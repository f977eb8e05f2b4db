"""The sampling methods, by name."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pyhf_pvalues._sampling.experiment import Experiment, Goal, Probe, Proposal
from pyhf_pvalues._sampling.tuning import tune_geometric
from pyhf_pvalues._sampling.vegas import tune_vegas

Tuner = Callable[[Experiment, Goal, Probe, np.random.Generator], Iterator[Proposal]]
"""Yields ever better densities than the null's own."""

TUNERS: dict[str, Tuner] = {
    "geometric": tune_geometric,
    "vegas": tune_vegas,
    "plain": lambda *_: iter(()),
    "_misaligned": partial(tune_vegas, is_aligned=False),  # only for the paper's tables
}
