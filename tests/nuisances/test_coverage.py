"""Coverage, against exact sums."""

import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import pyhf_pvalues as pv
from validation.problems.nuisances import OnOff, linear

QUICK = {"rtol": 0.02, "seed": 1, "workers": 1, "progress": False}
COUNTS, AT = OnOff(3, 3, 2.0, (0, 100)), {"s": 2.0, "b": 1.5}


def agrees(result, asymptotic, toys):
    return (
        result.precise
        and abs(result.asymptotic - asymptotic) < 3.5 * result.asymptotic_error
        and abs(result.toys - toys) < 3.5 * result.toys_error
    )


@pytest.mark.slow
def test_a_counting_experiment_saves_resumes_and_merges(tmp_path):
    whole = pv.coverage(COUNTS.model, AT, **QUICK | {"rtol": 0.01})
    assert agrees(whole, *COUNTS.coverage(*AT.values(), 0.6827))
    options = QUICK | {"save": tmp_path / "run.npz"}
    pv.coverage(COUNTS.model, AT, **options)
    resumed = pv.coverage(COUNTS.model, AT, **options | {"rtol": 0.01})
    assert resumed.to_dict() == whole.to_dict() == pv.load(options["save"]).to_dict()
    assert whole.to_dict()["toys"] == whole.toys

    merged = pv.merge(whole, pv.coverage(COUNTS.model, AT, **QUICK | {"seed": 2}))
    assert agrees(merged, *COUNTS.coverage(*AT.values(), 0.6827))
    assert merged.toys_error < whole.toys_error
    assert "The asymptotic interval undercovers" in " ".join(repr(merged).split())
    assert merged._draw(Figure().add_subplot()).get_ylabel() == "Coverage of s = 2"


@pytest.mark.parametrize("gap", [-0.004, 0.004])
def test_a_common_count_whose_p_is_near_the_level_is_judged_rightly(gap):
    n = range(40)
    t, chance = special.kl_div(n, 3.2), stats.poisson.pmf(n, 3.2)
    p = (t[None] >= t[:, None]) @ chance
    level = p[5] + gap
    model = pv.Model(lambda s: [s], {"s": pv.Parameter(3, (0, 50))}, [pv.Poisson("n", 3)], poi="s")
    result = pv.coverage(model, {"s": 3.2}, confidence=1 - level, **QUICK)
    assert result.precise
    assert abs(result.toys - chance @ (p > level)) < 3.5 * result.toys_error


def test_a_linear_gaussian_model_covers_exactly():
    assert agrees(pv.coverage(linear(6, 1.0), {"s": 1.0}, confidence=0.9, **QUICK), 0.9, 0.9)


def test_a_small_budget_gives_what_there_is():
    with pytest.warns(pv.PValueWarning):
        result = pv.coverage(COUNTS.model, AT, max_toys=10, **QUICK)
    assert not result.precise
    assert "no verdict" in repr(result)


@pytest.mark.parametrize(
    ("at", "options", "message"),
    [
        ({"s": -1}, {}, "outside its range"),
        (2.0, {}, "must be a mapping"),
        ({"t": 1}, {}, "no parameter named 't'"),
        (AT, {"confidence": 68}, "confidence must lie"),
        (AT, {"nuisances": "hybrid"}, "does not apply"),
    ],
)
def test_bad_input_is_refused(at, options, message):
    with pytest.raises(ValueError, match=message):
        pv.coverage(COUNTS.model, at, **options)
