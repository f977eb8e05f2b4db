"""The expected band: percentiles of the CLs values that background toys would be given."""

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._formulae import BAND_SIGMAS
from pyhf_pvalues._sampling.resampling import REPLICAS, cell_probabilities, tails_of
from pyhf_pvalues._sampling.toys import Toys

_LEVELS = special.ndtr(np.linspace(-3, 3, 2048))  # the background's toys are binned at these


def band_replicas(signal: Toys, background: Toys) -> Floats:
    """By replica and point of the band. With no toys, every CLs is 1."""
    if not (len(signal) and len(background)):
        return np.ones((REPLICAS + 1, len(BAND_SIGMAS)))
    statistic, weight = background.statistic, np.exp(background.log_weight) + 1e-300
    quantiles = np.quantile(statistic, _LEVELS, weights=weight, method="inverted_cdf")
    edges = np.unique([statistic.min(), *quantiles])
    cells = cell_probabilities(background, edges)
    # Beyond the last signal toy, CLs+b is at most what that one toy stands for.
    least = np.exp(signal.log_weight[signal.statistic.argmax()]) / len(signal)
    clsb = np.maximum(tails_of(cell_probabilities(signal, edges)), least)
    cls = np.minimum(clsb / np.maximum(tails_of(cells), 1e-300), 1)
    order = np.argsort(cls, axis=1, kind="stable")
    below = np.cumsum(np.take_along_axis(cells[:, 1:], order, axis=1), axis=1)
    ranks = [(below < level * below[:, -1:]).sum(axis=1) for level in special.ndtr(BAND_SIGMAS)]
    return np.take_along_axis(np.take_along_axis(cls, order, axis=1), np.transpose(ranks), axis=1)


def outruns(background: Toys, signal: Toys) -> bool:
    """Whether the band reaches beyond the last signal toy."""
    weight, is_beyond = (
        np.exp(background.log_weight),
        background.statistic > signal.statistic.max(initial=0) + 1e-4,
    )
    return bool(weight[is_beyond].sum() > special.ndtr(BAND_SIGMAS[0]) * weight.sum())
