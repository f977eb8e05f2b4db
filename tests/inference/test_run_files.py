import itertools
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import pyhf_pvalues as pv
from pyhf_pvalues._running.signals import signals_deferred
from tests.inference.calls import (
    CALLS,
    QUICK,
    Watched,
    assert_identical,
    call,
    compare,
    counting,
    gaussian,
    linear,
    quietly,
    toys_of,
    unbroken,
)

FINE = QUICK | {"rtol": 0.005}
ONE_OF_EACH = ["discovery", "exclusion", "upper-limit", "interval"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def stored_weights(path):
    """Or, of a pool, the keys of its fits: its weights change as it grows."""
    with np.load(path) as file:
        if "fits/index" in file:
            return file["fits/index"][:, 0]
        return np.concatenate([file[name] for name in file if name.endswith("/log_weight")])


def calls_of(function, **options):
    """How often a test calls its theory."""
    theory = Watched()
    quietly(function, gaussian(theory), **options)
    return theory.n_calls


@contextmanager
def no_room_beyond(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", CALLS)
def test_a_result_comes_back_exactly(name, path):
    assert_identical(call(name, save=path), unbroken(name))
    assert_identical(pv.load(path), unbroken(name))
    assert_identical(call(name, save=str(path), seed=None), unbroken(name))


@pytest.mark.parametrize("options", [{}, {"max_toys": 1000}])
def test_the_same_call_computes_no_new_toys(path, options):
    without_toys = calls_of(compare, **FINE, max_toys=1)
    assert calls_of(compare, save=path, **FINE, **options) > without_toys + 50
    assert calls_of(compare, save=path, **FINE, **options) <= without_toys


def test_a_looser_goal_gives_what_has_been_reached(path):
    call("discovery", save=path)
    assert_identical(call("discovery", save=path, rtol=0.5), unbroken("discovery"))


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "vegas"])
def test_a_smaller_rtol_extends(name, path):
    first, weights = call(name, save=path, rtol=0.2), stored_weights(path)
    second = call(name, save=path, rtol=0.005 if name in ("upper-limit", "interval") else 0.01)
    assert second.precise
    assert second.n_toys > first.n_toys
    assert np.isin(weights, stored_weights(path)).all()
    for earlier, later in zip(toys_of(first), toys_of(second), strict=True):
        if name == "exclusion":
            assert np.isin(earlier[0], later[0]).all()
        else:
            np.testing.assert_array_equal(later[:, : earlier.shape[1]], earlier)
    assert_identical(pv.load(path), second)


@pytest.mark.parametrize("name", [*ONE_OF_EACH, "vegas", "plain"])
def test_larger_budgets_lead_to_the_unbroken_run(name, path):
    for max_toys in (1, 100, 450):
        assert not quietly(call, name, save=path, max_toys=max_toys).precise
    assert_identical(call(name, save=path), unbroken(name))


def test_a_map_that_had_too_few_toys_to_learn_from_is_not_kept(path):
    quietly(call, "vegas", save=path, max_toys=3000)
    assert_identical(call("vegas", save=path), unbroken("vegas"))


def test_a_larger_budget_keeps_the_toys(path):
    options = {"save": path, "rtol": 0.002}
    first = quietly(call, "discovery", max_toys=4000, **options)
    second = quietly(call, "discovery", max_toys=8000, **options)
    assert (first.n_toys, second.n_toys) == (4000, 8000)
    np.testing.assert_array_equal(second.toys.log_weight[:1024], first.toys.log_weight[:1024])


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_smaller_budget_takes_nothing_from_the_file(name, path):
    call(name, save=path)
    weights = stored_weights(path)
    for max_toys in (1, 30, 500):
        result = quietly(call, name, save=path, rtol=0.05, max_toys=max_toys)
        assert result.n_toys <= max_toys
        assert "from more toys" in result.warnings[-1]
        assert_identical(pv.load(path), unbroken(name))
        assert np.isin(weights, stored_weights(path)).all()


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_retracing_the_stored_steps_costs_no_budget_of_time(name, path):
    options = {"save": path, "rtol": 0.002, "max_toys": 5000}
    first = quietly(call, name, **options)
    assert_identical(quietly(call, name, max_seconds=1e-9, **options), first)


@pytest.mark.parametrize("test", [compare, pv.interval])
def test_interrupted_runs_only_gain_and_end_as_the_unbroken_one(test, path):
    options = QUICK | {"rtol": 0.1 if test is pv.interval else 0.01}
    first, last = calls_of(test, **options, max_toys=1), calls_of(test, **options)
    n_stored, n_interrupted = 0, 0
    for share in (0.02, 0.4, 0, 0.1):
        theory = Watched(KeyboardInterrupt, [first + 1 + int(share * (last - first))])
        try:
            result = quietly(test, gaussian(theory), save=path, **options)
        except KeyboardInterrupt as interruption:
            result = interruption.result
        n_interrupted += "The run was interrupted." in result.warnings and not result.precise
        assert pv.load(path).n_toys >= max(n_stored, result.n_toys)
        n_stored = pv.load(path).n_toys
    assert n_interrupted >= 3
    model = gaussian(linear)
    assert_identical(test(model, save=path, **options), test(model, **options))


def test_a_theory_that_breaks_down_leaves_its_good_batches(path):
    theory = Watched(OSError("no licence"), range(calls_of(compare, **FINE) - 20, 10**9))
    with pytest.raises(pv.PValueError, match="no licence"):
        compare(gaussian(theory), save=path, **FINE)
    saved, whole = pv.load(path), compare(gaussian(linear), **FINE)
    assert len(saved.toys) > len(whole.toys) / 2
    assert (saved.n_failed, saved.precise) == (0, False)
    assert_identical(compare(gaussian(linear), save=path, **FINE), whole)


