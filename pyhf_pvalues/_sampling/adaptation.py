"""Adapts the mixture to the surrogate. This takes cheap draws, and no fits.

The best proposal is q* ∝ p √P(hit). Candidates from the present mixture are weighted to q*, and
new components and shares are fitted to them by maximum likelihood. This is the cross-entropy method
of Rubinstein, with the surrogate in place of the statistic.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._sampling.mixture import Candidates, InitialMixture, Mixture, Normal
from pyhf_pvalues._sampling.normal_space import FARTHEST_Y, NormalSpace
from pyhf_pvalues._sampling.preselection import Preselection
from pyhf_pvalues._sampling.surrogate import Surrogate, log_chance

# None of these can bias p. They trade the time of the adaptation for the variance of the toys.
_MOST_PASSES = 4
_ENOUGH_CANDIDATES = 100  # effective ones, below which a fit to them is rough and is repeated
_MOST_NORMALS = 4
_EM_STEPS = 20
_CUT_WEIGHTS = 30  # so many of the heaviest candidates count alike in the fit of a component
_INITIAL_SHARE = 0.35  # stays as it was first laid out, in case the surrogate is wrong
_FEWEST_PER_TOY, _MOST_PER_TOY = 12, 256  # candidates


class _Target(NamedTuple):
    """The best proposal q*, as candidates with weights that add up to 1."""

    candidates: Candidates
    log_hit: Floats
    """ln P(hit), by the surrogate."""
    weight: Floats


def adapt(
    space: NormalSpace,
    initial: InitialMixture,
    mixture: Mixture,
    surrogate: Surrogate,
    rng: np.random.Generator,
    seconds: float,
    defensive_share: float,
) -> Preselection:
    """A proposal for toys that take `seconds` each, starting from the present `mixture`."""
    axes = surrogate.features.value.axes
    n = int(np.clip(250 * len(axes), 3000, max(2e6 / max(space.size, len(mixture.shares)), 3000)))
    mixture = mixture.merged(initial.mixture)
    for _ in range(_MOST_PASSES):
        candidates = mixture.candidates(space, rng, n)
        log_hit = log_chance(surrogate.margin(space, candidates.data))
        target = _Target(candidates, log_hit, _normalised(candidates.log_weight + log_hit / 2))
        mixture = _fit_mixture(space, initial, axes, target)
        if 1 / (target.weight @ target.weight) > _ENOUGH_CANDIDATES:
            break
    candidates_per_toy = _candidates_per_toy(
        space, mixture, target, seconds / _seconds(space, mixture, surrogate)
    )
    defensive = _padded(initial.defensive, initial.mixture, mixture)
    return Preselection(mixture, surrogate, candidates_per_toy, defensive, defensive_share)


def _fit_mixture(
    space: NormalSpace, initial: InitialMixture, axes: Floats, target: _Target
) -> Mixture:
    """The initial mixture, with components added that have the target's means and widths."""
    start, (y, data, _, _) = initial.mixture, target.candidates
    weight = _tempered(target.weight)
    tilts = np.vstack([start.tilts, space.feasible(_mean(data, weight, axes)[None])])
    normals = start.normals
    if np.abs(y[:, space.counts]).max(initial=0) < 0.7 * FARTHEST_Y:
        for rows in _parts(space, initial.design_points, data):
            if target.weight[rows].sum() > 0.01:
                normals += (_fit_normal(y[rows], _tempered(target.weight[rows]), axes),)
        if len(initial.plane) > len(axes) / 2 + 4:  # too many directions to fit one by one
            normals += (_fit_shell(y, weight, initial.plane),)
    size = len(tilts) + len(normals)
    even = Mixture(tilts, normals, np.full(size, 1 / size))
    fixed = _INITIAL_SHARE * _padded(start.shares, start, even)
    relative = even.weigh(space, y, data).relative
    return Mixture(tilts, normals, _fit_shares(relative, target.weight, fixed))


def _parts(space: NormalSpace, design_points: Floats, data: Floats) -> list[Integers]:
    """The candidates in each part of the tail, as seen from a few design points far apart."""
    seeds = design_points[:1]
    while len(seeds) < _MOST_NORMALS:
        gaps = np.linalg.norm(design_points[:, None] - seeds, axis=2).min(axis=1)
        if gaps.max() < max(2, np.linalg.norm(seeds[0])):
            break
        seeds = np.vstack([seeds, design_points[gaps.argmax()]])
    part = space.log_ratios(seeds, data).argmax(axis=0)
    return [np.flatnonzero(part == index) for index in range(len(seeds))]


