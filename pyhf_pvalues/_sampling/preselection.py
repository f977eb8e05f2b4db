"""Draws many cheap candidates, and keeps for the costly fits those that tell most about p.

Each group of toys is picked from M candidates of the mixture, with the weights wᵢ. A pick takes
candidate i with the probability πᵢ, where Σ πᵢ = 1, and the toy then has the weight wᵢ / (M πᵢ).
That is unbiased for any π > 0 (Hansen and Hurwitz's estimator). The variance goes with
Σ wᵢ² Pᵢ / πᵢ, where Pᵢ is the chance of a hit, and is least for πᵢ ∝ wᵢ √Pᵢ. The surrogate supplies
Pᵢ from its *margin*: by how many of its own errors it puts a candidate above the threshold.
A poor surrogate costs toys, never accuracy, since a share of them is kept without asking it.
"""

from dataclasses import dataclass

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.estimator import GROUP
from pyhf_pvalues._sampling.mixture import Mixture
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.surrogate import Surrogate, log_chance

_ELEMENTS = 2**18  # of the candidates drawn at once: with fewer, threads queue for the GIL
# The shares of π that trust the surrogate, that allow for twice its scatter, and that ignore it.
# The first gains most where it is right; the others bound the weights where it is wrong.
_SHARP, _WIDE, _BLIND = 0.5, 0.35, 0.15
_LEAST_DOUBT = 0.15  # the scatter that the second allows for, even where the pilot saw none


@dataclass(frozen=True, eq=False)
class Preselection:
    """A proposal: a mixture whose draws are preselected by a surrogate."""

    mixture: Mixture
    surrogate: Surrogate
    candidates_per_toy: int
    defensive: Floats
    """The shares of the part of the mixture that covers the whole distribution."""
    defensive_share: float
    """The share of the toys that follow that part, whatever the surrogate says."""

    @property
    def log_heaviest(self) -> float:
        return float(-np.log(self.defensive_share * self.defensive[0]))

    def draw(self, space: NormalSpace, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        n_groups = -(-n // GROUP)
        at_once = max(
            1,
            _ELEMENTS
            // (GROUP * self.candidates_per_toy * max(space.size, len(self.defensive) // 4)),
        )
        sizes = np.diff([*range(0, n_groups, at_once), n_groups])
        data, log_weight = zip(*(self._groups(space, rng, size) for size in sizes), strict=True)
        return np.concatenate(data)[:n], np.concatenate(log_weight)[:n]

    def _groups(
        self, space: NormalSpace, rng: np.random.Generator, n_groups: int
    ) -> tuple[Floats, Floats]:
        """Each group of toys is picked from candidates of its own, so groups are independent."""
        size = GROUP * self.candidates_per_toy
        candidates = self.mixture.candidates(space, rng, n_groups * size)
        margin = self.surrogate.margin(space, candidates.data)
        order = np.argsort(margin.reshape(n_groups, size)) + size * np.arange(n_groups)[:, None]
        margin, log_weight = margin[order], candidates.log_weight[order]
        chance = _SHARP * _normalised(log_weight + log_chance(margin) / 2) + _BLIND / size
        chance += _WIDE * _normalised(log_weight + _wide_log_chance(margin, self.surrogate) / 2)
        on_defensive = (self.defensive @ candidates.relative)[order] + 1e-300
        chance *= 1 - self.defensive_share
        chance += self.defensive_share * on_defensive / on_defensive.sum(axis=1, keepdims=True)
        # Systematic sampling along the margin, so that the number of hits in a group hardly varies.
        marks = (np.arange(n_groups * GROUP).reshape(-1, GROUP) + rng.random((n_groups, 1))) / GROUP
        picks = np.searchsorted(np.cumsum(chance)[:-1], rng.permuted(marks, axis=1).ravel())
        kept_weight = log_weight.ravel()[picks] - np.log(size * chance.ravel()[picks])
        return candidates.data[order.ravel()[picks]], kept_weight


def _wide_log_chance(margin: Floats, surrogate: Surrogate) -> Floats:
    return log_chance(margin * surrogate.scatter / np.hypot(2 * surrogate.scatter, _LEAST_DOUBT))


def _normalised(logs: Floats) -> Floats:
    values = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(values / values.sum(axis=1, keepdims=True))
