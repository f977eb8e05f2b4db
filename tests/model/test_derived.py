"""Derived quantities, against closed forms and models that are rewritten by hand."""

import math
from dataclasses import replace

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import pyhf_pvalues as pv
from pyhf_pvalues._statistic.hypothesis import Hypothesis

RUN = {"seed": 1, "workers": 1, "rtol": 0.05, "progress": False}


def plane(x, y, sigma_y=1.0, start=1.0):
    inputs = [pv.Gaussian("x", x, 1.0), pv.Gaussian("y", y, sigma_y)]
    return pv.Model(lambda a, b: [a, b], {"a": start, "b": start}, inputs)


def length(model, bounds=(0, 20)):
    return model.with_poi("length", lambda a, b: np.hypot(a, b), bounds)


def phase(model, bounds=(-np.pi, np.pi)):
    return model.with_poi("phase", lambda a, b: np.arctan2(b, a), bounds)


def ratio(model, bounds=None):
    return model.with_poi("ratio", lambda a, b: a / b, bounds)


def off_line(data, direction, least=-np.inf):
    """The squared distance from the line, or the ray, through the origin."""
    unit = np.divide(direction, np.hypot(*direction))
    return ((data - np.maximum(data @ unit, least)[:, None] * unit) ** 2).sum(axis=1)


SHAPES = {
    "length": (length, [0, 0.1, 4], lambda data, v: (np.hypot(*data.T) - v) ** 2),
    "ratio": (ratio, [0, -5, 300], lambda data, v: off_line(data, [v, 1])),
    "phase": (phase, [2, np.pi, -3.1], lambda data, v: off_line(data, [np.cos(v), np.sin(v)], 0)),
}


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_toys_are_fitted_freely_and_with_the_quantity_held(shape, start):
    make, values, exact = SHAPES[shape]
    best = Hypothesis.of(make(plane(1.5, 0.8, start=start)), None)
    data = np.random.default_rng(1).normal([1.5, 0.8], size=(200, 2))
    free = best.fitter.descend(data, best.optimum.point)
    assert free.points[:, :2] == pytest.approx(data, abs=1e-4)
    for toy, point in zip(data, free.points, strict=True):
        assert exact(toy[None], point[2]) < 1e-7

    held = replace(best.fitter, landscape=replace(best.fitter.landscape, held=(2,)))
    starts = free.points.copy()
    starts[:, 2] = np.resize(values, len(data))
    found = held.descend(data, starts)
    assert found.converged.all()
    assert np.array_equal(found.points[:, 2], starts[:, 2])
    expected = [exact(toy[None], v)[0] for toy, v in zip(data, starts[:, 2], strict=True)]
    assert found.deviance == pytest.approx(expected, abs=2e-4)
    assert found.predicted == pytest.approx(found.points[:, :2])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(0.2, 3), st.floats(0, 1), st.booleans())
def test_a_profile_is_that_of_the_model_rewritten_by_hand(x, y, sigma, share, is_length):
    polar = pv.Model(
        lambda length, phase: [length * np.cos(phase), length * np.sin(phase)],
        {"length": pv.Parameter(1, (0, 20)), "phase": pv.Parameter(0.5, (-7, 7))},
        [pv.Gaussian("x", x, 1.0), pv.Gaussian("y", y, sigma)],
    )
    derived = (length if is_length else phase)(plane(x, y, sigma))
    value = {derived.poi: 6 * share if is_length else np.pi * (2 * share - 1)}
    expected = pv.fit(polar.fix(value)).deviance
    assert pv.fit(derived.fix(value)).deviance == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "x"), [(0.0, 4.0), (1.0, 4.5), (3.0, 0.3)])
def test_the_p_value_of_a_length_is_exact(radius, x):
    model = length(plane(x, 0.0))
    result = pv.compare(model.fix(length=radius), model, **RUN)
    law, gap = stats.rice(radius), abs(x - radius)
    assert abs(result.p - law.sf(radius + gap) - law.cdf(radius - gap)) < 4 * result.p_error
    assert result.statistic == pytest.approx(gap**2, abs=1e-4)
    assert result.precise, result.warnings


def test_the_p_value_of_a_ratio_is_fiellers():
    model = ratio(plane(6.0, 1.0))
    result = pv.compare(model.fix(ratio=0.5), model, **RUN)
    assert abs(result.p - stats.chi2.sf(5.5**2 / 1.25, 1)) < 4 * result.p_error
    assert (result.dof, result.precise) == (1, True)


