"""pyhf's inference functions, from importance-sampled toys: changing the import is all it takes.

They return bare numbers, as pyhf does. For errors, use `pyhf_pvalues.exclusion` and its kin.
"""

import importlib.util
import secrets
from functools import cache
from typing import Any

import numpy as np
import pyhf
from pyhf.infer.intervals import upper_limits as _pyhf_limits

from pyhf_pvalues._errors import InputError, unknown_name, warn
from pyhf_pvalues._formats.arguments import model_from_arguments
from pyhf_pvalues._inference import limit as _limits
from pyhf_pvalues._inference.calculator import ToyCalculator, for_bare_numbers, tensor, with_budget
from pyhf_pvalues._inference.p_value import discovery
from pyhf_pvalues._running.settings import Options

__all__ = ["ToyCalculator", "hypotest", "upper_limit"]

_FOR_TOYS_ONLY = {*Options.__optional_keys__, "ntoys", "track_progress"}
_FLAGS = ("return_tail_probs", "return_expected", "return_expected_set", "return_calculator")
_POINTS_OF_A_LIMIT = 30  # about so many values are tested, each with two hypotheses


def hypotest(
    poi_test: Any,
    data: Any,
    pdf: Any,
    init_pars: Any = None,
    par_bounds: Any = None,
    fixed_params: Any = None,
    calctype: str = "toybased",
    return_tail_probs: bool = False,
    return_expected: bool = False,
    return_expected_set: bool = False,
    return_calculator: bool = False,
    **kwargs: Any,
) -> Any:
    """As `pyhf.infer.hypotest`: CLs, or the p-value for q0, and then what the flags ask for.

    Args:
        calctype: "toybased", or "asymptotics" to hand over to pyhf.
        kwargs: `test_stat`, `ntoys`, `track_progress`, and the options of all toy tests.

    Example:
        >>> import pyhf
        >>> from pyhf_pvalues.infer import hypotest
        >>> pdf = pyhf.simplemodels.uncorrelated_background([6.0], [9.0], [3.0])
        >>> cls = hypotest(1.0, [9, *pdf.config.auxdata], pdf, rtol=0.02, seed=1)
        >>> round(float(cls), 1)
        0.2
    """
    arguments = data, pdf, init_pars, par_bounds, fixed_params
    flags = return_tail_probs, return_expected, return_expected_set, return_calculator
    if _is_asymptotic(calctype):
        return _pyhf_hypotest()(poi_test, *arguments, calctype, *flags, **_for_pyhf(kwargs))
    is_q0 = kwargs.get("test_stat") == "q0"
    if is_q0 and not any(flags):  # nothing needs the toys of a second hypothesis
        result = discovery(model_from_arguments(*arguments), **_options(kwargs, 1))
        return tensor(for_bare_numbers(result).p)

    calculator = ToyCalculator(*arguments, **kwargs)
    distributions = calculator.distributions(poi_test)
    clsb, clb, cls = calculator.pvalues(calculator.teststatistic(poi_test), *distributions)
    band = calculator.expected_pvalues(*distributions)[0 if is_q0 else 2]
    extras = [clb] if is_q0 else [clsb, clb], band[2], band, calculator
    asked = [extra for extra, flag in zip(extras, flags, strict=True) if flag]
    return (clsb if is_q0 else cls, *asked) if asked else clsb if is_q0 else cls


