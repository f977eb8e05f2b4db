"""The covariance of fits, against closed forms and Minuit."""

import numpy as np
import pytest
from iminuit import Minuit

import pyhf_pvalues as pv
from pyhf_pvalues._fitting.hessian import covariance
from pyhf_pvalues._statistic.hypothesis import Hypothesis

NAN = np.nan


def of(model):
    best = Hypothesis.of(model, None)
    return covariance(best.fitter.landscape, model._measured, best.optimum.point)


def two(theory=lambda a, b: [a, b], x=3.0, y=4.0):
    inputs = [pv.Gaussian("x", x, 0.5), pv.Gaussian("y", y, 2.0)]
    return pv.Model(theory, {"a": 1.0, "b": 1.0}, inputs)


def test_a_polynomial_with_strong_correlations():
    powers = np.vander(np.linspace(1, 2, 12), 4)
    model = pv.Model(
        lambda a, b, c, d: powers @ [a, b, c, d],
        dict.fromkeys("abcd", 0.0),
        [pv.Gaussian("y", np.sin(np.arange(12)), 0.3)],
    )
    assert of(model) == pytest.approx(0.09 * np.linalg.inv(powers.T @ powers), rel=1e-2)


def test_the_theorys_own_curvature_counts():
    # D = 4 (a − 0)² + (a² + 3)² / 4 has the curvature 8 + 3 at a = 0.
    assert of(two(lambda a, b: [a, a**2], 0.0, -3.0).fix(b=0))[0, 0] == pytest.approx(2 / 11, 1e-4)


@pytest.mark.parametrize(
    ("model", "variances"),
    [
        (two().fix(a=1), [NAN, 4]),
        (two().bound(b=(0, 2)), [0.25, NAN]),
        (two().fix(a=1, b=1), [NAN, NAN]),
        (two(lambda a, b: [a, 0 * b]), [0.25, NAN]),
        (two(lambda a, b: [np.exp(a * b), a * b]), [NAN, NAN]),
        (two().with_poi("v", lambda a, b: a / b), [0.25, 4, 0.25 / 16 + 36 / 256]),
        (two().with_poi("v", lambda a, b: a + b).fix(v=2), [4 / 17, 4 / 17, NAN]),
        (two().with_poi("v", lambda a, b: a + b, (0, 2)), [4 / 17, 4 / 17, NAN]),
        (
            two(lambda a, b: [a * b, a * b]).with_poi("v", lambda a, b: a * b),
            [NAN, NAN, 4 / 17],
        ),
    ],
)
def test_variances_where_parameters_are_fixed_bounded_undetermined_or_derived(model, variances):
    assert np.diag(of(model)) == pytest.approx(variances, rel=1e-4, nan_ok=True)


def test_a_fixed_length_leaves_the_curvature_along_its_circle():
    inputs = [pv.Gaussian("x", 4.0, 1.0), pv.Gaussian("y", 0.0, 1.0)]
    model = pv.Model(lambda a, b: [a, b], {"a": 1.0, "b": 1.0}, inputs)
    circle = model.with_poi("length", lambda a, b: np.hypot(a, b)).fix(length=2)
    assert of(circle)[1, 1] == pytest.approx(2 / 4, rel=1e-4)


def test_a_workspace_agrees_with_minuit():
    model = pv.from_pyhf("examples/demo_workspace.json")
    best = pv.fit(model).parameters
    free = [name for name, each in model.parameters.items() if each.bounds[0] < each.bounds[1]]
    minuit = Minuit(
        lambda x: model.deviance(dict(zip(free, x, strict=True))), [best[name] for name in free]
    )
    minuit.errors = 0.1  # its first steps are otherwise a share of the values, some of which are 0
    expected = np.array(minuit.hesse().covariance)
    kept = np.isin(list(best), free)
    errors = np.sqrt(np.diag(expected))
    assert np.abs((of(model)[kept][:, kept] - expected) / np.outer(errors, errors)).max() < 0.01
