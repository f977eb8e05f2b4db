import json

import numpy as np
import pyhf
import pytest

import pyhf_pvalues as pv
from validation import exact
from validation.exact import Counting

RUN = {"seed": 1, "workers": 1}

FEW_EVENTS = [
    Counting([3], [0.5], None, [0]),
    Counting([4], [1.2], [0.6], [0]),
    Counting([6], [9], [3], [9]),
    Counting([25], [3], [1], [2]),
]


def gaussian(value, lower):
    mean = pv.Parameter(1, (lower, 10))
    return pv.Model(lambda mu: [mu], {"mu": mean}, [pv.Gaussian("x", value, 0.4)], poi="mu")


@pytest.mark.parametrize("counting", FEW_EVENTS, ids=str)
def test_few_events_give_the_exact_sums(counting):
    result, answer = pv.exclusion(counting.model(), rtol=0.02, **RUN), exact.exclusion(counting)
    assert result.precise
    assert result.cls_error <= 0.02 * result.cls
    assert abs(result.clsb - answer.clsb) < 3.5 * result.clsb_error
    assert abs(result.clb - answer.clb) < 3.5 * result.clb_error
    assert abs(result.cls - answer.clsb / answer.clb) < 3.5 * result.cls_error
    assert list(result.expected) == sorted(result.expected)
    deviations = np.abs(result.expected - np.array(exact.expected_band(counting)))
    assert np.all(deviations <= 3.5 * np.array(result.expected_error) + 1e-9)


def test_a_deficit_that_plain_toys_cannot_reach():
    counting = Counting([5, 10], [50, 60], [5, 12], [5, 7])
    result = pv.exclusion(counting.model(), rtol=0.03, **RUN)
    assert result.precise
    assert abs(result.clsb - 8.03e-17) < 3 * result.clsb_error
    assert abs(result.cls - 2.7064e-5) < 3 * result.cls_error


@pytest.mark.parametrize("lower", [0, -10], ids=["qtilde", "q"])
@pytest.mark.parametrize("value", [-0.6, 0.3])
def test_a_gaussian_gives_the_formulae(value, lower):
    result = pv.exclusion(gaussian(value, lower), rtol=0.02, **RUN)
    beyond_zero = (value / 0.4) ** 2 if value < lower else 0
    assert result.statistic == pytest.approx(((1 - value) / 0.4) ** 2 - beyond_zero)
    assert abs(result.cls - result.cls_asymptotic) < 3.5 * result.cls_error
    deviations = np.abs(np.subtract(result.expected, result.expected_asymptotic))
    assert np.all(deviations < 3.5 * np.array(result.expected_error))


def test_a_band_is_one_where_its_statistic_is_zero():
    result = pv.exclusion(gaussian(0.1, 0), poi_test=0.3, rtol=0.05, **RUN)
    assert result.expected[3:] == (1, 1)
    assert result.expected[2] < 1


def test_an_excess_excludes_nothing():
    result = pv.exclusion(gaussian(1.5, 0), rtol=0.1, **RUN)
    assert (result.statistic, result.cls, result.cls_error, result.precise) == (0, 1, 0, True)


def test_the_band_follows_a_signal_far_from_the_background():
    result = pv.exclusion(gaussian(7.9, 0), poi_test=8, rtol=0.03, **RUN)
    assert result.expected_asymptotic[2] < 1e-80
    assert np.log(result.expected) == pytest.approx(np.log(result.expected_asymptotic), rel=0.03)


@pytest.mark.parametrize("test_stat", ["qtilde", "q"])
@pytest.mark.parametrize("observed", [[51, 48], [40, 41], [70, 60]])
def test_the_asymptotic_columns_are_pyhfs(observed, test_stat):
    pdf = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    bounds = [(0 if test_stat == "qtilde" else -2, 10), *pdf.config.suggested_bounds()[1:]]
    flags = {"return_tail_probs": True, "return_expected_set": True, "test_stat": test_stat}
    data = observed + pdf.config.auxdata
    cls, (clsb, clb), band = pyhf.infer.hypotest(1.2, data, pdf, par_bounds=bounds, **flags)
    result = pv.exclusion(pv.from_pyhf(pdf, data).bound(mu=bounds[0]), 1.2, rtol=0.2, **RUN)
    ours = [result.cls_asymptotic, result.clsb_asymptotic, result.clb_asymptotic]
    assert [*ours, *result.expected_asymptotic] == pytest.approx(
        np.array([cls, clsb, clb, *band]), rel=1e-3
    )


def test_toys_are_generated_at_the_conditional_fits_or_where_asked():
    model, name = FEW_EVENTS[2].model(), "uncorr_bkguncrt[0]"
    result = pv.exclusion(model, rtol=0.2, **RUN)
    for hypothesis, mu in (("signal", 1), ("background", 0)):
        assert result.generated_at[hypothesis] == pytest.approx(pv.fit(model.fix(mu=mu)).parameters)
    moved = pv.exclusion(model, rtol=0.2, generate_at={name: 1.2}, **RUN).generated_at
    assert moved == {"signal": {"mu": 1, name: 1.2}, "background": {"mu": 0, name: 1.2}}
    again = pv.exclusion(model, rtol=0.2, generate_at=moved, **RUN)
    assert again.generated_at == moved


def test_a_value_outside_the_range_is_refused():
    with pytest.raises(pv.PValueError, match="outside its range"):
        pv.exclusion(gaussian(0, 0), poi_test=11)


def test_the_reference_workspaces(shared):
    rows = json.loads((shared / "reference" / "workspaces.json").read_text())["exclusion"]
    for row in rows:
        path = shared / "workspaces" / f"{row['workspace']}.json"
        patchset = path.with_suffix(".patchset.json")
        patches = (
            pyhf.PatchSet(json.loads(patchset.read_text())).patches[:1] if patchset.exists() else []
        )
        result = pv.exclusion(pv.from_pyhf(path, patches=patches), rtol=0.03, **RUN)
        assert result.statistic == pytest.approx(row["statistic"], abs=2e-3)
        for name in ("clsb", "clb"):
            value, error = row[name]
            allowed = 3 * np.hypot(error, getattr(result, f"{name}_error")) + 0.01 * value
            assert abs(getattr(result, name) - value) <= allowed, row["workspace"]
