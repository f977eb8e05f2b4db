"""What the sampler knows of a test: a statistic of standardised data, and where to look first."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._sampling.normal_space import NormalSpace


class Outcome(NamedTuple):
    """One row a toy."""

    statistic: Floats
    """Before it is cut off at the experiment's floor."""
    failed: Mask
    gradient: Floats
    """Of the statistic in the standardised data. It has no columns unless it was asked for."""


class Hints(NamedTuple):
    """What the tangent planes say about the statistic, in rows of standardised data."""

    plane: Floats
    """Orthonormal directions that span the paper's y₂, in which the statistic grows."""
    rays: Floats
    """Directions along which it may reach the threshold soonest."""


class Goal(NamedTuple):
    threshold: float
    rtol: float
    """The relative error that the tail beyond the threshold is to get."""
    reach: float = 0.0
    """The distribution is also wanted up to this many sigmas, as for an expected band."""
    has_pilot: bool = True
    """Without a pilot, the proposal comes from the initial alone."""


class Experiment(Protocol):
    @property
    def space(self) -> NormalSpace: ...

    @property
    def seconds(self) -> float:
        """A rough and reproducible guess at the time of one toy."""

    @property
    def floor(self) -> float: ...

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome: ...

    def hints(self, threshold: float) -> Hints: ...

    @property
    def needs_audit(self) -> bool:
        """Whether its fits may miss their best minima unless they are checked in the tail."""

    def audit(
        self, data: Floats, weight: Floats, tolerance: float
    ) -> tuple[tuple[Floats, ...], float]:
        """The starts that these hits lack, and the relative bias of p that is left with them."""

    def with_starts(self, starts: tuple[Floats, ...]) -> Self: ...


class Proposal(Protocol):
    @property
    def log_heaviest(self) -> float:
        """The logarithm of a bound on the weights, or of a guess at it."""

    def draw(self, space: NormalSpace, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        """Standardised data and log weights of `n` toys, in independent groups."""


class Probe(Protocol):
    """How a pilot has toys fitted."""

    @property
    def budget(self) -> int:
        """The evaluations that it has left."""

    def evaluate(self, data: Floats) -> Outcome:
        """With the gradient."""

    def sample(self, proposal: Proposal, n: int) -> tuple[Floats, Floats, Outcome]:
        """Toys from a proposal: their data, log weights and outcome."""
