"""The pilot: from the geometry, through rounds of toys, to the density that is frozen."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.adaptation import adapt
from pyhf_pvalues._sampling.boundary import Pilot, learn_boundary
from pyhf_pvalues._sampling.edge import Centres, Edge, at_distance
from pyhf_pvalues._sampling.experiment import Density, Experiment, Goal, Probe
from pyhf_pvalues._sampling.geometry import lay_out
from pyhf_pvalues._sampling.latent import Latent
from pyhf_pvalues._sampling.mixture import Mixture
from pyhf_pvalues._sampling.toys import GROUP, Batch, Toys, estimate_tail

_MOST_ROUNDS = 6
_LARGEST_ROUND = 4096
_TAME = 5.0  # a relative variance per toy that shows no sign of heavy weights
_WORTH_A_ROUND = 10  # while the toys still needed are this many times those of the pilot


def tune_geometric(
    experiment: Experiment, goal: Goal, probe: Probe, rng: np.random.Generator
) -> Iterator[Density]:
    latent = experiment.latent
    # Where the threshold is no tail, the ladder still needs a direction.
    aim = max(goal.threshold, 0.25) if goal.reach else goal.threshold
    if probe.budget < 8 or aim <= experiment.floor:
        return
    hints, edge = experiment.hints(aim), Edge(latent, aim, probe)
    edge.follow(hints.rays)
    if not len(edge.centres.means):
        return
    summit = _summit(latent, edge.centres, goal, probe)
    geometry = lay_out(latent, edge.centres, hints.plane, summit)
    yield geometry.pool
    if not goal.has_pilot or aim != goal.threshold:
        return

    pool, scatter = geometry.pool, np.inf
    density: Density = replace(pool, shares=0.6 * pool.shares + 0.4 * geometry.scouts)
    rounds: list[Pilot] = []
    size = max(160, 5 * min(latent.size, 64), min(0.02 / goal.rtol**2, 512))
    for _ in range(_MOST_ROUNDS):
        n = GROUP * int(min(size, _LARGEST_ROUND, 0.8 * probe.budget) // GROUP)
        if n < 64:
            return
        data, log_weight, outcome = probe.sample(density, n)
        tail = estimate_tail(Toys((Batch(outcome.statistic, log_weight, np.empty(0, int)),)), aim)
        if tail.p > 0.3 and not tail.is_upper_bound:  # no tail: there is nothing to gain
            yield geometry.pool if goal.reach else Mixture.null(latent.size)
            return
        if tail.is_upper_bound:
            edge.push_out(outcome.statistic)
        else:
            edge.follow_leads(data, outcome)
        geometry = lay_out(latent, edge.centres, hints.plane, summit)
        rounds.append(Pilot(data, outcome.statistic, outcome.gradient))
        pilot = Pilot._make(map(np.concatenate, zip(*rounds, strict=True)))
        density = geometry.pool
        if boundary := learn_boundary(latent, geometry, pilot, aim):
            breadth = 0.5 if goal.reach else 0.1
            density = adapt(latent, geometry, pool, boundary, rng, experiment.seconds, breadth)
            pool = density.pool
        yield density
        variance, previous = n * tail.relative_error**2, scatter
        scatter = boundary.scatter if boundary else np.inf
        is_worth_it = variance / goal.rtol**2 > _WORTH_A_ROUND * len(pilot.data)
        has_settled = len(rounds) > 2 and variance < _TAME and scatter > 0.85 * previous
        if len(rounds) > 1 and boundary and (has_settled or not is_worth_it):
            return
        size *= 1 if len(rounds) == 1 else 2


def _summit(latent: Latent, centres: Centres, goal: Goal, probe: Probe) -> Floats | None:
    """The tilt up to which the whole distribution is wanted, if it is."""
    if not goal.reach:
        return None
    nearest = centres.means[:1]
    if goal.reach > centres.distance[0] + 4 and probe.budget > 8:  # too far to go straight on
        edge = Edge(latent, (goal.reach - 2) ** 2, probe)
        edge.follow(nearest)
        if len(far := edge.centres.means[:1]):
            return at_distance(latent, far, latent.distance(far) + 2)
    return at_distance(latent, nearest, np.maximum(latent.distance(nearest), goal.reach))
