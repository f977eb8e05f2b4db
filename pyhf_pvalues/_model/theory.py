"""What a model asks of its theory: the predictions x̃(ξ) for the parameters ξ.

A theory also says what it can do, so that nobody needs to ask for its class.
"""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError

if TYPE_CHECKING:
    from pyhf_pvalues._fitting.lockstep import Landscape, Minima
    from pyhf_pvalues._model.model import Model
    from pyhf_pvalues._model.parameters import ParameterSpace
    from pyhf_pvalues._model.surface import Surface

_DERIVATIVE_STEP = 1e-5  # in scales: it trades the error from curvature against that from rounding


class Theory(ABC):
    """Maps points, one row of parameters each, to rows of predictions."""

    diagnostics: tuple[Diagnostic, ...] = ()
    """What users should know about results that rest on this theory."""

    is_workspace = False

    is_regular = False
    """It is smooth and defined everywhere, and its derivatives are exact. Fits can then skip their
    probes for noise, wild scales and stationary points."""

    guards_minima = False
    """Its own fit looks for other local minima, so that none need be sought from far starts."""

    releases_gil = False
    """Threads can fit toys side by side."""

    noise = 0.0
    """By how many sigmas the predictions scatter about a smooth function, as from rounding."""

    surface: "Surface | None" = None
    """If the last parameters are derived from the others: the surface that ties them together."""

    @property
    def underlying(self) -> "Theory":
        """The theory without its derived quantities."""
        return self

    @property
    @abstractmethod
    def seconds(self) -> float:
        """A rough and reproducible guess at the time of one fit, to size batches by."""

    @abstractmethod
    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        """Where the theory is undefined, the row is NaN; if `strict`, that is an error."""

    @abstractmethod
    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        """Derivatives by point, parameter in `columns` and observable.

        `steps`, by point and column, are for derivatives that have to be taken numerically.
        """

    @property
    def may_have_local_minima(self) -> bool:
        """Whether D can have more than one minimum, so that the fits of toys need checking."""
        return True

    @property
    def own_fit(self) -> "Callable[[Landscape, Floats, Floats, float], Minima] | None":
        """A faster stand-in for `descend_in_lockstep`, with the same arguments, if it has one."""
        return None

    def diagnose(self, model: "Model", fits: Floats) -> list[Diagnostic]:
        """What a result must say of this theory, given the points of the fits behind it."""
        return list(self.diagnostics)

    def part(self, observables: Mask) -> "tuple[Theory, Mask] | None":
        """The theory of only these observables, and the parameters it keeps, if it can tell."""
        return None

    def scaled(self, factor: float) -> Self:
        """The theory at `factor` times the luminosity."""
        raise InputError(
            "Only a workspace has a luminosity to scale. Change the theory and its inputs instead."
        )

    def within(self, lower: Floats, upper: Floats, scale: Floats, is_free: Mask) -> Self:
        """The theory for fits in these ranges. Only derived quantities need to know them."""
        return self

    def point_at(self, space: "ParameterSpace", values: Mapping[str, Any]) -> Floats:
        """The start values with `values` in their place, and any derived quantities in step."""
        return space.point(values)

    def with_noise(self, noise: float) -> Self:
        noisy = copy.copy(self)
        vars(noisy).update(noise=noise)
        return noisy

    def same_as(self, other: "Theory") -> bool:
        return self is other

    def without_constraints(self, names: Collection[str]) -> Self:
        """The theory less its predictions for the auxiliary measurements of these parameters."""
        raise InputError("This model has no constraint terms.")


class _Tally(threading.local):
    """How often this thread has called users' theories."""

    calls = 0


tally = _Tally()


def derivative_steps(points: Floats, scale: Floats, upper: Floats, noise: float) -> Floats:
    """By point and parameter. They are wider for a noisy theory, and turn round at a bound."""
    steps = np.maximum(max(_DERIVATIVE_STEP, 3 * noise**0.5) * scale, 1e-11 * np.abs(points))
    return np.where(points + steps > upper, -steps, steps)


def forward_differences(
    predict: Callable[[Floats], Floats],
    points: Floats,
    predicted: Floats,
    columns: Integers,
    steps: Floats,
) -> Floats:
    """A Jacobian from one call of `predict`, and one more if some steps must be turned round."""

    def slopes(rows: Integers, which: Integers, sign: int) -> Floats:
        moved, each = points[rows], (np.arange(len(rows)), columns[which])
        moved[each] += sign * steps[rows, which]
        taken = moved[each] - points[rows, columns[which]]
        with np.errstate(all="ignore"):
            return (predict(moved) - predicted[rows]) / taken[:, None]

    if steps.size == 0:
        return np.empty((*steps.shape, predicted.shape[1]))
    rows, which = np.indices(steps.shape).reshape(2, -1)
    result = slopes(rows, which, 1)
    if (undefined := ~np.isfinite(result).all(axis=1)).any():
        backward = slopes(rows[undefined], which[undefined], -1)
        result[undefined] = np.nan_to_num(backward, posinf=0, neginf=0)
    return result.reshape(*steps.shape, -1)
