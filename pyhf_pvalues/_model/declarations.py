"""The parameters and inputs that a user declares for a `Model`: checks, and the RFit ranges."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import CorrelatedGaussian, Input
from pyhf_pvalues._model.parameters import Parameter


def checked_parameter(name: object, value: Parameter | float) -> Parameter:
    if not isinstance(name, str):
        raise InputError(f"The names of parameters must be strings, not {name!r}.")
    try:
        return value if isinstance(value, Parameter) else Parameter(value)
    except InputError:
        raise InputError(
            f"The parameter {name!r} needs a finite start value or a "
            f"Parameter(start, bounds=(lower, upper)), not {value!r}."
        ) from None


def checked_inputs(inputs: Iterable[Input]) -> list[Input]:
    listed = list(inputs) if isinstance(inputs, Iterable) else [inputs]
    if not listed or not all(isinstance(each, Input) for each in listed):
        raise InputError("inputs must be a list of measurements, such as [Gaussian('x', 1, 0.1)].")
    names: Counter[str] = Counter()
    for each in listed:
        if not (hasattr(each, "name") and hasattr(each, "value")):
            raise InputError(
                f"{type(each).__name__} has no name or no value. "
                "Call super().__init__(name, value) in its __init__."
            )
        names.update(each.names if isinstance(each, CorrelatedGaussian) else [each.name])
    for name, count in names.items():
        if count > 1:
            raise InputError(f"{count} inputs are named {name!r}. Give each a name of its own.")
    return listed


def rfit_offsets(inputs: InputFunction) -> tuple[dict[str, Parameter], list[int]]:
    """The parameters that RFit ranges add, and the observable that each is added to."""
    syst = np.concatenate([np.full(np.size(each.value), each.syst) for each in inputs.inputs])
    vectors = {each.name for each in inputs.inputs if np.ndim(each.value)}
    offsets, shifted = {}, []
    for name, columns in inputs.named_columns.items():
        for element, column in enumerate(columns.tolist()):
            if syst[column] > 0:
                key = f"{name}_syst[{element}]" if name in vectors else f"{name}_syst"
                offsets[key] = Parameter(0, (-syst[column], syst[column]))
                shifted.append(column)
    return offsets, shifted
