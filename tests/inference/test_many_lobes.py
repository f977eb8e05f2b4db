"""Tails with more lobes, and fits with more minima, than the observed data let on."""

import gzip
import json

import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv
from tests.inference.known import RUN, against, assert_p
from validation.problems import brute_force
from validation.problems.generated import Student

ROUGH = RUN | {"rtol": 0.05}


def ranges(size, half_width, threshold):
    values = np.append(half_width + threshold**0.5, np.zeros(size - 1))
    inputs = [pv.Gaussian("x", values, np.ones(size), syst=half_width)]
    model = pv.Model(lambda a: {"x": np.multiply.outer(a, np.ones(size))}, {"a": 0}, inputs)
    return model.fix(a=0)


@pytest.mark.parametrize(
    ("size", "half_width", "threshold"), [(30, 2.0, 12.0), (5, 1.0, 40.0), (8, 4.0, 6.0)]
)
def test_a_lobe_for_every_set_of_rfit_ranges(size, half_width, threshold):
    model = ranges(size, half_width, threshold)
    result = pv.goodness_of_fit(model, generate_at={"x_syst[0]": 0}, **ROUGH)
    values, tail = brute_force.tail_of_sum([brute_force.beyond_range(half_width)] * size, 50)
    assert_p(result, np.interp(threshold, values, tail))
    assert result.n_toys < 5000


def test_a_separable_proposal_is_saved_and_resumed(tmp_path):
    model, options = ranges(4, 2.0, 12.0), ROUGH | {"save": tmp_path / "run"}
    first = pv.goodness_of_fit(model, **options)
    finer = pv.goodness_of_fit(model, **options | {"rtol": first.relative_error / 1.3})
    assert len(finer.toys) > len(first.toys)
    assert_p(finer, first.p, first.p_error)


def narrow_bump(measured, width):
    def theory(size, place):
        distance = np.subtract.outer(place, np.arange(len(measured))) / width
        return {"x": np.expand_dims(size, -1) * np.exp(-(distance**2) / 2)}

    place = pv.Parameter(3, (-0.5, len(measured) - 0.5))
    inputs = [pv.Gaussian("x", measured, np.ones(len(measured)))]
    return pv.Model(theory, {"size": pv.Parameter(1, (0, 20)), "place": place}, inputs)


@pytest.mark.parametrize(("size", "width"), [(100, 0.12), (6, 0.02)])
def test_a_bump_that_touches_one_point_at_a_time(size, width):
    result = against(narrow_bump(np.zeros(size), width), {"size": 0}, threshold=25, rtol=0.04)
    assert_p(result, size * stats.norm.sf(5))


def test_a_narrow_spot_with_two_hidden_coordinates():
    columns, rows = np.indices((3, 2)).reshape(2, -1)

    def theory(size, x, y):
        squares = np.subtract.outer(x, columns) ** 2 + np.subtract.outer(y, rows) ** 2
        return {"pixels": np.expand_dims(size, -1) * np.exp(-squares / (2 * 0.06**2))}

    bounds = {"size": (0, 20), "x": (-0.5, 2.5), "y": (-0.5, 1.5)}
    parameters = {name: pv.Parameter(0.4, each) for name, each in bounds.items()}
    model = pv.Model(theory, parameters, [pv.Gaussian("pixels", np.zeros(6), np.ones(6))])
    assert_p(against(model, {"size": 0}, threshold=25, rtol=0.04), 6 * stats.norm.sf(5))


def test_fit_finds_the_highest_of_many_narrow_bumps():
    measured = np.random.default_rng(3).normal(size=100)
    best = pv.fit(narrow_bump(measured, 0.12))
    assert best.deviance == pytest.approx(measured @ measured - measured.max() ** 2, abs=1e-3)


def test_more_lobes_than_the_budget_can_visit_are_diagnosed():
    with pytest.warns(pv.PValueWarning):
        result = against(narrow_bump(np.zeros(30), 0.12), {"size": 0}, threshold=25, max_toys=200)
    assert "tail-not-covered" in [each.code for each in result.diagnostics]


@pytest.mark.slow
def test_toys_with_outliers_have_a_minimum_near_each():
    """The answer is from 2,000,000 plain toys, each fitted from every measurement.

    Fits from the data's one minimum give 0.0303.
    """
    inputs = [Student("x", np.array([0, 0.1, 0.2]), dof=1)]
    model = pv.Model(lambda a: {"x": np.multiply.outer(a, np.ones(3))}, {"a": 0}, inputs)
    assert_p(against(model, {"a": 0}, threshold=6, rtol=0.04), 0.0355, 0.00013)


@pytest.mark.filterwarnings("ignore::pyhf_pvalues.PValueWarning")
@pytest.mark.parametrize(("events", "least"), [(15, 7.470), (20, 8.130)])
def test_fit_and_tests_find_a_minimum_that_few_starts_lead_to(shared, events, least):
    """A background turns negative there. The answers are the best of 7,000 random starts."""
    workspace = json.loads(
        gzip.decompress((shared / "regions/stau_high_mass.json.gz").read_bytes())
    )
    modifiers = [{"name": "events", "type": "normfactor", "data": None}]
    region = next(each for each in workspace["channels"] if each["name"].startswith("SR"))
    region["samples"].append({"name": "signal", "data": [1.0], "modifiers": modifiers})
    workspace["measurements"][0]["config"]["poi"] = "events"
    model = pv.from_pyhf(workspace).bound(events=(0, 100))
    result = against(model, {"events": events}, max_toys=16)
    fits = pv.fit(model.fix(events=events)), pv.fit(model)
    assert fits[0].deviance == pytest.approx(least, abs=1e-3)
    assert result.statistic == pytest.approx(least - fits[1].deviance, abs=1e-3)
