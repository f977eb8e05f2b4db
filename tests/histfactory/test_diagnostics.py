"""What a workspace says of its fits, and the built models that it takes or refuses."""

import json

import numpy as np
import pyhf
import pytest
from scipy import optimize

from pyhf_pvalues import discovery, upper_limit
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._formats.arguments import model_from_arguments
from pyhf_pvalues._formats.counting import counting_experiment
from tests.histfactory import generated
from tests.histfactory.documents import MU, histosys, modifier, normsys, sample, workspace

SHAPE = modifier("shape", "shapefactor")


def diagnostics(model, *values):
    hypotheses = [model, *(model.fix({model.poi: value}) for value in values)]
    return model._diagnose(np.array([generated.fit(each).point for each in hypotheses]))


def serious(model, *values):
    return {each.code: each.message for each in diagnostics(model, *values) if each.is_serious}


def transfer(factor, *settings):
    return workspace(
        *settings,
        SR=([factor, 2], sample("s", [5.0, 5.0], MU), sample("b", [1.0, 1.0], SHAPE)),
        CR=([4 * factor, 8], sample("b", [4.0, 4.0], SHAPE)),
    )


def test_a_factor_on_its_default_bound_is_named():
    assert "'shape[0]'" in serious(from_pyhf(transfer(30)), 0)["nuisance-at-bound"]
    own = {"name": "shape", "bounds": [[0, 10], [0, 10]]}
    for model in (
        from_pyhf(transfer(30)).bound(shape=(0, 100)),
        from_pyhf(transfer(30, own)),
        from_pyhf(transfer(0)),
        from_pyhf(transfer(10)),
    ):
        assert diagnostics(model, 0) == []


def test_a_systematic_at_five_sigmas_is_named_unless_the_signal_is_far_excluded():
    background = sample("b", [1000.0], normsys("jes", 0.95, 1.05))
    model = from_pyhf(workspace(SR=([1600], sample("s", [200.0], MU), background)))
    assert "'jes'" in serious(model, 0)["nuisance-at-bound"]
    assert serious(model.observe(SR=1000), 0, 5) == {}


def test_default_bounds_are_told_from_the_callers():
    pdf = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [2.0])
    model = model_from_arguments([9], pdf, None, [(0, 20), (1e-10, 10)], None)
    assert model._space.has_default_bounds.tolist() == [False, True]
    pdf.config.param_set("uncorr_bkguncrt").suggested_bounds = [(0.5, 2)]
    assert from_pyhf(pdf, [9])._space.has_default_bounds.tolist() == [True, False]


@pytest.mark.parametrize(
    ("nominal", "modifiers"),
    [
        (-50.0, [modifier("lost", "staterror", [10.0])]),
        (0.0, [modifier("lost", "shapesys", [10.0])]),
        (50.0, [normsys("lost", 0.8, 1.2), normsys("lost", 0.99, 1.01)]),
    ],
)
def test_a_lost_uncertainty_is_serious_where_it_matters(nominal, modifiers):
    def model(level):
        samples = sample("s", [9.0], MU), sample("a", [nominal], *modifiers), sample("b", [level])
        return from_pyhf(workspace(SR=([level + nominal], *samples)))

    assert "'lost' of sample 'a'" in serious(model(500.0), 1)["lost-uncertainty"]
    assert diagnostics(model(1e5), 1) == []


def deficit(shift, **options):
    """A small background whose systematic can hide a signal of 20 events."""
    fakes = sample("fakes", [1.0], histosys("rate", [1 - shift], [1 + shift]))
    samples = sample("s", [20.0], MU), sample("top", [10.0]), fakes
    return from_pyhf(workspace(SR=([11], *samples)), **options)


def test_a_negative_yield_is_named_where_it_moves_the_result():
    assert "sample 'fakes' in channel 'SR'" in serious(deficit(8), 1)["negative-yield"]
    assert diagnostics(deficit(8), 0) == diagnostics(deficit(8, clip=True), 1) == []
    assert serious(deficit(1.4), 1) == {}
    interference = workspace(SR=([5], sample("s", [-4.0], MU), sample("b", [9.0])))
    assert diagnostics(from_pyhf(interference), 1) == []


@pytest.mark.filterwarnings("ignore::pyhf_pvalues.PValueWarning")
def test_what_several_fits_find_is_said_once():
    samples = sample("s", [20.0], MU), sample("top", [30.0])
    fakes = sample("fakes", [1.0], histosys("rate", [-7.0], [9.0]))
    limit = upper_limit(from_pyhf(workspace(SR=([15], *samples, fakes))), rtol=0.2, seed=1)
    (found,) = (each for each in limit.diagnostics if each.code == "negative-yield")
    assert found.is_serious


