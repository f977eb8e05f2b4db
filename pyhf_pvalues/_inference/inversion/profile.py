"""The profile likelihood of one data set: D at fixed parameters of interest, the rest fitted.

No toy is needed for it, so it is cheap, and `survey` maps it over the whole range. That tells where
toys have anything to decide.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.dictionary import Dictionary, placed, spread
from pyhf_pvalues._fitting.fitter import Fitter
from pyhf_pvalues._fitting.global_fit import far_starts, scattered
from pyhf_pvalues._fitting.lockstep import Minima, descend_in_lockstep
from pyhf_pvalues._inference.inversion.pool import Metric

_TOLERANCE = 1e-10  # in D: toys come from these fits, and asymptotic limits from their differences
_GAIN = 1e-4  # in D, for a fit from another start to have found another minimum
_NEGATIVE = -1e-4  # a rate below this is beyond the give of a fit's wall: the point is impossible
_SECONDS_A_VALUE = 2e-3  # for random starts, by the theory's own guess at the time of a fit
_MOST_SWEEPS = 64

STEP = 0.7
"""In sigmas, between tested values. Longer steps save fits, but interpolate less well."""

# Interpolation needs an even pace: within this factor between neighbours, but for gaps this short.
_UNEVEN, _SHORT = 1.5, 0.1
_FAR_OFF = 6.0  # sigmas
_FINEST = 1e-3  # of the parameter's scale: a gap this short that is still too long holds a jump
_FARTHEST = 1e12  # likewise: values that are still accepted there are taken to go on for ever
_MOST_STARTS = 8192  # of the search for separate solutions


class Profile:
    """Conditional fits of the `measured` values. Each row of `values` fixes the `columns`."""

    def __init__(self, fitter: Fitter, columns: Sequence[int], measured: Floats, best: Floats):
        self.fitter, self.columns, self.measured = fitter, list(columns), measured
        landscape = replace(fitter.landscape, held=tuple(columns))
        self._held = replace(fitter, landscape=landscape, minimizer=None)
        self.dictionaries: tuple[Dictionary, ...] = ()
        """Over hidden parameters. `search` also starts from their best entries."""
        self.values = best[None, self.columns]
        """Those fitted so far, ascending in the first column."""
        self.fits = self.fit(self.values, best)

    @property
    def best(self) -> int:
        """The row of the least D. Of equal ones the last, which excludes the least."""
        deviance = self.fits.deviance
        return int(np.flatnonzero(deviance <= deviance.min() + 1e-7)[-1])

    @property
    def n_minima(self) -> int:
        """Along the order of the values."""
        deviance = np.pad(self.fits.deviance, 1, constant_values=np.inf)
        return int(np.sum(deviance[1:-1] < np.minimum(deviance[:-2], deviance[2:]) - _GAIN))

    def roots(self, deviance: Floats | None = None) -> Floats:
        """√(D − D_min): by Wilks' theorem, the sigmas by which each value is off."""
        deviance = self.fits.deviance if deviance is None else deviance
        return np.asarray(np.sqrt(np.maximum(deviance - self.fits.deviance.min(), 0)))

    def fit(self, values: Floats, *starts: Floats, data: Floats | None = None) -> Minima:
        """The best of one fit from each of the `starts`. D is infinite at an impossible value.

        `data`, one row for each value, stand in for the profile's own.
        """
        n, size = len(values), len(self.fitter.fallback)
        data = np.tile(self.measured, (n, 1)) if data is None else data
        points = np.vstack([np.broadcast_to(each, (n, size)) for each in starts])
        points[:, self.columns] = np.tile(values, (len(starts), 1))
        with np.errstate(all="ignore"):  # far out, a theory may overflow
            found = self._held.descend(np.tile(data, (len(starts), 1)), points, _TOLERANCE)
        rates = found.predicted[:, self.fitter.landscape.inputs.is_count]
        found.deviance[(rates < _NEGATIVE).any(axis=1) | np.isnan(found.deviance)] = np.inf
        deviance = found.deviance.reshape(len(starts), n)
        is_least = deviance <= deviance.min(axis=0) + 1e-7  # rounding must not pick a later start
        best = found.take(is_least.argmax(axis=0) * n + np.arange(n))
        agrees = deviance <= best.deviance + _GAIN
        is_confirmed = (agrees & found.converged.reshape(-1, n)).any(axis=0)
        return best._replace(converged=is_confirmed | (agrees.sum(axis=0) > 2))

    def near(self, values: Floats) -> list[Floats]:
        """Starts for one parameter: the known fits on both sides of each value."""
        right = np.searchsorted(self.values[:, 0], values[:, 0])
        return [self.fits.points[each.clip(0, len(self.values) - 1)] for each in (right - 1, right)]

    def search(self, values: Floats, *starts: Floats) -> Minima:
        """`fit`, and again from random starts. They are the same for every value."""
        found, landscape = self.fit(values, *starts), self._held.landscape
        if not (len(landscape.free) and landscape.theory.may_have_local_minima):
            return found
        n = int(np.clip(_SECONDS_A_VALUE / landscape.theory.seconds, 2, 16))
        centres = np.tile(self.fits.points[self.best], (n, 1))
        offsets = scattered(self.fitter, centres, np.random.default_rng(0)) - centres
        far = [*far_starts(self.fitter.landscape, centres[0])[:n]]
        for dictionary in self.dictionaries:
            entries = dictionary.nearest(landscape.inputs, self.measured[None], n)
            far += [point for _, (point,) in entries]
        return self.fit(values, found.points, *(found.points + offsets[:, None]), *far)

    def centred(self, fits: Minima, ranges: Mask) -> Minima:
        """Where D is flat, as within RFit ranges, the points nearest the `ranges`' centres."""
        landscape = self._held.landscape
        lower, upper = landscape.lower, landscape.upper
        ranges = ranges & np.isfinite(upper - lower) & np.isin(range(len(lower)), landscape.free)
        rows = np.flatnonzero(np.isfinite(fits.deviance))
        if not (ranges.any() and len(rows)):
            return fits
        lower, upper = np.where(ranges, lower, -1), np.where(ranges, upper, 1)
        found, data = fits.take(rows), np.tile(self.measured, (len(rows), 1))
        for strength in (1e-2, 1e-4, 1e-6, 0):  # springs to the centres, let go slowly
            springs = (lower + upper) / 2, strength * ranges * 8 / (upper - lower) ** 2
            found = descend_in_lockstep(landscape, data, found.points, 1e-14, springs)
        fits, is_as_good = (
            fits.take(np.arange(len(fits.points))),
            found.deviance < fits.deviance[rows] + 1e-6,
        )
        fits.put(rows[is_as_good], found._replace(converged=fits.converged[rows]).take(is_as_good))
        return fits

    def add(self, values: Floats, *starts: Floats) -> None:
        """Fit and keep more values."""
        self.keep(values, self.fit(values, *starts, *self.near(values)))

    def keep(self, values: Floats, fits: Minima) -> None:
        """Where a value is known already, the better fit stays."""
        values = np.vstack([self.values, values])
        fits = Minima._make(map(np.concatenate, zip(self.fits, fits, strict=True)))
        order = np.lexsort((fits.deviance, *values.T[::-1]))
        is_new = np.append(True, np.diff(values[order], axis=0).any(axis=1))
        self.values, self.fits = values[order[is_new]], fits.take(order[is_new])

    def polish(self, values: Floats, fits: Minima, neighbours: Integers, rows: Mask) -> None:
        """Refit `rows` from their neighbours' minima, for as long as better ones spread."""
        for _ in range(_MOST_SWEEPS):
            if not len(chosen := np.flatnonzero(rows)):
                return
            found = self.fit(values[chosen], *fits.points[neighbours[chosen].T])
            gains = found.deviance < fits.deviance[chosen] - _GAIN
            fits.put(chosen[gains], found.take(gains))
            rows = np.asarray(np.isin(neighbours, chosen[gains]).any(axis=1))


