"""The search for the global minimum of D on one data set, which can afford many starts.

`prepare` surveys the ranges of the parameters with rough fits. `search` fits from the best of
those, from any dictionary, and from random points about the best minimum so far. Both use more
starts where they meet several local minima.
"""

from inspect import signature
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._errors import ImpossibleDataError, InputError
from pyhf_pvalues._fitting.dictionary import Dictionary, spread
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Landscape, Minima, Minimizer, descend_in_lockstep
from pyhf_pvalues._fitting.scales import first_scaled, off_stationary, stepped
from pyhf_pvalues._model.model import Model

_TOLERANCE = 1e-11  # in D: the observed statistic is every toy's threshold, so it must be sharp
_SURVEY_TOLERANCE = 1e-4  # enough to tell local minima apart
_DICTIONARY_STARTS = 16
_SURVEY_SECONDS, _MOST_FAR_STARTS = 0.05, 64  # more find narrower minima, and delay every test
_SURVEY_DENSITIES = (1, 4, 16)  # it goes on to the next while it keeps meeting new minima
_UNSEEN_SHARE = 0.1  # of the starts, that end in a minimum which no other start found
_DISTINCT = 0.01  # in D, between two local minima
# Where some fits of a workspace end elsewhere, as at a negative rate, its best minimum may draw
# only one start in some hundreds.
_RUGGED_SECONDS, _MOST_RUGGED_STARTS = 0.03, 1024
_SPRINGS = (1e-2, 1e-4, 1e-6, 0)  # in D, at the ends of a range


class Optimum(NamedTuple):
    """The best fit to one data set, and the starts that it suggests for toys."""

    point: Floats
    predicted: Floats
    deviance: float
    converged: bool
    starts: Starts


def prepare(model: Model, minimizer: Minimizer | None = None) -> tuple[Fitter, Starts]:
    """The fitter of a model, and the starts for its own data."""
    if minimizer is not None:
        _require_minimizer(minimizer)
    space = model._space
    width = space.upper - space.lower
    guess = np.where(space.start == 0, 1, np.abs(space.start))
    scale = np.where(np.isfinite(width) & (width > 0), width, guess)
    landscape = Landscape(model._theory, model._inputs, *space.box, scale)
    landscape = first_scaled(landscape, model._measured, space.start)
    bounded = np.flatnonzero(np.isfinite(width) & ~space.fixed)
    dictionaries = []
    if model._scan_points and len(bounded):
        columns = np.union1d(bounded, _switches(landscape, space.start, bounded))
        entries = spread(landscape, space.start, columns, model._scan_points)
        dictionaries.append(Dictionary.of(landscape, *entries, margin=np.inf))
    found = survey(landscape, model._measured, space.start)
    is_in_doubt = _has_unseen_minima(found) and _visits(found)[0] == 1
    fitter = Fitter(landscape, space.start, minimizer, is_in_doubt)
    return fitter, Starts(np.vstack([space.start, found.points[:2]]), tuple(dictionaries))


def search(fitter: Fitter, measured: Floats, starts: Starts) -> Optimum:
    """Fit from the given starts, then from points scattered about the best of them."""
    landscape = fitter.landscape
    found = fit_from(fitter, measured, starts)
    if not np.isfinite(found.deviance[0]):
        found = _descend_from(fitter, measured, _escapes(landscape, found.points[0]), found)
    rng, about = np.random.default_rng(0), np.tile(found.points[0], (_affordable(fitter), 1))
    beside = off_stationary(landscape, found.points[0], found.predicted[0])
    if len(further := np.vstack([scattered(fitter, about, rng), beside])):
        found = _descend_from(fitter, measured, further, found)
    is_rugged = found.deviance.max() > found.deviance[0] + _DISTINCT
    if is_rugged and len(about) and landscape.theory.guards_minima:
        more = int(np.clip(_RUGGED_SECONDS / landscape.theory.seconds, 8, _MOST_RUGGED_STARTS))
        about = np.tile(found.points[0], (more, 1))
        found = _descend_from(fitter, measured, scattered(fitter, about, rng), found)
    best = found.take(np.array([0]))
    fitter.retry(best, measured[None])
    _require_sound(landscape, measured, best, fitter.fallback)
    beside = off_stationary(landscape, best.points[0], best.predicted[0])
    toy_starts = np.vstack([best.points, beside])
    return Optimum(
        best.points[0],
        best.predicted[0],
        float(best.deviance[0]),
        bool(best.converged[0]),
        Starts(toy_starts, starts.dictionaries),
    )


