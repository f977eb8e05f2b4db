"""The tangent plane of a model: the directions in which its parameters move its predictions.

With the observables in standard deviations about the null's prediction, D is a squared distance
to first order, and a fit projects the data on the plane (arXiv:1207.1446). The planes give Wilks'
degrees of freedom, and tell where to look for the tail. A set of directions is an array of rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._statistic.shared_data import ModelView

ROOMY = 3.0
"""The sigmas that a parameter must be able to move for its bounds not to matter."""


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
        """Changes of the observables, in these coordinates."""
        return self.inputs.in_sigmas(change, self.origin) * self.is_live


@dataclass(frozen=True, eq=False)
class Tangent:
    """A model's tangent plane at a point."""

    frame: Frame
    landscape: Landscape
    view: ModelView
    point: Floats

    @cached_property
    def predicted(self) -> Floats:
        return np.asarray(self.landscape.theory.predict(self.point[None])[0])

    @cached_property
    def slopes(self) -> Floats:
        """∂x̃/∂ξ in sigmas, one row a parameter. Those of fixed parameters are 0."""
        free, slopes = self.landscape.free, np.zeros((len(self.point), self.frame.inputs.size))
        jacobian = self.landscape.jacobian(self.point[None], self.predicted[None], free)[0]
        slopes[free[:, None], self.view.columns] = jacobian / self.view.scale
        return self.frame.sigmas(slopes)

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal directions that span the plane."""
        return self.span(self.landscape.free)

    @cached_property
    def roomy_basis(self) -> Floats:
        """Without the parameters of narrow range. In the tail they are at its end, as if fixed."""
        free = self.landscape.free
        return self.basis if (self.room > ROOMY).all() else self.span(free[self.room > ROOMY])

    @property
    def room(self) -> Floats:
        """The sigmas from each free parameter to its nearer bound."""
        free, landscape = self.landscape.free, self.landscape
        room = np.minimum(self.point - landscape.lower, landscape.upper - self.point)[free]
        return np.asarray(room.clip(max=1e100) * np.linalg.norm(self.slopes[free], axis=1))

    def forget(self) -> None:
        """Free the large matrices. A scan keeps a tangent for each of its points."""
        for name in ("slopes", "basis", "roomy_basis"):
            vars(self).pop(name, None)

    def span(self, parameters: Integers) -> Floats:
        """A basis for these parameters, and the terms that the model lacks and so fits exactly."""
        lacking = np.setdiff1d(np.arange(self.frame.inputs.size), self.view.columns)
        units = lacking[:, None] == np.arange(self.frame.inputs.size)
        slopes = self.slopes[parameters]
        has_effect = np.linalg.norm(slopes, axis=1) * self.landscape.scale[parameters] > 1e-9
        return _basis_of(unit(np.vstack([slopes[has_effect], units])))

    def place(self, predicted: Floats) -> Floats:
        """Where the model's predictions lie in the frame."""
        return self.frame.sigmas(self.view.embed(predicted, self.frame.origin) - self.frame.origin)


def unit(rows: Floats) -> Floats:
    """The rows at length 1. A row of zeros stays."""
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
