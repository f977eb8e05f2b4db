"""The expected band: percentiles of the p-values that background toys would be given.

Its errors come from a Bayesian bootstrap. Arrays have one row a replica, and the first row is the
estimate itself.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._sampling.estimator import Toys, group_of_each, lowest_hit

_LEVELS = special.ndtr(np.linspace(-3, 3, 2048))  # the background's toys are binned at these
_FOLDS = _REPLICAS = 128  # more would give the errors to better than 10%, which nothing needs
_MULTIPLIERS = np.vstack(
    [np.ones(_FOLDS), np.random.default_rng(0).exponential(size=(_REPLICAS, _FOLDS))]
)


class Outcomes(NamedTuple):
    """What the background can lead to: one column a narrow range of the statistic."""

    probability: Floats
    clsb: Floats
    clb: Floats

    @classmethod
    def of(cls, signal: Toys, background: Toys) -> Self:
        if not (len(signal) and len(background)):
            return cls(*np.ones((3, _REPLICAS + 1, 1)))
        statistic, weight = background.statistic, np.exp(background.log_weight) + 1e-300
        quantiles = np.quantile(statistic, _LEVELS, weights=weight, method="inverted_cdf")
        edges = np.unique([statistic.min(), *quantiles])
        cells = _cell_probabilities(background, edges)
        # Beyond the last signal toy, CLs+b is at most what that one toy stands for.
        least = np.exp(signal.log_weight[signal.statistic.argmax()]) / len(signal)
        clsb = np.maximum(_tails_of(_cell_probabilities(signal, edges)), least)
        return cls(cells[:, 1:], clsb, np.maximum(_tails_of(cells), 1e-300))

    def percentiles(self, values: Floats) -> Floats:
        order = np.argsort(values, axis=1, kind="stable")
        below = np.cumsum(np.take_along_axis(self.probability, order, axis=1), axis=1)
        ranks = [(below < level * below[:, -1:]).sum(axis=1) for level in special.ndtr(BAND_SIGMAS)]
        return np.take_along_axis(np.take_along_axis(values, order, axis=1), np.transpose(ranks), 1)

    def band(self) -> Floats:
        """Of CLs."""
        return self.percentiles(np.minimum(self.clsb / self.clb, 1))


def outruns(background: Toys, signal: Toys) -> bool:
    """Whether the band reaches beyond the last signal toy."""
    weight = np.exp(background.log_weight)
    is_beyond = lowest_hit(background.statistic) > signal.statistic.max(initial=0)
    return bool(weight[is_beyond].sum() > special.ndtr(BAND_SIGMAS[0]) * weight.sum())


def _cell_probabilities(toys: Toys, edges: Floats) -> Floats:
    """Below the first of the ascending `edges`, then from each edge up to the next."""
    groups = group_of_each(toys)
    fold = (groups if len(groups) and groups[-1] >= 16 else np.arange(len(groups))) % _FOLDS
    cell, n_cells = np.searchsorted(lowest_hit(edges), toys.statistic, "right"), len(edges) + 1
    sums = np.bincount(fold * n_cells + cell, np.exp(toys.log_weight), _FOLDS * n_cells)
    sizes = _MULTIPLIERS @ np.bincount(fold, minlength=_FOLDS)
    return np.asarray(_MULTIPLIERS @ sums.reshape(_FOLDS, -1) / np.maximum(sizes, 1e-9)[:, None])


def _tails_of(cells: Floats) -> Floats:
    """The probability from each edge up, taken from whichever side is the smaller."""
    above, below = np.cumsum(cells[:, :0:-1], axis=1)[:, ::-1], np.cumsum(cells[:, :-1], axis=1)
    return np.where((above < 0.5) | (below > 0.5), np.minimum(above, 1), 1 - below)
