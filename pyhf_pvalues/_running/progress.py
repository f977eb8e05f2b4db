"""Show on standard error how far a run has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import Any

Report = Callable[[int, int | None, str], None]
"""Takes the toys done, the toys expected if that is known, and a short status."""

_BAR_WIDTH = 20
_SECONDS_BETWEEN_FRAMES = 0.2
_SECONDS_BETWEEN_LINES = 10.0


def open_progress(enabled: bool | None, label: str) -> AbstractContextManager[Report]:
    """With `enabled=None`, progress is shown only where someone is watching."""
    if sys.stderr is not None and (enabled or enabled is None):
        if _in_notebook():
            return _notebook_line(_Tracker(label))
        if _in_terminal():
            return _terminal_bar(_Tracker(label))
        if enabled:
            return nullcontext(_throttled(_Tracker(label), _log_line, _SECONDS_BETWEEN_LINES))
    return nullcontext(lambda done, expected, status: None)


class _Tracker:
    """What the last report said."""

    def __init__(self, label: str) -> None:
        self.label = _printable(label)
        self._started = time.monotonic()
        self.update(0, None, "")

    def update(self, done: int, expected: int | None, status: str) -> None:
        self._done, self._expected, self._status = done, expected, _printable(status)

    def fraction(self) -> float | None:
        expected = self._expected
        return min(1, self._done / expected) if expected else None

    def summary(self) -> str:
        expected = self._expected
        goal = f" of about {max(expected, self._done):,}" if expected else ""
        elapsed = timedelta(seconds=int(time.monotonic() - self._started))
        return f"{self._done:,}{goal} toys  {elapsed}  {self._status}".rstrip()


@contextmanager
def _terminal_bar(state: _Tracker) -> Iterator[Report]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def frame() -> Any:
        fraction = state.fraction()
        bar = ProgressBar(1, fraction or 0, width=_BAR_WIDTH, pulse=fraction is None)
        row = Table.grid(padding=(0, 1))
        row.add_row(Text(state.label), bar, Text(state.summary()))
        return row

    with Live(
        console=Console(file=sys.stderr, force_jupyter=False),
        get_renderable=frame,
        refresh_per_second=1 / _SECONDS_BETWEEN_FRAMES,
        transient=True,
        redirect_stdout=False,
    ):
        yield state.update


@contextmanager
def _notebook_line(state: _Tracker) -> Iterator[Report]:
    """A line that overwrites itself, since rich's live display needs ipywidgets in a notebook."""
    width = 0

    def draw(state: _Tracker) -> None:
        nonlocal width
        bar = ("█" * round(_BAR_WIDTH * (state.fraction() or 0))).ljust(_BAR_WIDTH, "░")
        line = f"{state.label} {bar} {state.summary()}".ljust(width)
        width = len(line)
        _write(f"\r{line}")

    try:
        yield _throttled(state, draw, _SECONDS_BETWEEN_FRAMES)
    finally:
        if width:
            _write(f"\r{' ' * width}\r")


def _log_line(state: _Tracker) -> None:
    _write(f"{state.label}: {state.summary()}\n")


def _throttled(state: _Tracker, draw: Callable[[_Tracker], None], seconds: float) -> Report:
    """A report that draws at most once in `seconds`."""
    due = time.monotonic()

    def report(done: int, expected: int | None, status: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + seconds
            state.update(done, expected, status)
            draw(state)

    return report


def _write(text: str) -> None:
    with suppress(OSError, ValueError):  # a full or closed log must not end the run
        sys.stderr.write(text)
        sys.stderr.flush()


def _printable(text: str) -> str:
    """Names come from users' files, and must not be able to steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
