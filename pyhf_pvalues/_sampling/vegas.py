"""The proposal of arXiv:1207.1446: a VEGAS map along axes that follow the tangent planes.

VEGAS (Lepage, arXiv:2009.05112) learns a product of one-dimensional densities, so it can only
follow a tail that lies along its axes. The directions in which the statistic grows come first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._sampling.estimator import lowest_hit
from pyhf_pvalues._sampling.experiment import Experiment, Goal, Probe, Proposal, Report
from pyhf_pvalues._sampling.normal_space import NormalSpace

_MOST_AXES = 12  # a map along an axis that does not matter only adds noise
_DEFENSIVE = 0.4  # the share of toys that come from the earlier maps
_MOST_ROUNDS = 30
_ROUNDS_AT_THRESHOLD = 3  # more of them gain less than they cost
_ELITE = 0.85  # until it reaches S₀, a map is trained on the toys above this quantile of S
_DAMPING = 1.5  # VEGAS's α: a larger one adapts faster, and to more noise


@dataclass(frozen=True, eq=False)
class VegasMap:
    """A proposal: the maps of all rounds along orthonormal `axes`, and the null across them."""

    axes: Floats
    widths: Floats
    """The map acts on Φ(y / width) along each axis. Φ(y) itself has no digits left at 8σ."""
    grids: Floats
    """Of every round so far, the first one flat. A map never regains what it has once cut off."""

    @property
    def log_heaviest(self) -> float:
        return float(np.log(self.widths).sum() - np.log(self._shares[0]))

    def draw(self, space: NormalSpace, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        return self.draw_with_cube(space, rng, n)[:2]

    def draw_with_cube(
        self, space: NormalSpace, rng: np.random.Generator, n: int
    ) -> tuple[Floats, Floats, Floats]:
        """Also returns the toys' places before the last map, which it is trained in."""
        maps, cube = list(map(_adaptive, self.grids)), rng.random((n, len(self.axes)))
        which = rng.choice(len(maps), n, p=self._shares)
        images, jacobians = np.empty((len(maps), *cube.shape)), np.empty((len(maps), n))
        for each, image, jacobian in zip(maps, images, jacobians, strict=True):
            each.map(cube, image, jacobian)
        mapped = images[which, np.arange(n)].clip(1e-16, 1 - 1e-16)
        for each, jacobian in zip(maps, jacobians, strict=True):
            each.invmap(mapped, cube, jacobian)
        normals, y = special.ndtri(mapped), rng.standard_normal((n, space.size))
        y += (normals * self.widths - y @ self.axes.T) @ self.axes
        log_weight = normals**2 @ (1 - self.widths**2) / 2 + np.log(self.widths).sum()
        return space.standardise(y), log_weight - np.log(self._shares @ (1 / jacobians)), cube

    def refined(self, cube: Floats, log_value: Floats) -> "VegasMap":
        """With one more map, trained on the integrand's values at these places."""
        adaptive = _adaptive(self.grids[-1])
        adaptive.add_training_data(cube, np.exp(log_value - log_value.max()))
        adaptive.adapt(alpha=_DAMPING)
        return replace(self, grids=np.array([*self.grids, adaptive.extract_grid()]))

    @property
    def _shares(self) -> Floats:
        n_earlier = len(self.grids) - 1
        earlier = np.full(n_earlier, _DEFENSIVE / max(n_earlier, 1))
        return np.append(earlier, 1 - earlier.sum())


def _adaptive(grid: Floats) -> Any:
    import vegas

    return vegas.AdaptiveMap(grid.tolist())


def tune_vegas(
    experiment: Experiment,
    goal: Goal,
    probe: Probe,
    rng: np.random.Generator,
    report: Report = lambda _: None,
    *,
    is_aligned: bool = True,
) -> Iterator[Proposal]:
    """Ever better maps. While hits are rare, they are trained on the toys that come nearest."""
    space, (plane, _, n_lobes, separate) = experiment.space, experiment.hints(goal.threshold)
    n = int(min(np.clip(0.3 / goal.rtol**2, 1000, 5000), probe.budget // 8))
    if n < 100 or lowest_hit(goal.threshold) <= experiment.floor:
        return
    if len(plane) > _MOST_AXES and (n_lobes > _MOST_AXES or separate is not None):
        finding = f"The tail has lobes in {len(plane)} directions, and VEGAS adapts {_MOST_AXES}."
        report(diagnose("tail-not-covered", finding, remedy='Use method="geometric".'))
    axes = rng.standard_normal((min(space.size, _MOST_AXES), space.size))
    axes = np.linalg.qr((np.vstack([plane, axes])[: len(axes)] if is_aligned else axes).T).Q.T
    widths = np.ones(len(axes))
    widths[: len(plane)] = max(np.sqrt(max(goal.threshold, 0)) / 6, 1)
    proposal = VegasMap(axes, widths, np.tile(np.linspace(0, 1, 2 + n // 100), (1, len(axes), 1)))
    rounds_at_threshold = 0
    for _ in range(min(_MOST_ROUNDS, probe.budget // n)):
        data, log_weight, cube = replace(proposal, grids=proposal.grids[-1:]).draw_with_cube(
            space, rng, n
        )
        statistic = probe.evaluate(data).statistic
        level = min(goal.threshold, np.quantile(statistic, _ELITE, method="lower"))
        # Near misses count a little, or the map would close in on the threshold.
        proposal = proposal.refined(cube, log_weight + np.clip(statistic - level, -1e3, 0))
        yield proposal
        rounds_at_threshold += level == goal.threshold
        if rounds_at_threshold == _ROUNDS_AT_THRESHOLD:
            return
