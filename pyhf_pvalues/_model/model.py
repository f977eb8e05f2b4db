"""The model: a theory x̃(ξ), an input function D(x̃, x) and the measured values x."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._model import constraints, expected_data, part
from pyhf_pvalues._model.callable_theory import CallableTheory
from pyhf_pvalues._model.declarations import checked_inputs, checked_parameter, rfit_offsets
from pyhf_pvalues._model.derived import with_derived
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._model.numbers import finite_array, positive_array
from pyhf_pvalues._model.parameters import Parameter, ParameterSpace
from pyhf_pvalues._model.theory import Theory

_MOST_SCAN_POINTS = 10_000_000


class Model:
    """A theory with its parameters, and the measurements that it predicts.

    Together they give the deviance D: −2 ln L, counted from the saturated model. For a workspace,
    `from_pyhf` makes the model. Models are immutable: methods return new ones, and so chain. Those
    that take values by name take a mapping, keywords or both.

    Args:
        theory: Called with the parameters as keywords, far from their starts too. Returns a
            mapping from input names to predictions, or a sequence in the order of `inputs`. Where
            it raises or returns NaN, fits step back.
        parameters: A `Parameter` for each name, or a bare start value.
        inputs: The measurements, such as `Gaussian` and `Poisson`.
        poi: The name of the parameter of interest.
        jacobian: Called like `theory`. Returns the derivatives, as a matrix with one row an
            observable and one column a parameter. By default they are taken numerically.
        vectorized: Whether `theory` takes one array a parameter, and returns each prediction with
            that axis first, which is far faster. By default this is found out.
        name: A label for tables.

    Example:
        The examples of the methods use these two models.

        >>> import pyhf_pvalues as pv
        >>> inputs = [pv.Gaussian("x", 3.0, 1.0), pv.Gaussian("y", 6.0, 0.5)]
        >>> model = pv.Model(lambda a, b: {"x": a, "y": a * b}, {"a": 1, "b": 1}, inputs, poi="a")
        >>> workspace = pv.from_pyhf("examples/demo_workspace.json")
    """

    _theory: Theory
    _space: ParameterSpace
    _inputs: InputFunction
    _measured: Floats
    _poi: str | None
    _name: str
    _scan_points = 0
    _diagnostics: tuple[Diagnostic, ...] = ()
    """Those that all its results carry, whatever their fits."""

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
        own = {key: checked_parameter(key, value) for key, value in parameters.items()}
        function = InputFunction(checked_inputs(inputs))
        offsets, shifted = rfit_offsets(function)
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
            _name=name or getattr(theory, "__name__", "theory").replace("<lambda>", "theory"),
        )

    @property
    def name(self) -> str:
        """The label that tables show."""
        return self._name

    @property
    def poi(self) -> str | None:
        """The name of the parameter of interest, if there is one."""
        return self._poi

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name. The bounds of a fixed one are both its value."""
        rows = zip(self._space.names, self._space.start, *self._space.box, strict=True)
        return {name: Parameter(start, (lower, upper)) for name, start, lower, upper in rows}

    def fix(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A model with these parameters fixed at these values. Names may be shell patterns.

        >>> workspace.fix({"jet_*": 0}, mu=1)
        <Model 'demo_workspace.json': 50 observables, 32 free parameters>
        """
        return self._with(_space=self._space.fix(_merged(values, more)))

    def bound(
        self,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        /,
        **more: tuple[float, float],
    ) -> Self:
        """A model in which these parameters float within (lower, upper), even if once fixed.

        >>> workspace.bound(mu=(0, 50)).parameters["mu"].bounds
        (0.0, 50.0)
        """
        return self._with(_space=self._space.bound(_merged(ranges, more)))

    def observe(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A model with other measured values for these inputs, channels or constraints.

        >>> model.observe(x=1, y=2).deviance(a=1, b=2)
        0.0
        """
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
        """A workspace whose matching Gaussian constraints become flat ranges of ± `width` sigma.

        >>> workspace.rfit("*_pdf").parameters["top_pdf"].bounds
        (-1.0, 1.0)
        """
        return constraints.with_rfit_ranges(self, patterns, width)

    def with_poi(
        self,
        name: str,
        function: Callable[..., Any] | None = None,
        bounds: tuple[float, float] | None = None,
    ) -> Self:
        """A model with another parameter of interest, within `bounds` if they are given.

        With `function`, which is called like the theory, it is a new quantity derived from the
        parameters: a ratio, a length, a predicted observable.

        >>> round(pv.fit(model.with_poi("sum", lambda a, b: a + b)).parameters["sum"], 2)
        5.0
        """
        if function is not None:
            return with_derived(self, name, function, bounds)
        name = self._space.sole_element(name)
        self._space.index(name)
        model = self._with(_poi=name)
        return model if bounds is None else model.bound({name: bounds})

    def asimov(self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike) -> Self:
        """A model whose data, auxiliary ones too, are the prediction at these values.

        Parameters not given are at their start values. Nothing of the observed data remains.

        >>> round(pv.fit(workspace.asimov(mu=2)).parameters["mu"], 2)
        2.0
        """
        return expected_data.asimov(self, _merged(values, more))

    def without(self, *patterns: str) -> Self:
        """A model without the matching channels or inputs, and the parameters that only they use.

        >>> list(model.without("y").parameters)
        ['a']
        """
        return part.without(self, part.observables_matching(self, patterns))

    def blind(self, *patterns: str) -> Self:
        """A model whose matching channels hold the prediction of a background-only fit to the rest.

        Their own data are never read. With no pattern, all channels hold the background as it is
        at the start values. Auxiliary data stay as observed.

        >>> round(pv.fit(workspace.blind("SR_*")).parameters["mu"], 2)
        0.0
        """
        return expected_data.blind(self, patterns)

    def scale(self, factor: float) -> Self:
        """A workspace at `factor` times the luminosity, with the same relative uncertainties.

        >>> workspace.scale(2).predict()["CR_wjets"].round(1).tolist()
        [123.4, 39.0]
        """
        return expected_data.scale(self, factor)

    def scan(self, n_points: int) -> Self:
        """A model whose fits, in toys too, also start from the best of `n_points` within bounds.

        That helps a theory with many local minima.

        >>> round(pv.fit(model.bound(a=(-9, 9), b=(-9, 9)).scan(500)).parameters["b"], 2)
        2.0
        """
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
        """The predictions by input or channel. Parameters not given are at their start values.

        >>> model.predict(a=2, b=4)
        {'x': 2.0, 'y': 8.0}
        """
        predicted = self._predict(_merged(values, more))[0]
        vectors = {each.name for each in self._inputs.inputs if np.ndim(each.value)}
        return {
            name: predicted[columns] if name in vectors else float(predicted[columns[0]])
            for name, columns in self._inputs.named_columns.items()
        }

    def deviance(
        self, values: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike
    ) -> float:
        """D, counted from the saturated model. Parameters not given are at their start values.

        >>> model.deviance(a=2, b=4)
        17.0
        """
        predicted = self._predict(_merged(values, more))
        if np.any(predicted[:, self._inputs.is_count] < -expected_data.WALL_GIVE):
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
        return [*self._diagnostics, *self._theory.diagnose(self, np.atleast_2d(fits))]

    def _without_placeholders(self, *others: "Model") -> Self:
        """For a test in which constraints do not cancel: less those of its fixed parameters."""
        return constraints.without_idle_constraints(self, others)

    def _predict(self, values: Mapping[str, Any]) -> Floats:
        return self._theory.predict(self._theory.point_at(self._space, values)[None], strict=True)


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
