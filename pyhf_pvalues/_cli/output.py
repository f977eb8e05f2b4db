"""Where a result goes: standard output, --output-file and --plot."""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

from pyhf_pvalues._cli.options import OutputOptions
from pyhf_pvalues._errors import InputError, PValueError, PValueWarning
from pyhf_pvalues._report.canvas import require_matplotlib
from pyhf_pvalues._report.characters import encoding_of
from pyhf_pvalues._report.result import ToyResult
from pyhf_pvalues._report.views import as_text


def check(options: OutputOptions, inputs: Iterable[str | Path | None]) -> None:
    """Refuse now what would fail after the run, or overwrite a file that it needs."""
    taken = {os.path.realpath(path) for path in inputs if path is not None}
    for flag, path in (("--output-file", options.output_file), ("--plot", options.plot)):
        if path is None:
            continue
        if os.path.realpath(path) in taken:
            raise InputError(f"{flag} {path} would overwrite another file of this command.")
        taken.add(os.path.realpath(path))
        _check_writable(flag, path)
    if options.plot is not None:
        _check_format(options.plot)


def deliver(result: ToyResult, options: OutputOptions) -> None:
    """Print the result and write its files. No failure of one costs the others."""
    for sentence in result.warnings:
        warnings.warn(sentence, PValueWarning, stacklevel=1)
    failures = []
    try:
        print(_rendered(result, options.as_json, encoding_of(sys.stdout)), flush=True)
    except BrokenPipeError:
        raise  # the reader has seen enough
    except OSError as error:
        failures.append(f"Standard output cannot be written ({error.strerror}).")
    finally:
        failures += _write_files(result, options)
    if failures:
        raise PValueError(" ".join(failures))


def _rendered(result: ToyResult, as_json: bool, encoding: str = "utf-8") -> str:
    if as_json:
        return json.dumps(result.to_dict(), indent=2, allow_nan=False)
    return as_text(result._describe(), encoding)


def _write_files(result: ToyResult, options: OutputOptions) -> list[str]:
    def write_result(path: Path) -> None:
        as_json = options.as_json or path.suffix.lower() == ".json"
        path.write_text(_rendered(result, as_json) + "\n", encoding="utf-8")

    def write_plot(path: Path) -> None:
        _draw(result, path)

    failures = []
    for path, write in ((options.output_file, write_result), (options.plot, write_plot)):
        try:
            if path is not None:
                write(path)
        except (OSError, RuntimeError) as error:  # the latter from a format's outside tools
            reason = getattr(error, "strerror", None) or error
            failures.append(f"{path} could not be written ({reason}).")
    return failures


def _draw(result: ToyResult, path: Path) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    figure = Figure(layout="constrained")
    result._draw(figure.add_subplot())
    figure.savefig(path, dpi=200)


def _check_writable(flag: str, path: Path) -> None:
    try:
        if path.is_file():
            path.open("ab").close()
        elif not path.exists():  # pipes and devices cannot be tried without effect
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{flag} {path} cannot be written ({error.strerror}). Choose another path."
        ) from None


def _check_format(path: Path) -> None:
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if path.suffix[1:].lower() not in formats:
        raise InputError(
            f"--plot {path} names no known format. End it in one of .{', .'.join(formats)}."
        )
