"""From a pyhf workspace to a Model."""

import hashlib
import json
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_pvalues._arrays import Mask
from pyhf_pvalues._errors import warn
from pyhf_pvalues._formats.files import blaming
from pyhf_pvalues._formats.workspace import Analysis, load_analysis
from pyhf_pvalues._histfactory.internals import settings_of
from pyhf_pvalues._histfactory.tables import tabulate
from pyhf_pvalues._histfactory.theory import KernelTheory, PyhfTheory
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint, Poisson, PoissonConstraint
from pyhf_pvalues._model.model import Model, assemble
from pyhf_pvalues._model.parameters import ParameterSpace


def from_pyhf(
    source: Any,
    data: ArrayLike | None = None,
    *,
    measurement: str | None = None,
    patches: Any = (),
    poi: str | None = None,
) -> Model:
    """The model of a pyhf analysis. Parameters keep pyhf's names, such as `gamma[0]`.

    Args:
        source: A workspace as a path, a dict or a `pyhf.Workspace`; or a `pyhf.Model`.
        data: The observed counts, with or without auxiliary data. A `pyhf.Model` needs them.
        measurement: The name of the measurement, by default the first.
        patches: JSON patches, their paths, or members of a `pyhf.PatchSet`.
        poi: The parameter of interest, by default the measurement's.
    """
    analysis = load_analysis(source, data, measurement=measurement, patches=patches, poi=poi)
    with blaming(analysis.label):
        model = _model_of(analysis)
        if poi is not None and model.poi is not None:
            model._space.index(model.poi)
    for diagnostic in model._theory.diagnostics:
        warn(diagnostic.message)
    return model


def _model_of(analysis: Analysis) -> Model:
    config = analysis.pdf.config
    lower, upper = np.array(config.suggested_bounds(), dtype=float).T.copy()
    fixed = np.array(config.suggested_fixed(), dtype=bool) | (lower == upper)
    start = np.array(config.suggested_init(), dtype=float)
    names = tuple(config.par_names)
    space = ParameterSpace(
        names, start, lower, upper, fixed, np.zeros_like(fixed), _has_default_bounds(analysis)
    )
    terms = list(_constraints(config, names))
    channels = [
        Poisson(name, analysis.data[config.channel_slices[name]]) for name in config.channels
    ]
    poi = analysis.poi
    if poi is not None and f"{poi}[0]" in names and f"{poi}[1]" not in names:
        poi = f"{poi}[0]"
    return assemble(
        _theory_of(analysis.pdf, space, terms),
        space,
        InputFunction([*channels, *terms]),
        analysis.data,
        poi=poi,
        name=analysis.label,
    )


def _has_default_bounds(analysis: Analysis) -> Mask:
    """Whether each parameter's range is pyhf's choice, and not the user's."""
    config = analysis.pdf.config
    is_default = np.ones(config.npars, bool)
    for setting in analysis.pdf.spec.get("parameters", []):
        if "bounds" in setting and setting["name"] in config.par_order:
            is_default[config.par_slice(setting["name"])] = False
    return is_default


def _constraints(config: Any, names: tuple[str, ...]) -> Iterator[Constraint]:
    for name in config.auxdata_order:
        group = config.param_set(name)
        elements = names[config.par_slice(name)]
        if group.pdf_type == "normal":
            yield from map(GaussianConstraint, elements, group.auxdata, group.width())
        else:
            yield from map(PoissonConstraint, elements, group.auxdata, group.factors)


def _theory_of(pdf: Any, space: ParameterSpace, terms: list[Constraint]) -> PyhfTheory:
    """The compiled theory, if it is seen to agree with pyhf; otherwise pyhf's own."""
    own = PyhfTheory(pdf, uuid.uuid4().hex, space.names, terms)
    if (settings := settings_of(pdf)) is None:
        return own
    described = json.dumps([pdf.spec["channels"], settings], default=lambda array: array.tolist())
    digest = hashlib.sha256(described.encode()).hexdigest()
    fast = KernelTheory(tabulate(pdf, settings), digest, space.names, terms)
    offsets = np.random.default_rng(0).normal(size=(2, len(space.names)))
    probes = np.where(space.lower < 0, space.start + offsets, (space.start + 0.1) * 1.2**offsets)
    expected = own.predict(probes)
    tolerance = 1e-5 * np.abs(expected).max(axis=0)  # pyhf may run in single precision
    agree = np.isclose(fast.predict(probes), expected, rtol=0, atol=tolerance, equal_nan=True)
    return fast if agree.all() else own
