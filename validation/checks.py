"""What the scripts share: a comparison within errors, tables, and the exit status."""

import math
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import click
from rich import box
from rich.console import Console
from rich.table import Table

import pyhf_pvalues as pv

quick_option = click.option("--quick", is_flag=True, help="A few rough cases, in seconds.")
seed_option = click.option("--seed", default=1, show_default=True, help="The (first) seed.")


@dataclass(frozen=True)
class Check:
    """A value from toys. It must lie within three combined errors plus `slack` of `reference`."""

    name: str
    value: float
    error: float
    reference: float
    reference_error: float = 0.0
    slack: float = 0.01
    """Relative to the reference."""
    precise: bool = True
    """A run that fell short of its goal fails: a huge error agrees with anything."""

    @property
    def passes(self) -> bool:
        return self.precise and self.agrees

    @property
    def agrees(self) -> bool:
        if math.isinf(self.value) or math.isinf(self.reference):
            return self.value == self.reference
        allowed = 3 * math.hypot(self.error, self.reference_error) + self.slack * self.reference
        return abs(self.value - self.reference) <= allowed

    @property
    def cells(self) -> list[str]:
        return [
            with_error(self.value, self.error),
            with_error(self.reference, self.reference_error),
            verdict(self.passes) + ("" if self.precise else ": not precise"),
        ]


def with_error(value: float, error: float) -> str:
    return f"{value:.4g} ± {error:.2g}" if error else f"{value:.4g}"


def verdict(passed: bool) -> str:
    return "[green]ok[/]" if passed else "[bold red]FAILS[/]"


def show(
    title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], n_texts: int = 1
) -> None:
    """The columns after the first `n_texts` hold numbers."""
    table = Table(*headers, title=title, box=box.SIMPLE_HEAD)
    for column in table.columns[n_texts:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    # A log file has no width, and folded numbers are hard to read.
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def show_checks(title: str, checks: Sequence[Check], reference: str) -> None:
    show(title, ["", "toys", reference, ""], [[each.name, *each.cells] for each in checks])


def conclude(passed: Iterable[bool]) -> None:
    """Exit with 1 if a check failed, or if there was none."""
    outcomes = list(passed)
    if not outcomes:
        raise click.ClickException("Nothing was checked.")
    if not all(outcomes):
        raise click.ClickException(f"{len(outcomes) - sum(outcomes)} of {len(outcomes)} fail.")
    click.echo(f"All {len(outcomes)} checks pass.")


def silence_warnings() -> None:
    """The tables already say which runs fell short."""
    warnings.simplefilter("ignore", pv.PValueWarning)
