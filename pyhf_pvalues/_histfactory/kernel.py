"""The compiled rates of a workspace, and their derivatives.

The rate of a bin is the sum of its cells, (nominal + shifts) × norms × factors: see `tables`.
`evaluate` computes that, `back_propagate` carries the slope of D back to each cell, and
`differentiate` fills in the Jacobian. Every number is a vector with one toy in each lane.

Clipping gives a rate a kink, at which a minimum often lies and no gradient vanishes. For fits the
kink is rounded off by a parabola, `softness` of the cell's sigmas wide, which they then narrow.
"""

from typing import NamedTuple

from pyhf_pvalues._compiling.decorators import inlined, inner
from pyhf_pvalues._compiling.lanes import LaneArray, Lanes, allocate, maximum, where
from pyhf_pvalues._compiling.vectors import clear, exp
from pyhf_pvalues._fitting.newton import Expansion
from pyhf_pvalues._histfactory.interpolation import even_shape, odd_shape, polynomial, split
from pyhf_pvalues._histfactory.tables import Tables


class Rates(NamedTuple):
    """The rates at one point, with the partial results that their derivatives need."""

    by_bin: LaneArray
    slope: LaneArray
    """Of D in each bin's rate, then 0 for each kink. The caller of `back_propagate` fills it in."""
    shifted: LaneArray
    """By cell: nominal + shifts."""
    multiplier: LaneArray
    """By cell: norms × factors."""
    is_live: LaneArray
    """By cell: 1, or 0 where clipping cuts the cell off."""
    cell_rate: LaneArray
    cell_slope: LaneArray
    """By cell: the slope of D in a shift."""
    norm: LaneArray
    """By sample."""
    exponent: LaneArray
    sample_slope: LaneArray
    """By sample: the slope of D in the logarithm of its norm."""
    gap: LaneArray
    """By kink: nominal + shifts, before rounding."""
    rounding: LaneArray
    """By kink: the slope of the parabola, or 1 beyond it."""


def allocate_rates(tables: Tables) -> Rates:
    cells = tables.cells
    n_bins, n_kinks = len(cells.pedestal), len(tables.kinks.cell)
    sizes = [n_bins, n_bins + n_kinks] + [len(cells.bin)] * 5 + [len(cells.first) - 1] * 3
    return Rates(*allocate(*sizes, n_kinks, n_kinks))


@inner
def evaluate(tables: Tables, point: LaneArray, rates: Rates, softness: Lanes) -> None:
    cells = tables.cells
    for cell in range(len(cells.nominal)):
        rates.shifted[cell] = cells.nominal[cell]
    for sample in range(len(rates.norm)):
        rates.norm[sample], rates.exponent[sample] = 1.0, 0.0
    for slot in range(tables.n_systematics):
        _apply_shifts(tables, slot, point[tables.shared[slot]], rates)
        _apply_norms(tables, slot, point[tables.shared[slot]], rates)
    for sample in range(len(rates.norm) if len(tables.norms.sample) else 0):
        rates.norm[sample] *= exp(rates.exponent[sample])
    _sum_cells(tables, point, rates)
    _round_kinks(tables, rates, softness)
    for row in range(len(rates.by_bin)):
        rates.by_bin[row] = maximum(rates.by_bin[row], cells.clip_bin)


@inner
def back_propagate(tables: Tables, rates: Rates) -> None:
    """After `evaluate`: pass the slope of D on from the bins to the cells and the samples."""
    cells = tables.cells
    for sample in range(len(rates.norm)):
        total = 0.0
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            row, rate = cells.bin[cell], rates.multiplier[cell] * rates.shifted[cell]
            # A cell that a factor of 0 holds on the edge of clipping may be about to leave it.
            clip = cells.clip[cell]
            escapes = (rate > clip) | (rate == clip) & (rates.shifted[cell] > rate)
            is_live = where(escapes & (rates.by_bin[row] > cells.clip_bin), 1.0, 0.0)
            rates.is_live[cell], rates.cell_rate[cell] = is_live, is_live * rate
            rates.multiplier[cell] *= is_live
            rates.cell_slope[cell] = rates.slope[row] * rates.multiplier[cell]
            total += rates.slope[row] * rates.cell_rate[cell]
        rates.sample_slope[sample] = total
    for kink in range(len(rates.gap)):
        rates.multiplier[tables.kinks.cell[kink]] *= rates.rounding[kink]
        rates.cell_slope[tables.kinks.cell[kink]] *= rates.rounding[kink]


@inlined
def differentiate(tables: Tables, point: LaneArray, rates: Rates, model: Expansion) -> None:
    """After `back_propagate`: the Jacobian, and the diagonal of Σ slope × ∇²rate."""
    clear(model.diagonal)
    clear(model.local_slope)
    for slot in range(len(tables.shared)):
        index, column = tables.shared[slot], model.jacobian[slot]
        clear(column)
        if slot < tables.n_systematics:
            model.diagonal[index] = _differentiate_shifts(tables, slot, point[index], rates, column)
            model.diagonal[index] += _differentiate_norms(tables, slot, point[index], rates, column)
    _differentiate_factors(tables, point, rates, model)


