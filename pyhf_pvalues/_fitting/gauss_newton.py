"""The one minimiser: damped Gauss-Newton steps with a secant correction, within bounds.

About its current point ξ, a fit models D as

    D(ξ + δ) ≈ D + g·δ + ½ δᵀ (Jᵀ W J + diagonal) δ,

with g the exact gradient, J the Jacobian of the predictions and W the curvature of D in them
(`newton.py`). It finds the model's minimum within the bounds (`step.py`), and goes as far towards
it as lowers D (Nocedal and Wright, Numerical Optimization, chapters 3 and 10). It has converged
when the model promises to lower D by less than the tolerance.

The minimiser never calls a theory. Its driver evaluates D at `trial` and calls `judge`; where that
accepts, the driver expands D there and calls `propose`. So the same steps serve a compiled loop
over toys, and a batch of toys that share each call of a Python function.
"""

import math
from typing import NamedTuple

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import inlined, inner
from pyhf_pvalues._compiling.lanes import (
    Flags,
    LaneArray,
    Lanes,
    allocate,
    any_lane,
    lane_of,
    maximum,
    minimum,
    spread,
    where,
)
from pyhf_pvalues._compiling.vectors import assign, clip
from pyhf_pvalues._fitting.newton import Expansion
from pyhf_pvalues._fitting.step import (
    LEAST_DAMPING,
    MEMORY,
    Place,
    Secants,
    Walk,
    plan,
    release,
    remember,
)

IDLE, RUNNING, ACCEPTED, CONVERGED, FAILED = range(5)
"""The states of a fit. It is RUNNING when it waits for `judge`, and ACCEPTED for `propose`."""

STATE, VALUE, STEPS, _STALLS, _DAMPING, _PROMISE, _SLOPE, _FRACTION = _PROGRESS = range(8)
"""The entries of `progress`. The last three describe the step from `point` to `target`: the gain
in D that the model promises, the gain if D were linear, and the share that is being tried."""

FAR_STEPS = 1
"""For this many steps a fit takes the expected curvature of counts, which is safer far out."""

_MAX_STEPS = 300  # then a fit has failed: more would rescue few, and hold up their whole batch
_MAX_STALLS = 2  # steps in a row that gain next to nothing, as at a kink
_NEGLIGIBLE = 1e-4  # a promised gain in D that may be left where no step realises it
_ARMIJO = 1e-4  # the share of its linear gain that a step must realise
_SHORT_STEP = 0.2  # a step cut to this share shows a poor model, so damping grows
_FIRST_DAMPING = 1e-3  # to this at least: less would not shorten the next step
_LEAST_CURVATURE = 1e-3  # of a secant pair, relative to the model's: less would blow steps up


class Descent(NamedTuple):
    """The state of one fit in each lane; or of many groups of them, with an axis in front."""

    progress: LaneArray
    trial: LaneArray
    target: LaneArray
    """Where the full step leads."""
    gradient: LaneArray
    place: Place
    secants: Secants


def allocate_descent(n_parameters: int, groups: tuple[int, ...] = ()) -> Descent:
    vector, memory = (*groups, n_parameters), (*groups, MEMORY, n_parameters)
    progress, trial, target, gradient = allocate((*groups, len(_PROGRESS)), vector, vector, vector)
    place = Place(*allocate(vector, vector, vector))
    secants = Secants(*allocate(memory, memory, (*groups, MEMORY)))
    return Descent(progress, trial, target, gradient, place, secants)


@inner
def group_of(fits: Descent, index: int) -> Descent:
    """One group of fits, which fills the lanes, out of many."""
    place, secants = fits.place, fits.secants
    return Descent(
        fits.progress[index],
        fits.trial[index],
        fits.target[index],
        fits.gradient[index],
        Place(place.point[index], place.lower[index], place.upper[index]),
        Secants(secants.moves[index], secants.turns[index], secants.inverses[index]),
    )


@inner
def begin(fit: Descent, lane: int, start: Floats, lower: Floats, upper: Floats) -> None:
    """Start a fit in one lane."""
    place = fit.place
    for i in range(len(start)):
        lane_of(place.lower, lane)[i], lane_of(place.upper, lane)[i] = lower[i], upper[i]
        lane_of(place.point, lane)[i] = clip(start[i], lower[i], upper[i])
    resume(fit, lane)
    lane_of(fit.progress, lane)[STEPS] = 0.0


@inner
def resume(fit: Descent, lane: int) -> None:
    """Go on from the point reached, after D has changed."""
    assign(lane_of(fit.trial, lane), lane_of(fit.place.point, lane))
    progress = lane_of(fit.progress, lane)
    progress[STATE], progress[_DAMPING], progress[_FRACTION] = RUNNING, LEAST_DAMPING, 1.0
    progress[_STALLS] = progress[_SLOPE] = 0.0
    progress[VALUE] = progress[_PROMISE] = math.inf


