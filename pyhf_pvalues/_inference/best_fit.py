"""The best fit of a model to its data."""

from pyhf_pvalues._errors import warn
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.results import Fit
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis


def fit(model: Model, *, minimizer: Minimizer | None = None) -> Fit:
    """The parameters at which D is least.

    Args:
        minimizer: A function like `scipy.optimize.minimize`, in place of the built-in one.
    """
    optimum = Hypothesis.of(model, Settings(minimizer=minimizer).minimizer).optimum
    if not optimum.converged:
        warn("The fit did not converge. Try other start values or bounds.")
    return Fit(
        model=model.name,
        parameters=model._space.named(optimum.point),
        deviance=optimum.deviance,
        converged=optimum.converged,
    )
