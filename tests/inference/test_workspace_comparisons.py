"""Two workspaces on the same data, RFit ranges, and the goodness of fit of one workspace."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import pyhf_pvalues as pv
from tests.inference.known import RUN, assert_p, assert_share, compare, normal_toys

MANY, SIGMA = 1e8, 1e4  # so many events that each bin is Gaussian
PAIRS = np.indices((50, 50)).reshape(2, -1).T


def workspace(signal, background, observed, *modifiers):
    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": list(map(float, signal)), "modifiers": [strength]},
        {"name": "background", "data": list(map(float, background)), "modifiers": [*modifiers]},
    ]
    return pv.from_pyhf(
        {
            "version": "1.0.0",
            "channels": [{"name": "region", "samples": samples}],
            "observations": [{"name": "region", "data": list(map(float, observed))}],
            "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        }
    )


def in_sigmas(signal, observed, *modifiers):
    signal, excess = SIGMA * np.array([signal, observed])
    return workspace(signal, [MANY, MANY], MANY + excess, *modifiers)


def shift(name, *sigmas):
    high, low = ([MANY + sign * SIGMA * each for each in sigmas] for sign in (1, -1))
    return {"name": name, "type": "histosys", "data": {"hi_data": high, "lo_data": low}}


def per_bin(kind, *sigmas):
    return {"name": "gamma", "type": kind, "data": [SIGMA * each for each in sigmas]}


def deviance(rates, counts=PAIRS):
    return 2 * special.kl_div(counts, rates).sum(axis=-1)


def exact_tail(rates, statistics, result):
    is_hit = statistics >= result.statistic - 1e-3
    return stats.poisson.pmf(PAIRS, rates).prod(axis=1)[is_hit].sum()


@pytest.mark.parametrize("strengths", [np.ones(1), np.linspace(0, 10, 501)], ids=["fixed", "free"])
def test_two_signals_with_few_events(strengths):
    signals = np.array([[8, 1], [1, 8]])
    models = (workspace(each, [2, 2], [3, 12]).bound(mu=strengths[[0, -1]]) for each in signals)
    result = compare(*models)
    null, other = (deviance(strengths[:, None, None] * each + 2).min(axis=0) for each in signals)
    rates = result.generated_at["mu"] * signals[0] + 2
    assert_p(result, exact_tail(rates, null - other, result))


@pytest.mark.parametrize(
    ("modifiers", "null_slopes", "other_slopes"),
    [
        ((shift("a", 1, 1), shift("a", 0.5, 1)), [[1, 1, 1]], [[0.5, 1, 1]]),
        (
            (shift("a", 1, 1), shift("b", 0.5, 1)),
            [[1, 1, 1, 0]],
            [[0.5, 1, 0, 1], [0, 0, 1, 0]],
        ),
        (
            (per_bin("staterror", 1, 1), per_bin("staterror", 0.5, 2)),
            [[1, 0, 1, 0], [0, 1, 0, 1]],
            [[0.5, 0, 1, 0], [0, 2, 0, 1]],
        ),
        (
            (per_bin("shapesys", 1, 1), per_bin("shapesys", 1, 2)),
            [[1, 0, 1, 0, 0], [0, 1, 0, 1, 0]],
            [[1, 0, 1, 0, 0], [0, 2, 0, 0, 1], [0, 0, 0, 1, 0]],
        ),
    ],
    ids=["shared term", "lacking terms", "Gaussians of two widths", "one unequal Poisson term"],
)
def test_constraint_terms_of_two_workspaces(modifiers, null_slopes, other_slopes):
    """Each model is a plane among the two bins and the joint constraint terms, all in sigmas."""
    null, other = map(in_sigmas, ([2, 0], [0, 2]), [[1, 2.5]] * 2, modifiers)
    result = compare(null.fix(mu=1), other.fix(mu=1), rtol=0.02)

    axes = np.eye(len(null_slopes[0]))
    lacking = axes[~np.any(null_slopes, axis=0)]
    across_null = linalg.null_space(np.vstack([null_slopes, lacking]))
    across_other = linalg.null_space(other_slopes)
    observed = axes[0] + 2.5 * axes[1]
    truth = observed - across_null @ across_null.T @ (observed - 2 * axes[0])
    data = np.vstack([observed, normal_toys(truth, 400_000)])
    statistics = (((data - 2 * axes[0]) @ across_null) ** 2).sum(axis=1)
    statistics -= (((data - 2 * axes[1]) @ across_other) ** 2).sum(axis=1)
    assert result.statistic == pytest.approx(statistics[0], abs=0.01)
    assert_share(result, statistics[1:])


def test_one_workspace_read_twice_is_nested():
    null, alternative = (in_sigmas([2, 0], [5, 0], shift("a", 1, 0)) for _ in range(2))
    result = compare(null.fix(mu=0), alternative)
    assert_p(result, stats.norm.sf(5 / np.sqrt(2)))
    assert result.dof == 1


def test_other_data_are_refused():
    with pytest.raises(ValueError, match="differ in the observed data of 'region'"):
        compare(workspace([8, 1], [2, 2], [3, 12]), workspace([1, 8], [2, 2], [3, 11]))


def test_an_rfit_range_takes_up_an_excess():
    result = pv.discovery(in_sigmas([2, 0], [5, 0], shift("a", 1, 0)).rfit("a"), **RUN)
    assert_p(result, stats.norm.sf(4))
    assert result.generated_at["a"] == 1


def test_flat_rfit_ranges_stay_nearest_their_centres():
    model = in_sigmas([2, 0], [5, 0.5], shift("a", 0, 1), shift("b", 0, 2)).rfit("*")
    result = pv.discovery(model, **RUN)
    assert_p(result, stats.norm.sf(5))
    assert result.generated_at == pytest.approx({"a": 0.1, "b": 0.2, "mu": 0}, abs=1e-3)


def test_goodness_of_fit_counts_constraint_terms():
    model = in_sigmas([2, 0], [5, -3], shift("a", 1, 1)).fix(mu=0)
    result = pv.goodness_of_fit(model, **RUN)
    assert (result.statistic, result.dof) == (pytest.approx(34 - 4 / 3, abs=0.01), 2)
    assert_p(result, stats.chi2.sf(34 - 4 / 3, 2))


def test_goodness_of_fit_ignores_a_dead_bin():
    result = pv.goodness_of_fit(workspace([1, 1, 0], [2, 3, 0], [9, 0, 0]).fix(mu=0), **RUN)
    assert_p(result, exact_tail([2, 3], deviance([2, 3]), result))
    assert result.dof == 2


def test_goodness_of_fit_of_many_sparse_bins():
    rng, rates = np.random.default_rng(0), np.linspace(0.05, 0.4, 60)
    observed = np.tile([0, 0, 1], 20)
    result = pv.goodness_of_fit(workspace(rates, rates, observed).fix(mu=0), **RUN)
    assert_share(result, deviance(rates, rng.poisson(rates, (50_000, 60))))


def test_a_saturated_workspace_fits_perfectly():
    result = pv.goodness_of_fit(workspace([3], [2], [6]), **RUN)
    assert (result.p, result.dof, result.p_asymptotic) == (1, 0, None)


@pytest.mark.parametrize("kind", ["shapesys", "staterror"])
def test_bins_without_an_uncertainty_have_no_constraint_term(kind):
    model = workspace([1, 1, 0], [2, 3, 0], [9, 0, 0], per_bin(kind, 0, 0, 0)).fix(mu=0)
    result = pv.goodness_of_fit(model, **RUN)
    assert_p(result, exact_tail([2, 3], deviance([2, 3]), result))
    assert result.dof == 2
    result = compare(model, workspace([5, 0, 0], [2, 3, 0], [9, 0, 0]).fix(mu=1))
    assert_p(result, stats.poisson.sf(8, 2))


def test_discovery_quotes_pyhfs_formula_even_where_compare_has_none():
    def factors(*names):
        return [{"name": name, "type": "normfactor", "data": None} for name in names]

    samples = [
        {"name": "first", "data": [5, 0], "modifiers": factors("mu")},
        {"name": "second", "data": [0, 5], "modifiers": factors("mu", "ratio")},
        {"name": "background", "data": [20, 20], "modifiers": []},
    ]
    model = pv.from_pyhf({"channels": [{"name": "SR", "samples": samples}]}, [33, 28])
    result = pv.discovery(model, rtol=0.1, seed=1)
    assert result.significance_asymptotic == pytest.approx(result.statistic**0.5)
    assert pv.compare(model.fix(mu=0), model, rtol=0.1, seed=1).p_asymptotic is None
