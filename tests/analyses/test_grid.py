"""Grids of counting experiments, whose CLs is a ratio of Poisson sums."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from matplotlib.figure import Figure
from scipy import optimize, stats

import pyhf_pvalues as pv
from pyhf_pvalues._inference.inversion.tails import Probability
from pyhf_pvalues._inference.signal_test import shortfall
from pyhf_pvalues._report.signal_plane import SignalPlane

RUN = {"seed": 1, "workers": 1, "rtol": 0.1}
HOSTILE = r"=1+$\bad{$<b>"


def exact(signal):
    return stats.poisson.cdf(2, signal + 2.5) / stats.poisson.cdf(2, 2.5)


def events(x, y):
    return 1.5 + x / 100 + 1e3 * y


@pytest.fixture(scope="module")
def models(counting):
    """The axes differ in scale by 1e5, and one corner has no signal."""
    points = [(x, y) for x in (0, 150, 300) for y in (0, 0.0015, 0.003)][:-1]
    return {f"s_{x}_{y}": counting([events(x, y)], [2.5], [2]) for x, y in points}


@pytest.fixture(scope="module")
def few(models):
    return dict(list(models.items())[3:6])


@pytest.fixture(scope="module")
def grid(models):
    return pv.exclusion_grid(models, **RUN)


def test_each_signal_is_on_its_side_and_precise_near_the_level(grid):
    assert grid.precise
    assert grid.n_toys == sum(each.n_toys for each in grid.results.values())
    for name, result in grid.results.items():
        right = exact(events(*grid.coordinates[name]))
        assert result.cls == pytest.approx(right, abs=4 * result.cls_error)
        assert (result.cls < 0.05) == (right < 0.05)
        assert result.cls_error <= 0.1 * result.cls or not 0.05 / 2 < right < 0.05 * 2


def test_the_contour_is_where_the_exact_cls_is_the_level(grid):
    (line,) = grid.contours["observed"]
    limit = optimize.brentq(lambda signal: exact(signal) - 0.05, 1, 10)
    assert events(*line.T) == pytest.approx(limit, rel=0.06)
    assert len(grid.contours_asymptotic["expected"]) == 5


def test_the_signals_that_change_side(grid):
    names = [name for name, point in grid.coordinates.items() if np.isclose(events(*point), 4.5)]
    assert grid.changes_side == tuple(names)
    assert "Only the asymptotic formula excludes" in " ".join(repr(grid).split())


def test_contours_keep_to_the_hull_and_follow_a_logarithmic_axis():
    points = {f"{x} {y}": (x, 10.0**y) for x in range(6) for y in range(-5, 1 - x)}
    plane = SignalPlane.of(("mass", "lifetime"), points)
    sigmas = 1.96 + 0.3 * (plane.points[:, 0] - np.log10(plane.points[:, 1]) - 5)
    (margin,) = plane.margins(2 * stats.norm.sf(sigmas)[:, None], 0.05)
    ((x, y),) = (line.T for line in plane.contour(margin))
    assert x - np.log10(y) == pytest.approx(5, abs=0.01)
    assert (x + np.log10(y)).max() == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    "points", [[(1, 1), (2, 2), (3, 3)], [(1, 5), (2, 5), (3, 5)], [(1, 1), (2, 1), (1, np.nan)]]
)
def test_signals_that_span_no_area_have_no_plane(points):
    assert SignalPlane.of("xy", dict(zip("abc", points, strict=True))) is None


def test_a_bad_signal_is_reported_and_the_rest_go_on(few):
    good = next(iter(few.values()))
    with pytest.warns(pv.PValueWarning, match="could not be tested"):
        result = pv.exclusion_grid({"good": good, "fixed": good.fix(mu=1), "none": 3}, **RUN)
    assert (list(result.results), list(result.failed)) == (["good"], ["fixed", "none"])
    assert not result.precise
    assert result.contours["observed"] == []
    assert "is fixed" in list(csv.DictReader(io.StringIO(result.to_csv())))[1]["failed"]
    result._draw(Figure().add_subplot())
    with pytest.raises(pv.PValueError, match="No signal could be tested"):
        pv.exclusion_grid({"none": 3}, **RUN)


def test_a_signal_has_one_result_on_any_workers_and_among_any_others(grid, few):
    with ThreadPoolExecutor(2) as executor:
        again = pv.exclusion_grid(few, **RUN | {"workers": None}, executor=executor)
    assert all(each.cls == grid.results[name].cls for name, each in again.results.items())


def test_a_run_keeps_to_its_budget_and_resumes(grid, few, tmp_path):
    path = tmp_path / "grid.run"
    with pytest.warns(pv.PValueWarning):
        cut = pv.exclusion_grid(few, **RUN, max_toys=300, save=path)
    assert cut.n_toys <= 300
    assert not cut.precise
    whole = pv.exclusion_grid(few, **RUN, save=path)
    assert all(each.cls == grid.results[name].cls for name, each in whole.results.items())
    assert pv.load(path).to_dict() == whole.to_dict()
    with pytest.raises(pv.PValueError, match="another test"):
        pv.exclusion_grid({n: m.observe(SR=[3]) for n, m in few.items()}, **RUN, save=path)


def test_an_interrupted_run_does_not_repeat_its_finished_signals(few, tmp_path):
    class Loading(dict):
        _digest, asked, last = "the same", [], list(few)[-1]

        def __getitem__(self, name):
            self.asked.append(name)
            if self.asked == list(few):
                raise KeyboardInterrupt
            return super().__getitem__(name)

    with pytest.raises(KeyboardInterrupt) as caught:
        pv.exclusion_grid(Loading(few), **RUN, save=tmp_path / "run")
    assert len(caught.value.result.results) == 2
    assert "Not reached  1 of all 3" in str(caught.value.result)
    assert pv.exclusion_grid(Loading(few), **RUN, save=tmp_path / "run").precise
    assert Loading.asked == [*few, Loading.last]


def test_grids_merge_signal_by_signal(few):
    runs = [pv.exclusion_grid(few, **RUN | {"seed": seed}) for seed in (2, 3)]
    merged = pv.merge(*runs)
    assert merged.precise
    for name, each in merged.results.items():
        assert each.n_toys == sum(run.results[name].n_toys for run in runs)
        assert each.cls == pytest.approx(exact(events(*merged.coordinates[name])), 0.3)


def test_limits(counting):
    result = pv.exclusion_grid({"a": counting([2.0], [1.0], [0])}, 0.1, limits=True, **RUN)
    limit = result.limits["a"]
    assert limit.limit == pytest.approx(np.log(10) / 2, abs=4 * limit.limit_error)
    assert json.loads(result.to_harvest())[0]["upperLimit"] == limit.limit


def test_the_harvest_has_histfitters_names(grid):
    entry, result = json.loads(grid.to_harvest())[4], grid.results["s_150_0.0015"]
    assert (entry["x"], entry["m2"], entry["CLs"]) == (150, 0.0015, result.cls)
    band = [entry[key] for key in ("clsd2s", "clsd1s", "CLsexp", "clsu1s", "clsu2s")]
    assert band == sorted(band) == list(result.expected)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the validator leaves its files open
def test_files_and_plots_keep_names_as_text(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = replace(grid, labels=(HOSTILE, "m2"))
    assert next(csv.reader(io.StringIO(grid.to_csv())))[1] == f"'{HOSTILE}"
    pv.plot.contour(grid, Figure().add_subplot()).figure.savefig(io.BytesIO())
    grid.to_hepdata("submission")
    assert [each.name for each in tmp_path.iterdir()] == ["submission"]
    assert FullSubmissionValidator().validate(directory="submission")
    table = yaml.safe_load((tmp_path / "submission" / "cls.yaml").read_text())
    assert "<b>" not in table["independent_variables"][0]["header"]["name"]
    observed = [each["value"] for each in table["dependent_variables"][0]["values"]]
    assert observed == pytest.approx([each.cls for each in grid.results.values()], 1e-3)


def test_a_cls_that_may_be_near_the_level_gets_more_toys():
    assert shortfall(Probability(0.014, 0.0024), rtol=0.05, level=0.05) > 1
    assert shortfall(Probability(0.014, 0.001), rtol=0.05, level=0.05) < 1
    assert shortfall(Probability(0.151, 0.005), rtol=0.05, level=0.05) < 1  # it has met the goal
