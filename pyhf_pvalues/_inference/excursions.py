"""Steps of single parameters that take the alternative a few sigmas away from the null."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._inference.tangents import Tangent, without

DISTANCE = 3.0
"""In sigmas: how far an excursion goes, if the bounds allow."""

NO_EFFECT = 1e-3
"""In sigmas."""


class Way(NamedTuple):
    """A parameter, and the side to which it moves. With a sign of 0 it stays."""

    column: int
    sign: int


@dataclass(frozen=True, eq=False)
class Excursions:
    tangent: Tangent
    """The alternative's, where it comes nearest to the null."""
    null_basis: Floats

    def moves(self, points: Floats) -> Floats:
        """From the tangent point to these points, in the null's frame. NaN where undefined."""
        tangent = self.tangent
        with np.errstate(all="ignore"):
            places = tangent.place(tangent.landscape.theory.predict(points))
        return np.where(np.isfinite(places), places - tangent.place(tangent.predicted), np.nan)

    def across(self, moves: Floats) -> Floats:
        """The parts of the moves that the null cannot follow."""
        return without(moves, self.null_basis)

    def go(self, bases: Floats, way: Way) -> tuple[Floats, Floats]:
        """The end of the excursion from each base, and its move."""
        landscape, (column, sign) = self.tangent.landscape, way
        points, moves = bases.copy(), np.zeros((len(bases), self.null_basis.shape[1]))
        steps, rows = np.full(len(bases), sign * landscape.scale[column]), np.arange(len(bases))
        for _ in range(10 if sign else 1):
            wanted = bases[rows, column] + steps[rows]
            points[rows, column] = wanted.clip(landscape.lower[column], landscape.upper[column])
            moves[rows] = self.moves(points[rows])
            shortfall = self._shortfall(moves[rows])
            steps[rows] = (points - bases)[rows, column] * shortfall.clip(1e-2, 30) ** 0.85
            is_stuck = (points[rows, column] != wanted) & (shortfall > 1)
            if not len(rows := rows[(np.abs(np.log(shortfall)) > 0.03) & ~is_stuck]):
                break
        return points, np.nan_to_num(moves)

    def _shortfall(self, moves: Floats) -> Floats:
        """The factor by which moves are too short. One that the null can follow must end too."""
        with np.errstate(all="ignore"):
            across, whole = (np.linalg.norm(rows, axis=1) for rows in (self.across(moves), moves))
        distance = np.maximum(across, 0.2 * whole).clip(1e-9, 1e9)
        return np.where(np.isnan(distance), 0.2, DISTANCE / distance)
