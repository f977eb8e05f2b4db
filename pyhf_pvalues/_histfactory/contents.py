"""What a workspace's channels hold, by name: for messages, and for leaving channels out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._histfactory.specification import PER_BIN, Sample, Specification


class LostUncertainty(NamedTuple):
    """An uncertainty that the workspace states and pyhf's likelihood does not have."""

    description: str
    bin: int
    """Within its channel."""
    size: float
    """In events, before the sample's `normfactors`."""
    normfactors: tuple[str, ...]


class Channel(NamedTuple):
    """What one channel of a workspace holds."""

    n_bins: int
    samples: tuple[str, ...]
    parameters: frozenset[str]
    """All that its modifiers name, even to no effect."""
    lost: tuple[LostUncertainty, ...]


def contents_of(specification: Specification) -> dict[str, Channel]:
    sets = specification.parameters
    names = [name for each in sets.values() for name in each.elements]
    is_fixed = [flag for each in sets.values() for flag in each.fixed]
    firsts, contents = specification.first_elements(), {}
    for channel, samples in specification.channels.items():
        n_bins, used = len(samples[0].data), set[str]()
        lost = [each for sample in samples for each in _overridden(sample)]
        for kind, name in sorted(set().union(*(sample.modifiers for sample in samples))):
            if name not in sets:  # a custom modifier, whose parameters have other names
                continue
            first = firsts[channel, name]
            used.update(
                names[first : first + (n_bins if kind in PER_BIN else len(sets[name].inits))]
            )
            if kind in ("shapesys", "staterror"):
                lost += _frozen(kind, name, samples, is_fixed[first : first + n_bins])
        sample_names = tuple(sample.name for sample in samples)
        contents[channel] = Channel(n_bins, sample_names, frozenset(used), tuple(lost))
    return contents


def _frozen(
    kind: str, name: str, samples: list[Sample], is_fixed: list[bool]
) -> Iterator[LostUncertainty]:
    """pyhf needs a positive yield to make an error relative, and else fixes the parameter."""
    own = [sample for sample in samples if (kind, name) in sample.modifiers]
    for index in np.flatnonzero(is_fixed).tolist():
        total = sum(sample.data[index] for sample in own)
        for sample in own:
            error = sample.modifiers[kind, name][index]
            if error and (total <= 0 or (kind == "shapesys" and error < 0)):
                description = (
                    f"the {kind} {name!r} of sample {sample.name!r}, on a yield of "
                    f"{sample.data[index]:.3g} ± {error:.3g}"
                )
                yield LostUncertainty(description, index, abs(error), _normfactors(sample))


def _overridden(sample: Sample) -> Iterator[LostUncertainty]:
    for modifier in sample.overridden:
        kind, data, nominal = modifier["type"], modifier["data"], np.array(sample.data)
        if kind == "histosys":
            sizes = np.abs([data["lo_data"], data["hi_data"]] - nominal).max(axis=0)
        elif kind == "normsys":
            sizes = np.abs(nominal) * max(abs(data["lo"] - 1), abs(data["hi"] - 1))
        else:
            sizes = np.abs(data if kind == "staterror" else 0 * nominal)
        description = (
            f"the {kind} {modifier['name']!r} of sample {sample.name!r}, which a later one of the "
            "same name replaces"
        )
        for index in np.flatnonzero(sizes).tolist():
            yield LostUncertainty(description, index, float(sizes[index]), _normfactors(sample))


def _normfactors(sample: Sample) -> tuple[str, ...]:
    return tuple(name for kind, name in sample.modifiers if kind == "normfactor")
