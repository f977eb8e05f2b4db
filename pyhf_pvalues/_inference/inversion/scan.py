"""The inversion of a test along one parameter: where to test it, and with how many toys.

The survey has said which values are worth testing. Round by round, their toys are fitted, the
p-values are followed between them, and each end that is wanted gets what it lacks: more toys where
its verdicts are in doubt, or a tested value closer to it.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._inference.inversion.construction import Bracket, Node
from pyhf_pvalues._inference.inversion.orderings import Ordering, Reading
from pyhf_pvalues._inference.inversion.pool import Sample, union
from pyhf_pvalues._inference.inversion.profile import STEP, Survey
from pyhf_pvalues._inference.inversion.stretches import Curve, End, in_sigmas, margins_of
from pyhf_pvalues._inference.inversion.tails import ESTIMATE, SHIFTS
from pyhf_pvalues._running.run import Run, Stopped

FEWEST_TOYS = 64
"""For a value that is far from the level."""

MOST_GROWTH = 6.0
"""Of a value's toys in one round: a rough error must not order millions."""

_MOST_ROUNDS = 80
_LONGEST_SMOOTH = 1.5 * STEP  # in sigmas: across a longer gap nothing is interpolated
_RESOLUTION = 1 / 16  # of its goal: how finely an end is located, and so its least error
_AT_A_JUMP = 1 / 4  # of that: a jump lies anywhere within its part, and every seed errs alike
# Of the distance to the nearest tested value: what interpolation may be off by, with room to spare.
_INTERPOLATION = 1 / 3
# Toys for a required end, over rtol² and at least: a hundred times what an end on a slope takes.
_PATIENCE, _LEAST_PATIENCE = 30, 20_000
# All toys, for the sake of other ends: the most of this over rtol², so many times a value's first
# toys, and this factor of what the required ends took. An expected limit whose percentile falls
# between two counts would take any number.
_ALLOWANCE, _LEAST_ALLOWANCE, _ALLOWED_GROWTH = 1.7, 8, 1.2
_ROUGH = 0.25  # of the first toys, for a band that is doubtful however many it gets
_NEAR_LEVEL = 0.6  # in sigmas, by the asymptotic formula: such values start with the full toys


def first_toys(run: Run) -> float:
    """For a value near the level. With fewer, errors would rest on too few groups."""
    n_toys = float(np.clip(0.2 / run.settings.rtol**2, 512, 2048))
    return 8 * n_toys if run.settings.method == "plain" else n_toys


class Target(NamedTuple):
    """An end, and the error that it is to get."""

    end: End
    goal: float
    is_required: bool = True
    """The result is not precise without it. Others get toys only while these are few."""


