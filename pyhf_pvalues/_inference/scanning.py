"""The search for where a noisy p-value crosses a level, as the parameter of interest moves.

Curves are followed in sigmas, in which they are nearly straight. They may jump, as counts make
them do, so a crossing is bracketed and the bracket's width is part of its error.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._report.result import RunFacts
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._sampling.estimator import CERTAIN, Tail, Toys, estimate_tail
from pyhf_pvalues._sampling.experiment import Goal
from pyhf_pvalues._sampling.stream import Stream, grow

_MOST_POINTS = 200
_FARTHEST = 1e4  # times the first guess: a crossing beyond it is taken not to exist
_GAP = 1.4  # the widest bracket, in units of the error that is wanted
_JUMP = 0.6  # in sigmas: the most that a curve is expected to fall back after a crossing


def in_sigmas(log_p: Floats | float) -> Floats:
    """Two-sided, so that p = 1 is at 0."""
    return np.asarray(-special.ndtri_exp(np.minimum(log_p, 0) - math.log(2)))


class Tested(NamedTuple):
    """The toys of one hypothesis at one value."""

    stream: Stream
    goal: Goal

    @property
    def toys(self) -> Toys:
        return self.stream.record.toys

    def tail(self) -> Tail:
        return estimate_tail(self.toys, self.goal.threshold, self.stream.experiment.floor)


class Point(Protocol):
    """The test of one value of the parameter."""

    @property
    def streams(self) -> Sequence[Tested]: ...

    def log_p(self) -> Floats:
        """By replica and curve."""


class Edge(NamedTuple):
    """What is sought: the last value that a curve accepts, on the way from the origin to `end`."""

    curve: int
    end: float
    guess: float
    has_islands: bool = False
    """Whether accepted values may follow rejected ones."""


class Crossing(NamedTuple):
    value: float
    error: float
    is_at_end: bool


class _Profile(NamedTuple):
    """One curve on one side, from the origin outwards."""

    values: list[float]
    distances: Floats
    margins: Floats
    """Sigmas beyond the level, by point and replica: positive where the point is rejected."""

    @property
    def last_accepted(self) -> Integers:
        return np.asarray(len(self.values) - 1 - np.argmax(self.margins[::-1] <= 0, axis=0))

    def crossings(self) -> Floats:
        """By replica. Where the last point is accepted, that point."""
        inner, replicas = self.last_accepted, np.arange(self.margins.shape[1])
        outer = np.minimum(inner + 1, len(self.values) - 1)
        below, above = self.margins[inner, replicas], self.margins[outer, replicas]
        fraction = -below / np.maximum(above - below, 1e-300) * (outer > inner)
        return np.asarray(
            self.distances[inner] + fraction * (self.distances[outer] - self.distances[inner])
        )


class Scan:
    def __init__(self, origin: float, level: float, make: Callable[[Run, float], Point]) -> None:
        """`origin` is a value at which every curve has p = 1."""
        self.origin, self._make = origin, make
        self._level = float(in_sigmas(math.log(level)))
        self._points: dict[float, Point] = {}
        self._cache: dict[float, tuple[list[int], Floats]] = {}

    @property
    def points(self) -> dict[float, Point]:
        """Those that have toys, ascending."""
        pairs = sorted(self._points.items(), key=lambda pair: pair[0])
        return {value: each for value, each in pairs if all(len(s.toys) for s in each.streams)}

    def diagnose_failures(self, facts: RunFacts) -> list[Diagnostic]:
        """Failed fits are judged at the point that they affect most."""
        tails = [each.tail() for point in self.points.values() for each in point.streams]
        worst = max(tails, key=lambda t: t.failed_share - t.relative_error, default=CERTAIN)
        return facts.diagnose_failures(worst.failed_share, worst.relative_error)

    def log_p(self, value: float) -> Floats:
        sizes = [len(stream.toys) for stream in self._points[value].streams]
        if self._cache.get(value, (None,))[0] != sizes:
            self._cache[value] = sizes, self._points[value].log_p()
        return self._cache[value][1]

    def crossing(self, edge: Edge) -> Crossing:
        profile = self._profile(edge)
        inner, crossings = profile.last_accepted[0], profile.crossings()
        noise = float(crossings[1:].std()) if len(crossings) > 1 else 0.0
        if profile.values[inner] == edge.end or profile.distances[inner] > _FARTHEST * self._reach(
            edge
        ):
            return Crossing(edge.end, noise, True)
        if inner == len(profile.values) - 1:  # the run has stopped short of a bracket
            farthest = max(profile.distances[inner], self._reach(edge))
            return Crossing(self._value(edge, farthest), farthest, False)
        gap = profile.distances[inner + 1] - profile.distances[inner]
        return Crossing(
            self._value(edge, crossings[0]), math.hypot(noise, gap / math.sqrt(12)), False
        )

    def search(
        self,
        run: Run,
        edges: Sequence[Edge],
        first_values: Sequence[float],
        goals: Callable[[list[Crossing]], Sequence[tuple[float, float]]],
    ) -> None:
        """`goals` gives each edge the error wanted, and the most toys that a point may take."""
        fewest = float(np.clip(0.25 / run.settings.rtol**2, 512, 8192))
        if run.settings.method == "plain":  # the end of a band takes a tail far below the level
            fewest = max(fewest, 100 / special.ndtr(-self._level))
        sizes = {value: fewest for value in first_values if value != self.origin}
        while sizes:
            self._grow(run, sizes)
            wanted = goals([self.crossing(edge) for edge in edges])
            sizes = {}
            for edge, (error, most) in zip(edges, wanted, strict=True):
                for value, size in self._next(edge, error, most).items():
                    sizes[value] = max(size, sizes.get(value, fewest))

    def _grow(self, run: Run, sizes: dict[float, float]) -> None:
        for value in sizes:
            if value not in self._points:
                self._points[value] = self._make(run, value)
                grow(run, {each.stream: 1 for each in self._points[value].streams})
        grow(
            run,
            {
                each.stream: size
                for value, size in sizes.items()
                for each in self._points[value].streams
            },
        )

    def _next(self, edge: Edge, error: float, most: float) -> dict[float, float]:
        """New values or more toys, whichever the edge needs: the number of toys by value."""
        profile = self._profile(edge)
        inner = profile.last_accepted
        size = max(self._size(value) for value in profile.values[inner[0] : inner[0] + 2])
        distances = (
            self._new_distances(edge, profile, error) if len(self._points) < _MOST_POINTS else []
        )
        values = [self._value(edge, distance) for distance in distances]
        if new := [value for value in values if value not in profile.values]:
            return dict.fromkeys(new, size)
        if self.crossing(edge).error <= error:
            return {}
        # The points that decide the crossing in more than a few replicas.
        votes = np.bincount(np.append(inner, inner + 1), minlength=len(profile.values) + 1)
        deciding = (value for value, n in zip(profile.values, votes[:-1], strict=True) if n > 1)
        doubtful = [value for value in deciding if self._size(value)]
        smallest = min(map(self._size, doubtful), default=most)
        return dict.fromkeys(doubtful, 2 * smallest) if smallest < most else {}

    def _new_distances(self, edge: Edge, profile: _Profile, error: float) -> list[float]:
        distances, margins, inner = (
            profile.distances,
            profile.margins[:, 0],
            profile.last_accepted[0],
        )
        if margins[-1] <= _JUMP * edge.has_islands and distances[-1] <= _FARTHEST * self._reach(
            edge
        ):
            ratio = (self._level + _JUMP * edge.has_islands) / max(self._level + margins[-1], 1e-3)
            farther = max(distances[-1], 0.5 * self._reach(edge)) * float(
                np.clip(1.05 * ratio, 1.1, 3)
            )
            if profile.values[-1] != edge.end:
                return [farther]
        gaps, new = np.diff(distances), []
        if inner < len(gaps) and gaps[inner] > _GAP * error:
            # Step just past the estimate, so that two good guesses close the bracket.
            offset = profile.crossings()[0] - distances[inner]
            offset += 0.45 * _GAP * error * (1 if offset < gaps[inner] / 2 else -1)
            new.append(distances[inner] + np.clip(offset, 0.1 * gaps[inner], 0.9 * gaps[inner]))
        # Between jumps a curve has a bounded slope, so only so much can hide between two points.
        slope = 1.5 * self._level / self._reach(edge) if edge.has_islands else 0
        for i in range(inner + 1, len(gaps)):
            if gaps[i] > _GAP * error and min(margins[i : i + 2]) < slope * gaps[i]:
                new.append(distances[i] + gaps[i] / 2)
        return new

    def _profile(self, edge: Edge) -> _Profile:
        values = [
            each for each in self.points if (each - self.origin) * (edge.end - self.origin) > 0
        ]
        values.sort(key=lambda value: abs(value - self.origin))
        sigmas = [in_sigmas(self.log_p(value)[:, edge.curve]) for value in values]
        margins = np.array([0 * sigmas[0] if sigmas else [0.0], *sigmas]) - self._level
        values = [self.origin, *values]
        return _Profile(values, np.abs(np.subtract(values, self.origin)), margins)

    def _size(self, value: float) -> float:
        streams = () if value == self.origin else self._points[value].streams
        return min((len(stream.toys) for stream in streams), default=0)

    def _reach(self, edge: Edge) -> float:
        return abs(edge.guess - self.origin) or 1.0

    def _value(self, edge: Edge, distance: float) -> float:
        if distance >= abs(edge.end - self.origin):
            return edge.end
        return float(self.origin + math.copysign(distance, edge.end - self.origin))


def smooth_crossing(
    sigmas: Callable[[float], float], level: float, origin: float, end: float, step: float
) -> float | None:
    """Where a curve without noise first reaches the `level`; None if not before `end`."""
    target, direction = float(in_sigmas(math.log(level))), math.copysign(1, end - origin)

    def margin(distance: float) -> float:
        value = end if distance >= abs(end - origin) else origin + direction * distance
        return sigmas(value) - target if distance > 0 else -target

    inner, outer = 0.0, min(step, abs(end - origin))
    while (reached := margin(outer)) < 0:
        if outer >= abs(end - origin) or outer > 1e12 * step:
            return None
        ratio = np.clip(1.1 * target / max(reached + target, 1e-9), 1.2, 10)
        inner, outer = outer, min(outer * float(ratio), abs(end - origin))
    return origin + direction * float(optimize.brentq(margin, inner, outer, xtol=1e-300, rtol=1e-5))
