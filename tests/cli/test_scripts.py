"""Models given as script.py:name."""

import pytest


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("linear.py", "linear.py:name"),
        ("missing.py:model", "no such script"),
        ("linear.py:fre", "Did you mean 'free'?"),
        ("linear.py:pv", "is a module, not a pyhf_pvalues.Model"),
        ("linear.py:theory", "missing 2 required"),
        ("linear.py:free --poi c", "no parameter named 'c'"),
        ("linear.py:free -p patch.json", "apply to workspaces"),
    ],
)
def test_bad_references(run, arguments, said):
    outcome = run(f"discovery {arguments}")
    assert outcome.exit_code == 2
    assert said in outcome.stderr


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("x = 1\ny = x / 0", "line 2: ZeroDivisionError"),
        ("x = 1\ndef", "line 2: SyntaxError"),
        ("import json\ndef model():\n    json.loads('{')", "line 3: JSONDecodeError"),
        ("import sys\nsys.exit(0)", "line 2: The script exits"),
        ("import pyhf_pvalues as pv\npv.Gaussian('x', 0, -1)", "line 2: The sigma of 'x'"),
    ],
)
def test_errors_in_a_script_name_the_line(run, folder, source, said):
    (folder / "broken.py").write_text(source)
    outcome = run("discovery broken.py:model")
    assert outcome.exit_code == 2
    [sentence] = outcome.stderr.splitlines()
    assert f"broken.py, {said}" in sentence
