"""The joint data of two models, so that one toy can be fitted with both.

The models must have the same measurements, but may differ in their constraint terms: two
workspaces each have systematics of their own. The joint data hold every term of either. A model
fits exactly those that it lacks, as if it had a free parameter for each.
"""

from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint, Input
from pyhf_pvalues._model.model import Model


class ModelView(NamedTuple):
    """A model's observables are offset + scale × these columns of the joint ones."""

    columns: Integers
    offset: Floats
    scale: Floats

    def own(self, joint: Floats) -> Floats:
        return self.offset + self.scale * joint[..., self.columns]

    def embed(self, own: Floats, rest: Floats) -> Floats:
        """Joint observables, with those that the model lacks taken from `rest`."""
        joint = np.array(np.broadcast_to(rest, (*own.shape[:-1], rest.shape[-1])))
        joint[..., self.columns] = (own - self.offset) / self.scale
        return joint


class JointData(NamedTuple):
    """All terms of two models, with their measured values, and how each model reads them."""

    inputs: InputFunction
    measured: Floats
    nominal: Floats
    """Where a model that lacks a constraint term generates it."""
    null: ModelView
    alternative: ModelView | None
    """None for the saturated model, which lacks every term."""


def join(null: Model, alternative: Model | None) -> JointData:
    """Match the terms of two models by name. Raises an InputError where their data differ."""
    size = null._inputs.size
    whole = ModelView(np.arange(size), np.zeros(size), np.ones(size))
    if alternative is None or (
        alternative._inputs is null._inputs
        and np.array_equal(alternative._measured, null._measured)
    ):
        other = None if alternative is None else whole
        return JointData(null._inputs, null._measured, null._measured, whole, other)

    known, others = _by_key(null), _by_key(alternative)
    for _, name in sorted(key for key in known.keys() ^ others.keys() if key[0] == "data"):
        raise InputError(
            f"Only one of the two models has the input or channel {name!r}. "
            "They can be compared only on the same data: give both the same inputs."
        )
    inputs, measured, nominal = list(null._inputs.inputs), [*null._measured], [*null._measured]
    view = ModelView(*(np.full(alternative._inputs.size, fill) for fill in (0, 0.0, 1.0)))
    for key, (term, columns) in others.items():
        values = alternative._measured[columns]
        if key in known:
            twin, places = known[key]
            if isinstance(term, GaussianConstraint) and isinstance(twin, GaussianConstraint):
                view.scale[columns] = term.sigma / twin.sigma
                view.offset[columns] = term.nominal - view.scale[columns] * twin.nominal
            else:
                _require_same_errors(twin, term)
            _require_same_data(term.name, null._measured[places], values, view, columns)
        else:
            assert isinstance(term, Constraint)
            places = np.array([len(measured)])
            inputs.append(term)
            measured.append(values[0])
            nominal.append(term.nominal)
        view.columns[columns] = places
    return JointData(InputFunction(inputs), np.array(measured), np.array(nominal), whole, view)


def is_nested(null: Model, alternative: Model) -> bool:
    """Whether the null is the alternative with some parameters fixed or narrowed."""
    return null._theory.same_as(alternative._theory) and alternative._space.contains(null._space)


def _by_key(model: Model) -> dict[tuple[str, str], tuple[Input, Integers]]:
    """The inputs and their columns, under keys that two models share where they share the term."""

    def kind(term: Input) -> str:
        if isinstance(term, GaussianConstraint):
            return "normal"
        return f"count of {term.nominal:.10g}" if isinstance(term, Constraint) else "data"

    pairs = zip(model._inputs.inputs, model._inputs.columns, strict=True)
    return {(kind(term), term.name): (term, columns) for term, columns in pairs}


def _require_same_data(
    name: str, joint: Floats, own: Floats, view: ModelView, columns: Integers
) -> None:
    if not np.allclose(view.offset[columns] + view.scale[columns] * joint, own, 1e-12, 1e-300):
        raise InputError(
            f"The two models differ in the observed data of {name!r}. They can be compared only "
            "on the same data: set them alike, with observe() or --observed."
        )


def _require_same_errors(first: Input, second: Input) -> None:
    """Judged by the toys that they make, which covers users' own inputs too."""
    if first is second:
        return
    if np.size(first.value) == np.size(second.value):
        size = np.size(first.value)
        predicted, y = np.ravel(first.value).astype(float), np.linspace(1, 2, size) * [[-1], [1]]
        toys = [
            InputFunction([each]).from_normal(predicted, y, np.zeros(size, bool)) - predicted
            for each in (first, second)
        ]
        if np.allclose(toys[0], toys[1], rtol=1e-6, atol=0):
            return
    raise InputError(
        f"The two models differ in the size or the errors of {first.name!r}. They can be compared "
        "only on the same data: give both the same inputs."
    )
