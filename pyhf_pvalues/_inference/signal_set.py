"""Any mapping of models, seen as the signals of a search."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.signals import numbers_in
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._statistic.hypothesis import require_model


class SignalSet(Mapping[str, Model]):
    """Models by name, as lazily as the mapping gives them, with `labels` and `coordinates`.

    A mapping that has no coordinates gets the numbers in its keys.
    """

    def __init__(self, models: Mapping[Any, Model]) -> None:
        if not isinstance(models, Mapping) or not models:
            raise InputError(
                "Give the signals as a mapping from names to models, with at least one in it. "
                "For a HEPData download or a patchset, signals() makes one."
            )
        self._models, self._keys = models, {str(key): key for key in models}
        self.name: str = getattr(models, "name", "signals")
        given = getattr(models, "coordinates", None)
        if given is not None:
            points = [given[key] for key in models]
        elif all(isinstance(key, tuple | Real) for key in models):
            points = list(models)
        else:
            points = numbers_in(list(self._keys))[1]
        points = [_as_tuple(point) for point in points]
        sizes = set(map(len, points))
        numbered = (f"m{number + 1}" for number in range(min(sizes)))
        self.labels = tuple(map(str, getattr(models, "labels", numbered)))
        if sizes != {len(self.labels)} or len(self._keys) != len(models):
            raise InputError("Give each signal a name of its own, and a coordinate for each label.")
        self.coordinates = dict(zip(self._keys, points, strict=True))

    @cached_property
    def digest(self) -> str:
        """What tells these signals from others. `signals()` knows it without building a model."""
        own = getattr(self._models, "_digest", None) or list(map(self._fingerprint, self))
        return hashlib.sha256(ascii([own, self.labels, self.coordinates]).encode()).hexdigest()

    def _fingerprint(self, name: str) -> str | None:
        try:
            model = self[name]
            return fingerprint([model], model.poi)
        except Exception:  # its own test will say why
            return None

    def __getitem__(self, name: str) -> Model:
        return require_model(self._models[self._keys[name]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def _as_tuple(point: Any) -> tuple[Any, ...]:
    """Of plain numbers and text, which any file can hold."""
    values = point.values() if isinstance(point, Mapping) else np.ravel(np.array(point, object))
    plain = (each.item() if isinstance(each, np.generic) else each for each in values)
    return tuple(each if isinstance(each, int | float) else str(each) for each in plain)
