"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyhf_pvalues._compiling.decorators import compiled as compiled

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
