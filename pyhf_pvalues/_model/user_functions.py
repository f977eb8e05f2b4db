"""Users' theories and Jacobians: calling them, and reading what they return into flat arrays."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import Layout
from pyhf_pvalues._model.theory import forward_differences, tally

_SIZES = (16, 256, 4096)  # more of them would waste less on padding, and more on compiling


def call_at(
    function: Callable[..., Any], names: Sequence[str], points: Floats, *, as_arrays: bool
) -> Any:
    """Call with the parameters as keywords: one array each, or the numbers of the only point."""
    tally.calls += 1
    values = list(points.T.copy()) if as_arrays else points[0].tolist()
    with np.errstate(all="ignore"):
        return function(**dict(zip(names, values, strict=True)))


def uses_jax(call: Callable[[], object]) -> bool:
    """Whether a call that works fails once JAX may take no data. What it returns need not tell."""
    if (jax := sys.modules.get("jax")) is None:
        return False
    with suppress(InputError), jax.transfer_guard_host_to_device("disallow_explicit"):
        call()
        return False
    return True


def in_standard_sizes(evaluate: Callable[[Floats], Floats], points: Floats) -> Floats:
    """`evaluate(points)`, from calls that are padded to one of a few sizes.

    JAX compiles a function anew for each size, and no two batches of fits are alike.
    """
    size = next((each for each in _SIZES if len(points) <= 3 * each), _SIZES[-1])
    padded = np.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge")
    return np.concatenate([*map(evaluate, np.split(padded, len(padded) // size))])[: len(points)]


def show_point(names: Sequence[str], point: Floats) -> str:
    values = zip(names, point, strict=True)
    return ", ".join(f"{name}={value:.8g}" for name, value in values) or "its only point"


def read_predictions(output: Any, inputs: Layout, n_points: int | None) -> Floats:
    """One row a point. `n_points` is None for the output of a scalar call."""
    out = np.empty((n_points or 1, inputs.size))
    whole = out.shape if n_points else (inputs.size,)
    if isinstance(output, np.ndarray) and output.shape in (whole, out.shape):
        out[:] = _real(output, "the inputs")
        return out
    for name, columns, value in _pieces(output, inputs):
        array, size = _real(value, repr(name)), len(columns)
        if size == 1 and array.shape == (n_points,):
            array = array[:, None]
        if array.shape not in ((size,), (n_points, size)) and (array.shape, size) != ((), 1):
            wanted = (size,) if n_points is None else (n_points, size)
            raise InputError(
                f"the prediction for {name!r} has the shape {array.shape}, where "
                f"{wanted if size > 1 else wanted[:-1]} is needed."
            )
        out[:, columns] = array
    return out


def _read_jacobian(output: Any, inputs: Layout, names: Sequence[str]) -> Floats:
    """By observable and parameter, from a matrix or a mapping of input names to rows."""
    if not isinstance(output, Mapping):
        return _real(output, "the Jacobian").reshape(inputs.size, len(names))
    out = np.zeros((inputs.size, len(names)))
    for name, columns in inputs.named_columns.items():
        rows = output[name]
        if isinstance(rows, Mapping):
            rows = np.stack(np.broadcast_arrays(*(rows.get(each, 0) for each in names)), axis=-1)
        out[columns] = rows
    return out


def _pieces(output: Any, inputs: Layout) -> list[tuple[str, Any, Any]]:
    """The name, columns and value of each prediction, from a mapping or any sequence that fits."""
    named = inputs.named_columns
    if isinstance(output, Mapping):
        if missing := [name for name in named if name not in output]:
            raise InputError(
                f"it gave no prediction for {missing[0]!r}, only for {list(output)[:8]}. "
                "Return one for every input."
            )
        return [(name, columns, output[name]) for name, columns in named.items()]
    is_sequence = isinstance(output, Sequence) or np.ndim(output) > 0
    layouts = (
        list(named.items()),
        list(zip(inputs.names, inputs.columns, strict=True)),
        [(name, [column]) for name, columns in named.items() for column in columns],
    )
    if inputs.size == 1 and not isinstance(output, list | tuple):
        output, is_sequence = [output], True
    for layout in layouts:
        if is_sequence and len(output) == len(layout):
            return [(*place, value) for place, value in zip(layout, output, strict=True)]
    raise InputError(
        f"it returned {f'{len(output)} predictions' if is_sequence else repr(output)}, for the "
        f"inputs {list(named)[:8]}. Return a mapping from their names, or a list in their order."
    )


def _real(value: Any, label: str) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":  # as from the root of a negative number
            array = np.where(array.imag == 0, array.real, np.nan)
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the prediction for {label} is not made of numbers.") from None


class GivenJacobian:
    """A user's function for the derivatives of a theory."""

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        inputs: Layout,
        may_take_arrays: bool,
    ) -> None:
        if not callable(function):
            raise InputError("jacobian must be a function, called like the theory.")
        self._function, self._names, self._inputs = function, names, inputs
        self._takes_arrays, self._uses_jax = may_take_arrays, False

    def __call__(self, points: Floats) -> Floats:
        """By point, parameter and observable. Where the function fails, the values are NaN."""
        matrices = None
        if self._takes_arrays and len(points):
            with suppress(InputError):
                of_arrays = self._of_arrays
                matrices = (
                    in_standard_sizes(of_arrays, points) if self._uses_jax else of_arrays(points)
                )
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
        try:
            if self._takes_arrays:
                self._of_arrays(probes)
                self._uses_jax = uses_jax(lambda: self._of_arrays(probes))
        except InputError:
            self._takes_arrays = False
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
            return _read_jacobian(output, self._inputs, self._names)
        except Exception as error:
            raise InputError(
                f"The jacobian failed at {show_point(self._names, point)} with {error!r}. It must "
                f"return a matrix of {self._inputs.size} observables × {len(self._names)} "
                "parameters."
            ) from error

    def _of_arrays(self, points: Floats) -> Floats:
        """Fails unless it gives one matrix a point, with the points along the first axis."""
        if len(points) == self._inputs.size:  # or a square output could be read both ways
            return self._of_arrays(np.vstack([points, points[:1]]))[:-1]
        with suppress(Exception):
            output = call_at(self._function, self._names, points, as_arrays=True)
            matrices = np.asarray(output, dtype=float)
            if matrices.shape == (len(points), self._inputs.size, len(self._names)):
                return matrices
        raise InputError("The jacobian takes single points only.")
