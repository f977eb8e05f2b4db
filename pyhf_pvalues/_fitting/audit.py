"""Checks a workspace's fits on the toys that make up p, and finds the starts that they lack.

The guard of a compiled theory moves one systematic at a time. Far in the tail, large ones can
open valleys that only several together reach, and the sampler seeks out the toys that miss them.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.fitter import Fitter
from pyhf_pvalues._fitting.global_fit import scattered
from pyhf_pvalues._fitting.lockstep import Minima

_RANDOM_STARTS = 4  # for each toy, and different for each
_CANDIDATES = 4
_MOST_NEW_STARTS = 4


class Audit(NamedTuple):
    starts: Floats
    """To be added."""
    bias: float
    """The relative change of p by the minima that are missed even with them."""


def audit(fitter: Fitter, toys: Floats, found: Minima, weight: Floats, tolerance: float) -> Audit:
    """`found` are the toys' fits as they stand, and `weight` their shares of p."""
    rows, rng = np.arange(len(toys)), np.random.default_rng(0)
    best, deviance = found.take(rows), found.deviance

    def bias(deviance: Floats) -> float:
        """A tail falls like exp(−S/2)."""
        with np.errstate(invalid="ignore"):
            return float(
                weight @ np.nan_to_num(-np.expm1(np.minimum(best.deviance - deviance, 0) / 2))
            )

    for _ in range(_RANDOM_STARTS):
        fitter.improve(best, toys, rows, scattered(fitter, found.points, rng))
    starts: list[Floats] = []
    while bias(deviance) > tolerance and len(starts) < _MOST_NEW_STARTS:
        # Where one toy found a better valley by luck, many others may have it too.
        with np.errstate(invalid="ignore"):
            harm = weight * np.nan_to_num(np.tanh(deviance - best.deviance))
        points = best.points[np.argsort(-harm)[:_CANDIDATES]]
        trials = [
            np.minimum(deviance, fitter.improve(best, toys, rows, x).deviance) for x in points
        ]
        chosen = int(np.argmin([bias(each) for each in trials]))
        if bias(deviance) - bias(trials[chosen]) < tolerance / 2:
            break
        starts.append(points[chosen])
        deviance = trials[chosen]
    return Audit(np.reshape(starts, (len(starts), len(fitter.fallback))), bias(deviance))
