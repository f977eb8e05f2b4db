"""Parameters with no effect under the null, against plain toys and a fine grid of signals."""

import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv
from pyhf_pvalues import Gaussian, Model, Parameter
from tests.inference.known import (
    RUN,
    against,
    assert_p,
    assert_share,
    compare,
    normal_toys,
    unit_errors,
)

BINS = np.arange(20.0)
HEIGHT, MASS = Parameter(1, (0, np.inf)), Parameter(16, (2, 17))
MASSES = np.linspace(2, 17, 150)


def peak(mass, width=1.2, bins=BINS):
    return np.exp(-0.5 * ((bins - np.expand_dims(mass, -1)) / np.expand_dims(width, -1)) ** 2)


def spectrum(values):
    return [Gaussian("bins", values, 1)]


def signal_model(shape, measured, height=HEIGHT, **hidden):
    def theory(height, **others):
        return {"bins": np.expand_dims(height, -1) * shape(**others)}

    return Model(theory, {"height": height, **hidden}, spectrum(measured), poi="height")


def largest_excess(shapes, n_toys=60_000):
    """The statistics of toys, for a positive signal of any of these shapes."""
    directions = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    chunks = np.array_split(normal_toys(np.zeros(shapes.shape[1]), n_toys), 100)
    return np.concatenate([(toys @ directions.T).max(axis=1).clip(0) ** 2 for toys in chunks])


def on_pedestal(height, mass, pedestal):
    return {"bins": np.expand_dims(height, -1) * peak(mass) + np.expand_dims(pedestal, -1)}


@pytest.fixture(scope="module")
def bump():
    parameters = {"height": HEIGHT, "mass": MASS, "pedestal": 0}
    return Model(on_pedestal, parameters, spectrum(2 * peak(6.3)), poi="height")


@pytest.fixture(scope="module")
def shapes():
    """Less what the pedestal takes up."""
    return peak(MASSES) - peak(MASSES).mean(axis=1, keepdims=True)


def flat_model():
    return Model(lambda level: [level + 0 * BINS], {"level": 0}, spectrum(2 * peak(6.3)))


@pytest.mark.parametrize(
    "run",
    [
        lambda model: pv.discovery(model, **RUN),
        lambda model: against(model, {"height": 0, "mass": 10}),
        lambda model: compare(flat_model(), model),
    ],
    ids=["discovery", "mass fixed in the null", "null of its own"],
)
def test_a_bump_anywhere(bump, shapes, run):
    result = run(bump)
    assert result.statistic == pytest.approx(len(BINS) * np.var(2 * peak(6.3)))
    assert (result.dof, result.p_asymptotic) == (None, None)
    assert_share(result, largest_excess(shapes))


def test_fit_finds_a_bump_far_from_the_start(bump):
    assert pv.fit(bump).parameters["mass"] == pytest.approx(6.3)


def test_a_bump_or_a_dip(bump, shapes):
    result = against(bump.bound(height=(-np.inf, np.inf)), {"height": 0})
    assert_share(result, largest_excess(np.vstack([shapes, -shapes])))


def test_data_with_no_excess(bump, shapes):
    model = bump.observe(bins=0 * BINS)
    assert against(model, {"height": 0}).p == 1
    assert_share(against(model, {"height": 0}, threshold=8), largest_excess(shapes))


def test_a_bump_that_must_stay_small():
    result = against(
        signal_model(peak, 2 * peak(6.3), Parameter(0, (0, 0.1)), mass=MASS), {"height": 0}
    )
    shapes = 0.1 * peak(MASSES)  # in the tail, the height is at its bound
    gains = 2 * normal_toys(0 * BINS, 60_000) @ shapes.T - (shapes**2).sum(axis=1)
    assert_share(result, gains.max(axis=1))


def test_mass_and_width():
    model = signal_model(peak, 2 * peak(6.3), mass=MASS, width=Parameter(2, (0.7, 4)))
    masses, widths = np.meshgrid(MASSES, np.geomspace(0.7, 4, 15))
    statistics = largest_excess(peak(masses.ravel(), widths.ravel()), 30_000)
    assert_share(against(model, {"height": 0}, rtol=0.05), statistics)


def test_a_mass_range_of_many_decades():
    def shape(mass):
        return peak(np.log(mass), 0.8)

    model = signal_model(shape, 2.2 * peak(4, 0.8), mass=Parameter(30, np.exp([2, 17])))
    assert_share(against(model, {"height": 0}), largest_excess(shape(np.exp(MASSES))))


def test_a_narrow_bump_over_a_wide_range():
    def shape(mass):
        return peak(mass, 0.8, np.arange(60))

    model = signal_model(shape, 2.6 * shape(45.4), mass=Parameter(10, (2, 57)))
    statistics = largest_excess(shape(np.linspace(2, 57, 600)), 20_000)
    assert_share(against(model, {"height": 0}, rtol=0.05), statistics)


def test_a_coupling_that_enters_squared():
    def theory(coupling, mass):
        return {"bins": np.expand_dims(coupling**2, -1) * peak(mass)}

    model = Model(theory, {"coupling": 0, "mass": MASS}, spectrum(2 * peak(6.3)))
    assert_share(against(model, {"coupling": 0}), largest_excess(peak(MASSES)))


@pytest.mark.parametrize("null", [{"a": 0}, {"a": 0, "b": 0}])
def test_a_mere_factor_needs_no_bounds(null):
    model = Model(lambda a, b: [a * b, 0 * a], {"a": 1, "b": 1}, unit_errors(4, 2))
    assert_p(against(model, null), stats.chi2.sf(16, 1))


def test_a_hidden_phase_needs_bounds():
    def wave(size, phase):
        return [size * np.cos(phase), size * np.sin(phase)]

    model = Model(wave, {"size": HEIGHT, "phase": 0}, unit_errors(-4, 3))
    assert_p(against(model.bound(phase=(0, 2 * np.pi)), {"size": 0}), stats.chi2.sf(25, 2))
    with pytest.warns(pv.PValueWarning, match="'phase' has no effect under the null"):
        against(model, {"size": 0})


@pytest.mark.slow
def test_more_lobes_than_can_be_searched_are_a_doubt():
    def wave(frequency):
        return np.cos(np.multiply.outer(frequency, np.sqrt(BINS)))

    model = signal_model(wave, wave(5), frequency=Parameter(1, (0, 1e5)))
    with pytest.warns(pv.PValueWarning) as caught:
        against(model, {"height": 0}, max_toys=64)
    assert any("more lobes than the fits can search" in str(each.message) for each in caught)
