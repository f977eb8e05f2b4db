"""The compiled rates of a workspace, and their derivatives."""

import math
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._compiling.decorators import compiled, inner
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._fitting.newton import Expansion, assign, fill
from pyhf_pvalues._histfactory.interpolation import histosys_shapes
from pyhf_pvalues._histfactory.tables import Norms, Tables


class Rates(NamedTuple):
    """The rates at one point, with the partial results that their derivatives need."""

    by_bin: Floats
    slope: Floats
    """Of D in each bin's rate. The caller of `differentiate` fills it in."""
    shifted: Floats
    """By cell: nominal + shifts."""
    multiplier: Floats
    """By cell: norms × factors; 0 where clipping cuts the cell off."""
    cell_rate: Floats
    cell_pull: Floats
    """By cell: the slope of D in a shift."""
    norm: Floats
    """By sample."""
    exponent: Floats
    sample_pull: Floats
    """By sample: the slope of D in the logarithm of its norm."""
    each_norm: Floats
    """By normsys entry."""
    log_slope: Floats
    bend: Floats


def allocate_rates(tables: Tables) -> Rates:
    cells = tables.cells
    sizes = [len(cells.pedestal)] * 2 + [len(cells.bin)] * 4 + [len(cells.first) - 1] * 3
    return Rates(*map(np.zeros, sizes + [len(tables.norms.sample)] * 3))


def allocate_expansion(tables: Tables, n_parameters: int) -> Expansion:
    n_bins = len(tables.cells.pedestal)
    shapes = n_parameters, n_parameters, n_bins, n_bins, (len(tables.shared), n_bins)
    gradient, diagonal, curvature, headroom, jacobian = map(np.zeros, shapes)
    places = tables.shared, tables.local, tables.local_bin, np.zeros(len(tables.local))
    return Expansion(gradient, diagonal, curvature, headroom, jacobian, *places)


@inner
def evaluate(tables: Tables, point: Floats, rates: Rates) -> None:
    cells, factors = tables.cells, tables.factors
    assign(rates.shifted, cells.nominal)
    assign(rates.by_bin, cells.pedestal)
    fill(rates.norm, 1.0)
    fill(rates.exponent, 0.0)
    for slot in range(tables.n_systematics):
        _apply_systematic(tables, slot, point[tables.shared[slot]], rates)
    for sample in range(len(rates.norm)):
        if rates.exponent[sample] != 0:
            rates.norm[sample] *= math.exp(rates.exponent[sample])
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            multiplier = rates.norm[sample]
            for entry in range(factors.first[cell], factors.first[cell + 1]):
                multiplier *= point[factors.parameter[entry]]
            rates.multiplier[cell] = multiplier
            rates.by_bin[cells.bin[cell]] += max(multiplier * rates.shifted[cell], cells.clip)
    for row in range(len(rates.by_bin)):
        rates.by_bin[row] = max(rates.by_bin[row], cells.clip_bin)


@inner
def differentiate(tables: Tables, point: Floats, rates: Rates, model: Expansion) -> None:
    """After `evaluate`: the Jacobian, and the diagonal of Σ slope × ∇²rate."""
    fill(model.diagonal, 0.0)
    fill(model.local_slope, 0.0)
    for slot in range(len(tables.shared)):
        fill(model.jacobian[slot], 0.0)
    _differentiate_factors(tables, point, rates, model)
    for slot in range(tables.n_systematics):
        index = tables.shared[slot]
        curvature = _differentiate_shifts(tables, slot, point[index], rates, model.jacobian[slot])
        curvature += _differentiate_norms(tables, slot, point[index], rates, model.jacobian[slot])
        model.diagonal[index] = curvature


@inner
def norm_polynomial(norms: Norms, entry: int, alpha: float) -> tuple[float, float, float]:
    """code4's norm for |α| < 1, with its slope and curvature."""
    value = slope = half_curvature = 0.0
    for power in range(5, -1, -1):
        value += norms.polynomial[power, entry]
        half_curvature = half_curvature * alpha + slope
        slope = slope * alpha + value
        value *= alpha
    return 1 + value, slope, 2 * half_curvature


