"""A workspace laid out in flat arrays, without the modifiers that have no effect.

A cell is one bin of one sample in one channel. Its rate is (nominal + shifts) × norms × factors:
histosys shifts, normsys norms, and parameters that multiply it directly.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._histfactory.internals import PyhfSettings
from pyhf_pvalues._histfactory.interpolation import (
    Shapes,
    breakpoints,
    histosys_shapes,
    normsys_polynomials,
)
from pyhf_pvalues._histfactory.specification import PER_BIN, Sample, Specification

# A cell can reach 0 if that is within this many of its sigmas. Each that can makes fits slower.
_KINK_WITHIN = 4.0


class Cells(NamedTuple):
    """A cell is one sample's yield in one bin."""

    nominal: Floats
    bin: Integers
    first: Integers
    """Sample s has the cells from first[s] up to first[s + 1]. Other `first`s work alike."""
    pedestal: Floats
    """By bin: what clipping makes of the cells that are always empty."""
    clip: Floats
    """By cell: its least rate, or −∞."""
    clip_bin: float


class Shifts(NamedTuple):
    """The histosys entries: what each systematic adds to a cell."""

    first: Integers
    """By shared parameter."""
    cell: Integers
    odd: Floats
    even: Floats
    shapes: Shapes


class Norms(NamedTuple):
    """The normsys entries: by what each systematic scales a sample."""

    first: Integers
    """By shared parameter."""
    sample: Integers
    log_high: Floats
    log_low: Floats
    polynomial: Floats
    """By entry and power."""
    smooth_within: float
    """The polynomial holds for |α| below this; the exponentials, elsewhere."""


class Factors(NamedTuple):
    """The parameters that multiply a cell directly, such as a normfactor or a staterror."""

    first: Integers
    """By cell."""
    parameter: Integers
    slot: Integers
    """The parameter's place among the shared ones, or after them among the local ones."""


class Kinks(NamedTuple):
    """The cells that are clipped at 0, and whose shifts can take them there."""

    cell: Integers
    sigma: Floats
    """The size of its shifts, in quadrature."""
    of_cell: Integers
    """By cell: its kink, or −1."""


class Tables(NamedTuple):
    """A workspace's rates as flat arrays, which compiled code can read."""

    cells: Cells
    shifts: Shifts
    norms: Norms
    factors: Factors
    shared: Integers
    """The parameters that touch several bins, or have an interpolation. The latter come first."""
    n_systematics: int
    local: Integers
    local_bin: Integers
    breakpoints: Floats
    kinks: Kinks


class _Entries(NamedTuple):
    """The modifiers' effects, one column each."""

    shifts: Floats
    """Parameter, cell, odd and even part."""
    norms: Floats
    """Parameter, sample, and the logarithms of the high and the low factor."""
    factors: Floats
    """Cell and parameter."""


def tabulate(specification: Specification, settings: PyhfSettings) -> Tables:
    elements, n_bins = specification.first_elements(), specification.n_bins()
    first_bins = dict(zip(n_bins, np.cumsum([0, *n_bins.values()]), strict=False))
    nominal, bins, first, blocks = [], [], [0], []
    for number, sample in enumerate(specification.samples()):
        live, entries = _sample_entries(sample, number, first[-1], elements)
        nominal.append(np.array(sample.data, dtype=float)[live])
        bins.append(first_bins[sample.channel] + live)
        first.append(first[-1] + len(live))
        blocks.append(entries)
    cell_bin = _indices(np.concatenate(bins))
    n_samples = len({sample.name for sample in specification.samples()})
    n_empty = n_samples - np.bincount(cell_bin, minlength=sum(n_bins.values()))
    pedestal = n_empty.astype(float) * max(settings.clip_sample, 0.0)
    clips = np.full(len(cell_bin), settings.clip_sample), settings.clip_bin
    cells = Cells(np.concatenate(nominal), cell_bin, _indices(first), pedestal, *clips)
    n_parameters = sum(len(each.inits) for each in specification.parameters.values())
    entries = _Entries._make(map(_sorted, zip(*blocks, strict=True)))
    return _arrange(cells, *entries, settings, n_parameters)