def fit_from(fitter: Fitter, measured: Floats, starts: Starts) -> Minima:
    """The minima of one data set from these starts alone, best first."""
    points = [*starts.points]
    for dictionary in starts.dictionaries:
        entries = dictionary.nearest(fitter.landscape.inputs, measured[None], _DICTIONARY_STARTS)
        points += [point for _, (point,) in entries]
    return _descend_from(fitter, measured, np.array(points))


def scattered(fitter: Fitter, points: Floats, rng: np.random.Generator) -> Floats:
    """One random start for each point, about it or about the model's own start values."""
    landscape, steps = fitter.landscape, rng.normal(size=points.shape)
    steps *= landscape.is_free
    if not landscape.theory.guards_minima:  # `far_starts` looks farther
        return points + steps * landscape.scale
    stays = (rng.random((len(points), 1)) < 0.5) | ~landscape.is_free
    centres = np.where(stays, points, fitter.fallback)
    return centres + steps * landscape.scale * 4 ** rng.random((len(points), 1))


def far_starts(landscape: Landscape, centre: Floats, density: int = 1) -> Floats:
    """Points all over the ranges, `density` times as many as one survey can afford.

    There are none for a theory whose own fit looks for other local minima.
    """
    if landscape.theory.guards_minima or not len(landscape.free):
        return np.empty((0, len(centre)))
    affordable = density * int(
        np.clip(_SURVEY_SECONDS / landscape.theory.seconds, 1, _MOST_FAR_STARTS)
    )
    offsets = spread(landscape, centre, landscape.free, affordable)[0] - centre
    # Nothing tells how far apart the local minima in an endless range lie.
    stretch = np.geomspace(1, min(affordable / 2, 30), affordable)[:, None] ** np.isinf(
        landscape.upper - landscape.lower
    )
    return np.asarray((centre + stretch * offsets).clip(landscape.lower, landscape.upper))


def survey(landscape: Landscape, measured: Floats, centre: Floats) -> Minima:
    """Rough minima from far starts, best first."""
    for density in _SURVEY_DENSITIES:
        starts = far_starts(landscape, centre, density)
        copies = np.tile(measured, (len(starts), 1))
        if not len(starts):
            return Minima(starts, copies, np.empty(0), np.empty(0, bool))
        with np.errstate(all="ignore"):  # far out, a theory may overflow
            found = descend_in_lockstep(landscape, copies, starts, _SURVEY_TOLERANCE)
        found = found.take(np.argsort(found.deviance)[: np.isfinite(found.deviance).sum()])
        if not _has_unseen_minima(found):
            break
    return found


def _visits(found: Minima) -> Integers:
    """How many fits have ended in each local minimum, the best first."""
    deviance = np.sort(found.deviance[found.converged & np.isfinite(found.deviance)])
    return np.bincount(np.cumsum(np.diff(deviance, prepend=deviance[:1]) > _DISTINCT))


def _has_unseen_minima(found: Minima) -> bool:
    """By Good and Turing, the minima that were met once stand for those that were never met."""
    return bool(np.sum(_visits(found) == 1) > max(_UNSEEN_SHARE * len(found.deviance), 1))


def centred(fitter: Fitter, measured: Floats, optimum: Optimum, ranges: Mask) -> Optimum:
    """The optimum at its `centred_fits`, where toys then start too."""
    point, predicted, deviance, converged, starts = optimum
    best = Minima(point[None], predicted[None], np.array([deviance]), np.array([converged]))
    best = centred_fits(fitter.landscape, measured, best, ranges)
    starts = starts._replace(points=np.vstack([best.points, starts.points[1:]]))
    return optimum._replace(point=best.points[0], predicted=best.predicted[0], starts=starts)


