"""The command as a real process."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest
from distributed import LocalCluster
from scipy import stats

COMMAND = [sys.executable, "-m", "pyhf_pvalues"]

NOISY_SCRIPT = """
import os
import pyhf_pvalues as pv
from beside import shifted

print("loading")

def theory(a):
    os.write(1, b"called\\n")
    return [shifted(a)]

model = pv.Model(theory, {"a": 0}, [pv.Gaussian("x", 4, 1)])
"""


def finished(*arguments, **more):
    return subprocess.run(arguments, capture_output=True, text=True, timeout=300, **more)


def test_help_imports_nothing_heavy():
    outcome = finished(sys.executable, "-X", "importtime", *COMMAND[1:], "compare", "--help")
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "--null-signal" in outcome.stdout
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "pyhf", "numba", "rich", "matplotlib"}


def test_from_standard_input_to_an_ascii_terminal(folder):
    outcome = finished(
        *COMMAND,
        *["discovery", "-", "--seed", "1", "--rtol", "0.05"],
        input=(folder / "count.json").read_text(),
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert outcome.returncode == 0
    assert "+/-" in outcome.stdout


def test_a_missing_extra_is_named_before_the_run():
    hidden = "import sys; sys.modules['matplotlib'] = None"
    program = f"{hidden}; from pyhf_pvalues._cli.commands import main; main()"
    outcome = finished(sys.executable, "-c", program, "discovery", "count.json", "--plot", "a.png")
    assert (outcome.returncode, outcome.stdout) == (1, "")
    assert ".[plot]" in outcome.stderr


def test_a_noisy_script_and_its_sibling_reach_a_cluster(folder):
    (folder / "analysis").mkdir()
    (folder / "analysis/beside.py").write_text("def shifted(a): return a + 1")
    (folder / "analysis/noisy.py").write_text(NOISY_SCRIPT)
    line = "compare analysis/noisy.py:model --null a=0 --seed 1 --rtol 0.05 --json --scheduler"
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **places) as cluster:
        outcome = finished(*COMMAND, *line.split(), cluster.scheduler_address)
    assert outcome.returncode == 0, outcome.stderr
    assert json.loads(outcome.stdout)["p"] == pytest.approx(stats.chi2.sf(9, 1), rel=0.2)
    assert {"loading", "called"} <= set(outcome.stderr.split())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_with_the_result_so_far(folder, number):
    line = "discovery count.json --rtol 1e-7 --max-toys 10000000000 --seed 1 --save job.run --json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *line.split()], text=True, **pipes) as process:
        try:
            while process.poll() is None and not (folder / "job.run").exists():
                time.sleep(0.05)
            process.send_signal(number)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 128 + number
    assert json.loads(output)["precise"] is False
    assert "Traceback" not in errors
