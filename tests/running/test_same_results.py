"""One seed gives one result, whoever computes the toys."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import product

import pytest

import pyhf_pvalues as pv
from tests.inference.calls import (
    CALLS,
    QUICK,
    assert_identical,
    call,
    compare,
    gaussian,
    linear,
    unbroken,
)


def new_processes(count):
    return ProcessPoolExecutor(count, mp_context=multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def processes():
    with new_processes(2) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


def fatal_once(marker, n_calls):
    """The linear theory, but it kills the first worker process that calls it so often."""
    parent, calls = os.getpid(), []

    def theory(a, b):
        if os.getpid() != parent:
            calls.append(None)
            if len(calls) == n_calls and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return {"x": a, "y": b}

    return gaussian(theory)


@pytest.mark.parametrize("name", CALLS)
def test_two_workers_give_the_result_of_one(name):
    assert_identical(call(name, workers=2), unbroken(name))


@pytest.mark.parametrize(
    ("name", "place"),
    [*product(CALLS, ["processes", "dask_client"]), ("scalar", "threads"), ("interval", "threads")],
)
def test_an_executor_gives_the_result_of_one_worker(name, place, request):
    result = call(name, workers=None, executor=request.getfixturevalue(place))
    assert_identical(result, unbroken(name))


@pytest.mark.slow
def test_the_death_of_a_dask_worker_changes_nothing(dask_client, tmp_path):
    result = compare(fatal_once(tmp_path / "died", 30), rtol=0.005, seed=1, executor=dask_client)
    assert (tmp_path / "died").exists()
    assert_identical(result, compare(gaussian(linear), **QUICK | {"rtol": 0.005}))
    dask_client.wait_for_workers(2)


def test_a_run_resumes_after_the_death_of_its_process_pool(tmp_path):
    model, options = fatal_once(tmp_path / "died", 60), QUICK | {"rtol": 0.005}
    with new_processes(1) as pool, pytest.raises(pv.PValueError, match="worker died"):
        compare(model, executor=pool, save=tmp_path / "run", **options)
    assert pv.load(tmp_path / "run").n_toys > 0
    assert_identical(compare(model, save=tmp_path / "run", **options), compare(model, **options))


def test_a_theory_that_breaks_on_the_workers_is_an_error(processes):
    parent = os.getpid()
    model = gaussian(lambda a, b: {"x": a * math.sqrt(1 if os.getpid() == parent else -1), "y": b})
    with pytest.raises(pv.PValueError, match="theory raised ValueError"):
        compare(model, executor=processes)


_SLOW_AT_HOME = """
import os, time
import pyhf_pvalues as pv

def theory(a, parent=os.getpid()):
    if os.getpid() != parent:
        open("elsewhere", "w").close()
    elif is_slow and not os.path.exists("elsewhere"):
        time.sleep(0.02)
    return [a]

is_slow = False
model = pv.Model(theory, {"a": 1}, [pv.Gaussian("x", 1, 1)])
options = dict(seed=1, method="plain", rtol=0.003)
alone = pv.compare(model.fix(a=0), model, workers=1, **options)
is_slow = True
assert pv.compare(model.fix(a=0), model, workers=2, **options).to_dict() == alone.to_dict()
"""


@pytest.mark.slow
def test_local_processes_give_the_same_result_and_leave_in_silence(tmp_path):
    command = [sys.executable, "-c", _SLOW_AT_HOME]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0
    assert [line for line in run.stderr.splitlines() if "compiling" not in line] == []
    assert (tmp_path / "elsewhere").exists()
