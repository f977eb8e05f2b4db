"""One step of a fit: a walk down the quadratic model of D, which turns at each obstacle.

The walk heads for the model's minimum, δ = −H⁻¹ g. Where it meets a parameter's bound it pins that
parameter, solves again and goes on, as in an active-set method. The other obstacle is the wall that
keeps the rate of an empty bin above 0 (`_model/poisson.py`), whose curvature then joins H.

Gauss-Newton's H lacks the theory's second derivatives. The last few steps make up for them, by the
two-loop recursion of L-BFGS (Nocedal and Wright, Numerical Optimization, algorithm 7.4).
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inlined, inner
from pyhf_pvalues._compiling.lanes import (
    Flags,
    LaneArray,
    Lanes,
    allocate,
    any_lane,
    maximum,
    spread,
    where,
)
from pyhf_pvalues._compiling.vectors import add_multiple, assign, clear, clip, dot
from pyhf_pvalues._fitting.newton import (
    Expansion,
    Factorisation,
    allocate_factorisation,
    factorise,
    solve,
)

LEAST_DAMPING = 1e-12
"""Enough to keep H invertible where the data leave a direction open, too little to slow a fit."""

MEMORY = 4
"""Secant pairs that are kept. More would save few steps, and each costs four products a solve."""

# Each turn costs a factorisation, and a walk that has gained this much in D has outrun its model.
_FAR_ENOUGH = 30.0


class Place(NamedTuple):
    """A point within its bounds."""

    point: LaneArray
    lower: LaneArray
    upper: LaneArray


class Secants(NamedTuple):
    """The latest steps of a fit, the newest first."""

    moves: LaneArray
    turns: LaneArray
    """The change of the gradient along each move."""
    inverses: LaneArray
    """1 / (move · turn), and 0 for a pair that is not to be used."""


class Walk(NamedTuple):
    """Scratch space for planning a step, which all fits share."""

    scale: Floats
    """By parameter: a change that raises D by about 1, to damp steps by. The driver sets it."""
    factors: Factorisation
    end: LaneArray
    gradient: LaneArray
    """The model's gradient at `end`."""
    direction: LaneArray
    """Uphill."""
    by_age: LaneArray
    """Two numbers for each secant pair."""


def allocate_walk(model: Expansion) -> Walk:
    size = len(model.gradient)
    return Walk(
        np.ones(size), allocate_factorisation(model), *allocate(size, size, size, (2, MEMORY))
    )


@inner
def release(walk: Walk, place: Place, model: Expansion, damping: Lanes) -> None:
    """Pin the parameters that press against a bound, and give the others their damped diagonal."""
    give = walk.factors.give
    for i in range(len(give)):
        give[i] = model.diagonal[i] + damping * (2 / walk.scale[i] ** 2)
    # The diagonal must not vanish beside Jᵀ W J, or the solution loses all its digits.
    for i in range(len(model.shared)):
        is_flat, steepness = model.diagonal[model.shared[i]] == 0, 0.0
        for row in range(len(model.curvature) if any_lane(is_flat) else 0):
            steepness += model.curvature[row] * model.jacobian[i, row] * model.jacobian[i, row]
        give[model.shared[i]] += where(is_flat, LEAST_DAMPING * steepness, 0.0)
    for i in range(len(model.local)):
        slope = model.local_slope[i]
        give[model.local[i]] += LEAST_DAMPING * model.curvature[model.local_row[i]] * slope * slope
    for i in range(len(give)):
        bound = where(model.gradient[i] > 0, place.lower[i], place.upper[i])
        give[i] = where(place.point[i] == bound, 0.0, 1 / give[i])


@inlined
def plan(walk: Walk, place: Place, model: Expansion, secants: Secants, walking: Flags) -> Lanes:
    """Set `walk.end` in the lanes that are `walking`. Returns the gain that the model promises."""
    assign(walk.end, place.point)
    assign(walk.gradient, model.gradient)
    promise = 0.0
    for turn in range(len(walk.end) + len(model.headroom) + 1):
        factorise(model, walk.factors)
        assign(walk.direction, walk.gradient)
        _solve_corrected(secants, model, walk.factors, walk.direction, walk.by_age)
        fraction, bounded = _first_bound(walk, place)
        fraction, walled = _first_wall(walk, model, fraction)
        gain = dot(walk.gradient, walk.direction) * fraction * (1 - 0.5 * fraction)
        promise += where(walking, gain, 0.0)
        _advance(walk, place, walking, fraction, where(walled < 0, bounded, -1.0))
        _forget(secants, walking & (walled >= 0))  # they know nothing of this wall
        walking &= (bounded >= 0) | (walled >= 0)
        if turn > 0:
            walking &= promise < _FAR_ENOUGH
        if not any_lane(walking):
            break
    return promise


@inner
def _first_bound(walk: Walk, place: Place) -> tuple[Lanes, Lanes]:
    """The fraction of the full step that stays within bounds, and the parameter at fault or −1."""
    fraction, first = spread(1.0), spread(-1.0)
    for i in range(len(walk.end)):
        end, step = walk.end[i], walk.direction[i]
        room = where(step < 0, place.upper[i] - end, end - place.lower[i])
        if any_lane(abs(step) > room):
            hits = fraction * abs(step) > room
            fraction, first = where(hits, room / abs(step), fraction), where(hits, i, first)
    return fraction, first


@inner
def _first_wall(walk: Walk, model: Expansion, fraction: Lanes) -> tuple[Lanes, Lanes]:
    """Shorten the step to the first wall, raise that wall, and use up the others' headroom."""
    fall, headroom, first = walk.factors.by_row, model.headroom, spread(-1.0)
    clear(fall)
    for i in range(len(model.local)):
        fall[model.local_row[i]] += model.local_slope[i] * walk.direction[model.local[i]]
    for row in range(len(fall)):
        if any_lane(headroom[row] < math.inf):
            total = fall[row]
            for i in range(len(model.shared)):
                total += model.jacobian[i, row] * walk.direction[model.shared[i]]
            fall[row], hits = total, fraction * total > headroom[row]
            fraction, first = where(hits, headroom[row] / total, fraction), where(hits, row, first)
    for row in range(len(fall)):
        left = maximum(headroom[row] - fraction * fall[row], 0.0)
        headroom[row] = where(first == row, math.inf, left)
        model.curvature[row] = where(first == row, model.wall[0], model.curvature[row])
    return fraction, first


@inner
def _advance(walk: Walk, place: Place, walking: Flags, fraction: Lanes, bounded: Lanes) -> None:
    """Go a fraction of the way. Pin the `bounded` parameter, and all others that meet a bound."""
    give = walk.factors.give
    for i in range(len(give)):
        lower, upper, step = place.lower[i], place.upper[i], walk.direction[i]
        ahead = where(step > 0, lower, upper)
        moved = where(bounded == i, ahead, clip(walk.end[i] - fraction * step, lower, upper))
        walk.end[i] = where(walking, moved, walk.end[i])
        walk.gradient[i] *= 1 - fraction
        give[i] = where((moved == ahead) & (step != 0), 0.0, give[i])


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
    _forget(secants, chosen & ~is_usable)


@inner
def _forget(secants: Secants, chosen: Flags) -> None:
    for age in range(MEMORY):
        secants.inverses[age] = where(chosen, 0.0, secants.inverses[age])


@inlined
def _solve_corrected(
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
    """How far a move changed the parameters that are pinned now."""
    total = 0.0
    for i in range(len(move)):
        total += where(give[i] == 0, abs(move[i]), 0.0)
    return total
