"""What a test says of a hypothesis that it cannot use."""

import pyhf
import pytest

import pyhf_pvalues as pv


def two_bins(background):
    parameters = {"s": pv.Parameter(1.0, (0, 10)), "b": 5.0}
    return pv.Model(
        lambda s, b: [s + b, s + background],
        parameters,
        [pv.Poisson("on", 9), pv.Poisson("off", 0)],
    )


def test_a_pyhf_model_is_told_from_ours():
    model = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [3.0])
    with pytest.raises(pv.PValueError, match=r"this is a pyhf\.Model.*from_pyhf\(model, data\)"):
        pv.discovery(model)


def test_a_negative_total_does_not_blame_an_option_that_was_not_given():
    with pytest.raises(pv.PValueError, match=r"'off'.* is -2 even at the best fit") as caught:
        pv.goodness_of_fit(two_bins(-2.0).fix(s=0))
    assert "generate_at" not in str(caught.value)


def test_a_negative_total_that_generate_at_causes_is_put_down_to_it():
    with pytest.raises(pv.PValueError, match=r"'on'.* is -1 .*generate_at"):
        pv.goodness_of_fit(two_bins(2.0).fix(s=0), generate_at={"b": -1})
