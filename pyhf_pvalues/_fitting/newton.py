"""The Newton equations of a fit, H x = g with H = diagonal + Jᵀ W J, solved where it is cheapest.

g is the gradient of D, J the Jacobian of the predictions and W the curvature of D in them. The
diagonal holds the constraint terms and the damping.

Parameters that touch one observable only are eliminated first. The rest are solved for in the
space of the parameters or of the observables, whichever is smaller.
"""

from typing import NamedTuple

from pyhf_pvalues._arrays import Integers
from pyhf_pvalues._compiling.decorators import inner
from pyhf_pvalues._compiling.lanes import LaneArray, allocate, maximum, sqrt
from pyhf_pvalues._compiling.vectors import add_multiple, clear, dot

_TILE = 64  # columns that stay in the cache while a Gram matrix is summed


class Expansion(NamedTuple):
    """D to second order about a point. A row is an observable."""

    gradient: LaneArray
    diagonal: LaneArray
    curvature: LaneArray
    """W, by row."""
    headroom: LaneArray
    """How far each row can fall before it meets a wall."""
    wall: LaneArray
    """One element: a row's curvature beyond its wall."""
    jacobian: LaneArray
    """By shared parameter and row."""
    local_slope: LaneArray
    shared: Integers
    """The parameters that touch many rows."""
    local: Integers
    """The parameters that touch one row each."""
    local_row: Integers


class Factorisation(NamedTuple):
    """The factorised H, and scratch space for solving with it."""

    give: LaneArray
    """1 / diagonal by parameter, and 0 for one that is pinned."""
    reduced: LaneArray
    """W, softened by the local parameters."""
    by_row: LaneArray
    by_shared: LaneArray
    root: LaneArray
    """Of `reduced` or of the shared parameters' `give`, whichever is shorter."""
    cholesky: LaneArray
    """Of 1 + root G root, with G the Gram matrix of J. Its diagonal is inverted."""


def allocate_expansion(
    n_rows: int, shared: Integers, local: Integers, local_row: Integers
) -> Expansion:
    n_parameters = len(shared) + len(local)
    gradient, diagonal, curvature, headroom = allocate(n_parameters, n_parameters, n_rows, n_rows)
    wall, jacobian, local_slope = allocate(1, (len(shared), n_rows), len(local))
    places = shared, local, local_row
    return Expansion(gradient, diagonal, curvature, headroom, wall, jacobian, local_slope, *places)


def allocate_factorisation(model: Expansion) -> Factorisation:
    n_shared, n_rows = model.jacobian.shape
    short = min(n_shared, n_rows)
    return Factorisation(
        *allocate(len(model.gradient), n_rows, n_rows, n_shared, short, (short, short))
    )


@inner
def factorise(model: Expansion, factors: Factorisation) -> None:
    """Factorise H for the parameters that have some `give`."""
    n_shared, n_rows = model.jacobian.shape
    reduced, shared_give = factors.reduced, factors.by_shared
    clear(reduced)
    for i in range(len(model.local)):
        slope = model.local_slope[i]
        reduced[model.local_row[i]] += slope * slope * factors.give[model.local[i]]
    for row in range(n_rows):
        reduced[row] = model.curvature[row] / (1 + model.curvature[row] * reduced[row])
    for i in range(n_shared):
        shared_give[i] = factors.give[model.shared[i]]
    if n_rows < n_shared:
        vectors, outside, inside = model.jacobian.T, reduced, shared_give
    else:
        vectors, outside, inside = model.jacobian, shared_give, reduced
    for i in range(len(outside)):
        factors.root[i] = sqrt(outside[i])
    _gram(vectors, inside, factors.cholesky)
    _decompose(factors)


@inner
def solve(model: Expansion, factors: Factorisation, x: LaneArray) -> None:
    """Replace `x` by H⁻¹ x, which is 0 for pinned parameters."""
    n_shared, n_rows = model.jacobian.shape
    give, force = factors.give, factors.by_row  # the force with which each row pushes back
    clear(force)
    for i in range(len(model.local)):
        index = model.local[i]
        force[model.local_row[i]] += model.local_slope[i] * give[index] * x[index]
    if n_rows < n_shared:
        _solve_for_rows(model, factors, x)
    else:
        _solve_for_parameters(model, factors, x)
    for i in range(len(model.local)):
        index = model.local[i]
        x[index] = give[index] * (x[index] - model.local_slope[i] * force[model.local_row[i]])


