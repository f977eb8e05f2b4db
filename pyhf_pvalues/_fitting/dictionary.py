"""A dictionary: parameter points with their predictions, to start global fits from.

D of a toy at every entry takes no call of the theory. So a toy can look at thousands of points, and
be fitted only from the best few local minima among them. The idea is myFitter's (arXiv:1207.1446).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._model.input_function import InputFunction

_STARTS_PER_TOY = 3  # each costs a fit, and makes up for some coarseness of the entries
_ELEMENTS = 2**19  # of the toy × entry array that is held at once


@dataclass(frozen=True, eq=False)
class Dictionary:
    """One row an entry."""

    points: Floats
    predicted: Floats
    neighbours: Integers
    """For each entry, the entries nearest to it in the parameters."""
    margin: float
    """An entry whose D is this far above the best entry's is not worth a fit."""

    @classmethod
    def of(cls, landscape: Landscape, points: Floats, layout: Floats, margin: float) -> Self:
        """`layout` places each point in a unit cube, where neighbours are looked for."""
        from scipy.spatial import KDTree

        predicted = landscape.theory.predict(points)
        defined = np.isfinite(predicted).all(axis=1)
        layout = layout[defined]
        ranks = np.arange(1, min(2 * layout.shape[1] + 1, len(layout)) + 1)
        neighbours = KDTree(layout).query(layout, ranks)[1] if len(layout) else ranks[:, None]
        return cls(points[defined], predicted[defined], neighbours, margin)

    @classmethod
    def over(cls, landscape: Landscape, points: Floats) -> Self:
        """Of points all over the ranges, endless ones too. Their ranks tell their neighbours."""
        ranks = points[:, landscape.free].argsort(axis=0).argsort(axis=0)
        return cls.of(landscape, points, ranks / len(points), margin=np.inf)

    def nearest(
        self, inputs: InputFunction, measured: Floats, count: int = _STARTS_PER_TOY
    ) -> Iterator[tuple[Integers, Floats]]:
        """Rows of toys and a start for each: their best local minima, then the second best, ..."""
        if not (len(self.points) and len(measured)):
            return
        n_chunks = min(len(measured), 1 + len(measured) * len(self.points) // _ELEMENTS)
        chunks = np.array_split(measured, n_chunks)
        for entries in np.vstack([self._best_entries(inputs, chunk, count) for chunk in chunks]).T:
            if len(rows := np.flatnonzero(entries >= 0)):
                yield rows, self.points[entries[rows]]

    def _best_entries(self, inputs: InputFunction, measured: Floats, count: int) -> Integers:
        """By toy, best first, and −1 where there is no further local minimum worth a fit."""
        deviance = inputs.table(self.predicted, measured)
        is_lowest = np.ones(deviance.shape, bool)
        for neighbour in self.neighbours.T:
            is_lowest &= deviance <= deviance[:, neighbour]
        deviance[~is_lowest] = np.inf
        entries = np.argsort(deviance, axis=1)[:, :count]
        best = np.take_along_axis(deviance, entries, axis=1)
        return np.where(best < best[:, :1] + self.margin, entries, -1)


def spread(
    landscape: Landscape, centre: Floats, columns: Integers, n: int
) -> tuple[Floats, Floats]:
    """`n` copies of `centre` with `columns` on a Sobol sequence, and its points in the cube."""
    from scipy.stats import qmc

    cube = qmc.Sobol(len(columns), rng=0).random_base2(int(np.ceil(np.log2(max(n, 2)))))[:n]
    return placed(landscape, centre, columns, cube), cube


def placed(landscape: Landscape, centre: Floats, columns: Integers, cube: Floats) -> Floats:
    """Copies of `centre`, with `columns` at the shares of their ranges in each row of `cube`.

    Over a range with no end, the points thin out with their distance from the centre.
    """
    lower, upper, middle = landscape.lower[columns], landscape.upper[columns], centre[columns]
    width = np.maximum(np.abs(middle), landscape.scale[columns])
    first, last = np.arctan((lower - middle) / width), np.arctan((upper - middle) / width)
    points = np.tile(centre, (len(cube), 1))
    with np.errstate(invalid="ignore"):
        points[:, columns] = np.where(
            np.isfinite(upper - lower),
            lower + cube * (upper - lower),
            middle + width * np.tan(first + cube * (last - first)),
        )
    return points
