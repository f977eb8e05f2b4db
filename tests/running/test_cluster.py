import itertools
import math
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from functools import partial

import pytest
from distributed import Client, LocalCluster

from pyhf_pvalues._errors import InputError, PValueError, PValueWarning
from pyhf_pvalues._running.workers import connect, open_workers


def empty_cluster():
    return LocalCluster(
        n_workers=0,
        threads_per_worker=3,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )


def test_a_run_survives_the_death_of_the_dask_worker_that_holds_the_model(dask_client):
    def slow(model, n):
        time.sleep(0.03)
        return model[n], os.getpid()

    model, found = list(range(100, 140)), {}
    with open_workers(None, dask_client, releases_gil=True) as workers:
        workers.share(model)
        for index, (value, _) in workers.run(
            [partial(slow, model, n) for n in range(40)], math.inf
        ):
            found[index] = value
            if len(found) == 5:
                holders = [at for key, at in dask_client.who_has().items() if "model" in key]
                pids = dask_client.run(os.getpid)
                os.kill(pids[holders[0][0]], signal.SIGKILL)
    assert found == dict(enumerate(model))
    dask_client.wait_for_workers(2)


def test_a_run_waits_for_dask_workers_and_grows_with_the_cluster():
    with empty_cluster() as cluster:
        with pytest.warns(PValueWarning, match="waiting"), connect(cluster.scheduler_address):
            pass
        with (
            Client(cluster, set_as_default=False) as client,
            open_workers(None, client, releases_gil=True) as workers,
        ):
            taken, model = [], [1, 2]
            workers.share(model)
            tasks = (taken.append(n) or partial(sum, model, n) for n in itertools.count())
            assert list(workers.run([partial(sum, model)], time.monotonic() + 0.1)) == []
            cluster.scale(1)
            for n_done, (index, result) in enumerate(workers.run(tasks, time.monotonic() + 60)):
                assert result == index + 3
                if len(taken) - n_done == 6:  # two in flight for each of the worker's threads
                    return
    pytest.fail("The run did not grow.")


def test_a_lost_scheduler_ends_the_run():
    with (
        empty_cluster() as cluster,
        Client(cluster, set_as_default=False) as client,
        open_workers(None, client, releases_gil=True) as workers,
    ):
        closer = threading.Timer(0.2, client.close)
        closer.start()
        with pytest.raises(PValueError, match="scheduler is lost"):
            list(workers.run([int], math.inf))
        closer.join()


def test_connect_leaves_the_cluster_running(dask_client):
    with connect(dask_client.scheduler.address) as client:
        assert client.submit(abs, -2).result() == 2
    assert dask_client.submit(abs, -3).result() == 3


@pytest.mark.parametrize("is_open_but_silent", [False, True])
def test_an_unreachable_scheduler_is_refused(is_open_but_silent):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if is_open_but_silent:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match=f"{address}.*dask scheduler"), connect(address):
            pass


def test_a_workers_address_is_refused(dask_client):
    with pytest.raises(InputError, match="it is a Worker"), connect(min(dask_client.nthreads())):
        pass


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1", "tcp://127.0.0.1:port"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="dask scheduler"), connect(address):
        pass


def test_without_dask_the_extra_is_named():
    script = (
        "import sys; sys.modules['distributed'] = None\n"
        "from pyhf_pvalues._running.workers import connect\n"
        "connect('').__enter__()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "MissingExtraError: --scheduler needs the 'dask' extra" in run.stderr
