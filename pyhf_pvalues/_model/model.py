"""The model: a theory x̃(ξ), an input function D(x̃, x) and the measured values x."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import compress
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._model.callable_theory import CallableTheory
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Constraint, CorrelatedGaussian, GaussianConstraint, Input
from pyhf_pvalues._model.numbers import finite_array, positive_array
from pyhf_pvalues._model.parameters import Parameter, ParameterSpace
from pyhf_pvalues._model.theory import Theory

_MOST_SCAN_POINTS = 10_000_000


class Model:
    """A theory with its parameters, and the measurements that it predicts. Models are immutable.

    Args:
        theory: Called with the parameters as keywords. Returns a mapping from input names to
            predictions, or a sequence in the order of `inputs`.
        parameters: A `Parameter` for each name, or a bare start value.
        inputs: The measurements.
        poi: The name of the parameter of interest.
        jacobian: Called like `theory`. Returns the derivatives, as a matrix with one row an
            observable and one column a parameter. By default they are taken numerically.
        vectorized: Whether `theory` takes one array a parameter, and returns each prediction with
            that axis first. By default this is found out, and checked against scalar calls.
        name: A label for tables.
    """

    _theory: Theory
    _space: ParameterSpace
    _inputs: InputFunction
    _measured: Floats
    _poi: str | None
    _name: str
    _scan_points = 0

    def __init__(
        self,
        theory: Callable[..., Any],
        parameters: Mapping[str, Parameter | float],
        inputs: Iterable[Input],
        *,
        poi: str | None = None,
        jacobian: Callable[..., Any] | None = None,
        vectorized: bool | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(theory) or not isinstance(parameters, Mapping):
            raise InputError(
                "Model takes a function, a mapping of its parameters to start values, and inputs. "
                "For a pyhf workspace, use from_pyhf."
            )
        own = {key: _checked_parameter(key, value) for key, value in parameters.items()}
        function = InputFunction(_checked_inputs(inputs))
        offsets, shifted = _rfit_offsets(function)
        for clash in own.keys() & offsets.keys():
            raise InputError(f"The name {clash!r} is taken by an RFit range. Rename the parameter.")
        space = ParameterSpace.of(own | offsets)
        if poi is not None:
            space.index(poi)
        adapter = CallableTheory(
            theory,
            ParameterSpace.of(own),
            function,
            np.array(shifted, dtype=int),
            jacobian=jacobian,
            vectorized=vectorized,
        )
        vars(self).update(
            _theory=adapter,
            _space=replace(space, rfit=np.arange(len(space.names)) >= len(own)),
            _inputs=function,
            _measured=np.concatenate(
                [np.ravel(each.value) for each in function.inputs], dtype=float
            ),
            _poi=poi,
            _name=name or getattr(theory, "__name__", "theory"),
        )

    @property
    def name(self) -> str:
        return self._name

    @property
    def poi(self) -> str | None:
        return self._poi

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name. The bounds of a fixed one are both its value."""
        rows = zip(self._space.names, self._space.start, *self._space.box, strict=True)
        return {name: Parameter(start, (lower, upper)) for name, start, lower, upper in rows}

    def fix(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A model with these parameters fixed at these values."""
        return self._with(_space=self._space.fix(_merged(values, more)))

    def bound(
        self,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        /,
        **more: tuple[float, float],
    ) -> Self:
        """A model in which these parameters float within (lower, upper), even if once fixed."""
        return self._with(_space=self._space.bound(_merged(ranges, more)))

    def observe(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A model with other measured values for these inputs or channels."""
        measured, named = self._measured.copy(), self._inputs.named_columns
        for name, value in _merged(values, more).items():
            if name not in named:
                raise unknown_name("input or channel", name, named)
            columns, what = named[name], f"The observed data of {name!r}"
            numbers = np.atleast_1d(finite_array(value, what))
            measured[columns] = finite_array(numbers, what, size=len(columns))
            if self._inputs.is_count[columns[0]]:
                positive_array(numbers, what, size=len(columns), zero_allowed=True)
        return self._with(_measured=measured)

    def rfit(self, *patterns: str, width: float = 1.0) -> Self:
        """A model in which Gaussian constraints give way to flat ranges of ± `width` sigma.

        The patterns are parameter names, with the shell's wildcards.
        """
        width = float(positive_array(width, "The width of an RFit range", size=1)[0])
        if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
            raise InputError("rfit needs the names of parameters, as in rfit('a', 'b*'), or '*'.")
        chosen = {name for pattern in patterns for name in self._constrained(pattern)}
        space = self._space
        lower, upper, rfit = space.lower.copy(), space.upper.copy(), space.rfit.copy()
        for each, columns in zip(self._inputs.inputs, self._inputs.columns, strict=True):
            if isinstance(each, GaussianConstraint) and each.name in chosen:
                index, centre = space.index(each.name), self._measured[columns[0]]
                floor = lower[index] if lower[index] >= 0 else -np.inf  # factors stay positive
                lower[index] = max(centre - width * float(each.sigma), floor)
                upper[index] = max(centre + width * float(each.sigma), floor)
                rfit[index] = True
        start = np.where(space.fixed, space.start, np.clip(space.start, lower, upper))
        space = replace(space, start=start, lower=lower, upper=upper, rfit=rfit)
        return self._without_constraints(chosen)._with(_space=space)

    def scan(self, n_points: int) -> Self:
        """A model whose fits, in toys too, also start from the best of `n_points` within bounds."""
        if not isinstance(n_points, Integral) or not 1 <= int(n_points) <= _MOST_SCAN_POINTS:
            raise InputError(
                f"scan needs a positive whole number of points, at most {_MOST_SCAN_POINTS:,}, "
                f"not {n_points!r}."
            )
        lower, upper = self._space.box
        if not np.any(np.isfinite(upper - lower) & (lower < upper)):
            raise InputError(
                "scan samples the parameters within their bounds, but none has two finite bounds. "
                "Give them with Parameter(start, bounds=...) or bound()."
            )
        return self._with(_scan_points=int(n_points))

    def predict(
        self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike
    ) -> dict[str, Any]:
        """The predictions x̃ by input or channel. Parameters not given are at their start values."""
        predicted = self._predict(_merged(values, more))[0]
        vectors = {each.name for each in self._inputs.inputs if np.ndim(each.value)}
        return {
            name: predicted[columns] if name in vectors else float(predicted[columns[0]])
            for name, columns in self._inputs.named_columns.items()
        }

    def deviance(
        self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike
    ) -> float:
        """D, counted from the saturated model. Parameters not given are at their start values."""
        predicted = self._predict(_merged(values, more))
        if np.any(predicted[:, self._inputs.is_count] < -1e-4):  # beyond the give of a fit's wall
            return np.inf
        return float(self._inputs.deviance(predicted, self._measured[None])[0])

    def __repr__(self) -> str:
        return (
            f"<Model {self._name!r}: {self._inputs.size} observables, "
            f"{np.sum(~self._space.fixed)} free parameters>"
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable: fix, bound and observe return new ones.")

    def _with(self, **changes: object) -> Self:
        model = copy.copy(self)
        vars(model).update(changes)
        return model

    def _diagnose(self, fits: Floats) -> list[Diagnostic]:
        """What a result must say of this model, given the points of the fits behind it."""
        return list(self._theory.diagnostics)

    def _without_constraints(self, names: set[str]) -> Self:
        inputs = self._inputs.inputs
        keep = [not (isinstance(each, Constraint) and each.name in names) for each in inputs]
        return self._with(
            _theory=self._theory.without_constraints(names),
            _inputs=InputFunction(compress(inputs, keep)),
            _measured=self._measured[np.concatenate([*compress(self._inputs.columns, keep)])],
        )

    def _without_placeholders(self) -> Self:
        """pyhf gives a bin with no yield or no uncertainty a fixed factor, "measured" as 1 ± 1.

        The data always fit that term and toys do not, so it must go wherever it does not cancel.
        """
        names = {
            each.name
            for each in self._inputs.inputs
            if isinstance(each, Constraint)
            and each.is_unit
            and each.name.endswith("]")
            and self._space.fixed[self._space.index(each.name)]
        }
        return self._without_constraints(names) if names else self

    def _predict(self, values: Mapping[str, Any]) -> Floats:
        return self._theory.predict(self._space.point(values)[None], strict=True)

    def _constrained(self, pattern: str) -> list[str]:
        names = [each.name for each in self._inputs.inputs if isinstance(each, GaussianConstraint)]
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


def assemble(
    theory: Theory,
    space: ParameterSpace,
    inputs: InputFunction,
    measured: Floats,
    *,
    poi: str | None,
    name: str,
) -> Model:
    """A model from an adapter's ready parts."""
    return Model.__new__(Model)._with(
        _theory=theory, _space=space, _inputs=inputs, _measured=measured, _poi=poi, _name=name
    )


def _merged(values: Mapping[str, Any] | None, more: Mapping[str, Any]) -> dict[str, Any]:
    if values is not None and not isinstance(values, Mapping):
        raise InputError(f"Give values by name, as keywords or a mapping, not as {values!r}.")
    return {**(values or {}), **more}


def _checked_parameter(name: object, value: Parameter | float) -> Parameter:
    if not isinstance(name, str):
        raise InputError(f"The names of parameters must be strings, not {name!r}.")
    try:
        return value if isinstance(value, Parameter) else Parameter(value)
    except InputError:
        raise InputError(
            f"The parameter {name!r} needs a finite start value or a "
            f"Parameter(start, bounds=(lower, upper)), not {value!r}."
        ) from None


def _checked_inputs(inputs: Iterable[Input]) -> list[Input]:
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


def _rfit_offsets(inputs: InputFunction) -> tuple[dict[str, Parameter], list[int]]:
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
