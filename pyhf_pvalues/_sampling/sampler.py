"""The whole method for one p-value, top to bottom. Start reading here.

We want p = P(S ≥ S₀) under the null, which may be 10⁻⁷. Toys drawn from the null would almost
never be *hits*, with S ≥ S₀. So they are drawn from a *proposal* q that sits on the tail, and each
gets the weight w = N / q, the null's probability of that toy over the proposal's. Then

    p = mean of w × [S ≥ S₀]

whatever q is. A poor proposal costs toys, but does not bias p. The steps are:

1. Design points: the most probable data under the null whose statistic reaches S₀.
2. Proposal: a mixture of the null, shifted to these points.
3. Pilot: rounds of toys that find missed parts of the tail, teach a cheap surrogate of S to
   preselect toys by, and check that the fits find their best minima.
4. Freeze: the proposal is fixed and the pilot's toys are dropped, so that p cannot be biased by
   what they taught.
5. Estimate: p and its error from fresh toys.
6. Stop: once the error meets the goal and can be trusted.

A `Goal` with a `reach` also wants the distribution of S out to so many sigmas, for the expected
band of CLs. A `Probe` fits the pilot's toys, within its share of the budget.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._sampling.adaptation import adapt
from pyhf_pvalues._sampling.design_points import DesignPoints, DesignPointSearch, at_distance
from pyhf_pvalues._sampling.estimator import (
    GROUP,
    Batch,
    Tail,
    Toys,
    estimate_tail,
    shortfall,
)
from pyhf_pvalues._sampling.experiment import Experiment, Goal, Probe, Proposal, Report, Tuner
from pyhf_pvalues._sampling.mixture import InitialMixture, Mixture, lay_out
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.separable import FARTHEST_RADIUS
from pyhf_pvalues._sampling.stream import Record, Stream, StreamProbe, are_same, as_stored, grow
from pyhf_pvalues._sampling.surrogate import PilotToys, learn_surrogate
from pyhf_pvalues._sampling.vegas import tune_vegas


def sample_tails(
    run: Run, wanted: Mapping[str, tuple[Experiment, Goal]], fewest: float = 0
) -> None:
    """Make a stream of toys for each named experiment, in the run's ledger.

    It goes on until the product or ratio of their tails has their goals' `rtol`, and each stream
    has at least the `fewest` toys. A budget ends it early, by raising Stopped.
    """
    goals = {open_stream(run, name, *pair): pair[1] for name, pair in wanted.items()}  # steps 1-4
    _estimate_until_precise(run, goals, fewest)  # steps 5 and 6


# Steps 1 to 3: design points, proposal and pilot

_MOST_ROUNDS = 8
_SMALLEST_ROUND, _LARGEST_ROUND = 64, 4096  # fewer toys teach nothing, and more are slow to learn
_NO_TAIL = 0.3  # for a larger p, weighted toys gain nothing over plain ones
_TAME_VARIANCE = 5.0  # relative, per toy: below it there is no sign of heavy weights
_STALLED = 0.85  # a surrogate whose scatter falls by less than this factor has stopped improving
_WORTH_A_ROUND = 10  # while the toys still needed are this many times those of the pilot
_SLIGHT_LOBES = 0.02  # of p: a round that finds more in lobes that it had missed calls for another
_FILLING_SHARE, _FILLING_SHARE_FOR_BAND = 0.1, 0.5  # of preselected toys: they fill the whole range
_LEAST_AIM = 0.25  # S at half a sigma: where the threshold is no tail, a band needs a direction
_FEWER_LOBES = "Raise max_toys (--max-toys), or narrow the ranges that are searched."
_STILL_FINDING = "The pilot was still finding new lobes of the tail when it ended, so p may be low."


def tune_geometric(
    experiment: Experiment,
    goal: Goal,
    probe: Probe,
    rng: np.random.Generator,
    report: Report = lambda _: None,
) -> Iterator[Proposal]:
    """The default method. It yields each proposal that improves on the last."""
    space = experiment.space
    aim = max(goal.threshold, _LEAST_AIM) if goal.reach else goal.threshold
    if probe.budget < 8 or aim <= experiment.floor:
        return

    # 1. Design points, sought along the directions that the tangent planes suggest.
    hints, search = experiment.hints(aim), DesignPointSearch(space, aim, probe)
    if hints.n_lobes > min(search.affordable, len(hints.rays)):
        report(diagnose("tail-not-covered", remedy=_FEWER_LOBES))
    search.follow(hints.rays)
    if not len(search.design_points.means):
        return
    terms = None
    if hints.axes is not None:  # S may be a sum, with a lobe for every set of its terms
        if len(hints.axes) > search.affordable:
            report(diagnose("tail-not-covered", remedy=_FEWER_LOBES))
        elif search.design_points.distance[0] > FARTHEST_RADIUS:
            report(diagnose("tail-not-covered", remedy="So far out, quote only the significance."))
        else:
            terms = search.follow_axes(hints.axes)

    # 2. The first proposal.
    far_point = _far_point(space, search.design_points, goal, probe)

    def first_proposal() -> InitialMixture:
        return lay_out(space, search.design_points, hints.plane, far_point, terms, search.rise)

    yield (initial := first_proposal()).mixture
    if aim != goal.threshold:
        return

    # 3. The pilot.
    mixture, scatter, missed = initial.mixture, np.inf, 0.0
    proposal: Proposal = initial.scouting
    rounds: list[PilotToys] = []
    size = _first_round(space, goal)
    for _ in range(_MOST_ROUNDS):
        n = GROUP * int(min(size, _LARGEST_ROUND, 0.8 * probe.budget) // GROUP)
        if n < _SMALLEST_ROUND:
            break
        data, log_weight, outcome = probe.sample(proposal, n)
        tail = estimate_tail(Toys((Batch(outcome.statistic, log_weight, np.empty(0, int)),)), aim)
        if tail.is_upper_bound:  # no hit: the tail is farther out
            search.push_out(outcome.statistic)
        elif tail.p > _NO_TAIL:
            yield initial.mixture if goal.reach else Mixture.null(space.size)
            return
        else:  # the toys' gradients may point to further design points
            missed = mixture.missed_share(space, search.follow_leads(data, outcome), tail.log_p)
        initial = first_proposal()
        rounds.append(PilotToys(data, outcome.statistic, outcome.gradient))
        toys = PilotToys._make(map(np.concatenate, zip(*rounds, strict=True)))
        proposal = initial.mixture
        if surrogate := learn_surrogate(space, initial, toys, aim):
            share = _FILLING_SHARE_FOR_BAND if goal.reach else _FILLING_SHARE
            proposal = adapt(space, initial, mixture, surrogate, rng, experiment.seconds, share)
            mixture = proposal.mixture
        yield proposal

        if missed >= _SLIGHT_LOBES:  # where lobes were missed, so may more be
            proposal = initial.scouting
            continue
        variance, previous = n * tail.relative_error**2, scatter
        scatter = surrogate.scatter if surrogate else np.inf
        is_worth_it = variance / goal.rtol**2 > _WORTH_A_ROUND * len(toys.data)
        is_settled = len(rounds) > 2 and variance < _TAME_VARIANCE and scatter > _STALLED * previous
        if len(rounds) > 1 and surrogate and (is_settled or not is_worth_it):
            return
        size *= 1 if len(rounds) == 1 else 2
    if missed >= _SLIGHT_LOBES:
        report(diagnose("tail-not-covered", _STILL_FINDING))


def _first_round(space: NormalSpace, goal: Goal) -> float:
    """Toys enough to learn a surrogate in so many dimensions, and more where the run is long."""
    for_surrogate = max(160, 5 * min(space.size, 64))
    return max(for_surrogate, min(0.02 / goal.rtol**2, 512))


def _far_point(space: NormalSpace, points: DesignPoints, goal: Goal, probe: Probe) -> Floats | None:
    """The data out to which a band wants the whole distribution of S, if one does."""
    if not goal.reach:
        return None
    nearest = points.means[:1]
    if goal.reach > points.distance[0] + 4 and probe.budget > 8:  # too far to go straight on
        search = DesignPointSearch(space, (goal.reach - 2) ** 2, probe)
        search.follow(nearest)
        if len(far := search.design_points.means[:1]):
            return at_distance(space, far, space.distance(far) + 2)
    return at_distance(space, nearest, np.maximum(space.distance(nearest), goal.reach))


TUNERS: dict[str, Tuner] = {
    "geometric": tune_geometric,
    "vegas": tune_vegas,
    "plain": lambda *_: iter(()),  # the proposal stays the null itself
    "_misaligned": partial(tune_vegas, is_aligned=False),
}

# Step 4: run the pilot, check the fits, and freeze

_PILOT_SHARE = 3  # the pilot may spend a third of the budget of toys
# With fewer toys to spend, a pilot may end on a proposal that no number of toys would make up for.
_AMPLE_FOR_A_PILOT, _AMPLE_FOR_VEGAS = 1000, 8000
_MOST_CHECKS = 4
_FEWEST_CHECKED, _MOST_CHECKED = 128, 1024  # toys: more see rarer minima, at ten fits each
_SLIGHT_BIAS = 0.01  # of p: what missed minima do below this goes without saying


def open_stream(run: Run, name: str, experiment: Experiment, goal: Goal) -> Stream:
    """A stream with a frozen proposal and no toys yet. The ledger's pilot is used if it will do."""
    stored, budget = run.ledger.streams.get(name), int(min(run.toys_left, 1e9)) // _PILOT_SHARE
    ample = _AMPLE_FOR_VEGAS if run.settings.method == "vegas" else _AMPLE_FOR_A_PILOT
    run.share(experiment)
    if stored and stored.is_frozen and stored.pilot_budget >= min(budget, ample):
        if stored.n_pilot > run.toys_left:
            raise Stopped("out-of-toys")
        run.count(stored.n_pilot, stored.n_pilot_failed, stored.n_pilot_calls)
        stream = Stream(run, name, experiment.with_starts(stored.starts), stored)
    else:
        record = Record(Mixture.null(experiment.space.size), pilot_budget=min(budget, ample))
        stream, run.ledger.streams[name] = Stream(run, name, experiment, record), record
        with suppress(Stopped):  # the first batch of toys says so again
            _tune_and_freeze(stream, goal, StreamProbe(stream, budget))
        if stored and are_same(stored.proposal, record.proposal):
            record.finished = stored.finished
    run.share(stream.experiment, stream.record.proposal)
    return stream


