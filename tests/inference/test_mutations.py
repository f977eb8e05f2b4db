"""Whatever has happened to a workspace, it gives a result or one of the package's own errors."""

import copy
import math
import warnings
from dataclasses import fields

from hypothesis import given, settings
from hypothesis import strategies as st

import pyhf_pvalues as pv

_NUMBERS = [0, -1, 1, 0.5, 1e-300, 1e-29, 1e-9, 1e4, -1e4, 1e12, 1e29, 1e200, math.inf, math.nan]
_KINDS = ["histosys", "lumi", "normfactor", "normsys", "shapefactor", "shapesys", "staterror"]
_NAMES = ["", "mu", "lumi", "norm", "stat", "SR", "mu[0]", *_KINDS]
_JUNK = [None, True, "1", 1, [], {}, [[1]], {"name": "x"}]


def modifier(kind, name, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": data, "modifiers": list(modifiers)}


_SIGNAL_REGION = [
    sample("signal", [4.0, 6.0], modifier("normfactor", "mu"), modifier("lumi", "lumi")),
    sample(
        "background",
        [5.0, 2.0],
        modifier("normsys", "norm", {"hi": 1.2, "lo": 0.8}),
        modifier("histosys", "shape", {"hi_data": [6.0, 2.2], "lo_data": [4.0, 1.9]}),
        modifier("staterror", "stat", [0.5, 0.4]),
    ),
]
_CONTROL_REGION = [
    sample("background", [30.0], modifier("shapesys", "sys", [3.0])),
    sample("fakes", [5.0], modifier("shapefactor", "free")),
]
_SETTINGS = [
    {"name": "mu", "inits": [1.0], "bounds": [[0.0, 10.0]], "fixed": False},
    {"name": "norm", "inits": [0.0], "bounds": [[-5.0, 5.0]], "auxdata": [0.0], "fixed": False},
    {"name": "lumi", "inits": [1.0], "bounds": [[0.5, 1.5]], "auxdata": [1.0], "sigmas": [0.02]},
]
WORKSPACE = {
    "channels": [
        {"name": "SR", "samples": _SIGNAL_REGION},
        {"name": "CR", "samples": _CONTROL_REGION},
    ],
    "observations": [{"name": "SR", "data": [8.0, 6.0]}, {"name": "CR", "data": [36.0]}],
    "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": _SETTINGS}}],
    "version": "1.0.0",
}


def places(node):
    """Every container in a document, with each of its keys."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def mutate(workspace, rng):
    """Mostly numbers, since those changes get past the schema and reach the fits."""
    everywhere = list(places(workspace))
    numbers = [(node, key) for node, key in everywhere if isinstance(node[key], float)]
    node, key = rng.choice(numbers if numbers and rng.random() < 0.75 else everywhere)
    if isinstance(node[key], bool):
        node[key] = not node[key]
    elif isinstance(node[key], float):
        node[key] = rng.choice(_NUMBERS)
    elif (chance := rng.random()) < 0.2:
        node[key] = copy.deepcopy(rng.choice(_JUNK))
    elif isinstance(node[key], str):
        node[key] = rng.choice(_NAMES)
    elif chance < 0.4 and isinstance(node, list):
        node.append(copy.deepcopy(node[key]))
    else:
        del node[key]


def attempt(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.PValueWarning)
        try:
            return function(*arguments, **options)
        except pv.PValueError:
            return None


@settings(max_examples=50)
@given(st.randoms(use_true_random=True), st.integers(1, 3))
def test_a_mutated_workspace_gives_results_or_our_own_errors(rng, n_mutations):
    workspace = copy.deepcopy(WORKSPACE)
    for _ in range(n_mutations):
        mutate(workspace, rng)
    if (model := attempt(pv.from_pyhf, workspace)) is None:
        return
    options = {"rtol": 0.1, "max_toys": 400, "seed": 1, "workers": 1}
    results = [attempt(test, model, **options) for test in (pv.discovery, pv.exclusion)]
    for result in filter(None, [attempt(pv.fit, model), *results]):
        public = [each.name for each in fields(result) if not each.name.startswith("_")]
        assert "nan" not in repr([getattr(result, name) for name in public])
        assert "nan" not in repr(getattr(result, "correlation", None))
        assert str(result)