def test_a_signal_waits_for_the_end_of_a_save():
    steps = []

    def save():
        with signals_deferred():
            for step in range(2):
                signal.raise_signal(signal.SIGINT)
                steps.append(step)

    with pytest.raises(KeyboardInterrupt):
        save()
    assert steps == [0, 1]


# It forks its victims, which saves each the time of the imports.
_KILLER = """
import os, random, signal, sys, time
from tests.inference.calls import call

name, rtol, path = sys.argv[1:]
call(name)
began = time.monotonic()
call(name, rtol=float(rtol))
seconds, rng = time.monotonic() - began, random.Random(1)
for signals in [[signal.SIGINT] * 20, *[[signal.SIGKILL]] * 4]:
    if not (victim := os.fork()):
        try:
            call(name, rtol=float(rtol), save=path)
        finally:
            os._exit(0)
    time.sleep(rng.uniform(0.1, 0.6) * seconds)
    for number in signals:
        os.kill(victim, number)
        time.sleep(0.002)
    os.waitpid(victim, 0)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rtol"), [("exclusion", 0.005)])
def test_a_run_that_is_killed_again_and_again_ends_as_the_unbroken_one(name, rtol, path):
    command = [sys.executable, "-c", _KILLER, name, str(rtol), path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    assert pv.load(path).n_toys > 0
    assert_identical(call(name, rtol=rtol, save=path), call(name, rtol=rtol))


def different_tests():
    model, theory = counting(), gaussian(linear)
    doubled = [{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 12.0}]
    demo = Path(__file__).parents[2] / "examples" / "demo_workspace.json"
    yield from (partial(test, model) for test in (pv.discovery, pv.goodness_of_fit, pv.exclusion))
    yield partial(pv.discovery, counting((10, 12)))
    yield partial(pv.discovery, counting(signal=(6.0, 4.01)))
    yield partial(pv.discovery, model.bound(mu=(0, 20)))
    yield partial(pv.discovery, model.fix({"uncorr_bkguncrt[0]": 1}))
    yield partial(pv.discovery, model, method="plain")
    yield partial(pv.discovery, model, generate_at={"uncorr_bkguncrt[0]": 1})
    yield partial(pv.discovery, pv.from_pyhf(demo))
    yield partial(pv.discovery, pv.from_pyhf(demo, patches=[doubled]))
    yield partial(pv.exclusion, model, 1.001)
    yield from (partial(pv.upper_limit, theory, level) for level in (0.05, 0.1))
    yield from (partial(pv.interval, theory, confidence) for confidence in (0.68, 0.9))
    yield partial(compare, theory)
    yield partial(compare, theory, threshold=9)
    yield partial(compare, theory, signed=True)
    yield partial(pv.compare, theory.fix(a=0, b=0), theory)
    yield partial(compare, gaussian(lambda a, b: {"x": a, "y": 1.001 * b}))
    yield partial(compare, gaussian(lambda a, b: {"x": np.minimum(a, 3), "y": b}))


def test_the_file_of_another_test_is_refused_and_untouched(tmp_path):
    tests = list(different_tests())
    for number, test in enumerate(tests):
        quietly(test, save=tmp_path / str(number), max_toys=1, **QUICK)
    for own, other in itertools.combinations(range(len(tests)), 2):
        if (own == 0 and other < 9) or own == 16 or other == own + 1:  # those that are alike
            before = (tmp_path / str(own)).read_bytes()
            with pytest.raises(pv.PValueError, match="another test"):
                tests[other](save=tmp_path / str(own), **QUICK)
            assert (tmp_path / str(own)).read_bytes() == before


def test_another_seed_is_refused(path):
    call("discovery", save=path)
    with pytest.raises(pv.PValueError, match="seed 1, not 2"):
        call("discovery", save=path, seed=2)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: content[:-5000] + bytes(range(100)) + content[-4900:],
        lambda content: b'{"channels": []}',
        lambda content: b"",
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_untouched(damage, path):
    call("discovery", save=path)
    path.write_bytes(content := damage(path.read_bytes()))
    for use in (pv.load, pv.merge, lambda path: call("discovery", save=path)):
        with pytest.raises(pv.PValueError, match=path.name):
            use(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", ["missing/run.npz", ".", "a\0b", "a" * 300])
def test_an_unwritable_path_is_refused_before_any_toy(name, tmp_path):
    theory = Watched()
    with pytest.raises(pv.PValueError, match="cannot be written"):
        compare(gaussian(theory), save=tmp_path / name, **QUICK)
    assert theory.n_calls <= calls_of(compare, **QUICK, max_toys=1)


def test_a_full_disk_loses_neither_the_result_nor_the_old_file(path):
    call("discovery", save=path)
    with pytest.warns(pv.PValueWarning, match="could not be written"), no_room_beyond(1000):
        result = call("discovery", save=path, rtol=0.01)
    assert result.precise
    assert "out of date" in result.warnings[-1]
    assert_identical(pv.load(path), unbroken("discovery"))
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_the_file_stays_put_when_the_theory_changes_the_folder(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path)

    def theory(a, b):
        if (tmp_path / "run").exists():
            os.chdir(tmp_path / "scratch")
        return linear(a, b)

    result = compare(gaussian(theory), save="run", **QUICK)
    assert_identical(pv.load(tmp_path / "run"), result)