def _tune_and_freeze(stream: Stream, goal: Goal, probe: StreamProbe) -> None:
    """Better fits move the tail, so the tuning begins again whenever they get more starts."""
    tune, record, is_tuned = TUNERS[stream.run.settings.method], stream.record, False
    planned = stream.experiment
    for _ in range(_MOST_CHECKS):
        found: list[Diagnostic] = []
        for proposal in tune(stream.experiment, goal, probe, probe.rng, found.append):
            record.proposal, is_tuned = as_stored(proposal), True
        record.diagnostics = tuple(found)
        if not (is_tuned and _add_missing_starts(stream, goal, probe)):
            break
        stream.experiment = planned.with_starts(record.starts)
    record.finished, record.in_use, record.is_frozen = {}, set(), True


def _add_missing_starts(stream: Stream, goal: Goal, probe: Probe) -> bool:
    """The multistart check, on toys that make up p. Returns whether the fits needed more starts."""
    record = stream.record
    if not stream.experiment.may_miss_minima or probe.budget < 2 * GROUP:
        return False
    rigour = 3 if record.starts else 1  # where one minimum was missed, so are rarer ones
    n = rigour * np.clip(0.1 / goal.rtol**2, _FEWEST_CHECKED, _MOST_CHECKED)
    data, log_weight, outcome = probe.sample(record.proposal, int(min(n, probe.budget)))
    # A better fit may make a hit of a near miss. Weights rise like exp((S₀ − S) / 2) there, so
    # with this damping the near misses count about as much as the hits.
    log_weight = log_weight - np.maximum(goal.threshold - outcome.statistic, 0)
    weight = np.exp(log_weight - log_weight.max())
    tolerance = float(np.clip(goal.rtol / 3, 0.003, _SLIGHT_BIAS)) / rigour
    starts, record.fit_bias = stream.experiment.missing_starts(data, weight, tolerance)
    if not any(map(len, starts)):
        return False
    known = record.starts or tuple(each[:0] for each in starts)
    record.starts = tuple(map(np.vstack, zip(known, starts, strict=True)))
    return True


