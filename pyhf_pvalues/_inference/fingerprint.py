"""A digest that tells one test from another, in any process and on any machine."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from pyhf_pvalues._model.model import Model

_PROBES = 5
_GOLDEN = 0.6180339887498949


def fingerprint(models: Iterable[Model], arguments: Any) -> str:
    """Run files store it, so it must never change for the same test."""
    described = json.dumps([list(map(_behaviour, models)), arguments], default=_rounded)
    return hashlib.sha256(described.encode()).hexdigest()


def _behaviour(model: Model) -> list[Any]:
    """A function cannot be hashed, but what it returns at a few points can."""
    space, inputs = model._space, model._inputs
    lower, upper = space.box
    reach = np.maximum(np.abs(space.start), 1) / 2
    first, last = np.maximum(lower, space.start - reach), np.minimum(upper, space.start + reach)
    fractions = (np.arange(1, _PROBES * len(lower) + 1) * _GOLDEN % 1).reshape(_PROBES, -1)
    predicted = model._theory.predict(np.vstack([space.start, first + fractions * (last - first)]))
    deviance = inputs.deviance(predicted, np.tile(model._measured, (len(predicted), 1)))
    y = np.linspace(1, 2, inputs.size)[None]
    scatter = inputs.from_normal(model._measured, y, np.zeros(inputs.size, bool)) - model._measured
    exact = [space.names, lower.tolist(), upper.tolist(), model._measured.tolist()]
    return [*exact, model._scan_points, predicted, deviance, scatter]


def _rounded(values: Any) -> list[str]:
    """To fewer digits than two machines may differ in."""
    return [f"{value + 0.0:.7g}" for value in np.ravel(values)]
