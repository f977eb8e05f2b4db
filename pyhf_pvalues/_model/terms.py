"""Each kind of input's term of D, with all that fits and toys need of it.

An `Input` is what users write: a deviance and a way to make toys. Its `Term` adds derivatives and
shortcuts. Every array has one row a toy and one column an observable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._model.counts import poisson_quantile
from pyhf_pvalues._model.inputs import AsymmetricGaussian, CorrelatedGaussian, Gaussian, Input
from pyhf_pvalues._model.poisson import fill_derivatives, sum_deviances

_SMALLEST_RATE = 1e-10  # keeps the width of an empty bin above 0
_ELEMENTS = 2**19  # of the toy × prediction × observable array that is held at once

_Source = TypeVar("_Source", bound=Input)


class Derivatives(NamedTuple):
    """Of D in the (whitened) predictions."""

    slope: Floats
    curvature: Floats
    headroom: Floats
    """How far a prediction can fall before it meets a wall."""


class Term(ABC):
    """One summand of D(x̃, x), for the predictions x̃ and the measured values x."""

    @abstractmethod
    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        """One value a toy."""

    @abstractmethod
    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        """The measured values that the standard normals `y` stand for."""

    @abstractmethod
    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        """Toys that are `far` from their minimum may get the expected curvature."""

    def table(self, predicted: Floats, measured: Floats) -> Floats:
        """The deviance by toy and prediction, but for a constant in each toy's row."""
        n_chunks = min(len(measured), 1 + len(measured) * predicted.size // _ELEMENTS)
        rows = [
            self.deviance(np.tile(predicted, (len(toys), 1)), np.repeat(toys, len(predicted), 0))
            for toys in np.array_split(measured, n_chunks)
        ]
        return np.concatenate(rows).reshape(len(measured), -1)

    def whiten(self, change: Floats) -> Floats:
        """A change of the predictions, in the coordinates that `derivatives` refers to."""
        return change

    def width(self, predicted: Floats) -> Floats:
        """One standard deviation of each whitened observable."""
        ones = np.ones_like(predicted)
        width = (self.from_normal(predicted, ones) - self.from_normal(predicted, -ones)) / 2
        return np.where(np.abs(width) > 0, width, 1.0)

    def contrast(self, first: Floats, second: Floats, truth: Floats, y: Floats) -> Floats:
        """The gradient in y of D(first, x) − D(second, x), where x = from_normal(truth, y)."""

        def difference(y: Floats) -> Floats:
            measured = self.from_normal(truth, y)
            return self.deviance(first, measured) - self.deviance(second, measured)

        steps = np.full_like(y, 0.25)  # wide, to span discrete steps
        return central_differences(difference, y, steps)


class _InputTerm(Term, Generic[_Source]):
    """A term whose D and toys are those of a built-in input."""

    def __init__(self, source: _Source) -> None:
        self._source = source

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        parts = self._source.deviance(predicted, measured)
        return np.asarray(parts.sum(axis=1) if parts.ndim > 1 else parts)

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        return self._source.from_normal(predicted, y)


class GaussianTerm(_InputTerm[Gaussian]):
    """D = Σ (x̃ − x)² / σ²."""

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        return _quadratic(predicted - measured, self._source.sigma)

    def table(self, predicted: Floats, measured: Floats) -> Floats:
        return _squares(
            *((rows - measured[0]) / self._source.sigma for rows in (predicted, measured))
        )

    def contrast(self, first: Floats, second: Floats, truth: Floats, y: Floats) -> Floats:
        return 2 * (second - first) / self._source.sigma


class AsymmetricTerm(_InputTerm[AsymmetricGaussian]):
    """D = Σ (x̃ − x)² / σ², with σ₊ where x̃ > x and σ₋ elsewhere."""

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        residual = predicted - measured
        return _quadratic(residual, np.where(residual > 0, self._source.plus, self._source.minus))


class CorrelatedTerm(_InputTerm[CorrelatedGaussian]):
    """D = |L⁻¹ (x̃ − x)|², with the covariance L Lᵀ. Multiplying by L⁻¹ is called whitening."""

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        return _quadratic(self.whiten(predicted - measured), np.ones(1))

    def table(self, predicted: Floats, measured: Floats) -> Floats:
        return _squares(*(self.whiten(rows - measured[0]) for rows in (predicted, measured)))

    def whiten(self, change: Floats) -> Floats:
        return change @ self._source._whitening.T

    def width(self, predicted: Floats) -> Floats:
        return np.ones_like(predicted)

    def contrast(self, first: Floats, second: Floats, truth: Floats, y: Floats) -> Floats:
        return 2 * self.whiten(second - first)


class PoissonTerm(Term):
    """D = 2 Σ (ν − n + n ln(n / ν)), for n events at the rate ν."""

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        totals = np.zeros(len(predicted))
        sum_deviances(np.ascontiguousarray(predicted), np.ascontiguousarray(measured), totals)
        return totals

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        return poisson_quantile(predicted, y)

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        out = np.empty((3, *predicted.shape))
        fill_derivatives(np.ascontiguousarray(predicted), np.ascontiguousarray(measured), far, out)
        return Derivatives(*out)

    def table(self, predicted: Floats, measured: Floats) -> Floats:
        rates = np.maximum(predicted, 1e-300)
        return np.asarray(2 * (np.abs(predicted).sum(axis=1) - measured @ np.log(rates).T))

    def width(self, predicted: Floats) -> Floats:
        return np.sqrt(np.maximum(predicted, _SMALLEST_RATE))

    def contrast(self, first: Floats, second: Floats, truth: Floats, y: Floats) -> Floats:
        # An empty bin can be fitted with no rate at all, where the true slope is infinite.
        floor = 0.05 * np.clip(truth, _SMALLEST_RATE, 1)
        ratio = np.maximum(second, floor) / np.maximum(first, floor)
        return np.asarray(2 * np.log(ratio) * self.width(truth))


def _squares(predicted: Floats, measured: Floats) -> Floats:
    """|x̃ − x|² less |x|², by toy and prediction."""
    return np.asarray((predicted**2).sum(axis=1) - 2 * measured @ predicted.T)


def _quadratic(residual: Floats, sigma: Floats) -> Derivatives:
    curvature = np.broadcast_to(2 / sigma**2, residual.shape)
    return Derivatives(curvature * residual, curvature, np.full_like(residual, np.inf))


def central_differences(function: Callable[[Floats], Floats], at: Floats, steps: Floats) -> Floats:
    """The gradient of a function that gives one value a row."""
    gradient = np.empty_like(at)
    for column in range(at.shape[1]):
        step = steps * (np.arange(at.shape[1]) == column)
        gradient[:, column] = (function(at + step) - function(at - step)) / (2 * steps[:, column])
    return gradient