def test_ranges_hold_whether_set_before_or_after():
    model = plane(3.0, 1.0).with_poi("total", lambda a, b: a + b)
    for narrowed in (model.fix(a=0.5), model.bound(a=(-1, 0.5))):
        fit = pv.fit(narrowed.fix(total=6))
        assert fit.parameters == pytest.approx({"a": 0.5, "b": 5.5, "total": 6})
    assert pv.fit(model.bound(total=(0, 2))).parameters == pytest.approx(
        {"a": 2, "b": 0, "total": 2}, abs=1e-5
    )
    with pytest.raises(pv.PValueError, match="total = 6"):
        pv.fit(model.bound(a=(0, 1), b=(0, 1)).fix(total=6))


def test_a_bounded_ratio_ends_at_the_better_end_and_a_phase_within_its_range():
    assert pv.fit(ratio(plane(3.0, -0.1), (0, 10))).parameters["ratio"] == 10
    fit = pv.fit(phase(plane(0.0, -2.0), (0, 2 * np.pi)))
    assert (fit.parameters["phase"], fit.deviance) == pytest.approx((1.5 * np.pi, 0), abs=1e-5)


def test_two_quantities_are_met_together_and_may_build_on_each_other():
    model = phase(length(plane(3.0, 1.0)))
    fit = pv.fit(model.fix(length=2, phase=np.pi / 2))
    assert (fit.parameters["a"], fit.parameters["b"]) == pytest.approx((0, 2), abs=1e-6)
    assert pv.fit(model.fix(length=2)).parameters["phase"] == pytest.approx(math.atan2(1, 3), 1e-5)
    area = length(plane(3.0, 4.0)).with_poi("area", lambda length: np.pi * length**2)
    assert pv.fit(area.fix(area=4 * np.pi)).deviance == pytest.approx(9)


def test_a_function_of_single_points_gets_no_rfit_offsets():
    def theory(a, b):
        return [a, b]

    model = pv.Model(
        theory, {"a": 1, "b": 1}, [pv.Gaussian("x", 3, 1, syst=0.5), pv.Gaussian("y", 0, 1)]
    )
    model = model.with_poi("length", lambda **values: math.hypot(*theory(**values)))
    assert pv.fit(model.fix(length=1)).deviance == pytest.approx(1.5**2)


def test_a_workspaces_yield_is_profiled_as_by_slsqp():
    spec = pyhf.simplemodels.uncorrelated_background([6.0, 4.0], [20.0, 12.0], [4.0, 3.0])
    model = pv.from_pyhf(pyhf.Workspace.build(spec, [31.0, 14.0]))
    names = list(model.parameters)

    def first_bin(**values):
        return 6 * values["mu"] + 20 * values["uncorr_bkguncrt[0]"]

    for total in (18.0, 36.0):  # the first puts mu on its bound
        expected = optimize.minimize(
            lambda x: model.deviance(dict(zip(names, x, strict=True))),
            np.ones(3),
            bounds=[(0, 10), (0.1, 5), (0.1, 5)],
            constraints={"type": "eq", "fun": lambda x, total=total: 6 * x[0] + 20 * x[1] - total},
            tol=1e-12,
        )
        fit = pv.fit(model.with_poi("total", first_bin).fix(total=total))
        assert fit.deviance == pytest.approx(expected.fun, abs=1e-5)
        assert [fit.parameters[name] for name in names] == pytest.approx(expected.x, abs=1e-3)


def test_a_workspaces_signal_in_events_is_tested_like_its_strength():
    spec = pyhf.simplemodels.correlated_background([6.0], [20.0], [23.0], [17.0])
    model = pv.from_pyhf(pyhf.Workspace.build(spec, [38.0]))
    events = model.with_poi("events", lambda mu: 6 * mu, (0, 60))
    plain, derived = pv.discovery(model, **RUN), pv.discovery(events, **RUN)
    assert derived.statistic == pytest.approx(plain.statistic, abs=1e-5)
    assert abs(derived.p - plain.p) < 4 * math.hypot(derived.p_error, plain.p_error)
    assert derived.precise


@pytest.mark.parametrize(
    ("name", "function", "message"),
    [
        ("a", lambda a: a, "name of its own"),
        ("v", lambda a, c: a, "no parameter named 'c'"),
        ("v", lambda a, b: [a, b], "one finite number"),
        ("v", lambda **values: 1.0, "depends on none"),
        ("v", 3, "a function"),
    ],
)
def test_bad_quantities_are_refused(name, function, message):
    with pytest.raises(pv.PValueError, match=message):
        plane(1.0, 1.0).with_poi(name, function)
