"""Exclusion contours: CLs interpolated over the plane of two coordinates of the signals.

CLs spans many decades, so what is interpolated is the significance z = Φ⁻¹(1 − CLs / 2). For the
median expected CLs that is the signal's size in sigmas, and it is 0, not −∞, where CLs is 1. As in
HistFitter, z is capped, and interpolated with radial basis functions. The surface passes through
every signal, and ends at their convex hull.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import contourpy
import numpy as np
from scipy import interpolate, spatial, special

from pyhf_pvalues._arrays import Floats

Lines = list[Floats]
"""The stretches of one contour, each with a row (x, y) for a point."""

_MESH = 241  # points along each axis: more draw smoother lines, and take longer
_HEADROOM = 3.0  # the cap, in sigmas above the level: far signals must not bend the contour
_WIDE = 30.0  # the least ratio of an axis's ends for which it may be logarithmic


class Axis(NamedTuple):
    """One coordinate, and its map to the unit interval."""

    label: str
    lower: float
    upper: float
    is_log: bool

    @classmethod
    def of(cls, label: str, values: Floats) -> Self:
        """It is logarithmic where that spreads the values more evenly, as for lifetimes."""
        steps = np.unique(values)
        lower, upper = float(steps[0]), float(steps[-1])
        choices = [False, True] if 0 < _WIDE * lower < upper else [False]
        axes = [cls(label, lower, upper, is_log) for is_log in choices]
        return min(axes, key=lambda axis: np.square(np.diff(axis.to_unit(steps))).sum())

    def to_unit(self, values: Floats) -> Floats:
        if self.is_log:
            return np.asarray(np.log(values / self.lower) / np.log(self.upper / self.lower))
        return (values - self.lower) / (self.upper - self.lower)

    def from_unit(self, share: Any) -> Any:
        if self.is_log:
            return self.lower * (self.upper / self.lower) ** share
        return self.lower + (self.upper - self.lower) * share

    def mesh(self) -> Floats:
        return np.asarray(self.from_unit(np.linspace(0, 1, _MESH)))


def varying(labels: Sequence[str], coordinates: Mapping[str, Sequence[Any]]) -> list[int]:
    """The positions of the coordinates in which the signals differ. NaN counts as no value."""
    columns = ({point[at] for point in coordinates.values()} for at in range(len(labels)))
    return [at for at, column in enumerate(columns) if sum(each == each for each in column) > 1]


@dataclass(frozen=True, eq=False)
class SignalPlane:
    """The signals that have a place in the plane, and the contours of CLs among them."""

    axes: tuple[Axis, Axis]
    names: list[str]
    points: Floats
    """One row (x, y) for each name."""

    @classmethod
    def of(cls, labels: Sequence[str], coordinates: Mapping[str, Sequence[Any]]) -> Self | None:
        """None unless just two coordinates vary, and the signals span an area in them."""
        if len(columns := varying(labels, coordinates)) != 2:
            return None
        placed = {
            name: [point[at] for at in columns]
            for name, point in coordinates.items()
            if all(isinstance(point[at], Real) and np.isfinite(point[at]) for at in columns)
        }
        points = np.array(list(placed.values()), dtype=float).reshape(-1, 2)
        if len(points) < 3 or not np.ptp(points, axis=0).all():
            return None
        x, y = (Axis.of(labels[at], values) for at, values in zip(columns, points.T, strict=True))
        plane = cls((x, y), list(placed), points)
        has_area = np.linalg.matrix_rank(plane._unit - plane._unit[0], tol=1e-6) == 2
        return plane if has_area else None

    def margins(self, cls_values: Floats, level: float) -> Floats:
        """On the mesh, by how many sigmas CLs is below `level`; NaN outside the hull.

        `cls_values` has a row for each signal. The answer has a [y, x] array for each column.
        """
        at_level = -special.ndtri(level / 2)
        margin = np.minimum(-special.ndtri(cls_values / 2) - at_level, _HEADROOM)
        # Signals that share a place count as their mean.
        places, place_of, counts = np.unique(
            self._unit, axis=0, return_inverse=True, return_counts=True
        )
        means = np.zeros((len(places), margin.shape[1]))
        np.add.at(means, place_of.ravel(), margin / counts[place_of.ravel(), None])
        surface = interpolate.RBFInterpolator(places, means, kernel="linear", degree=1)
        mesh = np.stack(np.meshgrid(*[np.linspace(0, 1, _MESH)] * 2), axis=-1).reshape(-1, 2)
        facets = spatial.ConvexHull(places).equations
        is_inside = (mesh @ facets[:, :2].T + facets[:, 2] < 1e-9).all(axis=1)
        values = np.full((len(mesh), margin.shape[1]), np.nan)
        values[is_inside] = surface(mesh[is_inside])
        return values.T.reshape(-1, _MESH, _MESH)

    def contour(self, margin: Floats) -> Lines:
        """Where one of the `margins` is 0."""
        x, y = (axis.mesh() for axis in self.axes)
        generator = contourpy.contour_generator(x, y, np.ma.masked_invalid(margin))
        return [np.asarray(line) for line in generator.lines(0.0)]

    @property
    def hull(self) -> Floats:
        """The closed line around the signals."""
        corners = spatial.ConvexHull(self._unit).vertices
        return np.asarray(self.points[np.append(corners, corners[0])])

    @cached_property
    def _unit(self) -> Floats:
        """Axes of unlike units count alike."""
        pairs = zip(self.axes, self.points.T, strict=True)
        return np.column_stack([axis.to_unit(values) for axis, values in pairs])