@inner
def judge(fit: Descent, value: Lanes, tolerance: float) -> None:
    """Take D at the trial point. Accept the point, or else try a shorter step or end the fit."""
    progress = fit.progress
    gain, linear_gain = progress[VALUE] - value, progress[_FRACTION] * progress[_SLOPE]
    is_running, is_finite = progress[STATE] == RUNNING, abs(value) < math.inf
    accepted = is_running & is_finite & (gain >= _ARMIJO * linear_gain)
    _accept(progress, accepted, value, is_stalling=gain < 0.1 * tolerance)
    rejected = is_running & ~accepted
    if any_lane(rejected):
        is_stuck = (linear_gain < 0.01 * tolerance) | (progress[_FRACTION] < 1e-30)
        _end_stuck(progress, rejected & is_stuck)
        # Try the minimum of the parabola through what is known along the step.
        parabola = where(is_finite, 0.5 * linear_gain / (linear_gain - gain), 0.4)
        _shorten(fit, rejected, minimum(maximum(0.1, parabola), 0.5))


@inlined
def propose(fit: Descent, walk: Walk, model: Expansion, tolerance: float) -> None:
    """Take the expansion at the accepted points. Set the next trial points, or end the fits."""
    accepted = fit.progress[STATE] == ACCEPTED
    _move(fit, accepted, model, walk.direction, walk.gradient)
    release(walk, fit.place, model, fit.progress[_DAMPING])
    promise = plan(walk, fit.place, model, fit.secants, accepted)
    _aim(fit, accepted, walk.end, promise)
    _decide(fit.progress, accepted, tolerance)


@inner
def _accept(progress: LaneArray, accepted: Flags, value: Lanes, is_stalling: Flags) -> None:
    """Note the new D, and adapt the damping as Levenberg and Marquardt do."""
    damping = progress[_DAMPING]
    eased, stiffened = maximum(0.1 * damping, LEAST_DAMPING), maximum(10 * damping, _FIRST_DAMPING)
    damping = where(progress[_FRACTION] > _SHORT_STEP, eased, stiffened)
    stalls = where(is_stalling, progress[_STALLS] + 1, 0.0)
    progress[_DAMPING] = where(accepted, damping, progress[_DAMPING])
    progress[_STALLS] = where(accepted, stalls, progress[_STALLS])
    progress[VALUE] = where(accepted, value, progress[VALUE])
    progress[STATE] = where(accepted, ACCEPTED, progress[STATE])


@inner
def _shorten(fit: Descent, rejected: Flags, factor: Lanes) -> None:
    fit.progress[_FRACTION] *= where(rejected, factor, 1.0)
    point = fit.place.point
    for i in range(len(point)):
        nearer = point[i] + fit.progress[_FRACTION] * (fit.target[i] - point[i])
        fit.trial[i] = where(rejected, nearer, fit.trial[i])


@inner
def _move(
    fit: Descent, accepted: Flags, model: Expansion, move: LaneArray, turn: LaneArray
) -> None:
    """Go to the trial point, and keep the step if it was short enough to describe this place."""
    point, fraction, curvature = fit.place.point, fit.progress[_FRACTION], spread(0.0)
    for i in range(len(point)):
        move[i], turn[i] = fit.trial[i] - point[i], model.gradient[i] - fit.gradient[i]
        curvature += move[i] * turn[i]
        point[i] = where(accepted, fit.trial[i], point[i])
        fit.gradient[i] = where(accepted, model.gradient[i], fit.gradient[i])
    expected = fraction * fit.progress[_SLOPE]
    is_usable = (_LEAST_CURVATURE * expected * fraction < curvature) & (expected < 1)
    remember(fit.secants, accepted, move, turn, where(is_usable, 1 / curvature, 0.0))


@inner
def _aim(fit: Descent, accepted: Flags, target: LaneArray, promise: Lanes) -> None:
    """Make the full step to `target` the next trial."""
    progress, slope = fit.progress, 0.0
    for i in range(len(target)):
        slope += fit.gradient[i] * (fit.place.point[i] - target[i])
        fit.target[i] = where(accepted, target[i], fit.target[i])
        fit.trial[i] = where(accepted, target[i], fit.trial[i])
    progress[STEPS] += where(accepted, 1.0, 0.0)
    progress[_PROMISE] = where(accepted, promise, progress[_PROMISE])
    progress[_SLOPE] = where(accepted, slope, progress[_SLOPE])
    progress[_FRACTION] = where(accepted, 1.0, progress[_FRACTION])


@inner
def _decide(progress: LaneArray, accepted: Flags, tolerance: float) -> None:
    # Damping shrinks the promise, and must not pass for convergence.
    is_done = progress[_PROMISE] * (1 + 1e3 * progress[_DAMPING]) < tolerance
    is_weary = (progress[_STALLS] > _MAX_STALLS) | (progress[STEPS] > _MAX_STEPS)
    progress[STATE] = where(accepted, where(is_done, CONVERGED, RUNNING), progress[STATE])
    _end_stuck(progress, accepted & ~is_done & (is_weary | ~(progress[_SLOPE] > 0)))


@inner
def _end_stuck(progress: LaneArray, stuck: Flags) -> None:
    """End fits that can get no further. They have converged if little was left to gain."""
    verdict = where(progress[_PROMISE] * (1 + progress[_DAMPING]) < _NEGLIGIBLE, CONVERGED, FAILED)
    progress[STATE] = where(stuck, verdict, progress[STATE])
