import numpy as np
import pytest
from scipy import special, stats

from pyhf_pvalues._model.counts import FEW_EVENTS, poisson_quantile, steps


def exact_steps(rate, counts):
    """The y at which the count rises above each of `counts`."""
    below, above = stats.poisson.cdf(counts, rate), stats.poisson.sf(counts, rate)
    return np.where(below < above, stats.norm.ppf(below), stats.norm.isf(above))


@pytest.mark.parametrize("rate", [1e-9, 0.01, 1.0, 3.7, 42.0, FEW_EVENTS])
def test_the_table_is_exact_far_into_both_tails(rate):
    table = steps(rate)
    counts = np.flatnonzero(table < 30)
    assert table[-1] > 40
    assert table[counts] == pytest.approx(exact_steps(rate, counts), abs=1e-9)
    assert np.array_equal(poisson_quantile(rate, table[counts] - 1e-6), counts)
    assert np.array_equal(poisson_quantile(rate, table[counts] + 1e-6), counts + 1)


@pytest.mark.parametrize("rate", [FEW_EVENTS + 0.01, 333.3, 1e4, 1e5])
def test_the_formula_puts_each_step_within_a_thousandth_of_a_count(rate):
    counts = np.unique(np.round(rate + np.linspace(-8, 12, 400) * np.sqrt(rate)))
    edges, margin = exact_steps(rate, counts), 1e-3 / np.sqrt(rate)
    assert np.array_equal(poisson_quantile(rate, edges - margin), counts)
    assert np.array_equal(poisson_quantile(rate, edges + margin), counts + 1)


@pytest.mark.parametrize("rate", [5e-324, 1e-300, 1e-9, 0.5, 99.0, 101.0, 1e4, 1e15])
def test_counts_are_whole_and_never_fall(rate):
    counts = poisson_quantile(rate, np.linspace(-150, 150, 6001))
    assert np.all(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))
    assert np.all(np.diff(counts) >= 0)


@pytest.mark.parametrize("rate", [0.5, 30.0, 500.0])
def test_counts_beyond_the_table_have_the_right_tail(rate):
    (count,) = poisson_quantile(rate, np.array([60.0]))
    log_mass = stats.poisson.logpmf(count + np.arange(500), rate)
    assert special.logsumexp(log_mass[1:]) < stats.norm.logsf(60) < special.logsumexp(log_mass)


def test_each_column_has_its_own_rate():
    rates = np.array([0.2, 7.0, 7.0, 250.0])
    y = np.random.default_rng(1).normal(size=(500, 4))
    assert np.array_equal(poisson_quantile(rates, y), stats.poisson.ppf(stats.norm.cdf(y), rates))


def test_no_rate_gives_no_events():
    assert not poisson_quantile(np.array([0.0, -1e-7]), np.array([[50.0, 50.0]])).any()