class Survey:
    """Profiles along one parameter, over its whole range, and finely wherever they are low.

    Args:
        profiles: The observed one first.
        span: The range to cover. A fit may range further.
        roots: By value, the least √(D − D_min) among the profiles that matter there.
        reach: The root beyond which toys are not expected to accept a value.
    """

    def __init__(
        self,
        profiles: Sequence[Profile],
        span: tuple[float, float],
        roots: Callable[[], Floats],
        reach: float,
    ) -> None:
        self._profiles, self.span, self._roots, self._reach = profiles, span, roots, reach
        self.observed = observed = profiles[0]
        self._landscape, (self._column,) = observed.fitter.landscape, observed.columns
        self._metric = Metric(self._landscape.inputs, observed.fits.predicted[0])
        self.scale = float(self._landscape.scale[self._column])
        self._path: Floats | None = None
        self.is_complete = True
        """The search for separate solutions ended because it found no more."""

    @property
    def values(self) -> Floats:
        return self.observed.values[:, 0]

    def explore(self) -> None:
        is_regular = self._landscape.theory.guards_minima
        anchors = np.concatenate([each.values[:, 0] for each in self._profiles])
        for profile in self._profiles:  # a best fit may lie outside the span
            profile.add(anchors[:, None])
        doublings = self.scale * 2.0 ** np.arange(-1, 3 if is_regular else 12)
        ladders = np.add.outer(anchors, np.append(doublings, -doublings)).ravel()
        cube = np.linspace(0, 1, 6 if is_regular else 66)[1:-1, None]
        box = placed(self._landscape, self.observed.fits.points[0], np.array([self._column]), cube)
        self._add(np.concatenate([self.span, ladders, box[:, self._column]]))
        self._march_outwards()
        self._refine()
        if not is_regular:
            self._seek_solutions()
        rows, is_live = np.arange(len(self.values)), self._is_live(margin=1)
        neighbours = np.column_stack([rows - 1, rows + 1]).clip(0, rows[-1])
        searched = np.isin(self.values, self.values_to_test()) & is_live | (not is_regular)
        for profile in self._profiles:
            values = profile.values[searched]
            profile.keep(values, profile.search(values, profile.fits.points[searched]))
            profile.polish(profile.values, profile.fits, neighbours, is_live)
        self._refine()

    def values_to_test(self) -> Floats:
        """The ends, the local minima, and enough values between to keep live gaps short."""
        is_inside = (self.span[0] <= self.values) & (self.values <= self.span[1])
        roots, lengths, is_live = self._roots(), self.lengths(), self._is_live()
        padded = np.pad(np.minimum(roots, 2.5 * self._reach), 1, constant_values=np.inf)
        keep = (padded[1:-1] < np.minimum(padded[:-2], padded[2:]) - 1e-3) & (roots < np.inf)
        keep[[self.observed.best, *np.flatnonzero(is_inside)[[0, -1]]]] = True
        first, paces = 0, self._paces()
        for row in range(1, len(roots) - 1):
            length, pace = lengths[first : row + 1].sum(), paces[first : row + 1]
            is_uneven = length > _SHORT and pace.max() > _UNEVEN**2 * pace.min()
            keep[row] |= is_live[row - 1 : row + 2].any() and (length > STEP or is_uneven)
            first = row if keep[row] else first
        return np.asarray(self.values[keep & is_inside])

    def lengths(self) -> Floats:
        """Of the gaps between values, in sigmas: by how much a verdict there may change.

        That follows D, and the prediction that toys come from. But where the data are very far
        off, a fit moves far for little change of the statistic's distribution.
        """
        own = self.observed.roots()
        with np.errstate(invalid="ignore"):
            moves = np.maximum(self._moves(), np.abs(np.diff(own)))
            moves /= np.maximum(np.minimum(own[:-1], own[1:]) / _FAR_OFF, 1)
            lengths = np.fmax(moves, np.nan_to_num(np.abs(np.diff(self._roots())), posinf=0))
        return np.where(np.isnan(moves), np.inf, lengths)

    def length_between(self, first: float, second: float) -> float:
        """Along the profile, which may wander off and come back."""
        if self._path is None:
            self._path = np.append(0, np.cumsum(np.minimum(self.lengths(), 1e3)))
        return float(np.ptp(np.interp([first, second], self.values, self._path)))

    def _moves(self) -> Floats:
        places = self._metric.place(self.observed.fits.predicted)
        return np.asarray(np.linalg.norm(np.diff(places, axis=0), axis=1))

    def _paces(self) -> Floats:
        """Of the prediction in each gap, in sigmas for each unit of the parameter."""
        return np.asarray(np.nan_to_num(self._moves()).clip(1e-9, 1e9) / np.diff(self.values))

    def _is_live(self, margin: float = 0) -> Mask:
        return self._roots() < self._reach + margin

    def _add(self, values: Floats, *starts: Floats) -> None:
        """With `starts`, all values must be finite and new. They serve the observed profile."""
        if not starts:
            values = np.unique(values[np.isfinite(values)].clip(*self.span))
        for profile in self._profiles:
            own = starts if profile is self.observed else ()
            profile.add(values[:, None], *own)

    def _march_outwards(self) -> None:
        """Along a range with no end, until the profile has risen out of reach."""
        centre = self.values[self.observed.best]
        for row, end in zip((0, -1), self.span, strict=True):
            while np.isinf(end) and self._is_live(margin=3)[row]:
                distance = max(abs(self.values[row] - centre), abs(centre), self.scale)
                if distance > _FARTHEST * self.scale:
                    break
                self._add(self.values[row] + np.sign(end) * distance * np.array([1, 3]))

    def _refine(self) -> None:
        """Halve the gaps that may hold a live value, if they are long or their pace changes."""
        while len(self.values) < 16 * _MOST_STARTS:
            roots, lengths, values = self._roots(), self.lengths(), self.values
            is_live = np.minimum(roots[:-1], roots[1:]) < self._reach
            is_wide = np.diff(values) > _FINEST * self.scale + 1e-9 * np.abs(values[1:])
            is_inside = (self.span[0] <= values[:-1]) & (values[1:] <= self.span[1])
            changes = np.pad(np.abs(np.diff(np.log(self._paces()))), 1) > np.log(_UNEVEN)
            is_coarse = (lengths > STEP / 2) | (changes[:-1] | changes[1:]) & (lengths > _SHORT)
            if not len(gaps := np.flatnonzero(is_live & is_wide & is_inside & is_coarse)):
                return
            self._add((values[gaps] + values[gaps + 1]) / 2)

    def _seek_solutions(self) -> None:
        """Fit freely from ever more starts, until they find no minimum that the profile lacks."""
        observed, landscape = self.observed, self._landscape
        fitter = replace(observed.fitter, minimizer=None)
        centre, n_done, density = observed.fits.points[observed.best], 0, 2
        while n_done < _MOST_STARTS:
            far = far_starts(landscape, centre, density)
            along = spread(landscape, centre, np.array([self._column]), len(far))[0]
            starts = np.vstack([far[n_done:], along[n_done:]])
            with np.errstate(all="ignore"):
                found = fitter.descend(np.tile(observed.measured, (len(starts), 1)), starts, 1e-8)
            values, roots = found.points[:, self._column], observed.roots(found.deviance)
            right = np.searchsorted(self.values, values).clip(1, len(self.values) - 1)
            known = np.minimum(*observed.roots()[[right - 1, right]])
            is_better = found.deviance < observed.fits.deviance.min() - _GAIN
            is_new = is_better | (roots < np.minimum(known - STEP / 2, 2.5 * self._reach))
            if not len(rows := np.flatnonzero(is_new)):
                return
            rows = rows[np.unique(np.rint(values[rows] / (_FINEST * self.scale)), True)[1]]
            self._add(values[rows], found.points[rows])
            # Two minima may predict the same, which says nothing of the values between them.
            at = np.searchsorted(self.values, values[rows])
            sides = np.stack([at - 1, at + 1]).clip(0, len(self.values) - 1)
            self._add(((self.values[sides] + values[rows]) / 2).ravel())
            self._march_outwards()
            self._refine()
            n_done, density = len(far), 2 * density
        self.is_complete = False
