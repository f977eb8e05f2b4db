"""D, its derivatives and its minima on random workspaces, against pyhf."""

import numpy as np
import pyhf
import pytest
from hypothesis import example, given, settings

from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._formats.adapter import _reads_as_pyhf_does, from_pyhf
from pyhf_pvalues._histfactory.theory import KernelTheory
from pyhf_pvalues._inference.fingerprint import fingerprint
from tests.histfactory import generated
from tests.histfactory.generated import Recipe, recipes

ALL_MODIFIERS = Recipe(0, (2, 3, 1), 5.0)


def test_the_recipes_reach_all_seven_modifiers():
    pdf, _, _ = generated.build(ALL_MODIFIERS)
    assert len({kind for _, kind in pdf.config.modifiers}) == 7


@given(recipes(clipping=False))
@example(ALL_MODIFIERS)
@settings(max_examples=20)
def test_a_workspace_is_read_as_pyhf_builds_it(recipe):
    pdf, _, data = generated.build(recipe)
    built = pyhf.Model(pdf.spec, validate=False)
    assert _reads_as_pyhf_does()
    assert fingerprint([from_pyhf(pdf.spec, data)], 0) == fingerprint([from_pyhf(built, data)], 0)


@given(recipes(clipping=True))
@example(ALL_MODIFIERS)
@settings(max_examples=60)
def test_differences_of_the_deviance_equal_those_of_pyhf(recipe):
    pdf, model, _ = generated.build(recipe)
    assert isinstance(model._theory, KernelTheory)
    rng = np.random.default_rng(recipe.seed)
    data, points = generated.draw_data(pdf, rng), [generated.draw_point(pdf, rng) for _ in range(4)]
    ours = [generated.deviance(model, point, data) for point in points]
    theirs = [generated.twice_nll(pdf, point, data) for point in points]
    assert np.diff(ours) == pytest.approx(np.diff(theirs), rel=1e-8)


@given(recipes(clipping=True))
@example(ALL_MODIFIERS)
@settings(max_examples=30)
def test_derivatives_equal_the_differences_of_pyhf(recipe):
    pdf, model, _ = generated.build(recipe)
    point = generated.draw_point(pdf, np.random.default_rng(recipe.seed))
    steps = 1e-6 * np.eye(len(point))
    expected = [(pdf.expected_data(point + h) - pdf.expected_data(point - h)) / 2e-6 for h in steps]
    fitter, _ = prepare(model)
    predicted = model._theory.predict(point[None])
    (jacobian,) = fitter.landscape.jacobian(point[None], predicted, np.arange(len(point)))
    np.testing.assert_allclose(jacobian, expected, rtol=1e-6, atol=1e-8 * predicted.max())


@pytest.mark.slow
@given(recipes(clipping=True))
@example(ALL_MODIFIERS)
@settings(max_examples=25)
def test_the_minimum_is_as_low_as_that_of_pyhf(recipe):
    pdf, model, data = generated.build(recipe)
    best, theirs = generated.fit(model), generated.scipy_minimum(pdf, model, data)
    assert best.converged
    assert (
        generated.twice_nll(pdf, best.point, data) < generated.twice_nll(pdf, theirs, data) + 1e-4
    )
    assert best.deviance == pytest.approx(generated.deviance(model, best.point, data), abs=1e-9)


@pytest.mark.slow
@given(recipes(clipping=False))
@settings(max_examples=15)
def test_the_minimum_with_rfit_ranges_is_as_low_as_that_of_scipy(recipe):
    pdf, model, data = generated.build(recipe)
    model = model.rfit("both", "shape0")
    best = generated.fit(model)
    theirs = generated.scipy_minimum(pdf, model, data, without=("both", "shape0"))
    assert best.converged
    assert best.deviance < generated.deviance(model, theirs, model._measured) + 1e-4


@given(recipes(clipping=False))
@settings(max_examples=30)
@pytest.mark.parametrize("has_ranges", [False, True])
def test_toys_converge_within_their_bounds_and_nest(has_ranges, recipe):
    _, model, _ = generated.build(recipe)
    model = model.rfit("both", "shape0", "stat_c0") if has_ranges else model
    null, alternative = model.fix(mu=1), model.bound(mu=(0, 1))
    truth = generated.fit(null)
    toys = generated.toys(model, truth.predicted, 100, recipe.seed)
    at_null = prepare(null)[0].minimise(toys, Starts(truth.point[None]))
    fitter, _ = prepare(alternative)
    best = fitter.minimise(toys, Starts(at_null.points[:0]), first=at_null.points)
    assert at_null.converged.all()
    assert best.converged.all()
    assert np.all(best.deviance < at_null.deviance + 1e-5)
    assert np.all((fitter.landscape.lower <= best.points) & (best.points <= fitter.landscape.upper))
