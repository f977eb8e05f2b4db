"""Finds the signals that the alternative's tangent plane does not show, for fits to start from.

A parameter may act only to second order, like a coupling that enters squared. Or it may be
hidden: it has no effect under the null, like the mass of a bump with no yield. Each value of a
hidden parameter then gives the tail a lobe of its own, and D a local minimum of its own. That is
the look-elsewhere effect (Davies, Biometrika 74 (1987) 33; Gross and Vitells, arXiv:1005.1891).

`find_departures` sends each tested parameter on an excursion, to a signal of a few sigmas. A
parameter that acts there but not at the null is hidden. The hidden ones are then laid on a grid,
fine enough that the signals at neighbouring points look alike.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.dictionary import Dictionary, placed, spread
from pyhf_pvalues._statistic.tangents import Tangent, orthonormal, unit, without

_DISTANCE = 3.0  # in sigmas: how far an excursion goes, if the bounds allow
_NO_EFFECT = 1e-3  # in sigmas
_EXCURSION_STEPS = 10
# A finer grid has fewer local minima between its points, and costs every toy more time.
_ALIKE = 0.97  # the cosine between the signals at neighbouring points
_MOST_LOBES = 8192
_FIRST_SHARES = np.linspace(0, 1, 33) ** 1.1  # uneven, to keep out of step with any period
_POINTS_PER_OBSERVABLE = 16  # where there is no signal, lest a narrow one be stepped over
_WEAK = 0.3  # of the strongest signal
_HALVINGS = 36  # of a gap in the grid: what is still unlike after them is a jump
_MARGIN = 2.5 * _DISTANCE  # in D: a toy is fitted from lobes within about 1.2σ of its best


class Way(NamedTuple):
    """A parameter, and the side to which it moves."""

    column: int
    sign: int


@dataclass(frozen=True, eq=False)
class Excursions:
    """Moves parameters of the alternative until it stands a few sigmas clear of the null."""

    tangent: Tangent
    """The alternative's, where it comes nearest to the null."""
    null_basis: Floats
    """The directions in which the null can follow."""

    def moves(self, points: Floats) -> Floats:
        """From the tangent point to these points, in the null's frame. NaN where undefined."""
        tangent = self.tangent
        with np.errstate(all="ignore"):
            places = tangent.place(tangent.landscape.theory.predict(points))
        return np.where(np.isfinite(places), places - tangent.place(tangent.predicted), np.nan)

    def across(self, moves: Floats) -> Floats:
        """The parts of the moves that the null cannot follow."""
        return without(moves, self.null_basis)

    def strength(self, points: Floats) -> Floats:
        """By how many sigmas these points stand clear of the null. 0 where undefined."""
        return np.asarray(np.nan_to_num(np.linalg.norm(self.across(self.moves(points)), axis=1)))

    def has_effect(self, point: Floats, column: int) -> bool:
        """Whether moving one parameter across its range changes what is predicted."""
        moved = spread(self.tangent.landscape, point, np.array([column]), 4)[0]
        moves = self.moves(np.vstack([point, moved]))
        return bool(np.any(np.abs(moves[1:] - moves[0]) > _NO_EFFECT))

    @cached_property
    def inert(self) -> Integers:
        """The free parameters with no effect at the tangent point."""
        tangent, free = self.tangent, self.tangent.landscape.free
        rates = np.linalg.norm(tangent.slopes[free], axis=1) * tangent.landscape.scale[free]
        suspects = free[rates < 0.05]
        return np.extract([not self.has_effect(tangent.point, at) for at in suspects], suspects)

    def go(self, bases: Floats, way: Way) -> tuple[Floats, Floats]:
        """The end of the excursion from each base, and its move."""
        landscape, (column, sign) = self.tangent.landscape, way
        points, moves = bases.copy(), np.zeros((len(bases), self.null_basis.shape[1]))
        steps, rows = np.full(len(bases), sign * landscape.scale[column]), np.arange(len(bases))
        for _ in range(_EXCURSION_STEPS):
            wanted = bases[rows, column] + steps[rows]
            points[rows, column] = wanted.clip(landscape.lower[column], landscape.upper[column])
            moves[rows] = self.moves(points[rows])
            shortfall = self._shortfall(moves[rows])
            steps[rows] = (points - bases)[rows, column] * shortfall.clip(1e-2, 30) ** 0.85
            is_stuck = (points[rows, column] != wanted) & (shortfall > 1)
            if not len(rows := rows[(np.abs(np.log(shortfall)) > 0.03) & ~is_stuck]):
                break
        return points, np.nan_to_num(moves)

    def _shortfall(self, moves: Floats) -> Floats:
        """The factor by which moves are too short. One that the null can follow must end too."""
        with np.errstate(all="ignore"):
            across, whole = (np.linalg.norm(rows, axis=1) for rows in (self.across(moves), moves))
        distance = np.maximum(across, 0.2 * whole).clip(1e-9, 1e9)
        return np.where(np.isnan(distance), 0.2, _DISTANCE / distance)


