"""The parameters of a HistFactory specification, named, ordered and set as pyhf does it.

Building a `pyhf.Model` takes seconds for a published workspace, because it stores every modifier
for every sample and bin. All that a fit needs of it can be read off the specification.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint, PoissonConstraint
from pyhf_pvalues._model.parameters import ParameterSpace

PER_BIN = ("shapefactor", "shapesys", "staterror")
"""The modifiers that have one parameter for each bin."""

# By type of modifier, in the order of pyhf's parameters. The user must bound the luminosity.
_DEFAULT_BOUNDS = {
    "histosys": (-5.0, 5.0),
    "lumi": None,
    "normfactor": (0.0, 10.0),
    "normsys": (-5.0, 5.0),
    "shapefactor": (0.0, 10.0),
    "shapesys": (1e-10, 10.0),
    "staterror": (1e-10, 10.0),
}


class ParameterSet(NamedTuple):
    """The parameters behind one modifier's name. The lists have one entry for each."""

    name: str
    is_scalar: bool
    inits: list[float]
    bounds: list[Any]
    fixed: list[bool]
    auxdata: list[float]
    """Empty without a constraint."""
    sigmas: list[float]
    """Of a Gaussian constraint, or empty."""
    factors: list[float]
    """Of a Poisson constraint, or empty."""

    @property
    def elements(self) -> list[str]:
        """The names of its parameters, such as `gamma[0]`."""
        if self.is_scalar:
            return [self.name]
        return [f"{self.name}[{index}]" for index in range(len(self.inits))]


class Sample(NamedTuple):
    """One sample in one channel."""

    channel: str
    name: str
    data: list[float]
    modifiers: dict[tuple[str, str], Any]
    """Their data, by type and name. Of two that are alike in both, pyhf keeps the last."""
    overridden: list[dict[str, Any]]
    """The modifiers that it thereby drops."""


class Specification(NamedTuple):
    """A workspace's likelihood, without its data."""

    channels: dict[str, list[Sample]]
    """In pyhf's order, which is by name."""
    parameters: dict[str, ParameterSet]
    stated_bounds: set[str]
    """The parameter sets for which the measurement gives bounds."""

    def space(self) -> ParameterSpace:
        sets = self.parameters.values()
        lower, upper = np.array([pair for each in sets for pair in each.bounds], float).T.copy()
        fixed = np.array([flag for each in sets for flag in each.fixed], bool) | (lower == upper)
        kinds = {name: kind for sample in self.samples() for kind, name in sample.modifiers}
        is_default = [
            each.name not in self.stated_bounds
            and tuple(pair) == _DEFAULT_BOUNDS.get(kinds.get(each.name, ""))
            for each in sets
            for pair in each.bounds
        ]
        return ParameterSpace(
            tuple(name for each in sets for name in each.elements),
            np.array([value for each in sets for value in each.inits], float),
            lower,
            upper,
            fixed,
            np.zeros_like(fixed),
            np.array(is_default),
        )

    def constraints(self) -> Iterator[Constraint]:
        for each in self.parameters.values():
            kind = GaussianConstraint if each.sigmas else PoissonConstraint
            yield from map(kind, each.elements, each.auxdata, each.sigmas or each.factors)

    def samples(self) -> Iterator[Sample]:
        for samples in self.channels.values():
            yield from samples

    def n_bins(self) -> dict[str, int]:
        return {name: len(samples[0].data) for name, samples in self.channels.items()}

    def first_elements(self) -> dict[tuple[str, str], int]:
        """By channel and modifier's name: the index of its parameter in the first bin."""
        starts = np.cumsum([0, *(len(each.inits) for each in self.parameters.values())]).tolist()
        upcoming, firsts = dict(zip(self.parameters, starts, strict=False)), {}
        for channel, samples in self.channels.items():
            keys = set().union(*(sample.modifiers for sample in samples))
            firsts.update({(channel, name): upcoming[name] for _, name in keys if name in upcoming})
            # A staterror goes on through its channels; a shapefactor begins anew in each.
            for name in (name for kind, name in keys if kind == "staterror"):
                upcoming[name] += len(samples[0].data)
        return firsts


