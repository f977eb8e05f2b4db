"""The guard against local minima: which systematics are worth trying somewhere else.

Hold the slope of D in each bin fixed. D then falls apart into one function L(α) for each
systematic: its constraint, plus the slopes times the rates. D is convex in the rates, so L
bounds from below what moving that systematic can gain, even with all the others refitted. Only
where L has a second minimum that is about as deep is a fit needed. That is typical of one-sided
systematics, whose effect has the same sign on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import compiled, inner
from pyhf_pvalues._compiling.lanes import LANES, LaneArray, Lanes, allocate, minimum, spread, where
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._compiling.vectors import exp
from pyhf_pvalues._histfactory.interpolation import even_shape, odd_shape, polynomial, split
from pyhf_pvalues._histfactory.kernel import Rates, back_propagate, evaluate
from pyhf_pvalues._histfactory.objective import Objective, load, unload
from pyhf_pvalues._histfactory.tables import Tables
from pyhf_pvalues._model.poisson import WALL_CURVATURE, poisson_derivatives

# The values of α at which L is taken. The points nearest 0 find the ridge that a kink makes there.
_RIGHT = np.array([0.01, 0.15, 0.4, 0.65, 0.9, 1.2, 1.6, 2.2, 3.0])
_GRID = np.concatenate([-_RIGHT[::-1], _RIGHT])
# In D, for the grid's coarseness and for products of modifiers. A wider one costs more fits.
_MARGIN = 0.15


class Guard(NamedTuple):
    """The arrays that the guard works in."""

    norms: Floats
    """Each normsys entry on the grid."""
    profile: LaneArray
    """L on the grid."""
    suggestions: LaneArray
    """By systematic: the value to try, or NaN."""


def allocate_guard(tables: Tables) -> Guard:
    norms = tables.norms
    logs = np.where(_GRID >= 0, norms.log_high[:, None], norms.log_low[:, None])
    smooth = 1 + norms.polynomial @ _GRID ** np.arange(1, 7)[:, None]
    on_grid = np.where(np.abs(_GRID) < norms.smooth_within, smooth, np.exp(np.abs(_GRID) * logs))
    return Guard(np.ascontiguousarray(on_grid), *allocate(len(_GRID), tables.n_systematics))


@compiled
def suggest_all(
    objective: Objective, guard: Guard, measured: Floats, points: Floats, out: Floats
) -> None:
    """For each toy at its minimum and each systematic: a value to try instead, or NaN."""
    objective, guard = by_reference(objective), by_reference(guard)
    tables, rates = objective.tables, objective.rates
    for first in range(0, len(points), LANES):
        load(points[first:], objective.point)
        load(measured[first:], objective.measured)
        evaluate(tables, objective.point, rates, spread(0.0))
        for row in range(len(rates.by_bin)):
            rate, count = rates.by_bin[row], objective.measured[row]
            slope, _, _ = poisson_derivatives(rate, count, spread(WALL_CURVATURE), count > 0)
            rates.slope[row] = slope
        back_propagate(tables, rates)
        for slot in range(tables.n_systematics):
            guard.suggestions[slot] = _suggest(objective, guard, slot)
        unload(guard.suggestions, out[first:])


@inner
def _suggest(objective: Objective, guard: Guard, slot: int) -> Lanes:
    tables, rates, profile = objective.tables, objective.rates, guard.profile
    alpha = objective.point[tables.shared[slot]]
    here = _set_shifts(tables, rates, slot, alpha, profile)
    here += _add_norms(tables, rates, slot, alpha, guard)
    term = objective.constraints.of_parameter[tables.shared[slot]]
    if term >= 0:
        centre, weight = (
            objective.measured[len(rates.by_bin) + term],
            objective.constraints.weight[term],
        )
        here += weight * (alpha - centre) * (alpha - centre)
        for i in range(len(_GRID)):
            profile[i] += weight * (_GRID[i] - centre) * (_GRID[i] - centre)
    return _other_minimum(profile, alpha, here + _MARGIN)


@inner
def _other_minimum(profile: LaneArray, alpha: Lanes, depth: Lanes) -> Lanes:
    """The lowest local minimum below `depth` with a grid point between it and α, or NaN."""
    found, last = math.nan, len(_GRID) - 1
    for i in range(len(_GRID)):
        is_minimum = profile[i] <= minimum(profile[max(i - 1, 0)], profile[min(i + 1, last)])
        left, right = _GRID[i - 1] if i else -math.inf, _GRID[i + 1] if i < last else math.inf
        is_better = is_minimum & (profile[i] < depth) & ((alpha <= left) | (alpha >= right))
        found, depth = where(is_better, _GRID[i], found), where(is_better, profile[i], depth)
    return found


@inner
def _set_shifts(tables: Tables, rates: Rates, slot: int, alpha: Lanes, profile: LaneArray) -> Lanes:
    """Set the profile to the slopes times the shifts, and return the same at α."""
    shifts, shapes = tables.shifts, tables.shifts.shapes
    odd_total = even_total = 0.0
    for entry in range(shifts.first[slot], shifts.first[slot + 1]):
        odd_total += rates.cell_slope[shifts.cell[entry]] * shifts.odd[entry]
        even_total += rates.cell_slope[shifts.cell[entry]] * shifts.even[entry]
    for i in range(len(_GRID)):
        odd, even = odd_shape(shapes, spread(_GRID[i]))[0], even_shape(shapes, spread(_GRID[i]))[0]
        profile[i] = odd_total * odd + even_total * even
    return odd_total * odd_shape(shapes, alpha)[0] + even_total * even_shape(shapes, alpha)[0]


@inner
def _add_norms(tables: Tables, rates: Rates, slot: int, alpha: Lanes, guard: Guard) -> Lanes:
    """Add the slopes times the scaled rates to the profile, and return the same at α."""
    norms, here = tables.norms, 0.0
    inside, above, below = split(alpha, norms.smooth_within)
    for entry in range(norms.first[slot], norms.first[slot + 1]):
        norm = 1 + polynomial(norms.polynomial[entry], inside)[0]
        norm *= exp(above * norms.log_high[entry] + below * norms.log_low[entry])
        slope = rates.sample_slope[norms.sample[entry]]
        here += slope
        for i in range(len(_GRID)):
            guard.profile[i] += slope / norm * guard.norms[entry, i]
    return here
