"""The commands. All that is slow to import waits until one runs, so that --help is instant."""

from typing import Any

import click

from pyhf_pvalues._cli.options import (
    Values,
    assignments,
    axes,
    grid_outputs,
    hybrid_option,
    model_options,
    nuisance_options,
    numbers,
    output_options,
    run_options,
    signals_options,
    table_options,
    toy_test_options,
)
from pyhf_pvalues._cli.process import lasting_objects, supervised

_MODEL_HELP = (
    "A model is a pyhf workspace file, - for a workspace on standard input, a folder or archive "
    "from HEPData with --signal, or script.py:name for a Model, or a function that returns one, in "
    "a Python file."
)
_SIGNALS_HELP = (
    "SOURCE is a folder or archive from HEPData, a background-only workspace with --patchset, or "
    "script.py:name for a mapping of names to Models, or a function that returns one."
)
_level_option = click.option("--level", type=float, help="CLs at the limit.  [default: 0.05]")
_confidence_option = click.option(
    "--confidence", type=float, help="The confidence level.  [default: 0.6827]"
)


@click.group(epilog=_MODEL_HELP, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pyhf_pvalues", message="pyhf-pvalues %(version)s")
def main() -> None:
    """Exact p-values, limits and intervals from toys, beside their asymptotic values."""


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@nuisance_options
@toy_test_options()
def discovery(model: str, **options: Any) -> None:
    """The p-value of the background-only hypothesis."""
    _act("one_model", "discovery", model, is_lenient=True, **options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@click.option("--test-poi", "poi_test", type=float, help="The value to test.  [default: 1]")
@hybrid_option
@toy_test_options()
def exclusion(model: str, **options: Any) -> None:
    """CLs at one value of the parameter of interest."""
    _act("one_model", "exclusion", model, is_lenient=True, **options)


@main.command("upper-limit", epilog=_MODEL_HELP)
@click.argument("model")
@_level_option
@hybrid_option
@toy_test_options()
def upper_limit(model: str, **options: Any) -> None:
    """Observed and expected upper limits, by CLs."""
    _act("one_model", "upper_limit", model, is_lenient=True, **options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@_confidence_option
@nuisance_options
@toy_test_options()
def interval(model: str, **options: Any) -> None:
    """A Feldman-Cousins confidence interval."""
    _act("one_model", "interval", model, is_lenient=True, **options)


@main.command("goodness-of-fit", epilog=_MODEL_HELP)
@click.argument("model")
@nuisance_options
@toy_test_options()
def goodness_of_fit(model: str, **options: Any) -> None:
    """The p-value of the model against the saturated one."""
    _act("one_model", "goodness_of_fit", model, is_lenient=True, **options)


@main.command(epilog=_MODEL_HELP)
@click.argument("models", nargs=-1, required=True, metavar="[NULL] MODEL")
@assignments("--null", "NAME=VALUE", numbers, "The null is MODEL with this fixed; repeatable.")
@click.option("--null-signal", metavar="NAME", help="The null is MODEL with this signal.")
@click.option("--signed", is_flag=True, help="Let the statistic be negative.")
@click.option("--threshold", type=float, help="By default the observed statistic.")
@nuisance_options
@toy_test_options()
def compare(models: tuple[str, ...], null: Values, null_signal: str | None, **options: Any) -> None:
    """The p-value of one model against another, nested or not.

    \b
    pyhf-pvalues compare NULL ALTERNATIVE
    pyhf-pvalues compare MODEL --null NAME=VALUE ...
    pyhf-pvalues compare MODEL --patchset FILE --null-signal NAME --signal NAME

    Model options apply to both. But --fix and --bound leave a model alone that lacks the
    parameter or has fixed it, if it floats in the other.
    """
    if len(models) + bool(null) + (null_signal is not None) != 2:
        raise click.UsageError(
            "Give two models, or one model and either --null NAME=VALUE or --null-signal NAME."
        )
    _act("compare", models, null, null_signal, is_lenient=True, **options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@click.option(
    "--parameter",
    "points",
    metavar="NAME[=LO:HI:N]",
    multiple=True,
    required=True,
    callback=axes,
    help="A parameter, with N values from LO to HI; once or twice.",
)
@click.option(
    "--confidence",
    type=float,
    multiple=True,
    help="A confidence level; repeatable.  [default: 0.6827 and 0.9545]",
)
@nuisance_options
@toy_test_options(rtol=0.05)
def region(model: str, points: dict[str, Any], **options: Any) -> None:
    """A Feldman-Cousins confidence region, or a 1 - CL curve."""
    _act(
        "one_model",
        "region",
        model,
        points=points if any(points.values()) else list(points),
        **options,
    )


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@assignments("--at", "NAME=V", numbers, "A true value; repeatable.", required=True)
@_confidence_option
@toy_test_options()
def coverage(model: str, at: Values, **options: Any) -> None:
    """How often the asymptotic and the toy intervals hold the true value."""
    _act("one_model", "coverage", model, at=dict(at), **options)


@main.command("expected-significance", epilog=_MODEL_HELP)
@click.argument("model")
@click.option("--poi-true", type=float, help="The true signal strength.  [default: 1]")
@toy_test_options()
def expected_significance(model: str, **options: Any) -> None:
    """The significance to expect if the signal is there."""
    _act("one_model", "expected_significance", model, **options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@model_options
@table_options
def fit(model: str, **options: Any) -> None:
    """The best fit, with errors and pulls."""
    _act("one_model", "fit", model, **options)


@main.command(epilog=_SIGNALS_HELP)
@click.argument("source")
@_level_option
@click.option("--limits", is_flag=True, help="Also find each signal's upper limit.")
@hybrid_option
@signals_options
@run_options(rtol=0.05)
@output_options
@grid_outputs
def grid(source: str, **options: Any) -> None:
    """CLs for every signal of a search, and its exclusion contours."""
    _act("search", "exclusion_grid", source, **options)


@main.command("global-discovery", epilog=_SIGNALS_HELP)
@click.argument("source")
@signals_options
@run_options()
@output_options
def global_discovery(source: str, **options: Any) -> None:
    """The global p-value of the most significant of several signals."""
    _act("search", "global_discovery", source, **options)


@main.command("model-independent")
@click.argument("workspace")
@click.argument("channels", nargs=-1, metavar="[CHANNEL]...")
@click.option("--channel", metavar="NAME", multiple=True, help="Another way to name a region.")
@click.option("--luminosity", type=float, help="In 1/fb, for visible cross sections in fb.")
@_level_option
@hybrid_option
@toy_test_options(rtol=0.02)
def model_independent(
    workspace: str, channels: tuple[str, ...], channel: tuple[str, ...], **options: Any
) -> None:
    """Limits on the signal events in one-bin signal regions, and their p-values."""
    _act("model_independent", workspace, channels + channel, **options)


@main.command()
@click.argument("run")
@output_options
@grid_outputs
def show(run: str, **options: Any) -> None:
    """The result in a --save file, finished or not."""
    _act("stored", "load", [run], **options)


@main.command()
@click.argument("runs", nargs=-1, required=True, metavar="RUN...")
@output_options
@grid_outputs
def merge(runs: tuple[str, ...], **options: Any) -> None:
    """Combine the --save files of runs with different seeds."""
    _act("stored", "merge", runs, **options)


def _act(action: str, /, *arguments: Any, **options: Any) -> None:
    with supervised():
        with lasting_objects():
            from pyhf_pvalues._cli import actions

        getattr(actions, action)(*arguments, **options)