def diagnose_pilots(run: Run, *names: str) -> list[Diagnostic]:
    """What the pilots of these streams have found doubtful."""
    records = [run.ledger.streams[name] for name in names if name in run.ledger.streams]
    bias = sum(record.fit_bias for record in records)
    found = [each for record in records for each in record.diagnostics]
    return found + diagnose_bias(bias, run.settings.rtol)


def diagnose_bias(bias: float, rtol: float) -> list[Diagnostic]:
    """Of the relative change of p by the minima that the fits of toys still miss."""
    finding = (
        "The fits of some toys miss their best minima, even from more starts. That could change p "
        f"by about {100 * bias:.2g}%."
    )
    is_serious = bias > max(rtol, 2 * _SLIGHT_BIAS)
    return [diagnose("local-minima", finding, is_serious=is_serious)] * (bias > _SLIGHT_BIAS)


# Steps 5 and 6: estimate, and stop

# The first look at the error: with too few toys it would miss rare heavy weights, and be too small.
_FEWEST_AT_FIRST, _MOST_AT_FIRST = 512, 4096
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 6  # between two looks: a rough error must not order millions
# Within this factor of the toys that it needs, a run aims just past them, to save another look.
_NEAR_GOAL, _OVERSHOOT, _PART_WAY = 3, 1.02, 0.7
_HITLESS = 20_000  # importance-sampled toys without a hit, after which more would not help


