"""What the fits behind a result reveal about a workspace, and whether that moves the result.

A suspect feature is judged by refitting without it, with the parameter of interest held where each
fit had it. Ordinary workspaces show no such feature, and are not refitted.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._histfactory.contents import Channel
from pyhf_pvalues._histfactory.leaps import Leaps
from pyhf_pvalues._histfactory.tables import Tables, with_clip
from pyhf_pvalues._model.model import Model

if TYPE_CHECKING:
    from pyhf_pvalues._histfactory.theory import KernelTheory

# A change is serious if it moves a significance √q by more than this, or this share of it. At a
# limit, that is about 5% of the signal. Smaller ones are common in published workspaces.
_SERIOUS_SHIFT, _SERIOUS_SHARE = 0.1, 0.05
_NEGLIGIBLE_SHIFT = 0.02  # below this, nothing is said
_SURELY_EXCLUDED = 5.0  # in sigmas: beyond this, it matters little how far a signal is excluded
_LEAST_DEVIANCE = 4.0  # added to D(best), since a fit that is good either way needs no warning

# Where cells are wild, a deficit of the first many sigmas is fitted too. It earns a remark if
# negative yields then hide the second many.
_DEFICIT, _HIDDEN_SIGMAS = 2.0, 1.0

_WIDENING = 100.0  # of a default range, to see where a parameter would go
_ON_BOUND = 1e-6  # as a share of the range

# The share of its bin's variance at which a lost uncertainty is serious, since a limit moves by
# half of it; and that below which nothing is said.
_SERIOUS_VARIANCE, _NEGLIGIBLE_VARIANCE = 0.05, 0.005
_LEAST_VARIANCE = 1.0  # in events²: a smaller background leaves a limit at about three events


def nuisances_at_bounds(model: Model, fits: Floats) -> Iterator[Diagnostic]:
    """Parameters that press against a bound of pyhf's choice. A factor's bound of 0 is natural."""
    space = model._space
    is_suspect = space.has_default_bounds & ~space.fixed & (np.array(space.names) != model.poi)
    is_signed, hair = space.lower < 0, _ON_BOUND * (space.upper - space.lower)
    with np.errstate(invalid="ignore"):
        is_at = (fits >= space.upper - hair) | (is_signed & (fits <= space.lower + hair))
    is_at &= is_suspect
    if not (chosen := is_at.any(axis=0)).any():
        return
    wide = replace(
        space,
        lower=np.where(chosen & is_signed, _WIDENING * space.lower, space.lower),
        upper=np.where(chosen, _WIDENING * space.upper, space.upper),
    )
    shift, is_serious = _effect(model, model._with(_space=wide), fits[is_at.any(axis=1)], fits)
    if shift > _NEGLIGIBLE_SHIFT:
        rows, columns = np.nonzero(is_at)
        bounds = {space.names[i]: fits[row, i] for row, i in zip(rows, columns, strict=True)}
        first, more = next(iter(bounds)), len(bounds) - 1
        finding = (
            f"The nuisance parameter {first!r} sits on pyhf's default bound of {bounds[first]:.3g}"
            f"{f', as do {more} more' if more else ''}. That moves a significance by {shift:.2f}σ."
        )
        yield diagnose("nuisance-at-bound", finding, is_serious=is_serious)


def lost_uncertainties(
    model: Model, fits: Floats, channels: dict[str, Channel]
) -> Iterator[Diagnostic]:
    """The bin in which pyhf drops the most variance, compared with that of its count."""
    if not any(channel.lost for channel in channels.values()):
        return
    space, rates = model._space, model._theory.predict(fits)
    worst, where = 0.0, ""
    for name, channel in channels.items():
        variances = np.zeros((len(channel.lost), len(fits), channel.n_bins))
        for variance, lost in zip(variances, channel.lost, strict=True):
            factors = fits[:, [space.index(factor) for factor in lost.normfactors]]
            variance[:, lost.bin] = (lost.size * factors.prod(axis=1)) ** 2
        counted = np.maximum(rates[:, model._inputs.named_columns[name]], _LEAST_VARIANCE)
        shares = (variances.sum(axis=0) / counted).max(axis=0)
        if shares.max() > worst:
            lost = channel.lost[variances[:, :, shares.argmax()].max(axis=1).argmax()]
            worst, where = shares.max(), f"In channel {name!r}, bin {lost.bin}, "
            where += f"pyhf drops {lost.description}"
    if worst > _NEGLIGIBLE_VARIANCE:
        finding = f"{where}. What is lost there is {worst:.1%} of the count's variance."
        yield diagnose("lost-uncertainty", finding, is_serious=bool(worst > _SERIOUS_VARIANCE))


def negative_yields(model: Model, fits: Floats, theory: "KernelTheory") -> Iterator[Diagnostic]:
    """Yields that systematics take below 0. Those that are negative by design are left alone."""
    tables = theory.source
    is_meant_positive = _is_meant_positive(tables, model._space.box[0])

    def deficits(points: Floats) -> tuple[Floats, str]:
        """By point, in the sigmas of their bins; and the largest in words."""
        shifted, multiplier, totals = theory.yields(points)
        rates = np.maximum(shifted * multiplier, tables.cells.clip)
        widths = np.sqrt(np.maximum(totals[:, tables.cells.bin], _LEAST_VARIANCE))
        in_sigmas = np.where(is_meant_positive, -np.minimum(rates, 0) / widths, 0)
        if not in_sigmas.any():
            return np.zeros(len(points)), ""
        row, cell = np.unravel_index(in_sigmas.argmax(), in_sigmas.shape)
        samples = [name for channel in theory.channels.values() for name in channel.samples]
        sample = samples[np.searchsorted(tables.cells.first, cell, "right") - 1]
        place = f"sample {sample!r} in channel {model._inputs.label(int(tables.cells.bin[cell]))}"
        return in_sigmas.sum(axis=1), f"{rates[row, cell]:.3g} events of {place}"

    sizes, largest = deficits(fits)
    # Even with nothing refitted, clipping moves √D by about as many sigmas as it moves the rates.
    if (is_suspect := sizes > _NEGLIGIBLE_SHIFT).any():
        clip = np.where(is_meant_positive, np.maximum(tables.cells.clip, 0), tables.cells.clip)
        clipped = model._with(_theory=replace(theory, source=with_clip(tables, clip)))
        shift, is_serious = _effect(model, clipped, fits[is_suspect], fits)
        if shift > _NEGLIGIBLE_SHIFT:
            finding = f"A fit has {largest}. Negative yields move a significance by {shift:.2f}σ."
            yield diagnose("negative-yield", finding, is_serious=is_serious)
            return
    if len(theory.leaps.steps) and np.any(tables.cells.clip < 0):
        sizes, largest = deficits(_fits_to_deficits(model, fits, theory.leaps))
        if np.any(sizes > _HIDDEN_SIGMAS):
            finding = (
                f"Toys with few events are fitted with negative yields, such as {largest}. "
                "That weakens expected limits."
            )
            yield diagnose("negative-yield", finding, is_serious=False)


def _fits_to_deficits(model: Model, fits: Floats, leaps: Leaps) -> Floats:
    """Each tested signal, fitted to a background that fluctuates away from it, as some toys do."""
    if model.poi not in model._space.names:
        return fits[:0]
    poi, predict = model._space.index(str(model.poi)), model._theory.predict
    fits = fits[fits[:, poi] != 0]
    background = predict(np.where(np.arange(fits.shape[1]) == poi, 0, fits))
    signal = predict(fits) - background
    size = np.sqrt(np.sum(signal**2 / np.maximum(background, _LEAST_VARIANCE), axis=1))
    data = background - _DEFICIT * signal / np.maximum(size, 1)[:, None]
    data = np.where(model._inputs.is_count, np.maximum(data, 0), data)
    fitter, best = prepare(model)[0], fits.copy()
    for row, point in enumerate(fits):
        lower, upper = fitter.landscape.lower.copy(), fitter.landscape.upper.copy()
        lower[poi] = upper[poi] = point[poi]
        starts = np.vstack([point, *leaps.of_wild_cells(point[None])])
        found = fitter.within(lower, upper).descend(np.tile(data[row], (len(starts), 1)), starts)
        best[row] = found.points[found.deviance.argmin()]
    return np.asarray(best)


def _is_meant_positive(tables: Tables, lower: Floats) -> Mask:
    """By cell: neither its nominal yield nor any of its factors can be negative."""
    cells, factors = tables.cells, tables.factors
    multiplied = np.repeat(np.arange(len(cells.bin)), np.diff(factors.first))
    n_signed = np.bincount(multiplied, lower[factors.parameter] < 0, len(cells.bin))
    return np.asarray((cells.nominal >= 0) & (n_signed == 0))


def _effect(model: Model, mended: Model, suspects: Floats, fits: Floats) -> tuple[float, bool]:
    """By how many sigmas `mended` changes the most affected test, and whether that is serious.

    The values of the POI in `fits` are tested, and 0, with the significance √(D(POI) − D(best)).
    The goodness of fit has √D(best).
    """
    space, values = model._space, np.empty(0)
    if model.poi in space.names:
        poi = space.index(str(model.poi))
        values = np.unique([*fits[:, poi], np.clip(0, space.lower[poi], space.upper[poi])])
    significances = []
    for profile in (_profile(each, suspects) for each in (model, mended)):
        deviances = np.array([profile(value) for value in values])
        best = deviances.min(initial=profile(None))
        with np.errstate(invalid="ignore"):
            roots = np.sqrt(deviances - best)
        roots = np.where(values == 0, roots, np.minimum(roots, _SURELY_EXCLUDED))
        significances.append(np.append(roots, math.sqrt(max(best, 0) + _LEAST_DEVIANCE)))
    return _largest_shift(*significances)


def _largest_shift(first: Floats, second: Floats) -> tuple[float, bool]:
    with np.errstate(invalid="ignore"):
        shifts = np.nan_to_num(np.abs(first - second), posinf=math.inf)
    tolerated = np.maximum(_SERIOUS_SHIFT, _SERIOUS_SHARE * np.minimum(first, second))
    return float(shifts.max()), bool(np.any(shifts > tolerated))


def _profile(model: Model, starts: Floats) -> Callable[[float | None], float]:
    """The least D of the observed data as a function of the POI, or of None to let that float."""
    space, (fitter, own) = model._space, prepare(model)
    points = Starts(np.vstack([own.points, np.unique(starts, axis=0)]))

    def least(value: float | None) -> float:
        lower, upper = fitter.landscape.lower.copy(), fitter.landscape.upper.copy()
        if model.poi in space.names:
            poi = space.index(str(model.poi))
            ends = (space.lower[poi], space.upper[poi]) if value is None else (value, value)
            lower[poi], upper[poi] = ends
        return float(
            fitter.within(lower, upper).minimise(model._measured[None], points).deviance[0]
        )

    return least
