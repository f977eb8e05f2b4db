"""Where the tail begins: tilts whose mean data just reach the threshold, and a mixture of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.experiment import Evaluate, Goal, Hints
from pyhf_pvalues._sampling.latent import FARTHEST_Y, Latent
from pyhf_pvalues._sampling.mixture import Mixture, Normal

_RADIAL_STEPS = 6
_MOST_RUNGS = 32
_RUNG_SPACING = 1.3  # in sigmas
_HOPELESS = 16.0  # a tilt whose squared distance exceeds the least by this much adds nothing


class Centres(NamedTuple):
    """Tilts at the edge of the tail, one row each."""

    means: Floats
    distance: Floats
    """In sigmas, with a penalty where the threshold is out of reach."""
    gradient: Floats


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mixture, and the parts of it that have a purpose of their own, as shares."""

    pool: Mixture
    edge: Floats
    """The tilts at the edge of the tail."""
    ladder: Floats
    """The null, and the way from it to the tail."""
    plane: Floats


def find_centres(
    latent: Latent, hints: Hints, threshold: float, evaluate: Evaluate, budget: int
) -> Centres | None:
    """Search along the rays, then along the gradients found. None if the null is at the edge."""
    rays = hints.rays[: max(budget - 1, 0) // _RADIAL_STEPS]
    if not len(rays):
        return None
    origin = float(evaluate(np.zeros((1, latent.size))).statistic[0])
    if not threshold > origin + 0.05:
        return None
    budget -= 1 + len(rays) * _RADIAL_STEPS
    guess = np.full(len(rays), np.sqrt(threshold - origin))
    centres = latest = _search_rays(latent, rays, guess, origin, threshold, evaluate)
    for most in (16, 4):
        latest = _take(latest, _distinct(latest)[: min(most, budget // _RADIAL_STEPS)])
        distance = latent.distance(latest.means)
        rays = at_distance(latent, latest.gradient, distance, latent.means)
        turned = np.flatnonzero(_apart(latent, rays, latest.means) > 0.3)
        if not len(turned):
            break
        budget -= len(turned) * _RADIAL_STEPS
        latest = _search_rays(latent, rays[turned], distance[turned], origin, threshold, evaluate)
        centres = Centres._make(map(np.concatenate, zip(centres, latest, strict=True)))
    return _take(centres, _distinct(centres))


def lay_out(latent: Latent, centres: Centres, plane: Floats, goal: Goal) -> Geometry:
    means, nearest = centres.means, float(latent.distance(centres.means[:1])[0])
    # Tempered, since the distance of its centre is only part of a lobe's probability.
    edge = np.exp(-0.35 * (centres.distance**2 - centres.distance.min() ** 2))
    edge /= edge.sum()
    rungs = _rungs(latent, means, edge, max(nearest, goal.reach))
    shells = _shells(latent, plane, nearest)
    in_shells = min(0.25 * len(plane) - 0.2, 0.8) if shells else 0.0
    at_edge = _shares(0, np.zeros(len(rungs)), edge, np.zeros(len(shells)))
    on_shells = _shares(0, np.zeros(len(rungs)), 0 * edge, [0.2, 0.6, 0.2][: len(shells)])
    climbing = [4 * in_shells * len(rungs) / 3, 0, 0][: len(shells)]
    ladder = _shares(0.5 * len(rungs) + 0.5, np.ones(len(rungs)), 0 * edge, climbing)
    breadth = 0.6 if goal.reach else 0.2
    shares = breadth * ladder + (1 - breadth) * ((1 - in_shells) * at_edge + in_shells * on_shells)
    tilts = np.vstack([np.zeros(latent.size), rungs, means])
    return Geometry(Mixture(tilts, shells, shares), at_edge, ladder, plane)


def at_distance(
    latent: Latent,
    rays: Floats,
    distance: Floats,
    to_means: Callable[[Floats], Floats] = np.asarray,
) -> Floats:
    """The tilts along the rays that lie so many sigmas from the null, or as far as counts allow."""
    rays = rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
    log_length = np.log(np.maximum(distance, 1e-9))
    for step in 16 * 0.5 ** np.arange(15 if len(latent.counts) else 0):
        means = latent.feasible(to_means(rays * np.exp(log_length)[:, None]))
        log_length += np.where(latent.distance(means) < distance, step, -step)
    return latent.feasible(to_means(rays * np.exp(log_length)[:, None]))


def _search_rays(
    latent: Latent, rays: Floats, guess: Floats, origin: float, threshold: float, evaluate: Evaluate
) -> Centres:
    """Newton's method on the power law that the statistic's rise follows, within a bracket."""
    found = Centres(np.zeros_like(rays), np.full(len(rays), np.inf), np.zeros_like(rays))
    inside, outside = np.zeros(len(rays)), np.full(len(rays), np.inf)
    active, distance, wanted = np.arange(len(rays)), guess, 0.99 * (threshold - origin)
    for _ in range(_RADIAL_STEPS):
        means = at_distance(latent, rays[active], distance)
        outcome, reached = evaluate(means), latent.distance(means)
        rise = np.nan_to_num(outcome.statistic - origin, posinf=1e300).clip(1e-6 * wanted)
        along = (outcome.gradient * means).sum(axis=1) * reached**2
        power = (along / ((latent.slopes(means) * means).sum(axis=1) + 1e-300) / rise).clip(0.8, 8)
        ahead = distance * ((wanted / rise) ** (1 / power)).clip(0.3, 2)
        inside[active] = np.where(rise < wanted, distance, inside[active])
        outside[active] = np.where(rise < wanted, outside[active], distance)
        is_wild = (ahead < inside[active]) | (ahead > outside[active])
        ahead = np.where(is_wild, (inside[active] + outside[active]) / 2, ahead)
        is_near = np.abs(ahead - distance) < 0.25
        shortfall = np.maximum(np.sqrt(wanted) - np.sqrt(rise), 0)
        found.means[active] = at_distance(latent, rays[active], np.where(is_near, ahead, distance))
        found.distance[active] = np.where(is_near, ahead, distance + 2 * shortfall)
        found.gradient[active] = outcome.gradient
        goes_on = ~is_near & (inside[active] ** 2 < found.distance.min() ** 2 + _HOPELESS)
        goes_on &= reached > 0.9 * distance  # or else the counts have run out
        active, distance = active[goes_on], ahead[goes_on]
        if not len(active):
            break
    return found


def _distinct(centres: Centres) -> list[int]:
    """The centres that matter, nearest first, without those that repeat a nearer one."""
    kept: list[int] = []
    for row in np.argsort(centres.distance, kind="stable").tolist():
        gaps = np.linalg.norm(centres.means[kept] - centres.means[row], axis=1)
        matters = centres.distance[row] ** 2 < centres.distance.min() ** 2 + _HOPELESS
        if matters and np.all(gaps > 0.4):
            kept.append(row)
    return kept


def _take(centres: Centres, rows: list[int]) -> Centres:
    return Centres._make(field[rows] for field in centres)


def _apart(latent: Latent, first: Floats, second: Floats) -> Floats:
    """The distance between two tilts, in sigmas."""
    squares = (latent.slopes(first) - latent.slopes(second)) * (first - second)
    return np.asarray(np.sqrt(np.abs(squares.sum(axis=1))))


def _rungs(latent: Latent, means: Floats, shares: Floats, top: float) -> Floats:
    """Tilts on the way to the centres, so that the toys show the whole distribution."""
    n_levels = int(np.clip(np.ceil(top / _RUNG_SPACING), 1, _MOST_RUNGS))
    per_level = min(len(means), _MOST_RUNGS // n_levels)
    levels = np.repeat(top * np.arange(1, n_levels + 1) / (n_levels + 0.25), per_level)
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
    if latent.size > 64:
        return half, full
    scale = np.sqrt(1 + min(radius**2 / latent.size, 2 * excess))
    return half, full, Normal(centre, np.eye(latent.size), np.full(latent.size, scale))


def _shares(*parts: object) -> Floats:
    shares = np.hstack([np.asarray(part, dtype=float) for part in parts])
    return np.asarray(shares / max(shares.sum(), 1e-300))