class Departures(NamedTuple):
    """How the alternative leaves the null, beyond its tangent plane."""

    points: Floats
    """Away from the null along each tested parameter that has no slope there."""
    hidden: Integers
    """The parameters that have no effect under the null, but have one away from it."""
    lobes: tuple[Dictionary, ...] = ()
    """A grid of them for each way to switch the signal on."""
    is_resolved: bool = True
    """The grids are so fine that no local minimum fits between their points."""
    is_one_line: bool = True
    """The hidden parameters only scale the signal, so that their ranges do not matter."""


def find_departures(excursions: Excursions, tested: Integers) -> Departures:
    """`tested` are the parameters in which the alternative has more freedom than the null."""
    departures = _departures(excursions, tested)
    if not len(departures.hidden) and (point := _unmasked(excursions, tested)) is not None:
        tangent = replace(excursions.tangent, point=point)
        return _departures(replace(excursions, tangent=tangent), tested)
    return departures


def _unmasked(excursions: Excursions, tested: Integers) -> Floats | None:
    """Where parameters hide each other: another point of the null, at which one of them acts.

    A product a × b has no slope at (0, 0), and a narrow bump's height none between two bins.
    """
    tangent, inert = excursions.tangent, excursions.inert
    if len(inert) < 2 or not np.isin(inert, tested).any():
        return None
    n_points = min(_POINTS_PER_OBSERVABLE * max(tangent.frame.inputs.size, 4), _MOST_LOBES)
    points = spread(tangent.landscape, tangent.point, inert, n_points)[0]
    strength = excursions.strength(points)
    if strength.max() < _NO_EFFECT:
        return None
    # The signal's switch is a parameter that turns it off at the null's value, and does so slowly.
    on = points[strength.clip(max=_DISTANCE).argmax()]
    off = np.where(inert[:, None] == np.arange(len(on)), tangent.point, on)
    is_switch = (excursions.strength(off) < _NO_EFFECT) & np.isin(inert, tested)
    if not is_switch.any():
        return None
    return np.asarray(off[is_switch][excursions.strength((on + off[is_switch]) / 2).argmax()])


def _departures(excursions: Excursions, tested: Integers) -> Departures:
    tangent, inert = excursions.tangent, excursions.inert
    ways = [Way(int(column), sign) for column in np.setdiff1d(tested, inert) for sign in (1, -1)]
    ends = {way: excursions.go(tangent.point[None], way) for way in ways}
    leaving = {
        way: end
        for way, (end, move) in ends.items()
        if np.linalg.norm(excursions.across(move)) > _NO_EFFECT
    }
    acts = [any(excursions.has_effect(end[0], at) for end in leaving.values()) for at in inert]
    hidden = np.extract(acts, inert)
    # Only what a hidden parameter acts on opens lobes; the other parameters are mere nuisances.
    opening = [
        way
        for way, end in leaving.items()
        if any(excursions.has_effect(end[0], int(column)) for column in hidden)
    ]
    flat = [
        end
        for way, (end, move) in ends.items()
        if np.linalg.norm((end - tangent.point) @ tangent.slopes) < 0.1 * np.linalg.norm(move)
        and way not in opening
    ]
    points = np.vstack([np.empty((0, len(tangent.point))), *flat])
    if not len(hidden):
        return Departures(points, hidden)
    maps = [_map_lobes(excursions, hidden, way) for way in opening]
    lobes, resolved = zip(*maps, strict=True)
    return Departures(points, hidden, lobes, all(resolved), _is_one_line(excursions, lobes))


