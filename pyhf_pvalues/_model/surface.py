"""The surface f(ξ) = v on which a model with derived quantities lives, and the way onto it.

A point is a row (ξ, v): the theory's own parameters, then the derived quantities. Newton steps

    ξ ← ξ + G⁺ (v − f(ξ)),    with G = ∂f/∂ξ and G⁺ its pseudo-inverse,

take it to the surface by the shortest way within the ranges. All lengths are in the parameters'
scales, so that "shortest" means "changing the predictions least".

At a singular point (see `quantities`) the surface has no one normal, and takes those of all the
point's surroundings.
"""

from dataclasses import dataclass

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._model.quantities import Quantities, Slopes

_CLOSE_ENOUGH = 1e-10  # a distance from the surface that moves D far less than any fit's tolerance
_HAIR = 1e-9  # of a fit's way: too little to move D
_MOST_STEPS = 60  # at an extremum of f, each only halves the distance
_MOST_CUTS = 16  # of a step that overshoots, each to a quarter
_BISECTIONS = 22  # which find a place on a step of some sigmas to within a derivative step
_SURROUNDINGS = 100  # of a singular point, in derivative steps
_RELUCTANCE = 1e-6  # the weight of a parameter on its bound, which moves only if no other can
_DETOURS = (0.03, 1, 1, 3, 3, 10, 30)  # how far from a start its substitutes lie


