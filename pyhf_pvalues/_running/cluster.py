"""Dask clusters: connecting to one, and running tasks on it."""

import logging
import time
import uuid
import warnings
from collections.abc import Coroutine, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from pyhf_pvalues._errors import InputError, MissingExtraError, PValueError, PValueWarning
from pyhf_pvalues._running.backends import TASKS_PER_SLOT, Backend, read_answer
from pyhf_pvalues._running.shipping import Missing, Parcel, Task, run_parcel

_SECONDS_TO_CONNECT = 4
_SECONDS_BETWEEN_COUNTS = 1.0  # of the workers, since a cluster may grow or shrink
_LOST_SCHEDULER = (
    "The connection to the Dask scheduler is lost, or the toys were cancelled there. Check the "
    "cluster and run again; with save= or --save, the run resumes."
)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`. The cluster itself is left running."""
    import asyncio  # like Dask, only when needed: it would slow every command's start

    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("--scheduler", "dask") from None
    remedy = "Start one with `dask scheduler`, and give the address it prints (tcp://HOST:8786)."
    if not address.strip():
        raise InputError(f"The address of the Dask scheduler is empty. {remedy}")
    try:
        with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already
            thread.submit(asyncio.run, _greet(address)).result()
        client = Client(address, set_as_default=False)
    except Exception as error:
        cause = str(error) or "timed out"
        raise InputError(f"No Dask scheduler answers at {address!r} ({cause}). {remedy}") from None
    try:
        if not client.nthreads():
            warnings.warn(
                f"The Dask cluster at {address} has no workers yet, so the run is waiting for "
                f"them. Start some with `dask worker {address}`.",
                PValueWarning,
                stacklevel=3,
            )
        yield client
    finally:
        _close_quietly(client)


def _close_quietly(client: Any) -> None:
    """A scheduler that is gone must neither cost the result nor fill the screen with tracebacks."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        with suppress(OSError):
            client.close(timeout=_SECONDS_TO_CONNECT)
    finally:
        log.disabled = was_disabled


async def _greet(address: str) -> None:
    """A Client would wait for ever at a port that is open but silent, such as a stale tunnel's."""
    import asyncio

    from distributed import Security, rpc

    security = Security().get_connection_args("client")
    async with rpc(address, connection_args=security) as server:
        identity = await asyncio.wait_for(server.identity(), _SECONDS_TO_CONNECT)
    if "workers" not in identity:
        raise ValueError(f"it is a {identity['type']}")


class DaskBackend(Backend):
    """A user's Dask client.

    Shared objects are uploaded once, as tasks, which Dask can repeat if their worker dies. Only a
    task that a worker has turned down depends on them: if all did, Dask would pile them onto the
    workers that hold the objects. Waiting is left to the client's event loop, so nothing blocks.
    """

    def __init__(self, client: Any, most_slots: int | None) -> None:
        if client.asynchronous or client.status != "running":
            raise InputError(
                "The Dask client is closed or asynchronous. Pass a running, ordinary Client."
            )
        super().__init__()
        self._client, self._most_slots = client, most_slots
        self._uploads: dict[str, Any] = {}
        self._slots = sum(client.nthreads().values())
        self._counting: Future[None] | None = None
        self._counted_at = time.monotonic()

    def capacity(self) -> int:
        self._require_scheduler()
        is_due = time.monotonic() > self._counted_at + _SECONDS_BETWEEN_COUNTS
        if is_due and (self._counting is None or self._counting.done()):
            self._counting, self._counted_at = self._start(self._count_slots()), time.monotonic()
        # Tasks that wait on an empty cluster make an adaptive one grow.
        return TASKS_PER_SLOT * max(1, min(self._slots, self._most_slots or self._slots))

    def submit(self, task: Task, missing: Missing | None = None) -> Future[Any]:
        self._require_scheduler()
        parcel = self.packer.pack(task)
        if missing is None:
            remote = self._submit("toys", _run_on_worker, parcel, {})
        else:
            enclosed = {token: self._upload(token) for token in missing.tokens}
            place = {"workers": [missing.worker], "allow_other_workers": True}
            remote = self._submit("toys", _run_on_worker, parcel, enclosed, **place)
        future = self._start(_answer(remote))
        future.add_done_callback(lambda _: remote.release())  # which also cancels it
        return future

    def result(self, future: Future[Any]) -> Any:
        return read_answer(future.result())

    def close(self) -> None:
        if self._counting is not None:
            self._counting.cancel()
        for upload in self._uploads.values():
            upload.release()

    def _upload(self, token: str) -> Any:
        if token not in self._uploads:
            self._uploads[token] = self._submit("model", bytes, self.packer.content(token))
        return self._uploads[token]

    def _submit(self, kind: str, *call: Any, **options: Any) -> Any:
        with warnings.catch_warnings():  # its remedy, scatter, would not survive a lost worker
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, key=f"{kind}-{uuid.uuid4().hex}", **options)

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        import asyncio

        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    async def _count_slots(self) -> None:
        self._slots = sum((await self._client.nthreads()).values())

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise PValueError(_LOST_SCHEDULER)


async def _answer(remote: Any) -> Any:
    import asyncio

    from distributed import KilledWorker

    try:
        # A client fetches results together. To cancel that would break it for all later ones.
        return await asyncio.shield(remote)
    except KilledWorker as error:
        raise PValueError(
            "Several Dask workers died while running the same batch of toys. Look in their logs "
            "for a crash of the theory or a lack of memory."
        ) from error
    except CancelledError as error:
        raise PValueError(_LOST_SCHEDULER) from error


def _run_on_worker(parcel: Parcel, enclosed: dict[str, bytes]) -> bytes | Missing:
    from distributed import get_worker

    answer = run_parcel(parcel, enclosed)
    return answer._replace(worker=get_worker().address) if isinstance(answer, Missing) else answer