def upper_limit(
    data: Any,
    model: Any,
    scan: Any = None,
    level: float = 0.05,
    return_results: bool = False,
    **hypotest_kwargs: Any,
) -> Any:
    """As pyhf's `upper_limit`: the observed limit, the five expected ones, and maybe the scan.

    Without `scan`, the points are chosen for you. A limit beyond the points or the parameter's
    range comes with a warning. The flags of `hypotest` shape the results of the scan.

    Example:
        >>> import pyhf
        >>> from pyhf_pvalues.infer import upper_limit
        >>> pdf = pyhf.simplemodels.uncorrelated_background([1.0], [0.3], [0.1])
        >>> observed, expected = upper_limit([0, *pdf.config.auxdata], pdf, rtol=0.03, seed=1)
        >>> round(float(observed)), len(expected)
        (3, 5)
    """
    level = _limits.checked_level(level)
    if hypotest_kwargs.get("test_stat") == "q0":
        raise InputError("A limit needs the test_stat 'qtilde' or 'q'; 'q0' is for discovery.")
    flags = {name: hypotest_kwargs.pop(name) for name in _FLAGS if name in hypotest_kwargs}
    if scan is not None:
        found = _limits_on_grid(data, model, scan, level, hypotest_kwargs)
    elif _is_asymptotic(hypotest_kwargs.get("calctype", "toybased")):
        bounds = hypotest_kwargs.get("par_bounds") or model.config.suggested_bounds()
        found = _pyhf_limits.toms748_scan(
            *(data, model, *bounds[model.config.poi_index], level),
            from_upper_limit_fn=True,
            **_for_pyhf(hypotest_kwargs),
        )
    else:
        found = _limits_by_search(data, model, level, hypotest_kwargs)
    if not return_results:
        return found[:2]
    if any(value for name, value in flags.items() if name != "return_expected_set"):
        points, kwargs = found[2][0], hypotest_kwargs | flags
        kwargs["return_expected_set"] = True
        kwargs.pop("save", None)  # the file holds the limit
        return *found[:2], (points, [hypotest(value, data, model, **kwargs) for value in points])
    return found


@cache
def _pyhf_hypotest() -> Any:
    """From a private copy of `pyhf.infer`, since users put the function above in its place."""
    spec = pyhf.infer.__spec__
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.hypotest


def _limits_by_search(data: Any, pdf: Any, level: float, kwargs: dict[str, Any]) -> tuple[Any, ...]:
    kwargs = dict(kwargs)
    settings = [kwargs.pop(name, None) for name in ("init_pars", "par_bounds", "fixed_params")]
    model = model_from_arguments(data, pdf, *settings)
    options = _options(kwargs, 2 * _POINTS_OF_A_LIMIT)
    result = for_bare_numbers(_limits.upper_limit(model, level, **options))
    results = [(tensor(row["cls"]), [*map(tensor, row["expected"])]) for row in result.scan]
    points = [row["poi"] for row in result.scan]
    return tensor(result.limit), [*map(tensor, result.expected)], (points, results)


def _limits_on_grid(
    data: Any, pdf: Any, scan: Any, level: float, kwargs: dict[str, Any]
) -> tuple[Any, ...]:
    if np.ndim(scan) != 1 or not len(scan):
        raise InputError("scan must be a list of the values to test. Leave it out for a search.")
    if kwargs.get("save") is not None:
        raise InputError("A run file holds one test, not a grid of them. Leave out save or scan.")
    if kwargs.get("seed") is None:  # the same toys at every point make the curves smooth
        kwargs["seed"] = secrets.randbits(48)
    results = [hypotest(value, data, pdf, return_expected_set=True, **kwargs) for value in scan]
    values = np.asarray(scan, float)
    curves = np.array([[cls, *band] for cls, band in results], float)
    order = np.argsort(values)
    observed, *expected = (
        tensor(_last_accepted(values[order], each, level)) for each in curves[order].T
    )
    return observed, expected, (scan, results)


def _last_accepted(values: Any, cls: Any, level: float) -> float:
    """By linear interpolation, as in pyhf."""
    accepted = np.flatnonzero(cls >= level)
    if len(accepted) and accepted[-1] < len(cls) - 1:
        pair = [accepted[-1] + 1, accepted[-1]]
        return float(np.interp(level, cls[pair], values[pair]))
    edge = float(values[-1 if len(accepted) else 0])
    warn(f"A limit lies outside the scan, and its edge of {edge:g} stands in. Extend the scan.")
    return edge


def _is_asymptotic(calctype: str) -> bool:
    if calctype not in ("asymptotics", "toybased"):
        raise KeyError(str(unknown_name("calctype", calctype, ("asymptotics", "toybased"))))
    return calctype == "asymptotics"


def _for_pyhf(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in kwargs.items() if name not in _FOR_TOYS_ONLY}


def _options(kwargs: dict[str, Any], n_hypotheses: int) -> Options:
    """The options of a toy test, from pyhf's keywords and the package's."""
    rest: Any = {name: value for name, value in kwargs.items() if name != "calctype"}
    pyhf.infer.utils.get_test_stat(rest.pop("test_stat", "qtilde"))
    ntoys, shows = rest.pop("ntoys", None), rest.pop("track_progress", True)
    return with_budget(rest, ntoys, n_hypotheses, shows)
