"""A Model from the arguments of pyhf's inference functions, with pyhf's own exceptions."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pyhf

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.numbers import finite_array


def model_from_arguments(
    data: Any, pdf: Any, init_pars: Any, par_bounds: Any, fixed_params: Any
) -> Model:
    """The arguments are those of `pyhf.infer.hypotest`. The last three may be None."""
    if not isinstance(pdf, pyhf.Model):
        raise InputError(f"The model must be a pyhf.Model, not a {type(pdf).__name__}.")
    config = pdf.config
    if config.poi_index is None:
        raise pyhf.exceptions.UnspecifiedPOI(
            "The model has no parameter of interest. Build it with poi_name=."
        )
    if np.size(data) not in (config.nmaindata, config.nmaindata + config.nauxdata):
        raise pyhf.exceptions.InvalidPdfData(
            f"The data have {np.size(data)} values, but the model has {config.nmaindata} bins "
            f"and {config.nauxdata} auxiliary measurements."
        )
    start = _one_each(init_pars, config.suggested_init(), "init_pars")
    bounds = _one_each(par_bounds, config.suggested_bounds(), "par_bounds")
    fixed = _one_each(fixed_params, config.suggested_fixed(), "fixed_params")
    if fixed[config.poi_index]:
        raise pyhf.exceptions.InvalidModel(
            f"The parameter of interest {config.poi_name!r} is fixed. Let it float."
        )
    model = from_pyhf(_with_sound_defaults(pdf), data)
    space = model._space.bound(dict(zip(model._space.names, bounds, strict=True)))
    values = finite_array(start, "init_pars", size=len(start))
    for index in np.flatnonzero((values < space.lower) | (values > space.upper)):
        raise InputError(
            f"The initial value {values[index]:g} of {space.names[index]!r} lies outside its "
            f"bounds ({space.lower[index]:g}, {space.upper[index]:g}). Start within them."
        )
    is_fixed = np.array(fixed, dtype=bool) | (space.lower == space.upper)
    is_unchanged = (space.lower == model._space.lower) & (space.upper == model._space.upper)
    is_default = model._space.has_default_bounds & is_unchanged
    space = replace(space, start=values, fixed=is_fixed, has_default_bounds=is_default)
    return model._with(_space=space)


def _with_sound_defaults(pdf: Any) -> Any:
    """The arguments replace the model's own start and bounds, so those need not fit together."""
    start, (lower, upper) = pdf.config.suggested_init(), np.transpose(pdf.config.suggested_bounds())
    if np.all((lower <= start) & (start <= upper)):
        return pdf
    mended = copy.deepcopy(pdf)
    for group in map(mended.config.param_set, mended.config.par_order):
        pairs = zip(group.suggested_init, group.suggested_bounds, strict=True)
        group.suggested_bounds = [
            (min(value, low), max(value, high)) for value, (low, high) in pairs
        ]
    return mended


def _one_each(given: Any, suggested: list[Any], name: str) -> list[Any]:
    values = suggested if given is None or len(given) == 0 else list(given)
    if len(values) != len(suggested):
        raise InputError(
            f"{name} has {len(values)} entries, but the model has {len(suggested)} parameters."
        )
    return values
