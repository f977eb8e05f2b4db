"""The input function D(x̃, x): all terms of a model, over one flat vector of observables."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._model.custom_term import CustomTerm
from pyhf_pvalues._model.inputs import (
    AsymmetricGaussian,
    Constraint,
    CorrelatedGaussian,
    Gaussian,
    Input,
    Poisson,
)
from pyhf_pvalues._model.terms import (
    AsymmetricTerm,
    CorrelatedTerm,
    Derivatives,
    GaussianTerm,
    PoissonTerm,
    Term,
)


class Layout:
    """Where each input lies among the observables. It holds none of their values."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        edges = np.cumsum([0, *(np.size(each.value) for each in inputs)])
        self.size = int(edges[-1])
        self.names = [each.name for each in inputs]
        self.columns = [np.arange(*edges[i : i + 2]) for i in range(len(inputs))]
        self.named_columns: dict[str, Integers] = {}
        """The columns behind each name. A channel wins over a parameter of the same name."""
        for each, columns in zip(inputs, self.columns, strict=True):
            if isinstance(each, CorrelatedGaussian):
                self.named_columns.update(zip(each.names, columns[:, None], strict=True))
            elif not (isinstance(each, Constraint) and each.name in self.named_columns):
                self.named_columns[each.name] = columns

    def label(self, column: int) -> str:
        """An observable's name, for messages."""
        for name, columns in self.named_columns.items():
            if column in columns:
                return f"{name!r}, bin {column - columns[0]}" if len(columns) > 1 else repr(name)
        return f"observable {column}"


class InputFunction(Layout):
    """Arrays have one column an observable, in the order of the inputs, and one row a toy."""

    def __init__(self, inputs: Iterable[Input]) -> None:
        self.inputs = tuple(inputs)
        super().__init__(self.inputs)
        self.terms = list(self._merged_terms())

    @cached_property
    def is_count(self) -> Mask:
        is_count = np.zeros(self.size, bool)
        for term, columns in self.terms:
            is_count[columns] = isinstance(term, PoissonTerm)
        return is_count

    def deviance(self, predicted: Floats, measured: Floats) -> Floats:
        """D by toy: −2 ln L, counted from the saturated model. Where undefined, it is infinite."""
        total = np.zeros(len(predicted))
        with np.errstate(all="ignore"):
            for term, columns in self.terms:
                total += term.deviance(predicted[:, columns], measured[:, columns])
        return np.where(np.isnan(total), np.inf, total)

    def table(self, predicted: Floats, measured: Floats) -> Floats:
        """D by toy and prediction, but for a constant in each toy's row."""
        total = np.zeros((len(measured), len(predicted)))
        with np.errstate(all="ignore"):
            for term, columns in self.terms:
                total += term.table(predicted[:, columns], measured[:, columns])
        return np.where(np.isnan(total), np.inf, total)

    def derivatives(self, predicted: Floats, measured: Floats, far: Mask) -> Derivatives:
        out = np.empty((3, *predicted.shape))
        for term, columns in self.terms:
            out[:, :, columns] = term.derivatives(predicted[:, columns], measured[:, columns], far)
        return Derivatives(*out)

    def whiten(self, change: Floats) -> Floats:
        """A change of the predictions, with the correlations between observables taken out."""
        correlated = [each for each in self.terms if isinstance(each[0], CorrelatedTerm)]
        out = change.copy() if correlated else change
        for term, columns in correlated:
            out[..., columns] = term.whiten(change[..., columns])
        return out

    def in_sigmas(self, change: Floats, predicted: Floats) -> Floats:
        """Changes of the one prediction `predicted`, in standard deviations."""
        width = np.empty(self.size)
        for term, columns in self.terms:
            width[columns] = term.width(predicted[None, columns])[0]
        return self.whiten(change) / width

    def from_normal(self, predicted: Floats, y: Floats, skip: Mask) -> Floats:
        """The toys that `y` stands for under the one prediction, but for the columns to `skip`."""
        out = np.empty_like(y)
        for term, all_columns in self.terms:
            columns = all_columns[~skip[all_columns]]
            truth = np.tile(predicted[columns], (len(y), 1))
            out[:, columns] = term.from_normal(truth, y[:, columns])
        return out

    def contrast(self, first: Floats, second: Floats, truth: Floats, y: Floats) -> Floats:
        """The gradient of D(first, x) − D(second, x) in standardised x, under the one `truth`."""
        out = np.empty_like(y)
        arrays = (first, second, np.broadcast_to(truth, y.shape), y)
        with np.errstate(all="ignore"):
            for term, columns in self.terms:
                out[:, columns] = term.contrast(*(array[:, columns] for array in arrays))
        return np.nan_to_num(out, posinf=0, neginf=0)

    def _merged_terms(self) -> Iterator[tuple[Term, Integers]]:
        """Inputs of one built-in kind become one term, so that their number costs nothing."""
        groups: dict[type, list[tuple[Any, Integers]]] = {}
        for each, columns in zip(self.inputs, self.columns, strict=True):
            groups.setdefault(kind_of(each), []).append((each, columns))
        for kind, members in groups.items():
            merged = np.concatenate([columns for _, columns in members])
            zeros = np.zeros(len(merged))
            if kind is Poisson:
                yield PoissonTerm(), merged
            elif kind is Gaussian:
                yield GaussianTerm(Gaussian("", zeros, _joined(members, "sigma"))), merged
            elif kind is AsymmetricGaussian:
                widths = _joined(members, "plus"), _joined(members, "minus")
                yield AsymmetricTerm(AsymmetricGaussian("", zeros, *widths)), merged
            else:
                make = CorrelatedTerm if kind is CorrelatedGaussian else CustomTerm
                yield from ((make(each), columns) for each, columns in members)


def kind_of(source: Input) -> type[Input]:
    """The built-in input whose formulae `source` uses, or Input where it has its own."""
    own = type(source)
    for kind in (Gaussian, AsymmetricGaussian, CorrelatedGaussian, Poisson):
        if (own.deviance, own.from_normal) == (kind.deviance, kind.from_normal):
            return kind
    return Input


def _joined(members: list[tuple[Any, Integers]], attribute: str) -> Floats:
    return np.concatenate([np.ravel(getattr(each, attribute)) for each, _ in members])
