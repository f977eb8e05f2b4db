"""The paper's dictionary: parameter points with their predictions, to start global fits from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._model.input_function import InputFunction

_STARTS_PER_TOY = 3
_ELEMENTS = 2**21  # of the toy × entry × observable array that is held at once


@dataclass(frozen=True, eq=False)
class Dictionary:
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
        ranks = np.arange(1, min(2 * layout.shape[1] + 3, len(layout)) + 1)
        neighbours = KDTree(layout).query(layout, ranks)[1] if len(layout) else ranks[:, None]
        return cls(points[defined], predicted[defined], neighbours, margin)

    def nearest(
        self, inputs: InputFunction, measured: Floats, count: int = _STARTS_PER_TOY
    ) -> Iterator[tuple[Integers, Floats]]:
        """Toys and start points for them: each toy's best entries, one from a valley."""
        if not len(self.points):
            return
        deviance = self._deviances(inputs, measured)
        around = np.minimum.reduce([deviance[:, column] for column in self.neighbours.T])
        deviance[deviance > around] = np.inf
        toys, limit = np.arange(len(measured)), deviance.min(axis=1) + self.margin
        for entries in np.argsort(deviance, axis=1)[:, :count].T:
            if len(rows := np.flatnonzero(deviance[toys, entries] < limit)):
                yield rows, self.points[entries[rows]]

    def _deviances(self, inputs: InputFunction, measured: Floats) -> Floats:
        n_chunks = min(len(measured), 1 + len(measured) * self.predicted.size // _ELEMENTS)
        tables = [
            inputs.deviance(
                np.tile(self.predicted, (len(chunk), 1)), np.repeat(chunk, len(self.points), axis=0)
            )
            for chunk in np.array_split(measured, n_chunks)
        ]
        return np.concatenate(tables).reshape(len(measured), -1)


def spread(landscape: Landscape, centre: Floats, columns: Integers, n: int) -> tuple[Floats, Floats]:
    """`n` copies of `centre` with `columns` spread evenly over their ranges, and their layout.

    Over a range with no end, the points thin out with their distance from the centre.
    """
    from scipy.stats import qmc

    cube = qmc.Sobol(len(columns), rng=0).random_base2(int(np.ceil(np.log2(max(n, 2)))))[:n]
    lower, upper, middle = landscape.lower[columns], landscape.upper[columns], centre[columns]
    width = np.maximum(np.abs(middle), landscape.scale[columns])
    first, last = np.arctan((lower - middle) / width), np.arctan((upper - middle) / width)
    points = np.tile(centre, (n, 1))
    with np.errstate(invalid="ignore"):
        points[:, columns] = np.where(
            np.isfinite(upper - lower),
            lower + cube * (upper - lower),
            middle + width * np.tan(first + cube * (last - first)),
        )
    return points, cube
