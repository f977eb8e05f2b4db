"""A proposal for a statistic that is nearly a sum of one term for each of many axes.

Goodness of fit with n RFit ranges is one: S = Σₖ max(0, |yₖ| − rangeₖ)². Its tail has a lobe for
each axis, each pair of axes, each triple, and so on: far too many for design points. But the null
tilted by exp(θS) covers them all, and for a sum it is a product of one-dimensional distributions.
θ is the saddle point, at which the mean of S is the threshold.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._sampling.normal_space import FARTHEST_Y, NormalSpace

_KNOT_SPACING = 0.125  # in sigmas: finer knots follow the steps of counts better, and take memory
_BEYOND = 5.0  # in sigmas: how far the knots reach past the nearest design point
_STEEPEST = 4.0  # θ. A χ² has less than ½.

FARTHEST_RADIUS = FARTHEST_Y - _BEYOND
"""Of the nearest design point. Farther out, the probabilities between the knots underflow."""


@dataclass(frozen=True, eq=False)
class AxisTerms:
    """S − S(0) ≈ Σₖ [slopeₖ × max(0, |xₖ| − onsetₖ)]², with x the residuals along the `axes`."""

    axes: Floats
    onset: Floats
    """By side, the positive one first, and axis."""
    slope: Floats

    @classmethod
    def learn(
        cls, space: NormalSpace, axes: Floats, data: Floats, rise: Floats, gradient: Floats
    ) -> Self:
        """From S − S(0) and its gradient at one point along each axis, and then along −axis."""
        ways, root = np.vstack([axes, -axes]), np.sqrt(np.nan_to_num(rise).clip(0, 1e6))
        along = np.maximum((space.residuals(data) * ways).sum(axis=1), 1e-3)
        slope = (gradient * space.stretch(data) * ways).sum(axis=1) / (2 * root + 1e-3)
        slope = np.maximum(slope, root / along) + 1e-9
        return cls(axes, (along - root / slope).reshape(2, -1), slope.reshape(2, -1))

    def each(self, along: Floats) -> Floats:
        """The terms, for rows of components along the axes."""
        up, down = self.slope[0] * (along - self.onset[0]), self.slope[1] * (-along - self.onset[1])
        return np.asarray(np.maximum(np.maximum(up, down), 0) ** 2)

    def __call__(self, residuals: Floats) -> Floats:
        return np.asarray(self.each(residuals @ self.axes.T).sum(axis=1))

    def crossings(self, rise: float) -> Floats:
        """Where one term alone reaches `rise`: along each axis, and then along each −axis."""
        return np.asarray(self.onset + np.sqrt(rise) / self.slope).ravel()


@dataclass(frozen=True, eq=False)
class Separable:
    """A component of a mixture: standard normals z, bent along each of the `axes` on its own.

    Each map z(y) is linear between knots, so its density, φ(z) dz/dy, is known exactly.
    """

    axes: Floats
    knots: Floats
    """Evenly spaced values of y."""
    images: Floats
    """z, by axis and knot."""

    @classmethod
    def tilted(cls, space: NormalSpace, terms: AxisTerms, rise: float, radius: float) -> Self:
        """The null × exp(θ Σ terms), with a mean sum of `rise`. No term counts for more than it."""
        knots = np.arange(-radius - _BEYOND, radius + _BEYOND, _KNOT_SPACING)
        residuals = space.residuals(space.standardise(np.outer(knots, np.ones(space.size))))
        values = np.minimum(terms.each(residuals @ terms.axes.T**2), rise).T
        theta = _STEEPEST / 2
        for step in theta * 0.5 ** np.arange(1, 15):
            mass = special.softmax(theta * values - knots**2 / 2, axis=1)
            theta += step if (mass * values).sum() < rise else -step
        mass = np.maximum(mass, 1e-300)
        below = np.cumsum(mass, axis=1) - mass / 2
        above = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1] - mass / 2
        images = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
        # No piece may be flat, and rounding could make one so.
        return cls(terms.axes, knots, np.maximum.accumulate(images, axis=1) + 1e-6 * knots)

    def transform(self, normals: Floats) -> Floats:
        z = normals @ self.axes.T
        cells = np.transpose([*map(np.searchsorted, self.images, z.T)]) - 1
        knot, image, slope = self._pieces(cells)
        return np.asarray(normals + (knot + (z - image) / slope - z) @ self.axes)

    def log_ratio(self, y: Floats) -> Floats:
        """ln(qₖ / p)."""
        along = y @ self.axes.T
        cells = np.floor((along - self.knots[0]) / (self.knots[1] - self.knots[0])).astype(int)
        knot, image, slope = self._pieces(cells)
        z = image + slope * (along - knot)
        return np.asarray(((along**2 - z**2) / 2 + np.log(slope)).sum(axis=1))

    def _pieces(self, cells: Integers) -> tuple[Floats, Floats, Floats]:
        """y and z where each cell begins, and dz/dy in it. The outermost have no end."""
        cells = cells.clip(0, len(self.knots) - 2)
        places = cells + len(self.knots) * np.arange(len(self.axes))
        image = self.images.take(places)
        slope = (self.images.take(places + 1) - image) / (self.knots[1] - self.knots[0])
        return self.knots[cells], image, slope
