"""Tasks as bytes for other processes, which keep the big objects that many tasks share.

A packed task refers to shared objects by token. A worker that does not know a token answers with
`Missing`, and gets the task again with that object. So workers may come and go at any time.
"""

import io
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._running.blas import call_with_one_blas_thread

Task = Callable[[], Any]

_MOST_OBJECTS_KEPT = 32  # by a worker: it trades memory against sending a model again


class ShippingError(InputError):
    """A task cannot be taken to another process."""


class Parcel(NamedTuple):
    """A pickle, and the tokens of all shared objects that it needs, however indirectly."""

    content: bytes
    needs: frozenset[str]


class Missing(NamedTuple):
    """A worker's answer to a task that must be sent again, with these shared objects."""

    tokens: frozenset[str]
    worker: str | None = None


class Packer:
    """The sender's side. Each shared object is pickled once, when a task first needs it."""

    def __init__(self) -> None:
        self._shared: dict[int, tuple[str, object]] = {}  # holding an object keeps its id unique
        self._parcels: dict[str, Parcel] = {}

    def share(self, value: object) -> None:
        self._shared.setdefault(id(value), (uuid.uuid4().hex, value))

    def content(self, token: str) -> bytes:
        return self._parcels[token].content

    def pack(self, task: Task) -> Parcel:
        try:
            return self._pack(task, enclosing=frozenset())
        except Exception as error:
            raise ShippingError(
                f"The model cannot be sent to other processes: {error!r}. Let the theory open "
                "files, locks and the like itself, or run with workers=1 and no executor."
            ) from error

    def _pack(self, value: object, enclosing: frozenset[int]) -> Parcel:
        needs: set[str] = set()

        def token_of(part: object) -> str | None:
            if id(part) not in self._shared or id(part) in enclosing:
                return None
            token, _ = self._shared[id(part)]
            if token not in self._parcels:
                self._parcels[token] = self._pack(part, enclosing | {id(part)})
            needs.update({token}, self._parcels[token].needs)
            return token

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            persistent_id = staticmethod(token_of)

        buffer = io.BytesIO()
        Pickler(buffer).dump(value)
        return Parcel(buffer.getvalue(), frozenset(needs))


class _Shelf:
    """The worker's side: the shared objects that were used last."""

    def __init__(self) -> None:
        self._objects: OrderedDict[str, object] = OrderedDict()
        self._lock = threading.Lock()

    def unpack(self, parcel: Parcel, enclosed: Mapping[str, bytes]) -> Task | Missing:
        with self._lock:
            if lacking := parcel.needs.difference(self._objects, enclosed):
                # Asking for the enclosed ones too ends the exchange, whoever gets the task next.
                return Missing(lacking.union(enclosed))
            task: Task = self._load(parcel.content, enclosed)
            for token in parcel.needs.intersection(self._objects):
                self._objects.move_to_end(token)
            while len(self._objects) > _MOST_OBJECTS_KEPT:
                self._objects.popitem(last=False)
            return task

    def _load(self, content: bytes, enclosed: Mapping[str, bytes]) -> Any:
        def object_of(token: str) -> object:
            if token not in self._objects:
                self._objects[token] = self._load(enclosed[token], enclosed)
            return self._objects[token]

        class Unpickler(pickle.Unpickler):
            persistent_load = staticmethod(object_of)

        return Unpickler(io.BytesIO(content)).load()


_shelf = _Shelf()


def run_parcel(parcel: Parcel, enclosed: Mapping[str, bytes]) -> bytes | Missing:
    """In a worker: the pickled result of the task, or what the worker lacks to run it."""
    task = _unpack(parcel, enclosed)
    if isinstance(task, Missing):
        return task
    return bytes(cloudpickle.dumps(call_with_one_blas_thread(task)))


def preload_parcel(parcel: Parcel, enclosed: Mapping[str, bytes]) -> None:
    """In a worker: import and keep all that the task needs, without running it."""
    _unpack(parcel, enclosed)


def _unpack(parcel: Parcel, enclosed: Mapping[str, bytes]) -> Task | Missing:
    try:
        return _shelf.unpack(parcel, enclosed)
    except Exception as error:
        raise ShippingError(
            f"A worker cannot load the model: {error!r}. Give the workers the same Python and "
            "packages as this process, and the modules that the theory imports."
        ) from error
