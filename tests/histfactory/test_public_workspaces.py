"""Real workspaces, against pyhf and against many starts."""

import numpy as np
import pyhf
import pytest

from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._formats.adapter import from_pyhf
from tests.histfactory import generated
from validation.benchmark import read_workspace

SMALL = [
    "atlas_displaced_leptons",
    "count_lumi",
    "count_shapesys",
    "count_zero_obs",
    "count_zero_obs_poi_shapesys",
    "diphoton_20bin",
    "histfactory_example",
    "pyhf_2bin",
    "pyhf_coupled_shapefactor",
]
LARGE = ["agc_cms_ttbar", "atlas_3L_eRJR", "atlas_sbottom_A", "atlas_ttbar_ljets", "sh4b_50bin"]


def load(shared, name):
    workspace = read_workspace(shared / "workspaces" / f"{name}.json")
    pdf = workspace.model(poi_name=None, validate=False)
    data = np.array(workspace.data(pdf))
    return pdf, from_pyhf(workspace), data


@pytest.mark.parametrize("name", SMALL + LARGE)
def test_differences_of_the_deviance_equal_those_of_pyhf(shared, name):
    pdf, model, _ = load(shared, name)
    rng = np.random.default_rng(0)
    data = generated.draw_data(pdf, rng)
    points = [generated.draw_point(pdf, rng, spread=0.5) for _ in range(4)]
    ours = [generated.deviance(model, point, data) for point in points]
    theirs = [generated.twice_nll(pdf, point, data) for point in points]
    assert np.diff(ours) == pytest.approx(np.diff(theirs), rel=1e-8)


@pytest.mark.parametrize("name", SMALL)
def test_the_minimum_is_as_low_as_that_of_pyhf(shared, name):
    pdf, model, data = load(shared, name)
    best, theirs = generated.fit(model), pyhf.infer.mle.fit(data, pdf)
    assert best.converged
    assert best.deviance < generated.deviance(model, theirs, data) + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "observed"), [("atlas_sbottom_A", {"SR_meff": [14, 12, 16]}), ("atlas_1Lbb", {})]
)
def test_one_guarded_fit_is_as_good_as_eleven(shared, name, observed):
    model = load(shared, name)[1].observe(observed)
    null = model.fix({model.poi: 0})
    fitter, truth = prepare(null)[0], generated.fit(null)
    toys = generated.toys(model, truth.predicted, 500)
    toys[:250] = model._measured + (toys[:250] - truth.predicted) * ~model._inputs.is_count
    found = fitter.minimise(toys, Starts(truth.point[None]))
    scatter = np.random.default_rng(0).normal(0, 0.7, (10, len(truth.point)))
    starts = truth.point + scatter * (fitter.landscape.lower < 0)
    best = fitter.minimise(toys, Starts(np.vstack([truth.point, starts])))
    assert found.converged.all()
    assert np.mean(found.deviance > best.deviance + 0.01) <= 0.01
