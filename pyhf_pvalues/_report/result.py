"""What all results have in common. Each test defines its own kind, beside itself."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from pyhf_pvalues._diagnostics import Diagnostic, diagnose, in_order
from pyhf_pvalues._report.characters import encoding_of
from pyhf_pvalues._report.rounding import count, percent, rounded
from pyhf_pvalues._report.views import Description, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Band = tuple[float, ...]
"""Five expected values, from −2σ to +2σ."""

BAND_LABELS = ("expected −2σ", "expected −1σ", "expected median", "expected +1σ", "expected +2σ")
_FEW_SEEDS = 4  # of a merged result, those that its table shows


@cache
def package_version() -> str:
    try:
        return metadata.version("pyhf_pvalues")
    except metadata.PackageNotFoundError:  # a copy of the source that was never installed
        return "unknown"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    """A result shows itself as a table, in a terminal or a notebook."""

    diagnostics: tuple[Diagnostic, ...] = ()
    """Doubts and remarks, the serious ones first."""
    version: str = field(default_factory=package_version)
    """Of the package that computed it."""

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
    def _describe(self) -> Description:
        """The content of its table."""


class RunFacts(NamedTuple):
    """What a run, or a merge of runs, contributes to a result of any kind."""

    test: str
    model: str
    method: str
    rtol: float
    seeds: tuple[int, ...]
    n_toys: int
    n_failed: int
    n_calls: int
    fingerprint: str
    diagnostics: tuple[Diagnostic, ...]

    def fields(self, diagnostics: Iterable[Diagnostic] = ()) -> dict[str, Any]:
        """The keywords that every `ToyResult` takes, with the test's own `diagnostics` added."""
        keywords = self._asdict() | {"seed": self.seeds[0], "version": package_version()}
        keywords["_seeds"], keywords["_fingerprint"] = map(keywords.pop, ("seeds", "fingerprint"))
        return keywords | {"diagnostics": in_order([*self.diagnostics, *diagnostics])}

    def diagnose_failures(self, share: float, relative_error: float) -> list[Diagnostic]:
        """Of the toys whose fits failed, which could move a probability by this `share` of it."""
        finding = (
            f"The fits of {self.n_failed} of {self.n_toys} toys did not converge. They count with "
            f"the best values found, and could change p by {100 * share:.2g}%."
        )
        failures = diagnose("toy-fits-failed", finding, is_serious=bool(share > relative_error))
        return [failures] * (self.n_failed > 0)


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
    """All that were fitted, those of pilots included."""
    n_failed: int
    """Fits of toys that did not converge."""
    n_calls: int
    """Of a user's theory function, for toys."""
    precise: bool = field(init=False)
    """No diagnostic is serious: the goal `rtol` was reached, and the error can be trusted."""
    warnings: tuple[str, ...] = field(init=False)
    """The messages of the diagnostics."""
    _fingerprint: str
    _seeds: tuple[int, ...]
    """Of all runs that were merged into this one."""
    _best_poi: tuple[str, float] | None = None
    """The name and the best fit of the parameter of interest, for the table."""

    _FROM_FITS: ClassVar[tuple[str, ...]] = ()
    """Fields that tell theories apart which agree wherever the fingerprint looks."""

    def __post_init__(self) -> None:
        vars(self).update(
            precise=not any(each.is_serious for each in self.diagnostics),
            warnings=tuple(each.message for each in self.diagnostics),
        )

    @classmethod
    @abstractmethod
    def _merge(cls, results: Sequence[Self], facts: RunFacts) -> Self:
        """The result of the toys of all these runs of one test together."""

    @abstractmethod
    def _draw(self, ax: "Axes") -> "Axes":
        """The plot that a command's --plot makes."""

    def _is_same_test(self, other: "ToyResult") -> bool:
        if type(self) is not type(other) or self._fingerprint != other._fingerprint:
            return False
        own, others = ([getattr(each, name) for name in self._FROM_FITS] for each in (self, other))
        return np.allclose(own, others, rtol=1e-3, atol=1e-3)

    def _is_behind(self, other: "ToyResult") -> bool:
        """Whether a run file should rather keep that result of the same test."""
        return self.n_toys < other.n_toys

    def _run_notes(self) -> Iterator[tuple[str, str]]:
        """The lines with which every table ends."""
        if self._best_poi:
            yield "Best fit", f"{self._best_poi[0]} = {rounded(self._best_poi[1])}"
        facts = [f"{self.n_toys:,} by the {self.method} method", count(self.n_failed, "failed fit")]
        facts += [count(self.n_calls, "theory call")] * (self.n_calls > 0)
        if len(self._seeds) > 1:
            seeds = [*map(str, self._seeds[:_FEW_SEEDS]), *"…" * (len(self._seeds) > _FEW_SEEDS)]
            facts.append(f"{len(self._seeds)} merged runs with seeds {', '.join(seeds)}")
        else:
            facts.append(f"seed {self.seed}")
        yield "Toys", ", ".join(facts)
        reached = "Precise: reached" if self.precise else "NOT precise: did not reliably reach"
        yield "Precision", f"{reached} the goal of {percent(self.rtol, 3)} Monte Carlo error."
        for each in self.diagnostics:
            yield "Warning" if each.is_serious else "Remark", f"{each.message} [{each.code}]"


def _strict(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_dict()
    if hasattr(value, "_asdict"):
        return _strict(value._asdict())
    if isinstance(value, Mapping):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _strict(value.tolist())
    if isinstance(value, tuple | list):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
