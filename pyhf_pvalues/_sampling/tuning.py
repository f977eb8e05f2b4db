"""The pilot: from the initial, through rounds of toys, to the proposal that is frozen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.adaptation import adapt
from pyhf_pvalues._sampling.design_points import DesignPoints, DesignPointSearch, at_distance
from pyhf_pvalues._sampling.estimator import GROUP, Batch, Toys, estimate_tail
from pyhf_pvalues._sampling.experiment import Experiment, Goal, Probe, Proposal
from pyhf_pvalues._sampling.mixture import Mixture, lay_out
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.surrogate import PilotToys, learn_surrogate

_MOST_ROUNDS = 6
_LARGEST_ROUND = 4096
_TAME = 5.0  # a relative variance per toy that shows no sign of heavy weights
_WORTH_A_ROUND = 10  # while the toys still needed are this many times those of the pilot


def tune_geometric(
    experiment: Experiment, goal: Goal, probe: Probe, rng: np.random.Generator
) -> Iterator[Proposal]:
    space = experiment.space
    # Where the threshold is no tail, the defensive still needs a direction.
    aim = max(goal.threshold, 0.25) if goal.reach else goal.threshold
    if probe.budget < 8 or aim <= experiment.floor:
        return
    hints, edge = experiment.hints(aim), DesignPointSearch(space, aim, probe)
    edge.follow(hints.rays)
    if not len(edge.design_points.means):
        return
    summit = _summit(space, edge.design_points, goal, probe)
    initial = lay_out(space, edge.design_points, hints.plane, summit)
    yield initial.mixture
    if not goal.has_pilot or aim != goal.threshold:
        return

    mixture, scatter = initial.mixture, np.inf
    proposal: Proposal = replace(mixture, shares=0.6 * mixture.shares + 0.4 * initial.scouts)
    rounds: list[PilotToys] = []
    size = max(160, 5 * min(space.size, 64), min(0.02 / goal.rtol**2, 512))
    for _ in range(_MOST_ROUNDS):
        n = GROUP * int(min(size, _LARGEST_ROUND, 0.8 * probe.budget) // GROUP)
        if n < 64:
            return
        data, log_weight, outcome = probe.sample(proposal, n)
        tail = estimate_tail(Toys((Batch(outcome.statistic, log_weight, np.empty(0, int)),)), aim)
        if tail.p > 0.3 and not tail.is_upper_bound:  # no tail: there is nothing to gain
            yield initial.mixture if goal.reach else Mixture.null(space.size)
            return
        if tail.is_upper_bound:
            edge.push_out(outcome.statistic)
        else:
            edge.follow_leads(data, outcome)
        initial = lay_out(space, edge.design_points, hints.plane, summit)
        rounds.append(PilotToys(data, outcome.statistic, outcome.gradient))
        pilot = PilotToys._make(map(np.concatenate, zip(*rounds, strict=True)))
        proposal = initial.mixture
        if surrogate := learn_surrogate(space, initial, pilot, aim):
            defensive_share = 0.5 if goal.reach else 0.1
            proposal = adapt(
                space, initial, mixture, surrogate, rng, experiment.seconds, defensive_share
            )
            mixture = proposal.mixture
        yield proposal
        variance, previous = n * tail.relative_error**2, scatter
        scatter = surrogate.scatter if surrogate else np.inf
        is_worth_it = variance / goal.rtol**2 > _WORTH_A_ROUND * len(pilot.data)
        has_settled = len(rounds) > 2 and variance < _TAME and scatter > 0.85 * previous
        if len(rounds) > 1 and surrogate and (has_settled or not is_worth_it):
            return
        size *= 1 if len(rounds) == 1 else 2


def _summit(
    space: NormalSpace, design_points: DesignPoints, goal: Goal, probe: Probe
) -> Floats | None:
    """The tilt up to which the whole distribution is wanted, if it is."""
    if not goal.reach:
        return None
    nearest = design_points.means[:1]
    if goal.reach > design_points.distance[0] + 4 and probe.budget > 8:  # too far to go straight on
        edge = DesignPointSearch(space, (goal.reach - 2) ** 2, probe)
        edge.follow(nearest)
        if len(far := edge.design_points.means[:1]):
            return at_distance(space, far, space.distance(far) + 2)
    return at_distance(space, nearest, np.maximum(space.distance(nearest), goal.reach))
