"""What the driver needs of a toy test."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic

import numpy as np

from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._inference.verdict import ResultT
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Settings


class ToyTest(ABC, Generic[ResultT]):
    """A test fits the observed data when it is made, and then asks a run for toys."""

    def __init__(self, name: str, models: list[Model], settings: Settings, *arguments: Any) -> None:
        """`arguments` are whatever else tells this test from another of its name."""
        self.name, self.models, self.settings = name, models, settings
        point = sorted((key, _floats(value)) for key, value in (settings.generate_at or {}).items())
        options = [settings.method, point, settings.minimizer is None]
        self.fingerprint = fingerprint(models, [name, arguments, options])

    @abstractmethod
    def advance(self, run: Run) -> None:
        """Make toys until the goal is reached. The run may raise Stopped at any time."""

    @abstractmethod
    def conclude(self, run: Run, stop: str | None) -> ResultT:
        """The result of the toys so far, however few. `stop` says why they are not more."""

    def common_fields(self, run: Run, doubts: list[str], notes: list[str]) -> dict[str, Any]:
        """Those of every ToyResult, before the verdict."""
        notes = notes + [
            each.message for model in self.models for each in model._theory.diagnostics
        ]
        bias = sum(stream.record.fit_bias for stream in run.streams.values())
        if bias > 0.01:
            missed = (
                "The fits of some toys miss their best minima, even from more starts. That could "
                f"change p by about {100 * bias:.2g}%. Look for huge or one-sided systematics."
            )
            is_serious = bias > 2 * run.settings.rtol
            doubts, notes = doubts + [missed] * is_serious, notes + [missed] * (not is_serious)
        return {
            "test": self.name,
            "model": " against ".join(dict.fromkeys(model.name for model in self.models)),
            "method": run.settings.method,
            "rtol": float(run.settings.rtol),
            "seed": run.seed,
            "n_toys": run.n_toys,
            "n_failed": run.n_failed,
            "n_calls": run.n_calls,
            "precise": False,
            "warnings": (),
            "_fingerprint": self.fingerprint,
            "_seeds": (run.seed,),
            "_doubts": tuple(dict.fromkeys(doubts)),
            "_notes": tuple(dict.fromkeys(notes)),
        }


def _floats(value: Any) -> Any:
    """Values as arrays, which the fingerprint rounds."""
    if isinstance(value, Mapping):
        return sorted((key, _floats(each)) for key, each in value.items())
    return np.asarray(value, dtype=float)
