"""The best fit of a model to its data."""

from dataclasses import dataclass

from pyhf_pvalues._diagnostics import in_order
from pyhf_pvalues._errors import warn
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.result import Result
from pyhf_pvalues._report.rounding import rounded
from pyhf_pvalues._report.views import Description
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The best fit of a model to its data."""

    model: str
    parameters: dict[str, float]
    deviance: float
    converged: bool

    def _describe(self) -> Description:
        notes = [("Deviance", f"{rounded(self.deviance, 5)}, counted from the saturated model")]
        return Description(
            f"Best fit: {self.model}",
            ("parameter", "value"),
            [(name, rounded(value, 5)) for name, value in self.parameters.items()],
            notes + [("Warning", each.message) for each in self.diagnostics],
            "The fit converged."
            if self.converged
            else "The fit did not converge: do not rely on it.",
        )


def fit(model: Model, *, minimizer: Minimizer | None = None) -> Fit:
    """The parameters at which D is least.

    Args:
        minimizer: A function like `scipy.optimize.minimize`, in place of the built-in one.
    """
    best = Hypothesis.of(model, Settings(minimizer=minimizer).minimizer)
    optimum = best.optimum
    if not optimum.converged:
        warn("The fit did not converge. Try other start values or bounds.")
    return Fit(
        diagnostics=in_order(best.diagnostics),
        model=model.name,
        parameters=model._space.named(optimum.point),
        deviance=optimum.deviance,
        converged=optimum.converged,
    )