def _mean(points: Floats, weight: Floats, axes: Floats) -> Floats:
    """The weighted mean. Off the `axes` it is mostly noise, and shrunk as by James and Stein."""
    mean = weight @ points
    rest = mean - axes.T @ (axes @ mean)
    noise = float(weight @ weight) * (len(mean) - len(axes))
    return np.asarray(mean - rest * min(1, noise / (float(rest @ rest) + 1e-300)))


def _fit_normal(y: Floats, weight: Floats, axes: Floats) -> Normal:
    """A normal for weighted draws. It keeps only the widths that differ from 1 beyond noise."""
    along = (y - weight @ y) @ axes.T
    variances, turns = np.linalg.eigh(along.T * weight @ along)
    is_real = np.abs(np.sqrt(np.abs(variances)) - 1) > np.sqrt(len(axes) * np.sum(weight**2))
    scales = np.sqrt(np.maximum(variances[is_real], 0.3))
    return Normal(_mean(y, weight, axes), turns.T[is_real] @ axes, scales)


def _fit_shell(y: Floats, weight: Floats, plane: Floats) -> Normal:
    """A normal for weighted draws, with one width throughout the plane."""
    mean = _mean(y, weight, plane[:0])
    variance = float(weight @ (((y - mean) @ plane.T) ** 2).mean(axis=1))
    return Normal(mean, plane, np.full(len(plane), np.sqrt(max(variance, 1))))


def _fit_shares(relative: Floats, weight: Floats, fixed: Floats) -> Floats:
    """Expectation-maximisation of what is left beside the `fixed` shares."""
    matters = weight > 1e-3 / len(weight)
    relative, weight = relative[:, matters], weight[matters]
    free = np.full(len(fixed), (1 - fixed.sum()) / len(fixed))
    for _ in range(_EM_STEPS):
        free *= relative @ (weight / ((fixed + free) @ relative))
        free *= (1 - fixed.sum()) / free.sum()
    return np.asarray(fixed + free)


def _padded(shares: Floats, old: Mixture, new: Mixture) -> Floats:
    """Shares of the old mixture's parts, within a new one that has more of each kind."""
    tilts, normals = np.split(shares, [len(old.tilts)])
    more_tilts, more_normals = len(new.tilts) - len(tilts), len(new.normals) - len(normals)
    return np.concatenate([tilts, np.zeros(more_tilts), normals, np.zeros(more_normals)])


def _candidates_per_toy(
    space: NormalSpace, mixture: Mixture, target: _Target, cost_ratio: float
) -> int:
    """The number M of candidates that gives the least variance in a given time.

    A toy's variance is V(preselection) + V(mixture) / M, and its time is in line with
    `cost_ratio` + M. The product is least at M² = `cost_ratio` × V(mixture) / V(preselection).
    """
    (y, data, log_weight, _), chance = target.candidates, np.exp(target.log_hit)
    squared_share = _normalised(log_weight + target.log_hit) ** 2
    gain = np.exp(np.minimum(log_weight - mixture.weigh(space, y, data).log_weight, 100))
    of_mixture = len(y) * np.sum(squared_share / (chance * gain + 1e-200))
    of_preselection = np.sum(squared_share / (chance * target.weight + 1e-200)) - 0.85
    best = np.sqrt(cost_ratio * of_mixture / max(of_preselection, 0.15))
    return int(
        np.clip(best, _FEWEST_PER_TOY, np.clip(2 * cost_ratio, _FEWEST_PER_TOY, _MOST_PER_TOY))
    )


def _seconds(space: NormalSpace, mixture: Mixture, surrogate: Surrogate) -> float:
    """A guess at the time of one candidate. A measured time would make runs irreproducible."""
    features = surrogate.features
    n_axes = 2 * len(features.value.axes) + len(features.plane)
    n_axes += sum(len(normal.axes) for normal in mixture.normals)
    by_observable = 0.03 + 1e-4 * (n_axes + len(mixture.shares))
    by_rest = 0.4 + 0.1 * len(space.counts) + 0.01 * len(mixture.shares)
    by_rest += 0.05 * len(features.terms.axes) if features.terms else 0
    return 1e-6 * (space.size * by_observable + by_rest + 0.002 * len(features.waves.phases))


def _tempered(weight: Floats) -> Floats:
    """Normalised, with the heaviest cut down so that a few cannot decide a fit."""
    weight = np.minimum(weight, np.sort(weight)[-min(_CUT_WEIGHTS, len(weight))] + 1e-300)
    return np.asarray(weight / weight.sum())


def _normalised(logs: Floats) -> Floats:
    values = np.exp(logs - logs.max())
    return np.asarray(values / values.sum())
