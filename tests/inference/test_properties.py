"""What must hold for any linear Gaussian model, and for counts that grow large."""

import math
from typing import NamedTuple

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import pyhf_pvalues as pv
from tests.inference.known import RUN, against, assert_p
from validation.problems import BY_NAME

FEW = settings(max_examples=6)
ERRORS = 4  # rather than 3, since these tests make over a hundred comparisons


class Linear(NamedTuple):
    slopes: np.ndarray
    """One row a parameter. The first `dof` are tested."""
    covariance: np.ndarray
    measured: np.ndarray
    dof: int

    def model(self, transform=lambda value: value):
        def theory(**values):
            return transform(np.stack([*values.values()], axis=-1)) @ self.slopes

        names = [f"x{index}" for index in range(len(self.measured))]
        inputs = [pv.CorrelatedGaussian(names, self.measured, self.covariance)]
        return pv.Model(theory, {f"p{index}": 0 for index in range(len(self.slopes))}, inputs)

    @property
    def null(self):
        return {f"p{index}": 0 for index in range(self.dof)}

    def threshold(self, sigmas):
        return stats.chi2.isf(stats.norm.sf(sigmas), self.dof)

    def least(self, slopes):
        whitening = linalg.inv(linalg.cholesky(self.covariance))
        across = linalg.null_space(np.vstack([slopes @ whitening, 0 * self.measured]))
        return np.sum((self.measured @ whitening @ across) ** 2)


@st.composite
def linear(draw, most_dof=4):
    dof, n_nuisances = draw(st.integers(1, most_dof)), draw(st.integers(0, 3))
    size = dof + n_nuisances + draw(st.integers(0, 4))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    mixing = rng.normal(size=(size, size + 2))
    slopes = rng.normal(size=(dof + n_nuisances, size))
    return Linear(slopes, mixing @ mixing.T, mixing @ rng.normal(size=size + 2), dof)


def assert_near(result, p, error=0.0):
    assert result.precise
    assert abs(result.p - p) <= ERRORS * math.hypot(result.p_error, error)


@settings(max_examples=12)
@given(linear(), st.floats(1, 7))
def test_wilks_theorem_is_exact(case, sigmas):
    result = against(case.model(), case.null, threshold=case.threshold(sigmas))
    statistic = case.least(case.slopes[case.dof :]) - case.least(case.slopes)
    assert (result.statistic, result.dof) == (pytest.approx(statistic, abs=1e-6), case.dof)
    assert result.p_asymptotic == pytest.approx(stats.norm.sf(sigmas), rel=1e-6, abs=0)
    assert_near(result, stats.norm.sf(sigmas))


@FEW
@given(linear())
def test_goodness_of_fit_is_a_chi2(case):
    result = pv.goodness_of_fit(case.model().fix(case.null), **RUN)
    dof = len(case.measured) - len(case.slopes) + case.dof
    assert result.dof == dof
    assert_near(result, stats.chi2.sf(case.least(case.slopes[case.dof :]), dof))


@pytest.mark.slow
@settings(max_examples=3)
@given(linear(), st.floats(2, 6), st.integers(-9, 9))
def test_p_is_unchanged_by_reparametrising_rescaling_and_reordering(case, sigmas, decades):
    order = np.roll(np.arange(len(case.measured)), 1)
    units = 10.0 ** np.linspace(decades, -decades / 2, len(order))
    covariance = case.covariance[np.ix_(order, order)] * np.outer(units, units)
    other = Linear(
        case.slopes[:, order] * units, covariance, case.measured[order] * units, case.dof
    )
    threshold = case.threshold(sigmas)
    first = against(case.model(), case.null, threshold=threshold)
    second = against(other.model(np.sinh), case.null, threshold=threshold, seed=2)
    assert second.statistic == pytest.approx(first.statistic, abs=1e-5)
    assert_near(second, first.p, first.p_error)


@pytest.mark.slow
@FEW
@given(linear(), st.floats(1, 6), st.floats(0.3, 1))
def test_p_falls_as_the_threshold_grows(case, sigmas, more):
    model = case.model().bound(p0=(-1, 2))
    low, high = (
        against(model, case.null, threshold=case.threshold(each))
        for each in (sigmas, sigmas + more)
    )
    assert high.p < low.p


@pytest.mark.slow
@FEW
@given(linear(), st.floats(1, 5), st.floats(0.3, 5), st.floats(0.3, 5))
def test_a_bounded_parameter_puts_p_between_the_two_wilks_limits(case, sigmas, below, above):
    threshold = case.threshold(sigmas)
    result = against(case.model().bound(p0=(-below, above)), case.null, threshold=threshold)
    fixed = stats.chi2.sf(threshold, case.dof - 1) if case.dof > 1 else 0
    assert_near(result, np.clip(result.p, fixed, stats.chi2.sf(threshold, case.dof)))


@pytest.mark.slow
@FEW
@given(linear(), st.floats(1, 7))
def test_the_weights_average_to_one(case, sigmas):
    result = against(case.model(), case.null, threshold=case.threshold(sigmas), rtol=0.01)
    weights = np.exp(result.toys.log_weight)
    assert abs(weights.mean() - 1) <= ERRORS * stats.sem(weights) + 1e-12


@pytest.mark.slow
@settings(max_examples=3)
@given(linear(most_dof=2), st.floats(1, 2.3))
def test_the_three_methods_agree(case, sigmas):
    model, options = case.model().bound(p0=(-2, 3)), {"threshold": case.threshold(sigmas)}
    geometric = against(model, case.null, **options)
    for method in ("vegas", "plain"):
        result = against(model, case.null, method=method, rtol=0.1, max_toys=500_000, **options)
        assert_near(result, geometric.p, geometric.p_error)


@FEW
@given(st.integers(1, 3), st.floats(0.2, 2), st.floats(2, 5))
def test_large_yields_give_the_asymptotic_value_of_pyhf(n_bins, uncertainty, excess):
    background = 1e5 * np.arange(1, n_bins + 1)
    sigma = np.sqrt(background)
    model = pyhf.simplemodels.uncorrelated_background(
        sigma.tolist(), background.tolist(), (uncertainty * sigma).tolist()
    )
    data = [*np.round(background + excess * sigma / np.sqrt(n_bins)), *model.config.auxdata]
    asymptotic = float(pyhf.infer.hypotest(0, data, model, test_stat="q0"))
    result = pv.discovery(pv.from_pyhf(model, data), **RUN)
    assert result.p_asymptotic == pytest.approx(asymptotic, rel=0.01, abs=0)
    assert_near(result, asymptotic)


@pytest.mark.parametrize("name", ["one-bin", "two-bins", "bounded-4sigma"])
def test_vegas_keeps_the_edge_of_a_far_tail(name):
    problem = BY_NAME[name]
    assert_p(problem.run(method="vegas", rtol=0.03, seed=1, workers=1), problem.p, slack=0)
