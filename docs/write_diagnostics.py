"""Writes diagnostics.md from the package's catalogue: `python docs/write_diagnostics.py`."""

import re
from pathlib import Path

from pyhf_pvalues._diagnostics import CATALOGUE

PAGE = Path(__file__).with_name("diagnostics.md")
INTRODUCTION = """\
# Diagnostics

<!-- Written by `python docs/write_diagnostics.py`. Edit pyhf_pvalues/_diagnostics.py instead. -->

A result lists its doubts as `diagnostics`, each with a `code`, a `message` and `is_serious`. Tables
show the code in brackets. The message has the names and numbers of your case.

A result is `precise` exactly when none is serious. The codes stand below by what they usually are,
but a test may find that the cause matters more, or less: the table's "Warning" or "Remark" is what
counts. A remark does not stand against quoting a number. For what no diagnostic can see, read
[when to distrust a result](when-to-distrust.md).
"""
CODE = re.compile(r'\w+\(\)|\w+="?[\w-]+"?|\w+=|--[a-z-]+|\b\w+_\w+\b|\b(?:rtol|ntoys)\b')


def table(is_serious):
    rows = ["| Code | Meaning, and what to do |", "|---|---|"]
    for code, entry in sorted(CATALOGUE.items()):
        if entry.is_serious == is_serious:
            text = CODE.sub(r"`\g<0>`", f"{entry.meaning} {entry.remedy}".strip())
            rows.append(f"| `{code}` | {text} |")
    return "\n".join(rows)


def page():
    return f"{INTRODUCTION}\n## Serious\n\n{table(True)}\n\n## Remarks\n\n{table(False)}\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
