"""Parameters, their ranges, and which of them are fixed."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Mask
from pyhf_pvalues._errors import InputError, unknown_name
from pyhf_pvalues._model.numbers import finite_array, finite_number


@dataclass(frozen=True)
class Parameter:
    """A parameter of a theory: where its fits start, and the range in which it floats.

    Example:
        >>> import pyhf_pvalues as pv
        >>> pv.Parameter(1, bounds=(0, None))
        Parameter(start=1.0, bounds=(0.0, inf))
    """

    start: float
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        start = finite_number(self.start, "A parameter's start value")
        lower, upper = _checked_bounds(self.bounds, "a parameter")
        if not lower <= start <= upper:
            raise InputError(
                f"The start value {start:g} lies outside the bounds ({lower:g}, {upper:g}). "
                "Start within them."
            )
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "bounds", (lower, upper))


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """All parameters of a model. A fixed parameter stays at its start value."""

    names: tuple[str, ...]
    start: Floats
    lower: Floats
    upper: Floats
    fixed: Mask
    rfit: Mask
    """The range stands for an uncertainty, and is flat."""
    has_default_bounds: Mask
    """The range is pyhf's choice: the user never set it."""

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter]) -> Self:
        rows = [(parameter.start, *parameter.bounds) for parameter in parameters.values()]
        start, lower, upper = np.array(rows, dtype=float).reshape(-1, 3).T.copy()
        return cls(
            tuple(parameters), start, lower, upper, lower == upper, *np.zeros((2, len(start)), bool)
        )

    @property
    def box(self) -> tuple[Floats, Floats]:
        """The ranges that a fit may use: a fixed parameter's has no width."""
        return (
            np.where(self.fixed, self.start, self.lower),
            np.where(self.fixed, self.start, self.upper),
        )

    def index(self, name: str) -> int:
        if name in self._indices:
            return self._indices[name]
        if elements := self.elements(name):
            raise InputError(
                f"{name!r} has one parameter for each bin, and a single one is needed. Name one of "
                f"its {len(elements)}, such as {self.names[elements[0]]!r}, or use a normfactor "
                "to scale all bins alike."
            )
        raise unknown_name("parameter", name, self.names)

    def sole_element(self, name: str) -> str:
        """The name, or that of the element if it is a vector's with only one."""
        elements = [] if name in self._indices else self.elements(name)
        return self.names[elements[0]] if len(elements) == 1 else name

    def members(self, name: str) -> list[int]:
        """The parameter of this name, or else a vector's elements, or else a pattern's matches."""
        if name in self._indices:
            return [self._indices[name]]
        if elements := self.elements(name):
            return elements
        matches = [
            index
            for index, each in enumerate(self.names)
            if matching(str(name), {each, each.rpartition("[")[0] or each})
        ]
        return matches or [self.index(name)]

    def fixed_value(self, name: str) -> float | None:
        """None for a parameter that floats."""
        index = self.index(name)
        return float(self.start[index]) if self.fixed[index] else None

    def take(self, kept: Mask) -> Self:
        """The space of only these parameters."""
        arrays = (
            self.start,
            self.lower,
            self.upper,
            self.fixed,
            self.rfit,
            self.has_default_bounds,
        )
        parts: list[Any] = [array[kept] for array in arrays]
        return type(self)(tuple(compress(self.names, kept)), *parts)

    def point(self, values: Mapping[str, Any]) -> Floats:
        """The start values, with those in `values` replaced."""
        point = self.start.copy()
        for index, value in self._settings(values):
            point[index] = value
        return point

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def fix(self, values: Mapping[str, Any]) -> Self:
        start, fixed = self.start.copy(), self.fixed.copy()
        for index, value in self._settings(values):
            if not self.lower[index] <= value <= self.upper[index]:
                raise InputError(
                    f"{self.names[index]!r} cannot be fixed at {value:g}, outside its range "
                    f"({self.lower[index]:g}, {self.upper[index]:g}). Choose a value within it, "
                    "or widen the range with bound(), --bound or, in pyhf's functions, par_bounds."
                )
            start[index], fixed[index] = value, True
        return replace(self, start=start, fixed=fixed)

    def bound(self, ranges: Mapping[str, Any]) -> Self:
        lower, upper, fixed = self.lower.copy(), self.upper.copy(), self.fixed.copy()
        start, is_default = self.start.copy(), self.has_default_bounds.copy()
        for name, bounds in ranges.items():
            members = self.members(name)
            lower[members], upper[members] = _checked_bounds(bounds, repr(name))
            fixed[members] = lower[members] == upper[members]
            is_default[members] = False
            start[members] = np.clip(start[members], lower[members], upper[members])
        return replace(
            self, start=start, lower=lower, upper=upper, fixed=fixed, has_default_bounds=is_default
        )

    def contains(self, other: "ParameterSpace") -> bool:
        """Whether every point that `other` allows is allowed here."""
        if self.names != other.names:
            return False
        (lower, upper), (other_lower, other_upper) = self.box, other.box
        return bool(np.all(lower <= other_lower) and np.all(other_upper <= upper))

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def elements(self, vector: str) -> list[int]:
        return [index for index, name in enumerate(self.names) if name.startswith(f"{vector}[")]

    def _settings(self, values: Mapping[str, Any]) -> Iterator[tuple[int, float]]:
        for name, value in values.items():
            members = self.members(name)
            numbers = finite_array(value, f"The value of {name!r}", size=len(members))
            yield from zip(members, numbers.tolist(), strict=True)


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The name itself if it is among them, or else those that it matches as a shell's pattern."""
    return [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]


def _checked_bounds(bounds: Any, owner: str) -> tuple[float, float]:
    try:
        lower, upper = (math.nan, math.nan) if isinstance(bounds, str) else bounds
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not (lower < math.inf and upper > -math.inf):
        raise InputError(f"The bounds of {owner} must be a pair (lower, upper), not {bounds!r}.")
    if lower > upper:
        raise InputError(
            f"The bounds of {owner} are the wrong way round: ({lower:g}, {upper:g}). "
            "Give the lower bound first."
        )
    return lower, upper
