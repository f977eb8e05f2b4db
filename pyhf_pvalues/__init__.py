"""Exact toy p-values for pyhf workspaces and theory fits, by importance sampling."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyhf_pvalues._diagnostics import Diagnostic
    from pyhf_pvalues._errors import PValueError, PValueWarning
    from pyhf_pvalues._formats.adapter import from_pyhf
    from pyhf_pvalues._formats.signals import signals
    from pyhf_pvalues._inference.coverage import Coverage, coverage
    from pyhf_pvalues._inference.exclusion import Exclusion, exclusion
    from pyhf_pvalues._inference.expected_significance import (
        ExpectedSignificance,
        expected_significance,
    )
    from pyhf_pvalues._inference.fit import Fit, fit
    from pyhf_pvalues._inference.global_discovery import GlobalPValue, global_discovery
    from pyhf_pvalues._inference.grid import Grid, exclusion_grid
    from pyhf_pvalues._inference.interval import Interval, interval
    from pyhf_pvalues._inference.limit import Limit, upper_limit
    from pyhf_pvalues._inference.merge import merge
    from pyhf_pvalues._inference.model_independent import ModelIndependent, model_independent
    from pyhf_pvalues._inference.p_value import PValue, compare, discovery, goodness_of_fit
    from pyhf_pvalues._inference.region import Region, region
    from pyhf_pvalues._model.inputs import (
        AsymmetricGaussian,
        CorrelatedGaussian,
        Gaussian,
        Input,
        Poisson,
    )
    from pyhf_pvalues._model.model import Model
    from pyhf_pvalues._model.parameters import Parameter
    from pyhf_pvalues._runfile.run_file import load

__all__ = [
    "AsymmetricGaussian",
    "CorrelatedGaussian",
    "Coverage",
    "Diagnostic",
    "Exclusion",
    "ExpectedSignificance",
    "Fit",
    "Gaussian",
    "GlobalPValue",
    "Grid",
    "Input",
    "Interval",
    "Limit",
    "Model",
    "ModelIndependent",
    "PValue",
    "PValueError",
    "PValueWarning",
    "Parameter",
    "Poisson",
    "Region",
    "compare",
    "coverage",
    "discovery",
    "exclusion",
    "exclusion_grid",
    "expected_significance",
    "fit",
    "from_pyhf",
    "global_discovery",
    "goodness_of_fit",
    "interval",
    "load",
    "merge",
    "model_independent",
    "region",
    "signals",
    "upper_limit",
]

# Names are imported on first use: pyhf, SciPy and numba take seconds, and `--help` needs none.
_HOMES = {
    "_errors": ("PValueError", "PValueWarning"),
    "_formats.adapter": ("from_pyhf",),
    "_inference.coverage": ("Coverage", "coverage"),
    "_inference.exclusion": ("Exclusion", "exclusion"),
    "_formats.signals": ("signals",),
    "_inference.expected_significance": ("ExpectedSignificance", "expected_significance"),
    "_inference.global_discovery": ("GlobalPValue", "global_discovery"),
    "_inference.grid": ("Grid", "exclusion_grid"),
    "_inference.model_independent": ("ModelIndependent", "model_independent"),
    "_inference.fit": ("Fit", "fit"),
    "_inference.interval": ("Interval", "interval"),
    "_inference.limit": ("Limit", "upper_limit"),
    "_inference.merge": ("merge",),
    "_inference.p_value": ("PValue", "compare", "discovery", "goodness_of_fit"),
    "_inference.region": ("Region", "region"),
    "_runfile.run_file": ("load",),
    "_diagnostics": ("Diagnostic",),
    "_model.inputs": ("AsymmetricGaussian", "CorrelatedGaussian", "Gaussian", "Input", "Poisson"),
    "_model.model": ("Model",),
    "_model.parameters": ("Parameter",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("infer", "plot"):
            return import_module(f"{__name__}.{name}")
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "infer", "plot"]
