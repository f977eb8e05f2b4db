"""The best fit of a model to its data, with errors from the Hessian."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose, in_order
from pyhf_pvalues._errors import warn
from pyhf_pvalues._fitting.hessian import covariance
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.result import Result
from pyhf_pvalues._report.rounding import rounded
from pyhf_pvalues._report.views import Description, Row
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis

_ON_BOUND = 1e-3  # in a parameter's scale: nearer than this, the Hessian holds it fixed


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The best fit of a model to its data, as `fit` returns it."""

    model: str
    parameters: dict[str, float]
    """The value of each, by name."""
    errors: dict[str, float | None] = field(default_factory=dict)
    """From the Hessian. None for a parameter that is fixed, on its bound, or not determined."""
    pulls: dict[str, float] = field(default_factory=dict)
    """Of each constrained parameter: its shift from the auxiliary measurement, in its sigmas."""
    deviance: float
    """The least D: −2 ln L, counted from the saturated model."""
    converged: bool
    _covariance: Floats = field(default_factory=lambda: np.empty((0, 0)))
    _held: dict[str, str] = field(default_factory=dict)
    """Why these parameters have no error."""

    @cached_property
    def correlation(self) -> dict[str, dict[str, float | None]]:
        """By name and name. None where either parameter has no error."""
        sigmas = np.sqrt(np.diag(self._covariance))
        matrix = np.clip(self._covariance / np.outer(sigmas, sigmas), -1, 1)
        names = list(self.errors)
        return {name: _named(names, row) for name, row in zip(names, matrix, strict=True)}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"correlation": self.correlation}

    def _describe(self) -> Description:
        notes = [("Deviance", f"{rounded(self.deviance, 5)}, counted from the saturated model")]
        for each in self.diagnostics:
            label = "Warning" if each.is_serious else "Remark"
            notes.append((label, f"{each.message} [{each.code}]"))
        return Description(
            f"Best fit: {self.model}",
            ("parameter", "value", "error", "pull" * bool(self.pulls)),
            list(map(self._row, self.parameters)),
            notes,
            "The fit converged."
            if self.converged
            else "The fit did not converge: do not rely on it.",
        )

    def _row(self, name: str) -> Row:
        error, pull = self.errors.get(name), self.pulls.get(name)
        return (
            name,
            rounded(self.parameters[name], 5),
            self._held.get(name, "undefined") if error is None else rounded(error, 3),
            "" if pull is None else f"{round(pull, 2) + 0.0:+.2f}",
        )


def fit(model: Model, *, minimizer: Minimizer | None = None) -> Fit:
    """The parameters at which the likelihood is largest, with errors, correlations and pulls.

    The fit starts from several points, and takes the best of their minima.

    Args:
        minimizer: A function like `scipy.optimize.minimize`, in place of the built-in one.

    Example:
        >>> import pyhf_pvalues as pv
        >>> inputs = [pv.Gaussian("x", 1.0, 0.3), pv.Gaussian("y", 3.0, 0.4)]
        >>> best = pv.fit(pv.Model(lambda a, b: [a, a + b], {"a": 0, "b": 0}, inputs))
        >>> print(f"{best.parameters['b']:.2f} ± {best.errors['b']:.2f}")
        2.00 ± 0.50
        >>> round(best.correlation["a"]["b"], 2)
        -0.6
    """
    best = Hypothesis.of(model, Settings(minimizer=minimizer).minimizer)
    optimum, names = best.optimum, list(model._space.names)
    if not optimum.converged:
        warn("The fit did not converge. Try other start values or bounds.")
    matrix, held = covariance(best.fitter.landscape, model._measured, optimum.point), _held(best)
    errors = _named(names, np.sqrt(np.diag(matrix)))
    undefined = [name for name in names if errors[name] is None and name not in held]
    return Fit(
        diagnostics=in_order([*best.diagnostics, *_diagnose_errors(model, undefined)]),
        model=model.name,
        parameters=best.best_values,
        errors=errors,
        pulls=_pulls(model, optimum.predicted),
        deviance=optimum.deviance,
        converged=optimum.converged,
        _covariance=matrix,
        _held=held,
    )


def predicted_error(model: Model, observable: int) -> float:
    """The error of one prediction at the best fit, by linear propagation."""
    best = Hypothesis.of(model, None)
    landscape, point = best.fitter.landscape, best.optimum.point
    matrix = covariance(landscape, model._measured, point)
    known = np.flatnonzero(np.isfinite(np.diag(matrix)))
    if not len(known):
        return 0.0
    slopes = landscape.jacobian(point[None], best.optimum.predicted[None], known)[0, :, observable]
    return math.sqrt(max(float(slopes @ matrix[np.ix_(known, known)] @ slopes), 0))


def _named(names: list[str], values: Floats) -> dict[str, float | None]:
    pairs = zip(names, values.tolist(), strict=True)
    return {name: value if math.isfinite(value) else None for name, value in pairs}


def _held(best: Hypothesis) -> dict[str, str]:
    box, point, space = best.fitter.landscape, best.optimum.point, best.model._space
    is_on_bound = np.minimum(point - box.lower, box.upper - point) < _ON_BOUND * box.scale
    return {
        space.names[at]: "fixed" if space.fixed[at] else "on its bound"
        for at in np.flatnonzero(is_on_bound)
    }


def _pulls(model: Model, predicted: Floats) -> dict[str, float]:
    """A Poisson constraint's sigma is the root of its nominal count."""
    pulls, shift = {}, predicted - model._measured
    for each, columns in zip(model._inputs.inputs, model._inputs.columns, strict=True):
        if isinstance(each, Constraint):
            sigma = each.sigma if isinstance(each, GaussianConstraint) else each.nominal**0.5
            pulls[each.name] = float(shift[columns[0]] / sigma)
    return pulls


def _diagnose_errors(model: Model, undefined: list[str]) -> list[Diagnostic]:
    shown = ", ".join([*map(repr, undefined[:4]), *"…" * (len(undefined) > 4)])
    finding = f"D has no positive curvature in some direction, so these have no error: {shown}."
    has_ranges = any(model._space.rfit[model._space.index(name)] for name in undefined)
    remedy = "RFit ranges make the minimum flat. For errors, use interval()." * has_ranges
    return [diagnose("no-hessian", finding, remedy=remedy)] * bool(undefined)
