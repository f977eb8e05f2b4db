"""From a pyhf workspace to a Model."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pyhf
from numpy.typing import ArrayLike

from pyhf_pvalues._diagnostics import Diagnostic
from pyhf_pvalues._errors import InputError, warn
from pyhf_pvalues._formats import checks
from pyhf_pvalues._formats.files import blaming
from pyhf_pvalues._formats.patches import read_patches, select_signal
from pyhf_pvalues._formats.workspace import (
    Analysis,
    built_analysis,
    patched_analysis,
    read_background,
    verify_digests,
    with_auxiliary_data,
)
from pyhf_pvalues._histfactory.contents import contents_of
from pyhf_pvalues._histfactory.internals import DEFAULT_SETTINGS, settings_of
from pyhf_pvalues._histfactory.specification import Specification, specify
from pyhf_pvalues._histfactory.tables import tabulate
from pyhf_pvalues._histfactory.theory import KernelTheory, PyhfRates, PyhfTheory
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.inputs import Poisson
from pyhf_pvalues._model.model import Model, assemble
from pyhf_pvalues._model.parameters import ParameterSpace


def from_pyhf(
    source: Any,
    data: ArrayLike | None = None,
    *,
    measurement: str | None = None,
    patches: Any = (),
    poi: str | None = None,
    patchset: Any = None,
    signal: str | None = None,
    verify: bool = True,
    clip: bool = False,
) -> Model:
    """The `Model` of a pyhf analysis. Parameters keep pyhf's names, such as ``gamma[0]``.

    A model with custom modifiers runs through pyhf's own prediction, far more slowly, and warns.

    Args:
        source: A workspace as a path, a dict or a `pyhf.Workspace`; or a `pyhf.Model`.
        data: The observed counts, with or without auxiliary data. A `pyhf.Model` needs them.
        measurement: The name of the measurement, by default the first.
        patches: JSON patches or their paths. They apply after the `signal`.
        poi: The parameter of interest, by default the measurement's.
        patchset: A path, a dict or a `pyhf.PatchSet`.
        signal: The name of one of the patchset's signals.
        verify: Whether to refuse a patchset whose digest is not that of the workspace.
        clip: Whether to keep each sample's yield at or above 0, as ROOT's HistFactory does.

    Example:
        >>> import pyhf
        >>> import pyhf_pvalues as pv
        >>> pv.from_pyhf("examples/demo_workspace.json")
        <Model 'demo_workspace.json': 50 observables, 43 free parameters>
        >>> pdf = pyhf.simplemodels.uncorrelated_background([6.0], [9.0], [3.0])
        >>> list(pv.from_pyhf(pdf, data=[9]).parameters)
        ['mu', 'uncorr_bkguncrt[0]']
    """
    analysis, diagnostics = load_analysis(
        source,
        data,
        measurement=measurement,
        patches=patches,
        patchset=patchset,
        signal=signal,
        verify=verify,
    )
    return model_of(analysis, diagnostics, poi=poi, clip=clip)


def load_analysis(
    source: Any,
    data: ArrayLike | None = None,
    *,
    measurement: str | None = None,
    patches: Any = (),
    patchset: Any = None,
    signal: str | None = None,
    verify: bool = True,
) -> tuple[Analysis, list[Diagnostic]]:
    """The patched and checked analysis, and what is to be said of its patchsets."""
    if patchset is None and signal is not None:
        raise InputError("signal= names a member of a patchset. Give that as patchset=.")
    chosen = [] if patchset is None else [select_signal(patchset, signal)]
    patches = [*chosen, *read_patches(patches)]
    if isinstance(source, pyhf.Model):
        return built_analysis(source, data, bool(patches) or measurement is not None), []
    background, diagnostics = read_background(source), []
    for number, patch in enumerate(patches):
        if patch.digests is not None:
            strictness = bool(verify) if number < len(chosen) or not verify else None
            diagnostics += verify_digests(background, patch.digests, verify=strictness)
    return patched_analysis(background, patches, data, measurement), diagnostics


def model_of(
    analysis: Analysis, diagnostics: Iterable[Diagnostic], *, poi: str | None, clip: bool
) -> Model:
    """The model of an analysis, with the `diagnostics` that all its results carry."""
    with blaming(analysis.label):
        pdf = analysis.pdf
        if pdf is None and not _reads_as_pyhf_does():
            pdf = _build(analysis.spec)
        specification = specify(analysis.spec, pdf and pdf.config)
        checks.check_parameters(specification)
        space, n_bins = specification.space(), specification.n_bins()
        auxdata = [value for each in specification.parameters.values() for value in each.auxdata]
        theory = _theory_of(specification, space, pdf)
        checks.check_rates(specification, theory.predict(space.start[None])[0])
        measured = with_auxiliary_data(analysis.data, sum(n_bins.values()), auxdata)
        checks.check_data(specification, measured)
        counts = np.split(measured, np.cumsum([*n_bins.values()]))
        inputs = InputFunction([*map(Poisson, n_bins, counts), *theory.terms])
        name = space.sole_element((analysis.poi if poi is None else poi) or "") or None
        if poi and name:
            space.index(name)
        theory = theory.clipped() if clip else theory
    model = assemble(theory, space, inputs, measured, poi=name, name=analysis.label)
    standing = tuple(diagnostics)
    for diagnostic in (*theory.diagnostics, *(each for each in standing if each.is_serious)):
        warn(diagnostic.message)
    return model._with(_diagnostics=standing)


def _theory_of(specification: Specification, space: ParameterSpace, pdf: Any) -> PyhfTheory:
    """The compiled theory, unless it is seen to differ from a built model; then pyhf's own."""
    parts = space.names, list(specification.constraints()), contents_of(specification)
    if pdf is None:
        return KernelTheory(tabulate(specification, DEFAULT_SETTINGS), *parts, DEFAULT_SETTINGS)
    own = PyhfTheory(PyhfRates.of(pdf), *parts)
    if (settings := settings_of(pdf)) is None:
        return own
    fast = KernelTheory(tabulate(specification, settings), *parts, settings)
    offsets = np.random.default_rng(0).normal(size=(2, len(space.names)))
    probes = np.where(space.lower < 0, space.start + offsets, (space.start + 0.1) * 1.2**offsets)
    expected = own.predict(probes)
    tolerance = 1e-5 * np.nan_to_num(np.abs(expected).max(axis=0))  # pyhf may use single precision
    agree = np.isclose(fast.predict(probes), expected, rtol=0, atol=tolerance, equal_nan=True)
    return fast if agree.all() else own


