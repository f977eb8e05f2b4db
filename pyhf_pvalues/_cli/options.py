"""The options that commands share, and the records that they are read into."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])
_Record = TypeVar("_Record", "ModelOptions", "OutputOptions")

Values = tuple[tuple[str, list[float]], ...]

_MOST_VALUES = 100_000  # along one axis of a region


@dataclass(frozen=True)
class ModelOptions:
    """The flags that say how a model is read and changed."""

    region: str | None
    measurement: str | None
    patches: tuple[str, ...]
    patchset: str | None
    no_verify: bool
    clip: bool
    poi: str | None
    without: tuple[str, ...]
    observed: Values
    scale: float | None
    rfit: tuple[str, ...]
    bound: tuple[tuple[str, tuple[float, float]], ...]
    fix: Values
    asimov: Values
    blind: tuple[str, ...]
    signal: str | None = None
    is_lenient: bool = False
    """A patchset for another workspace is only warned of, as in the first release's commands."""


@dataclass(frozen=True)
class OutputOptions:
    """The flags that say where a result goes."""

    as_json: bool
    output_file: Path | None
    plot: Path | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    quiet: bool = False
    harvest: Path | None = None
    hepdata: Path | None = None


def take(record: type[_Record], options: dict[str, Any]) -> _Record:
    """Move the record's fields out of `options`. A command may lack those with defaults."""
    names = [each.name for each in fields(record) if each.name in options]
    return record(**{name: options.pop(name) for name in names})


def assignments(
    flag: str, form: str, read: Callable[[str], object], explanation: str, **more: Any
) -> Callable[[_Command], _Command]:
    """A repeatable option of the form NAME=..., whose right-hand side is given to `read`."""

    def split(text: str) -> tuple[str, object]:
        name, _, value = text.rpartition("=")
        try:
            if name.strip():
                return name.strip(), read(value)
        except ValueError:
            pass
        raise click.BadParameter(f"{text!r} is not of the form {form}, with numbers.")

    return click.option(
        flag,
        metavar=form,
        multiple=True,
        callback=lambda _context, _option, texts: tuple(map(split, texts)),
        help=explanation,
        **more,
    )


def numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",")]


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def axes(_context: object, _option: object, texts: tuple[str, ...]) -> dict[str, Any]:
    """From each NAME or NAME=LO:HI:N, its name and None or its values."""
    found: dict[str, Any] = {}
    for text in texts:
        name, values = text, None
        if "=" in text:
            name, _, span = text.rpartition("=")
            try:
                lower, upper, size = span.split(":")
                step = (float(upper) - float(lower)) / (int(size) - 1)
            except (ValueError, ZeroDivisionError):
                step = math.nan
            if not (0 < step < math.inf and 1 < int(size) <= _MOST_VALUES):
                raise click.BadParameter(
                    f"{text!r} is not of the form NAME=LO:HI:N, with LO below HI and N from 2 to "
                    f"{_MOST_VALUES:,}."
                )
            values = [float(lower) + at * step for at in range(int(size) - 1)] + [float(upper)]
        if name.strip() in found:
            raise click.BadParameter(f"{name!r} is given twice.")
        found[name.strip()] = values
    return found


def _range(text: str) -> tuple[float, float]:
    lower, upper = (side.strip() for side in text.split(":"))
    return float(lower or -math.inf), float(upper or math.inf)


