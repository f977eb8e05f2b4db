"""The expected band: percentiles of the p-values that background toys would be given.

Arrays have one row a replica of the bootstrap.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._sampling.estimator import Toys, lowest_hit
from pyhf_pvalues._sampling.resampling import REPLICAS, cell_probabilities, tails_of

_LEVELS = special.ndtr(np.linspace(-3, 3, 2048))  # the background's toys are binned at these


class Outcomes(NamedTuple):
    """What the background can lead to: one column a narrow range of the statistic."""

    probability: Floats
    clsb: Floats
    clb: Floats

    @classmethod
    def of(cls, signal: Toys, background: Toys) -> Self:
        if not (len(signal) and len(background)):
            return cls(*np.ones((3, REPLICAS + 1, 1)))
        statistic, weight = background.statistic, np.exp(background.log_weight) + 1e-300
        quantiles = np.quantile(statistic, _LEVELS, weights=weight, method="inverted_cdf")
        edges = np.unique([statistic.min(), *quantiles])
        cells = cell_probabilities(background, edges)
        # Beyond the last signal toy, CLs+b is at most what that one toy stands for.
        least = np.exp(signal.log_weight[signal.statistic.argmax()]) / len(signal)
        clsb = np.maximum(tails_of(cell_probabilities(signal, edges)), least)
        return cls(cells[:, 1:], clsb, np.maximum(tails_of(cells), 1e-300))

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
