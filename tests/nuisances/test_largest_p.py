"""The supremum and the Berger-Boos p, against exact sums and closed forms."""

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyhf_pvalues as pv
from validation import largest_p
from validation.problems.nuisances import OnOff, averaged, linear, ranges

pytestmark = pytest.mark.filterwarnings("ignore::pyhf_pvalues.PValueWarning")
QUICK = {"rtol": 0.05, "seed": 1, "workers": 1, "progress": False}
SUPREMUM = QUICK | {"nuisances": "supremum"}
BERGER_BOOS = QUICK | {"nuisances": "berger-boos"}
COUNTS = OnOff(14, 3, 2.0)


def agrees(result, right):
    return result.precise and abs(result.p - right) < 3.5 * result.p_error


def codes(result):
    return [each.code for each in result.diagnostics]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("largest") / "run.npz"
    return pv.discovery(COUNTS.model, save=path, **SUPREMUM), path


def test_fourteen_on_and_three_off(saved):
    result, _ = saved
    assert (COUNTS.plug_in, COUNTS.largest()) == pytest.approx((2.25e-5, 3.50e-5), rel=0.003)
    assert agrees(result, COUNTS.largest())
    assert abs(result.p_plug_in - COUNTS.plug_in) < 3.5 * result.p_plug_in_error
    assert COUNTS.p(result.generated_at["b"])[0] > 0.95 * COUNTS.largest()
    assert not result.diagnostics
    assert "plug-in p-value" in repr(result)


