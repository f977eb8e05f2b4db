"""Models whose data are predictions: Asimov data, blinded channels, and other luminosities."""

import copy
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Constraint
from pyhf_pvalues._model.numbers import positive_array
from pyhf_pvalues._model.part import observables_matching, without

if TYPE_CHECKING:
    from pyhf_pvalues._model.model import Model

_Model = TypeVar("_Model", bound="Model")

WALL_GIVE = 1e-4
"""In events: how far below 0 a fit may leave the rate of an empty bin."""


def asimov(model: _Model, values: Mapping[str, Any]) -> _Model:
    """All data are the prediction: the Asimov data set of Cowan et al., arXiv:1007.1727."""
    everything = np.ones(model._inputs.size, bool)
    finding = "The data are Asimov data, so this is no observed result."
    return _with_prediction(
        model, model._theory.point_at(model._space, values), everything, finding
    )


def blind(model: _Model, patterns: tuple[str, ...]) -> _Model:
    """The matching data are the prediction of a background-only fit that never sees them."""
    blinded, every_channel = (observables_matching(model, each) for each in (patterns, ("*",)))
    blinded = blinded if patterns else every_channel
    null = model.bound({model.poi: (0, 0)}) if model.poi in model._space.names else model
    point = null._theory.point_at(null._space, {})
    if not np.array_equal(blinded, every_channel):
        fitted = _auxiliary_estimates(null) | _best_fit(without(null, blinded))
        point = np.clip(null._theory.point_at(null._space, fitted), *null._space.box)
    which = f"matching {', '.join(map(repr, patterns))}" if patterns else "of all channels"
    finding = f"The data {which} are blinded, so this is no observed result."
    return _with_prediction(model, point, blinded, finding)


def scale(model: _Model, factor: float) -> _Model:
    """Yields and counts grow by `factor`. Constraints, and so relative uncertainties, stay."""
    factor = float(positive_array(factor, "The factor of the luminosity", size=1)[0])
    scaled = model._with(_theory=model._theory.scaled(factor))
    is_channel = observables_matching(model, ("*",))
    return _with_data(scaled, np.where(is_channel, factor * model._measured, model._measured))


def _best_fit(model: "Model") -> dict[str, float]:
    global_fit = import_module("pyhf_pvalues._fitting.global_fit")  # which builds on this layer
    fitter, starts = global_fit.prepare(model)
    optimum = global_fit.search(fitter, model._measured, starts)
    if not optimum.converged:
        raise InputError(
            "The background-only fit to the channels that are not blinded did not converge. "
            "Try other start values or bounds."
        )
    return model._space.named(optimum.point)


def _auxiliary_estimates(model: "Model") -> dict[str, float]:
    """The best fit of each constrained parameter where nothing else measures it."""
    return {
        each.name: float(model._measured[columns[0]]) / getattr(each, "factor", 1.0)
        for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True)
        if isinstance(each, Constraint)
    }


def _with_prediction(model: _Model, point: Floats, replaced: Mask, finding: str) -> _Model:
    predicted = model._theory.predict(point[None], strict=True)[0]
    is_count = model._inputs.is_count
    for column in np.flatnonzero(replaced & is_count & (predicted < -WALL_GIVE)):
        raise InputError(
            f"The prediction for {model._inputs.label(int(column))} is {predicted[column]:g} "
            "events, which cannot be data. Choose other values, or leave it out, or use clip=True."
        )
    predicted = np.where(is_count, np.maximum(predicted, 0), predicted)
    marked = model._with(_diagnostics=(*model._diagnostics, diagnose("blinded", finding)))
    return _with_data(marked, np.where(replaced, predicted, model._measured))


def _with_data(model: _Model, measured: Floats) -> _Model:
    """The inputs get the new values too, so that the old ones are nowhere in the model."""
    inputs = []
    for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True):
        inputs.append(own := copy.copy(each))
        vars(own).update(value=measured[columns].reshape(np.shape(each.value)))
    return model._with(_inputs=InputFunction(inputs), _measured=measured)
