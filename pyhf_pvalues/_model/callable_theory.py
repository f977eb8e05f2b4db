"""A user's Python function as a theory.

It is called with arrays where that gives what single points give. Where it raises an exception or
returns NaN, it is undefined, and fits step back.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction, Layout
from pyhf_pvalues._model.parameters import ParameterSpace
from pyhf_pvalues._model.theory import Theory, forward_differences
from pyhf_pvalues._model.user_functions import (
    GivenJacobian,
    call_at,
    in_standard_sizes,
    read_predictions,
    show_point,
    uses_jax,
)

# By these shares the predictions for arrays and for single points may differ, from rounding.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-9, 1e-3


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
        self._function = function
        self._names, self._inputs, self._shifted = own.names, Layout(inputs.inputs), shifted
        probes = _probes(own, inputs)
        self._vectorized = self._uses_jax = False
        if vectorized is not False:
            self._vectorized = self._takes_arrays(probes, claimed=bool(vectorized))
        self._evaluate(own.start[None], strict=True)
        if self._vectorized:
            self._uses_jax = uses_jax(lambda: self._of_arrays(own.start[None]))
        self._jacobian = None
        if jacobian is not None:
            self._jacobian = GivenJacobian(jacobian, own.names, self._inputs, self._vectorized)
            self._jacobian.check(self._evaluate, probes, _spread(own))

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
        numerical = np.arange(len(points))
        if self._jacobian is not None:
            out[:, is_own] = self._jacobian(points[:, : len(self._names)])[:, columns[is_own]]
            numerical = np.flatnonzero(~np.isfinite(out).all(axis=(1, 2)))  # as at a root's zero
        block = numerical[:, None], np.flatnonzero(is_own)
        out[block] = forward_differences(
            self.predict, points[numerical], predicted[numerical], columns[is_own], steps[block]
        )
        return out

    def same_as(self, other: Theory) -> bool:
        return (
            isinstance(other, CallableTheory)
            and (self._function, self._names) == (other._function, other._names)
            and np.array_equal(self._shifted, other._shifted)
            and list(self._inputs.named_columns) == list(other._inputs.named_columns)
        )

    def _evaluate(self, points: Floats, *, strict: bool = False) -> Floats:
        """The function's own predictions, without RFit offsets."""
        predicted = np.full((len(points), self._inputs.size), np.nan)
        if not len(points):
            return predicted
        if not strict and np.isnan(points).any():  # the function is spared them
            is_point = ~np.isnan(points).any(axis=1)
            predicted[is_point] = self._evaluate(points[is_point])
            return predicted
        if len(points) > 1 and (points == points[0]).all():  # as where a batch's fits start
            return np.repeat(self._evaluate(points[:1], strict=strict), len(points), axis=0)
        if self._vectorized and not strict:
            try:
                return self._of_arrays(points)
            except _UndefinedError:
                pass  # find the points at fault one by one
        for row, point in enumerate(points):
            try:
                call = self._of_arrays if self._vectorized else self._call
                predicted[row] = call(point[None])
                if strict:
                    self._require_finite(predicted[row], point)
            except _UndefinedError:
                if strict:
                    raise
        return predicted

    def _of_arrays(self, points: Floats) -> Floats:
        call = partial(self._call, as_arrays=True)
        return in_standard_sizes(call, points) if self._uses_jax else call(points)

    def _call(self, points: Floats, *, as_arrays: bool = False) -> Floats:
        n_points = len(points)
        if as_arrays and n_points == self._inputs.size:
            points = np.vstack([points, points[:1]])  # or a square output could be read both ways
        try:
            output = call_at(self._function, self._names, points, as_arrays=as_arrays)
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

    def _require_finite(self, predicted: Floats, point: Floats) -> None:
        for column in np.flatnonzero(~np.isfinite(predicted)):
            raise _UndefinedError(
                f"The theory's prediction for {self._inputs.label(int(column))} is "
                f"{'NaN' if np.isnan(predicted[column]) else 'infinite'} at {self._show(point)}. "
                "Mend it, or use start values and bounds that keep to where it is defined."
            )

    def _takes_arrays(self, probes: Floats, *, claimed: bool) -> bool:
        """Whether one call with arrays gives what one call a point gives."""
        apart = self._one_by_one(probes, as_arrays=False)
        if np.isnan(apart).all():  # it may take nothing but arrays
            apart = self._one_by_one(probes, as_arrays=True)
        defined = np.asarray(np.isfinite(apart).all(axis=1))
        if len(np.unique(probes[defined], axis=0)) < 2:  # there is nothing to compare
            return claimed
        probes = np.where(defined[:, None], probes, probes[defined][0])
        try:
            together = self._call(probes, as_arrays=True)
        except InputError as error:
            if claimed:
                raise InputError(f"With arrays: {error} Or pass vectorized=False.") from error
            return False

        def is_within(share: float, other: Floats) -> bool:
            noise = share * np.abs(apart[defined]).max(axis=0)
            return bool(np.all(np.abs(together - other)[defined] <= noise))

        agree = is_within(_DOUBLE_ROUNDING, apart)
        if not agree and is_within(_SINGLE_ROUNDING, apart):
            # That is only rounding if no point's predictions depend on the other points.
            copies = (np.broadcast_to(point, probes.shape) for point in probes)
            alone = [self._call(each, as_arrays=True)[row] for row, each in enumerate(copies)]
            agree = is_within(_DOUBLE_ROUNDING, np.array(alone))
        if claimed and not agree:
            raise InputError(
                "The theory gives other values for arrays than for single points. Return each "
                "prediction with the points along its first axis, or pass vectorized=False."
            )
        return agree

    def _one_by_one(self, points: Floats, *, as_arrays: bool) -> Floats:
        predicted = np.full((len(points), self._inputs.size), np.nan)
        for row, point in enumerate(points):
            with suppress(InputError):
                predicted[row] = self._call(point[None], as_arrays=as_arrays)
        return predicted

    def _show(self, point: Floats) -> str:
        return show_point(self._names, point)


def _spread(own: ParameterSpace) -> Floats:
    """A rough size for each parameter, before anything is known of its effect."""
    return np.minimum(np.where(own.start == 0, 1, np.abs(own.start)), own.upper - own.lower)


def _probes(own: ParameterSpace, inputs: Layout) -> Floats:
    """A few points near the start. Their number is no input's size, so no axes can be confused."""
    sizes = {len(columns) for columns in inputs.columns} | {inputs.size}
    count = min(set(range(4, len(sizes) + 5)) - sizes)
    offsets = np.random.default_rng(0).uniform(0.02, 0.3, (count, len(own.names))) * _spread(own)
    offsets[1::2] *= -1  # on both sides, since the start may be on the theory's edge
    is_inside = (own.lower < own.start + offsets) & (own.start + offsets < own.upper)
    return np.clip(own.start + np.where(is_inside, offsets, -offsets), own.lower, own.upper)
