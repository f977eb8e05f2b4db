"""The adapter from a Python function to a theory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.parameters import ParameterSpace
from pyhf_pvalues._model.returned import read_jacobian, read_predictions
from pyhf_pvalues._model.theory import Theory, forward_differences, tally


class _UndefinedError(InputError):
    """The theory has no value at a point."""


class CallableTheory(Theory):
    """A user's function of `own` parameters. RFit offsets follow, one for each `shifted` column."""

    def __init__(
        self,
        function: Callable[..., Any],
        own: ParameterSpace,
        inputs: InputFunction,
        shifted: Integers,
        *,
        jacobian: Callable[..., Any] | None,
        vectorized: bool | None,
    ) -> None:
        self._function, self._jacobian = function, jacobian
        self._names, self._inputs, self._shifted = own.names, inputs, shifted
        probes = _probes(own, inputs)
        self._vectorized = vectorized is not False and self._takes_arrays(probes, bool(vectorized))
        self._evaluate(own.start[None], strict=True)
        if jacobian is not None:
            self._check_jacobian(probes, own)

    @property
    def seconds(self) -> float:
        return 2e-4 if self._vectorized else 4e-3

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        own, offsets = np.hsplit(points, [len(self._names)])
        predicted = self._evaluate(own, strict=strict)
        predicted[:, self._shifted] += offsets
        return predicted

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        out = np.zeros((len(points), len(columns), self._inputs.size))
        is_own = columns < len(self._names)
        out[:, ~is_own, self._shifted[columns[~is_own] - len(self._names)]] = 1
        if self._jacobian is None:
            out[:, is_own] = forward_differences(
                self.predict, points, predicted, columns[is_own], steps[:, is_own]
            )
        else:
            out[:, is_own] = self._given_jacobian(points[:, : len(self._names)])[:, columns[is_own]]
        return out

    def same_as(self, other: Theory) -> bool:
        return (
            isinstance(other, CallableTheory)
            and (self._function, self._names) == (other._function, other._names)
            and list(self._inputs.named_columns) == list(other._inputs.named_columns)
        )

    def _evaluate(self, points: Floats, *, strict: bool = False) -> Floats:
        if len(points) > 1 and (points == points[0]).all():  # as where a batch's fits start
            return np.repeat(self._evaluate(points[:1], strict=strict), len(points), axis=0)
        if self._vectorized and not strict:
            try:
                return self._call(points, as_arrays=True)
            except _UndefinedError:
                pass  # find the points at fault one by one
        predicted = np.full((len(points), self._inputs.size), np.nan)
        for row, point in enumerate(points):
            try:
                predicted[row] = self._call(point[None], as_arrays=self._vectorized)
                if strict:
                    self._require_finite(predicted[row], point)
            except _UndefinedError:
                if strict:
                    raise
        return predicted

    def _call(self, points: Floats, *, as_arrays: bool) -> Floats:
        n_points = len(points)
        if as_arrays and n_points == self._inputs.size:
            points = np.vstack([points, points[:1]])  # or a square output could be read both ways
        try:
            output = self._apply(self._function, points, as_arrays=as_arrays)
        except Exception as error:
            raise _UndefinedError(
                f"The theory raised {error!r} at {self._show(points[0])}. Mend it, or use start "
                "values and bounds that keep to where it is defined."
            ) from error
        try:
            predicted = read_predictions(output, self._inputs, len(points) if as_arrays else None)
        except InputError as error:
            raise InputError(f"The theory failed at {self._show(points[0])}: {error}") from None
        return predicted[:n_points]

    def _apply(self, function: Callable[..., Any], points: Floats, *, as_arrays: bool) -> Any:
        tally.calls += 1
        values = list(points.T.copy()) if as_arrays else points[0].tolist()
        with np.errstate(all="ignore"):
            return function(**dict(zip(self._names, values, strict=True)))

    def _require_finite(self, predicted: Floats, point: Floats) -> None:
        for column in np.flatnonzero(~np.isfinite(predicted)):
            raise _UndefinedError(
                f"The theory's prediction for {self._inputs.label(int(column))} is "
                f"{'NaN' if np.isnan(predicted[column]) else 'infinite'} at {self._show(point)}. "
                "Mend it, or use start values and bounds that keep to where it is defined."
            )

    def _takes_arrays(self, probes: Floats, claimed: bool) -> bool:
        try:
            together = self._call(probes, as_arrays=True)
        except InputError:
            return claimed
        self._vectorized = False
        try:
            apart = self._evaluate(probes)
        except InputError:
            apart = np.full_like(together, np.nan)
        if np.isnan(apart).all():  # it takes nothing but arrays
            self._vectorized = True
            apart = np.vstack([self._evaluate(probe[None]) for probe in probes])
        known = np.isfinite(apart)
        noise = 1e-9 * np.where(known, np.abs(apart), 0).max(axis=0)
        agree = bool(np.all((np.abs(together - np.where(known, apart, 0)) <= noise)[known]))
        if claimed and not agree:
            raise InputError(
                "The theory gives other values for arrays than for single points. Return each "
                "prediction with the points along its first axis, or pass vectorized=False."
            )
        return agree

    def _given_jacobian(self, points: Floats) -> Floats:
        assert self._jacobian is not None
        shape = (len(points), self._inputs.size, len(self._names))
        matrices = self._jacobian_of_arrays(points) if self._vectorized else None
        if matrices is None or matrices.shape != shape:
            matrices = np.empty(shape)
            for row, point in enumerate(points):
                try:
                    output = self._apply(self._jacobian, point[None], as_arrays=False)
                    matrices[row] = read_jacobian(output, self._inputs, self._names)
                except Exception as error:
                    raise InputError(
                        f"The jacobian failed at {self._show(point)} with {error!r}. It must "
                        f"return a matrix of {shape[1]} observables × {shape[2]} parameters."
                    ) from error
        return np.nan_to_num(matrices.transpose(0, 2, 1), posinf=0, neginf=0)

    def _jacobian_of_arrays(self, points: Floats) -> Floats | None:
        assert self._jacobian is not None
        if len(points) == self._inputs.size:  # or a square output could be read both ways
            padded = self._jacobian_of_arrays(np.vstack([points, points[:1]]))
            return None if padded is None else padded[:-1]
        try:
            return np.asarray(self._apply(self._jacobian, points, as_arrays=True), dtype=float)
        except Exception:  # it may well take single points only
            return None

    def _check_jacobian(self, probes: Floats, own: ParameterSpace) -> None:
        """A wrong Jacobian would end fits early, and bias p without a sign."""
        probes = probes[np.isfinite(self._evaluate(probes)).all(axis=1)]
        if len(probes) == 0:
            return
        given, predicted = self._given_jacobian(probes), self._evaluate(probes)
        columns = np.arange(len(self._names))
        wrong = np.broadcast_to(~own.fixed[:, None], given.shape).copy()
        for size in (1e-3, 1e-5, 1e-7):
            steps = size * np.broadcast_to(_spread(own), probes.shape)
            numerical = forward_differences(self._evaluate, probes, predicted, columns, steps)
            scale = np.abs(numerical).max(axis=0) + 1e-3 * np.abs(numerical).max(axis=(0, 2))[:, None]
            wrong &= np.abs(given - numerical) > 0.01 * scale + 1e-300
        for row, parameter, column in np.argwhere(wrong):
            raise InputError(
                f"The jacobian is not the theory's derivative: for {self._inputs.label(column)} "
                f"in {self._names[parameter]!r} at {self._show(probes[row])} it gives "
                f"{given[row, parameter, column]:g}, not {numerical[row, parameter, column]:g}. "
                "Its rows are observables and its columns parameters."
            )

    def _show(self, point: Floats) -> str:
        values = zip(self._names, point, strict=True)
        return ", ".join(f"{name}={value:.8g}" for name, value in values) or "its only point"


def _spread(own: ParameterSpace) -> Floats:
    return np.minimum(np.where(own.start == 0, 1, np.abs(own.start)), own.upper - own.lower)


def _probes(own: ParameterSpace, inputs: InputFunction) -> Floats:
    """A few points near the start. Their number is no input's size, so no axes can be confused."""
    sizes = {len(columns) for columns in inputs.columns} | {inputs.size}
    count = min(set(range(3, len(sizes) + 4)) - sizes)
    offsets = np.random.default_rng(0).uniform(0.02, 0.3, (count, len(own.names))) * _spread(own)
    return np.where(own.start + offsets < own.upper, own.start + offsets, own.start - offsets).clip(
        own.lower, own.upper
    )
