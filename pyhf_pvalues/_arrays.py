"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def packed(array: Floats) -> Floats:
    """Contiguous and writable. numba would compile a function anew for each other kind."""
    return np.require(array, float, ["C", "A", "W"])
