"""Dictionaries over hidden parameters, with an entry in each lobe of the tail."""

import math
from itertools import product

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.dictionary import Dictionary, placed, spread
from pyhf_pvalues._inference.excursions import DISTANCE, NO_EFFECT, Excursions, Way
from pyhf_pvalues._inference.tangents import unit

_ALIKE = 0.97  # the cosine between two lobes with no room for a valley between them
_VALLEY_MARGIN = 2.5 * DISTANCE  # in D: about 1.2σ in a lobe's excess
_MOST_LOBES = 8192
_FIRST_SHARES = np.linspace(0, 1, 33) ** 1.1  # uneven, to keep out of step with any period
_HALVINGS = 36


def map_lobes(excursions: Excursions, hidden: Integers, way: Way) -> tuple[Dictionary, bool]:
    """A grid that is fine where the lobes change fast, and whether it could be fine enough."""
    tangent, landscape = excursions.tangent, excursions.tangent.landscape
    axes = [_axis(excursions, hidden, axis, way) for axis in range(len(hidden))]
    is_resolved = math.prod(map(len, axes)) < _MOST_LOBES
    while math.prod(map(len, axes)) > _MOST_LOBES:
        longest = int(np.argmax([len(axis) for axis in axes]))
        axes[longest] = axes[longest][::2]
    bases = placed(landscape, tangent.point, hidden, np.array(list(product(*axes))))
    points, moves = excursions.go(bases, way)
    # The other parameters take up what they can, as they will in a fit.
    others = np.setdiff1d(landscape.free, [*hidden, way.column])
    points[:, others] -= moves @ np.linalg.pinv(tangent.slopes[others])
    layout = np.array(list(np.ndindex(*map(len, axes))), dtype=float)
    points = points.clip(landscape.lower, landscape.upper)
    return Dictionary.of(landscape, points, layout, _VALLEY_MARGIN), is_resolved


def _axis(excursions: Excursions, hidden: Integers, axis: int, way: Way) -> Floats:
    """Shares of one parameter's range: halve each gap until the lobes at its ends are alike."""
    landscape, anchor = excursions.tangent.landscape, excursions.tangent.point
    column = hidden[axis]
    lines = spread(landscape, anchor, hidden, 4 if len(hidden) > 1 else 1)[0]

    def directions(shares: Floats) -> Floats:
        """By share, line and observable; 0 where there is no lobe."""
        values = placed(landscape, anchor, hidden[[axis]], shares[:, None])[:, column]
        bases = np.tile(lines, (len(shares), 1))
        bases[:, column] = np.repeat(values, len(lines))
        across = excursions.across(excursions.go(bases, way)[1])
        across[np.linalg.norm(across, axis=1) < NO_EFFECT] = 0
        return unit(across).reshape(len(shares), len(lines), -1)

    is_endless = np.isinf([landscape.lower[column], landscape.upper[column]])
    shares = _FIRST_SHARES[int(is_endless[0]) : len(_FIRST_SHARES) - int(is_endless[1])]
    found = directions(shares)
    for _ in range(_HALVINGS):
        gaps = np.flatnonzero(~_are_alike(found[:-1], found[1:]))
        if not len(gaps) or len(shares) > 2 * _MOST_LOBES:
            break
        middles = (shares[gaps] + shares[gaps + 1]) / 2
        shares = np.insert(shares, gaps + 1, middles)
        found = np.insert(found, gaps + 1, directions(middles), axis=0)
    return _thinned(shares, found)


def _thinned(shares: Floats, directions: Floats) -> Floats:
    """The middle one of each run of like lobes. A parameter that only scales them needs no more."""
    firsts = [0]
    for index in range(1, len(shares)):
        if not _are_alike(directions[firsts[-1]], directions[index]):
            firsts.append(index)
    runs = np.split(shares, firsts[1:])
    return np.array([run[np.abs(run - (run[0] + run[-1]) / 2).argmin()] for run in runs])


def _are_alike(first: Floats, second: Floats) -> Mask:
    return np.asarray((((first - second) ** 2).sum(axis=-1) < 2 * (1 - _ALIKE)).all(axis=-1))