class Scan:
    """The p-values along one parameter, at tested values and between them."""

    def __init__(self, ordering: Ordering, survey: Survey, level: float) -> None:
        self._ordering, self._survey, self._level = ordering, survey, level
        self.curves: list[Curve] = []
        """One for each p-value of the ordering. There are none before the first toys."""
        self.tested: dict[Node, Reading] = {}
        """What the toys say at the tested values, ascending, as of the same round."""
        self.bias = 0.0
        self._toys: dict[Node, float] = {}
        self._ceiling = 0.0
        self._smooth: set[tuple[float, float]] = set()
        self._samples_read: dict[Node, Sample | None] = {}
        self._gaps_read: dict[tuple[Node, Node], tuple[object, list[tuple[float, Floats]]]] = {}

    def run(self, run: Run, targets: Callable[[], Sequence[Target]], size: float) -> None:
        """Until the `targets` are met, or more toys seem vain. `size` is that of the answer."""
        self._run, self._finest = run, _RESOLUTION * run.settings.rtol * size
        nodes = self._ordering.nodes(self._survey.values_to_test()[:, None])
        offsets = np.abs(in_sigmas(self._ordering.asymptotic_of(nodes)) - in_sigmas(self._level))
        self._construction = construction = self._ordering.construction(run)
        nearest = np.argmin(offsets[:, 0] + [0 if node.aims else math.inf for node in nodes])
        construction.check_fits(nodes[nearest], run.settings.rtol)
        self.bias, self._is_rough = construction.bias, self._ordering.has_doubtful_band
        firsts = np.full(offsets.shape[1], first_toys(run))
        firsts[1:] *= _ROUGH if self._is_rough else 1
        n_toys = np.where(offsets < _NEAR_LEVEL, firsts, FEWEST_TOYS).max(axis=1)
        wanted = dict(zip(nodes, n_toys, strict=True))
        for _ in range(_MOST_ROUNDS):
            self._fit(wanted)
            current = [each for each in targets() if each.is_required or not self._is_rough]
            self._finest = min(self._finest, *(_RESOLUTION * each.goal for each in current))
            wanted = self._more_toys(current)
            values = [value for target in current for value in self._more_values(target, wanted)]
            wanted |= self._new_nodes(values + self._hiding_places(current), wanted)
            if wanted == self._toys:
                return

    def floor_of(self, target: Target) -> float:
        """The part of an end's error that more toys would not lower."""
        if not target.end.is_crossing:
            return 0.0
        return math.hypot(self._unresolved(target.end.value), _RESOLUTION * target.goal)

    def error_of(self, target: Target) -> float:
        return math.hypot(target.end.error, self.floor_of(target))

    def nodes_about(self, value: float) -> tuple[Node, Node]:
        nodes = list(self.tested)
        right = int(np.searchsorted([node.values[0] for node in nodes], value))
        right = min(max(right, 1), len(nodes) - 1)
        return nodes[right - 1], nodes[right]

    def nearest(self, value: float) -> Node:
        return min(self.nodes_about(value), key=lambda node: abs(node.values[0] - value))

    # One round

    def _fit(self, wanted: dict[Node, float]) -> None:
        """With as many of the wanted toys as the budget allows. If not with all, raises Stopped."""
        toys = self._affordable(wanted, self._run.toys_left) or wanted
        of_nodes, of_gaps = self._samples(toys)
        self._run.outlook = self._run.n_toys + self._construction.cost(of_nodes)
        self._construction.fit(of_nodes)
        self._toys = dict(sorted(toys.items(), key=lambda pair: pair[0].values))
        self._follow(of_nodes, of_gaps)
        if toys != wanted:
            raise Stopped("out-of-toys")

    def _affordable(self, wanted: dict[Node, float], room: float) -> dict[Node, float] | None:
        """The toys by node, some way from those that there are to those that are `wanted`."""
        for lacking in (0, 0.3, 0.5, 0.7, 0.85, 0.95):
            toys = {node: n - lacking * (n - self._toys.get(node, 0)) for node, n in wanted.items()}
            if math.isinf(room) or self._construction.cost(self._samples(toys)[0]) <= room:
                return toys
        return None

    def _samples(
        self, toys: dict[Node, float]
    ) -> tuple[dict[Node, Sample], dict[tuple[Node, Node], Sample]]:
        """The toys of each node, and those that the two ends of each smooth gap share."""
        pools = {node: self._construction.pool_for(node) for node in toys if node.aims}
        of_nodes = {node: pool.sample(node.aims, toys[node]) for node, pool in pools.items()}
        of_gaps = {}
        for gap in pairwise(sorted(toys, key=lambda node: node.values)):
            pool, other = map(pools.get, gap)
            if pool and pool is other and pool.is_shared and self._span(gap) <= _LONGEST_SMOOTH:
                n_toys = min(map(toys.__getitem__, gap))
                of_gaps[gap] = pool.sample([*gap[0].aims, *gap[1].aims], n_toys) or union(
                    *map(of_nodes.__getitem__, gap)
                )
        for gap, sample in of_gaps.items():
            for node in gap:
                of_nodes[node] = union(of_nodes[node], sample)
        return of_nodes, of_gaps

    def _follow(
        self, of_nodes: dict[Node, Sample], of_gaps: dict[tuple[Node, Node], Sample]
    ) -> None:
        """Make the curves. All that a result is built from changes at once, at the end."""
        tested = {node: self._reading(node, of_nodes.get(node)) for node in self._toys}
        points = [(node.values[0], reading.envelopes) for node, reading in tested.items()]
        for gap, sample in of_gaps.items():
            state = sample, self._finest, *(of_nodes[node] for node in gap)
            if gap not in self._gaps_read or self._gaps_read[gap][0] != state:
                ends = (tested[node].envelopes for node in gap)
                self._gaps_read[gap] = state, self._between(gap, sample, *ends)
            points += self._gaps_read[gap][1]
        points.sort(key=lambda point: point[0])
        values = np.array([value for value, _ in points])
        margins = margins_of(np.array([envelopes for _, envelopes in points]), self._level)
        curves = [Curve(values, each) for each in np.moveaxis(margins, 2, 0)]
        smooth = {(left.values[0], right.values[0]) for left, right in of_gaps}
        self.curves, self.tested, self._smooth = curves, tested, smooth
        self._samples_read = {node: of_nodes.get(node) for node in tested}

    def _reading(self, node: Node, sample: Sample | None) -> Reading:
        if node in self.tested and self._samples_read[node] == sample:
            return self.tested[node]
        if sample is None:
            return self._ordering.reading(node, None)
        bracket = self._construction.bracket(self._construction.pool_for(node), sample, node)
        return self._ordering.reading(node, bracket.at())

    def _between(
        self, gap: tuple[Node, Node], sample: Sample, left: Floats, right: Floats
    ) -> list[tuple[float, Floats]]:
        """Halve the parts of a gap that may hold a crossing, until noise hides any finer detail.

        Between its jumps, a curve moves by about as many sigmas as the prediction does.
        """
        (low,), (high,), length = gap[0].values, gap[1].values, self._span(gap)
        bracket: Bracket | None = None
        points: list[tuple[float, Floats]] = []
        parts = [(0.0, 1.0, margins_of(left, self._level), margins_of(right, self._level))]
        while parts:
            first, last, before, after = parts.pop()
            slack = length * (last - first)
            is_near = np.minimum(before[0], after[0]) < slack
            is_near &= np.maximum(before[-1], after[-1]) > -slack
            noise = np.minimum(*(each[SHIFTS == 1][0] - each[ESTIMATE] for each in (before, after)))
            is_coarse = np.abs(after - before)[ESTIMATE] + slack > 3 * noise
            is_crossing = (before[ESTIMATE] > 0) != (after[ESTIMATE] > 0)
            is_jump = is_crossing & (np.abs(after - before)[ESTIMATE] > 3 * (slack + noise))
            finest = self._finest * (_AT_A_JUMP if is_jump[0] else 1)
            if not (is_near & is_coarse).any() or (last - first) * (high - low) < finest:
                continue
            pool, middle = self._construction.pool_for(gap[0]), (first + last) / 2
            bracket = bracket or self._construction.bracket(pool, sample, *gap)
            envelopes = self._ordering.reading(gap[0], bracket.at(middle)).envelopes
            points.append((low + middle * (high - low), envelopes))
            margins = margins_of(envelopes, self._level)
            parts += [(first, middle, before, margins), (middle, last, margins, after)]
        return points

    # What the next round needs

    def _more_toys(self, targets: Sequence[Target]) -> dict[Node, float]:
        """The required ends come first. The others then get one allowance, if they need it."""
        run, wanted = self._run, dict(self._toys)
        patience = max(_PATIENCE / run.settings.rtol**2, _LEAST_PATIENCE)
        for target in targets:
            self._order_toys(target, wanted, patience if target.is_required else 0)
        if wanted != self._toys:
            return wanted
        allowance = _ALLOWANCE / run.settings.rtol**2, _LEAST_ALLOWANCE * first_toys(run)
        self._ceiling = self._ceiling or max(*allowance, _ALLOWED_GROWTH * run.n_toys)
        for target in targets:
            self._order_toys(target, wanted, patience)
        room = min(self._ceiling - run.n_toys, run.toys_left)
        toys = self._affordable(wanted, room) if room > 0 else None
        self._ceiling = self._ceiling if toys == wanted else run.n_toys
        return toys or dict(self._toys)

    def _order_toys(self, target: Target, wanted: dict[Node, float], most: float) -> None:
        """For the values whose verdicts could move the end, from those with the fewest toys up."""
        end, first = target.end, first_toys(self._run)
        places = [*end.doubtful, *[end.value] * end.is_crossing]
        nodes = {node for value in places for node in self.nodes_about(value) if node.aims}
        nodes = {node for node in nodes if not self._construction.pool_for(node).is_exact}
        fewest = min(map(self._toys.__getitem__, nodes), default=math.inf)
        shortfall = (end.error / (0.93 * target.goal)) ** 2  # the rest of the goal is the floor's
        growth = float(np.clip(shortfall, 1.4, MOST_GROWTH)) if shortfall > 1 else 1
        n_toys = first if fewest < first else min(fewest * growth, most)
        for node in nodes:
            wanted[node] = max(wanted[node], n_toys)

    def _more_values(self, target: Target, wanted: dict[Node, float]) -> list[float]:
        """To test near an end. That waits while more toys may still move it."""
        end, goal = target.end, target.goal
        gap = self.nodes_about(end.value)
        (low,), (high,), unresolved = gap[0].values, gap[1].values, self._unresolved(end.value)
        # At a jump, toys add no error that would hide that of the interpolation.
        is_sharp = target.is_required and end.error < _RESOLUTION * goal
        tolerance = _RESOLUTION * goal if is_sharp else max(0.3 * end.error, goal / 4)
        if not end.is_crossing or unresolved <= tolerance:
            return []
        if self._length(gap) > _LONGEST_SMOOTH:
            return [(low + high) / 2]
        if any(wanted[node] > self._toys[node] for node in gap):
            return []
        if self._is_smooth(gap):
            return [end.value]
        margin, reach = 0.15 * (high - low), max(0.4 * goal, 0.5 * end.error)
        return [min(max(end.value + step, low + margin), high - margin) for step in (-reach, reach)]

    def _hiding_places(self, targets: Sequence[Target]) -> list[float]:
        """Counts make a curve jump back, so a gap that is not smooth may hide accepted values."""
        if not (targets and self._ordering.has_counts):
            return []
        goal, places = min(each.goal for each in targets), []
        for gap in pairwise(self.tested):
            (low,), (high,) = gap[0].values, gap[1].values
            margins = [
                margins_of(self.tested[node].envelopes[ESTIMATE, 0], self._level) for node in gap
            ]
            if not self._is_smooth(gap) and high - low > 2 * goal and max(margins) <= 0:
                places += [(low + high) / 2] * bool(max(margins) > -min(self._length(gap), STEP))
        return places

    def _new_nodes(self, values: list[float], toys: dict[Node, float]) -> dict[Node, float]:
        """Each starts with the toys of the gap that it splits."""
        known = [node.values[0] for node in self.tested]
        values = sorted(set(values) - set(known))
        values = [x for before, x in pairwise([-math.inf, *values]) if x - before > self._finest]
        nodes = self._ordering.nodes(np.array(values)[:, None]) if values else []
        return {node: min(map(toys.__getitem__, self.nodes_about(*node.values))) for node in nodes}

    def _unresolved(self, value: float) -> float:
        """How far a crossing may be off, for want of a tested value at it."""
        gap = self.nodes_about(value)
        (low,), (high,) = gap[0].values, gap[1].values
        if self._is_smooth(gap):
            return _INTERPOLATION * min(value - low, high - value)
        return (high - low) / math.sqrt(12)

    def _is_smooth(self, gap: tuple[Node, Node]) -> bool:
        return (gap[0].values[0], gap[1].values[0]) in self._smooth

    def _length(self, gap: tuple[Node, Node]) -> float:
        """In sigmas: by how much a verdict may change."""
        return self._survey.length_between(gap[0].values[0], gap[1].values[0])

    def _span(self, gap: tuple[Node, Node]) -> float:
        """In sigmas: how far toys must be reweighted."""
        return max(self._length(gap), self._ordering.distance(*gap))
