"""Where a result goes: standard output, and the files that options name."""

import json
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pyhf_pvalues._cli.options import OutputOptions
from pyhf_pvalues._errors import InputError, PValueError, PValueWarning
from pyhf_pvalues._report.canvas import require_matplotlib
from pyhf_pvalues._report.characters import encoding_of
from pyhf_pvalues._report.result import Result
from pyhf_pvalues._report.views import as_text

_TABLES = {".csv": "to_csv", ".tex": "to_latex"}  # the methods that write them


def check(options: OutputOptions, inputs: Iterable[str | Path | None]) -> None:
    """Refuse now what would fail after the run, or overwrite a file that it needs."""
    taken = {os.path.realpath(path) for path in inputs if path is not None}
    for flag, path in _files(options).items():
        if path is None:
            continue
        if os.path.realpath(path) in taken:
            raise InputError(f"{flag} {path} would overwrite another file of this command.")
        taken.add(os.path.realpath(path))
        _check_writable(flag, path)
    if options.plot is not None:
        _check_format(options.plot)
    for flag, label in _labels(options).items():
        _check_label(f"--{flag}", label, options)
    if options.hepdata is not None:
        from pyhf_pvalues._formats.grid_files import require_hepdata_lib

        require_hepdata_lib()


def _files(options: OutputOptions) -> dict[str, Path | None]:
    return {
        "--output-file": options.output_file,
        "--plot": options.plot,
        "--harvest": options.harvest,
        "--hepdata": options.hepdata,
    }


def _labels(options: OutputOptions) -> dict[str, str]:
    given = {"xlabel": options.xlabel, "ylabel": options.ylabel}
    return {name: label for name, label in given.items() if label is not None}


def deliver(result: Result, options: OutputOptions) -> None:
    """Print the result and write its files. No failure of one costs the others."""
    if (options.harvest or options.hepdata) and not hasattr(result, "to_harvest"):
        raise InputError("--harvest and --hepdata are for the run of a grid. Leave them out.")
    is_seen = sys.stdout.isatty() and not options.as_json  # the table on the screen has them
    for each in () if is_seen else result.diagnostics:
        warnings.warn(each.message, PValueWarning, stacklevel=1)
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


def _rendered(result: Result, as_json: bool, encoding: str = "utf-8") -> str:
    if as_json:
        return json.dumps(result.to_dict(), indent=2, allow_nan=False)
    return as_text(result._describe(), encoding)


def _write_files(result: Any, options: OutputOptions) -> list[str]:
    def write_result(path: Path) -> None:
        suffix = path.suffix.lower()
        if suffix in _TABLES and hasattr(result, _TABLES[suffix]):
            getattr(result, _TABLES[suffix])(path)
        else:
            text = _rendered(result, options.as_json or suffix == ".json")
            path.write_text(text + "\n", encoding="utf-8")

    writers: list[Callable[[Path], object]] = [
        write_result,
        lambda path: _draw(result, path, _labels(options)),
        lambda path: result.to_harvest(path),
        lambda path: result.to_hepdata(path),
    ]
    failures = []
    for path, write in zip(_files(options).values(), writers, strict=True):
        try:
            if path is not None:
                write(path)
        except InputError as error:
            failures.append(str(error))
        except (OSError, RuntimeError) as error:  # the latter from a format's outside tools
            reason = getattr(error, "strerror", None) or error
            failures.append(f"{path} could not be written ({reason}).")
    return failures


def _draw(result: Any, path: Path, labels: dict[str, str]) -> None:
    from matplotlib.figure import Figure  # not pyplot, which would look for a screen

    figure = Figure(layout="constrained")
    result._draw(figure.add_subplot()).set(**labels)
    figure.savefig(path, dpi=200)


def _check_writable(flag: str, path: Path) -> None:
    try:
        if path.is_file():
            path.open("ab").close()
        elif path.is_dir():
            tempfile.TemporaryFile(dir=path).close()
        elif not path.exists():  # pipes and devices cannot be tried without effect
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"{flag} {path} cannot be written ({error.strerror}). Choose another path."
        ) from None


def _check_label(flag: str, label: str, options: OutputOptions) -> None:
    if options.plot is None:
        raise InputError(f"{flag} labels an axis of the plot. Give --plot FILE too.")
    from matplotlib.figure import Figure

    try:
        Figure().text(0, 0, label).get_window_extent()
    except ValueError:
        raise InputError(
            f"{flag} has a formula that matplotlib cannot set. Mend what is between its $ signs."
        ) from None


def _check_format(path: Path) -> None:
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if path.suffix[1:].lower() not in formats:
        raise InputError(
            f"--plot {path} names no known format. End it in one of .{', .'.join(formats)}."
        )
