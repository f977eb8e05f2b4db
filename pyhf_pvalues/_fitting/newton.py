"""The Newton equations of a fit, H x = g with H = diagonal + Jᵀ W J, solved where it is cheapest.

Parameters that touch one observable only are eliminated first. The rest are solved for in the
space of the parameters or of the observables, whichever is smaller.
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._compiling.decorators import inner

_TILE = 256  # columns that stay in the cache while a Gram matrix is summed


class Expansion(NamedTuple):
    """D to second order about a point. A row is an observable."""

    gradient: Floats
    diagonal: Floats
    curvature: Floats
    """W, by row."""
    headroom: Floats
    """How far each row can fall before it meets a wall."""
    jacobian: Floats
    """By shared parameter and row."""
    shared: Integers
    """The parameters that touch many rows."""
    local: Integers
    """The parameters that touch one row each."""
    local_row: Integers
    local_slope: Floats


class Factors(NamedTuple):
    """The factorised H, and scratch space for solving with it."""

    give: Floats
    """1 / diagonal by parameter, and 0 for one that is pinned."""
    root_give: Floats
    reduced: Floats
    """W, softened by the local parameters."""
    root_reduced: Floats
    scaled: Floats
    """√give J √reduced, with its shorter axis first."""
    cholesky: Floats
    by_row: Floats
    by_shared: Floats
    by_short: Floats


def allocate_factors(n_parameters: int, n_shared: int, n_rows: int) -> Factors:
    short, long = sorted((n_shared, n_rows))
    shapes = n_parameters, n_shared, n_rows, n_rows, (short, long), (short, short)
    return Factors(*map(np.zeros, (*shapes, n_rows, n_shared, short)))


@inner
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inner
def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inner
def assign(target: Floats, source: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def fill(target: Floats, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@inner
def factorise(model: Expansion, factors: Factors) -> None:
    """Factorise H for the parameters that have some `give`."""
    n_shared, n_rows = model.jacobian.shape
    reduced, root_reduced, root_give = factors.reduced, factors.root_reduced, factors.root_give
    fill(reduced, 0.0)
    for i in range(len(model.local)):
        reduced[model.local_row[i]] += model.local_slope[i] ** 2 * factors.give[model.local[i]]
    for row in range(n_rows):
        reduced[row] = model.curvature[row] / (1 + model.curvature[row] * reduced[row])
        root_reduced[row] = math.sqrt(reduced[row])
    for i in range(n_shared):
        root_give[i] = math.sqrt(factors.give[model.shared[i]])
    if n_rows < n_shared:
        for row in range(n_rows):
            for i in range(n_shared):
                factors.scaled[row, i] = root_give[i] * model.jacobian[i, row] * root_reduced[row]
    else:
        for i in range(n_shared):
            for row in range(n_rows):
                factors.scaled[i, row] = root_give[i] * model.jacobian[i, row] * root_reduced[row]
    _gram(factors.scaled, factors.cholesky)
    _cholesky_of_one_plus(factors.cholesky)


@inner
def solve(model: Expansion, factors: Factors, x: Floats) -> None:
    """Replace `x` by H⁻¹ x, which is 0 for pinned parameters."""
    n_shared, n_rows = model.jacobian.shape
    by_row, by_shared, by_short = factors.by_row, factors.by_shared, factors.by_short
    fill(by_row, 0.0)
    for i in range(len(model.local)):
        row, index = model.local_row[i], model.local[i]
        by_row[row] += factors.reduced[row] * model.local_slope[i] * factors.give[index] * x[index]
    for i in range(n_shared):
        by_shared[i] = factors.root_give[i] * (x[model.shared[i]] - dot(model.jacobian[i], by_row))
    if n_rows < n_shared:  # Woodbury's identity
        for row in range(n_rows):
            by_short[row] = dot(factors.scaled[row], by_shared)
        _substitute(factors.cholesky, by_short)
        for row in range(n_rows):
            add_multiple(by_shared, -by_short[row], factors.scaled[row])
    else:
        _substitute(factors.cholesky, by_shared)
    for i in range(n_shared):
        solution = factors.root_give[i] * by_shared[i]
        x[model.shared[i]] = solution
        for row in range(n_rows):
            by_row[row] += factors.reduced[row] * model.jacobian[i, row] * solution
    for i in range(len(model.local)):
        index = model.local[i]
        pushed_back = model.local_slope[i] * by_row[model.local_row[i]]
        x[index] = factors.give[index] * (x[index] - pushed_back)


@inner
def _gram(vectors: Floats, out: Floats) -> None:
    size, length = vectors.shape
    for i in range(size):
        fill(out[i], 0.0)
    for begin in range(0, length, _TILE):
        for i in range(size):
            tile = vectors[i][begin : begin + _TILE]
            for j in range(i + 1):
                out[i, j] += dot(tile, vectors[j][begin : begin + _TILE])


@inner
def _cholesky_of_one_plus(matrix: Floats) -> None:
    """In place in the lower triangle, with the diagonal inverted."""
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row[:j], matrix[j])) * matrix[j, j]
        row[i] = 1 / math.sqrt(1 + max(row[i] - dot(row[:i], row), 0.0))


@inner
def _substitute(cholesky: Floats, x: Floats) -> None:
    for i in range(len(x)):
        x[i] = (x[i] - dot(x[:i], cholesky[i])) * cholesky[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] *= cholesky[i, i]
        add_multiple(x[:i], -x[i], cholesky[i])
