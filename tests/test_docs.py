"""The code in the README and the docs runs, their links lead somewhere, and the site builds.

A block after `<!-- not run -->` is left out. `<!-- holds: EXPRESSION -->` checks what the text says
of the code's results.
"""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest
import yaml
from click.testing import CliRunner
from matplotlib import pyplot

import pyhf_pvalues as pv
from pyhf_pvalues._cli.commands import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    pattern = rf"(?<!<!-- not run -->\n)^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("pyhf-pvalues")
    ]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # more processes would only cost their start
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    for claim in re.findall(r"<!-- holds: (.*) -->", page.read_text(encoding="utf-8")):
        assert eval(claim, namespace), claim
    for arguments in commands(page):
        outcome = CliRunner().invoke(main, arguments)
        assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_the_page_of_diagnostics_is_the_catalogue():
    script = runpy.run_path(str(ROOT / "docs" / "write_diagnostics.py"))
    is_current = script["PAGE"].read_text(encoding="utf-8") == script["page"]()
    assert is_current, "Run: python docs/write_diagnostics.py"


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == project["version"]


@pytest.mark.slow
def test_the_site_builds_and_is_complete(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs/site", ".", tmp_path]
    outcome = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    html = {each.stem: each.read_text(encoding="utf-8") for each in tmp_path.rglob("*.html")}
    for module in (pv, pv.infer, pv.plot):
        for name in module.__all__:
            assert f'id="{module.__name__}.{name}"' in html["python"]
    for name, command in main.commands.items():
        assert f'id="{name}"' in html["command-line"]
        for each in command.params:
            assert each.param_type_name == "argument" or each.opts[-1] in html["command-line"]
    needs_network = r"<(?:script|link|img)[^>]*(?:src|href)=\"(?:https?:)?//"
    assert not [name for name, text in html.items() if re.search(needs_network, text)]
