"""What the tests return."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

from pyhf_pvalues._report import descriptions
from pyhf_pvalues._report.characters import encoding_of
from pyhf_pvalues._report.views import Description, as_html, as_text
from pyhf_pvalues._sampling.estimator import Toys, significance

Band = tuple[float, ...]
"""Five values, from −2σ to +2σ."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    def to_dict(self) -> dict[str, Any]:
        """All fields but the toys, ready for strict JSON: what is not finite becomes None."""
        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        return {name: _strict(getattr(self, name)) for name in names if name != "toys"}

    def __repr__(self) -> str:
        """The table, in characters that `print` can write."""
        return as_text(self._describe(), encoding_of(sys.stdout))

    def _repr_html_(self) -> str:
        return as_html(self._describe())

    @abstractmethod
    def _describe(self) -> Description: ...


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The best fit of a model to its data."""

    model: str
    parameters: dict[str, float]
    deviance: float
    converged: bool

    def _describe(self) -> Description:
        return descriptions.of_fit(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ToyResult(Result):
    """What every toy test reports about its run."""

    test: str
    """The name of its command, such as "discovery" or "upper-limit"."""
    model: str
    method: str
    rtol: float
    seed: int
    n_toys: int
    """Every evaluation of the statistic, pilot included."""
    n_failed: int
    n_calls: int
    """Of a user's theory function, for toys."""
    precise: bool
    """The goal `rtol` was reached, and the error can be trusted."""
    warnings: tuple[str, ...]
    _fingerprint: str
    _seeds: tuple[int, ...]
    """Of all runs that were merged into this one."""
    _doubts: tuple[str, ...] = ()
    """The warnings that keep the result from being precise, whatever the number of toys."""
    _notes: tuple[str, ...] = ()
    """Those that leave it precise."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PValue(ToyResult):
    """The probability under the null that the statistic reaches `threshold`."""

    statistic: float
    threshold: float
    """The observed statistic, unless another was asked for."""
    log_p: float
    relative_error: float
    is_upper_bound: bool
    """No toy reached the threshold, and p is a bound at 95% confidence."""
    p: float = field(init=False)
    p_error: float = field(init=False)
    significance: float = field(init=False)
    significance_two_sided: float = field(init=False)
    p_asymptotic: float | None
    significance_asymptotic: float | None
    dof: int | None
    generated_at: dict[str, float]
    toys: Toys
    _wilks_share: float | None
    """The asymptotic p is this times the χ² tail."""

    def __post_init__(self) -> None:
        vars(self).update(
            p=math.exp(self.log_p),
            p_error=math.exp(self.log_p) * self.relative_error,
            significance=significance(self.log_p),
            significance_two_sided=abs(significance(self.log_p - math.log(2))),
        )

    def _describe(self) -> Description:
        return descriptions.of_p_value(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exclusion(ToyResult):
    """CLs at one value of the parameter of interest."""

    poi: str
    poi_test: float
    statistic: float
    cls: float
    cls_error: float
    clsb: float
    clsb_error: float
    clb: float
    clb_error: float
    is_upper_bound: bool
    """No signal toy reached the statistic, and CLs is a bound."""
    expected: Band
    expected_error: Band
    cls_asymptotic: float
    clsb_asymptotic: float
    clb_asymptotic: float
    expected_asymptotic: Band
    generated_at: dict[str, dict[str, float]]
    """For "signal" and "background", as are the `toys`."""
    toys: dict[str, Toys]
    _asimov: tuple[float, bool]
    """The fields of the asymptotic formulae's `Asimov`."""

    def _describe(self) -> Description:
        return descriptions.of_exclusion(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limit(ToyResult):
    """An upper limit by CLs. One that lies above the range of the parameter is infinite."""

    poi: str
    level: float
    limit: float
    limit_error: float
    expected: Band
    expected_error: Band
    limit_asymptotic: float
    expected_asymptotic: Band
    scan: tuple[dict[str, Any], ...]
    """The points tried, ascending: poi, cls, cls_error, cls_asymptotic and the band expected."""

    def _describe(self) -> Description:
        return descriptions.of_limit(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Interval(ToyResult):
    """A Feldman-Cousins interval."""

    poi: str
    confidence: float
    best_fit: float
    lower: float
    lower_error: float
    upper: float
    upper_error: float
    lower_asymptotic: float
    upper_asymptotic: float
    scan: tuple[dict[str, Any], ...]
    """The points tried, ascending: poi, p, p_error and p_asymptotic."""

    def _describe(self) -> Description:
        return descriptions.of_interval(self)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
