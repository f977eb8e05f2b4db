"""A model with some of its channels or inputs left out."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._model.input_function import InputFunction, kind_of
from pyhf_pvalues._model.inputs import Constraint, CorrelatedGaussian, Input
from pyhf_pvalues._model.parameters import ParameterSpace, matching
from pyhf_pvalues._model.theory import Theory

if TYPE_CHECKING:
    from pyhf_pvalues._model.model import Model

_Model = TypeVar("_Model", bound="Model")

# The points at which a theory function is probed for the parameters that it uses. Fewer could miss
# one that acts only in a corner of its range; each costs a call for every parameter.
_PROBES = 64


def observables_matching(model: "Model", patterns: tuple[str, ...]) -> Mask:
    """Those of the channels or inputs with these names, in which the shell's wildcards work."""
    named = {
        name: model._inputs.named_columns[name]
        for each in model._inputs.inputs
        if not isinstance(each, Constraint)
        for name in (each.names if isinstance(each, CorrelatedGaussian) else [each.name])
    }
    chosen = np.zeros(model._inputs.size, bool)
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise InputError(f"Give names one by one, as in ('SR1', 'VR*'), not {pattern!r}.")
        if not (names := matching(pattern, named)):
            raise unknown_name("channel or input", pattern, named)
        for name in names:
            chosen[named[name]] = True
    return chosen


def without(model: _Model, left_out: Mask) -> _Model:
    """Less these observables, and the parameters and constraints that only they use."""
    if not left_out.any():
        return model
    if np.array_equal(left_out, observables_matching(model, ("*",))):
        raise InputError("That leaves no channel or input at all. Keep at least one.")
    kept = ~left_out
    theory, is_used = model._theory.part(kept) or _part_by_probing(model, kept)
    space = model._space.take(is_used)
    for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True):
        if isinstance(each, Constraint):
            kept[columns] = each.name in space.names
    inputs = InputFunction(_inputs_of(model._inputs, kept))
    return model._with(
        _theory=theory, _space=space, _inputs=inputs, _measured=model._measured[kept]
    )


class PartialTheory(Theory):
    """Some `observables` of another theory, whose other parameters stay at their `start`."""

    def __init__(self, whole: Theory, observables: Mask, parameters: Mask, start: Floats) -> None:
        self._whole, self._start = whole, start
        self._observables = np.flatnonzero(observables)
        self._parameters = np.flatnonzero(parameters)
        self.diagnostics = whole.diagnostics

    @property
    def seconds(self) -> float:
        return self._whole.seconds

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        return self._whole.predict(self._completed(points), strict=strict)[:, self._observables]

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        points, columns = self._completed(points), self._parameters[columns]
        whole = self._whole.jacobian(points, self._whole.predict(points), columns, steps)
        return whole[:, :, self._observables]

    def same_as(self, other: Theory) -> bool:
        return (
            isinstance(other, PartialTheory)
            and self._whole.same_as(other._whole)
            and np.array_equal(self._observables, other._observables)
            and np.array_equal(self._parameters, other._parameters)
        )

    def _completed(self, points: Floats) -> Floats:
        whole = np.tile(self._start, (len(points), 1))
        whole[:, self._parameters] = points
        return whole


def _part_by_probing(model: "Model", kept: Mask) -> tuple[Theory, Mask]:
    """A parameter goes if it is seen to move what is left out, and never what is kept."""
    space, theory, rng = model._space, model._theory, np.random.default_rng(0)
    points, others = _anywhere(space, rng), _anywhere(space, rng)
    is_used = np.ones(len(space.names), bool)
    with np.errstate(all="ignore"):
        before = theory.predict(points)
        for index in range(len(space.names)):
            moved = points.copy()
            moved[:, index] = others[:, index]
            changes = np.abs(theory.predict(moved) - before) > 0  # False where it is undefined
            is_used[index] = changes[:, kept].any() or not changes.any()
    return PartialTheory(theory, kept, is_used, space.start), is_used


def _anywhere(space: ParameterSpace, rng: np.random.Generator) -> Floats:
    """Points all over the ranges and near the start, as if no parameter were fixed."""
    is_point = space.lower == space.upper
    lower, upper = np.where(is_point, -np.inf, space.lower), np.where(is_point, np.inf, space.upper)
    reach = 10 * np.maximum(np.abs(space.start), 1)
    lower = np.where(np.isfinite(lower), lower, space.start - reach)
    upper = np.where(np.isfinite(upper), upper, space.start + reach)
    nearness = np.minimum(np.geomspace(0.01, 100, _PROBES), 1)[:, None]
    return space.start + nearness * (rng.uniform(lower, upper, (_PROBES, len(lower))) - space.start)


def _inputs_of(inputs: InputFunction, kept: Mask) -> Iterator[Input]:
    for each, columns in zip(inputs.inputs, inputs.columns, strict=True):
        own = kept[columns]
        if own.all():
            yield each
        elif own.any():
            if not isinstance(each, CorrelatedGaussian) or kind_of(each) is Input:
                raise InputError(f"The input {each.name!r} cannot be split. Leave out all of it.")
            # The rest of a multivariate Gaussian is one too, with its block of the covariance.
            names = [name for name, is_kept in zip(each.names, own, strict=True) if is_kept]
            covariance, syst = each.covariance[np.ix_(own, own)], np.asarray(each.syst)[own]
            yield CorrelatedGaussian(names, each.value[own], covariance, syst=syst)
