"""Every example runs as a user would run it, and shows what it says it shows."""

import json
import math
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import pyhf_pvalues as pv

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def output_of(capsys):
    def run(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return " ".join(capsys.readouterr().out.split())

    return run


def numbers_after(label, text):
    return [float(each) for each in re.findall(rf"{label} ([\d.]+)", text)]


def test_the_demo_workspace_is_what_its_script_writes():
    workspace = runpy.run_path(str(EXAMPLES / "make_demo_workspace.py"))["workspace"]()
    assert workspace == json.loads((EXAMPLES / "demo_workspace.json").read_text())


def test_toys_lift_the_demo_over_five_sigma():
    result = pv.discovery(pv.from_pyhf(EXAMPLES / "demo_workspace.json"), rtol=0.03, seed=1)
    assert result.significance_asymptotic < 5 < result.significance


def test_from_pyhf_script(output_of):
    asymptotic, toys = numbers_after("CLs =", output_of("from_pyhf_script.py"))
    assert 0 < asymptotic < toys < 0.05


def test_few_events(output_of):
    output = output_of("few_events.py")
    assert numbers_after("observed", output) == [pytest.approx(-math.log(0.05), rel=0.06)]
    assert "Do not use the formula" in output


def test_ckm_fit(output_of):
    assert "understates the significance" in output_of("ckm_fit.py")


@pytest.mark.slow
def test_non_nested(output_of):
    assert "No asymptotic formula applies" in output_of("non_nested.py")


def test_bump_hunt(output_of):
    local, everywhere = numbers_after("significance", output_of("bump_hunt.py"))
    assert local - 1.2 < everywhere < local - 0.4


def test_the_example_search_is_what_its_script_writes(tmp_path):
    runpy.run_path(str(EXAMPLES / "signal_grid.py"))["write_search"](tmp_path)
    written, kept = (
        {each.name: each.read_text() for each in folder.iterdir()}
        for folder in (tmp_path, EXAMPLES / "search")
    )
    assert written == kept


def test_the_signal_grid_has_a_contour(tmp_path):
    runpy.run_path(str(EXAMPLES / "signal_grid.py"))["write_search"](tmp_path, step=300)
    grid = pv.exclusion_grid(pv.signals(tmp_path), seed=1, workers=1)
    (line,) = grid.contours["observed"]
    assert grid.precise
    assert 700 < line[line[:, 1].argmin(), 0] < 850


@pytest.mark.slow
def test_dask_run():
    command = [sys.executable, EXAMPLES / "dask_run.py"]
    outcome = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "The same as on one core: True" in outcome.stdout, outcome.stderr
