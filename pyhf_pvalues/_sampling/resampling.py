"""The bootstrap, for the errors of what is no plain tail: bands, limits and intervals.

Arrays have one row a replica, and the first row is the estimate itself. All sets of toys are
resampled alike, so that errors come out right where sets share their random numbers.
"""

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.estimator import Tail, Toys, group_of_each, lowest_hit

_FOLDS = 128
REPLICAS = 128
_MULTIPLIERS = np.vstack(
    [np.ones(_FOLDS), np.random.default_rng(0).exponential(size=(REPLICAS, _FOLDS))]
)


def cell_probabilities(toys: Toys, edges: Floats) -> Floats:
    """Below the first of the ascending `edges`, then from each edge up to the next."""
    groups = group_of_each(toys)
    fold = (groups if len(groups) and groups[-1] >= 16 else np.arange(len(groups))) % _FOLDS
    cell, n_cells = np.searchsorted(lowest_hit(edges), toys.statistic, "right"), len(edges) + 1
    sums = np.bincount(fold * n_cells + cell, np.exp(toys.log_weight), _FOLDS * n_cells)
    sizes = _MULTIPLIERS @ np.bincount(fold, minlength=_FOLDS)
    return np.asarray(_MULTIPLIERS @ sums.reshape(_FOLDS, -1) / np.maximum(sizes, 1e-9)[:, None])


def tails_of(cells: Floats) -> Floats:
    """The probability from each edge up, taken from whichever side is the smaller."""
    above, below = np.cumsum(cells[:, :0:-1], axis=1)[:, ::-1], np.cumsum(cells[:, :-1], axis=1)
    return np.where((above < 0.5) | (below > 0.5), np.minimum(above, 1), 1 - below)


def log_tail_replicas(toys: Toys, threshold: float, tail: Tail) -> Floats:
    """Replicas of ln p, about the `tail` that was estimated from these toys."""
    tails = tails_of(cell_probabilities(toys, np.array([threshold])))[:, 0] + 1e-300
    return np.asarray(tail.log_p + np.log(tails / tails[0]))
