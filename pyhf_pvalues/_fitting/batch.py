"""The minimiser's compiled steps, for a batch of fits whose D is evaluated in Python.

This is the bridge between `gauss_newton.py`, which works on eight fits at a time, and
`lockstep.py`, which has one row a fit.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask, packed
from pyhf_pvalues._compiling.decorators import compiled, inner
from pyhf_pvalues._compiling.lanes import LANES, LaneArray, allocate, any_lane, lane_of
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._compiling.vectors import assign
from pyhf_pvalues._fitting import gauss_newton
from pyhf_pvalues._fitting.gauss_newton import STATE, STEPS, Descent
from pyhf_pvalues._fitting.newton import Expansion, allocate_expansion
from pyhf_pvalues._fitting.step import Walk, allocate_walk
from pyhf_pvalues._model.poisson import WALL_CURVATURE


class Expansions(NamedTuple):
    """The members of an `Expansion` without local parameters, one row a fit."""

    gradient: Floats
    diagonal: Floats
    curvature: Floats
    headroom: Floats
    jacobian: Floats


class _Groups(NamedTuple):
    """The state of a batch's fits, in groups that fill the vector lanes."""

    fits: Descent
    values: LaneArray
    """D at the trial points."""
    model: Expansion
    """Of the one group that is taking its step."""
    walk: Walk
    tolerance: float


class FitBatch:
    """Fits by their number. Behind that, they are packed into groups that fill the lanes."""

    def __init__(
        self,
        starts: Floats,
        box: tuple[Floats, Floats],
        scale: Floats,
        n_observables: int,
        tolerance: float,
    ) -> None:
        n_groups, none = -(-len(starts) // LANES), np.empty(0, np.uint32)
        fits = gauss_newton.allocate_descent(len(scale), (n_groups,))
        model = allocate_expansion(
            n_observables, np.arange(len(scale), dtype=np.uint32), none, none
        )
        (values,), walk = allocate(n_groups), allocate_walk(model)
        walk.scale[:], model.wall["lane"] = scale, WALL_CURVATURE
        self._groups = _Groups(fits, values, model, walk, float(tolerance))
        _begin(fits, packed(starts), *box)

    def in_state(self, state: int) -> Integers:
        return np.flatnonzero(self._progress(STATE) == state)

    def steps(self, fits: Integers) -> Floats:
        return self._progress(STEPS)[fits]

    def trials(self, fits: Integers) -> Floats:
        """The points at which these fits need D next."""
        return np.asarray(self._groups.fits.trial["lane"][fits // LANES, :, fits % LANES])

    def move_trials(self, fits: Integers, points: Floats) -> None:
        """Say that D is taken at these points instead."""
        self._groups.fits.trial["lane"][fits // LANES, :, fits % LANES] = points

    def judge(self, fits: Integers, values: Floats) -> Mask:
        """Take D at the trial points of all running fits, and say which of them are accepted."""
        self._groups.values["lane"].reshape(-1)[fits] = values
        _judge(self._groups)
        return np.asarray(self._progress(STATE)[fits] == gauss_newton.ACCEPTED)

    def propose(self, fits: Integers, models: Expansions) -> None:
        """Take the expansions of all accepted fits, in ascending order."""
        _propose(self._groups, fits, Expansions._make(map(packed, models)))

    def _progress(self, entry: int) -> Floats:
        return np.ravel(self._groups.fits.progress["lane"][:, entry])


@compiled
def _begin(fits: Descent, starts: Floats, lower: Floats, upper: Floats) -> None:
    fits = by_reference(fits)
    for index in range(len(starts)):
        group = by_reference(gauss_newton.group_of(fits, index // LANES))
        gauss_newton.begin(group, index % LANES, starts[index], lower, upper)


@compiled
def _judge(groups: _Groups) -> None:
    groups = by_reference(groups)
    for index in range(len(groups.values)):
        if any_lane(groups.fits.progress[index, STATE] == gauss_newton.RUNNING):
            group = by_reference(gauss_newton.group_of(groups.fits, index))
            gauss_newton.judge(group, groups.values[index], groups.tolerance)


@compiled
def _propose(groups: _Groups, fits: Integers, models: Expansions) -> None:
    groups, models = by_reference(groups), by_reference(models)
    for row in range(len(fits)):
        index = fits[row] // LANES
        _load(models, row, groups.model, fits[row] % LANES)
        if row + 1 == len(fits) or fits[row + 1] // LANES != index:
            group = by_reference(gauss_newton.group_of(groups.fits, index))
            gauss_newton.propose(group, groups.walk, groups.model, groups.tolerance)


@inner
def _load(models: Expansions, row: int, model: Expansion, lane: int) -> None:
    """Copy one row into one lane."""
    assign(lane_of(model.gradient, lane), models.gradient[row])
    assign(lane_of(model.diagonal, lane), models.diagonal[row])
    assign(lane_of(model.curvature, lane), models.curvature[row])
    assign(lane_of(model.headroom, lane), models.headroom[row])
    for i in range(len(model.jacobian)):
        assign(lane_of(model.jacobian[i], lane), models.jacobian[row, i])
