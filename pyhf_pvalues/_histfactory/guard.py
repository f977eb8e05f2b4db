"""The guard against local minima: which systematics are worth trying somewhere else.

Hold the slope of D in each bin fixed. D then falls apart into one function L(α) for each
systematic: its constraint, plus the slopes times the rates. D is convex in the rates, so L
bounds from below what moving that systematic can gain, even with all the others refitted. Only
where L has a second valley that is about as deep is a fit needed. That is typical of one-sided
systematics, whose effect has the same sign on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inner
from pyhf_pvalues._fitting.newton import add_multiple, fill
from pyhf_pvalues._histfactory.interpolation import histosys_shapes
from pyhf_pvalues._histfactory.kernel import Rates, norm_polynomial
from pyhf_pvalues._histfactory.tables import Tables

_GRID = np.array([0.15, 0.4, 0.65, 0.9, 1.2, 1.6, 2.2, 3.0])
GRID = np.concatenate([-_GRID[::-1], _GRID])
_MARGIN = 0.15  # for the grid's coarseness, and for products of modifiers


class Guard(NamedTuple):
    odd: Floats
    """The shapes of a histosys on the grid."""
    even: Floats
    norms: Floats
    """Each normsys entry on the grid."""
    profile: Floats
    """L on the grid."""
    suggestions: Floats
    """By systematic: the value to try, or NaN."""


def norms_on_grid(tables: Tables) -> Floats:
    norms = tables.norms
    logs = np.where(GRID >= 0, norms.log_high[:, None], norms.log_low[:, None])
    smooth = 1 + norms.polynomial.T @ GRID ** np.arange(1, 7)[:, None]
    return np.where(np.abs(GRID) < norms.smooth_within, smooth, np.exp(np.abs(GRID) * logs))


def allocate_guard(tables: Tables, norms: Floats) -> Guard:
    shapes = np.array(
        [histosys_shapes.py_func(tables.shifts.pieces, alpha) for alpha in GRID]
    ).T.copy()
    return Guard(shapes[0], shapes[1], norms, np.zeros(len(GRID)), np.zeros(tables.n_systematics))


@inner
def suggest(
    tables: Tables,
    rates: Rates,
    guard: Guard,
    slot: int,
    alpha: float,
    centre: float,
    weight: float,
) -> float:
    """A value to try instead of α, or NaN. Its constraint is weight × (α − centre)²."""
    profile = guard.profile
    here = _rates_part(tables, rates, guard, slot, alpha) + weight * (alpha - centre) ** 2
    for i in range(len(GRID)):
        profile[i] += weight * (GRID[i] - centre) ** 2
    suggestion, depth = math.nan, here + _MARGIN
    for i in range(len(GRID)):
        is_valley = profile[i] <= min(profile[max(i - 1, 0)], profile[min(i + 1, len(GRID) - 1)])
        if is_valley and profile[i] < depth and not _is_beside(i, alpha):
            suggestion, depth = GRID[i], profile[i]
    return suggestion


@inner
def _is_beside(i: int, alpha: float) -> bool:
    """Whether no grid point lies between the i-th and α."""
    return bool((i == 0 or GRID[i - 1] < alpha) and (i == len(GRID) - 1 or alpha < GRID[i + 1]))


@inner
def _rates_part(tables: Tables, rates: Rates, guard: Guard, slot: int, alpha: float) -> float:
    """Set the profile to the slopes times the rates, and return the same at α."""
    shifts, norms = tables.shifts, tables.norms
    odd_pull = even_pull = 0.0
    for entry in range(shifts.first[slot], shifts.first[slot + 1]):
        odd_pull += rates.cell_pull[shifts.cell[entry]] * shifts.odd[entry]
        even_pull += rates.cell_pull[shifts.cell[entry]] * shifts.even[entry]
    fill(guard.profile, 0.0)
    add_multiple(guard.profile, odd_pull, guard.odd)
    add_multiple(guard.profile, even_pull, guard.even)
    odd, even, _, _, _ = histosys_shapes(shifts.pieces, alpha)
    here = odd_pull * odd + even_pull * even
    for entry in range(norms.first[slot], norms.first[slot + 1]):
        if abs(alpha) < norms.smooth_within:
            norm = norm_polynomial(norms, entry, alpha)[0]
        else:
            norm = math.exp(abs(alpha) * (norms.log_high if alpha >= 0 else norms.log_low)[entry])
        pull = rates.sample_pull[norms.sample[entry]]
        here += pull
        add_multiple(guard.profile, pull / norm, guard.norms[entry])
    return here
