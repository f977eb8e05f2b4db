"""The keyword options of the toy tests."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self, TypedDict

from pyhf_pvalues._errors import InputError, unknown_name

_METHODS = ("geometric", "vegas", "plain")
_FOR_THE_PAPER = "_misaligned"  # VEGAS along random axes, which only its tables need

LARGEST_P = ("supremum", "berger-boos")
NUISANCES = ("plug-in", *LARGEST_P, "hybrid")
"""The ways to choose the nuisance parameters at which toys are generated."""
_DEFAULT_BETA = 1e-8  # it is added to p, so it must be well below the 3e-7 of 5σ


class Options(TypedDict, total=False):
    """The keywords that every toy test takes. The manual's Python reference explains them."""

    rtol: float
    max_toys: float | None
    max_seconds: float | None
    seed: int | None
    method: str
    generate_at: Mapping[str, Any] | None
    nuisances: str
    over: str | Sequence[str] | None
    beta: float | None
    minimizer: Callable[..., Any] | None
    workers: int | None
    executor: Any
    save: str | os.PathLike[str] | None
    progress: bool | None


@dataclass(frozen=True)
class Settings:
    """The options, checked, with their defaults filled in."""

    rtol: float = 0.01
    max_toys: float = 10_000_000
    max_seconds: float = 600.0
    seed: int | None = None
    method: str = "geometric"
    generate_at: Mapping[str, Any] | None = None
    nuisances: str = "plug-in"
    over: tuple[str, ...] | None = None
    beta: float = 0.0
    """What is added to the largest p: 0 but for "berger-boos"."""
    minimizer: Callable[..., Any] | None = None
    workers: int | None = None
    executor: Any = None
    save: str | os.PathLike[str] | None = None
    progress: bool | None = None

    @classmethod
    def of(cls, options: Options, nuisances: Collection[str] = ()) -> Self:
        """None stands for an option's default. `nuisances`: the test's choices but the plug-in."""
        for name in options.keys() - Options.__optional_keys__:
            raise TypeError(str(unknown_name("option", name, sorted(Options.__optional_keys__))))
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        return cls(**given | _nuisance_options(given, nuisances))

    @property
    def nuisance_choice(self) -> list[Any]:
        """For fingerprints. It is empty for the plug-in, as in run files that predate it."""
        return [] if self.nuisances == "plug-in" else [self.nuisances, self.over, self.beta]

    def __post_init__(self) -> None:
        require_between("rtol", self.rtol, 1e-9, 1, "such as 0.01 for an error of 1%")
        if not (_is_number(self.max_toys) and self.max_toys >= 1):
            raise InputError(f"max_toys must be a number of at least 1, not {self.max_toys!r}.")
        if not (_is_number(self.max_seconds) and self.max_seconds > 0):
            raise InputError(f"max_seconds must be a positive number, not {self.max_seconds!r}.")
        if self.seed is not None and not (_is_whole(self.seed) and self.seed >= 0):
            raise InputError(f"seed must be a whole number of at least 0, not {self.seed!r}.")
        if self.method not in (*_METHODS, _FOR_THE_PAPER):
            raise unknown_name("method", self.method, _METHODS)
        if self.generate_at is not None and not isinstance(self.generate_at, Mapping):
            raise InputError("generate_at must be a mapping from parameter names to values.")
        if self.minimizer is not None and not callable(self.minimizer):
            raise InputError("minimizer must be a function like scipy.optimize.minimize.")
        if self.save is not None and not isinstance(self.save, str | os.PathLike):
            raise InputError(f"save must be the path of a run file, not {self.save!r}.")
        if self.progress not in (None, False, True):
            raise InputError(f"progress must be True or False, not {self.progress!r}.")
        vars(self).update(rtol=float(self.rtol), max_seconds=float(self.max_seconds))


def _nuisance_options(given: Mapping[str, Any], supported: Collection[str]) -> dict[str, Any]:
    """`over` and `beta`, checked. An option that would have no effect is refused."""
    choice, checked = given.get("nuisances", "plug-in"), dict[str, Any]()
    if not (isinstance(choice, str) and choice in NUISANCES):
        raise unknown_name("choice of nuisances", choice, NUISANCES)
    if choice not in (choices := dict.fromkeys(["plug-in", *supported])):
        raise InputError(
            f"nuisances={choice!r} does not apply to this test. "
            f"Use {' or '.join(map(repr, choices))}."
        )
    if "over" in given:
        if choice not in LARGEST_P:
            raise InputError(
                "over= (--over) names the parameters over which p is maximised. Give it with "
                "nuisances='supremum' or 'berger-boos', or leave it out."
            )
        over = given["over"]
        patterns = (
            list(over) if isinstance(over, Iterable) and not isinstance(over, str) else [over]
        )
        if not patterns or not all(isinstance(each, str) for each in patterns):
            raise InputError(
                f"over must be names or patterns of parameters, such as ['*_syst'], not {over!r}."
            )
        checked["over"] = tuple(sorted(set(patterns)))
    if choice == "berger-boos":
        beta = given.get("beta", _DEFAULT_BETA)
        require_between("beta", beta, 0, 1, "and well below the p that matters, such as 1e-8")
        checked["beta"] = float(beta)
    elif "beta" in given:
        raise InputError("beta (--beta) belongs to nuisances='berger-boos'. Give both, or neither.")
    return checked


def require_between(name: str, value: Any, lower: float, upper: float, hint: str) -> None:
    if not (_is_number(value) and lower < value < upper):
        raise InputError(f"{name} must lie between {lower:g} and {upper:g}, {hint}, not {value!r}.")


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)
