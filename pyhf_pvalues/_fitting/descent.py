"""The one minimiser: damped Gauss-Newton steps with a secant correction, within bounds.

It never calls a theory. Its driver evaluates D at `trial` and calls `judge`; where that accepts,
the driver expands D there and calls `propose`. So the same steps serve a compiled loop over toys
and a batch of toys that share each call of a Python function.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inlined, inner
from pyhf_pvalues._fitting.newton import (
    Expansion,
    Factors,
    add_multiple,
    assign,
    dot,
    factorise,
    fill,
    solve,
)
from pyhf_pvalues._model.poisson import WALL_CURVATURE

RUNNING, CONVERGED, FAILED = 0, 1, 2
FAR_STEPS = 1
"""For this many steps, a fit counts as far from its minimum."""

_MAX_STEPS = 300
_MEMORY = 4  # secant pairs
_LEAST_DAMPING = 1e-12
_NEGLIGIBLE = 1e-4  # a promised gain in D that may be left where no step realises it

_PROGRESS = np.dtype(
    [(name, float) for name in ("value", "slope", "promise", "fraction", "damping")]
    + [(name, int) for name in ("state", "steps", "stalls", "pairs")]
)


class Descent(NamedTuple):
    """The state of one fit; or of many, with one more axis in front."""

    progress: NDArray[Any]
    point: Floats
    trial: Floats
    target: Floats
    """Where the full step leads."""
    gradient: Floats
    moves: Floats
    """The latest steps, and in `turns` the changes of the gradient along them."""
    turns: Floats


class Problem(NamedTuple):
    """What all fits of a batch share."""

    lower: Floats
    upper: Floats
    stiffness: Floats
    """A typical curvature of D by parameter, to damp steps by."""
    tolerance: float
    factors: Factors
    pull: Floats
    direction: Floats
    secant_weights: Floats


def allocate_descents(n_fits: int, n_parameters: int) -> Descent:
    vector, memory = (n_fits, n_parameters), (n_fits, _MEMORY, n_parameters)
    progress = np.zeros((n_fits, 1), _PROGRESS)
    return Descent(progress, *map(np.zeros, (vector, vector, vector, vector, memory, memory)))


def pose(
    lower: Floats, upper: Floats, scale: Floats, tolerance: float, factors: Factors
) -> Problem:
    scratch = np.zeros(len(lower)), np.zeros(len(lower)), np.zeros(_MEMORY)
    return Problem(lower.copy(), upper.copy(), 2 / scale**2, tolerance, factors, *scratch)


@inner
def begin(fit: Descent, problem: Problem, start: Floats) -> None:
    for i in range(len(start)):
        fit.trial[i] = fit.point[i] = min(max(start[i], problem.lower[i]), problem.upper[i])
    progress = fit.progress[0]
    progress["state"], progress["value"], progress["damping"] = RUNNING, math.inf, _LEAST_DAMPING
    progress["steps"] = progress["stalls"] = progress["pairs"] = 0


@inner
def judge(fit: Descent, problem: Problem, value: float) -> bool:
    """Take D at the trial point. Accept the point, or else try a shorter step or end the fit."""
    progress = fit.progress[0]
    if progress["steps"] == 0:
        progress["value"] = value if math.isfinite(value) else math.inf
        progress["state"] = RUNNING if math.isfinite(value) else FAILED
        return math.isfinite(value)
    gain, linear_gain = progress["value"] - value, progress["fraction"] * progress["slope"]
    if gain >= 1e-4 * linear_gain:
        progress["value"] = value
        progress["stalls"] = progress["stalls"] + 1 if gain < 0.1 * problem.tolerance else 0
        if progress["fraction"] > 0.2:
            progress["damping"] = max(0.1 * progress["damping"], _LEAST_DAMPING)
        else:
            progress["damping"] = max(10 * progress["damping"], 1e-3)
        move = fit.moves[progress["pairs"] % _MEMORY]
        for i in range(len(move)):
            move[i], fit.point[i] = fit.trial[i] - fit.point[i], fit.trial[i]
        return True
    if linear_gain < 0.01 * problem.tolerance or progress["fraction"] < 1e-30:
        _end_stuck(fit)
        return False
    parabola = 0.5 * linear_gain / (linear_gain - gain) if math.isfinite(value) else 0.4
    progress["fraction"] *= min(max(parabola, 0.1), 0.5)
    for i in range(len(fit.point)):
        fit.trial[i] = fit.point[i] + progress["fraction"] * (fit.target[i] - fit.point[i])
    return False


@inner
def propose(fit: Descent, problem: Problem, model: Expansion) -> None:
    """Take the expansion at the accepted point. Set the next trial point, or end the fit."""
    progress = fit.progress[0]
    _remember(fit, model)
    _release(fit, problem, model)
    progress["promise"] = _plan(fit, problem, model)
    progress["steps"] += 1
    progress["slope"] = 0.0
    for i in range(len(fit.point)):
        progress["slope"] += model.gradient[i] * (fit.point[i] - fit.target[i])
    if progress["promise"] * (1 + 1e3 * progress["damping"]) < problem.tolerance:
        progress["state"] = CONVERGED
    elif progress["stalls"] > 2 or progress["steps"] > _MAX_STEPS or not progress["slope"] > 0:
        _end_stuck(fit)
    progress["fraction"] = 1.0
    assign(fit.trial, fit.target)


@inner
def _end_stuck(fit: Descent) -> None:
    progress = fit.progress[0]
    progress["state"] = CONVERGED if progress["promise"] < _NEGLIGIBLE else FAILED


@inner
def _remember(fit: Descent, model: Expansion) -> None:
    """Keep the last step as a secant pair, if it was short enough to describe this place."""
    progress = fit.progress[0]
    if progress["steps"] > 0:
        slot = progress["pairs"] % _MEMORY
        move, turn = fit.moves[slot], fit.turns[slot]
        for i in range(len(turn)):
            turn[i] = model.gradient[i] - fit.gradient[i]
        expected = progress["fraction"] * progress["slope"]
        usable = 1e-3 * expected * progress["fraction"] < dot(move, turn) and expected < 1
        progress["pairs"] = progress["pairs"] + 1 if usable else 0
    assign(fit.gradient, model.gradient)


@inner
def _release(fit: Descent, problem: Problem, model: Expansion) -> None:
    """Pin the parameters that press against a bound, and give the others their damped diagonal."""
    give = problem.factors.give
    for i in range(len(give)):
        give[i] = model.diagonal[i] + fit.progress[0]["damping"] * problem.stiffness[i]
    # The diagonal must not vanish beside Jᵀ W J, or the solution loses all its digits.
    for i in range(len(model.shared)):
        if model.diagonal[model.shared[i]] == 0:
            for row in range(len(model.curvature)):
                steepness = model.curvature[row] * model.jacobian[i, row] ** 2
                give[model.shared[i]] += _LEAST_DAMPING * steepness
    for i in range(len(model.local)):
        steepness = model.curvature[model.local_row[i]] * model.local_slope[i] ** 2
        give[model.local[i]] += _LEAST_DAMPING * steepness
    for i in range(len(give)):
        bound = problem.lower[i] if model.gradient[i] > 0 else problem.upper[i]
        give[i] = 0.0 if fit.point[i] == bound else 1 / give[i]


@inlined
def _plan(fit: Descent, problem: Problem, model: Expansion) -> float:
    """Walk down the quadratic model to `target`, turning at each obstacle. Returns the gain."""
    give, direction = problem.factors.give, problem.direction
    assign(fit.target, fit.point)
    assign(problem.pull, model.gradient)
    promise = 0.0
    for _ in range(len(give) + len(model.headroom) + 1):
        factorise(model, problem.factors)
        _direction(fit, problem, model)
        fraction, bounded = _first_bound(fit, problem)
        fraction, walled = _first_wall(problem, model, fraction)
        promise += dot(problem.pull, direction) * fraction * (1 - fraction / 2)
        for i in range(len(give)):
            moved = fit.target[i] - fraction * direction[i]
            fit.target[i] = min(max(moved, problem.lower[i]), problem.upper[i])
            problem.pull[i] *= 1 - fraction
        if walled >= 0:
            model.curvature[walled], model.headroom[walled] = WALL_CURVATURE, math.inf
        elif bounded >= 0:
            side = problem.lower if direction[bounded] > 0 else problem.upper
            fit.target[bounded], give[bounded] = side[bounded], 0.0
        else:
            break
    return promise


@inlined
def _direction(fit: Descent, problem: Problem, model: Expansion) -> None:
    """H⁻¹ pull, corrected by the secant pairs as in L-BFGS."""
    direction, weights = problem.direction, problem.secant_weights
    newest, n_pairs = fit.progress[0]["pairs"] - 1, 0
    assign(direction, problem.pull)
    while n_pairs < min(newest + 1, _MEMORY):
        move, turn = (
            fit.moves[(newest - n_pairs) % _MEMORY],
            fit.turns[(newest - n_pairs) % _MEMORY],
        )
        if _moves_pinned(move, problem.factors.give):
            break
        weights[n_pairs] = dot(move, direction) / dot(move, turn)
        add_multiple(direction, -weights[n_pairs], turn)
        n_pairs += 1
    solve(model, problem.factors, direction)
    for age in range(n_pairs - 1, -1, -1):
        move, turn = fit.moves[(newest - age) % _MEMORY], fit.turns[(newest - age) % _MEMORY]
        add_multiple(direction, weights[age] - dot(turn, direction) / dot(move, turn), move)


@inner
def _moves_pinned(move: Floats, give: Floats) -> bool:
    count = 0
    for i in range(len(move)):
        count += (move[i] != 0) & (give[i] == 0)
    return count > 0


@inner
def _first_bound(fit: Descent, problem: Problem) -> tuple[float, int]:
    fraction, first = 1.0, -1
    for i in range(len(fit.target)):
        step = -problem.direction[i]
        room = problem.upper[i] - fit.target[i] if step > 0 else fit.target[i] - problem.lower[i]
        if fraction * abs(step) > room:
            fraction, first = room / abs(step), i
    return fraction, first


@inner
def _first_wall(problem: Problem, model: Expansion, fraction: float) -> tuple[float, int]:
    """Shorten the step to the first wall, and use up the headroom that it takes."""
    fall, first = problem.factors.by_row, -1
    fill(fall, 0.0)
    for i in range(len(model.local)):
        fall[model.local_row[i]] += model.local_slope[i] * problem.direction[model.local[i]]
    for row in range(len(fall)):
        if model.headroom[row] < math.inf:
            for i in range(len(model.shared)):
                fall[row] += model.jacobian[i, row] * problem.direction[model.shared[i]]
            if fraction * fall[row] > model.headroom[row]:
                fraction, first = model.headroom[row] / fall[row], row
    for row in range(len(fall)):
        model.headroom[row] = max(model.headroom[row] - fraction * fall[row], 0.0)
    return fraction, first
