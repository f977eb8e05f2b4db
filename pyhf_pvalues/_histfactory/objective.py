"""D = −2 ln(L / L_saturated) of a workspace, and its expansion to second order, compiled.

D = Σ_bins 2 (ν − n + n ln(n / ν)) + Σ_constraints, with rates ν and counts n. A Gaussian
constraint adds ((θ − a) / σ)² for its auxiliary measurement a, and a Poisson one is like a bin.

The expansion has a row for each bin, and one for each kink that clipping makes. Where D rises with
a cell's rate, its kink is like the wall of an empty bin, so a fit's steps stop at it and follow it.
"""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, packed
from pyhf_pvalues._compiling.decorators import compiled, inlined, inner
from pyhf_pvalues._compiling.lanes import (
    LANES,
    Flags,
    LaneArray,
    Lanes,
    allocate,
    lane_of,
    maximum,
    spread,
    sqrt,
    where,
)
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._compiling.vectors import assign, dot
from pyhf_pvalues._fitting.newton import Expansion
from pyhf_pvalues._histfactory.interpolation import even_shape, odd_shape
from pyhf_pvalues._histfactory.kernel import (
    Rates,
    allocate_rates,
    back_propagate,
    differentiate,
    evaluate,
)
from pyhf_pvalues._histfactory.tables import Tables
from pyhf_pvalues._model.poisson import poisson_derivatives, poisson_deviance

# The share of a constraint's curvature that is kept where the interpolation bends D the other way.
# Less gives truer steps near a minimum, and wilder ones elsewhere.
_LEAST_CURVATURE = 0.25


class Constraints(NamedTuple):
    """The auxiliary measurements, which follow the bins among the observables."""

    parameter: Integers
    factor: Floats
    """A measurement's prediction is this times its parameter."""
    weight: Floats
    """1 / σ² for a Gaussian measurement, and 0 for a count."""
    of_parameter: Integers
    """The measurement of each parameter, or −1."""


class Objective(NamedTuple):
    """A workspace with one toy in each lane."""

    tables: Tables
    constraints: Constraints
    rates: Rates
    measured: LaneArray
    wall: LaneArray
    """One element: the curvature of D where the rate of an empty bin is negative."""
    point: LaneArray
    """For callers that have no points of their own in lanes."""
    kink_units: LaneArray
    """By kink: its row over its gap, with the sign that makes the row fall towards the kink."""


def allocate_objective(tables: Tables, constraints: Constraints) -> Objective:
    n_observables = len(tables.cells.pedestal) + len(constraints.parameter)
    sizes = n_observables, 1, len(constraints.of_parameter), len(tables.kinks.cell)
    return Objective(tables, constraints, allocate_rates(tables), *allocate(*sizes))


@inlined
def deviance(objective: Objective, point: LaneArray) -> Lanes:
    evaluate(objective.tables, point, objective.rates, 2 / objective.wall[0])
    return _sum_terms(objective, point)


@inlined
def expand(objective: Objective, point: LaneArray, far: Flags, model: Expansion) -> None:
    """Expand D about the point that `deviance` saw last."""
    rates = objective.rates
    for row in range(len(rates.by_bin)):
        rates.slope[row], model.curvature[row], model.headroom[row] = poisson_derivatives(
            rates.by_bin[row], objective.measured[row], objective.wall[0], far
        )
    model.wall[0] = objective.wall[0]
    _weigh_kinks(objective, model)
    back_propagate(objective.tables, rates)
    differentiate(objective.tables, point, rates, model)
    _differentiate_kinks(objective, point, model)
    _chain(rates.slope, model)
    _add_constraints(objective, point, far, model)


@inner
def _sum_terms(objective: Objective, point: LaneArray) -> Lanes:
    constraints, rates, total = objective.constraints, objective.rates.by_bin, 0.0
    for row in range(len(rates)):
        total += poisson_deviance(rates[row], objective.measured[row], objective.wall[0])
    auxiliary = objective.measured[len(rates) :]
    for term in range(len(auxiliary)):
        predicted = constraints.factor[term] * point[constraints.parameter[term]]
        if constraints.weight[term] > 0:
            residual = predicted - auxiliary[term]
            total += constraints.weight[term] * residual * residual
        else:
            total += poisson_deviance(predicted, auxiliary[term], objective.wall[0])
    return total


@inner
def _weigh_kinks(objective: Objective, model: Expansion) -> None:
    """A kink's row is its gap, in units in which the rounded kink has the curvature of a wall."""
    tables, rates, wall = objective.tables, objective.rates, objective.wall[0]
    for kink in range(len(rates.gap)):
        cell, sigma, gap = tables.kinks.cell[kink], tables.kinks.sigma[kink], rates.gap[kink]
        force = maximum(rates.slope[tables.cells.bin[cell]], 0.0) * rates.multiplier[cell]
        unit, distance = sqrt(maximum(force, 0.0) / (2 * sigma)), abs(gap) - sigma / wall
        row = len(rates.by_bin) + kink
        model.curvature[row] = where((unit > 0) & (distance < 0), wall, 0.0)
        model.headroom[row] = where((unit > 0) & (distance >= 0), unit * distance, math.inf)
        objective.kink_units[kink] = where(gap < 0, -unit, unit)