@inner
def _solve_for_rows(model: Expansion, factors: Factorisation, x: LaneArray) -> None:
    """By Woodbury's identity: with G = 1 / diagonal, H⁻¹ = G − G Jᵀ (W⁻¹ + J G Jᵀ)⁻¹ J G."""
    give, force = factors.give, factors.by_row
    for i in range(len(model.shared)):
        add_multiple(force, give[model.shared[i]] * x[model.shared[i]], model.jacobian[i])
    _substitute(factors, force)
    for i in range(len(model.shared)):
        index = model.shared[i]
        x[index] = give[index] * (x[index] - dot(model.jacobian[i], force))


@inner
def _solve_for_parameters(model: Expansion, factors: Factorisation, x: LaneArray) -> None:
    """Directly for the shared parameters, with the local ones eliminated."""
    force, solution = factors.by_row, factors.by_shared
    for i in range(len(model.shared)):
        total = x[model.shared[i]]
        for row in range(len(force)):
            total -= model.jacobian[i, row] * (factors.reduced[row] * force[row])
        solution[i] = total
    _substitute(factors, solution)
    for i in range(len(model.shared)):
        x[model.shared[i]] = solution[i]
        add_multiple(force, solution[i], model.jacobian[i])
    for row in range(len(force)):
        force[row] *= factors.reduced[row]


@inner
def _gram(vectors: LaneArray, weights: LaneArray, out: LaneArray) -> None:
    """The lower triangle of the weighted products, two rows by two columns at a time."""
    size, length = vectors.shape
    for i in range(size):
        clear(out[i])
    for begin in range(0, length, _TILE):
        tile = vectors[:, begin : begin + _TILE]
        for top in range(0, size, 2):
            for left in range(0, top + 1, 2):
                _add_block(tile, weights[begin:], top, left, out)


@inner
def _add_block(tile: LaneArray, weights: LaneArray, top: int, left: int, out: LaneArray) -> None:
    bottom, right = min(top + 1, len(out) - 1), min(left + 1, len(out) - 1)
    top_left, top_right = out[top, left], out[top, right]
    bottom_left, bottom_right = out[bottom, left], out[bottom, right]
    for k in range(tile.shape[1]):
        upper, lower = weights[k] * tile[top, k], weights[k] * tile[bottom, k]
        top_left += upper * tile[left, k]
        top_right += upper * tile[right, k]
        bottom_left += lower * tile[left, k]
        bottom_right += lower * tile[right, k]
    out[top, left], out[top, right] = top_left, top_right
    out[bottom, left], out[bottom, right] = bottom_left, bottom_right


@inner
def _decompose(factors: Factorisation) -> None:
    """From the Gram matrix to the Cholesky factor, in place."""
    matrix, root = factors.cholesky, factors.root
    for j in range(len(matrix)):
        known = matrix[j][:j]
        excess = root[j] * root[j] * matrix[j, j] - dot(known, known)
        matrix[j, j] = inverse = 1 / sqrt(1 + maximum(excess, 0.0))
        for i in range(j + 1, len(matrix)):
            matrix[i, j] = (root[i] * root[j] * matrix[i, j] - dot(known, matrix[i])) * inverse


@inner
def _substitute(factors: Factorisation, x: LaneArray) -> None:
    """Replace `x` by root (1 + root G root)⁻¹ root x."""
    cholesky, root = factors.cholesky, factors.root
    for i in range(len(x)):
        x[i] = (root[i] * x[i] - dot(x[:i], cholesky[i])) * cholesky[i, i]
    for i in range(len(x) - 1, -1, -1):
        solution = x[i] * cholesky[i, i]
        add_multiple(x[:i], -solution, cholesky[i])
        x[i] = root[i] * solution
