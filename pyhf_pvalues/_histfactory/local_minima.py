"""From the nearest minimum of each toy to its best one.

A workspace's D has several local minima where a systematic is one-sided or very large, and kinks
where an interpolation is piecewise or a yield is clipped. Only promising refits are made: those
that `guard` suggests for one systematic at a time, and the `leaps` of many together.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.fitter import TOY_TOLERANCE
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._histfactory.fit import Bench, Ends, Jobs, allocate_bench, run
from pyhf_pvalues._histfactory.guard import Guard, suggest_all
from pyhf_pvalues._histfactory.leaps import Leaps
from pyhf_pvalues._histfactory.objective import allocate_objective, yields_at
from pyhf_pvalues._histfactory.tables import with_clip

_HAIR = 1e-12  # keeps α to one side of a breakpoint
_GAIN = 1e-5  # in D, for a minimum to count as a new one
_MAX_ROUNDS = 12  # of refits: another follows only where the last one gained
_MAX_CROSSINGS = 24  # of kinks at α = 0, likewise
_NEAR_JUMP = 0.5  # in α: from within this distance, the other side of a jump is tried


@dataclass(frozen=True)
class Explorer:
    """Fits a batch of toys, and refits each wherever a better minimum may be."""

    bench: Bench
    guard: Guard
    leaps: Leaps
    landscape: Landscape
    tolerance: float

    def best_minima(self, measured: Floats, starts: Floats) -> Ends:
        best = self._descend(measured, starts)
        if self.landscape.is_nearby:
            return best
        self._try_without_clipping(measured, starts, best)
        # A start that is a minimum already came from a guarded fit.
        rows: Integers = np.flatnonzero((best.steps > 1) | (len(self._breakpoints) > 0))
        self._follow_suggestions(measured, best, rows)
        rows = self._worth_leaps(measured, best, rows)
        for _ in range(_MAX_ROUNDS):
            if not len(rows):
                break
            rows = self._try_leaps(measured, best, rows)
            self._follow_suggestions(measured, best, rows)
        return best

    @property
    def _systematics(self) -> Integers:
        tables = self.bench.objective.tables
        return tables.shared[: tables.n_systematics]

    @property
    def _breakpoints(self) -> Floats:
        return self.bench.objective.tables.breakpoints

    def _try_without_clipping(self, measured: Floats, starts: Floats, best: Ends) -> None:
        """No slope leads back to what is clipped away. Where no leap does either, go round that."""
        objective = self.bench.objective
        cells, factors = objective.tables.cells, objective.tables.factors
        is_clipped = cells.clip > -np.inf
        has_signs = is_clipped.any() and np.any(self.landscape.lower[factors.parameter] < 0)
        if not (has_signs or cells.clip[is_clipped].any() or cells.clip_bin > -np.inf):
            return
        unclipped = with_clip(objective.tables, np.full(len(cells.clip), -np.inf))
        unclipped = unclipped._replace(cells=unclipped.cells._replace(clip_bin=-np.inf))
        bench = allocate_bench(allocate_objective(unclipped, objective.constraints))
        detour = replace(self, bench=bench)._descend(measured, starts)
        found = self._descend(measured, detour.points)
        margin = np.where(found.converged & ~best.converged, -_GAIN, _GAIN)
        best.adopt(np.arange(len(starts)), found, found.deviance < best.deviance - margin)

    def _follow_suggestions(self, measured: Floats, best: Ends, rows: Integers) -> None:
        """Move one systematic at a time, or cross one kink, for as long as that gains."""
        for _ in range(_MAX_ROUNDS):
            if not (len(rows) and len(self._systematics)):
                break
            values = self._suggestions(measured[rows], best.points[rows])
            which, slots = np.nonzero(~np.isnan(values))
            starts = best.points[rows[which]]
            starts[np.arange(len(which)), self._systematics[slots]] = values[which, slots]
            if len(self.leaps.rise):
                crossing, beyond = self._across_kinks(measured[rows], best.points[rows])
                which, starts = np.append(which, crossing), np.vstack([starts, beyond])
            rows = self._refit(measured, best, rows[which], starts)

    def _across_kinks(self, measured: Floats, points: Floats) -> tuple[Integers, Floats]:
        tables = self.bench.objective.tables
        cells, sigma = tables.kinks.cell, tables.kinks.sigma
        shifted, multiplier, rates = yields_at(self.bench.objective, points)
        bins = tables.cells.bin[cells]
        with np.errstate(all="ignore"):
            pushes = 2 * (measured[:, bins] / rates[:, bins] - 1) * multiplier[:, cells] * sigma
        return self.leaps.across_kinks(points, shifted[:, cells] / sigma, pushes)

    def _worth_leaps(self, measured: Floats, best: Ends, rows: Integers) -> Integers:
        """Leaps cost many fits. Without clipping, toys leave them to the multistart check.

        Observed data, which are fitted more sharply and from many starts, leap from their best.
        """
        if not (len(self.leaps.steps) and len(rows)):
            return rows[:0]
        if self.tolerance < TOY_TOLERANCE:
            rows = np.argsort(best.deviance, kind="stable")
            problems = np.hstack([measured[rows], best.points[rows][:, self.landscape.held]])
            return rows[np.unique(problems, axis=0, return_index=True)[1]]
        return rows if np.any(self.bench.objective.tables.cells.clip > -np.inf) else rows[:0]

    def _try_leaps(self, measured: Floats, best: Ends, rows: Integers) -> Integers:
        """Let each wild cell grow. And let them all shrink, from the auxiliary measurements."""
        constraints, points = self.bench.objective.constraints, best.points[rows]
        auxiliary = measured[rows, len(self.bench.objective.rates.by_bin) :]
        unpulled = np.where(self.landscape.lower < 0, points, np.maximum(points, 1))
        unpulled[:, constraints.parameter] = auxiliary / constraints.factor
        starts = np.vstack([*self.leaps.of_wild_cells(points), unpulled])
        return self._refit(measured, best, np.tile(rows, len(starts) // len(rows)), starts)

    def _refit(self, measured: Floats, best: Ends, toys: Integers, starts: Floats) -> Integers:
        """Fit toys again, some of them several times, and return those that gained."""
        if not len(toys):
            return toys
        starts[:, self.landscape.held] = best.points[toys][:, self.landscape.held]
        found = self._descend(measured[toys], starts)
        ranking = np.argsort(found.deviance, kind="stable")
        winners = ranking[np.unique(toys[ranking], return_index=True)[1]]
        winners = winners[found.deviance[winners] < best.deviance[toys[winners]] - _GAIN]
        best.adopt(toys, found, winners)
        return toys[winners]

    def _suggestions(self, measured: Floats, points: Floats) -> Floats:
        alphas = points[:, self._systematics]
        values = np.empty(alphas.shape)
        suggest_all(self.bench.objective, self.guard, measured, points, values)
        for edge in self._breakpoints[self._breakpoints != 0]:  # a jump may lead down
            beyond = edge + np.copysign(_HAIR, edge - alphas)
            values = np.where(np.abs(alphas - edge) < _NEAR_JUMP, beyond, values)
        box = self.landscape.lower[self._systematics], self.landscape.upper[self._systematics]
        values = np.clip(values, *box)
        is_held = np.isin(self._systematics, self.landscape.held)
        return np.where((values == alphas) | is_held, np.nan, values)

    def _descend(self, measured: Floats, starts: Floats) -> Ends:
        """Where an α stops at its kink, go on from the other side."""
        best = self._descend_smoothly(measured, starts)
        if 0 not in self._breakpoints:
            return best
        rows, free = np.arange(len(starts)), np.intersect1d(self._systematics, self.landscape.free)
        for _ in range(_MAX_CROSSINGS):
            rows = rows[(np.abs(best.points[rows][:, free]) <= _HAIR).any(axis=1)]
            if not len(rows):
                break
            starts, alphas = best.points[rows], best.points[rows][:, free]
            across = np.where(alphas < 0, _HAIR, -_HAIR)
            starts[:, free] = np.where(np.abs(alphas) <= _HAIR, across, alphas)
            found = self._descend_smoothly(measured[rows], starts)
            gains = found.deviance < best.deviance[rows] - 0.01 * _GAIN
            best.adopt(rows, found, gains)
            rows = rows[gains]
        return best

    def _descend_smoothly(self, measured: Floats, starts: Floats) -> Ends:
        """Keep each α between the breakpoints around its start, where D is smooth."""
        lower, upper = self.landscape.lower[None], self.landscape.upper[None]
        if len(self._breakpoints):
            columns, edges = self._systematics, np.array([-np.inf, *self._breakpoints, np.inf])
            box = lower[:, columns], upper[:, columns]
            piece = np.searchsorted(self._breakpoints, np.clip(starts[:, columns], *box), "right")
            lower, upper = (np.repeat(side, len(starts), axis=0) for side in (lower, upper))
            lower[:, columns] = np.clip(edges[piece] + _HAIR, *box)
            upper[:, columns] = np.clip(edges[piece + 1] - _HAIR, *box)
        if held := list(self.landscape.held):
            lower, upper = (
                np.array(np.broadcast_to(side, starts.shape)) for side in (lower, upper)
            )
            lower[:, held] = upper[:, held] = starts[:, held]
        jobs = Jobs(measured, starts, lower, upper)
        return run(self.bench, jobs, self.landscape.scale, self.tolerance)
