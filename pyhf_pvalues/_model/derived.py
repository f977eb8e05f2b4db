"""Derived quantities as parameters: a ratio, a length, a phase or a predicted observable.

A model with the quantity f(ξ) has one more parameter v, and predicts

    x̃′(ξ, v) = x̃(Π(ξ, v)),

where Π moves ξ onto the surface f(ξ) = v (`surface.py`). So fixing v gives the hypothesis f = v
with all else profiled, just as if the model had been rewritten with v among its parameters. One
direction of ξ is redundant then. Fits keep to the surface, so they report the real parameters.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import ImpossibleDataError, InputError, unknown_name
from pyhf_pvalues._model.callable_theory import CallableTheory
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Gaussian
from pyhf_pvalues._model.parameters import Parameter, ParameterSpace
from pyhf_pvalues._model.quantities import Quantity
from pyhf_pvalues._model.surface import Surface
from pyhf_pvalues._model.theory import Theory, derivative_steps

if TYPE_CHECKING:
    from pyhf_pvalues._model.model import Model

_Model = TypeVar("_Model", bound="Model")

_PROBES = 64  # points at which a function is studied: enough to have some on each side of a cut
_SINGLE_PRECISION = 1e-6  # the noise, in sigmas, that a function in float32 is taken to have


def with_derived(
    model: _Model, name: str, function: Callable[..., Any], bounds: tuple[float, float] | None
) -> _Model:
    """The model with one more parameter, `name` = `function`(the others), as its POI."""
    space, theory = model._space, model._theory
    if not isinstance(name, str) or name in space.names:
        raise InputError(
            f"A derived quantity needs a name of its own, not {name!r}. To make a parameter the "
            "one of interest, leave out the function."
        )
    earlier = theory.surface.quantities if theory.surface else ()
    quantity, start = _study(name, function, space, earlier, theory.is_workspace)
    own = ParameterSpace.of({name: Parameter(start[-1])})
    own = own if bounds is None else own.bound({name: bounds})
    space = _joined(replace(space, start=start[:-1]), own)
    surface = Surface((*earlier, quantity), *space.box, _sizes(space), ~space.fixed)
    derived = DerivedTheory(theory.underlying, surface)
    return model._with(_theory=derived, _space=space, _poi=name)


@dataclass(frozen=True, eq=False)
class DerivedTheory(Theory):
    """A theory whose last parameters are functions of the others."""

    theory: Theory
    surface: Surface = field()

    def __post_init__(self) -> None:
        theory, is_free = self.theory, not len(self.surface.pinned)
        noise = max(theory.noise, *(each.function.noise for each in self.surface.quantities))
        vars(self).update(
            surface=replace(self.surface, noise=noise),
            noise=noise,
            diagnostics=theory.diagnostics,
            is_workspace=theory.is_workspace,
            is_regular=is_free and theory.is_regular,
            guards_minima=is_free and theory.guards_minima,
        )

    @property
    def underlying(self) -> Theory:
        return self.theory

    @property
    def seconds(self) -> float:
        if not len(self.surface.pinned):
            return self.theory.seconds
        calls = sum(each.function.seconds for each in self.surface.quantities)
        return self.theory.seconds + calls + 1e-7 * self.surface.size**2

    @property
    def may_have_local_minima(self) -> bool:
        return bool(len(self.surface.pinned)) or self.theory.may_have_local_minima

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        moved = self.surface.project(points, self.surface.every)
        is_lost = np.isnan(moved[:, 0])
        if strict and is_lost.any():
            moved[is_lost] = self._reached(self.surface, points[is_lost])
            is_lost[:] = False
        own = np.where(is_lost[:, None], points, moved)[:, : self.surface.size]
        return np.where(is_lost[:, None], np.nan, self.theory.predict(own, strict=strict))

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        """By the chain rule. It takes its own steps, as it needs more than the given columns."""
        surface, size = self.surface, self.surface.size
        moved = surface.project(points, surface.every)
        points = np.where(np.isnan(moved), points, moved)
        needed = np.union1d(columns[columns < size], surface.movable)
        steps = derivative_steps(points, surface.scale, surface.upper, self.noise)[:, needed]
        out = np.zeros((len(points), points.shape[1], predicted.shape[1]))
        out[:, needed] = self.theory.jacobian(points[:, :size], predicted, needed, steps)
        causes = np.intersect1d(needed, surface.causes)
        normals, moves, rise = surface.linearised(points, surface.every, causes)
        across = (moves * surface.scale[causes]) @ out[:, causes]
        out[:, causes] -= (normals / surface.scale[causes]).swapaxes(1, 2) @ across
        out[:, size:] = across[:, : rise.shape[1]] / rise[:, :, None]
        return out[:, columns]

    def within(self, lower: Floats, upper: Floats, scale: Floats, is_free: Mask) -> Self:
        return replace(self, surface=Surface(self.surface.quantities, lower, upper, scale, is_free))

    def point_at(self, space: ParameterSpace, values: Mapping[str, Any]) -> Floats:
        """Quantities that are given or fixed are met by moving parameters that are neither."""
        point = space.point(values)
        blank = replace(space, start=np.full(len(point), np.nan))
        is_free = np.isnan(blank.point(values)) & ~space.fixed
        lower, upper = np.where(is_free, space.box, point)
        surface = self.within(lower, upper, self.surface.scale, is_free).surface
        point = self._reached(surface, point[None])[0]
        point[surface.size :] = np.where(
            is_free[surface.size :], surface.values(point[None])[0], point[surface.size :]
        )
        return np.asarray(point)

    def diagnose(self, model: "Model", fits: Floats) -> list[Diagnostic]:
        size = self.surface.size
        space = ParameterSpace(**{key: each[:size] for key, each in _fields(model._space)})
        poi = model.poi if model.poi in space.names else None
        original = model._with(_theory=self.theory, _space=space, _poi=poi)
        return self.theory.diagnose(original, fits[:, :size])

    def with_noise(self, noise: float) -> Self:
        return replace(self, theory=self.theory.with_noise(noise))

    def same_as(self, other: Theory) -> bool:
        if other.surface is None or len(other.surface.quantities) != len(self.surface.quantities):
            return False
        pairs = zip(self.surface.quantities, other.surface.quantities, strict=True)
        is_same = all(mine.function.same_as(theirs.function) for mine, theirs in pairs)
        return is_same and self.theory.same_as(other.underlying)

    def without_constraints(self, names: Collection[str]) -> Self:
        return replace(self, theory=self.theory.without_constraints(names))

    def scaled(self, factor: float) -> Self:
        return replace(self, theory=self.theory.scaled(factor))

    def part(self, observables: Mask) -> tuple[Theory, Mask] | None:
        raise InputError("Leave out channels or inputs first, and then call with_poi.")

    def _reached(self, surface: Surface, points: Floats) -> Floats:
        """The points on the surface, by a detour if need be. Free quantities may give way."""
        moved = surface.project(points, surface.pinned)
        if (is_lost := np.isnan(moved[:, 0])).any():
            moved[is_lost] = surface.starts(points[is_lost])
        for point in points[np.isnan(moved[:, 0])]:
            wanted = (
                f"{surface.quantities[index].name} = {point[surface.size + index]:g}"
                for index in surface.pinned
            )
            raise ImpossibleDataError(
                f"No values of the free parameters were found that give {' and '.join(wanted)}. "
                "Choose a value that the function can take, widen the parameters' ranges, or "
                "start them nearer."
            )
        return moved


def _study(
    name: str,
    function: Callable[..., Any],
    space: ParameterSpace,
    earlier: tuple[Quantity, ...],
    is_workspace: bool,
) -> tuple[Quantity, Floats]:
    """The quantity, and a start at which it is defined, with its value there appended."""
    size = len(space.names) - len(earlier)
    is_offset = space.rfit[:size] & (not is_workspace)  # which a theory is not called with either
    arguments = _arguments(function, space, np.flatnonzero(~is_offset))
    offsets = np.random.default_rng(0).normal(size=(_PROBES, len(space.names))) * _sizes(space)
    probes = space.start + offsets * np.geomspace(0.03, 30, _PROBES)[:, None]
    probes = probes.clip(space.lower, space.upper)
    failures = []
    for start in (space.start, *np.where(space.fixed, space.start, probes[:4])):
        own = {
            space.names[i]: Parameter(start[i], (space.lower[i], space.upper[i])) for i in arguments
        }
        output, none = InputFunction([Gaussian(name, 0, 1)]), arguments[:0]
        try:
            adapter = CallableTheory(
                function, ParameterSpace.of(own), output, none, jacobian=None, vectorized=None
            )
            break
        except InputError as error:
            failures.append(error)
    else:
        raise InputError(
            f"The function for {name!r} must give one finite number. {failures[0]}"
        ) from failures[0]

    def evaluate(points: Floats) -> Floats:
        return adapter.predict(points[:, arguments])[:, 0]

    values = evaluate(probes)
    causes = [
        earlier[i - size].causes if i >= size else [i]
        for i in arguments
        if space.names[i] in inspect.signature(function).parameters
        or _has_effect(evaluate, probes[::3], i)
    ]
    if not causes:
        raise InputError(f"The function for {name!r} depends on none of the parameters.")
    with np.errstate(over="ignore"):
        if np.array_equal(values, values.astype(np.float32), equal_nan=True):
            adapter = adapter.with_noise(_SINGLE_PRECISION)
    period = _period(evaluate, probes, values)
    quantity = Quantity(name, adapter, arguments, np.unique(np.concatenate(causes)), period)
    return quantity, np.append(start, evaluate(start[None]))


def _arguments(function: Callable[..., Any], space: ParameterSpace, usual: Integers) -> Integers:
    """The parameters that the function names, and the `usual` ones if it takes any keyword."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(
            "A derived quantity is a function that takes parameters as keywords, such as "
            f"lambda a, b: a / b, not {function!r}."
        ) from None
    chosen = set()
    for each in listed:
        if each.kind is each.VAR_KEYWORD:
            chosen.update(usual.tolist())
        elif each.name in space.names:
            chosen.add(space.index(each.name))
        elif each.default is each.empty and each.kind is not each.VAR_POSITIONAL:
            raise unknown_name("parameter", each.name, space.names)
    return np.array(sorted(chosen), dtype=int)


