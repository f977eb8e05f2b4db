"""Tables as CSV and as LaTeX. Names from users' files stay text in both."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._report.characters import printable

FilePath = str | os.PathLike[str]

BAND_COLUMNS = ("minus2", "minus1", "median", "plus1", "plus2")
"""The suffixes of the columns of an expected band."""

_INFINITY, _PLUS_MINUS = r"\infty", r"\pm"
_IN_LATEX = str.maketrans(
    {each: f"\\{each}" for each in "&%$#_{}"}
    | {each: f"{{{each}}}" for each in "[]*"}  # which the end of the row before would take
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def band_columns(name: str, values: Iterable[float]) -> dict[str, float]:
    return {f"{name}_{suffix}": each for suffix, each in zip(BAND_COLUMNS, values, strict=True)}


def as_csv(rows: Sequence[dict[str, Any]]) -> str:
    """The columns are the keys of all rows. A row that lacks one has an empty cell."""
    header = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    text = io.StringIO()
    lines: list[list[Any]] = [header, *([row.get(key) for key in header] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_cell, line) for line in lines)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    return "'" * bool(re.match(r"\s*[=+\-@]", value)) + printable(value)


def latex_text(name: str) -> str:
    return printable(name).translate(_IN_LATEX)


def latex_number(text: str) -> str:
    """Our own rounded numbers, as a formula."""
    text = re.sub(r"(?<=[\d)])e(-?\d+)", r"\\times 10^{\1}", text)
    return f"${re.sub('∞|inf', lambda _: _INFINITY, text).replace('±', _PLUS_MINUS)}$"


def as_latex(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A tabular that needs no package. The cells are LaTeX already."""
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def written(text: str, path: FilePath | None) -> str:
    """The text, which is also written to `path` if there is one."""
    if path is None:
        return text
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file to write, not {path!r}.")
    try:
        Path(path).expanduser().write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{path} could not be written ({error.strerror}). Choose another path."
        ) from None
    return text
