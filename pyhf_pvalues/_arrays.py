"""Array types, and the decorator for the compiled functions that work on them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with numba, cached on disk and with the GIL released.

    Compiled functions cannot allocate: they get their scratch arrays from the caller. That lets
    numba drop its atomic reference counts, which cost more than a small fit does.
    """
    import numba

    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"},  # vector sums, with inf and NaN intact
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is nowhere to write the cache
        return cast(_Function, numba.njit(**options)(function))
