"""The exact sums, against closed forms, published intervals and pyhf's fits."""

import json
import math

import numpy as np
import pyhf
import pytest
from scipy import stats

from validation import exact
from validation.exact import Counting


@pytest.mark.parametrize(("background", "events"), [(0.5, 8), (0.01, 3), (100, 200)])
def test_known_background_gives_the_poisson_tail(background, events):
    p0 = exact.discovery(Counting([30], [background], None, [events]))
    assert p0 == pytest.approx(stats.poisson.sf(events - 1, background), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("case", "p0"),
    [
        (Counting([10], [3], [1], [21]), 1.2252e-7),
        (Counting([6], [9], [2.5], [5]), 1),
        (Counting([6, 3], [4, 1], [1.5, 0.5], [18, 9]), 1.0683e-7),
    ],
    ids=str,
)
def test_discovery_with_an_uncertain_background(case, p0):
    assert exact.discovery(case) == pytest.approx(p0, rel=2e-4, abs=0)


def test_statistics_are_pyhfs():
    case = Counting([6, 3], [4, 1], [1.5, 0.5], [7, 2])
    model = case.pyhf_model()
    settings = model.config
    arguments = (
        [*case.observed, *settings.auxdata],
        model,
        settings.suggested_init(),
        settings.suggested_bounds(),
        settings.suggested_fixed(),
    )
    q0 = pyhf.infer.test_statistics.q0(0, *arguments)
    q_tilde = pyhf.infer.test_statistics.qmu_tilde(2, *arguments)
    assert exact.Statistic(case, 0).observed == pytest.approx(q0, abs=1e-4)
    assert exact.Statistic(case, 2, ceiling=2).observed == pytest.approx(q_tilde, abs=1e-4)


def test_no_event_ties_for_every_auxiliary_count():
    case = Counting([4], [1.2], [0.6], [0])
    assert exact.exclusion(case) == pytest.approx((8, 0.0072767, 0.39729, math.exp(-4)), rel=1e-4)
    assert exact.upper_limit(case) == pytest.approx(-math.log(0.05) / 4, rel=1e-4)


def test_band_is_cls_at_the_quantiles_of_the_count():
    events = stats.poisson.ppf(exact.BAND_QUANTILES, 5)
    cls = stats.poisson.cdf(events, 12) / stats.poisson.cdf(events, 5)
    assert exact.expected_band(Counting([7], [5], None, [4])) == pytest.approx(cls, rel=1e-4)


def test_band_is_one_where_the_statistic_is_zero():
    assert exact.expected_band(Counting([1], [5], None, [4]))[-1] == 1


def test_expected_limits_are_the_limits_at_the_quantiles_of_the_count():
    events = stats.poisson.ppf(exact.BAND_QUANTILES, 3)
    limits = [exact.upper_limit(Counting([1], [3], None, [each])) for each in events]
    assert np.isinf(limits[-1])
    assert exact.expected_limits(Counting([1], [3], None, [3])) == pytest.approx(limits, rel=1e-4)


@pytest.mark.parametrize(("events", "edges"), [(3, (0, 2.212)), (10, (1.317, 6.737))])
def test_feldman_cousins_intervals(events, edges):
    found = exact.interval(Counting([2], [3], None, [events]), 0.9, step=0.05)
    assert found == pytest.approx(edges, abs=1e-3)


def test_reference_exclusions_and_limits_in_one_bin(shared):
    reference = json.loads((shared / "reference" / "counting.json").read_text())
    for row in reference["exclusion"] + reference["limit"]:
        case = Counting(row["signal"], row["bkg"], row["bkg_uncertainty"], row["observed"])
        if "limit" in row:
            assert exact.upper_limit(case) == pytest.approx(row["limit"], rel=1e-4)
        elif len(case.signal) == 1:
            assert exact.exclusion(case).cls == pytest.approx(row["cls"], rel=1e-4, abs=0)