def centred_fits(landscape: Landscape, measured: Floats, fits: Minima, ranges: Mask) -> Minima:
    """For each fit to one data set, the equally good point nearest the centres of the `ranges`.

    RFit ranges make D flat, and toys must not depend on where a fit happened to stop. Weak springs
    draw the parameters to the centres, and are let go step by step.
    """
    ranges = ranges & landscape.is_free & np.isfinite(landscape.upper - landscape.lower)
    rows = np.flatnonzero(np.isfinite(fits.deviance))
    if not (ranges.any() and len(rows)):
        return fits
    lower, upper = np.where(ranges, landscape.lower, -1), np.where(ranges, landscape.upper, 1)
    found, copies = fits.take(rows), np.tile(measured, (len(rows), 1))
    for strength in _SPRINGS:
        springs = (lower + upper) / 2, strength * ranges * 8 / (upper - lower) ** 2
        found = descend_in_lockstep(landscape, copies, found.points, 1e-14, springs)
    is_as_good = found.deviance < fits.deviance[rows] + 1e-6
    fits = fits.take(np.arange(len(fits.points)))
    fits.put(rows[is_as_good], found._replace(converged=fits.converged[rows]).take(is_as_good))
    return fits


def _escapes(landscape: Landscape, point: Floats) -> Floats:
    """Starts at all distances from a point with no finite D, where the scales mean little."""
    steps = np.random.default_rng(0).normal(size=(32, len(point))) * np.maximum(np.abs(point), 1)
    far = point + steps * np.geomspace(0.01, 10, len(steps))[:, None]
    return np.asarray(far.clip(landscape.lower, landscape.upper))


def _affordable(fitter: Fitter) -> int:
    """The number of random starts for one data set."""
    theory = fitter.landscape.theory
    if fitter.minimizer:
        return 0
    if theory.guards_minima:
        return int(np.clip(0.1 / theory.seconds, 8, 96))
    return int(np.clip(0.01 / theory.seconds, 2, 24))


def _require_minimizer(minimizer: Minimizer) -> None:
    try:
        signature(minimizer).bind(None, None, bounds=None)
    except ValueError:  # it is compiled, and does not tell
        return
    except TypeError:
        raise InputError(
            "minimizer must be a function that is called like scipy.optimize.minimize, with "
            f"(fun, x0, bounds=...), not {minimizer!r}."
        ) from None


def _switches(landscape: Landscape, start: Floats, scanned: Integers) -> Integers:
    """Other parameters whose start values switch a scanned one off, as no signal hides its mass.

    They have to be scanned too, or all entries of the dictionary would be alike.
    """

    def have_effect(point: Floats, columns: Integers) -> Mask:
        predicted = landscape.theory.predict(point[None])
        return np.asarray(landscape.jacobian(point[None], predicted, columns)[0].any(axis=1))

    idle = scanned[~have_effect(start, scanned)]
    others = np.setdiff1d(landscape.free, scanned) if len(idle) else idle
    moved = stepped(landscape, start, others, landscape.scale[others])
    return np.extract([have_effect(point, idle).any() for point in moved], others)


def _descend_from(
    fitter: Fitter, measured: Floats, points: Floats, earlier: Minima | None = None
) -> Minima:
    """Best first. Rounding errors never put a later start ahead of an earlier one."""
    found = fitter.descend(np.tile(measured, (len(points), 1)), points, _TOLERANCE)
    if earlier is not None:
        found = Minima._make(map(np.concatenate, zip(earlier, found, strict=True)))
    rank = np.maximum(found.deviance, found.deviance.min() + 1e-7)
    return found.take(np.lexsort((~found.converged, rank)))


def _require_sound(landscape: Landscape, measured: Floats, best: Minima, start: Floats) -> None:
    """Where no fit reached a finite D, raise an error that names the cause."""
    if np.isfinite(best.deviance[0]):
        # If the fit is stuck at an edge of the theory, say what is wrong there.
        if not best.converged[0]:
            around = np.diag(landscape.scale)[landscape.free] * 1e-3
            probes = best.points + np.vstack([around, -around])
            landscape.theory.predict(probes.clip(landscape.lower, landscape.upper), strict=True)
        return
    start = np.clip(start, landscape.lower, landscape.upper)
    predicted = landscape.theory.predict(start[None], strict=True)[0]
    for column in np.flatnonzero(landscape.inputs.is_count & (measured > 0) & (predicted <= 0)):
        raise ImpossibleDataError(
            f"{measured[column]:g} events are observed in {landscape.inputs.label(int(column))}, "
            f"where the hypothesis expects {predicted[column]:g}: no fit can explain them. "
            "Give that bin a positive background, or leave it out."
        )
    raise InputError("D is not finite at the start values. Start where the inputs are defined.")
