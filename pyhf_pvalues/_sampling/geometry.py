"""The mixture that the geometry suggests: tilts at the edge, shells, and a ladder up to them."""

from dataclasses import dataclass

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.edge import Centres, at_distance
from pyhf_pvalues._sampling.latent import FARTHEST_Y, Latent
from pyhf_pvalues._sampling.mixture import Mixture, Normal

_MOST_RUNGS = 24
_RUNG_SPACING = 1.3  # in sigmas
_FEW_OBSERVABLES = 24  # among more, toys that stray in all directions find nothing


@dataclass(frozen=True, eq=False)
class Geometry:
    pool: Mixture
    ladder: Floats
    """The shares of the null and of the way from it to the tail."""
    scouts: Floats
    """The shares that stray widely, to find tail that the geometry has missed."""
    centres: Floats
    plane: Floats


def lay_out(latent: Latent, centres: Centres, plane: Floats, summit: Floats | None) -> Geometry:
    """With a `summit`, the ladder leads on to that tilt, and gets as many toys as the tail."""
    means, nearest = centres.means, float(latent.distance(centres.means[:1])[0])
    # Tempered, since the distance of its centre is only part of a lobe's probability.
    edge = np.exp(-0.35 * (centres.distance**2 - centres.distance.min() ** 2))
    edge /= edge.sum()
    rungs = _rungs(latent, means, edge, 0, nearest)
    if summit is not None and (top := float(latent.distance(summit)[0])) > nearest + 0.5:
        rungs = np.vstack([rungs, _rungs(latent, summit, np.ones(1), nearest, top)])
    shells = _shells(latent, plane, nearest)

    def shares(*, null: float = 0, rung: float = 0, centre: float = 0, shell: object = 0) -> Floats:
        on_shells = np.broadcast_to(np.asarray(shell, float), 3)[: len(shells)]
        parts = np.hstack([null, np.full(len(rungs), rung / len(rungs)), centre * edge, on_shells])
        return np.asarray(parts / parts.sum())

    # The more directions the plane has, the less of the tail a few centres can cover.
    around = min(0.25 * max(len(plane), 1) - 0.15, 0.8)
    tail = shares(centre=1 - around, shell=around * np.array([0.2, 0.6, 0.2]))
    ladder = shares(null=0.5, rung=1, shell=[around, 0, 0])
    breadth = 0.15 if summit is None else 0.6
    tilts = np.vstack([np.zeros(latent.size), rungs, means])
    pool = Mixture(tilts, shells, breadth * ladder + (1 - breadth) * tail)
    return Geometry(pool, ladder, shares(centre=0.1, shell=[0, 0.2, 1]), means, plane)


def _rungs(latent: Latent, means: Floats, shares: Floats, bottom: float, top: float) -> Floats:
    """Tilts on the way to the centres, so that the toys show the whole distribution."""
    n_levels = int(np.clip(np.ceil((top - bottom) / _RUNG_SPACING), 1, _MOST_RUNGS))
    per_level = min(len(means), _MOST_RUNGS // n_levels, 4)
    fractions = np.arange(1, n_levels + 1) / (n_levels + 0.25)
    levels = np.repeat(bottom + fractions * (top - bottom), per_level)
    golden = np.arange(len(levels)) * 0.618034 % 1  # spreads the centres evenly over the levels
    return at_distance(latent, means[np.searchsorted(np.cumsum(shares)[:-1], golden)], levels)


def _shells(latent: Latent, plane: Floats, radius: float) -> tuple[Normal, ...]:
    """Normals that are wide in the plane, for a tail that lies all around; and one wide in all."""
    if not len(plane) or (len(latent.counts) and radius > FARTHEST_Y / 5 * np.sqrt(len(plane))):
        return ()
    centre, excess = np.zeros(latent.size), max(radius**2 / len(plane) - 1, 0)
    half, full = (
        Normal(centre, plane, np.full(len(plane), np.sqrt(1 + part * excess))) for part in (0.5, 1)
    )
    if latent.size > _FEW_OBSERVABLES:
        return half, full
    scale = np.sqrt(1 + min(1.5 * radius**2 / latent.size, 2 * excess))
    return half, full, Normal(centre, np.eye(latent.size), np.full(latent.size, scale))
