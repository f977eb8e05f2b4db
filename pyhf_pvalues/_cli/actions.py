"""What the commands do: check the outputs, load the models, run the test, deliver the result."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import pyhf_pvalues as pv
from pyhf_pvalues._cli import models, output
from pyhf_pvalues._cli.options import ModelOptions, OutputOptions, Values, take
from pyhf_pvalues._cli.process import stdout_reserved
from pyhf_pvalues._errors import Interrupted
from pyhf_pvalues._report.result import Result
from pyhf_pvalues._running.workers import connect

_Load = Callable[[ModelOptions], Sequence[Any]]
"""Gives a test's positional arguments."""


def one_model(test: str, source: str, **options: Any) -> None:
    """Run the package's function of this name."""
    _run(getattr(pv, test), [source], lambda each: models.load_models([source], each), options)


def compare(sources: Sequence[str], null: Values, null_signal: str | None, **options: Any) -> None:
    def load_pair(settings: ModelOptions) -> Sequence[Any]:
        if null_signal is not None:
            return models.load_two_signals(sources[0], null_signal, settings)
        loaded = models.load_models(sources, settings)
        return [loaded[0].fix(dict(null)), *loaded] if null else loaded

    _run(pv.compare, sources, load_pair, options)


def search(test: str, source: str, where: Values, **options: Any) -> None:
    """Run the package's function of this name on the signals of a search."""
    from pyhf_pvalues._cli.searches import load_search  # the other commands start sooner without

    def load(settings: ModelOptions) -> Sequence[Any]:
        return [load_search(source, dict(where), settings)]

    _run(getattr(pv, test), [source], load, options)


def model_independent(source: str, channels: Sequence[str], **options: Any) -> None:
    from pyhf_pvalues._cli.searches import load_regions
    from pyhf_pvalues._inference.model_independent import table_of

    _run(table_of, [source], lambda each: [load_regions(source, channels, each)], options)


def stored(test: str, runs: Sequence[str], **options: Any) -> None:
    """Deliver what `load` or `merge` makes of run files."""
    outputs = take(OutputOptions, options)
    output.check(outputs, inputs=runs)
    output.deliver(getattr(pv, test)(*runs), outputs)


def _run(
    test: Callable[..., Result], sources: Sequence[str], load: _Load, options: dict[str, Any]
) -> None:
    settings, outputs = take(ModelOptions, options), take(OutputOptions, options)
    output.check(outputs, inputs=[*models.files_of(sources, settings), options.get("save")])
    keywords = {name: value for name, value in options.items() if value not in (None, ())}
    if outputs.quiet and "save" in options:  # a fit has neither
        keywords["progress"] = False
    with ExitStack() as cluster:  # left last: the result must not wait on a scheduler
        try:
            with stdout_reserved():
                arguments = load(settings)
                if "scheduler" in keywords:
                    keywords["executor"] = cluster.enter_context(connect(keywords.pop("scheduler")))
                result = test(*arguments, **keywords)
        except Interrupted as interruption:
            if interruption.result is not None:
                output.deliver(interruption.result, outputs)
            raise
        output.deliver(result, outputs)
