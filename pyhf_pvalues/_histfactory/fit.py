"""The compiled loop that fits a workspace to a batch of toys.

Eight fits run side by side, one in each lane of the processor's vectors. When one ends, its lane
takes the next toy. Each goes to the nearest minimum: `local_minima` looks for better ones.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask, packed
from pyhf_pvalues._compiling.decorators import compiled, inner
from pyhf_pvalues._compiling.lanes import LANES, any_lane, lane_of
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._compiling.vectors import assign
from pyhf_pvalues._fitting import gauss_newton
from pyhf_pvalues._fitting.gauss_newton import STATE, STEPS, VALUE, Descent
from pyhf_pvalues._fitting.newton import Expansion, allocate_expansion
from pyhf_pvalues._fitting.step import Walk, allocate_walk
from pyhf_pvalues._histfactory.objective import Objective, deviance, expand
from pyhf_pvalues._model.poisson import WALL_CURVATURE

# A wall is the penalty on a negative rate in an empty bin. Along a stiff one that curves, steps are
# tiny. So fits meet a soft one first, and if they end up leaning on it, go on with stiffer ones.
# The kinks of clipped cells are rounded off over 2 / stiffness of their sigmas, and narrow with it.
_SOFTEST_WALL = 20.0
_STIFFENING = 50.0


class Bench(NamedTuple):
    """Everything that one thread needs for its fits."""

    objective: Objective
    model: Expansion
    fit: Descent
    walk: Walk
    jobs: Integers
    """The row that each lane works on."""


class Jobs(NamedTuple):
    """One row a fit. The bounds may have a single row for all."""

    measured: Floats
    starts: Floats
    lower: Floats
    upper: Floats


class Ends(NamedTuple):
    """Where the fits ended, one row each."""

    points: Floats
    deviance: Floats
    converged: Mask
    steps: Floats

    def adopt(self, rows: Integers, other: "Ends", chosen: Integers | Mask) -> None:
        """Take over the `chosen` ones of `other`, which are refits of `rows`."""
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[chosen]] = theirs[chosen]


def allocate_bench(objective: Objective) -> Bench:
    tables = objective.tables
    places = tables.shared, tables.local, tables.local_bin
    model = allocate_expansion(len(objective.rates.slope), *places)
    fit = gauss_newton.allocate_descent(len(objective.point))
    return Bench(objective, model, fit, allocate_walk(model), np.zeros(LANES, np.intp))


def run(bench: Bench, jobs: Jobs, scale: Floats, tolerance: float) -> Ends:
    """The nearest minimum for each job."""
    n_jobs = len(jobs.starts)
    ends = Ends(
        np.empty(jobs.starts.shape), np.empty(n_jobs), np.empty(n_jobs, bool), np.empty(n_jobs)
    )
    bench.walk.scale[:] = scale
    _run(bench, Jobs._make(map(packed, jobs)), tolerance, ends)
    return ends


@compiled
def _run(bench: Bench, jobs: Jobs, tolerance: float, ends: Ends) -> None:
    bench, jobs, ends = by_reference(bench), by_reference(jobs), by_reference(ends)
    fit, n_begun = bench.fit, 0
    while True:
        n_begun = _change_over(bench, jobs, n_begun, ends)
        if not any_lane(fit.progress[STATE] == gauss_newton.RUNNING):
            return
        gauss_newton.judge(fit, deviance(bench.objective, fit.trial), tolerance)
        if any_lane(fit.progress[STATE] == gauss_newton.ACCEPTED):
            expand(
                bench.objective,
                fit.trial,
                fit.progress[STEPS] < gauss_newton.FAR_STEPS,
                bench.model,
            )
            gauss_newton.propose(fit, bench.walk, bench.model, tolerance)


@inner
def _change_over(bench: Bench, jobs: Jobs, n_begun: int, ends: Ends) -> int:
    """Hand in the fits that have ended, and give their lanes the next jobs."""
    for lane in range(LANES):
        progress, job = lane_of(bench.fit.progress, lane), bench.jobs[lane]
        if progress[STATE] >= gauss_newton.CONVERGED and _stiffen_wall(bench.objective, lane):
            gauss_newton.resume(bench.fit, lane)
        elif progress[STATE] >= gauss_newton.CONVERGED:
            assign(ends.points[job], lane_of(bench.fit.place.point, lane))
            ends.deviance[job], ends.steps[job] = progress[VALUE], progress[STEPS]
            ends.converged[job] = progress[STATE] == gauss_newton.CONVERGED
            progress[STATE] = gauss_newton.IDLE
        if progress[STATE] == gauss_newton.IDLE and n_begun < len(jobs.starts):
            box = min(n_begun, len(jobs.lower) - 1)
            assign(lane_of(bench.objective.measured, lane), jobs.measured[n_begun])
            gauss_newton.begin(
                bench.fit, lane, jobs.starts[n_begun], jobs.lower[box], jobs.upper[box]
            )
            bench.jobs[lane], lane_of(bench.objective.wall, lane)[0] = n_begun, _SOFTEST_WALL
            n_begun += 1
    return n_begun


@inner
def _stiffen_wall(objective: Objective, lane: int) -> bool:
    """Make the wall stiffer if the fit leans on it, and say whether it was."""
    wall, rates = lane_of(objective.wall, lane), lane_of(objective.rates.by_bin, lane)
    gaps, leans = lane_of(objective.rates.gap, lane), False
    for row in range(len(rates)):
        leans |= rates[row] < 0
    for kink in range(len(gaps)):
        leans |= abs(gaps[kink]) * wall[0] < objective.tables.kinks.sigma[kink]
    if not leans or wall[0] >= WALL_CURVATURE:
        return False
    wall[0] = min(wall[0] * _STIFFENING, WALL_CURVATURE)
    return True
