"""A user's function for the derivatives of a theory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.calls import call_at, show_point
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.returned import read_jacobian
from pyhf_pvalues._model.theory import forward_differences


class GivenJacobian:
    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        inputs: InputFunction,
        may_take_arrays: bool,
    ) -> None:
        if not callable(function):
            raise InputError("jacobian must be a function, called like the theory.")
        self._function, self._names, self._inputs = function, names, inputs
        self._takes_arrays = may_take_arrays

    def __call__(self, points: Floats) -> Floats:
        """By point, parameter and observable. Where the function fails, the values are NaN."""
        matrices = self._of_arrays(points) if self._takes_arrays else None
        if matrices is None:
            matrices = np.full((len(points), self._inputs.size, len(self._names)), np.nan)
            for row, point in enumerate(points):
                with suppress(InputError):
                    matrices[row] = self._of_point(point)
        return matrices.transpose(0, 2, 1)

    def check(self, theory: Callable[[Floats], Floats], probes: Floats, spread: Floats) -> None:
        """Find out whether it takes arrays, and compare it with numerical derivatives.

        A wrong Jacobian would end fits early, and bias p without a sign.
        """
        predicted = theory(probes)
        defined = np.isfinite(predicted).all(axis=1)
        probes, predicted = probes[defined], predicted[defined]
        if len(probes) == 0:
            return
        self._takes_arrays = self._takes_arrays and self._of_arrays(probes) is not None
        if not self._takes_arrays:
            self._of_point(probes[0])  # to show what is wrong, if it cannot be called at all
        given, columns = self(probes), np.arange(len(self._names))
        wrong = np.broadcast_to(spread[:, None] > 0, given.shape).copy()
        for size in (1e-3, 1e-5, 1e-7):
            steps = size * np.broadcast_to(spread, probes.shape)
            numerical = forward_differences(theory, probes, predicted, columns, steps)
            largest = np.abs(numerical).max(axis=0)
            scale = largest + 1e-3 * largest.max(axis=1, keepdims=True)
            wrong &= np.abs(given - numerical) > 0.01 * scale + 1e-300
        for row, parameter, column in np.argwhere(wrong):
            raise InputError(
                f"The jacobian is not the theory's derivative: for {self._inputs.label(column)} "
                f"in {self._names[parameter]!r} at {show_point(self._names, probes[row])} it "
                f"gives {given[row, parameter, column]:g}, not "
                f"{numerical[row, parameter, column]:g}. Its rows are observables and its columns "
                "parameters."
            )

    def _of_point(self, point: Floats) -> Floats:
        try:
            output = call_at(self._function, self._names, point[None], as_arrays=False)
            return read_jacobian(output, self._inputs, self._names)
        except Exception as error:
            raise InputError(
                f"The jacobian failed at {show_point(self._names, point)} with {error!r}. It must "
                f"return a matrix of {self._inputs.size} observables × {len(self._names)} "
                "parameters."
            ) from error

    def _of_arrays(self, points: Floats) -> Floats | None:
        """None unless it gives one matrix a point, with the points along the first axis."""
        if len(points) == self._inputs.size:  # or a square output could be read both ways
            padded = self._of_arrays(np.vstack([points, points[:1]]))
            return None if padded is None else padded[:-1]
        try:
            output = call_at(self._function, self._names, points, as_arrays=True)
            matrices = np.asarray(output, dtype=float)
        except Exception:  # it may well take single points only
            return None
        shape = len(points), self._inputs.size, len(self._names)
        return matrices if matrices.shape == shape else None
