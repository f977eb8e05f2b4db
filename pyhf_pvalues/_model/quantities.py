"""Derived quantities f(ξ): their values and their slopes.

A point is a row (ξ, v): the theory's own parameters, then the derived quantities. Where f has a
kink, an extremum or a pole, as a length or a phase has at the origin, a point is *singular*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._model.theory import Theory

_DERIVATIVE_STEP = 1e-6  # it trades rounding errors against how closely singular points are found
_KINK = 0.1  # slopes to the left and right that differ by this share mark a singular point
_ELEMENTS = 2**21  # of the array of displaced points that is held at once


class Quantity(NamedTuple):
    """One derived quantity."""

    name: str
    function: Theory
    """It has one prediction, the quantity."""
    arguments: Integers
    """The columns of a point that the function takes."""
    causes: Integers
    """The theory's own parameters that it depends on."""
    period: float
    """Of an angle, and 0 for anything else."""


class Slopes(NamedTuple):
    """Of quantities, in the parameters' scales."""

    gradient: Floats
    """By point, quantity and parameter."""
    reach: Floats
    """By point and quantity: how much f changes within the step of the derivatives."""
    is_singular: Mask
    """By point."""


@dataclass(frozen=True, eq=False)
class Quantities:
    """Derived quantities, with the ranges and scales of all columns of a point."""

    quantities: tuple[Quantity, ...]
    lower: Floats
    upper: Floats
    scale: Floats
    is_free: Mask
    noise: float = 0.0

    @property
    def size(self) -> int:
        """The number of the theory's own parameters."""
        return len(self.scale) - len(self.quantities)

    @property
    def every(self) -> Integers:
        return np.arange(len(self.quantities))

    @property
    def pinned(self) -> Integers:
        """The quantities that are fixed or held, and so constrain a fit."""
        return np.flatnonzero(~self.is_free[self.size :])

    @cached_property
    def causes(self) -> Integers:
        return np.unique(np.concatenate([each.causes for each in self.quantities]))

    @cached_property
    def movable(self) -> Integers:
        return self.causes[self.is_free[self.causes]]

    def values(self, points: Floats) -> Floats:
        """f(ξ), by point and quantity. An angle is given within its range, if it can be."""
        points = points.copy()
        for column, each in enumerate(self.quantities, self.size):
            value = each.function.predict(points[:, each.arguments])[:, 0]
            lower, upper = self.lower[column], self.upper[column]
            if each.period and np.isfinite(upper - lower):
                turns = np.rint((value - (lower + upper) / 2) / each.period)
                value = value - each.period * turns * ((value < lower) | (upper < value))
            points[:, column] = value
        return points[:, self.size :]

    def scales(self, points: Floats) -> Floats:
        """By point and quantity: its change for a unit move, or 1 if it has none."""
        slopes = self._slopes(points, self.every, self.movable)
        scales = np.linalg.norm(slopes.gradient, axis=2)
        if len(rows := np.flatnonzero(slopes.is_singular)):
            wide = self._slopes(points[rows], self.every, self.movable, 1 / self._step)
            scales[rows] = wide.reach
        return np.where(scales > 0, scales, 1.0)

    @property
    def _step(self) -> float:
        return float(max(_DERIVATIVE_STEP, self.noise**0.5))

    @cached_property
    def _periods(self) -> Floats:
        return np.array([each.period or np.inf for each in self.quantities])

    def _difference(self, first: Floats, second: Floats, which: Integers) -> Floats:
        """Of values of the quantities `which`, the short way round for angles."""
        difference = first - second
        for place, index in enumerate(which):
            if period := self.quantities[index].period:
                difference[..., place] -= period * np.rint(difference[..., place] / period)
        return difference

    def _displaced(self, points: Floats, columns: Integers, n_steps: float) -> Floats:
        """By point and column: the point with that parameter moved by some derivative steps."""
        moved = np.repeat(points[:, None], len(columns), axis=1)
        step = np.maximum(self._step * self.scale[columns], 1e-12 * np.abs(points[:, columns]))
        moved[:, np.arange(len(columns)), columns] += n_steps * step
        return moved

    def _slopes(
        self, points: Floats, which: Integers, columns: Integers, n_steps: float = 1
    ) -> Slopes:
        """By central differences, or to the one side where f is defined."""
        if len(points) > 1 and points.size * len(columns) > _ELEMENTS:
            halves = (
                self._slopes(half, which, columns, n_steps) for half in np.array_split(points, 2)
            )
            return Slopes._make(map(np.concatenate, zip(*halves, strict=True)))
        n = len(columns)
        sides = [self._displaced(points, columns, sign * n_steps) for sign in (1, -1)]
        stencil = np.hstack([points[:, None], *sides])
        values = self.values(stencil.reshape(-1, points.shape[1]))[:, which]
        values = values.reshape(len(points), 2 * n + 1, len(which))
        with np.errstate(all="ignore"):
            change = self._difference(values[:, 1:], values[:, :1], which)
            taken = (sides[0][:, np.arange(n), columns] - points[:, columns]) / self.scale[columns]
            right, left = change[:, :n], -change[:, n:]
            right, left = (
                np.nan_to_num(np.where(np.isfinite(one), one, other), posinf=0, neginf=0)
                for one, other in ((right, left), (left, right))
            )
            gradient = np.nan_to_num((right + left) / (2 * taken[:, :, None]))
            kink, slope = (np.linalg.norm(each, axis=1) for each in (right - left, right + left))
        reach = (kink + slope) / 2
        is_singular = (kink > _KINK * slope) | (reach > _KINK * self._periods[which] / 8)
        return Slopes(gradient.swapaxes(1, 2), reach, np.asarray(is_singular.any(axis=1)))
