"""Keep Ctrl-C and SIGTERM from cutting into work that is short and must be finished."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def signals_deferred() -> Iterator[None]:
    """The first signal that comes during the block takes effect at its end."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    # A handler that was set outside Python shows as None, and could not be put back.
    previous = {
        number: signal.signal(number, lambda arrived, _: received.append(arrived))
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) is not None
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