@inner
def _apply_systematic(tables: Tables, slot: int, alpha: float, rates: Rates) -> None:
    shifts, norms = tables.shifts, tables.norms
    if shifts.first[slot] < shifts.first[slot + 1]:
        odd, even, _, _, _ = histosys_shapes(shifts.pieces, alpha)
        for entry in range(shifts.first[slot], shifts.first[slot + 1]):
            rates.shifted[shifts.cell[entry]] += odd * shifts.odd[entry] + even * shifts.even[entry]
    begin, end = norms.first[slot], norms.first[slot + 1]
    if abs(alpha) < norms.smooth_within:
        for entry in range(begin, end):  # apart from the scattering, so that it runs in vectors
            rates.each_norm[entry] = norm_polynomial(norms, entry, alpha)[0]
        for entry in range(begin, end):
            rates.norm[norms.sample[entry]] *= rates.each_norm[entry]
    else:
        logs = norms.log_high if alpha >= 0 else norms.log_low
        for entry in range(begin, end):
            rates.exponent[norms.sample[entry]] += abs(alpha) * logs[entry]


@inner
def _differentiate_factors(tables: Tables, point: Floats, rates: Rates, model: Expansion) -> None:
    """Also sets each cell's rate and pull, for the systematics."""
    cells, factors = tables.cells, tables.factors
    for sample in range(len(rates.norm)):
        rates.sample_pull[sample] = 0.0
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            row, rate = cells.bin[cell], rates.multiplier[cell] * rates.shifted[cell]
            is_live = _is_live(tables, rates, row, rate, rates.shifted[cell])
            rates.multiplier[cell] *= is_live
            rates.cell_rate[cell] = rate * is_live
            rates.cell_pull[cell] = rates.slope[row] * rates.multiplier[cell]
            rates.sample_pull[sample] += rates.slope[row] * rates.cell_rate[cell]
            for entry in range(factors.first[cell], factors.first[cell + 1]):
                slope = is_live * rates.norm[sample] * rates.shifted[cell]
                for other in range(factors.first[cell], factors.first[cell + 1]):
                    slope *= point[factors.parameter[other]] if other != entry else 1.0
                if factors.slot[entry] < len(tables.shared):
                    model.jacobian[factors.slot[entry], row] += slope
                else:
                    model.local_slope[factors.slot[entry] - len(tables.shared)] += slope


@inner
def _is_live(tables: Tables, rates: Rates, row: int, rate: float, shifted: float) -> bool:
    """Whether a cell escapes clipping. One that a factor of 0 holds on the edge may be about to."""
    clip = tables.cells.clip
    return rates.by_bin[row] > tables.cells.clip_bin and (rate > clip or rate == clip < shifted)


@inner
def _differentiate_shifts(
    tables: Tables, slot: int, alpha: float, rates: Rates, column: Floats
) -> float:
    shifts, even_pull = tables.shifts, 0.0
    if shifts.first[slot] == shifts.first[slot + 1]:
        return 0.0
    _, _, odd_slope, even_slope, even_curvature = histosys_shapes(shifts.pieces, alpha)
    for entry in range(shifts.first[slot], shifts.first[slot + 1]):
        cell = shifts.cell[entry]
        slope = odd_slope * shifts.odd[entry] + even_slope * shifts.even[entry]
        even_pull += rates.cell_pull[cell] * shifts.even[entry]
        column[tables.cells.bin[cell]] += slope * rates.multiplier[cell]
    return even_pull * even_curvature


@inner
def _differentiate_norms(
    tables: Tables, slot: int, alpha: float, rates: Rates, column: Floats
) -> float:
    norms, cells = tables.norms, tables.cells
    begin, end = norms.first[slot], norms.first[slot + 1]
    if abs(alpha) < norms.smooth_within:
        for entry in range(begin, end):
            value, slope, curvature = norm_polynomial(norms, entry, alpha)
            inverse = 1 / value
            rates.log_slope[entry], rates.bend[entry] = slope * inverse, curvature * inverse
    else:
        logs, sign = (norms.log_high, 1.0) if alpha >= 0 else (norms.log_low, -1.0)
        for entry in range(begin, end):
            rates.log_slope[entry], rates.bend[entry] = sign * logs[entry], logs[entry] ** 2
    total = 0.0
    for entry in range(begin, end):
        sample, log_slope = norms.sample[entry], rates.log_slope[entry]
        total += rates.bend[entry] * rates.sample_pull[sample]
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            column[cells.bin[cell]] += log_slope * rates.cell_rate[cell]
    return total


@compiled
def evaluate_all(tables: Tables, points: Floats, rates: Rates, out: Floats) -> None:
    for i in range(len(points)):
        evaluate(by_reference(tables), points[i], by_reference(rates))
        assign(out[i], rates.by_bin)


@compiled
def differentiate_at(tables: Tables, point: Floats, rates: Rates, model: Expansion) -> None:
    evaluate(by_reference(tables), point, by_reference(rates))
    differentiate(by_reference(tables), point, by_reference(rates), by_reference(model))
