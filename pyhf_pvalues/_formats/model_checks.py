"""Checks of a built `pyhf.Model` and its data, whether we built it or the user did."""

from typing import Any

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.checks import MAX_EVENTS, MAX_MAGNITUDE


def check_model(pdf: Any) -> None:
    """Check the settings, now merged with pyhf's defaults, and the prediction at the start."""
    config = pdf.config
    start = config.suggested_init()
    for name, value, (low, high) in zip(
        config.par_names, start, config.suggested_bounds(), strict=True
    ):
        if not low <= value <= high:
            fault = "the wrong way round" if low > high else f"without its initial value {value:g}"
            raise InputError(
                f"Parameter {name!r} has the bounds [{low:g}, {high:g}], {fault}. "
                "Correct its 'bounds' or 'inits'."
            )
    for name in config.auxdata_order:
        _check_constraint(name, config.param_set(name))
    rates = np.array(pyhf.tensorlib.tolist(pdf.expected_actualdata(start)))
    if (bad := _first(~np.isfinite(rates))) is not None:
        raise InputError(
            f"The expected count in {_datum_names(config)[bad]} is {rates[bad]} at the initial "
            "values. Correct the yields and modifiers of that bin."
        )


def check_data(config: Any, data: Floats) -> None:
    """Check main and auxiliary data: all are finite, and counts are not negative."""
    constraints = map(config.param_set, config.auxdata_order)
    is_count = [True] * config.nmaindata + [
        constraint.pdf_type == "poisson" for constraint in constraints for _ in constraint.auxdata
    ]
    if (bad := _first(~np.isfinite(data) | (np.array(is_count) & (data < 0)))) is not None:
        raise InputError(
            f"The observed value in {_datum_names(config)[bad]} is {data[bad]:g}. "
            f"Replace it with a finite {'count of 0 or more' if is_count[bad] else 'number'}."
        )
    if (bad := _first(data[: config.nmaindata] > MAX_EVENTS)) is not None:
        raise InputError(
            f"The observed value in {_datum_names(config)[bad]} is {data[bad]:g}, beyond the "
            f"limit of {MAX_EVENTS:g}. Correct it."
        )


def _check_constraint(name: str, constraint: Any) -> None:
    key = "factors" if constraint.pdf_type == "poisson" else "sigmas"
    values = np.asarray(getattr(constraint, key, 1.0), dtype=float).ravel()
    least = 1 / MAX_MAGNITUDE if key == "sigmas" else 0
    if (bad := _first(~(np.isfinite(values) & (values > least)))) is not None:
        raise InputError(
            f"The constraint on parameter {name!r} has {values[bad]:g} in its {key!r}. Give it a "
            "positive, finite uncertainty; to hold it constant, also set 'fixed'."
        )


def _first(mask: Mask) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def _datum_names(config: Any) -> list[str]:
    sizes = [(f"channel {name!r}, bin", config.channel_nbins[name]) for name in config.channels]
    sizes += [
        (f"the auxiliary data of {name!r}, entry", config.param_set(name).n_parameters)
        for name in config.auxdata_order
    ]
    return [f"{place} {index}" for place, size in sizes for index in range(size)]