def _is_one_line(excursions: Excursions, lobes: tuple[Dictionary, ...]) -> bool:
    """Whether all the signals have one shape."""
    tangent = excursions.tangent
    places = tangent.place(np.vstack([each.predicted for each in lobes]))
    across = excursions.across(places - tangent.place(tangent.predicted))
    across = across[np.linalg.norm(across, axis=1) > _NO_EFFECT]
    return len(orthonormal(unit(across), weakest=0.1)) <= 1


def _map_lobes(excursions: Excursions, hidden: Integers, way: Way) -> tuple[Dictionary, bool]:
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
    return Dictionary.of(landscape, points, layout, _MARGIN), is_resolved


def _axis(excursions: Excursions, hidden: Integers, axis: int, way: Way) -> Floats:
    """Shares of one parameter's range: halve each gap until the lobes at its ends are alike.

    A gap with weak signals at both ends is halved too, since a narrow, strong one may lie in it.
    """
    landscape, anchor = excursions.tangent.landscape, excursions.tangent.point
    column = hidden[axis]
    # The other hidden parameters take several values. At the anchor's, there is surely a signal.
    lines = np.vstack([anchor, spread(landscape, anchor, hidden, 4)[0][: 4 * (len(hidden) > 1)]])

    def signals(shares: Floats) -> Floats:
        """By share, line and observable; 0 where there is no lobe."""
        values = placed(landscape, anchor, hidden[[axis]], shares[:, None])[:, column]
        bases = np.tile(lines, (len(shares), 1))
        bases[:, column] = np.repeat(values, len(lines))
        across = excursions.across(excursions.go(bases, way)[1])
        across[np.linalg.norm(across, axis=1) < _NO_EFFECT] = 0
        return across.reshape(len(shares), len(lines), -1)

    is_endless = np.isinf([landscape.lower[column], landscape.upper[column]])
    shares = _FIRST_SHARES[int(is_endless[0]) : len(_FIRST_SHARES) - int(is_endless[1])]
    found = signals(shares)
    finest = max(1 / (_POINTS_PER_OBSERVABLE * found.shape[-1]), 1 / _MOST_LOBES)
    for _ in range(_HALVINGS):
        strength, directions = _split(found)
        is_weak = strength <= _WEAK * strength.max()
        is_blank = is_weak[:-1] & is_weak[1:] & (np.diff(shares) > finest)
        gaps = np.flatnonzero(is_blank | ~_are_alike(directions[:-1], directions[1:]))
        if not len(gaps) or len(shares) > 4 * _MOST_LOBES:
            break
        middles = (shares[gaps] + shares[gaps + 1]) / 2
        shares = np.insert(shares, gaps + 1, middles)
        found = np.insert(found, gaps + 1, signals(middles), axis=0)
    return _thinned(shares, *_split(found))


def _split(signals: Floats) -> tuple[Floats, Floats]:
    """The strength of the strongest line's signal at each share, and all their directions."""
    lengths = np.linalg.norm(signals, axis=-1, keepdims=True)
    return lengths.max(axis=(1, 2)), signals / np.maximum(lengths, 1e-300)


def _thinned(shares: Floats, strength: Floats, directions: Floats) -> Floats:
    """One share for each run of like lobes: the most central of those with a strong signal."""
    firsts = [0]
    for index in range(1, len(shares)):
        if not _are_alike(directions[firsts[-1]], directions[index]):
            firsts.append(index)
    kept = []
    for run, strengths in zip(
        *(np.split(each, firsts[1:]) for each in (shares, strength)), strict=True
    ):
        strong = run[strengths >= (1 - _WEAK) * strengths.max()]
        kept.append(strong[np.abs(strong - (run[0] + run[-1]) / 2).argmin()])
    return np.array(kept)


def _are_alike(first: Floats, second: Floats) -> Mask:
    return np.asarray((((first - second) ** 2).sum(axis=-1) < 2 * (1 - _ALIKE)).all(axis=-1))
