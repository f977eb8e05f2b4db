"""The ways in which the alternative leaves the null, where its tangent plane does not show them.

A parameter may act only to second order, like a coupling that enters squared. Or it may be
hidden: it has no effect under the null, like the mass of a bump with no yield. Each value of a
hidden parameter gives the tail a lobe of its own, and the fits a valley of their own.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.dictionary import Dictionary, spread
from pyhf_pvalues._inference.tangents import Tangent, unit, without

_DISTANCE = 3.0  # in sigmas, of the points that stand for a departure
_NO_EFFECT = 1e-3  # in sigmas
_VALLEY_MARGIN = 2.5 * _DISTANCE  # in D: about 1.2σ in a lobe's excess
_FEWEST_LOBES, _MOST_LOBES = 32, 4096


class Departures(NamedTuple):
    points: Floats
    """Away from the null along each tested parameter that has no slope there."""
    hidden: Integers
    lobes: tuple[Dictionary, ...]
    is_resolved: bool
    """The lobes lie so close that no valley fits between them."""


def find_departures(tangent: Tangent, null_basis: Floats, tested: Integers) -> Departures:
    """`tangent` is the alternative's, where it comes nearest to the null."""
    inert = _inert(tangent)
    amplitudes = np.setdiff1d(tested, inert)
    columns, signs = np.repeat(amplitudes, 2), np.tile([1.0, -1.0], len(amplitudes))
    bases = np.tile(tangent.point, (len(columns), 1))
    points, moves = _step_out(tangent, null_basis, bases, columns, signs)
    linear = np.linalg.norm((points - bases) @ tangent.slopes, axis=1)
    is_flat = linear < 0.1 * np.linalg.norm(moves, axis=1)

    leaves = np.linalg.norm(without(moves, null_basis), axis=1) > _NO_EFFECT
    away = points[leaves] if leaves.any() else spread(tangent.landscape, tangent.point, inert, 4)[0]
    hidden = (
        inert[[_has_effect(tangent, away[:8], column) for column in inert]] if len(inert) else inert
    )
    if not len(hidden):
        return Departures(points[is_flat], hidden, (), True)
    # Only what a hidden parameter acts on opens lobes; the other parameters are mere nuisances.
    opens = [
        leaves[row] and any(_has_effect(tangent, points[row, None], column) for column in hidden)
        for row in range(len(points))
    ]
    return Departures(
        points[:0], hidden, *_lobes(tangent, null_basis, hidden, columns[opens], signs[opens])
    )


def _inert(tangent: Tangent) -> Integers:
    free = tangent.landscape.free
    rates = np.linalg.norm(tangent.slopes[free], axis=1) * tangent.landscape.scale[free]
    inert = [
        each for each in free[rates < 0.05] if not _has_effect(tangent, tangent.point[None], each)
    ]
    return np.array(inert, dtype=int)


def _has_effect(tangent: Tangent, points: Floats, column: int) -> bool:
    """Whether moving one parameter across its range changes what is predicted at any point."""
    for point in points:
        moved = spread(tangent.landscape, point, np.array([column]), 4)[0]
        places = tangent.place(tangent.landscape.theory.predict(np.vstack([point, moved])))
        if np.any(np.linalg.norm(places[1:] - places[0], axis=1) > _NO_EFFECT):
            return True
    return False


def _step_out(
    tangent: Tangent, null_basis: Floats, bases: Floats, columns: Integers, signs: Floats
) -> tuple[Floats, Floats]:
    """Move one parameter of each base until it is _DISTANCE from the null, or at its bound."""
    landscape, points = tangent.landscape, bases.copy()
    moves, anchor = (
        np.zeros((len(bases), len(tangent.frame.origin))),
        tangent.place(tangent.predicted),
    )
    steps, active = signs * landscape.scale[columns], np.arange(len(bases))
    for _ in range(10):
        if not len(active):
            break
        column = columns[active]
        wanted = bases[active, column] + steps[active]
        points[active, column] = wanted.clip(landscape.lower[column], landscape.upper[column])
        moves[active] = tangent.place(landscape.theory.predict(points[active])) - anchor
        distance = np.maximum(
            np.linalg.norm(without(moves[active], null_basis), axis=1),
            0.2 * np.linalg.norm(moves[active], axis=1),
        )
        ratio = np.nan_to_num(_DISTANCE / np.maximum(distance, 1e-9), nan=0.2)
        steps[active] = (points[active, column] - bases[active, column]) * ratio.clip(
            1e-2, 30
        ) ** 0.85
        is_stuck = (points[active, column] != wanted) & (ratio > 1)
        active = active[(np.abs(np.log(ratio)) > 0.05) & ~is_stuck]
    return points, np.nan_to_num(moves, posinf=0, neginf=0)


def _lobes(
    tangent: Tangent, null_basis: Floats, hidden: Integers, columns: Integers, signs: Floats
) -> tuple[tuple[Dictionary, ...], bool]:
    """A dictionary over the hidden parameters for each way out, as fine as the lobes need."""
    landscape = tangent.landscape
    nuisances = np.setdiff1d(landscape.free, [*hidden, *columns])
    compensation = np.linalg.pinv(tangent.slopes[nuisances])
    ways = list(zip(columns, signs, strict=True)) or [(None, 0)]
    n = _FEWEST_LOBES
    while True:
        bases, layout = spread(landscape, tangent.point, hidden, n)
        dictionaries = []
        for column, sign in ways:
            points = bases
            if column is not None:
                points, moves = _step_out(
                    tangent, null_basis, bases, np.full(n, column), np.full(n, sign)
                )
                points[:, nuisances] -= moves @ compensation
            points = points.clip(landscape.lower, landscape.upper)
            dictionaries.append(Dictionary.of(landscape, points, layout, _VALLEY_MARGIN))
        is_resolved = all(_is_resolved(tangent, null_basis, each) for each in dictionaries)
        if is_resolved or n >= _MOST_LOBES:
            return tuple(dictionaries), is_resolved
        n *= 2


def _is_resolved(tangent: Tangent, null_basis: Floats, lobes: Dictionary) -> bool:
    """Whether nearly every lobe is much like one of its neighbours."""
    places = without(tangent.place(lobes.predicted) - tangent.place(tangent.predicted), null_basis)
    directions, matters = unit(places), np.linalg.norm(places, axis=1) > 0.3 * _DISTANCE
    likeness = [(directions * directions[column]).sum(axis=1) for column in lobes.neighbours.T[1:]]
    return bool(matters.any() and np.quantile(np.max(likeness, axis=0)[matters], 0.05) > 0.97)
