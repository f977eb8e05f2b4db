"""What is said about a result, and its two renderings."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyhf_pvalues._report.characters import encodable, printable

_WIDTH = 88

Row = tuple[str, ...]
HEADER = ("", "toys", "asymptotic")


class Description(NamedTuple):
    """Plain text throughout: the views escape it."""

    title: str
    header: Row
    rows: Sequence[Row]
    """A label, then one cell for each further column of the header."""
    notes: Sequence[tuple[str, str]]
    """Each a label and its sentences."""
    verdict: str

    def converted(self, convert: Callable[[str], str]) -> "Description":
        """The same, with every piece of text passed through `convert`."""
        return Description(
            convert(self.title),
            tuple(map(convert, self.header)),
            [tuple(map(convert, row)) for row in self.rows],
            [(convert(label), convert(text)) for label, text in self.notes],
            convert(self.verdict),
        )


def as_text(description: Description, encoding: str = "utf-8") -> str:
    title, header, rows, notes, verdict = description.converted(
        lambda text: encodable(printable(text), encoding)
    )
    blocks = [[title], _aligned([header, *rows]), _hanging(notes), _wrapped(verdict)]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def as_html(description: Description) -> str:
    title, header, rows, notes, verdict = description.converted(_escaped)
    numbers = "".join(_html_row(*row) for row in rows)
    # Jupyter and Sphinx run MathJax over all output that lacks these classes.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">'
        f"<p><strong>{title}</strong></p>"
        f"<table><thead><tr>{_cells('th', header)}</tr></thead><tbody>{numbers}</tbody></table>"
        f"<table>{''.join(_html_row(*note) for note in notes)}</table>"
        f"<p><strong>{verdict}</strong></p></div>"
    )


def _aligned(rows: Sequence[Row]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "    ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _hanging(notes: Sequence[tuple[str, str]]) -> list[str]:
    width = max((len(label) for label, _ in notes), default=0)
    return [line for label, text in notes for line in _wrapped(text, f"  {label:{width}}  ")]


def _wrapped(text: str, lead: str = "") -> list[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _escaped(text: str) -> str:
    # Notebooks that ignore the classes above still find no formula across elements.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_row(label: str, *cells: str) -> str:
    return f"<tr>{_cells('th', [label])}{_cells('td', cells)}</tr>"


def _cells(tag: str, texts: Sequence[str]) -> str:
    style = "text-align:left;vertical-align:top"
    return "".join(f'<{tag} style="{style}">{text}</{tag}>' for text in texts)
