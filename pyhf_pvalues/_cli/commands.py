"""The commands. All that is slow to import waits until one runs, so that --help is instant."""

from typing import Any

import click

from pyhf_pvalues._cli.options import (
    Values,
    assignments,
    numbers,
    output_options,
    toy_test_options,
)
from pyhf_pvalues._cli.process import supervised

_MODEL_HELP = (
    "A model is a pyhf workspace file, - for a workspace on standard input, or script.py:name "
    "for a Model, or a function that returns one, in a Python file."
)


@click.group(epilog=_MODEL_HELP, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pyhf_pvalues", message="pyhf-pvalues %(version)s")
def main() -> None:
    """Exact p-values, limits and intervals from toys, beside their asymptotic values."""


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@toy_test_options
def discovery(model: str, **options: Any) -> None:
    """The p-value of the background-only hypothesis."""
    _test("discovery", model, options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@click.option("--test-poi", "poi_test", type=float, help="The value to test.  [default: 1]")
@toy_test_options
def exclusion(model: str, **options: Any) -> None:
    """CLs at one value of the parameter of interest."""
    _test("exclusion", model, options)


@main.command("upper-limit", epilog=_MODEL_HELP)
@click.argument("model")
@click.option("--level", type=float, help="CLs at the limit.  [default: 0.05]")
@toy_test_options
def upper_limit(model: str, **options: Any) -> None:
    """Observed and expected upper limits, by CLs."""
    _test("upper_limit", model, options)


@main.command(epilog=_MODEL_HELP)
@click.argument("model")
@click.option("--confidence", type=float, help="The confidence level.  [default: 0.6827]")
@toy_test_options
def interval(model: str, **options: Any) -> None:
    """A Feldman-Cousins confidence interval."""
    _test("interval", model, options)


@main.command("goodness-of-fit", epilog=_MODEL_HELP)
@click.argument("model")
@toy_test_options
def goodness_of_fit(model: str, **options: Any) -> None:
    """The p-value of the model against the saturated one."""
    _test("goodness_of_fit", model, options)


@main.command(epilog=_MODEL_HELP)
@click.argument("models", nargs=-1, required=True, metavar="[NULL] MODEL")
@assignments("--null", "NAME=VALUE", numbers, "The null is MODEL with this fixed; repeatable.")
@click.option("--null-signal", metavar="NAME", help="The null is MODEL with this signal.")
@click.option("--signed", is_flag=True, help="Let the statistic be negative.")
@click.option("--threshold", type=float, help="By default the observed statistic.")
@toy_test_options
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
    with supervised():
        from pyhf_pvalues._cli import actions

        actions.compare(models, null, null_signal, options)


@main.command()
@click.argument("runs", nargs=-1, required=True, metavar="RUN...")
@output_options
def merge(runs: tuple[str, ...], **options: Any) -> None:
    """Combine the --save files of runs with different seeds."""
    with supervised():
        from pyhf_pvalues._cli import actions

        actions.merge(runs, options)


def _test(name: str, model: str, options: dict[str, Any]) -> None:
    with supervised():
        from pyhf_pvalues._cli import actions

        actions.run_test(name, model, options)
