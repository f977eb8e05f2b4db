"""The asymptotic formulae, in logarithms so that they never underflow."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pyhf_pvalues._arrays import Floats

BAND_SIGMAS = np.arange(-2.0, 3.0)
"""The five points of an expected band."""


def log_chi2_tail(statistic: ArrayLike, dof: int) -> Floats:
    """ln P(χ² ≥ statistic), by the finite series that whole degrees of freedom have."""
    half = np.maximum(np.asarray(statistic, dtype=float), 0) / 2
    powers = np.arange(dof % 2 / 2, dof / 2)
    terms = special.xlogy(powers, half[..., None]) - half[..., None] - special.gammaln(powers + 1)
    odd = np.log(2) + special.log_ndtr(-np.sqrt(2 * half)) if dof % 2 else -np.inf
    return np.asarray(np.minimum(np.logaddexp(odd, np.logaddexp.reduce(terms, axis=-1)), 0))


class Asimov(NamedTuple):
    """The distributions of q or q̃ in Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727)."""

    statistic: float
    """Of the background's Asimov data."""
    is_tilde: bool

    def log_tails(self, statistic: ArrayLike) -> tuple[Floats, Floats]:
        """ln CLs+b and ln CLb."""
        q, reach = np.maximum(statistic, 0), np.sqrt(self.statistic)
        beyond_zero = (q + self.statistic) / (2 * max(reach, 1e-150))
        distance = np.where(self.is_tilde & (q > self.statistic), beyond_zero, np.sqrt(q))
        return special.log_ndtr(-distance), special.log_ndtr(reach - distance)

    def cls(self, statistic: float) -> float:
        return float(np.exp(np.subtract(*self.log_tails(statistic))))

    def expected(self) -> Floats:
        """CLs at the five points of the band, ascending."""
        log_clsb = special.log_ndtr(BAND_SIGMAS - np.sqrt(self.statistic))
        return np.asarray(np.exp(log_clsb - special.log_ndtr(BAND_SIGMAS)))
