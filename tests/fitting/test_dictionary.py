"""Global fits, against a fine grid."""

import tracemalloc

import numpy as np
import pytest

from pyhf_pvalues._fitting.dictionary import spread
from pyhf_pvalues._fitting.global_fit import prepare
from pyhf_pvalues._model.inputs import Gaussian
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import Parameter

BINS = np.arange(30.0)


def shape(mass):
    return np.exp(-((BINS - np.asarray(mass)[..., None]) ** 2) / 2)


def bump(strength):
    return Model(
        lambda strength, mass: np.asarray(strength)[..., None] * shape(mass),
        {"strength": strength, "mass": Parameter(3, (2, 27))},
        [Gaussian("spectrum", 5 * shape(20.3), 1)],
    )


def test_a_scan_finds_a_bump_far_from_the_start(best_fit):
    optimum = best_fit(bump(Parameter(1, (0, 10))).scan(200))
    assert optimum.point == pytest.approx([5, 20.3], abs=1e-4)


@pytest.mark.parametrize(
    "strength",
    [Parameter(1, (0, 10)), Parameter(1, (0, None)), Parameter(0, (0, None)), Parameter(0)],
)
def test_toys_are_fitted_globally(fit_toys, strength):
    rng = np.random.default_rng(1)
    signs = rng.choice([-1, 1], (100, 1)) if strength.bounds[0] < 0 else 1
    toys = rng.normal(size=(100, 30)) + 3 * signs * shape(rng.uniform(2, 27, 100))
    shapes = shape(np.linspace(2, 27, 10_001))
    overlaps, norms = toys @ shapes.T, (shapes**2).sum(axis=1)
    strengths = np.clip(overlaps / norms, *strength.bounds)
    gains = (2 * strengths * overlaps - strengths**2 * norms).max(axis=1)
    minima = fit_toys(bump(strength).scan(500), toys)
    assert minima.deviance == pytest.approx((toys**2).sum(axis=1) - gains, abs=1e-4)


def test_undefined_entries_are_left_out(best_fit):
    model = Model(
        lambda a: [np.cos(np.sqrt(a)), 0.1 * np.sqrt(a)],
        {"a": Parameter(1, (-400, 400))},
        [Gaussian("v", [np.cos(17), 1.7], 0.05)],
    )
    assert best_fit(model.scan(300)).point == pytest.approx([17**2])


def test_a_dictionary_may_be_tiny_or_empty(best_fit):
    parameters, inputs = {"a": Parameter(0.5, (-1e6, 1))}, [Gaussian("x", 0.6, 1)]
    for theory in (lambda a: a, lambda a: np.sqrt(a) ** 2):
        assert best_fit(Model(theory, parameters, inputs).scan(1)).point == pytest.approx([0.6])


def test_a_scanned_model_can_still_be_fixed(best_fit):
    assert best_fit(bump(1).scan(50).fix(mass=20.3)).point == pytest.approx([5, 20.3])


def test_memory_does_not_grow_with_toys_times_entries():
    model = Model(lambda a: np.sin(a), {"a": Parameter(0, (0, 20))}, [Gaussian("x", 0, 1)])
    (dictionary,) = prepare(model.scan(10_000))[1].dictionaries
    tracemalloc.start()
    list(dictionary.nearest(model._inputs, np.zeros((1000, 1))))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 10_000 * 1000


def test_points_are_spread_within_their_ranges():
    fitter, _ = prepare(bump(Parameter(1, (0, None))))
    points, _ = spread(fitter.landscape, fitter.fallback, np.arange(2), 100)
    assert np.all(np.isfinite(points) & (points >= [0, 2]) & (points <= [np.inf, 27]))
    assert np.histogram(points[:, 1], 5, (2, 27))[0] == pytest.approx([20] * 5, abs=2)
