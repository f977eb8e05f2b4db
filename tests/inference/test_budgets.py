import json
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from threading import Event

import numpy as np
import pyhf
import pytest

import pyhf_pvalues as pv
from tests.inference.calls import CALLS, assert_identical, call, quietly, unbroken


def assert_sensible(result):
    assert not result.precise
    assert "nan" not in repr([getattr(result, each.name) for each in fields(result)])
    json.dumps(result.to_dict(), allow_nan=False)
    assert str(result)
    assert result._repr_html_()
    for name in ("p", "cls"):
        if hasattr(result, name):
            assert 0 < np.min(getattr(result, name)) <= np.max(getattr(result, name)) <= 1
            assert np.min(getattr(result, f"{name}_error")) > 0


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("max_toys", [1, 10, 100.5])
def test_a_budget_of_toys_is_kept(name, max_toys):
    with pytest.warns(pv.PValueWarning) as caught:
        result = call(name, rtol=0.01, max_toys=max_toys)
    assert result.n_toys == int(max_toys)
    assert any("max_toys" in str(each.message) for each in caught)
    assert {each.filename.rpartition("/")[2] for each in caught} == {"calls.py"}
    assert_sensible(result)


@pytest.mark.parametrize("name", CALLS)
def test_with_no_time_there_is_still_a_result(name):
    with pytest.warns(pv.PValueWarning) as caught:
        result = call(name, max_seconds=1e-9)
    if field := {"upper-limit": "limit", "interval": "upper", "region": "p"}.get(name):
        formula = getattr(unbroken(name), f"{field}_asymptotic")
        np.testing.assert_equal(getattr(result, field), formula)
        np.testing.assert_equal(getattr(result, f"{field}_asymptotic"), formula)
    else:
        assert 0 < result.n_toys < 1000
    assert any("max_seconds" in str(each.message) for each in caught)
    assert_sensible(result)


def test_the_budget_of_time_ends_the_wait_for_a_busy_executor():
    with ThreadPoolExecutor(1) as pool:
        pool.submit((release := Event()).wait)
        try:
            assert_sensible(quietly(call, "discovery", executor=pool, max_seconds=0.05))
        finally:
            release.set()


def test_budgets_that_are_not_reached_change_nothing():
    result = call("exclusion", max_toys=math.inf, max_seconds=math.inf, seed=np.int64(1))
    assert_identical(result, unbroken("exclusion"))


def test_a_fresh_seed_is_recorded():
    first, second = (quietly(call, "discovery", seed=None) for _ in range(2))
    assert first.seed != second.seed
    assert_identical(quietly(call, "discovery", seed=first.seed), first)


@pytest.mark.parametrize(
    ("option", "values"),
    {
        "rtol": [0, 1, -0.1, 1e-200, math.nan, "0.1", True],
        "max_toys": [0, -1, math.nan, "many"],
        "max_seconds": [0, -1, math.nan, "1h"],
        "seed": [-1, 1.5, "1", True, np.random.default_rng(1)],
        "method": ["vega", 1, ["plain"]],
        "generate_at": [[1, 1]],
        "minimizer": ["minuit"],
        "workers": [0, -1, 1.5, "2"],
        "executor": ["a cluster", 4],
        "save": [True, 1],
        "progress": ["no"],
    }.items(),
)
def test_a_bad_option_is_named(option, values):
    for value in values:
        with pytest.raises(pv.PValueError, match=option) as caught:
            call("discovery", **{option: value})
        assert isinstance(caught.value, ValueError)


def test_an_unknown_option_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'max_toys'"):
        call("discovery", maxtoys=10)


@pytest.mark.parametrize("name", ["discovery", "vegas", "vectorised", "exclusion"])
def test_global_state_is_left_alone(name):
    def state():
        return pickle.dumps(np.random.get_state()), pyhf.get_backend(), np.geterr()  # noqa: NPY002

    before = state()
    call(name, workers=2)
    assert state() == before


@pytest.mark.slow
@pytest.mark.parametrize("saves", [False, True])
def test_memory_grows_by_the_statistics_and_weights(saves, tmp_path):
    def peak(n_toys):
        path = tmp_path / str(n_toys) if saves else None
        tracemalloc.start()
        try:
            quietly(call, "plain", rtol=1e-4, max_toys=n_toys, save=path)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    unbroken("plain")
    two_floats_and_two_flags = 18
    assert peak(600_000) - peak(200_000) < 400_000 * two_floats_and_two_flags


def test_a_run_stopped_in_its_pilot_gives_the_pilots_estimate():
    def run(last_call=None):
        def theory(a):
            calls.append(a)
            if len(calls) == last_call:
                raise KeyboardInterrupt
            return [a]

        calls = []
        model = pv.Model(theory, {"a": 0}, [pv.Gaussian("x", 4, 1)], vectorized=False)
        return pv.compare(model.fix(a=0), model, rtol=0.05, seed=1, workers=1), len(calls)

    whole, n_calls = run()
    after_pilot = whole.n_calls * len(whole.toys) / whole.n_toys
    with pytest.raises(KeyboardInterrupt) as caught:
        run(last_call=int(n_calls - 1.15 * after_pilot))
    result = caught.value.result
    assert result.diagnostics[0].code == "interrupted"
    assert result.n_toys < whole.n_toys - len(whole.toys)
    assert abs(result.p - 6.334e-5) < 3 * result.p_error < 2 * result.p
