"""Helpers are defined inside the tests, so that they travel by value like a notebook's."""

import itertools
import math
import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  # so that its BLAS is among those that the tests look at
from threadpoolctl import threadpool_info, threadpool_limits

from pyhf_pvalues._errors import InputError, MissingExtraError, PValueError, PValueWarning
from pyhf_pvalues._running.shipping import Missing, Packer, run_parcel
from pyhf_pvalues._running.workers import open_workers

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, mp_context=SPAWN) as pool:
        yield pool


@pytest.fixture
def thread_pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=[1, 2, "thread_pool", "process_pool", "dask_client"])
def workers(request):
    is_local = isinstance(request.param, int)
    place = (request.param, None) if is_local else (None, request.getfixturevalue(request.param))
    with open_workers(*place, releases_gil=True) as workers:
        yield workers


@pytest.fixture(params=["thread_pool", "process_pool", "dask_client"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def gate(tmp_path):
    """A task that goes on until the test is over, or the gate is opened."""
    path = tmp_path / "open"

    def wait():
        while not path.exists():
            time.sleep(0.01)

    wait.open = path.touch
    yield wait
    wait.open()


def results(workers, tasks):
    return [result for _, result in sorted(workers.run(tasks, math.inf), key=lambda pair: pair[0])]


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def traced(log, content):
    """An object that notes the process in `log` whenever it is unpickled."""

    def rebuild():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return content

    class Traced:
        def __reduce__(self):
            return rebuild, ()

    return Traced()


def test_results_are_the_same_to_the_bit_everywhere(workers):
    matrix = np.random.default_rng(1).normal(size=(200, 200))
    workers.share(matrix)
    tasks = [partial(lambda matrix, n: matrix @ (matrix + n), matrix, n) for n in range(9)]
    assert np.array_equal(results(workers, tasks), [task() for task in tasks])
    assert results(workers, []) == []


def test_tasks_are_taken_lazily(workers):
    counter = itertools.count()
    run = workers.run((partial(abs, n) for n in counter), math.inf)
    assert all(index == result for index, result in itertools.islice(run, 10))
    run.close()
    assert next(counter) <= 10 + 4


def test_dropping_results_that_are_on_their_way_leaves_a_dask_client_usable(dask_client):
    with open_workers(None, dask_client, releases_gil=True) as workers:
        for _ in range(15):
            run = workers.run(itertools.repeat(partial(bytes, 10**6)), math.inf)
            assert len(next(run)[1]) == 10**6
            run.close()
    assert dask_client.submit(abs, -1).result() == 1


def test_nothing_starts_after_the_deadline(workers):
    assert list(workers.run([partial(divmod, 1, 0)], time.monotonic())) == []


@pytest.mark.parametrize("error", [InputError("Bad."), MissingExtraError("--plot", "plot")])
def test_exceptions_come_through_unchanged(workers, error):
    def fail():
        raise error

    with pytest.raises(type(error)) as caught:
        results(workers, [fail])
    assert str(caught.value) == str(error)


def test_blas_has_one_thread_in_tasks(workers):
    def count():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    assert results(workers, [count] * 3) == [{1}] * 3


def test_blas_is_restored_by_the_last_of_overlapping_users():
    first, second = (open_workers(1, None, releases_gil=True) for _ in range(2))
    with threadpool_limits(2, "blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_the_deadline_does_not_wait_for_tasks_and_the_executor_lives_on(executor, gate):
    with open_workers(None, executor, releases_gil=True) as workers:
        assert list(workers.run(itertools.repeat(gate), time.monotonic() + 0.2)) == []
    gate.open()
    assert executor.submit(abs, -1).result() == 1


def test_an_interrupt_cancels_what_is_pending(gate):
    ran = []

    def tasks():
        yield gate
        yield partial(ran.append, "late")
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt), open_workers(2, pool, releases_gil=True) as workers:
            results(workers, tasks())
        gate.open()
    assert ran == []


def test_leaving_cancels_a_run_that_is_half_read(gate):
    ran = []
    with ThreadPoolExecutor(1) as pool:
        with open_workers(2, pool, releases_gil=True) as workers:
            run = workers.run([int, gate, partial(ran.append, "late")], math.inf)
            assert next(run) == (0, 0)
        gate.open()
    assert ran == []


@pytest.mark.parametrize("name", ["process_pool", "dask_client"])
def test_a_shared_object_is_loaded_once_by_each_worker(request, name, tmp_path):
    theory = traced(tmp_path / "log", 7)
    experiments = [[theory, 1], [theory, 2]]
    with open_workers(None, request.getfixturevalue(name), releases_gil=True) as workers:
        for experiment in experiments:
            workers.share(experiment, theory)
            assert results(workers, [partial(sum, experiment)] * 12) == [7 + experiment[1]] * 12
    loaded_by = (tmp_path / "log").read_text().split()
    assert len(loaded_by) == len(set(loaded_by))


def test_a_parcel_leaves_out_shared_objects_and_a_worker_asks_for_them():
    packer, big = Packer(), np.arange(100_000)
    ring = [big]
    ring.append({"ring": ring})
    for value in (ring, ring[1], big):
        packer.share(value)
    parcel = packer.pack(partial(lambda ring: ring[1]["ring"][0].sum(), ring))
    assert len(parcel.content) < 2000
    missing = run_parcel(parcel, {})
    assert isinstance(missing, Missing)
    run_parcel(parcel, {token: packer.content(token) for token in missing.tokens})
    assert pickle.loads(run_parcel(parcel, {})) == big.sum()


def test_objects_that_a_worker_has_dropped_are_sent_again(process_pool):
    objects = [[n] for n in range(80)]
    with open_workers(None, process_pool, releases_gil=True) as workers:
        workers.share(*objects)
        assert results(workers, [partial(sum, each) for each in objects] * 3) == [*range(80)] * 3
        assert results(workers, [partial(len, objects)]) == [80]


def test_threads_need_no_pickling_and_processes_say_that_they_do(thread_pool, process_pool):
    task = threading.Lock().locked
    with open_workers(None, thread_pool, releases_gil=False) as workers:
        assert results(workers, [task]) == [False]
    with (
        open_workers(None, process_pool, releases_gil=False) as workers,
        pytest.raises(InputError, match=r"cannot be sent.*workers=1"),
    ):
        results(workers, [task])


def test_a_broken_pool_is_explained():
    with (
        ProcessPoolExecutor(1, mp_context=SPAWN) as pool,
        open_workers(None, pool, releases_gil=False) as workers,
        pytest.raises(PValueError, match=r"A worker died.*workers=1"),
    ):
        results(workers, [partial(os._exit, 1)])


def test_python_tasks_move_to_processes_which_end_with_the_run(gate):
    def where():
        time.sleep(0.05)
        return os.getpid()

    with open_workers(2, None, releases_gil=False) as workers:
        assert results(workers, [where] * 3) == [os.getpid()] * 3
        run = workers.run(itertools.repeat(where), time.monotonic() + 120)
        worker = next(pid for _, pid in run if pid != os.getpid())
        run.close()
        assert list(workers.run(itertools.repeat(gate), time.monotonic() + 0.2)) == []
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_tasks_that_cannot_be_pickled_stay_inline():
    with open_workers(2, None, releases_gil=False) as workers:
        results(workers, [partial(time.sleep, 2)])
        with pytest.warns(PValueWarning, match="one core") as caught:
            assert results(workers, [threading.Lock().locked] * 3) == [False] * 3
    assert len(caught) == 1


@pytest.mark.parametrize("count", [0, -1, 1.5, "2", True])
def test_a_bad_number_of_workers_is_refused(count):
    with (
        pytest.raises(InputError, match="whole number"),
        open_workers(count, None, releases_gil=True),
    ):
        pass


@pytest.mark.parametrize("wrong", [4, "cluster", ThreadPoolExecutor])
def test_a_bad_executor_is_refused(wrong):
    with pytest.raises(InputError, match="Dask Client"), open_workers(1, wrong, releases_gil=True):
        pass
