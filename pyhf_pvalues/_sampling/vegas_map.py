"""The paper's VEGAS methods: an adaptive map along axes that follow the tangent planes, or not."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.experiment import Density, Experiment, Goal, Probe
from pyhf_pvalues._sampling.latent import Latent
from pyhf_pvalues._sampling.toys import lowest_hit

_MOST_AXES = 12  # a map along an axis that does not matter only adds noise
_DEFENSIVE = 0.1  # the share of toys that bypass the map
_MOST_ROUNDS = 30
_ROUNDS_AT_THRESHOLD = 3


@dataclass(frozen=True, eq=False)
class VegasMap:
    axes: Floats
    widths: Floats
    """The map acts on Φ(y / width) along each axis. Φ(y) itself has no digits left at 8σ."""
    grid: Floats

    @property
    def log_heaviest(self) -> float:
        return float(np.log(self.widths).sum() - np.log(_DEFENSIVE))

    def draw(self, latent: Latent, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        return self.draw_with_cube(latent, rng, n)[:2]

    def draw_with_cube(
        self, latent: Latent, rng: np.random.Generator, n: int
    ) -> tuple[Floats, Floats, Floats]:
        """Also returns the toys' places before the map, which it is trained in."""
        adaptive, cube, jacobian = self.adaptive(), rng.random((n, len(self.axes))), np.empty(n)
        mapped = np.where(rng.random((n, 1)) < _DEFENSIVE, cube, adaptive(cube))
        mapped = mapped.clip(1e-16, 1 - 1e-16)
        adaptive.invmap(mapped, cube, jacobian)
        normals, y = special.ndtri(mapped), rng.standard_normal((n, latent.size))
        y += (normals * self.widths - y @ self.axes.T) @ self.axes
        log_weight = normals**2 @ (1 - self.widths**2) / 2 + np.log(self.widths).sum()
        log_weight -= np.log(_DEFENSIVE + (1 - _DEFENSIVE) / jacobian)
        return latent.standardise(y), log_weight, cube

    def adaptive(self) -> Any:
        import vegas

        return vegas.AdaptiveMap(self.grid.tolist())


def tune_vegas(
    experiment: Experiment,
    goal: Goal,
    probe: Probe,
    rng: np.random.Generator,
    *,
    is_aligned: bool = True,
) -> Iterator[Density]:
    """Ever better maps. While hits are rare, they are trained on the toys that come nearest."""
    latent, plane = experiment.latent, experiment.hints(goal.threshold).plane
    n = int(min(np.clip(0.3 / goal.rtol**2, 1000, 5000), probe.budget // 8))
    if n < 100 or lowest_hit(goal.threshold) <= experiment.floor:
        return
    axes = rng.standard_normal((min(latent.size, _MOST_AXES), latent.size))
    axes = np.linalg.qr((np.vstack([plane, axes])[: len(axes)] if is_aligned else axes).T).Q.T
    widths = np.ones(len(axes))
    widths[: len(plane)] = max(np.sqrt(max(goal.threshold, 0)) / 6, 1)
    density = VegasMap(axes, widths, np.tile(np.linspace(0, 1, 2 + n // 100), (len(axes), 1)))
    rounds_at_threshold = 0
    for _ in range(min(_MOST_ROUNDS, probe.budget // n)):
        data, log_weight, cube = density.draw_with_cube(latent, rng, n)
        statistic = probe.evaluate(data).statistic
        level = min(goal.threshold, np.quantile(statistic, 0.85, method="lower"))
        log_value = np.where(statistic >= lowest_hit(level), log_weight, -np.inf)
        adaptive = density.adaptive()
        adaptive.add_training_data(cube, np.exp(log_value - log_value.max()))
        adaptive.adapt(alpha=1.5)
        density = replace(density, grid=np.array(adaptive.extract_grid()))
        yield density
        rounds_at_threshold += level == goal.threshold
        if rounds_at_threshold == _ROUNDS_AT_THRESHOLD:
            return
