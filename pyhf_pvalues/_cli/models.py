"""From a command's arguments and model options to models."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyhf_pvalues._cli.options import ModelOptions
from pyhf_pvalues._cli.scripts import Script, split_reference
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._formats.archives import is_collection
from pyhf_pvalues._formats.files import read_json
from pyhf_pvalues._formats.patches import select_signal
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.rounding import count


def load_models(sources: Sequence[str], options: ModelOptions) -> list[Model]:
    """One model for each workspace, download or `script.py:name`."""
    scripts: dict[Path, Script] = {}  # each runs once, so that its models can share a theory
    models = []
    for source in sources:
        if (reference := split_reference(source)) is None:
            models.append(_from_workspace(source, options))
            continue
        refuse_workspace_options(source, options)
        path, name = reference
        if path.resolve() not in scripts:
            scripts[path.resolve()] = Script(path)
        models.append(with_poi(scripts[path.resolve()].model(name), options.poi))
    return edited(models, options)


def load_two_signals(source: str, null_signal: str, options: ModelOptions) -> list[Model]:
    """One workspace with the null's signal, and with the alternative's."""
    if options.signal is None:
        raise InputError("--null-signal needs --patchset FILE and the alternative's --signal NAME.")
    if split_reference(source) is not None:
        refuse_workspace_options(source, options)
    workspace = source if _is_download(source) else rereadable(source)
    both = replace(options, signal=null_signal), options
    return edited([_from_workspace(workspace, each) for each in both], options)


def files_of(sources: Sequence[str], options: ModelOptions) -> list[str | Path | None]:
    """All that is read to make the models."""
    paths = [(split_reference(source) or [source])[0] for source in sources]
    return [*paths, *options.patches, options.patchset]


def rereadable(source: str) -> Any:
    """A pipe can be read only once."""
    return source if Path(source).is_file() else read_json(source)


def workspace_keywords(options: ModelOptions) -> dict[str, Any]:
    """For `from_pyhf`, and whatever takes its keywords."""
    if options.signal is not None and options.patchset is None:
        raise InputError("--signal names a member of a patchset. Give that with --patchset FILE.")
    names = "measurement", "patches", "poi", "patchset", "clip"
    keywords = {name: getattr(options, name) for name in names} | {"verify": not options.no_verify}
    return keywords if options.signal is None else keywords | {"signal": options.signal}


def _from_workspace(workspace: Any, options: ModelOptions) -> Model:
    if _is_download(workspace):
        return _from_download(workspace, options)
    refuse_region(options)
    keywords = workspace_keywords(options)
    if options.is_lenient and options.patchset is not None and not options.no_verify:
        signal = select_signal(keywords.pop("patchset"), keywords.pop("signal", None))
        keywords["patches"] = [signal, *options.patches]
    return from_pyhf(workspace, **keywords)


def _is_download(source: Any) -> bool:
    return isinstance(source, str) and source != "-" and is_collection(Path(source).expanduser())


def _from_download(source: str, options: ModelOptions) -> Model:
    from pyhf_pvalues._formats.signals import signals  # a workspace starts sooner without

    keywords = workspace_keywords(replace(options, signal=None))
    found = signals(source, region=options.region, **keywords)
    if options.signal is None:
        raise InputError(
            f"{found.name} has {count(len(found), 'signal')}. Choose one with --signal, such as "
            f"{next(iter(found))!r}, or test them all with the command grid."
        )
    return found[options.signal]


def refuse_region(options: ModelOptions) -> None:
    if options.region is not None:
        raise InputError("--region chooses within a folder or archive. Leave it out.")


def refuse_workspace_options(source: str, options: ModelOptions) -> None:
    refuse_region(options)
    if any((options.measurement, options.patches, options.patchset, options.signal, options.clip)):
        raise InputError(
            "--measurement, --patch, --patchset, --signal and --clip apply to workspaces, not to "
            f"{source}."
        )


def with_poi(model: Model, poi: str | None) -> Model:
    return model if poi is None else model.with_poi(poi)


def edited(models: list[Model], options: ModelOptions) -> list[Model]:
    if options.without:
        models = [model.without(*options.without) for model in models]
    models = [model.observe(dict(options.observed)) for model in models]
    if options.scale is not None:
        models = [model.scale(options.scale) for model in models]
    if options.rfit:
        models = [model.rfit(*options.rfit) for model in models]
    for name, bounds in options.bound:
        for index in _concerned(models, name):
            models[index] = models[index].bound({name: bounds})
    for name, values in options.fix:
        for index in _concerned(models, name):
            models[index] = models[index].fix({name: values[0] if len(values) == 1 else values})
    if options.asimov:
        models = [model.asimov(dict(options.asimov)) for model in models]
    return [model.blind(*options.blind) for model in models] if options.blind else models


def _concerned(models: Sequence[Model], name: str) -> list[int]:
    """The models to change a parameter in. What sets a null apart must stay as it is."""
    fixed, floating = set[int](), set[int]()
    for index, model in enumerate(models):
        with suppress(InputError):  # it lacks the parameter
            (fixed if model._space.fixed[model._space.members(name)].all() else floating).add(index)
    return sorted(floating or fixed or [len(models) - 1])  # the last refuses an unknown name