def _has_effect(evaluate: Callable[[Floats], Floats], probes: Floats, column: int) -> bool:
    """Whether another value of a parameter changes the function at any of the probes."""
    changed = probes.copy()
    changed[:, column] = probes[::-1, column]
    return not np.array_equal(evaluate(changed), evaluate(probes), equal_nan=True)


def _period(evaluate: Callable[[Floats], Floats], probes: Floats, values: Floats) -> float:
    """An angle shows itself by a cut, across which it jumps by the whole range of its values."""
    probes, values = probes[np.isfinite(values)], values[np.isfinite(values)]
    if len(np.unique(values)) < 3:
        return 0.0
    extremes = [values.argmin(), values.argmax()]
    ends, sides = probes[extremes], values[extremes]
    for _ in range(60):  # bisect, towards the larger change
        middle = ends.mean(axis=0)
        (value,) = evaluate(middle[None])
        nearer = int(abs(value - sides[1]) < abs(value - sides[0]))
        ends[nearer], sides[nearer] = middle, value
    jump = float(sides[1] - sides[0])
    return jump if 0.999 < jump / np.ptp(values) < 2 else 0.0


def _sizes(space: ParameterSpace) -> Floats:
    """Rough scales, until a fit measures them."""
    width = np.where(space.lower < space.upper, space.upper - space.lower, np.inf)
    return np.minimum(np.where(space.start == 0, 1, np.abs(space.start)), width)


def _fields(space: ParameterSpace) -> list[tuple[str, Any]]:
    return [(each.name, getattr(space, each.name)) for each in fields(space)]


def _joined(first: ParameterSpace, second: ParameterSpace) -> ParameterSpace:
    arrays = {key: np.append(each, getattr(second, key)) for key, each in _fields(first)[1:]}
    return ParameterSpace(first.names + second.names, **arrays)
