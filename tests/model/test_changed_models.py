"""Models with channels left out, blinded, scaled, or given Asimov data."""

import struct

import cloudpickle
import numpy as np
import pyhf
import pytest

from pyhf_pvalues._errors import InputError, PValueWarning
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._inference.fingerprint import fingerprint
from pyhf_pvalues._model.inputs import CorrelatedGaussian, Gaussian
from pyhf_pvalues._model.model import Model
from tests.histfactory import generated
from tests.histfactory.documents import MU, histosys, modifier, normsys, sample, workspace

NORM = modifier("norm", "normfactor")


def search(count=9.0, size=1.0):
    shape = histosys("shape", [2 * size], [5 * size])
    top = sample("top", [4 * size], NORM, shape, modifier("stat", "staterror", [size]))
    return workspace(
        SR=([count * size], sample("s", [3 * size], MU, normsys("theory", 0.8, 1.3)), top),
        CR=([60 * size], sample("top", [40 * size], NORM, modifier("stat", "staterror", [size]))),
    )


def theory(y=2.0):
    inputs = [Gaussian("x", 1.5, 1.0), CorrelatedGaussian(["y", "z"], [y, 3], [[4, 1], [1, 9]])]
    return Model(lambda s, b, c: [b, s + b + c, 2 * b], {"s": 1, "b": 1, "c": 0}, inputs, poi="s")


@pytest.mark.parametrize("channel", ["c0", "c1", "c2"])
def test_leaving_a_channel_out_is_pruning_it(channel):
    pdf, model, data = generated.build(generated.Recipe(4, (2, 3, 1), 5.0))
    kept = [each for each in pdf.spec["channels"] if each["name"] != channel]
    counts = np.delete(data[: pdf.config.nmaindata], pdf.config.channel_slices[channel])
    pruned = from_pyhf(pyhf.Model(pdf.spec | {"channels": kept}, validate=False), counts)
    part = from_pyhf(pdf, data[: pdf.config.nmaindata]).without(channel)
    assert part.parameters == pruned.parameters
    point = {name: each.start + 0.3 for name, each in pruned.parameters.items()}
    assert part.deviance(point) == pytest.approx(pruned.deviance(point), rel=1e-12)
    assert model.without() is model


def test_a_shared_staterror_keeps_the_names_of_its_bins():
    model = from_pyhf(search())
    assert list(model.without("S*").parameters) == ["norm", "stat[0]"]
    assert model.without("CR").predict({"stat[1]": 2})["SR"] == [11]
    for patterns, message in [(["*"], "no channel or input at all"), (["VR"], "named 'VR'")]:
        with pytest.raises(InputError, match=message):
            model.without(*patterns)


def test_a_theory_loses_the_parameters_that_only_those_inputs_use():
    part = theory().without("y")
    assert list(part.parameters) == ["b"]
    assert part.deviance(b=3) == pytest.approx(1.5**2 + 3**2 / 9)
    assert generated.fit(part).point == pytest.approx([1.5])


@pytest.mark.parametrize("make", [lambda x: from_pyhf(search(x)), theory])
def test_blinded_and_asimov_models_hold_nothing_of_the_data(make):
    secret = 12345.678
    pattern = "SR" if "SR" in make(1.0).predict() else "y"
    for change in (lambda m: m.blind(pattern), Model.blind, Model.asimov):
        first, second = change(make(secret)), change(make(0.0))
        assert fingerprint([first], 0) == fingerprint([second], 0)
        assert [each.code for each in first._diagnose(first._space.start[None])] == ["blinded"]
        stored = cloudpickle.dumps(first)
        assert struct.pack("<d", secret) not in stored
        assert struct.pack(">d", secret) not in stored


def test_blinded_counts_are_the_background_that_the_other_channels_give():
    model = from_pyhf(search()).observe(shape=0.5)
    shifted = model.predict(mu=0, shape=0.5)["SR"][0]
    assert model.blind("SR")._measured[:2] == pytest.approx([60, 1.5 * shifted])
    assert model.blind()._measured.tolist() == [40, 4, *model._measured[2:]]


def test_asimov_data_are_fitted_exactly():
    model = from_pyhf(search()).asimov(mu=2, shape=-0.7)
    best = generated.fit(model)
    assert best.deviance == pytest.approx(0, abs=1e-9)
    assert best.point == pytest.approx(model._space.point({"mu": 2, "shape": -0.7}), abs=1e-4)


def test_scaling_is_writing_the_workspace_at_that_luminosity():
    scaled, written = from_pyhf(search()).scale(2.5), from_pyhf(search(size=2.5))
    assert fingerprint([scaled], 0) == fingerprint([written], 0)
    with pytest.raises(InputError, match="Only a workspace"):
        theory().scale(2)


def test_a_model_that_runs_through_pyhf_can_be_cut_and_scaled():
    class Doubled(pyhf.Model):
        def expected_actualdata(self, pars):
            return 2 * super().expected_actualdata(pars)

    with pytest.warns(PValueWarning, match="pyhf's own"):
        model = from_pyhf(Doubled({"channels": search()["channels"]}), [60, 9])
    assert model.without("SR").scale(3).predict(norm=0.5)["CR"] == [120]


def test_patterns_fix_what_no_name_does():
    model = from_pyhf(search())
    fixed = model.fix({"s*": 1, "*eory": 0})
    assert [name for name, each in fixed.parameters.items() if len(set(each.bounds)) == 2] == [
        "norm",
        "mu",
    ]
    with pytest.raises(InputError, match="no parameter named 'x\\*'"):
        model.fix({"x*": 0})
    assert model.with_poi("norm", bounds=(0, 3)).parameters["norm"].bounds == (0, 3)


def test_constraints_of_fixed_parameters_stay_only_where_they_tell_models_apart():
    free = from_pyhf(search())
    off, pulled, lacking = free.fix(theory=0), free.fix(theory=1), free.without("SR")

    def stays(model, *others):
        return "theory" in model._without_placeholders(*others).predict()

    assert not any([stays(off), stays(pulled), stays(pulled, pulled), stays(off, lacking)])
    assert all([stays(free), stays(off, free), stays(off, pulled), stays(pulled, lacking)])
