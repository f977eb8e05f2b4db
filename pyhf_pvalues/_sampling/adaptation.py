"""Fits the pool of candidates to the learnt boundary. This takes cheap draws, and no fits."""

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.boundary import Boundary, log_chance
from pyhf_pvalues._sampling.geometry import Geometry
from pyhf_pvalues._sampling.latent import FARTHEST_Y, Latent
from pyhf_pvalues._sampling.mixture import Candidates, Mixture, Normal
from pyhf_pvalues._sampling.thinning import Thinning

_MOST_NORMALS = 4
_GEOMETRIC_SHARE = 0.35  # stays as the geometry laid it out, in case the boundary is wrong
_MOST_PER_TOY = 256


def adapt(
    latent: Latent,
    geometry: Geometry,
    pool: Mixture,
    boundary: Boundary,
    rng: np.random.Generator,
    seconds: float,
    breadth: float,
) -> Thinning:
    """A density for toys that take `seconds` each, from candidates of the present `pool`."""
    axes, start = boundary.guesses.value.axes, geometry.pool
    n = int(np.clip(400 * len(axes), 3000, max(2e6 / max(latent.size, len(pool.shares)), 3000)))
    candidates = pool.merged(start).candidates(latent, rng, n)
    log_hit = log_chance(boundary.margin(latent, candidates.data))
    target = _normalised(candidates.log_weight + log_hit / 2)

    normals = _fit_normals(latent, geometry.centres, axes, candidates, target)
    padding = np.zeros(len(normals))
    fixed = _GEOMETRIC_SHARE * np.append(start.shares, padding)
    even = Mixture(start.tilts, start.normals + normals, np.full(len(fixed), 1 / len(fixed)))
    weighed = even.weigh(latent, candidates.y, candidates.data)
    shares = _fit_shares(weighed.relative, target, fixed)
    new_pool = Mixture(even.tilts, even.normals, shares)

    hit = _normalised(candidates.log_weight + log_hit)
    gain = np.exp(candidates.log_weight - weighed.log_weight) * (shares @ weighed.relative)
    pool_variance = n * np.sum(hit**2 / (np.exp(log_hit) * gain + 1e-300))
    thinned_variance = np.sum(hit**2 / (np.exp(log_hit) * target + 1e-300)) - 0.85
    cost_ratio = seconds / _candidate_seconds(latent, new_pool, boundary)
    per_toy = np.sqrt(cost_ratio * pool_variance / max(thinned_variance, 0.15))
    per_toy = np.clip(per_toy, 2, min(_MOST_PER_TOY, max(cost_ratio, 4)))
    return Thinning(new_pool, boundary, int(per_toy), np.append(geometry.ladder, padding), breadth)


def _fit_normals(
    latent: Latent, centres: Floats, axes: Floats, candidates: Candidates, target: Floats
) -> tuple[Normal, ...]:
    """One for each part of the tail, as seen from a few centres that lie far apart."""
    if np.abs(candidates.y[:, latent.counts]).max(initial=0) > 0.7 * FARTHEST_Y:
        return ()
    seeds = centres[:1]
    while len(seeds) < _MOST_NORMALS:
        gaps = np.linalg.norm(centres[:, None] - seeds, axis=2).min(axis=1)
        if gaps.max() < max(2, np.linalg.norm(seeds[0])):
            break
        seeds = np.vstack([seeds, centres[gaps.argmax()]])
    part = latent.log_ratios(seeds, candidates.data).argmax(axis=0)
    parts = (part == index for index in range(len(seeds)))
    return tuple(
        _fit_normal(candidates.y[rows], target[rows] / target[rows].sum(), axes)
        for rows in parts
        if target[rows].sum() > 0.01
    )


def _fit_normal(y: Floats, weight: Floats, axes: Floats) -> Normal:
    """The weighted mean and covariance, less what the noise of the weights would explain."""
    weight = np.minimum(weight, 0.02) / np.minimum(weight, 0.02).sum()
    mean, noise = weight @ y, weight @ weight
    along = (y - mean) @ axes.T
    variances, turns = np.linalg.eigh(along.T * weight @ along)
    is_real = np.abs(np.sqrt(np.abs(variances)) - 1) > np.sqrt(len(axes) * noise)
    rest = mean - axes.T @ (axes @ mean)
    mean -= rest * min(1, noise * (len(mean) - len(axes)) / (rest @ rest + 1e-300))
    return Normal(mean, turns.T[is_real] @ axes, np.sqrt(np.maximum(variances[is_real], 0.3)))


def _fit_shares(densities: Floats, target: Floats, fixed: Floats) -> Floats:
    """Expectation-maximisation of what is left beside the `fixed` shares."""
    counts = target > 1e-3 / len(target)
    densities, target = densities[:, counts], target[counts]
    free = np.full(len(fixed), (1 - fixed.sum()) / len(fixed))
    for _ in range(20):
        free *= densities @ (target / ((fixed + free) @ densities))
        free *= (1 - fixed.sum()) / free.sum()
    return np.asarray(fixed + free)


def _candidate_seconds(latent: Latent, pool: Mixture, boundary: Boundary) -> float:
    n_axes = 2 * len(boundary.guesses.value.axes) + len(boundary.guesses.plane)
    n_axes += sum(len(normal.axes) for normal in pool.normals)
    by_observable = 0.03 + 1e-4 * (n_axes + len(pool.shares))
    by_rest = 0.4 + 0.1 * len(latent.counts) + 0.01 * len(pool.shares)
    by_rest += 0.002 * len(boundary.guesses.ripples.phases)
    return 1e-6 * (latent.size * by_observable + by_rest)


def _normalised(logs: Floats) -> Floats:
    values = np.exp(logs - logs.max())
    return np.asarray(values / values.sum())