def test_a_clipped_fit_ends_on_its_kink():
    # The fakes vanish along a plane, and the deficit pushes the fit along it.
    fakes = sample("fakes", [4.0], histosys("a", [-8.0], [16.0]), histosys("b", [3.0], [5.0]))
    top = sample("top", [30.0], histosys("b", [28.0], [32.0]))
    model = from_pyhf(workspace(SR=([10], fakes, top)), clip=True)

    def on_the_kink(b):
        rate = 30 + 2 * b
        return 2 * (rate - 10 - 10 * np.log(rate / 10)) + b**2 + ((4 + b) / 12) ** 2

    expected = optimize.minimize_scalar(on_the_kink, bounds=(-3, 0))
    found = prepare(model)[0].descend(model._measured[None], model._space.start)
    assert found.converged[0]
    assert found.deviance[0] == pytest.approx(expected.fun, abs=1e-5)


@pytest.mark.parametrize(("clip", "deviance"), [(False, 8.13), (True, 19.59)])
def test_the_fit_finds_the_best_of_3000_starts(shared, clip, deviance):
    path = shared / "regions" / "stau_high_mass.json.gz"
    model = counting_experiment(path, "SR2cut_cuts", clip=clip).fix(mu=20)
    assert generated.fit(model).deviance == pytest.approx(deviance, abs=0.01)


def test_negative_yields_that_only_toys_reach_are_remarked_on(shared):
    path = shared / "regions" / "stau_high_mass.json.gz"
    [remark] = diagnostics(counting_experiment(path, "SR2cut_cuts"), 8)
    assert (remark.code, remark.is_serious) == ("negative-yield", False)
    assert "'Z_Staus'" in remark.message


def test_clipped_toys_converge_to_the_best_of_many_starts(shared):
    path = shared / "regions" / "three_leptons.json.gz"
    model = counting_experiment(path, "SRlow_cuts", ["SRISR_cuts"], clip=True).fix(mu=0)
    fitter, truth = prepare(model)[0], generated.fit(model)
    toys = generated.toys(model, truth.predicted, 1000)
    found = fitter.minimise(toys, Starts(truth.point[None]))
    scatter = np.random.default_rng(0).normal(size=(6, len(truth.point)))
    best = fitter.minimise(toys, Starts(truth.point + scatter * (fitter.landscape.lower < 0)))
    assert found.converged.all()
    assert np.sum(found.deviance > best.deviance + 0.01) <= 2


@pytest.mark.parametrize("name", ["atlas_sbottom_A", "atlas_1Lbb"])
def test_published_searches_raise_no_diagnostic(shared, name):
    path = shared / "workspaces" / name
    patchset = pyhf.PatchSet(json.loads(path.with_suffix(".patchset.json").read_text()))
    model = from_pyhf(path.with_suffix(".json"), patchset=patchset, signal=patchset.patches[0].name)
    assert diagnostics(model, 0, 1) == []


def test_a_model_built_from_arrays_is_that_from_lists():
    lists = ([6.0, 2.0], [9.0, 4.0], [3.0, 1.0])
    built = [pyhf.simplemodels.uncorrelated_background(*each) for each in (lists, np.array(lists))]
    first, second = (from_pyhf(pdf, [9, 5]) for pdf in built)
    assert first.deviance(mu=2) == second.deviance(mu=2)


@pytest.mark.parametrize("method", ["logpdf", "expected_data"])
def test_a_likelihood_of_the_users_own_is_refused(method):
    spec = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [2.0]).spec
    assert from_pyhf(type("Plain", (pyhf.Model,), {})(spec), [9]).poi == "mu"
    with pytest.raises(InputError, match=f"Own has its own {method}"):
        from_pyhf(type("Own", (pyhf.Model,), {method: lambda *_: 0})(spec), [9])


def test_a_vector_as_the_poi_is_told_its_elements():
    with pytest.raises(InputError, match=r"such as 'shape\[0\]'"):
        from_pyhf(transfer(3), poi="shape")
    document = transfer(3)
    document["measurements"][0]["config"]["poi"] = "shape"
    with pytest.raises(InputError, match=r"such as 'shape\[0\]'"):
        discovery(from_pyhf(document))
