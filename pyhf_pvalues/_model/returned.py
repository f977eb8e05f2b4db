"""What users' theories and Jacobians return, read into flat arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction


def read_predictions(output: Any, inputs: InputFunction, n_points: int | None) -> Floats:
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


def read_jacobian(output: Any, inputs: InputFunction, names: Sequence[str]) -> Floats:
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


def _pieces(output: Any, inputs: InputFunction) -> list[tuple[str, Any, Any]]:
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
        [(each.name, columns) for each, columns in zip(inputs.inputs, inputs.columns, strict=True)],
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