@inner
def _differentiate_kinks(objective: Objective, point: LaneArray, model: Expansion) -> None:
    tables, shifts = objective.tables, objective.tables.shifts
    rows = model.jacobian[:, len(objective.rates.by_bin) :]
    for slot in range(tables.n_systematics if len(objective.kink_units) else 0):
        alpha = point[tables.shared[slot]]
        odd, even = odd_shape(shifts.shapes, alpha)[1], even_shape(shifts.shapes, alpha)[1]
        for entry in range(shifts.first[slot], shifts.first[slot + 1]):
            kink = tables.kinks.of_cell[shifts.cell[entry]]
            if kink >= 0:
                slope = odd * shifts.odd[entry] + even * shifts.even[entry]
                rows[slot, kink] = objective.kink_units[kink] * slope


@inner
def _chain(slope: LaneArray, model: Expansion) -> None:
    """The chain rule: the gradient of D from its slope in each rate."""
    for slot in range(len(model.shared)):
        model.gradient[model.shared[slot]] = dot(model.jacobian[slot], slope)
    for slot in range(len(model.local)):
        model.gradient[model.local[slot]] = model.local_slope[slot] * slope[model.local_row[slot]]


@inner
def _add_constraints(objective: Objective, point: LaneArray, far: Flags, model: Expansion) -> None:
    constraints, auxiliary = (
        objective.constraints,
        objective.measured[len(objective.rates.by_bin) :],
    )
    for index in range(len(point)):
        term, slope, curvature = constraints.of_parameter[index], 0.0, 0.0
        if term >= 0 and constraints.weight[term] > 0:
            curvature = 2 * constraints.weight[term]
            slope = curvature * (point[index] - auxiliary[term])
        elif term >= 0:
            factor = constraints.factor[term]
            predicted, wall = factor * point[index], objective.wall[0]
            slope, curvature, _ = poisson_derivatives(predicted, auxiliary[term], wall, far)
            slope, curvature = factor * slope, factor * factor * curvature
        model.gradient[index] += slope
        # The interpolation's own curvature, as far as the model stays convex with it.
        bent = curvature + where(far, 0.0, model.diagonal[index])
        model.diagonal[index] = maximum(bent, _LEAST_CURVATURE * curvature)


@inner
def load(rows: Floats, lanes: LaneArray) -> None:
    """Put the first rows into the lanes."""
    for lane in range(min(LANES, len(rows))):
        assign(lane_of(lanes, lane), rows[lane])


@inner
def unload(lanes: LaneArray, rows: Floats) -> None:
    for lane in range(min(LANES, len(rows))):
        assign(rows[lane], lane_of(lanes, lane))


@compiled
def predict_all(objective: Objective, points: Floats, out: Floats) -> None:
    """The rates, then the predictions of the auxiliary measurements."""
    objective = by_reference(objective)
    constraints, point, predicted = objective.constraints, objective.point, objective.measured
    n_bins = len(objective.rates.by_bin)
    for first in range(0, len(points), LANES):
        load(points[first:], point)
        evaluate(objective.tables, point, objective.rates, spread(0.0))
        assign(predicted[:n_bins], objective.rates.by_bin)
        for term in range(len(constraints.parameter)):
            predicted[n_bins + term] = constraints.factor[term] * point[constraints.parameter[term]]
        unload(predicted, out[first:])


class Yields(NamedTuple):
    """By point, and then by cell or by bin."""

    shifted: Floats
    """A cell's nominal + shifts, before clipping."""
    multiplier: Floats
    """A cell's norms × factors."""
    rates: Floats


def yields_at(objective: Objective, points: Floats) -> Yields:
    rates = objective.rates
    parts = rates.shifted, rates.multiplier, rates.by_bin
    yields = Yields._make(np.empty((len(points), len(part))) for part in parts)
    _fill_yields(objective, packed(points), yields)
    return yields


@compiled
def _fill_yields(objective: Objective, points: Floats, out: Yields) -> None:
    objective = by_reference(objective)
    for first in range(0, len(points), LANES):
        load(points[first:], objective.point)
        evaluate(objective.tables, objective.point, objective.rates, spread(0.0))
        unload(objective.rates.shifted, out.shifted[first:])
        unload(objective.rates.multiplier, out.multiplier[first:])
        unload(objective.rates.by_bin, out.rates[first:])


@compiled
def differentiate_rates(objective: Objective, model: Expansion) -> None:
    """The Jacobian at `objective.point`."""
    objective, model = by_reference(objective), by_reference(model)
    evaluate(objective.tables, objective.point, objective.rates, spread(0.0))
    back_propagate(objective.tables, objective.rates)
    differentiate(objective.tables, objective.point, objective.rates, model)
