"""Taking the constraint terms of a workspace's parameters out of its likelihood."""

import math
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import compress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint
from pyhf_pvalues._model.numbers import positive_array

if TYPE_CHECKING:
    from pyhf_pvalues._model.model import Model

_Model = TypeVar("_Model", bound="Model")


def with_rfit_ranges(model: _Model, patterns: tuple[str, ...], width: float) -> _Model:
    """The matching Gaussian constraints give way to flat ranges of ± `width` sigma."""
    width = float(positive_array(width, "The width of an RFit range", size=1)[0])
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError("rfit needs the names of parameters, as in rfit('a', 'b*'), or '*'.")
    chosen = {name for pattern in patterns for name in _constrained(model, pattern)}
    space = model._space
    lower, upper, rfit = space.lower.copy(), space.upper.copy(), space.rfit.copy()
    for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True):
        if isinstance(each, GaussianConstraint) and each.name in chosen:
            index, centre = space.index(each.name), model._measured[columns[0]]
            floor = lower[index] if lower[index] >= 0 else -np.inf  # factors stay positive
            lower[index] = max(centre - width * float(each.sigma), floor)
            upper[index] = max(centre + width * float(each.sigma), floor)
            rfit[index] = True
    space = replace(
        space,
        start=np.where(space.fixed, space.start, np.clip(space.start, lower, upper)),
        lower=lower,
        upper=upper,
        rfit=rfit,
        has_default_bounds=space.has_default_bounds & ~rfit,
    )
    return _without_constraints(model, chosen)._with(_space=space)


def without_idle_constraints(model: _Model, others: "tuple[Model, ...]") -> _Model:
    """Drop the constraints of parameters that are mere constants in a test of these models.

    The auxiliary measurement of a fixed parameter adds a constant to D of the data but a χ² to D
    of each toy, which hides a bad fit. So the parameter counts as known, at whatever value. The
    measurement stays where it tells models apart: where one of the `others` frees the parameter or
    fixes it elsewhere, or lacks it and so is spared the cost of its pull. pyhf's placeholders, the
    fixed factors "measured" as 1 ± 1, never stay.
    """

    def is_idle(term: Constraint, measured: float) -> bool:
        if (own := model._space.fixed_value(term.name)) is None:
            return False
        is_unpulled = math.isclose(own * getattr(term, "factor", 1.0), measured)
        return (term.is_unit and term.name.endswith("]")) or all(
            space.fixed_value(term.name) == own if term.name in space.names else is_unpulled
            for space in (other._space for other in others)
        )

    names = {
        each.name
        for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True)
        if isinstance(each, Constraint) and is_idle(each, model._measured[columns[0]])
    }
    return _without_constraints(model, names) if names else model


def _without_constraints(model: _Model, names: set[str]) -> _Model:
    inputs = model._inputs.inputs
    keep = [not (isinstance(each, Constraint) and each.name in names) for each in inputs]
    return model._with(
        _theory=model._theory.without_constraints(names),
        _inputs=InputFunction(compress(inputs, keep)),
        _measured=model._measured[np.concatenate([*compress(model._inputs.columns, keep)])],
    )


def _constrained(model: "Model", pattern: str) -> list[str]:
    names = [each.name for each in model._inputs.inputs if isinstance(each, GaussianConstraint)]
    if not names:
        raise InputError(
            f"The model has no Gaussian-constrained parameter for {pattern!r} to match. "
            "An input of a theory gets its RFit range from syst=."
        )
    matches = [
        name
        for name in names
        if name == pattern or fnmatchcase(name, pattern) or name.startswith(f"{pattern}[")
    ]
    if not matches:
        raise unknown_name("Gaussian-constrained parameter", pattern, names)
    return matches
