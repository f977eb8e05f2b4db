import math

import numpy as np
import pytest
from scipy import stats

from pyhf_pvalues._formulae import log_chi2_tail
from pyhf_pvalues._sampling.estimator import GROUP, Batch, Toys, estimate_tail


def toys_of(statistic, log_weight=0.0, failed=()):
    statistic = np.asarray(statistic, float)
    return Toys((Batch(statistic, log_weight + 0 * statistic, np.array(failed, int)),))


@pytest.mark.parametrize("threshold", [0.1, 0.9])
def test_plain_toys_have_the_binomial_error(threshold):
    toys = toys_of(np.random.default_rng(0).random(100_000))
    tail, error = estimate_tail(toys, threshold), math.sqrt(0.09 / 100_000)
    assert tail.p == pytest.approx(np.mean(toys.statistic >= threshold), abs=1e-4)
    assert tail.error == pytest.approx(error, rel=0.05)


def test_toys_that_repeat_within_a_group_count_once():
    values = np.random.default_rng(0).random(5000)
    single, repeated = (estimate_tail(toys_of(np.repeat(values, n)), 0.8) for n in (1, GROUP))
    assert repeated.error == pytest.approx(single.error, rel=0.1)


def test_ties_count_despite_the_noise_of_a_fit():
    assert estimate_tail(toys_of([6 - 1e-6, 6 + 1e-6, 5.99, 0, 0]), 6).p == pytest.approx(0.4)


def test_no_hit_gives_a_bound():
    tail = estimate_tail(toys_of(np.zeros(1000)), 1)
    assert (tail.is_upper_bound, tail.p) == (True, pytest.approx(0.003))
    assert tail.shortfall(0.5) > 1


def test_weights_below_the_smallest_float_keep_their_logarithm():
    tail = estimate_tail(toys_of([0, 2] * 500, log_weight=-5000), 1)
    assert tail.log_p == pytest.approx(-5000 - math.log(2))


def test_one_heavy_toy_spoils_the_trust_in_an_error_that_meets_the_goal():
    log_weight = np.append(np.full(9999, -10.0), -3.5)
    tail = estimate_tail(toys_of(np.ones(10_000), log_weight), 1)
    assert tail.relative_error < 0.1
    assert tail.shortfall(0.1) > 1


def test_failed_toys_are_weighed():
    tail = estimate_tail(toys_of([2] * 10 + [0] * 90, failed=[0, 50]), 1)
    assert (tail.p, tail.failed_share) == pytest.approx((0.1, 0.2))


@pytest.mark.parametrize("dof", [1, 2, 7, 400])
def test_the_chi2_tail_is_scipys_and_goes_on_where_that_underflows(dof):
    values = np.array([0, 0.5, 30, 900])
    np.testing.assert_allclose(log_chi2_tail(values, dof), stats.chi2.logsf(values, dof), atol=1e-9)
    assert log_chi2_tail(1e7, dof) == pytest.approx(-5e6, rel=1e-3)
