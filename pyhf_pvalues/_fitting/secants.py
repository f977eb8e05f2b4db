"""The latest steps of a fit, which correct its Gauss-Newton matrix as in L-BFGS."""

from typing import NamedTuple

from pyhf_pvalues._compiling.decorators import inlined, inner
from pyhf_pvalues._compiling.lanes import Flags, LaneArray, Lanes, where
from pyhf_pvalues._compiling.vectors import add_multiple, dot
from pyhf_pvalues._fitting.newton import Expansion, Factorisation, solve

MEMORY = 4


class Secants(NamedTuple):
    """By age, the newest first."""

    moves: LaneArray
    turns: LaneArray
    """The change of the gradient along each move."""
    inverses: LaneArray
    """1 / (move · turn), and 0 for a pair that is not to be used."""


@inner
def remember(
    secants: Secants, chosen: Flags, move: LaneArray, turn: LaneArray, inverse: Lanes
) -> None:
    """Add a pair in the `chosen` lanes. With an `inverse` of 0, they forget all instead."""
    moves, turns, inverses = secants.moves, secants.turns, secants.inverses
    is_usable = inverse > 0
    for i in range(len(move)):
        _push(moves[:, i], chosen & is_usable, move[i])
        _push(turns[:, i], chosen & is_usable, turn[i])
    _push(inverses, chosen, inverse)
    forget(secants, chosen & ~is_usable)


@inner
def forget(secants: Secants, chosen: Flags) -> None:
    for age in range(MEMORY):
        secants.inverses[age] = where(chosen, 0.0, secants.inverses[age])


@inlined
def solve_corrected(
    secants: Secants, model: Expansion, factors: Factorisation, x: LaneArray, scratch: LaneArray
) -> None:
    """Replace `x` by H⁻¹ x, corrected by the pairs back to one that moved a pinned parameter."""
    inverses, weights = scratch[0], scratch[1]
    is_usable = secants.inverses[0] > 0
    for age in range(MEMORY):
        is_usable &= _pinned_distance(secants.moves[age], factors.give) == 0
        inverses[age] = where(is_usable, secants.inverses[age], 0.0)
        weights[age] = inverses[age] * dot(secants.moves[age], x)
        add_multiple(x, -weights[age], secants.turns[age])
    solve(model, factors, x)
    for age in range(MEMORY - 1, -1, -1):
        correction = weights[age] - inverses[age] * dot(secants.turns[age], x)
        add_multiple(x, correction, secants.moves[age])


@inner
def _push(queue: LaneArray, chosen: Flags, newest: Lanes) -> None:
    for age in range(MEMORY):
        queue[age], newest = where(chosen, newest, queue[age]), queue[age]


@inner
def _pinned_distance(move: LaneArray, give: LaneArray) -> Lanes:
    total = 0.0
    for i in range(len(move)):
        total += where(give[i] == 0, abs(move[i]), 0.0)
    return total