def _build(spec: dict[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):  # overflows are reported afterwards, with their bin
            return pyhf.Model(spec, poi_name=None, validate=False)
    except Exception as error:  # pyhf's exceptions have no common base
        reason = f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(
            f"pyhf cannot build the model ({reason}). Look for extreme yields or uncertainties."
        ) from error


@cache
def _reads_as_pyhf_does() -> bool:
    """Whether the installed pyhf makes of a trial workspace what `specify` and the kernel do.

    If not, as after a change of its defaults, every workspace is built by pyhf first.
    """
    spec = _trial_spec()
    pdf = _build(spec)
    ours, theirs = specify(spec), specify(spec, pdf.config)

    def numbers(specification: Specification) -> list[float]:
        sets = specification.parameters.values()
        return [number for each in sets for part in each[1:] for number in np.ravel(part)]

    return (
        ours.space().names == theirs.space().names
        and len(numbers(ours)) == len(numbers(theirs))
        and np.allclose(numbers(ours), numbers(theirs), rtol=1e-12, atol=0)
        and settings_of(pdf) == DEFAULT_SETTINGS
        and _theory_of(ours, ours.space(), pdf).is_regular
    )


def _trial_spec() -> dict[str, Any]:
    """Every type of modifier, shared and not, on yields of both signs, with nothing in order."""

    def sample(name: str, data: list[float], **modifiers: tuple[str, Any]) -> dict[str, Any]:
        listed = [{"type": k, "name": key, "data": value} for k, (key, value) in modifiers.items()]
        return {"name": name, "data": data, "modifiers": listed}

    def channel(name: str) -> dict[str, Any]:
        norm, errors = {"lo": 0.8, "hi": 1.1}, [0.5, 1.0, 0.0]
        shape = {"lo_data": [3.0, -2.5, 1.0], "hi_data": [6.0, -1.0, 3.0]}
        shared: dict[str, Any] = {"staterror": ("mc", errors), "shapefactor": ("free", None)}
        samples = [
            sample("z", [4, -2, 2], histosys=("both", shape), normsys=("both", norm), **shared),
            sample("y", [5, 1, 3], staterror=("mc", errors), normsys=(f"a{name}", norm)),
            sample("x", [3, -1, 2], shapesys=(name, errors), normsys=(f"b{name}", norm)),
            sample("w", [1, 2, 3], normfactor=("mu", None), lumi=("lumi", None)),
        ]
        return {"name": name, "samples": samples}

    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [0.1], "inits": [1], "bounds": [[0, 2]]}
    return {"channels": [channel("SR"), channel("CR")], "parameters": [lumi]}
