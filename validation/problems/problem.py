"""A test with a known answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import special

import pyhf_pvalues as pv

Run = Callable[..., "pv.PValue"]


@dataclass(frozen=True)
class Problem:
    """`run(**options)` builds the models and tests them; it should find `p`.

    `rtol` is the precision to ask for. It is not passed for you.
    """

    name: str
    run: Run
    p: float
    p_error: float = 0.0
    rtol: float = 0.01

    @property
    def significance(self) -> float:
        return float(-special.ndtri(self.p))


def comparison(build: Callable[[], tuple["pv.Model", "pv.Model"]], **settings: Any) -> Run:
    """A run of `compare` on the null and the alternative that `build` returns."""
    return lambda **options: pv.compare(*build(), **(settings | options))
