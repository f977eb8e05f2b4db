"""Behaving well as a process: signals, exit codes, and what goes to which stream."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress

from pyhf_pvalues._errors import InputError, PValueError, PValueWarning
from pyhf_pvalues._report.characters import encodable, encoding_of, printable

_ECHO_SECONDS = 1.0  # `timeout` and batch systems signal a process, and then its whole group


@contextmanager
def supervised() -> Iterator[None]:
    """Turn warnings and errors into sentences, and errors and signals into exit codes."""
    code = 0
    with _interruptible() as received, _plain_warnings():
        try:
            yield
        except KeyboardInterrupt:
            _say("Interrupted.")
            code = 128 + signal.SIGINT
        except PValueError as error:
            _say(f"Error: {error}")
            code = 2 if isinstance(error, InputError) else 1
    if received or code:
        sys.exit(128 + received[0] if received else code)


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For imports: searching them for garbage, now and at exit, is a fifth of a short run."""
    if "pyhf" in sys.modules or not gc.isenabled():  # the process is another program's
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send to standard error whatever a user's code prints: in Python, in C or in a worker."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        with suppress(OSError, TypeError):  # there is no such C library on Windows
            ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)


@contextmanager
def _interruptible() -> Iterator[list[int]]:
    """Make SIGTERM act like Ctrl-C, and list the signals received."""
    received: list[int] = []
    deaf_until = 0.0

    def interrupt(number: int, _frame: object) -> None:
        nonlocal deaf_until
        received.append(number)
        if time.monotonic() >= deaf_until:  # an echo must not cost the result so far
            deaf_until = time.monotonic() + _ECHO_SECONDS
            raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    handled = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, interrupt) for number in handled}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", PValueWarning)
        warnings.showwarning = show
        yield


def _say(sentence: str) -> None:
    line = printable(" ".join(sentence.splitlines()))
    print(encodable(line, encoding_of(sys.stderr)), file=sys.stderr, flush=True)
