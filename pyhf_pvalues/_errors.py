"""The package's exceptions and warnings."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any


class PValueError(Exception):
    """The base of every error that this package raises. Those for bad input are `ValueError` too.

    Example:
        >>> import pyhf_pvalues as pv
        >>> try:
        ...     pv.from_pyhf("examples/demo_workspace.json").fix(lumo=1)
        ... except pv.PValueError as error:
        ...     print(error)
        There is no parameter named 'lumo'. Did you mean 'lumi'?
    """


class InputError(PValueError, ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class ImpossibleDataError(InputError):
    """No point of a hypothesis could have given the data."""


class MissingExtraError(PValueError, ImportError):
    """A feature needs an optional dependency that is not installed."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra. In a clone of pyhf_pvalues, "
            f'run: pip install ".[{extra}]"'
        )
        self._arguments = feature, extra

    def __reduce__(self) -> tuple[type["MissingExtraError"], tuple[str, str]]:
        """By default it would be rebuilt from its message, and fail on its way from a worker."""
        return type(self), self._arguments


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a test. `result` is the result so far, or None if the data were not fitted."""

    def __init__(self, result: Any) -> None:
        super().__init__("The result so far is this exception's `result`.")
        self.result = result


class PValueWarning(UserWarning):
    """The base of every warning that this package gives, as for a result that is not precise.

    Example:
        To stop a script at any doubtful result:

        >>> import warnings
        >>> import pyhf_pvalues as pv
        >>> warnings.simplefilter("error", pv.PValueWarning)
    """


_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings in this thread. Python's own filters would hold for all threads."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def warn(message: str) -> None:
    """At the first line that is not the package's own."""
    if _is_silenced.get():
        return
    package, level = str(Path(__file__).parent), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PValueWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    names = list(known)
    if nearest := difflib.get_close_matches(str(name), names, n=1, cutoff=0.5):
        remedy = f"Did you mean {nearest[0]!r}?"
    elif names:
        remedy = f"Choose from {', '.join(map(repr, names[:8]))}{', …' * (len(names) > 8)}."
    else:
        remedy = "There are none to choose from."
    return InputError(f"There is no {kind} named {name!r}. {remedy}")
