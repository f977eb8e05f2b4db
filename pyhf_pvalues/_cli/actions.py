"""What the commands do: check the outputs, load the models, run the test, deliver the result."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import pyhf_pvalues as pv
from pyhf_pvalues._cli import output
from pyhf_pvalues._cli.models import files_of, load_models, load_signals
from pyhf_pvalues._cli.options import ModelOptions, OutputOptions, Values, take
from pyhf_pvalues._cli.process import stdout_reserved
from pyhf_pvalues._errors import Interrupted
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.workers import connect


def run_test(name: str, source: str, options: dict[str, Any]) -> None:
    """Run the test of this name on one model."""
    _run(name, [source], load_models, options)


def compare(
    sources: Sequence[str], null: Values, null_signal: str | None, options: dict[str, Any]
) -> None:
    def load_pair(sources: Sequence[str], settings: ModelOptions) -> list[Model]:
        if null_signal is not None:
            return load_signals(sources[0], null_signal, settings)
        models = load_models(sources, settings)
        return [models[0].fix(dict(null)), *models] if null else models

    _run("compare", sources, load_pair, options)


def merge(runs: Sequence[str], options: dict[str, Any]) -> None:
    outputs = take(OutputOptions, options)
    output.check(outputs, inputs=runs)
    output.deliver(pv.merge(*runs), outputs)


def _run(
    test: str,
    sources: Sequence[str],
    load: Callable[[Sequence[str], ModelOptions], list[Model]],
    options: dict[str, Any],
) -> None:
    settings, outputs = take(ModelOptions, options), take(OutputOptions, options)
    output.check(outputs, inputs=[*files_of(sources, settings), options["save"]])
    keywords = {name: value for name, value in options.items() if value is not None}
    if outputs.quiet:
        keywords["progress"] = False
    with ExitStack() as cluster:  # left last: the result must not wait on a scheduler
        try:
            with stdout_reserved():
                models = load(sources, settings)
                if "scheduler" in keywords:
                    keywords["executor"] = cluster.enter_context(connect(keywords.pop("scheduler")))
                result = getattr(pv, test)(*models, **keywords)
        except Interrupted as interruption:
            if interruption.result is not None:
                output.deliver(interruption.result, outputs)
            raise
        output.deliver(result, outputs)