@dataclass(frozen=True, eq=False)
class Surface(Quantities):
    """The points at which the quantities have the values that stand in their columns."""

    def followed(self, points: Floats, starts: Floats) -> Floats:
        """The points, with the values that the free quantities have there.

        Where one has none, as 0 / 0, the point goes back by a hair towards its fit's start.
        """
        points, is_free = points.copy(), self.is_free[self.size :]
        if not is_free.any():
            return points
        values = self.values(points)
        if len(rows := np.flatnonzero(~np.isfinite(values).all(axis=1))):
            points[rows] += _HAIR * (starts[rows] - points[rows])
            values[rows] = self.values(points[rows])
        points[:, self.size :][:, is_free] = values[:, is_free]
        return points

    def project(self, points: Floats, which: Integers, *, keeps_bounds: bool = False) -> Floats:
        """The points moved until the quantities `which` have their values; NaN if they cannot.

        With `keeps_bounds`, parameters leave their bounds only if there is no other way.
        """
        points, columns = points.copy(), self.movable
        misses = self._misses(points, which)
        rounding = 4 * np.finfo(float).eps * np.abs(points[:, self.size + which])
        is_there = np.asarray((np.abs(misses) <= rounding).all(axis=1))
        rows = np.flatnonzero(~is_there & np.isfinite(misses).all(axis=1))
        weight, last = np.ones((2, len(points), len(columns))) * [[[1]], [[0]]]
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            slopes = self._slopes(points[rows], which, columns)
            is_near = is_there[rows] = self._is_near(points[rows], misses[rows], slopes, which)
            normals, length = _unit(slopes.gradient)
            distance = misses[rows] / length
            # A parameter whose slope flips has overshot, as across a narrow cone: rein it in.
            pull = np.einsum("rkp,rk->rp", normals, np.sign(distance))
            weight[rows] *= np.where(pull * last[rows] < 0, 0.5, 1)
            last[rows] = pull
            step = self._newton_step(points[rows], normals, distance, weight[rows], keeps_bounds)
            step[is_near & slopes.is_singular] = 0
            has_moved = self._advance(points, misses, rows, step, length, which)
            is_close = (np.abs(misses[rows]) <= _CLOSE_ENOUGH * length).all(axis=1)
            is_there[rows] |= is_close
            rows = rows[has_moved & ~is_close]
        points[~is_there] = np.nan
        return points

    def stepped(self, points: Floats, trials: Floats) -> Floats:
        """Where the steps of fits from `points` to `trials` end on the surface.

        The surface of a phase is a ray. A step past its origin, where the phase flips, stops there.
        """
        which, trials = self.pinned, trials.copy()

        def is_past(points: Floats) -> Mask:
            return np.asarray((8 * abs(self._misses(points, which)) > self._periods[which]).any(1))

        if np.isfinite(self._periods[which]).any() and len(rows := np.flatnonzero(is_past(trials))):
            before, past = points[rows], trials[rows]
            for _ in range(_BISECTIONS):
                middle = (before + past) / 2
                is_beyond = is_past(middle)[:, None]
                before, past = np.where(is_beyond, [before, middle], [middle, past])
            trials[rows] = before
        return self.project(trials, which, keeps_bounds=True)

    def starts(self, points: Floats) -> Floats:
        """Points on the surface to start fits from. Only the pinned quantities must be met.

        A start that finds no way there, or is singular and would hold its fit fast, is replaced
        by one from nearby.
        """
        found = self.project(points, self.every)
        lost = np.flatnonzero(np.isnan(found[:, 0]))
        if not len(self.pinned):
            found[lost] = points[lost]
            return found
        slopes = self._slopes(found, self.pinned, self.movable)
        rows = np.flatnonzero(slopes.is_singular | ~slopes.gradient.any(axis=(1, 2)))
        rng, columns = np.random.default_rng(0), self.movable
        for distance in _DETOURS:
            if not len(rows):
                break
            beside = points[rows]
            beside[:, columns] += distance * self.scale[columns] * rng.normal(size=len(columns))
            beside = self.project(beside.clip(self.lower, self.upper), self.pinned)
            found[rows] = np.where(np.isnan(beside), found[rows], beside)
            rows = rows[np.isnan(found[rows, 0])]
        return found

    def linearised(
        self, points: Floats, which: Integers, columns: Integers
    ) -> tuple[Floats, Floats, Floats]:
        """The projection to first order, at points on the surface.

        Returns the unit normals, by point, normal and parameter in `columns`; the moves of those
        parameters that go a unit along each normal; and the rise of each quantity in `which` along
        its normal. The first normals are those of `which`, and singular points have further ones.
        """
        slopes = self._slopes(points, which, columns)
        normals, rise = _unit(slopes.gradient)
        weight = self.is_free[columns] * self._reluctance(points, columns)
        moves = _inverse(normals, weight)
        if not len(rows := np.flatnonzero(slopes.is_singular)):
            return normals, moves, rise
        around = self._displaced(points[rows], columns, _SURROUNDINGS)
        gradient = self._slopes(around.reshape(-1, points.shape[1]), which, columns).gradient
        around = _unit(gradient)[0].reshape(len(rows), -1, len(columns))
        _, strength, basis = np.linalg.svd(around, full_matrices=False)
        basis *= (strength > 0.01 * strength[:, :1])[:, :, None]
        more = np.zeros((2, len(points), *basis.shape[1:]))
        more[:, rows] = basis, _inverse(basis, weight[rows])
        # A quantity rises along any way out of a singular point. Take the first.
        moves[rows], normals[rows] = around[:, : len(which)] * self.is_free[columns], 0
        rise[rows] = self.scales(points[rows])[:, which]
        return np.hstack([normals, more[0]]), np.hstack([moves, more[1]]), rise

    def _misses(self, points: Floats, which: Integers) -> Floats:
        """v − f(ξ)."""
        with np.errstate(invalid="ignore"):
            wanted = points[:, self.size + which]
            return self._difference(wanted, self.values(points)[:, which], which)

    def _is_near(self, points: Floats, misses: Floats, slopes: Slopes, which: Integers) -> Mask:
        """Whether the surface is within a derivative step. At a pole it only seems to be."""
        is_near = np.asarray((np.abs(misses) <= slopes.reach).all(axis=1))
        if len(rows := np.flatnonzero(is_near & slopes.is_singular)):
            wide = self._slopes(points[rows], which, self.movable, _SURROUNDINGS)
            is_smooth = slopes.reach[rows] <= 0.1 * wide.reach
            is_near[rows] = (is_smooth | np.isfinite(self._periods[which])).all(axis=1)
        return is_near

    def _reluctance(self, points: Floats, columns: Integers) -> Floats:
        is_on_bound = (points <= self.lower) | (self.upper <= points)
        return np.where(is_on_bound[:, columns], _RELUCTANCE, 1.0)

    def _newton_step(
        self, points: Floats, normals: Floats, distance: Floats, weight: Floats, keeps_bounds: bool
    ) -> Floats:
        """The shortest move of the movable parameters that does not press against a bound."""
        columns = self.movable
        at_lower, at_upper = (points <= self.lower)[:, columns], (points >= self.upper)[:, columns]
        if keeps_bounds:
            weight = weight * self._reluctance(points, columns)
        while True:
            step = np.einsum("rkp,rk->rp", _inverse(normals, weight), distance)
            is_blocked = np.where(step < 0, at_lower, at_upper & (step > 0)) & (weight > 0)
            if not is_blocked.any():
                break
            weight = weight * ~is_blocked
        is_slight = np.abs(step) < _RELUCTANCE * np.linalg.norm(step, axis=1, keepdims=True)
        return np.where(is_slight & (at_lower | at_upper), 0, step * self.scale[columns])

    def _advance(
        self,
        points: Floats,
        misses: Floats,
        rows: Integers,
        step: Floats,
        length: Floats,
        which: Integers,
    ) -> Mask:
        """Take as much of each step as brings its row nearer, in place. Says which rows moved."""
        columns, has_moved = self.movable, np.zeros(len(rows), bool)
        left = np.flatnonzero(step.any(axis=1))
        for cut in range(_MOST_CUTS):
            if not len(left):
                break
            trials = points[rows[left]]
            moved = trials[:, columns] + step[left] / 4**cut
            trials[:, columns] = moved.clip(self.lower[columns], self.upper[columns])
            new = self._misses(trials, which)
            with np.errstate(over="ignore"):
                after, before = (
                    np.linalg.norm(each / length[left], axis=1)
                    for each in (new, misses[rows[left]])
                )
            gains = after < before
            points[rows[left[gains]]], misses[rows[left[gains]]] = trials[gains], new[gains]
            has_moved[left[gains]], left = True, left[~gains]
        return has_moved


def _unit(gradient: Floats) -> tuple[Floats, Floats]:
    """The directions and lengths of gradients. One that vanishes gets the least length."""
    length = np.maximum(np.linalg.norm(gradient, axis=2), 1e-150)
    return gradient / length[:, :, None], length


def _inverse(normals: Floats, weight: Floats) -> Floats:
    """For each normal, the shortest move that goes a unit along it and none along the others.

    A move of a parameter counts as longer the less `weight` it has.
    """
    weighted = normals * weight[:, None]
    if normals.shape[1] == 1:  # the same, but far quicker
        inverse = weighted / np.maximum((weighted**2).sum(axis=2, keepdims=True), 1e-300)
    else:
        inverse = np.linalg.pinv(weighted, rtol=1e-3 * _RELUCTANCE).swapaxes(1, 2)
    return np.asarray(inverse * weight[:, None])