def _together(*options: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    def decorate(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)


def _patterns(flag: str, explanation: str) -> Callable[[Any], Any]:
    return click.option(flag, metavar="PATTERN", multiple=True, help=f"{explanation}; repeatable.")


_workspace_options = _together(
    click.option("--region", metavar="NAME", help="Which region of a download that has several."),
    click.option(
        "--measurement", metavar="NAME", help="Which measurement, by default the workspace's first."
    ),
    click.option(
        "-p", "--patch", "patches", metavar="FILE", multiple=True, help="A JSON patch; repeatable."
    ),
    click.option("--patchset", metavar="FILE", help="A patchset of signals for the workspace."),
    click.option("--no-verify", is_flag=True, help="Accept a patchset whose digest differs."),
    click.option("--clip", is_flag=True, help="Keep each sample's yield at or above 0."),
    click.option("--poi", metavar="NAME", help="The parameter of interest."),
)

# In the order in which they apply.
_edit_options = _together(
    _patterns("--without", "Leave out the matching channels or inputs"),
    assignments("--observed", "CHANNEL=N,N,...", numbers, "Replace observed data; repeatable."),
    click.option("--scale", type=float, metavar="F", help="Multiply the luminosity."),
    _patterns("--rfit", "Turn the matching Gaussian constraints into flat ranges of one sigma"),
    assignments(
        "--bound",
        "NAME=LO:HI",
        _range,
        "Set a parameter's range, before any --fix. An empty side has no bound; repeatable.",
    ),
    assignments("--fix", "NAME=V", numbers, "Fix the matching parameters; repeatable."),
    assignments("--asimov", "NAME=V", numbers, "Take the prediction here as data; repeatable."),
    _patterns(
        "--blind",
        "Replace the matching channels' data by the background's prediction, from a fit to the "
        "other channels. A star in quotes matches all, and nothing is fitted",
    ),
)

model_options = _together(
    _workspace_options,
    click.option("--signal", metavar="NAME", help="Which signal of the patchset or download."),
    _edit_options,
)

signals_options = _together(
    assignments("--where", "LABEL=V", number_or_text, "Take only these signals; repeatable."),
    _workspace_options,
    _edit_options,
)


def _budget(unit: str, default: str) -> str:
    return f"Stop after this many {unit} in all.  [default: {default} for each single test]"


def run_options(rtol: float = 0.01) -> Callable[[_Command], _Command]:
    """They have no defaults here: what is not given is left to the tests' own."""
    goal = f"The goal for the relative Monte Carlo error.  [default: {rtol}]"
    return _together(
        click.option("--rtol", type=float, help=goal),
        click.option("--max-toys", type=int, help=_budget("toys", "10,000,000")),
        click.option("--max-seconds", type=float, help=_budget("seconds", "600")),
        click.option("--seed", type=int, help="The toys' seed. By default a fresh one, reported."),
        click.option(
            "--method",
            type=click.Choice(["geometric", "vegas", "plain"]),
            help="How toys are drawn.  [default: geometric]",
        ),
        click.option("--workers", type=int, help="How many cores to use. By default all."),
        click.option("--scheduler", metavar="ADDRESS", help="Run the toys on this Dask cluster."),
        click.option("--save", type=_FILE, help="Keep a run file, which the same command resumes."),
    )


hybrid_option = click.option(
    "--nuisances",
    metavar="plug-in|hybrid",
    help="At which nuisance parameters toys are generated.  [default: plug-in]",
)

nuisance_options = _together(
    click.option(
        "--nuisances",
        type=click.Choice(["plug-in", "supremum", "berger-boos", "hybrid"]),
        help="At which nuisance parameters toys are generated.  [default: plug-in]",
    ),
    _patterns("--over", "Seek the largest p over these parameters only"),
    click.option(
        "--beta", type=float, help="What berger-boos leaves out, and adds to p.  [default: 1e-8]"
    ),
)

table_options = _together(
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the table."),
    click.option(
        "--output-file",
        type=_FILE,
        help="Also write the result here: as JSON with --json or a name ending in .json. A grid "
        "also goes to .csv, and model-independent limits to .csv or .tex.",
    ),
    click.option("--quiet", is_flag=True, help="Show no progress."),
)

output_options = _together(
    table_options,
    click.option("--plot", type=_FILE, help="Draw the result, to a file such as plot.pdf."),
    click.option("--xlabel", metavar="TEXT", help="The plot's x label, with formulae in $...$."),
    click.option("--ylabel", metavar="TEXT", help="The plot's y label, likewise."),
)

grid_outputs = _together(
    click.option("--harvest", type=_FILE, help="Write a grid as HistFitter's harvest JSON."),
    click.option(
        "--hepdata",
        type=click.Path(file_okay=False, readable=False, path_type=Path),
        metavar="FOLDER",
        help="Write a grid as a HEPData submission.",
    ),
)


def toy_test_options(rtol: float = 0.01) -> Callable[[_Command], _Command]:
    return _together(model_options, run_options(rtol), output_options)