def restricted(
    tables: Tables, settings: PyhfSettings, bins: Mask, samples: Mask, parameters: Mask
) -> Tables:
    """The tables of only these bins, with the samples and parameters that belong to them."""
    cells, shifts, norms, factors = tables[:4]
    is_kept = bins[cells.bin]
    new_bin, new_sample, new_cell, new_parameter = (
        np.cumsum(mask) - 1 for mask in (bins, samples, is_kept, parameters)
    )
    shifted, normed = (new_parameter[parameters_of(tables, each)] for each in (shifts, norms))
    multiplied = np.repeat(np.arange(len(cells.bin)), np.diff(factors.first))
    all_shifts = np.array([shifted, new_cell[shifts.cell], shifts.odd, shifts.even])
    all_norms = np.array([normed, new_sample[norms.sample], norms.log_high, norms.log_low])
    all_factors = np.array([new_cell[multiplied], new_parameter[factors.parameter]], dtype=float)
    return _arrange(
        cells._replace(
            nominal=cells.nominal[is_kept],
            bin=_indices(new_bin[cells.bin[is_kept]]),
            first=_indices(np.cumsum([0, *np.diff(cells.first)[samples]])),
            pedestal=cells.pedestal[bins],
            clip=cells.clip[is_kept],
        ),
        all_shifts[:, is_kept[shifts.cell]],
        all_norms[:, samples[norms.sample]],
        all_factors[:, is_kept[multiplied]],
        settings,
        int(parameters.sum()),
    )


def scaled(tables: Tables, factor: float) -> Tables:
    """The tables with every yield multiplied."""
    cells, shifts = tables.cells, tables.shifts
    return tables._replace(
        cells=cells._replace(
            nominal=factor * cells.nominal,
            pedestal=factor * cells.pedestal,
            clip=factor * cells.clip,
            clip_bin=factor * cells.clip_bin,
        ),
        shifts=shifts._replace(odd=factor * shifts.odd, even=factor * shifts.even),
        kinks=tables.kinks._replace(sigma=factor * tables.kinks.sigma),
    )


def with_clip(tables: Tables, clip: Floats) -> Tables:
    """The tables with these least rates of the cells."""
    cells, shifts = tables.cells._replace(clip=clip), tables.shifts
    return tables._replace(cells=cells, kinks=_kinks(cells, shifts.cell, shifts.odd, shifts.even))


def parameters_of(tables: Tables, entries: Shifts | Norms) -> Integers:
    """The parameter of each entry."""
    return np.repeat(tables.shared[: tables.n_systematics], np.diff(entries.first))


def digest(table: Any) -> bytes:
    """Equal for tables, or parts of them, that hold the same numbers."""
    is_nested = isinstance(table, tuple)
    content = b"".join(map(digest, table)) if is_nested else np.asarray(table, float).tobytes()
    return hashlib.sha256(content).digest()


