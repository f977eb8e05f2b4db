import io
import os
import pty
import subprocess
import sys
from contextlib import redirect_stderr, suppress

import pytest

from pyhf_pvalues._running.progress import open_progress

LABEL = "[/b]:smile:{0}"


class NotebookStream(io.StringIO):
    """A notebook is known by the module of its standard error."""

    __module__ = "ipykernel.iostream"


def in_terminal(enabled):
    script = (
        "from pyhf_pvalues._running.progress import open_progress\n"
        f"with open_progress({enabled}, {LABEL!r}) as report:\n"
        "    report(1500, 3000, '[/i] p = 0.1')\n"
        "    print('result')"
    )
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    command = [sys.executable, "-W", "error", "-c", script]
    run = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # which is how a terminal says that it has ended
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert (run.returncode, run.stdout) == (0, b"result\n")
    return shown.decode()


def test_a_terminal_gets_a_bar_that_is_erased():
    shown = in_terminal(None)
    assert LABEL in shown
    assert "1,500 of about 3,000 toys" in shown
    assert "[/i] p = 0.1" in shown
    assert shown.endswith("\x1b[2K")


def test_it_can_be_switched_off():
    assert in_terminal(False) == ""


@pytest.mark.parametrize("enabled", [None, False])
def test_a_log_stays_clean_by_default(enabled, capsys):
    with open_progress(enabled, LABEL) as report:
        report(1, 2, "")
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_a_few_plain_lines_on_request(capsys):
    with open_progress(True, "a\x1b[2J\nb") as report:
        for done in range(1000):
            report(done, None, "pilot")
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("a [2J b: 0 toys")
    assert len(err.splitlines()) < 10


@pytest.mark.parametrize(("expected", "filled"), [(None, 0), (0, 0), (20, 10), (5, 20)])
def test_a_notebook_gets_a_line_that_is_erased(expected, filled):
    with redirect_stderr(NotebookStream()) as stream, open_progress(None, LABEL) as report:
        report(10, expected, "pilot")
    _, line, blank, _ = stream.getvalue().split("\r")
    assert line.startswith(LABEL)
    assert line.count("█") == filled
    assert blank == " " * len(line)


def test_a_closed_log_does_not_end_the_run():
    stream = io.StringIO()
    stream.close()
    with redirect_stderr(stream), open_progress(True, LABEL) as report:
        report(1, 2, "")
