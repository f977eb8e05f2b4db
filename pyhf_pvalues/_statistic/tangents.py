"""The paper's tangent planes, in the space of standardised data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._sampling.experiment import Hints
from pyhf_pvalues._statistic.shared_data import View

_ROOMY = 3.0  # sigmas that a parameter must be able to move for its bounds not to matter


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates about one prediction of the joint observables, in standard deviations."""

    inputs: InputFunction
    origin: Floats

    @cached_property
    def is_live(self) -> Mask:
        """A count with no rate never varies."""
        return ~self.inputs.is_count | (self.origin > 1e-30)

    def sigmas(self, change: Floats) -> Floats:
        return self.inputs.in_sigmas(change, self.origin) * self.is_live


@dataclass(frozen=True, eq=False)
class Tangent:
    """A model's tangent plane at a point."""

    frame: Frame
    landscape: Landscape
    view: View
    point: Floats

    @cached_property
    def predicted(self) -> Floats:
        return np.asarray(self.landscape.theory.predict(self.point[None])[0])

    @cached_property
    def slopes(self) -> Floats:
        """One row a parameter. Those of fixed parameters are 0."""
        free, slopes = self.landscape.free, np.zeros((len(self.point), self.frame.inputs.size))
        jacobian = self.landscape.jacobian(self.point[None], self.predicted[None], free)[0]
        slopes[free[:, None], self.view.columns] = jacobian / self.view.scale
        return self.frame.sigmas(slopes)

    @cached_property
    def basis(self) -> Floats:
        return self.span(self.landscape.free)

    @cached_property
    def roomy_basis(self) -> Floats:
        """Far in the tail, a parameter with a narrow range is stuck at its end, as if fixed."""
        free, landscape = self.landscape.free, self.landscape
        room = np.minimum(self.point - landscape.lower, landscape.upper - self.point)[free]
        is_roomy = room.clip(max=1e100) * np.linalg.norm(self.slopes[free], axis=1) > _ROOMY
        return self.basis if is_roomy.all() else self.span(free[is_roomy])

    def forget(self) -> None:
        """Free the large matrices. A scan keeps a tangent for each of its points."""
        for name in ("slopes", "basis", "roomy_basis"):
            vars(self).pop(name, None)

    def span(self, parameters: Integers) -> Floats:
        """Of these parameters, and of the terms that the model lacks and so fits exactly."""
        lacking = np.setdiff1d(np.arange(self.frame.inputs.size), self.view.columns)
        units = lacking[:, None] == np.arange(self.frame.inputs.size)
        slopes = self.slopes[parameters]
        has_effect = np.linalg.norm(slopes, axis=1) * self.landscape.scale[parameters] > 1e-9
        return _basis_of(unit(np.vstack([slopes[has_effect], units])))

    def place(self, predicted: Floats) -> Floats:
        """Where the model's predictions lie in the frame."""
        return self.frame.sigmas(self.view.embed(predicted, self.frame.origin) - self.frame.origin)


def unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


def orthonormal(rows: Floats, weakest: float = 1e-5) -> Floats:
    """A basis of the directions that the rows have to at least this length, strongest first."""
    if not rows.size:
        return rows[:0]
    if len(rows) > rows.shape[1]:  # fewer rows with the same strengths
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    strength, directions = np.linalg.eigh(rows @ rows.T)
    strong = np.flatnonzero(strength > weakest**2)[::-1]
    return np.asarray(np.linalg.qr(rows.T @ directions[:, strong]).Q.T, dtype=float)


def _basis_of(directions: Floats) -> Floats:
    """By a pivoted Cholesky factor, which is far quicker for thousands than `orthonormal`."""
    if not directions.size:
        return directions[:0]
    factor, order, rank, _ = linalg.lapack.dpstrf(directions @ directions.T, tol=1e-10, lower=True)
    independent = directions[order[:rank] - 1]
    return np.asarray(linalg.solve_triangular(factor[:rank, :rank], independent, lower=True))


def without(rows: Floats, basis: Floats) -> Floats:
    """The parts of the rows that are at right angles to the basis."""
    return rows - rows @ basis.T @ basis


_MOST_RAYS = 1024
_RAY_SPACING = 1.5  # in sigmas, at the edge of the tail
_RING = 12


def make_hints(
    null: Tangent, ways: Floats | None, landmarks: Floats, observed: Floats, threshold: float
) -> Hints:
    """Everything is in the null's frame.

    Args:
        ways: Orthonormal directions in which the alternative can move; None for all.
        landmarks: Points of the alternative, each of which may have a lobe of the tail behind it.
        observed: The data, which lie at the edge of the tail unless another was asked for.
    """
    radius = np.sqrt(max(threshold, 1))
    ways = np.diag(null.frame.is_live).astype(float) if ways is None else ways
    bases = [null.basis] if null.roomy_basis is null.basis else [null.basis, null.roomy_basis]
    planes, rays = [], []
    for basis in bases:
        plane = _across(ways, basis)
        lobes = _promising(without(landmarks, basis), threshold)
        planes += [plane, lobes]
        rays += [_compass(plane), lobes, unit(without(observed[None], basis))]
    null.forget()
    plane = orthonormal(np.vstack(planes), weakest=0.5)
    return Hints(plane, _spaced(np.vstack(rays), min(_RAY_SPACING / radius, 0.45)))


def _across(ways: Floats, basis: Floats) -> Floats:
    """The paper's y₂: the directions in which the alternative leaves the null most steeply."""
    leaving = without(ways, basis)
    steepest = np.linalg.norm(leaving, axis=1).max(initial=0)
    return orthonormal(leaving, weakest=max(0.3 * steepest, 1e-5))


def _promising(places: Floats, threshold: float) -> Floats:
    """Directions to the points that would explain a threshold's excess with the least chance."""
    distance = np.linalg.norm(places, axis=1)
    places, distance = places[distance > 1e-2], distance[distance > 1e-2]
    needed = np.maximum(threshold + distance**2, 0) / (2 * distance)
    order = np.argsort(needed)
    return unit(places[order[needed[order] ** 2 < needed.min(initial=np.inf) ** 2 + 25]])


def _compass(plane: Floats) -> Floats:
    """Directions all around a plane."""
    if len(plane) == 2:
        angles = 2 * np.pi * np.arange(_RING) / _RING
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) @ plane)
    half = plane[:8]
    if len(plane) > 2:
        mixed = np.random.default_rng(0).normal(size=(8, len(plane)))
        half = np.vstack([half, unit(mixed @ plane)])
    return np.vstack([half, -half])


def _spaced(rays: Floats, angle: float) -> Floats:
    """Each next ray is the one farthest from those before, so that a budget can cut the list."""
    rays = rays[np.linalg.norm(rays, axis=1) > 0.5]
    likeness = np.full(len(rays), -1.0)
    chosen: list[int] = []
    while len(chosen) < _MOST_RAYS and likeness.min(initial=1) < np.cos(angle):
        chosen.append(int(likeness.argmin()))
        likeness = np.maximum(likeness, rays @ rays[chosen[-1]])
    return np.asarray(rays[chosen])