def _estimate_until_precise(run: Run, goals: Mapping[Stream, Goal], fewest: float) -> None:
    rtol = min(goal.rtol for goal in goals.values())
    first = max(fewest, np.clip(0.1 / rtol**2, _FEWEST_AT_FIRST, _MOST_AT_FIRST))
    sizes = {stream: max(first, stream.record.n_pilot) for stream in goals}
    while True:
        grow(run, sizes)
        counts = [len(stream.record.toys) for stream in goals]
        tails = [
            estimate_tail(stream.record.toys, goal.threshold, stream.experiment.floor)
            for stream, goal in goals.items()
        ]
        if (factor := shortfall(tails, rtol)) <= 1:
            return
        is_hitless = [t.is_upper_bound and n > _HITLESS for t, n in zip(tails, counts, strict=True)]
        if any(is_hitless) and run.settings.method != "plain":
            raise Stopped("out-of-reach")
        if factor > 100 and any(tail.p == 0 for tail in tails) and max(counts) >= _MOST_AT_FIRST:
            raise Stopped("underflow")  # more toys would hardly move its sigmas

        factors = _growth(tails, counts, rtol)
        outlook = run.n_toys + int(np.maximum(factors - 1, 0) @ counts)
        run.outlook = None if any(tail.is_upper_bound for tail in tails) else outlook
        # Far from the goal, the error itself is rough: go part of the way, and look again.
        steps = np.minimum(
            factors * (_OVERSHOOT if factor < _NEAR_GOAL else _PART_WAY), _MOST_GROWTH
        )
        steps[factors.argmax()] = max(steps[factors.argmax()], _LEAST_GROWTH)
        sizes = dict(zip(goals, steps * counts, strict=True))


def _growth(tails: Sequence[Tail], counts: Sequence[int], rtol: float) -> Floats:
    """The factor by which each stream must grow. Toys go where the error per toy is largest."""
    per_toy = np.array([tail.relative_error for tail in tails]) * np.sqrt(counts)
    needed = per_toy * per_toy.sum() / rtol**2
    return np.asarray(np.maximum(needed / counts, [tail.shortfall(rtol) for tail in tails]))
