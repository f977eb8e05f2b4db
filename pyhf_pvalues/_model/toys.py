"""Toys that each have a prediction of their own, as those of the hybrid and of coverage do."""

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._model.counts import FEW_EVENTS, _asymptotic_quantile
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.terms import PoissonTerm

_FARTHEST_Y = 37.0  # a tail probability underflows beyond it


def measured_at(inputs: InputFunction, truths: Floats, y: Floats) -> Floats:
    """The measured values that the normals `y` stand for, under the same row of `truths`.

    A count whose rate is negative has no events.
    """
    measured = np.empty_like(y)
    for term, columns in inputs.terms:
        draw = _counts if isinstance(term, PoissonTerm) else term.from_normal
        measured[:, columns] = draw(truths[:, columns], y[:, columns])
    return measured


def _counts(rates: Floats, y: Floats) -> Floats:
    """As `poisson_quantile`, which makes a table for each rate. Here a guess is corrected."""
    shape, rates, y = y.shape, rates.ravel(), y.ravel().clip(-_FARTHEST_Y, _FARTHEST_Y)
    counts = np.where(rates > 1e-30, _asymptotic_quantile(rates, y), 0)

    def is_enough(events: Floats, rate: Floats, y: Floats) -> Mask:
        """P(N ≤ events) ≥ Φ(y), judged in the smaller tail."""
        tail, is_high = special.ndtr(-np.abs(y)), y > 0
        enough = np.empty(len(y), bool)
        enough[is_high] = special.pdtrc(events[is_high], rate[is_high]) <= tail[is_high]
        enough[~is_high] = special.pdtr(events[~is_high], rate[~is_high]) >= tail[~is_high]
        return enough & (events >= 0)

    few = rows = np.flatnonzero((rates > 1e-30) & (rates <= FEW_EVENTS))
    while len(rows := rows[~is_enough(counts[rows], rates[rows], y[rows])]):
        counts[rows] += 1
    while len(few := few[is_enough(counts[few] - 1, rates[few], y[few])]):
        counts[few] -= 1
    return counts.reshape(shape)
