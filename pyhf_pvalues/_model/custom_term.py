"""The term of D for a user's own input, whose methods may be slow, partial or wrong."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._model.terms import Derivatives, Term, central_differences

_OUTSIDE_DOMAIN = (ArithmeticError, ValueError)  # which a fit steps back from
_FARTHEST_Y = 30.0  # a probability of 10⁻¹⁹⁸, not far from where quantile functions give out
_SHIFTS = np.array([[-30], [-1.3], [1.3], [30], [1000]])  # in widths: where a width is compared


class CustomTerm(Term):
    """Finds out whether the input's methods take batches, and checks its derivative."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._shape = np.shape(source.value)
        self._has_derivative = _gives_derivative(source)
        value = np.tile(np.ravel(source.value).astype(float), (np.size(source.value) + 2, 1))
        y = np.linspace(-1, 1, value.size).reshape(value.shape)
        self._takes_batches = False
        expected = self._probe(value, y)
        self._takes_batches = True
        try:
            self._takes_batches = np.allclose(self._probe(value, y), expected, 1e-9, 0, True)
        except (InputError, ValueError):
            self._takes_batches = False
        self._width = self._constant_width(value[:1])
        if self._has_derivative:
            self._check_derivative(value, self.from_normal(value, y))

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        return np.asarray(self._call("deviance", predicted, measured).sum(axis=1))

    def from_normal(self, predicted: Floats, y: Floats) -> Floats:
        measured = self._call("from_normal", predicted, y.clip(-_FARTHEST_Y, _FARTHEST_Y))
        if measured.shape != y.shape or not np.isfinite(measured).all():
            raise InputError(
                f"from_normal of the input {self._source.name!r} must return one finite value "
                "for each y. Far in the tail, work from the survival function."
            )
        return measured

    def width(self, predicted: Floats) -> Floats:
        if self._width is None:
            return super().width(predicted)
        return np.tile(self._width, (len(predicted), 1))

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        width = self.width(predicted)
        if self._has_derivative:
            slope = self._call("derivative", predicted, measured)
        else:
            slope = self._numerical_slope(predicted, measured, width)
        # In a heavy tail D is far flatter than a Gaussian's, whose curvature would make fits crawl.
        residual, curvature = predicted - measured, 2 / width**2
        with np.errstate(all="ignore"):
            flatness = (slope * residual).sum(axis=1) / (curvature * residual**2).sum(axis=1)
        curvature *= np.where(flatness > 0, np.minimum(flatness, 1), 1)[:, None]
        return Derivatives(slope, curvature, np.full_like(slope, np.inf))

    def _constant_width(self, value: Floats) -> Floats | None:
        """The width, if no prediction changes it. That spares fits most of their calls."""
        with suppress(InputError):
            width = super().width(value)
            if np.allclose(super().width(value + _SHIFTS * width), width, rtol=1e-6, atol=0):
                return width
        return None

    def _numerical_slope(self, predicted: Floats, measured: Floats, width: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return central_differences(
                lambda at: self.deviance(at, measured), predicted, 1e-5 * width
            )

    def _probe(self, value: Floats, y: Floats) -> Floats:
        """All that the input computes, on toys about its value."""
        measured = self.from_normal(value, y)
        predicted = (value + measured[::-1]) / 2
        columns = [measured, self.deviance(predicted, measured)]
        if self._has_derivative:
            columns.append(self._call("derivative", predicted, measured))
        return np.column_stack(columns)

    def _check_derivative(self, predicted: Floats, measured: Floats) -> None:
        """A wrong derivative would end fits early, and bias p without a sign."""
        width = self.width(predicted)
        given = self._call("derivative", predicted, measured)
        numerical = self._numerical_slope(predicted, measured, width)
        margin = 0.01 * (np.abs(numerical) + 1 / np.abs(width))
        # Where the two are equal, the deviance may have a kink.
        if given.shape != numerical.shape or np.any(
            (np.abs(given - numerical) > margin) & (predicted != measured)
        ):
            raise InputError(
                f"derivative of the input {self._source.name!r} is not the derivative of its "
                "deviance in each prediction. Mend it, or leave it out."
            )

    def _call(self, name: str, *arrays: Floats) -> Floats:
        """One row a toy, from the input's method of this name."""
        method = getattr(self._source, name)
        first, second = (array.reshape(-1, *self._shape) for array in arrays)
        try:
            with np.errstate(all="ignore"):
                if self._takes_batches:
                    with suppress(*_OUTSIDE_DOMAIN):  # then find the toys at fault one by one
                        return _numbers(method(first, second)).reshape(len(first), -1)
                rows = [_or_nan(method, *pair) for pair in zip(first, second, strict=True)]
            return np.stack(np.broadcast_arrays(*rows))
        except Exception as error:
            raise InputError(
                f"{name} of the input {self._source.name!r} failed with {error!r}."
            ) from error


def _gives_derivative(source: Input) -> bool:
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(source.value, dtype=float)
            return source.derivative(value, value) is not None
    except Exception:  # it is there, and its failure is dealt with like any other method's
        return True


def _or_nan(method: Callable[[Floats, Floats], object], first: Floats, second: Floats) -> Floats:
    try:
        result = method(first, second)
    except _OUTSIDE_DOMAIN:
        return np.array([np.nan])
    return _numbers(result).ravel()


def _numbers(result: object) -> Floats:
    if result is None:
        raise TypeError("it returned nothing")
    return np.asarray(result, dtype=float)
