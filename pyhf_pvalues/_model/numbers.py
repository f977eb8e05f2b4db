"""Users' numbers, checked and turned into floats."""

import reprlib
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError


def finite_array(value: Any, what: str, *, size: int | None = None) -> Floats:
    """A copy of `value`, a number or a vector. With `size`, a vector: one number is repeated."""
    try:
        array = np.array(np.nan if np.iscomplexobj(value) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.ndim > 1 or array.size == 0 or not np.isfinite(array).all():
        raise InputError(
            f"{what} must be a finite number or a flat list of them, not {reprlib.repr(value)}."
        )
    if size is None:
        return array
    if array.ndim == 1 and array.size != size:
        raise InputError(f"{what} must have {size} number(s), but has {array.size}.")
    return np.full(size, array)


def finite_number(value: Any, what: str) -> float:
    return float(finite_array(value, what, size=1)[0])


def positive_array(value: Any, what: str, *, size: int, zero_allowed: bool = False) -> Floats:
    array = finite_array(value, what, size=size)
    if (wrong := array < 0 if zero_allowed else array <= 0).any():
        index = int(wrong.argmax())
        raise InputError(
            f"{what} must be {'zero or ' * zero_allowed}positive, but is {array[index]:g}"
            + (f" at index {index}." if size > 1 else ".")
        )
    return array
