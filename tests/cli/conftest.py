import json
import sys

import pytest
from click.testing import CliRunner

from pyhf_pvalues._cli.commands import main

# Two unit Gaussians, so that Wilks' theorem is exact.
SCRIPT = """
import pyhf_pvalues as pv

def theory(a, b):
    return {"x": a, "y": b}

free = pv.Model(theory, {"a": 0, "b": 0}, [pv.Gaussian("x", 3, 1), pv.Gaussian("y", 1, 1)])
null = free.fix(a=0)

def origin():
    return free.fix(a=0, b=0)

if __name__ == "__main__":
    raise RuntimeError("must not run")
"""


def signal_sample(events):
    modifiers = [{"name": "mu", "type": "normfactor", "data": None}]
    return {"name": "signal", "data": events, "modifiers": modifiers}


def workspace(observed, *samples):
    return {
        "channels": [{"name": "SR", "samples": list(samples)}],
        "observations": [{"name": "SR", "data": observed}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def adding(events):
    return [{"op": "add", "path": "/channels/0/samples/-", "value": signal_sample(events)}]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working directory, with counting experiments whose p-values are Poisson tails."""
    background = {"name": "background", "data": [2.0], "modifiers": []}
    systematic = {"name": "rate", "type": "normsys", "data": {"lo": 0.5, "hi": 1.5}}
    signals = {"weak": [1.0], "strong": [6.0]}
    patches = [{"metadata": {"name": name}, "patch": adding(s)} for name, s in signals.items()]
    files = {
        "count.json": workspace([9], background, signal_sample([3.0])),
        "uncertain.json": workspace(
            [9], background | {"modifiers": [systematic]}, signal_sample([3.0])
        ),
        "background.json": workspace([9], background),
        "patch.json": adding([3.0]),
        "patchset.json": {"patches": patches},
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    (tmp_path / "linear.py").write_text(SCRIPT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())  # scripts add their folder
    return tmp_path


@pytest.fixture
def run():
    """Run a command line in this process."""
    return lambda line, **more: CliRunner().invoke(main, line, catch_exceptions=False, **more)


@pytest.fixture
def answer(run):
    """The JSON of a quick, seeded test."""

    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def answer(line, seed=1, **more):
        outcome = run(f"{line} --json --rtol 0.03 --seed {seed} --workers 1", **more)
        assert outcome.exit_code == 0, outcome.stderr
        return json.loads(outcome.stdout, parse_constant=refuse)

    return answer