def _sample_entries(
    sample: Sample, number: int, first_cell: int, elements: dict[tuple[str, str], int]
) -> tuple[Integers, _Entries]:
    """The bins in which a sample can have a yield, and its entries for their cells."""
    shapes, norms, factors = [], [], []
    for (kind, name), data in sample.modifiers.items():
        parameter = elements[sample.channel, name]
        if kind == "histosys":
            shapes.append([parameter, *data["lo_data"], *data["hi_data"]])
        elif kind != "normsys":
            factors.append((parameter, kind in PER_BIN))
        elif (data["hi"], data["lo"]) != (1, 1):
            norms.append((parameter, number, data["hi"], data["lo"]))
    nominal = np.array(sample.data, dtype=float)
    table = np.array(shapes, dtype=float).reshape(-1, 1 + 2 * len(nominal))
    low, high = (side - nominal for side in np.hsplit(table[:, 1:], 2))
    is_shifted = (low != 0) | (high != 0)
    live = np.flatnonzero((nominal != 0) | is_shifted.any(axis=0))
    rows, columns = np.nonzero(is_shifted[:, live])
    low, high = low[rows, live[columns]], high[rows, live[columns]]
    shifts = np.array([table[rows, 0], first_cell + columns, (high - low) / 2, (high + low) / 2])
    norm_entries = np.array(norms if len(live) else [], dtype=float).reshape(-1, 4).T
    norm_entries[2:] = np.log(norm_entries[2:])
    factor_entries = [
        (first_cell + cell, parameter + is_per_bin * index)
        for parameter, is_per_bin in factors
        for cell, index in enumerate(live.tolist())
    ]
    return live, _Entries(shifts, norm_entries, np.array(factor_entries, float).reshape(-1, 2).T)


def _arrange(
    cells: Cells,
    shifts: Floats,
    norms: Floats,
    factors: Floats,
    settings: PyhfSettings,
    n_parameters: int,
) -> Tables:
    """The first row of each table of entries holds what they are sorted by."""
    systematics = np.union1d(shifts[0], norms[0])
    factor_parameter = _indices(factors[1])
    touches = np.unique([factor_parameter, cells.bin[_indices(factors[0])]], axis=1)
    n_bins = np.bincount(touches[0], minlength=n_parameters)
    last_bin = np.zeros(n_parameters, int)  # a parameter with no effect is local to any bin
    last_bin[touches[0]] = touches[1]
    others = np.setdiff1d(np.arange(n_parameters), systematics)
    shared = _indices([*systematics, *others[n_bins[others] > 1]])
    local = _indices(others[n_bins[others] <= 1])
    slot = np.argsort(np.concatenate([shared, local]))
    return Tables(
        cells,
        Shifts(
            _firsts(shifts[0], systematics),
            _indices(shifts[1]),
            shifts[2].copy(),
            shifts[3].copy(),
            histosys_shapes(settings.histosys_code),
        ),
        Norms(
            _firsts(norms[0], systematics),
            _indices(norms[1]),
            norms[2].copy(),
            norms[3].copy(),
            normsys_polynomials(norms[2], norms[3]),
            smooth_within=float(settings.normsys_code == "code4"),
        ),
        Factors(
            _firsts(factors[0], np.arange(len(cells.bin))),
            factor_parameter,
            _indices(slot[factor_parameter]),
        ),
        shared,
        len(systematics),
        local,
        _indices(last_bin[local]),
        breakpoints(
            settings.histosys_code if shifts.size else "",
            settings.normsys_code if norms.size else "",
        ),
        _kinks(cells, _indices(shifts[1]), shifts[2], shifts[3]),
    )


def _kinks(cells: Cells, shifted: Integers, odd: Floats, even: Floats) -> Kinks:
    sigma = np.sqrt(np.bincount(shifted, (np.abs(odd) + np.abs(even)) ** 2, len(cells.bin)))
    has_kink = (cells.clip == 0) & (np.abs(cells.nominal) < _KINK_WITHIN * sigma)
    of_cell = np.where(has_kink, np.cumsum(has_kink) - 1, -1)
    return Kinks(_indices(np.flatnonzero(has_kink)), sigma[has_kink], of_cell)


def _sorted(blocks: tuple[Floats, ...]) -> Floats:
    entries = np.hstack(blocks)
    return entries[:, np.argsort(entries[0], kind="stable")]


def _firsts(sorted_keys: Floats, keys: Any) -> Integers:
    return _indices([*np.searchsorted(sorted_keys, keys), len(sorted_keys)])


def _indices(values: Any) -> Integers:
    return np.array(values, dtype=np.uint32)  # unsigned, so numba need not test for negative ones