@pytest.mark.slow
def test_a_run_resumes_where_it_was_cut_off(saved, tmp_path):
    whole, path = saved
    assert pv.load(path).to_dict() == whole.to_dict()
    options = SUPREMUM | {"save": tmp_path / "run.npz"}
    part = pv.discovery(COUNTS.model, max_toys=whole.n_toys // 2, **options)
    assert not part.precise
    assert part.p == part.p_plug_in
    assert pv.discovery(COUNTS.model, **options).to_dict() == whole.to_dict()
    with pytest.raises(ValueError, match="another test"):
        pv.discovery(COUNTS.model, **options | {"nuisances": "plug-in"})
    unfinished = pv.discovery(COUNTS.model, max_toys=2000, **SUPREMUM | {"seed": 2})
    assert pv.merge(unfinished, whole).p == whole.p


def test_runs_that_found_other_points_merge(saved):
    first, second = saved[0], pv.discovery(COUNTS.model, **SUPREMUM | {"seed": 2})
    merged = pv.merge(first, second)
    assert first.generated_at != second.generated_at
    assert agrees(merged, COUNTS.largest())
    assert len(merged.toys) == len(first.toys) + len(second.toys)
    assert merged.p_plug_in_error < first.p_plug_in_error


@pytest.mark.slow
def test_a_maximum_at_the_far_edge_is_found_and_said_to_be_there():
    counts = OnOff(16, 2, 3.0)
    result = pv.discovery(counts.model, **SUPREMUM)
    assert agrees(result, counts.largest())
    assert codes(result) == ["largest-p-at-edge"]
    within = pv.discovery(counts.model, beta=1e-9, **BERGER_BOOS)
    assert agrees(within, counts.largest(1e-9))


def test_a_second_maximum_is_examined_though_its_scout_is_unlucky():
    """With this seed, the scout at the far edge finds a third of the p that is there."""
    counts = OnOff(22, 5, 2.0)
    assert agrees(pv.discovery(counts.model, **SUPREMUM | {"seed": 103}), counts.largest())


@pytest.mark.parametrize(
    ("test", "problem"),
    [(pv.goodness_of_fit, ranges(3, 3.0, 16.0)), (pv.discovery, averaged(4, 1.0, 25.0))],
)
def test_rfit_ranges_have_their_largest_p_at_a_corner(test, problem):
    model, right = problem
    assert agrees(test(model, **SUPREMUM), right)


def test_over_leaves_the_others_at_their_fit():
    model, _ = ranges(3, 3.0, 16.0)
    result = pv.goodness_of_fit(model, over="x1_*", **SUPREMUM)
    assert abs(result.generated_at["x1_syst"]) > 2.9
    assert result.generated_at["x2_syst"] == pytest.approx(0, abs=1e-3)
    # The input at the centre of its range has two far ends to pass.
    far = 2 * stats.norm.sf(3.0)
    assert ranges(2, 3.0, 16.0)[1] * 0.85 < result.p < ranges(2, 3.0, 16.0)[1] * (1.15 + 10 * far)


class Scattered(pv.Input):
    """Its D is a unit Gaussian's, but its toys scatter most where the prediction is 2."""

    def deviance(self, predicted, measured):
        return (predicted - measured) ** 2

    def from_normal(self, predicted, y):
        return predicted + y * (1 + 0.3 * np.exp(-((predicted - 2) ** 2) / 4))


def test_an_input_whose_deviance_is_not_its_density_gets_toys_at_each_point():
    inputs = [Scattered("x", -3.0), Scattered("y", 1.0)]
    model = pv.Model(lambda a: [a, a], {"a": pv.Parameter(0, (-5, 6))}, inputs)
    assert agrees(pv.goodness_of_fit(model, **SUPREMUM), stats.chi2.sf(8 / 1.3**2, 1))


@pytest.mark.slow
def test_the_berger_boos_set_may_have_several_parts():
    """The data cannot tell the sign of a, but the toys of x scatter more where it is negative."""

    class Lopsided(Scattered):
        def from_normal(self, predicted, y):
            return predicted + y * [1, 1.2 if predicted[..., 0].max() < 0 else 1]

    model = pv.Model(
        lambda a: {"square": a**2, "x": [a / 2, 0 * a]},
        {"a": pv.Parameter(2, (-3, 3))},
        [pv.Gaussian("square", 4, 0.1), Lopsided("x", [0.1, 4.0])],
    )
    result = pv.goodness_of_fit(model, beta=1e-6, **BERGER_BOOS | {"rtol": 0.2})
    assert result.generated_at["a"] < 0
    assert result.p > 5 * result.p_plug_in


@settings(max_examples=3)
@given(st.integers(1, 5), st.floats(1.5, 5.0), st.integers(0, 100))
def test_a_linear_gaussian_model_gives_wilks_value_plus_beta(n_nuisances, sigmas, seed):
    result = pv.discovery(linear(n_nuisances, sigmas, seed), beta=1e-7, **BERGER_BOOS)
    assert agrees(result, stats.norm.sf(sigmas) + 1e-7)


@settings(max_examples=2)
@given(st.integers(5, 25), st.integers(0, 6), st.sampled_from([1.0, 2.5]))
def test_the_largest_p_is_never_below_the_plug_in(on, off, exposure):
    counts = OnOff(on, off, exposure, (0.5, 8.0))
    result = pv.discovery(counts.model, **SUPREMUM | {"rtol": 0.1})
    assert result.p >= counts.plug_in - 3.5 * result.p_error - 1e-12
    assert result.p <= counts.largest() + 3.5 * result.p_error + 1e-12


def test_many_parameters_are_not_vouched_for():
    result = pv.discovery(linear(31, 3.0), **BERGER_BOOS | {"rtol": 0.2})
    assert not result.precise
    assert "many-nuisances" in codes(result)


def test_the_plug_in_has_no_second_p():
    assert pv.discovery(COUNTS.model, **QUICK).p_plug_in is None


FREE = pv.Model(
    lambda s, b, idle: [s + b, b],
    {"s": pv.Parameter(1, (0, 50)), "b": 0.0, "idle": 0.0},
    [pv.Gaussian("x", 4, 1), pv.Gaussian("y", 0, 1)],
    poi="s",
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuisances": "supremun"}, "Did you mean 'supremum'"),
        ({"over": "b"}, "Give it with"),
        ({"nuisances": "hybrid", "over": "b"}, "Give it with"),
        ({"nuisances": "supremum", "beta": 0.01}, "belongs to"),
        ({"nuisances": "berger-boos", "beta": 0}, "beta must lie"),
        ({"nuisances": "supremum", "over": []}, "over must be"),
        ({"nuisances": "supremum", "over": "c"}, "no parameter named 'c'"),
        ({"nuisances": "supremum", "over": "s"}, "holds at one value"),
        ({"nuisances": "supremum"}, "'b', which has no finite range"),
        ({"nuisances": "berger-boos"}, "'idle', which is bounded neither"),
        ({"nuisances": "berger-boos", "over": "idle", "generate_at": {"b": 30}}, "outside"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pv.discovery(FREE, **options)


def test_a_test_refuses_a_choice_that_it_does_not_have():
    with pytest.raises(ValueError, match="does not apply"):
        pv.exclusion(COUNTS.model, nuisances="supremum")


@pytest.mark.slow
def test_the_validation_passes_in_its_quick_mode():
    outcome = CliRunner().invoke(largest_p.main, ["--quick", "--jobs", "1"], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
