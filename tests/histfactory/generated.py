"""Random workspaces that mix all modifiers, pyhf's answers for them, and shortcuts to ours."""

from typing import Any, NamedTuple

import numpy as np
import pyhf
from hypothesis import strategies as st
from scipy import optimize

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._fitting.global_fit import Optimum, prepare, search
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._model.model import Model

_LUMI = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.03], "inits": [1.0], "bounds": [[0.5, 1.5]]}


class Recipe(NamedTuple):
    seed: int
    n_bins: tuple[int, ...]
    """By channel."""
    level: float
    """A typical yield."""
    histosys: str = "code4p"
    normsys: str = "code4"
    clip_sample: float | None = None
    clip_bin: float | None = None
    n_fixed: int = 0


def recipes(*, clipping: bool) -> st.SearchStrategy[Recipe]:
    clips = st.sampled_from([None, 0.0, 0.5]) if clipping else st.none()
    return st.builds(
        Recipe,
        seed=st.integers(0, 2**32),
        n_bins=st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple),
        level=st.sampled_from([0.7, 5.0, 2000.0]),
        histosys=st.sampled_from(["code4p", "code0", "code2"]),
        normsys=st.sampled_from(["code4", "code1"]),
        clip_sample=clips,
        clip_bin=clips,
        n_fixed=st.integers(0, 2),
    )


def build(recipe: Recipe) -> tuple[Any, Model, Floats]:
    """The pyhf model, ours, and the toy that ours has as its data."""
    rng = np.random.default_rng(recipe.seed)
    channels = [_channel(f"c{i}", size, recipe.level, rng) for i, size in enumerate(recipe.n_bins)]
    fixed = [{"name": name, "fixed": True, "inits": [0.3]} for name in ("both", "shape0")]
    pdf = pyhf.Model(
        {"channels": channels, "parameters": [_LUMI, *fixed[: recipe.n_fixed]]},
        poi_name="mu",
        modifier_settings={
            "histosys": {"interpcode": recipe.histosys},
            "normsys": {"interpcode": recipe.normsys},
        },
        clip_sample_data=recipe.clip_sample,
        clip_bin_data=recipe.clip_bin,
        validate=False,
    )
    data = draw_data(pdf, rng)
    return pdf, from_pyhf(pdf, data), data


def draw_data(pdf: Any, rng: np.random.Generator) -> Floats:
    config = pdf.config
    parts = [rng.poisson(np.maximum(pdf.expected_actualdata(config.suggested_init()), 0))]
    for group in map(config.param_set, config.auxdata_order):
        is_normal = group.pdf_type == "normal"
        parts.append(
            rng.normal(group.auxdata, group.width()) if is_normal else rng.poisson(group.auxdata)
        )
    return np.concatenate(parts, dtype=float)


def draw_point(pdf: Any, rng: np.random.Generator, spread: float = 1.0) -> Floats:
    """Systematics on both sides of ±1, and positive factors."""
    start, lower = (
        np.array(pdf.config.suggested_init()),
        np.array(pdf.config.suggested_bounds())[:, 0],
    )
    offsets = spread * rng.normal(size=len(start))
    return np.where(lower < 0, start + offsets, (start + 0.01) * 1.1**offsets)


def fit(model: Model) -> Optimum:
    fitter, starts = prepare(model)
    return search(fitter, model._measured, starts)


def toys(model: Model, predicted: Floats, n_toys: int, seed: int = 0) -> Floats:
    y = np.random.default_rng(seed).normal(size=(n_toys, len(predicted)))
    return model._inputs.from_normal(predicted, y, np.zeros(len(predicted), bool))


def deviance(model: Model, point: Floats, data: Floats) -> float:
    return float(model._inputs.deviance(model._theory.predict(point[None]), data[None])[0])


def twice_nll(pdf: Any, point: Floats, data: Floats) -> float:
    with np.errstate(all="ignore"):
        return float(-2 * pdf.logpdf(point, data)[0])


def scipy_minimum(pdf: Any, model: Model, data: Floats, without: tuple[str, ...] = ()) -> Floats:
    """pyhf's likelihood, less the constraints of the systematics `without`, within our bounds."""
    start, lower, upper = np.array([(p.start, *p.bounds) for p in model.parameters.values()]).T
    sizes = [pdf.config.param_set(name).n_parameters for name in pdf.config.auxdata_order]
    columns = dict(
        zip(pdf.config.auxdata_order, pdf.config.nmaindata + np.cumsum([0, *sizes]), strict=False)
    )

    def objective(point: Floats) -> float:
        pulls = [point[pdf.config.par_slice(name)][0] - data[columns[name]] for name in without]
        value = twice_nll(pdf, point, data) - np.sum(np.square(pulls))
        return float(np.nan_to_num(value, nan=1e10, posinf=1e10))

    return optimize.minimize(
        objective, start, method="SLSQP", bounds=optimize.Bounds(lower, upper)
    ).x


def _channel(name: str, size: int, level: float, rng: np.random.Generator) -> dict[str, Any]:
    signal, first, second = level * rng.uniform(0.3, 2, (3, size))
    signal *= (rng.random(size) < 0.8) * 2 / np.sqrt(4 + level)
    own = {
        "signal": [_modifier("normfactor", "mu"), _modifier("lumi", "lumi")],
        "first": [
            _modifier("staterror", f"stat_{name}", list(0.1 * first)),
            _modifier("lumi", "lumi"),
            _histosys("both", first, rng),
            _normsys("both", rng),
            _histosys("shape0", first, rng),
        ],
        "second": [
            _modifier("shapesys", f"sys_{name}", list(second * rng.uniform(0.1, 0.6, size)))
            if name != "c1"
            else _modifier("shapefactor", "free_shape"),
            *[_modifier("normfactor", "scale")] * (name == "c2"),
        ],
    }
    samples = []
    for (sample, modifiers), data in zip(own.items(), (signal, first, second), strict=True):
        modifiers += [_histosys(f"shape{i}", data, rng) for i in (1, 2) if rng.random() < 0.5]
        modifiers += [_normsys(f"norm{i}", rng) for i in (1, 2) if rng.random() < 0.5]
        samples.append({"name": sample, "data": list(data), "modifiers": modifiers})
    return {"name": name, "samples": samples}


def _histosys(name: str, nominal: Floats, rng: np.random.Generator) -> dict[str, Any]:
    up = rng.normal(0, 0.07, len(nominal))
    down = -up * rng.uniform(0.6, 1.4, len(nominal))
    data = {"hi_data": list(nominal * (1 + up)), "lo_data": list(nominal * (1 + down))}
    return _modifier("histosys", name, data)


def _normsys(name: str, rng: np.random.Generator) -> dict[str, Any]:
    high, low = np.exp(rng.normal(0, 0.15) * np.array([1, -rng.uniform(0.6, 1.4)]))
    return _modifier("normsys", name, {"hi": high, "lo": low})


def _modifier(kind: str, name: str, data: Any = None) -> dict[str, Any]:
    return {"name": name, "type": kind, "data": data}
