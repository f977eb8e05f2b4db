"""The points of the null over which p is maximised, and the ways through them.

For the supremum they fill the parameters' ranges. For Berger and Boos (JASA 89 (1994) 1012) they
are those within the ranges at which D of the observed data is near its minimum:

    D(θ) − min D ≤ the upper β quantile of χ²ₖ, for k parameters.

Distances between points are those of their predictions, in standard deviations of the data.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.multistart import minima_in_reach
from pyhf_pvalues._model.parameters import ParameterSpace
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from pyhf_pvalues._statistic.shared_data import JointData

_BISECTIONS = 16  # to find the edge of the domain
_ENDLESS = np.geomspace(1, 2**24, 25)  # steps in sigmas: what holds the last has no end
# The marks along half a line crowd at both its ends, since a range may span many powers of ten.
_FRACTIONS = np.hstack([0, special.expit(np.linspace(-2.3, 2.3, 31) ** 3 / 2), 1])


class Line(NamedTuple):
    """A way through the domain, from one edge to the other, that passes a given point."""

    points: Floats
    sigmas: Floats
    """How far along the way each lies from the given point, ascending."""

    def at(self, sigmas: Floats) -> Floats:
        """The points at these distances, or the ends."""
        return np.column_stack([np.interp(sigmas, self.sigmas, each) for each in self.points.T])


class Domain:
    """The parameters in `over` vary, and the others keep their values in `centre`."""

    def __init__(
        self, null: Hypothesis, joint: JointData, centre: Floats, settings: Settings
    ) -> None:
        self.centre, self._joint, self._model = centre, joint, null.model
        self._landscape = landscape = null.fitter.landscape
        self.scale = landscape.scale
        self.over = _chosen(null.model._space, settings.over, settings.generate_at or {})
        if surface := landscape.theory.surface:  # derived quantities follow the other parameters
            self.over = self.over[self.over < surface.size]
        self.lower, self.upper = centre.copy(), centre.copy()
        self.lower[self.over], self.upper[self.over] = np.array(null.model._space.box)[:, self.over]
        self._origin, self._ceiling = self.truths(centre[None])[0], np.inf
        self.is_round = bool(settings.beta)
        self.anchors = centre[None]
        """The centre, and a point in each part of the domain that may be cut off from it."""
        if settings.beta and len(self.over):
            rise = float(special.chdtri(len(self.over), settings.beta))
            self._ceiling = null.optimum.deviance + rise
            if not self.holds(centre[None])[0]:
                raise InputError(
                    "The values in generate_at lie outside the Berger-Boos set: the data rule "
                    "them out. Leave them out, or use nuisances='supremum'."
                )
            self._spans = self._spans_of_set(rise)
            others = minima_in_reach(landscape, null.model._measured, centre).points
            others = others.clip(self.lower, self.upper)
            self.anchors = np.vstack([centre, others[self.holds(others)]])
        else:
            self._require_ends(np.isinf(self.upper - self.lower), "has no finite range")
            self._spans = np.diag(self.upper - self.lower)[self.over]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters in `over`."""
        return tuple(self._model._space.names[index] for index in self.over)

    def is_at_edge(self, point: Floats) -> Mask:
        """By parameter in `over`: it has moved to a bound. Those of RFit are meant to be used."""
        is_at_end = (point == self.lower) | (point == self.upper)
        return np.asarray(is_at_end & (point != self.centre) & ~self._model._space.rfit)[self.over]

    def completed(self, points: Floats) -> Floats:
        """With derived quantities in step. Fixed ones are met by moving the other parameters."""
        if (surface := self._landscape.theory.surface) is None:
            return points
        moved = surface.project(points, surface.pinned) if len(surface.pinned) else points
        moved = np.where(np.isnan(moved), points, moved)
        return surface.followed(moved, moved)

    def truths(self, points: Floats) -> Floats:
        """The predictions that toys are generated from."""
        with np.errstate(all="ignore"):
            predicted = self._landscape.theory.predict(self.completed(points))
        truths = self._joint.null.embed(predicted, self._joint.nominal)
        is_at_wall = self._joint.inputs.is_count & (truths < 0) & (truths > -1e-4)  # as fits end
        return np.where(is_at_wall, 0, truths)

    def places(self, points: Floats) -> Floats:
        """Coordinates in standard deviations. That of a count is twice the root of its rate."""
        inputs, truths = self._joint.inputs, self.truths(points)
        shifts = inputs.in_sigmas(truths - self._origin, self._origin)
        return np.where(inputs.is_count, 2 * np.sqrt(np.abs(truths)), shifts)

    def holds(self, points: Floats) -> Mask:
        """Of points within the ranges. No toys come from an undefined or negative prediction."""
        if not len(points):
            return np.zeros(0, bool)
        truths, model = self.truths(points), self._model
        holds = np.isfinite(truths).all(axis=1)
        holds &= (truths[:, self._joint.inputs.is_count] >= 0).all(axis=1)
        if np.isfinite(self._ceiling):
            observed = np.tile(model._measured, (len(points), 1))
            holds &= model._inputs.deviance(self._joint.null.own(truths), observed) <= self._ceiling
        return np.asarray(holds)

    def inside(self, points: Floats) -> Floats:
        """The points, with those outside drawn back to the edge, towards the nearest anchor."""
        points = points.clip(self.lower, self.upper)
        if len(rows := np.flatnonzero(~self.holds(points))):
            outer = points[rows]
            gaps = (outer[:, None] - self.anchors) / self.scale
            inner = self.anchors[np.linalg.norm(gaps, axis=2).argmin(axis=1)]
            for _ in range(_BISECTIONS):
                middle = (inner + outer) / 2
                holds = self.holds(middle)[:, None]
                inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
            points[rows] = inner
        return points

    def lines(self, point: Floats, axes: Integers) -> list[Line]:
        """Through the point, along these axes: the parameters, less their correlations in a set."""
        if not len(axes):
            return []
        ends = (point + np.multiply.outer([-1, 1], self._spans[axes])).clip(self.lower, self.upper)
        down, up = point + _FRACTIONS[:, None] * (ends - point)[:, :, None]
        down[:, -1], up[:, -1] = ends  # to the last digit
        ways = np.concatenate([down[:, :0:-1], up], axis=1)
        points = self.inside(ways.reshape(-1, len(point)))
        places = self.places(points).reshape(*ways.shape[:2], -1)
        steps = np.linalg.norm(np.diff(places, axis=1, prepend=places[:, :1]), axis=2)
        sigmas = steps.cumsum(axis=1)
        sigmas -= sigmas[:, [len(_FRACTIONS) - 1]]
        return list(map(Line, points.reshape(ways.shape), sigmas))

    def scattered(self, n_corners: int, n_within: int) -> Floats:
        """Random points, the same in every run. Corners come in opposite pairs."""
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], (n_corners // 2, len(self.over)))
        corners = self.inside(self.centre + np.vstack([signs, -signs]) @ self._spans)
        ends = self.inside(self.centre + np.vstack([-self._spans, self._spans])) - self.centre
        low, high = np.split(ends, 2)
        strata = rng.permuted(np.tile(np.arange(n_within) + 0.5, (len(self.over), 1)), axis=1)
        within = self.centre + low.sum(axis=0) + strata.T / n_within @ (high - low)
        return np.vstack([corners, self.inside(within)])

    def _spans_of_set(self, rise: float) -> Floats:
        """Steps that cross the Berger-Boos set, along axes in which it is nearly a ball."""
        landscape, over, centre = self._landscape, self.over, self.centre[None]
        predicted, scale = landscape.theory.predict(centre), landscape.scale[over]
        jacobian = landscape.jacobian(centre, predicted, over)[0] * scale[:, None]
        slopes = landscape.inputs.in_sigmas(jacobian, np.maximum(predicted[0], 1))
        narrowness = 4 * rise * (scale / (self.upper - self.lower)[over]) ** 2
        curvature, directions = np.linalg.eigh(slopes @ slopes.T + np.diag(narrowness))
        axes = np.zeros((len(over), centre.size))
        axes[:, over] = directions / np.sqrt(curvature.clip(1e-8)) @ directions.T * scale
        spans = np.zeros_like(axes)
        for axis, span in zip(axes, spans, strict=True):
            for sign in (-1, 1):
                far = (centre + sign * _ENDLESS[:, None] * axis).clip(self.lower, self.upper)
                has_ended = ~self.holds(far) | (far == far[-1]).all(axis=1)
                if has_ended.argmax() == len(far) - 1 and self.holds(far[-1:])[0]:
                    moves = np.abs(far[-1] - centre[0]) / landscape.scale
                    is_endless = np.isinf(self.upper - self.lower) & (moves > 1e3)
                    self._require_ends(is_endless, "is bounded neither by a range nor by the data")
                span[:] = max(span, _ENDLESS[has_ended.argmax()] * axis, key=np.linalg.norm)
        return spans

    def _require_ends(self, is_endless: Mask, finding: str) -> None:
        for index in np.flatnonzero(is_endless):
            raise InputError(
                f"The largest p is sought over {self._model._space.names[index]!r}, which "
                f"{finding}. Give it bounds with bound() or --bound, or choose other parameters "
                "with over= (--over)."
            )


def _chosen(
    space: ParameterSpace, patterns: tuple[str, ...] | None, given: Collection[str]
) -> Integers:
    """The free parameters that match the patterns, less those that `generate_at` has `given`."""
    is_free = np.less(*space.box)
    is_free[[index for name in given for index in space.members(name)]] = False
    if patterns is None:
        return np.flatnonzero(is_free)
    is_chosen = np.zeros_like(is_free)
    for pattern in patterns:
        if not is_free[members := space.members(pattern)].any():
            raise InputError(
                f"over= names {pattern!r}, which the null or generate_at holds at one value. "
                "Name parameters that are free in the null."
            )
        is_chosen[members] = True
    return np.flatnonzero(is_chosen & is_free)
