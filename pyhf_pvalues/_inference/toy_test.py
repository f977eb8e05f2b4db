"""What a toy test is. A new one subclasses `ToyTest`, in a file of its own, with its result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Settings

ResultT = TypeVar("ResultT", bound=ToyResult)


class ToyTest(ABC, Generic[ResultT]):
    """A test in three steps, which `run_test` takes it through: prepare, advance and conclude."""

    def __init__(self, name: str, models: list[Model], settings: Settings, *arguments: Any) -> None:
        """`name` is its command's. `arguments` are whatever else tells it from another."""
        self.name, self.models, self.settings, self._arguments = name, models, settings, arguments

    @abstractmethod
    def prepare(self, run: Run) -> None:
        """Fit the observed data. Afterwards `conclude` must work, even if the time has run out."""

    @abstractmethod
    def advance(self, run: Run) -> None:
        """Make toys until the goal is reached. The run may raise Stopped at any time."""

    @abstractmethod
    def conclude(self, run: Run, facts: RunFacts) -> ResultT:
        """The result of the toys so far, however few. It is also called for each save."""

    @property
    def label(self) -> str:
        """Of the models, for tables."""
        return " against ".join(dict.fromkeys(model.name for model in self.models))

    @property
    def releases_gil(self) -> bool:
        """Whether its tasks can run side by side on threads. If not, they get processes."""
        return (
            all(each._theory.releases_gil for each in self.models) and not self.settings.minimizer
        )

    @cached_property
    def fingerprint(self) -> str:
        settings = self.settings
        options = [settings.method, _as_arrays(settings.generate_at or {}), not settings.minimizer]
        options += settings.nuisance_choice
        return fingerprint(self.models, [self.name, self._arguments, options])


def _as_arrays(value: Any) -> Any:
    """Values as arrays, which the fingerprint rounds."""
    if isinstance(value, Mapping):
        return sorted((key, _as_arrays(each)) for key, each in value.items())
    return np.asarray(value, dtype=float)
