"""A pyhf model laid out in flat arrays, without the modifiers that have no effect.

A cell is one bin of one sample in one channel. Its rate is (nominal + shifts) × norms × factors:
histosys shifts, normsys norms, and parameters that multiply it directly.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._histfactory.internals import PyhfSettings
from pyhf_pvalues._histfactory.interpolation import (
    Shapes,
    breakpoints,
    histosys_shapes,
    normsys_polynomials,
)

_PER_BIN = ("shapesys", "staterror", "shapefactor")


class Cells(NamedTuple):
    nominal: Floats
    bin: Integers
    first: Integers
    """Sample s has the cells from first[s] up to first[s + 1]. Other `first`s work alike."""
    pedestal: Floats
    """By bin: what clipping makes of the cells that are always empty."""
    clip: float
    clip_bin: float


class Shifts(NamedTuple):
    first: Integers
    """By shared parameter."""
    cell: Integers
    odd: Floats
    even: Floats
    shapes: Shapes


class Norms(NamedTuple):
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
    first: Integers
    """By cell."""
    parameter: Integers
    slot: Integers
    """The parameter's place among the shared ones, or after them among the local ones."""


class Tables(NamedTuple):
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


def tabulate(pdf: Any, settings: PyhfSettings) -> Tables:
    config = pdf.config
    nominal, first = [np.empty(0)], [0]
    bins: list[Any] = [np.empty(0)]
    shifts, norms, factors = [np.empty((4, 0))], [np.empty((4, 0))], [np.empty((2, 0))]
    for channel_bins, sample, offsets in _samples(pdf):
        data, modifiers = np.array(sample["data"], dtype=float), _last_of_each(sample["modifiers"])
        varied = {
            name: np.array([each["lo_data"], each["hi_data"]], dtype=float) - data
            for (kind, name), each in modifiers.items()
            if kind == "histosys"
        }
        live = np.flatnonzero(np.vstack([data, *varied.values()]).any(axis=0))
        cells = first[-1] + np.arange(len(live))
        for (kind, name), each in modifiers.items():
            parameter = np.full(len(live), config.par_slice(name).start)
            if kind == "histosys":
                low, high = varied[name][:, live]
                entries = np.array([parameter, cells, (high - low) / 2, (high + low) / 2])
                shifts.append(entries[:, (low != 0) | (high != 0)])
            elif kind != "normsys":
                element = offsets[kind, name] + live if kind in _PER_BIN else 0
                factors.append(np.array([cells, parameter + element]))
            elif len(live) and (each["hi"], each["lo"]) != (1, 1):
                logs = np.log([each["hi"], each["lo"]])
                norms.append(np.array([parameter[0], len(first) - 1, *logs])[:, None])
        nominal.append(data[live])
        bins.append(channel_bins[live])
        first.append(first[-1] + len(live))
    cell_bin = _indices(np.concatenate(bins))
    n_empty = len(config.samples) - np.bincount(cell_bin, minlength=config.nmaindata)
    pedestal = n_empty.astype(float) * max(settings.clip_sample, 0.0)
    clips = settings.clip_sample, settings.clip_bin
    layout = Cells(np.concatenate(nominal), cell_bin, _indices(first), pedestal, *clips)
    return _arrange(
        layout, _sorted(shifts), _sorted(norms), _sorted(factors), settings, config.npars
    )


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
    )


def _samples(pdf: Any) -> Iterator[tuple[Integers, dict[str, Any], dict[tuple[str, str], int]]]:
    """Each sample with its channel's bins, and the element at which its per-bin modifiers begin."""
    channels = {channel["name"]: channel for channel in pdf.spec["channels"]}
    used: dict[tuple[str, str], int] = {}
    for name in pdf.config.channels:
        bins = np.arange(pdf.config.nmaindata)[pdf.config.channel_slices[name]]
        samples = channels[name]["samples"]
        keys = {key for sample in samples for key in _last_of_each(sample["modifiers"])}
        # A staterror goes on through its channels; a shapefactor begins anew in each.
        offsets = {key: used.get(key, 0) * (key[0] == "staterror") for key in keys}
        used.update({key: offset + len(bins) for key, offset in offsets.items()})
        for sample in samples:
            yield bins, sample, offsets


def _last_of_each(modifiers: list[dict[str, Any]]) -> dict[tuple[str, str], Any]:
    return {(each["type"], each["name"]): each["data"] for each in modifiers}


def _sorted(blocks: list[Any]) -> Floats:
    entries = np.hstack(blocks, dtype=float)
    return entries[:, np.argsort(entries[0], kind="stable")]


def _firsts(sorted_keys: Floats, keys: Any) -> Integers:
    return _indices([*np.searchsorted(sorted_keys, keys), len(sorted_keys)])


def _indices(values: Any) -> Integers:
    return np.array(values, dtype=np.uint32)  # unsigned, so numba need not test for negative ones
