"""The compiled fit where fits go wrong: on bounds, at walls, at kinks, in local minima."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyhf
import pytest
from scipy import optimize

from pyhf_pvalues._errors import PValueWarning
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._fitting.lockstep import descend_in_lockstep
from pyhf_pvalues._formats.adapter import from_pyhf
from tests.histfactory import generated
from tests.histfactory.documents import MU, histosys, normsys
from tests.histfactory.generated import Recipe

LINEAR = {"histosys": {"interpcode": "code0"}, "normsys": {"interpcode": "code1"}}


def one_channel(*samples, **options):
    """Each sample is its yields, then its modifiers."""
    listed = [
        {"name": f"sample{i}", "data": data, "modifiers": modifiers}
        for i, (data, *modifiers) in enumerate(samples)
    ]
    spec = {"channels": [{"name": "channel", "samples": listed}]}
    return pyhf.Model(spec, poi_name=None, validate=False, **options)


def from_start(model, **start):
    """One guarded fit, as a toy gets it."""
    found = prepare(model)[0].descend(model._measured[None], model._space.point(start))
    assert found.converged[0]
    return model._space.named(found.points[0]), found.deviance[0]


@pytest.mark.parametrize(("count", "mu"), [(0, 0.0), (3, 0.0), (500, 10.0)])
def test_bounds_are_reached_exactly(count, mu):
    model = from_pyhf(one_channel(([2.0], MU), ([5.0], normsys("a", 0.9, 1.1))), [count])
    assert from_start(model)[0]["mu"] == mu


def test_an_empty_bin_does_not_reward_a_negative_rate():
    model = from_pyhf(one_channel(([2.0], MU), ([5.0],)), [0]).bound(mu=(-10, 10))
    point, deviance = from_start(model)
    assert point["mu"] == pytest.approx(-2.5, abs=1e-5)
    assert deviance == pytest.approx(0, abs=1e-5)


def test_a_fit_follows_a_curved_wall():
    # The empty bin's rate is 0 on a curve in (a, b), and the other bin pulls the fit along it.
    pdf = one_channel(
        ([3.0, 30.0], normsys("a", 0.4, 2.5)), ([1.0, 5.0], histosys("b", [-3.0, 5.0], [5.0, 5.0]))
    )
    model = from_pyhf(pdf, [0, 150]).observe(b=-5)

    def on_the_wall(a):
        norm = 2.5**a  # for a above 1
        rate, b = 30 * norm + 5, -(3 * norm + 1) / 4
        return 2 * (rate - 150 - 150 * np.log(rate / 150)) + a**2 + (b + 5) ** 2

    expected = optimize.minimize_scalar(on_the_wall, bounds=(1, 2))
    point, deviance = from_start(model)
    assert point["a"] == pytest.approx(expected.x, abs=1e-3)
    assert deviance == pytest.approx(expected.fun, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"modifier_settings": LINEAR}])
@pytest.mark.parametrize("centre", [-0.3, -0.05, 0.05, 0.3])
def test_a_one_sided_systematic_ends_on_its_better_side(centre, options):
    pdf = one_channel(([10.0], histosys("a", [14.0], [14.0])), **options)
    data = np.array([20, centre])
    scan = min(np.linspace(-3, 3, 601), key=lambda a: generated.twice_nll(pdf, [a], data))
    point, _ = from_start(from_pyhf(pdf, data), a=-np.sign(centre))
    assert point["a"] == pytest.approx(scan, abs=0.01)


@pytest.mark.parametrize("bounds", [(-5, 5), (-1, 0)])
@pytest.mark.parametrize(("count", "side"), [(4, -1), (10, 0)])
def test_a_fit_crosses_a_kink_or_stays_on_it(count, side, bounds):
    pdf = one_channel(([10.0], histosys("a", [8.0], [15.0])), modifier_settings=LINEAR)
    point, _ = from_start(from_pyhf(pdf, [count]).bound(a=bounds), a=min(0.5, bounds[1]))
    assert np.sign(round(point["a"], 3)) == side


def test_a_sample_that_is_clipped_away_comes_back():
    pdf = one_channel(([10.0], histosys("a", [2.0], [18.0])), ([1.0],), clip_sample_data=0.0)
    data = np.array([9, -2.0])
    scan = min(np.linspace(-3, 3, 601), key=lambda a: generated.twice_nll(pdf, [a], data))
    point, _ = from_start(from_pyhf(pdf, data), a=-1.3)
    assert point["a"] == pytest.approx(scan, abs=0.01)


@pytest.fixture(scope="module", params=[(1, 2), (6, 6, 6)], ids=["few bins", "many bins"])
def batch(request):
    _, model, _ = generated.build(Recipe(3, request.param, 5.0))
    truth = generated.fit(model)
    return prepare(model)[0], generated.toys(model, truth.predicted, 37), truth.point


def test_a_toy_does_not_depend_on_its_neighbours(batch):
    fitter, toys, start = batch
    together, backwards = fitter.descend(toys, start), fitter.descend(toys[::-1], start)
    alone = [fitter.descend(toy[None], start).points[0] for toy in toys]
    np.testing.assert_array_equal(together.points, backwards.points[::-1])
    np.testing.assert_array_equal(together.points, alone)


def test_threads_and_copies_give_the_same_fits(batch):
    fitter, toys, start = batch
    expected = fitter.descend(toys, start).points
    with ThreadPoolExecutor(2) as pool:
        fitters = [fitter] * 8 + [pickle.loads(pickle.dumps(fitter))]
        for found in pool.map(lambda each: each.descend(toys, start), fitters):
            np.testing.assert_array_equal(found.points, expected)


def test_both_drivers_find_the_same_minima(batch):
    fitter, toys, start = batch
    in_lockstep = descend_in_lockstep(fitter.landscape, toys, np.tile(start, (len(toys), 1)), 1e-7)
    assert in_lockstep.converged.all()
    assert fitter.descend(toys, start).deviance == pytest.approx(in_lockstep.deviance, abs=1e-4)


def test_no_toys_are_no_trouble(batch):
    fitter, toys, start = batch
    assert fitter.descend(toys[:0], start).points.shape == (0, len(start))


def test_custom_modifiers_go_through_pyhf_and_say_so():
    builder, applier = pyhf.modifiers.histfactory_set["normfactor"]

    class Squared(applier):
        def apply(self, pars):
            return super().apply(pars) ** 2

    modifiers = {**pyhf.modifiers.histfactory_set, "normfactor": (builder, Squared)}
    pdf = one_channel(([2.0], MU), ([5.0], normsys("a", 0.9, 1.1)), modifier_set=modifiers)
    with pytest.warns(PValueWarning, match="pyhf's own prediction"):
        model = from_pyhf(pdf, [23])
    best = generated.fit(model)
    assert best.converged
    assert model._space.named(best.point) == pytest.approx({"mu": 3, "a": 0}, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["64b", "32b"])
def test_the_jax_backend_is_left_as_found(precision):
    pytest.importorskip("jax")
    recipe, before = Recipe(1, (2,), 5.0, histosys="code2"), pyhf.get_backend()
    pdf, model, data = generated.build(recipe)
    try:
        pyhf.set_backend("jax", precision=precision)
        chosen = pyhf.get_backend()
        found = generated.fit(from_pyhf(pdf, data))
        assert pyhf.get_backend() == chosen
    finally:
        pyhf.set_backend(*before)
    assert found.deviance == pytest.approx(generated.fit(model).deviance, abs=1e-8)