def specify(spec: dict[str, Any], config: Any = None) -> Specification:
    """From checked JSON. A built model's `config` overrides it, since scripts edit that."""
    channels = {
        channel["name"]: [_sample(channel["name"], each) for each in channel["samples"]]
        for channel in sorted(spec["channels"], key=lambda channel: channel["name"])
    }
    settings = {setting["name"]: setting for setting in spec.get("parameters", [])}
    if config is None:
        sets = [_with_setting(each, settings.get(each.name, {})) for each in _defaults(channels)]
    else:
        sets = [_built_set(name, config.param_set(name)) for name in config.par_order]
    stated_bounds = {name for name, setting in settings.items() if "bounds" in setting}
    return Specification(channels, {each.name: each for each in sets}, stated_bounds)


def _sample(channel: str, sample: dict[str, Any]) -> Sample:
    listed = sample["modifiers"]
    modifiers = {(each["type"], each["name"]): each.get("data") for each in listed}
    overridden = [
        each
        for each in (listed if len(listed) > len(modifiers) else ())
        if each.get("data") != modifiers[each["type"], each["name"]]
    ]
    return Sample(channel, sample["name"], sample["data"], modifiers, overridden)


def _defaults(channels: dict[str, list[Sample]]) -> list[ParameterSet]:
    """In pyhf's order: by type, then as they first occur when all is sorted by name."""
    users: dict[str, dict[str, list[Sample]]] = {kind: {} for kind in _DEFAULT_BOUNDS}
    for samples in channels.values():
        for sample in sorted(samples, key=lambda sample: sample.name):
            for kind, name in sorted(sample.modifiers):
                users[kind].setdefault(name, []).append(sample)
    users["staterror"] = dict(sorted(users["staterror"].items()))
    return [
        _default_set(kind, name, samples)
        for kind, named in users.items()
        for name, samples in named.items()
        if not (kind == "normsys" and name in users["histosys"])
    ]


def _default_set(kind: str, name: str, samples: list[Sample]) -> ParameterSet:
    """A bin with no positive yield or uncertainty gets a fixed placeholder, measured as 1 ± 1."""
    bounds, first = [_DEFAULT_BOUNDS[kind]], samples[0]
    if kind in ("histosys", "normsys"):
        return ParameterSet(name, True, [0.0], bounds, [False], [0.0], [1.0], [])
    if kind == "staterror":
        sigmas = list(_relative_errors(name, samples))
        ones, fixed = [1.0] * len(sigmas), [sigma == 0 for sigma in sigmas]
        sigmas = [sigma or 1.0 for sigma in sigmas]
        return ParameterSet(name, False, ones, bounds * len(ones), fixed, ones, sigmas, [])
    size = len(first.data) if kind in PER_BIN else 1
    free = ParameterSet(
        name, kind not in PER_BIN, [1.0] * size, bounds * size, [False] * size, [], [], []
    )
    if kind != "shapesys":
        return free
    pairs = list(zip(first.data, first.modifiers[kind, name], strict=True))
    factors = [_effective_count(*pair) if min(pair) > 0 else 1.0 for pair in pairs]
    return free._replace(fixed=[min(pair) <= 0 for pair in pairs], auxdata=factors, factors=factors)


def _effective_count(value: float, error: float) -> float:
    """The number of events whose Poisson error is, relatively, that of `value`."""
    return value**2 / error**2 if error**2 else math.inf


def _relative_errors(name: str, samples: list[Sample]) -> Iterator[float]:
    """Of the sum of the samples that share a staterror, bin by bin through their channels."""
    for channel in dict.fromkeys(sample.channel for sample in samples):
        own = [sample for sample in samples if sample.channel == channel]
        total = np.sum([sample.data for sample in own], axis=0, dtype=float)
        errors = np.array([sample.modifiers["staterror", name] for sample in own], dtype=float)
        with np.errstate(all="ignore"):  # overflows are reported with the other checks
            yield from np.sqrt(np.where(total > 0, (errors / total) ** 2, 0).sum(axis=0)).tolist()


def _with_setting(default: ParameterSet, setting: dict[str, Any]) -> ParameterSet:
    if "fixed" in setting:
        setting = setting | {"fixed": [setting["fixed"]] * len(default.inits)}
    return default._replace(**setting)


def _built_set(name: str, group: Any) -> ParameterSet:
    def numbers(values: Any) -> Any:
        return np.asarray(values, dtype=float).tolist()

    kind = group.pdf_type if group.constrained else None
    return ParameterSet(
        name,
        group.is_scalar,
        numbers(group.suggested_init),
        numbers(group.suggested_bounds),
        list(map(bool, group.suggested_fixed)),
        numbers(group.auxdata) if kind else [],
        numbers(group.width()) if kind == "normal" else [],
        numbers(group.factors) if kind == "poisson" else [],
    )
