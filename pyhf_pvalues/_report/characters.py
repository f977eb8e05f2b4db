"""Keeping users' names harmless, and our own symbols printable on any stream."""

import unicodedata

_IN_ASCII = str.maketrans(
    {"σ": "sigma", "±": "+/-", "−": "-", "×": "x", "…": "...", "χ": "chi", "²": "2", "∞": "inf"}
)
# Controls, invisible formatting (which can reverse a line), surrogates and line separators.
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}


def printable(text: str) -> str:
    """The text on one line, with whatever a terminal would obey spelled as an escape."""
    return "".join(
        ascii(each)[1:-1] if unicodedata.category(each) in _UNPRINTABLE else each for each in text
    )


def encodable(text: str, encoding: str) -> str:
    """The text, with the symbols that the encoding lacks spelled out."""
    spelled = "".join(
        each if each.encode(encoding, "ignore") else each.translate(_IN_ASCII) for each in text
    )
    return spelled.encode(encoding, "backslashreplace").decode(encoding)


def encoding_of(stream: object) -> str:
    """Streams in memory have none, and take any text."""
    return getattr(stream, "encoding", None) or "utf-8"
