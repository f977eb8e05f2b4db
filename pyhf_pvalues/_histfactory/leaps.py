"""Leaps: starts that move many parameters at once, towards minima that the guard cannot see.

A sample with few simulated events can have systematics of a factor of ten each, and shifts larger
than its yield. A tiny cell can then grow to explain a whole excess, or turn negative and hide one,
at a small cost in each of many parameters. No slope leads there while it is tiny or clipped away.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._histfactory.tables import Tables, parameters_of

# A cell is wild if one sigma changes the logarithm of its norm by more than _WILD, and _REACH
# sigmas change its bin by more than _NOTICEABLE of the bin's. Each costs up to three fits.
_WILD, _REACH, _NOTICEABLE = 1.0, 2.0, 0.5
_LARGE_FACTOR = 5.0  # for the cell's own factors in the shorter leap: they are barely constrained

# A kink is crossed from this many times the distance at which that pays to first order, plus this
# many sigmas. Wider margins cost more fits.
_KINK_MARGIN, _KINK_NEAR = 2.0, 0.3


class Leaps(NamedTuple):
    """By leap, or by kink, and then by parameter. Steps are in sigmas."""

    steps: Floats
    """Those that let a wild cell grow."""
    least: Floats
    """The factors of that cell are raised to this, since one at 0 would hide it."""
    rise: Floats
    """The unit step that most raises the cell of a kink."""
    fall: Floats

    def of_wild_cells(self, points: Floats) -> Floats:
        """Starts by leap, point and parameter."""
        return np.maximum(points + self.steps[:, None], self.least[:, None])

    def across_kinks(self, points: Floats, gaps: Floats, pushes: Floats) -> tuple[Integers, Floats]:
        """Starts on the far side of kinks, and the row of `points` that each belongs to.

        By point and kink, `gaps` is how many sigmas the cell is above 0, and `pushes` the fall of D
        for each sigma that it rises. Where that is positive the kink is a ridge. Beyond it D gains
        push² / 4 − push × |gap|, at a distance of push / 2.
        """
        is_near = np.abs(gaps) < _KINK_MARGIN * pushes / 4 + _KINK_NEAR
        rows, kinks = np.nonzero(is_near & (pushes > 0))
        gap, push = gaps[rows, kinks, None], pushes[rows, kinks, None]
        direction = np.where(gap > 0, self.fall[kinks], self.rise[kinks])
        return rows, points[rows] + direction * (np.abs(gap) + np.clip(push / 2, 1, _REACH))


def leaps_of(tables: Tables) -> Leaps:
    cells, shifts, norms, factors = tables[:4]
    n_parameters = len(tables.shared) + len(tables.local)
    shifted, normed = parameters_of(tables, shifts), parameters_of(tables, norms)
    sample = np.repeat(np.arange(len(cells.first) - 1), np.diff(cells.first))
    growth = _steeper_side(norms.log_high, norms.log_low)
    rise = _steeper_side(shifts.even + shifts.odd, shifts.even - shifts.odd)
    fall = _steeper_side(-shifts.even - shifts.odd, shifts.odd - shifts.even)
    log_norm = np.sqrt(np.bincount(norms.sample, growth**2, len(cells.first) - 1))[sample]
    up, down = (np.sqrt(np.bincount(shifts.cell, each**2, len(sample))) for each in (rise, fall))
    rates = np.bincount(cells.bin, np.abs(cells.nominal), len(cells.pedestal))
    noticeable = _NOTICEABLE * np.sqrt(np.maximum(rates, 1))[cells.bin]
    size = np.abs(cells.nominal) + np.maximum(up, down)
    is_wild = (log_norm > _WILD) & (_REACH * log_norm > np.log(noticeable) - np.log(size))

    def unit(parameters: Integers, slopes: Floats) -> Floats:
        direction = np.bincount(parameters, slopes, n_parameters)
        return np.asarray(direction / (np.linalg.norm(direction) or 1))

    def shift(cell: int, slopes: Floats) -> Floats:
        return unit(shifted[shifts.cell == cell], slopes[shifts.cell == cell])

    steps, least = list[Floats](), list[Floats]()
    for cell in np.flatnonzero(is_wild).tolist():
        own = norms.sample == sample[cell]
        grow, can_vanish = unit(normed[own], growth[own]), cells.nominal[cell] < _REACH * down[cell]
        lifted, floor = can_vanish * shift(cell, rise), np.full(n_parameters, -np.inf)
        own_factors = factors.parameter[factors.first[cell] : factors.first[cell + 1]]
        floor[own_factors] = 1
        raised = floor.copy()
        raised[np.intersect1d(own_factors, tables.local)] = _LARGE_FACTOR
        steps += [_REACH * grow + lifted, _REACH / 2 * grow + lifted]
        least += [floor, raised]
        if can_vanish and cells.clip[cell] < 0:
            steps.append(grow + _REACH * shift(cell, fall))
            least.append(floor)
    sides = ([shift(cell, slopes) for cell in tables.kinks.cell] for slopes in (rise, fall))
    return Leaps._make(np.reshape(each, (-1, n_parameters)) for each in (steps, least, *sides))


def _steeper_side(at_one: Floats, at_minus_one: Floats) -> Floats:
    """The greater of two changes if it is a rise, or else 0, with the sign of its α."""
    rise = np.maximum(np.maximum(at_one, at_minus_one), 0)
    return np.where(at_one >= at_minus_one, rise, -rise)
