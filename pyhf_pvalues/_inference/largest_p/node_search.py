"""Searches for the largest p at the nodes of an inverted test, each as one task for a worker.

Their toys are dropped: the ledger keeps only the outcome of each, as one vector.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import ImpossibleDataError
from pyhf_pvalues._inference.inversion.construction import Node
from pyhf_pvalues._inference.inversion.orderings import Ordering
from pyhf_pvalues._inference.inversion.pool import key_of
from pyhf_pvalues._inference.largest_p.domain import Domain
from pyhf_pvalues._inference.largest_p.search import Peak, find_peak
from pyhf_pvalues._inference.largest_p.sites import Sites
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.run import Check, Ledger, Run, Stopped
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._running.workers import open_workers
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.sampler import sample_tails
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

ROUGH_RTOL = 0.25
"""Of a search at a value that is far from every level, and of the plug-in that it starts from."""

_N_COUNTS = 3  # an outcome begins with the numbers of toys, failed fits and calls
_LEAST_STATISTIC = 1e-4  # below this, p is all but 1 everywhere


def null_at(ordering: Ordering, node: Node) -> Model:
    return ordering.model.fix(dict(zip(ordering.names, node.values, strict=True)))


def peaks_at(run: Run, ordering: Ordering, rtols: dict[Node, float]) -> list[Peak]:
    """For each node, from the ledger or the workers. Raises Stopped if the budget runs out."""
    keys = {node: key_of(b"worst", rtol, *node.values) for node, rtol in rtols.items()}
    numbers = {node: int.from_bytes(key, signed=True) for node, key in keys.items()}
    stored, profile = run.ledger.fits, ordering.profile
    missing = [node for node in rtols if numbers[node] not in stored]
    for number in filter(stored.__contains__, numbers.values()):
        run.count(*stored[number][:_N_COUNTS].astype(int).tolist())
    if run.toys_left < len(missing):
        raise Stopped("out-of-toys")
    deadline, tasks, stops = time.time() + run.seconds_left, [], list[str]()
    for node in missing:
        seed = int(run.seed_of(keys[node].hex(), 0).generate_state(1)[0])
        alone = replace(ordering.settings, executor=None, method="geometric", rtol=rtols[node])
        alone = replace(alone, max_toys=run.toys_left / len(missing), seed=seed)
        models = null_at(ordering, node), ordering.model
        starts = node.point, profile.fits.points[profile.best]
        tasks.append(partial(_search, *models, starts, alone, deadline, run.check))

    def take(index: int, outcome: Floats | str) -> None:
        if isinstance(outcome, str):
            stops.append(outcome)
        else:
            stored[numbers[missing[index]]] = outcome
            run.count(*outcome[:_N_COUNTS].astype(int).tolist())

    run.announce("seeking the largest p")
    run.compute(tasks, take)
    run.announce("")
    if stops:
        raise Stopped(min(stops))
    return [_peak_of(stored[numbers[node]][_N_COUNTS:], len(node.point)) for node in rtols]


def _peak_of(vector: Floats, size: int) -> Peak:
    (error, rough_p, has_ties), point, effects = np.split(vector, [3, 3 + size])
    return Peak(point, float(error), effects, float(rough_p), bool(has_ties))


def _search(
    null: Model,
    model: Model,
    starts: Sequence[Floats],
    settings: Settings,
    deadline: float,
    check: Check,
) -> Floats | str:
    """In a worker: its counts and the peak as one vector, or the code of what stopped it."""
    settings = replace(settings, max_seconds=max(deadline - time.time(), 1e-3))
    peak = Peak(starts[0], 0.0, np.empty(0))
    with open_workers(1, None, releases_gil=False) as workers:
        run = Run(settings, settings.seed or 0, workers, Ledger(), lambda: None, check)
        try:
            ratio = ModelRatio(null, model, settings.minimizer, *starts)
            centre = ratio.null.point_with(settings.generate_at)
            experiment, threshold = ratio.experiment(centre), max(ratio.difference, 0)
            domain = Domain(ratio.null, ratio.joint, centre, settings)
            if len(domain.over) and threshold > _LEAST_STATISTIC:
                sample_tails(run, {"null": (experiment, Goal(threshold, ROUGH_RTOL))})
                experiment = experiment.with_starts(run.ledger.streams["null"].starts)
                sites = Sites(run, ratio, domain, experiment, threshold, "null")
                peak = find_peak(sites, settings.rtol)
        except ImpossibleDataError:
            pass
        except Stopped as stopped:  # for any other reason, p is out of reach, far below any level
            if (code := stopped.diagnostic.code) in ("out-of-toys", "out-of-time"):
                return code
    counts = run.n_toys, run.n_failed, run.n_calls
    return np.hstack([*counts, peak.error, peak.rough_p, peak.has_ties, peak.point, peak.effects])
