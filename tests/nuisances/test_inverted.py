"""Intervals, regions and CLs beyond the plug-in, against exact sums and a closed form."""

import numpy as np
import pytest
from scipy import optimize, stats

import pyhf_pvalues as pv
from validation.problems.nuisances import OnOff

QUICK = {"rtol": 0.05, "seed": 1, "workers": 1, "progress": False}
COUNTS = OnOff(9, 3, 2.0, (0.2, 6.0))


@pytest.mark.slow
def test_the_interval_of_an_rfit_range_covers_from_its_ends(tmp_path):
    model = pv.Model(lambda a: [a], {"a": 0.0}, [pv.Gaussian("x", 0, 1, syst=2)], poi="a")
    end = 2 + optimize.brentq(lambda z: stats.norm.sf(z) + stats.norm.sf(z + 4) - 0.05, 0, 4)
    options = QUICK | {"rtol": 0.08, "nuisances": "supremum", "save": tmp_path / "run.npz"}
    result = pv.interval(model, 0.95, **options)
    assert result.precise
    assert abs(result.upper - end) < 3.5 * result.upper_error
    assert abs(result.lower + end) < 3.5 * result.lower_error
    assert "supremum" in repr(pv.load(options["save"]))


def test_a_berger_boos_curve_of_counts():
    result = pv.region(
        COUNTS.model, {"s": [2.0]}, 0.95, nuisances="berger-boos", beta=0.01, **QUICK
    )
    assert result.precise
    assert abs(result.p[0] - COUNTS.largest_at(2.0, 0.01)) < 3.5 * result.p_error[0] + 1e-4


@pytest.mark.slow
def test_the_worst_point_may_leap_between_close_values():
    """It is at the upper end of the range of b for the first, and at the lower for the second."""
    signals = [2.0, 2.3]
    result = pv.region(COUNTS.model, {"s": signals}, 0.97, nuisances="supremum", **QUICK)
    right = [COUNTS.largest_at(each) for each in signals]
    assert right[1] > 3 * right[0]
    assert np.all(np.abs(result.p - right) < 3.5 * result.p_error + 1e-4)


def test_a_beta_above_the_level_is_refused():
    with pytest.raises(ValueError, match="no value could be rejected"):
        pv.interval(COUNTS.model, 0.95, nuisances="berger-boos", beta=0.06)


def test_the_hybrid_inverts_too():
    hybrid, signals = QUICK | {"nuisances": "hybrid"}, [1.0, 3.0, 14.0]
    curve = pv.region(COUNTS.model, {"s": signals}, **hybrid)
    right = [COUNTS.hybrid_at(each)[0] for each in signals]
    assert np.all(np.abs(curve.p - right) < 3.5 * curve.p_error)
    test = pv.exclusion(COUNTS.model, 14.0, **hybrid)
    assert abs(test.cls - COUNTS.hybrid_at(14.0)[1]) < 3.5 * test.cls_error
    limit = pv.upper_limit(COUNTS.model, **hybrid)
    right = optimize.brentq(lambda s: COUNTS.hybrid_at(s)[1] - 0.05, 8, 20, xtol=1e-3)
    assert abs(limit.limit - right) < 3.5 * limit.limit_error
    assert all(each.precise and each.nuisances == "hybrid" for each in (curve, test, limit))


def test_a_limit_has_no_largest_p():
    with pytest.raises(ValueError, match="Use 'plug-in' or 'hybrid'"):
        pv.upper_limit(COUNTS.model, nuisances="berger-boos")
