"""The ways in which the alternative leaves the null, where its tangent plane does not show them.

A parameter may act only to second order, like a coupling that enters squared. Or it may be
hidden: it has no effect under the null, like the mass of a bump with no yield. Each value of a
hidden parameter gives the tail a lobe of its own, and the fits a valley of their own.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.dictionary import Dictionary, spread
from pyhf_pvalues._inference.excursions import NO_EFFECT, Excursions, Way
from pyhf_pvalues._inference.lobes import map_lobes
from pyhf_pvalues._inference.tangents import orthonormal, unit


class Departures(NamedTuple):
    points: Floats
    """Away from the null along each tested parameter that has no slope there."""
    hidden: Integers
    lobes: tuple[Dictionary, ...] = ()
    is_resolved: bool = True
    """The lobes lie so close that no valley fits between them."""
    is_one_line: bool = True
    """The hidden parameters only scale the signal, so that their ranges do not matter."""


def find_departures(excursions: Excursions, tested: Integers) -> Departures:
    tangent, inert = excursions.tangent, _inert(excursions)
    ways = [Way(int(column), sign) for column in np.setdiff1d(tested, inert) for sign in (1, -1)]
    ends = {way: excursions.go(tangent.point[None], way) for way in ways}
    leaving = {
        way: end
        for way, (end, move) in ends.items()
        if np.linalg.norm(excursions.across(move)) > NO_EFFECT
    }
    hidden = _hidden(excursions, inert, [end[0] for end in leaving.values()])
    # Only what a hidden parameter acts on opens lobes; the other parameters are mere nuisances.
    opening = [
        way
        for way, end in leaving.items()
        if any(_has_effect(excursions, end[0], column) for column in hidden)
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
    maps = [map_lobes(excursions, hidden, way) for way in opening or [Way(int(hidden[0]), 0)]]
    lobes, resolved = zip(*maps, strict=True)
    return Departures(points, hidden, lobes, all(resolved), _is_one_line(excursions, lobes))


def _inert(excursions: Excursions) -> Integers:
    """The free parameters with no effect at the tangent point."""
    tangent, free = excursions.tangent, excursions.tangent.landscape.free
    rates = np.linalg.norm(tangent.slopes[free], axis=1) * tangent.landscape.scale[free]
    suspects = free[rates < 0.05]
    return np.extract([not _has_effect(excursions, tangent.point, at) for at in suspects], suspects)


def _hidden(excursions: Excursions, inert: Integers, away: list[Floats]) -> Integers:
    """The inert parameters that act `away` from the null, or else together with each other."""
    if len(inert) and not away:
        away = [*spread(excursions.tangent.landscape, excursions.tangent.point, inert, 4)[0]]
    acts = [any(_has_effect(excursions, point, column) for point in away) for column in inert]
    return np.extract(acts, inert)


def _has_effect(excursions: Excursions, point: Floats, column: int) -> bool:
    """Whether moving one parameter across its range changes what is predicted."""
    moved = spread(excursions.tangent.landscape, point, np.array([column]), 4)[0]
    moves = excursions.moves(np.vstack([point, moved]))
    return bool(np.any(np.abs(moves[1:] - moves[0]) > NO_EFFECT))


def _is_one_line(excursions: Excursions, lobes: tuple[Dictionary, ...]) -> bool:
    tangent = excursions.tangent
    places = tangent.place(np.vstack([each.predicted for each in lobes]))
    across = excursions.across(places - tangent.place(tangent.predicted))
    across = across[np.linalg.norm(across, axis=1) > NO_EFFECT]
    return len(orthonormal(unit(across), weakest=0.1)) <= 1
