"""What the sampler and a test know of each other.

The sampler knows no physics. To it, an experiment is a statistic S of standardised data t, which
under the null have mean 0 and unit covariance (see `NormalSpace`). Arrays have one row a toy.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._sampling.normal_space import NormalSpace


class Outcome(NamedTuple):
    """What the fits of some toys gave."""

    statistic: Floats
    """S, before it is cut off at the experiment's floor."""
    failed: Mask
    """A fit did not converge."""
    gradient: Floats
    """∂S/∂t. It has no columns unless it was asked for."""


class Hints(NamedTuple):
    """Where the models' tangent planes suggest looking for the tail, as directions in t."""

    plane: Floats
    """Orthonormal directions in which S grows: the y₂ of arXiv:1207.1446."""
    rays: Floats
    """Directions along which S may reach the threshold soonest, the most telling first."""
    n_lobes: int = 0
    """So many of the first rays must be followed, or a lobe that is known of is left out."""
    axes: Floats | None = None
    """Orthonormal directions, if S may be a sum of one term for each that is unlike a square."""


class Goal(NamedTuple):
    """The probability that is wanted: P(S ≥ `threshold`), to a relative error of `rtol`."""

    threshold: float
    rtol: float
    reach: float = 0.0
    """The distribution of S is also wanted out to this many sigmas, as for an expected band."""


class Experiment(Protocol):
    """A null hypothesis to draw toys from, and the statistic to compute for each."""

    @property
    def space(self) -> NormalSpace: ...

    @property
    def seconds(self) -> float:
        """A rough and reproducible guess at the time of one toy, to size batches by."""

    @property
    def floor(self) -> float:
        """The least value of S: 0, or −∞ for a signed statistic."""

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome:
        """Fit the toys."""

    def hints(self, threshold: float) -> Hints: ...

    @property
    def may_miss_minima(self) -> bool:
        """Whether its fits need a multistart check on the toys in the tail."""

    def missing_starts(
        self, data: Floats, weight: Floats, tolerance: float
    ) -> tuple[tuple[Floats, ...], float]:
        """The starts that these toys lack, and the relative bias of p that is left with them."""

    def with_starts(self, starts: tuple[Floats, ...]) -> Self:
        """The experiment whose fits also use these `missing_starts`."""


class Proposal(Protocol):
    """A distribution q of toys that stands in for the null's, N. A toy's weight is N / q."""

    @property
    def log_heaviest(self) -> float:
        """The logarithm of a bound on the weights, or of a guess at it."""

    def draw(self, space: NormalSpace, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        """Standardised data and log weights of `n` toys, in independent groups."""


class Probe(Protocol):
    """How a pilot has its toys fitted. They count against the budget, but do not enter p."""

    @property
    def budget(self) -> int:
        """The toys that it has left."""

    def evaluate(self, data: Floats) -> Outcome:
        """Fit chosen data, with the gradient."""

    def sample(self, proposal: Proposal, n: int) -> tuple[Floats, Floats, Outcome]:
        """Draw and fit toys. Returns their data, log weights and outcome."""


Report = Callable[[Diagnostic], None]
"""Takes what a pilot finds doubtful."""

Tuner = Callable[[Experiment, Goal, Probe, np.random.Generator, Report], Iterator[Proposal]]
"""A sampling method. It yields ever better proposals, so that it can be stopped at any time."""
