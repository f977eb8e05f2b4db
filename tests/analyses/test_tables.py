"""Fit errors and the model-independent table, against closed forms."""

import csv
import io
import math

import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import pyhf_pvalues as pv

RUN = {"seed": 1, "workers": 1, "rtol": 0.05}
RATE = {"name": "rate", "type": "normfactor", "data": None}


def test_the_errors_of_a_linear_fit():
    inputs = [pv.Gaussian("x", 1, 0.3), pv.Gaussian("y", 3, 0.4), pv.Gaussian("z", -1, 1)]
    parameters = {"a": 0, "b": 0, "c": pv.Parameter(1, (0, 5))}
    fit = pv.fit(pv.Model(lambda a, b, c: [a, a + b, c], parameters, inputs))
    assert fit.errors == {"a": pytest.approx(0.3), "b": pytest.approx(0.5), "c": None}
    assert fit.correlation["a"] == {"a": pytest.approx(1), "b": pytest.approx(-0.6), "c": None}
    assert "on its bound" in repr(fit)
    assert not fit.diagnostics


def test_parameters_that_the_data_do_not_determine_are_named():
    fit = pv.fit(pv.Model(lambda a, b: [a + b], {"a": 0, "b": 0}, [pv.Gaussian("x", 1, 1)]))
    assert fit.errors == {"a": None, "b": None}
    assert [each.code for each in fit.diagnostics] == ["no-hessian"]


def test_a_pull_is_in_sigmas_of_the_constraint(counting):
    stat = {"name": "stat", "type": "shapesys", "data": [10.0]}  # an auxiliary count of 100
    fit = pv.fit(counting([1.0], [100.0], [140], (), [stat]).fix(mu=0))
    assert fit.pulls == {"stat[0]": pytest.approx(2, abs=1e-3)}


def test_a_known_background(workspace, tmp_path):
    name = "=SR_1"
    source = workspace(
        {name: {"b": ([1.2], [])}, "SR2": {"b": ([3.0], [])}},
        {name: [4], "SR2": [0]},
    )
    table = pv.model_independent(
        source, [name, "SR2"], luminosity=140, **RUN, save=tmp_path / "run"
    )
    row = table.rows[name]
    limit = optimize.brentq(
        lambda s: stats.poisson.cdf(4, s + 1.2) / stats.poisson.cdf(4, 1.2) - 0.05, 0, 20
    )
    assert (row.observed, row.background, row.background_error) == (4, pytest.approx(1.2), 0)
    assert row.limit.limit == pytest.approx(limit, abs=4 * row.limit.limit_error)
    assert row.visible_cross_section == row.limit.limit / 140
    assert row.discovery.p == pytest.approx(stats.poisson.sf(3, 1.2), abs=4 * row.discovery.p_error)
    assert table.rows["SR2"].limit.limit == pytest.approx(-math.log(0.05), rel=0.2)
    assert row.clb == pytest.approx(stats.poisson.cdf(4, 1.2), abs=0.02)
    assert table.rows["SR2"].clb == pytest.approx(math.exp(-3), rel=0.4)

    assert pv.load(tmp_path / "run").to_dict() == table.to_dict()
    assert next(csv.DictReader(io.StringIO(table.to_csv())))["channel"] == f"'{name}"
    assert r"=SR\_1 & $4$ & $1.2$" in table.to_latex()
    pv.plot.result(table, Figure().add_subplot()).figure.savefig(io.BytesIO())


def test_the_background_comes_from_the_control_region_alone(workspace):
    own = {"name": "own", "type": "staterror", "data": [1.0]}
    channels = {
        "SR": {"b": ([5.0], [RATE, own])},
        "other": {"b": ([5.0], [RATE])},
        "CR": {"b": ([50.0], [RATE])},
    }
    source = workspace(channels, {"SR": [14], "other": [1], "CR": [100]})
    row = pv.model_independent(source, ["SR", "other"], **RUN | {"rtol": 0.2}).rows["SR"]
    assert row.background == pytest.approx(10, 1e-3)
    assert row.background_error == pytest.approx(10 * math.hypot(0.1, 0.2), 1e-2)
    assert row.visible_cross_section is None


@pytest.mark.parametrize(
    ("channels", "more", "said"),
    [([], {}, "at least one"), (["SRR"], {}, "'SR'"), ("SR", {"luminosity": -1}, "luminosity")],
)
def test_bad_input(workspace, channels, more, said):
    with pytest.raises(pv.PValueError, match=said):
        pv.model_independent(workspace({"SR": {"b": ([1.0], [])}}, {"SR": [1]}), channels, **more)
