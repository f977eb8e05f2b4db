"""From a command's arguments and model options to models."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyhf_pvalues._cli.options import ModelOptions
from pyhf_pvalues._cli.scripts import Script, split_reference
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._formats.files import read_json
from pyhf_pvalues._formats.patches import select_signal
from pyhf_pvalues._model.model import Model


def load_models(sources: Sequence[str], options: ModelOptions) -> list[Model]:
    """One model for each workspace or `script.py:name`."""
    scripts: dict[Path, Script] = {}  # each runs once, so that its models can share a theory
    models = []
    for source in sources:
        if (reference := split_reference(source)) is None:
            models.append(_from_workspace(source, options))
            continue
        _refuse_workspace_options(source, options)
        path, name = reference
        if path.resolve() not in scripts:
            scripts[path.resolve()] = Script(path)
        models.append(_with_poi(scripts[path.resolve()].model(name), options.poi))
    return _edited(models, options)


def load_signals(source: str, null_signal: str, options: ModelOptions) -> list[Model]:
    """One workspace with the null's signal, and with the alternative's."""
    if options.patchset is None or options.signal is None:
        raise InputError("--null-signal needs --patchset FILE and the alternative's --signal NAME.")
    if split_reference(source) is not None:
        _refuse_workspace_options(source, options)
    workspace = source if Path(source).is_file() else read_json(source)  # pipes are read once
    both = replace(options, signal=null_signal), options
    return _edited([_from_workspace(workspace, each) for each in both], options)


def files_of(sources: Sequence[str], options: ModelOptions) -> list[str | Path | None]:
    """All that is read to make the models."""
    paths = [(split_reference(source) or [source])[0] for source in sources]
    return [*paths, *options.patches, options.patchset]


def _from_workspace(workspace: Any, options: ModelOptions) -> Model:
    patches = list(options.patches)
    if options.patchset is not None:
        patches.insert(0, select_signal(options.patchset, options.signal))
    elif options.signal is not None:
        raise InputError("--signal names a member of a patchset. Give that with --patchset FILE.")
    return from_pyhf(workspace, measurement=options.measurement, patches=patches, poi=options.poi)


def _refuse_workspace_options(source: str, options: ModelOptions) -> None:
    if options.measurement or options.patches or options.patchset or options.signal:
        raise InputError(
            f"--measurement, --patch, --patchset and --signal apply to workspaces, not to {source}."
        )


def _with_poi(model: Model, poi: str | None) -> Model:
    if poi is None:
        return model
    model._space.index(poi)
    return model._with(_poi=poi)


def _edited(models: list[Model], options: ModelOptions) -> list[Model]:
    models = [model.observe(dict(options.observed)) for model in models]
    if options.rfit:
        models = [model.rfit(*options.rfit) for model in models]
    for name, bounds in options.bound:
        for index in _concerned(models, name):
            models[index] = models[index].bound({name: bounds})
    for name, values in options.fix:
        for index in _concerned(models, name):
            models[index] = models[index].fix({name: values})
    return models


def _concerned(models: Sequence[Model], name: str) -> list[int]:
    """The models to change a parameter in. What sets a null apart must stay as it is."""
    fixed, floating = set[int](), set[int]()
    for index, model in enumerate(models):
        for each, is_fixed in zip(model._space.names, model._space.fixed, strict=True):
            if each == name or each.startswith(f"{name}["):
                (fixed if is_fixed else floating).add(index)
    return sorted(floating or fixed or [len(models) - 1])  # the last refuses an unknown name
