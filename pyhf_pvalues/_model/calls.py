"""Calls of users' functions, which take the parameters as keywords."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._model.theory import tally


def call_at(
    function: Callable[..., Any], names: Sequence[str], points: Floats, *, as_arrays: bool
) -> Any:
    """With one array a parameter, or else with the numbers of the only point."""
    tally.calls += 1
    values = list(points.T.copy()) if as_arrays else points[0].tolist()
    with np.errstate(all="ignore"):
        return function(**dict(zip(names, values, strict=True)))


def show_point(names: Sequence[str], point: Floats) -> str:
    values = zip(names, point, strict=True)
    return ", ".join(f"{name}={value:.8g}" for name, value in values) or "its only point"