@inner
def _apply_shifts(tables: Tables, slot: int, alpha: Lanes, rates: Rates) -> None:
    shifts = tables.shifts
    odd, even = odd_shape(shifts.shapes, alpha)[0], even_shape(shifts.shapes, alpha)[0]
    for entry in range(shifts.first[slot], shifts.first[slot + 1]):
        cell = shifts.cell[entry]
        rates.shifted[cell] = (
            rates.shifted[cell] + odd * shifts.odd[entry] + even * shifts.even[entry]
        )


@inner
def _apply_norms(tables: Tables, slot: int, alpha: Lanes, rates: Rates) -> None:
    norms = tables.norms
    inside, above, below = split(alpha, norms.smooth_within)
    for entry in range(norms.first[slot], norms.first[slot + 1]):
        sample = norms.sample[entry]
        rates.norm[sample] *= 1 + polynomial(norms.polynomial[entry], inside)[0]
        rates.exponent[sample] += above * norms.log_high[entry] + below * norms.log_low[entry]


@inner
def _sum_cells(tables: Tables, point: LaneArray, rates: Rates) -> None:
    cells, factors = tables.cells, tables.factors
    for row in range(len(rates.by_bin)):
        rates.by_bin[row] = cells.pedestal[row]
    for sample in range(len(rates.norm)):
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            multiplier = rates.norm[sample]
            for entry in range(factors.first[cell], factors.first[cell + 1]):
                multiplier *= point[factors.parameter[entry]]
            rates.multiplier[cell] = multiplier
            rate = maximum(multiplier * rates.shifted[cell], cells.clip[cell])
            rates.by_bin[cells.bin[cell]] += rate


@inner
def _round_kinks(tables: Tables, rates: Rates, softness: Lanes) -> None:
    """Within ± w / 2 of 0, max(x, 0) gives way to (x + w / 2)² / (2 w)."""
    for kink in range(len(rates.gap)):
        cell, width = tables.kinks.cell[kink], softness * tables.kinks.sigma[kink]
        gap, multiplier = rates.shifted[cell], rates.multiplier[cell]
        is_within = (abs(gap) < 0.5 * width) & (multiplier >= 0)
        slope = gap / width + 0.5
        rounded = 0.5 * width * slope * slope
        change = where(is_within, rounded - maximum(gap, 0.0), 0.0)
        rates.by_bin[tables.cells.bin[cell]] += multiplier * change
        rates.shifted[cell] = where(is_within, rounded, gap)
        rates.gap[kink], rates.rounding[kink] = gap, where(is_within, slope, 1.0)


@inner
def _differentiate_factors(
    tables: Tables, point: LaneArray, rates: Rates, model: Expansion
) -> None:
    cells, factors = tables.cells, tables.factors
    for sample in range(len(rates.norm)):
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            bare = rates.is_live[cell] * rates.norm[sample] * rates.shifted[cell]
            for entry in range(factors.first[cell], factors.first[cell + 1]):
                slope = bare  # not the rate over the factor, which may be 0
                for other in range(factors.first[cell], factors.first[cell + 1]):
                    if other != entry:
                        slope *= point[factors.parameter[other]]
                if factors.slot[entry] < len(tables.shared):
                    model.jacobian[factors.slot[entry], cells.bin[cell]] += slope
                else:
                    model.local_slope[factors.slot[entry] - len(tables.shared)] += slope


@inner
def _differentiate_shifts(
    tables: Tables, slot: int, alpha: Lanes, rates: Rates, column: LaneArray
) -> Lanes:
    shifts, even_total = tables.shifts, 0.0
    odd_slope = odd_shape(shifts.shapes, alpha)[1]
    _, even_slope, even_curvature = even_shape(shifts.shapes, alpha)
    for entry in range(shifts.first[slot], shifts.first[slot + 1]):
        cell = shifts.cell[entry]
        row, multiplier = tables.cells.bin[cell], rates.multiplier[cell]
        slope = odd_slope * shifts.odd[entry] + even_slope * shifts.even[entry]
        even_total += rates.slope[row] * multiplier * shifts.even[entry]
        column[row] += slope * multiplier
    return even_total * even_curvature


@inner
def _differentiate_norms(
    tables: Tables, slot: int, alpha: Lanes, rates: Rates, column: LaneArray
) -> Lanes:
    norms, cells, total = tables.norms, tables.cells, 0.0
    is_smooth = abs(alpha) < norms.smooth_within
    for entry in range(norms.first[slot], norms.first[slot + 1]):
        excess, slope, curvature = polynomial(norms.polynomial[entry], alpha)
        inverse = 1 / (1 + excess)
        outside = where(alpha < 0, -norms.log_low[entry], norms.log_high[entry])
        log_slope = where(is_smooth, slope * inverse, outside)
        sample = norms.sample[entry]
        total += rates.sample_slope[sample] * where(
            is_smooth, curvature * inverse, outside * outside
        )
        for cell in range(cells.first[sample], cells.first[sample + 1]):
            column[cells.bin[cell]] += log_slope * rates.cell_rate[cell]
    return total
