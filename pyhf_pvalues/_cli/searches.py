"""From a command's arguments and model options to the many models of a search."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyhf_pvalues._cli.models import (
    edited,
    refuse_region,
    refuse_workspace_options,
    rereadable,
    with_poi,
    workspace_keywords,
)
from pyhf_pvalues._cli.options import ModelOptions
from pyhf_pvalues._cli.scripts import Script, split_reference
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.signals import signals
from pyhf_pvalues._inference.model_independent import counting_experiments
from pyhf_pvalues._inference.signal_set import SignalSet
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import matching


def load_search(
    source: str, where: Mapping[str, Any], options: ModelOptions
) -> Mapping[str, Model]:
    """The signals of a download, of a workspace with its patchset, or of `script.py:name`."""
    if (reference := split_reference(source)) is None:
        found = signals(source, region=options.region, **workspace_keywords(options))
        return _EditedSignals(found.where(**where) if where else found, replace(options, poi=None))
    refuse_workspace_options(source, options)
    if where:
        raise InputError(f"--where chooses within a download, not within {source}.")
    return _EditedSignals(Script(reference[0]).signals(reference[1]), options)


def load_regions(source: str, channels: Sequence[str], options: ModelOptions) -> dict[str, Model]:
    """The counting experiment of each signal region."""
    refuse_region(options)
    models = counting_experiments(rereadable(source), channels, **workspace_keywords(options))
    return {
        name: edited([model], _for_region(options, name, models))[0]
        for name, model in models.items()
    }


class _EditedSignals(Mapping[str, Model]):
    """Signals to which the model options apply as each is loaded."""

    def __init__(self, models: Mapping[str, Model], options: ModelOptions) -> None:
        self._signals = SignalSet(models)
        self._options = replace(options, region=None, measurement=None, patches=(), patchset=None)
        self.name, self.labels = self._signals.name, self._signals.labels
        self.coordinates = self._signals.coordinates

    @property
    def _digest(self) -> str | None:
        """None where data are hidden: a few counts could be found from the download's digest."""
        if self._options.blind or self._options.asimov or self._options.without:
            return None
        edits = {name: value for name, value in vars(self._options).items() if value}
        return f"{self._signals.digest} {edits}"

    def __getitem__(self, name: str) -> Model:
        return edited([with_poi(self._signals[name], self._options.poi)], self._options)[0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)


def _for_region(options: ModelOptions, channel: str, channels: Mapping[str, Any]) -> ModelOptions:
    """Less what concerns only the other regions, which its model leaves out."""

    def is_others(pattern: str) -> bool:
        return not matching(pattern, [channel]) and bool(matching(pattern, channels))

    observed = tuple(each for each in options.observed if not is_others(each[0]))
    blind = tuple(each for each in options.blind if not is_others(each))
    return replace(options, observed=observed, blind=blind)
