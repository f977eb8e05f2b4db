"""The commands for whole analyses, and the options that change a model's data."""

import csv
import json
import math
import shutil
from pathlib import Path

import pytest
from scipy import stats

SEARCH = "background.json --patchset search.json"


@pytest.fixture(autouse=True)
def search(folder):
    """A patchset with coordinates, and one that was made for another workspace."""
    patches = json.loads((folder / "patchset.json").read_text())["patches"]
    for mass, each in enumerate(patches):
        each["metadata"]["values"] = [100 * mass]
    labels = {"labels": ["mass"]}
    for name, metadata in {
        "search": labels,
        "other": labels | {"digests": {"md5": "0" * 32}},
    }.items():
        (folder / f"{name}.json").write_text(json.dumps({"metadata": metadata, "patches": patches}))
    background = json.loads((folder / "uncertain.json").read_text())
    del background["channels"][0]["samples"][1]
    (folder / "background.json").write_text(json.dumps(background))


def near(result, field, exact):
    return result[field] == pytest.approx(exact, abs=4 * result[f"{field}_error"], rel=0.01)


def test_a_grid_with_its_files_and_shown_again(run, answer):
    line = f"grid {SEARCH} --where mass=100 --fix 'r*=0' --observed SR=2 --save grid.run"
    grid = answer(f"{line} --output-file grid.csv --plot grid.png")
    (result,) = grid["results"].values()
    assert near(result, "cls", stats.poisson.cdf(2, 8) / stats.poisson.cdf(2, 2))
    (row,) = csv.DictReader(Path("grid.csv").read_text().splitlines())
    assert (row["name"], row["mass"], float(row["cls"])) == ("strong", "100", result["cls"])
    assert json.loads(run("show grid.run --json --harvest h.json --hepdata hd").stdout) == grid
    assert json.loads(Path("h.json").read_text())[0]["CLs"] == result["cls"]
    assert Path("hd/submission.yaml").exists()
    assert "another test" in run(line.replace("SR=2", "SR=3")).stderr


def test_the_global_discovery_of_signals_with_one_shape_is_the_local_one(answer):
    result = answer(f"global-discovery {SEARCH} --fix rate=0")
    assert near(result, "p", stats.poisson.sf(8, 2))


def test_a_region(answer):
    line = "region linear.py:free --parameter a=1:5:3 --parameter b=0:2:3 --confidence 0.9"
    result = answer(f"{line} --plot region.png")
    assert (result["points"], result["confidence"]) == ({"a": [1, 3, 5], "b": [0, 1, 2]}, [0.9])
    assert result["p"][0][1] == pytest.approx(stats.chi2.sf(4, 2), abs=4 * result["p_error"][0][1])


def test_the_coverage_of_a_gaussian_is_exact(answer):
    result = answer("coverage linear.py:free --poi a --at a=1 --confidence 0.9")
    assert near(result, "asymptotic", 0.9)
    assert near(result, "toys", 0.9)


def test_the_largest_p_is_at_the_largest_background(answer):
    line = "discovery uncertain.json --rfit rate --nuisances berger-boos --beta 1e-3 --over 'r*'"
    assert near(answer(line), "p", stats.poisson.sf(8, 3) + 1e-3)


def test_model_independent(answer):
    line = "model-independent background.json SR --fix rate=0 --observed SR=0 --luminosity 2"
    row = answer(f"{line} --output-file table.tex")["rows"]["SR"]
    assert near(row["limit"], "limit", -math.log(0.05))
    assert Path("table.tex").read_text().startswith(r"\begin{tabular}")


def test_a_blind_sensitivity_at_twice_the_luminosity_ignores_the_data(answer):
    line = "expected-significance count.json --blind SR --scale 2 --poi-true 2"
    result = answer(line)
    right = stats.norm.isf(stats.poisson.sf(stats.poisson.median(16) - 1, 4))
    assert result["expected"][2] == pytest.approx(right, abs=4 * result["expected_error"][2])
    assert result == answer(f"{line} --observed SR=30")


@pytest.mark.parametrize(
    ("line", "name", "value", "error"),
    [
        ("count.json --asimov mu=2 --clip", "mu", 2, math.sqrt(8) / 3),
        ("linear.py:free --without y --quiet", "a", 3, 1),
        (
            "background.json --patchset other.json --signal weak --no-verify --fix rate=0",
            "mu",
            7,
            3,
        ),
    ],
)
def test_fit(run, line, name, value, error):
    fit = json.loads(run(f"fit {line} --json").stdout)
    assert (fit["parameters"][name], fit["errors"][name]) == pytest.approx((value, error), 1e-3)


def test_the_older_commands_go_on_with_a_patchset_for_another_workspace(answer):
    line = "discovery background.json --patchset other.json --signal weak --fix rate=0"
    assert [each["code"] for each in answer(line)["diagnostics"]] == ["patchset-mismatch"]
    assert answer(f"{line} --no-verify")["precise"]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("grid background.json --patchset other.json", "--no-verify"),
        ("fit background.json --patchset other.json --signal weak", "--no-verify"),
        ("grid background.json", "signals are missing"),
        (f"grid {SEARCH} --where mass=7", "mass=7"),
        (f"grid {SEARCH} --fix nothing=1", "'nothing'"),
        (f"grid {SEARCH} --harvest search.json", "overwrite"),
        ("grid linear.py:free", "mapping"),
        ("model-independent background.json", "at least one"),
        ("region linear.py:free --parameter a=1:0:5", "LO below HI"),
        ("discovery count.json --beta 0.1", "berger-boos"),
        ("discovery count.json --scale 0", "luminosity"),
        ("show count.json", "count.json"),
    ],
)
def test_bad_input(run, line, said):
    outcome = run(line)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert said in outcome.stderr.splitlines()[-1]


def test_one_signal_of_a_download(run, answer, folder):
    for region in ("A", "B"):
        (folder / "download" / region).mkdir(parents=True)
        for name in ("background.json", "search.json"):
            shutil.copy(name, folder / "download" / region)
    result = answer("exclusion download --region B --signal strong --fix rate=0 --observed SR=2")
    assert near(result, "cls", stats.poisson.cdf(2, 8) / stats.poisson.cdf(2, 2))
    assert "Choose one with --signal, such as 'weak'" in run("fit download --region A").stderr
    assert "--region chooses within a folder" in run("fit count.json --region A").stderr


def test_the_axes_take_labels(run):
    assert run("discovery count.json --plot q.svg --xlabel 'Own $q$' --rtol 0.1").exit_code == 0
    assert "Own $q$" in Path("q.svg").read_text()
    assert "cannot set" in run("discovery count.json --plot q.svg --ylabel '$\\no{$'").stderr
    assert "Give --plot" in run("discovery count.json --xlabel q").stderr


@pytest.mark.parametrize("hiding", ["--blind SR", "--asimov mu=0"])
def test_a_blind_grid_saves_nothing_that_depends_on_the_counts(answer, hiding):
    workspace = json.loads(Path("background.json").read_text())
    for count in (3, 40):
        workspace["observations"][0]["data"] = [count]
        Path("background.json").write_text(json.dumps(workspace))
        answer(f"grid {SEARCH} --where mass=100 {hiding} --save {count}.run")
    assert Path("3.run").read_bytes() == Path("40.run").read_bytes()
