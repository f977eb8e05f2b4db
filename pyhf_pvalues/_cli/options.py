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


@dataclass(frozen=True)
class ModelOptions:
    measurement: str | None
    patches: tuple[str, ...]
    patchset: str | None
    signal: str | None
    poi: str | None
    fix: Values
    bound: tuple[tuple[str, tuple[float, float]], ...]
    rfit: tuple[str, ...]
    observed: Values


@dataclass(frozen=True)
class OutputOptions:
    as_json: bool
    output_file: Path | None
    plot: Path | None
    quiet: bool


def take(record: type[_Record], options: dict[str, Any]) -> _Record:
    """Move the record's fields out of `options`."""
    return record(**{each.name: options.pop(each.name) for each in fields(record)})


def assignments(
    flag: str, form: str, read: Callable[[str], object], explanation: str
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
    )


def numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",")]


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

model_options = _together(
    click.option("--measurement", metavar="NAME", help="By default the workspace's first."),
    click.option(
        "-p", "--patch", "patches", metavar="FILE", multiple=True, help="A JSON patch; repeatable."
    ),
    click.option("--patchset", metavar="FILE", help="A patchset to take --signal from."),
    click.option("--signal", metavar="NAME", help="The patchset's signal to apply."),
    click.option("--poi", metavar="NAME", help="The parameter of interest."),
    assignments("--fix", "NAME=V", numbers, "Fix a parameter; repeatable."),
    assignments(
        "--bound",
        "NAME=LO:HI",
        _range,
        "Set a parameter's range, before any --fix. An empty side has no bound; repeatable.",
    ),
    click.option(
        "--rfit",
        metavar="PATTERN",
        multiple=True,
        help="Turn the matching Gaussian constraints into flat ranges of one sigma; repeatable.",
    ),
    assignments("--observed", "CHANNEL=N,N,...", numbers, "Replace observed data; repeatable."),
)

# These have no defaults here: what is not given is left to the tests' own.
run_options = _together(
    click.option(
        "--rtol", type=float, help="The goal for the relative Monte Carlo error.  [default: 0.01]"
    ),
    click.option("--max-toys", type=int, help="Stop after this many toys."),
    click.option("--max-seconds", type=float, help="Stop after this many seconds."),
    click.option("--seed", type=int, help="By default a fresh one, which is reported."),
    click.option(
        "--method",
        type=click.Choice(["geometric", "vegas", "plain"]),
        help="How toys are drawn.  [default: geometric]",
    ),
    click.option("--workers", type=int, help="By default all usable cores."),
    click.option("--scheduler", metavar="ADDRESS", help="Run the toys on this Dask cluster."),
    click.option("--save", type=_FILE, help="Keep a run file, which the same command resumes."),
)

output_options = _together(
    click.option("--json", "as_json", is_flag=True, help="Print JSON instead of the table."),
    click.option(
        "--output-file",
        type=_FILE,
        help="Also write the result here: as JSON with --json or a name ending in .json.",
    ),
    click.option("--plot", type=_FILE, help="Draw the result, to a file such as plot.pdf."),
    click.option("--quiet", is_flag=True, help="Show no progress."),
)

toy_test_options = _together(model_options, run_options, output_options)
