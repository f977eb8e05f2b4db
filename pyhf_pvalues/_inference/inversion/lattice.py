"""The observed data's fits on a grid of one or two parameters, and the choice of such a grid."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._inference.inversion.construction import Node
from pyhf_pvalues._inference.inversion.orderings import FeldmanCousins
from pyhf_pvalues._inference.inversion.profile import Profile, Survey

_POINTS_PER_AXIS = {1: 61, 2: 25}  # by the number of axes: more draw finer lines, at more fits
_MARGIN = 0.8  # sigmas by which a chosen grid reaches beyond Wilks' widest region
_LONGEST_GAP = 1.0  # sigmas that a stretch with nothing to see counts for, in spacing the points


def chosen_axes(
    ordering: FeldmanCousins, given: Mapping[str, Floats | None]
) -> tuple[dict[str, Floats], list[Profile]]:
    """The values along each axis, and each parameter's own profile over its whole range."""
    axes, profiles = {}, []
    for (name, values), column in zip(given.items(), ordering.profile.columns, strict=True):
        best = ordering.profile.fits.points[ordering.profile.best]
        profile = Profile(ordering.best.fitter, [column], ordering.profile.measured, best)
        survey = ordering.survey(profile)
        survey.explore()
        profiles.append(profile)
        reach = ordering.radius + _MARGIN
        axes[name] = (
            _spaced(survey, reach, _POINTS_PER_AXIS[len(given)]) if values is None else values
        )
    return axes, profiles


def _spaced(survey: Survey, reach: float, n: int) -> Floats:
    """Evenly in sigmas, over the values that the profile leaves within reach."""
    rows = np.flatnonzero(survey.observed.roots() < reach)
    first, last = max(rows[0] - 1, 0), min(rows[-1] + 1, len(survey.values) - 1)
    values, lengths = survey.values[first : last + 1], survey.lengths()[first:last]
    # A little of the plain spacing fills the stretches where the prediction does not move.
    steps = np.minimum(lengths, _LONGEST_GAP) + np.diff(values) / np.ptp(values)
    path = np.append(0, np.cumsum(steps))
    n = int(np.clip(path[-1] / 0.4, n, 8 * n))
    return np.unique(np.interp(np.linspace(0, path[-1], n), path, values))


def fit_lattice(ordering: FeldmanCousins, axes: list[Floats], along: list[Profile]) -> list[Node]:
    """The nodes of the grid, the last axis fastest. Fits start from the profiles `along` it."""
    profile, shape = ordering.profile, tuple(map(len, axes))
    values = np.array(list(product(*axes)))
    for each in along:  # they span the whole range, where the best fit of any toy may lie
        profile.keep(each.fits.points[:, profile.columns], each.fits)
    starts = [start for i, each in enumerate(along) for start in each.near(values[:, [i]])]
    fits = profile.search(values, profile.fits.points[profile.best], *starts)
    places = np.indices(shape).reshape(len(shape), -1).T
    steps = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    neighbours = np.ravel_multi_index(tuple((places[:, None] + steps).T), shape, mode="clip").T
    profile.polish(values, fits, neighbours, np.ones(len(values), bool))
    profile.keep(values, fits)
    return ordering.nodes(values, fits)
