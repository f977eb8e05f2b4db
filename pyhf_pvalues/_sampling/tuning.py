"""The pilot: from the geometry, through rounds of toys, to the density that is frozen."""

from collections.abc import Iterator

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.adaptation import adapt
from pyhf_pvalues._sampling.boundary import Pilot, learn_boundary
from pyhf_pvalues._sampling.experiment import Density, Evaluate, Experiment, Goal, Outcome
from pyhf_pvalues._sampling.geometry import find_centres, lay_out
from pyhf_pvalues._sampling.mixture import Mixture
from pyhf_pvalues._sampling.toys import GROUP, Batch, Toys, estimate_tail

_MOST_ROUNDS = 5
_LARGEST_ROUND = 4096


def tune_geometric(
    experiment: Experiment, goal: Goal, evaluate: Evaluate, rng: np.random.Generator, budget: int
) -> Iterator[Density]:
    """Ever better densities, for at most `budget` evaluations in all."""
    latent, spent = experiment.latent, 0

    def counted(data: Floats) -> Outcome:
        nonlocal spent
        spent += len(data)
        return evaluate(data)

    # Where the threshold is no tail, the ladder still needs a direction.
    aim = max(goal.threshold, 0.25) if goal.reach else goal.threshold
    hints = experiment.hints(aim)
    centres = find_centres(latent, hints, aim, counted, budget)
    if centres is None:
        return
    geometry = lay_out(latent, centres, hints.plane, goal)
    pool = geometry.pool
    rounds: list[Pilot] = []
    density: Density = pool
    yield density

    size = max(96, 5 * min(latent.size, 64), 0.015 / goal.rtol**2)
    for _ in range(_MOST_ROUNDS if goal.has_pilot and aim == goal.threshold else 0):
        n = GROUP * int(min(size, _LARGEST_ROUND, budget - spent) // GROUP)
        if n < 64:
            return
        data, log_weight = density.draw(latent, rng, n)
        outcome = counted(data)
        rounds.append(Pilot(data, log_weight, outcome.statistic, outcome.gradient))
        tail = estimate_tail(Toys((Batch(outcome.statistic, log_weight, np.empty(0, int)),)), aim)
        if tail.p > 0.3 and not tail.is_upper_bound:  # no tail: there is nothing to gain
            yield pool if goal.reach else Mixture.null(latent.size)
            return
        pilot = Pilot._make(map(np.concatenate, zip(*rounds, strict=True)))
        if boundary := learn_boundary(latent, geometry, pilot, aim):
            breadth = 0.5 if goal.reach else 0.1
            thinning = adapt(
                latent, geometry, pool, boundary, rng, seconds=experiment.seconds, breadth=breadth
            )
            pool, density = thinning.pool, thinning
            yield density
        still_needed = n * (tail.relative_error / goal.rtol) ** 2
        if len(rounds) > 1 and boundary and still_needed < 15 * spent:
            return
        size *= 1 if len(rounds) == 1 else 2
