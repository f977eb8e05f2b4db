import math
import pickle

import cloudpickle
import numpy as np
import pytest

from pyhf_pvalues._errors import InputError
from pyhf_pvalues._formats.adapter import from_pyhf
from pyhf_pvalues._model.inputs import CorrelatedGaussian, Gaussian, Input, Poisson
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.parameters import Parameter

X = Gaussian("x", 3, 0.5, syst=0.4)


@pytest.fixture
def model():
    return Model(
        lambda a, b: {"x": a, "u": b, "v": a * b, "n": [a, a + b]},
        {"a": 1.0, "b": Parameter(0.0, bounds=(-2, 2))},
        [X, CorrelatedGaussian(["u", "v"], [1, 0], np.eye(2)), Poisson("n", [0, 1])],
        poi="a",
        name="example",
    )


def test_it_describes_itself(model):
    assert (model.name, model.poi) == ("example", "a")
    assert model.parameters == {
        "a": Parameter(1),
        "b": Parameter(0, (-2, 2)),
        "x_syst": Parameter(0, (-0.4, 0.4)),
    }
    assert repr(model) == "<Model 'example': 5 observables, 3 free parameters>"


def test_predictions_come_by_name_with_the_rfit_offset(model):
    predicted = model.predict({"a": 2, "b": 0}, b=0.5, x_syst=0.25)
    assert predicted.pop("n").tolist() == [2, 2.5]
    assert predicted == {"x": 2.25, "u": 0.5, "v": 1}


def test_the_deviance_is_counted_from_the_saturated_model(model):
    assert model.deviance() == pytest.approx(16 + 1 + 2)
    assert model.observe(model.predict(a=2.5, b=1)).deviance(a=2.5, b=1) == 0
    assert model.deviance(a=-1, b=2) == math.inf


def test_changes_make_new_models(model):
    assert model.fix({"a": 3}, b=1).predict()["v"] == 3
    assert model.fix(b=1).parameters["b"] == Parameter(1, (1, 1))
    assert model.fix(b=1).bound(b=(-5, 5)).parameters["b"] == Parameter(1, (-5, 5))
    assert model.bound(x_syst=(0.1, 0.9)).parameters["x_syst"] == Parameter(0.1, (0.1, 0.9))
    assert model.observe({"x": 1}, u=0).deviance() == pytest.approx(2)
    assert model.deviance() == pytest.approx(19)


def test_it_is_immutable(model):
    with pytest.raises(AttributeError, match="immutable"):
        model.poi = "b"
    values = np.array([1.0, 2.0])
    vector = Model(lambda a: [a, a], {"a": 1}, [Gaussian("v", values, 1)])
    values[:] = 0
    vector.predict()["v"][:] = 0
    assert vector.deviance() == 1


def test_it_survives_pickling(model):
    assert pickle.loads(cloudpickle.dumps(model.fix(b=1))).deviance() == model.deviance(b=1)


def test_each_observable_has_its_own_rfit_range():
    inputs = [
        Gaussian("g", [0, 0], 1, syst=[0, 2]),
        CorrelatedGaussian(["u", "v"], [0, 0], np.eye(2), syst=[3, 0]),
    ]
    model = Model(lambda: [0, 0, 0, 0], {}, inputs)
    assert model.parameters == {"g_syst[1]": Parameter(0, (-2, 2)), "u_syst": Parameter(0, (-3, 3))}
    assert model.deviance(g_syst=2, u_syst=3) == 13


def test_parameters_may_have_any_name():
    model = Model(lambda values, self: values + self, {"values": 1, "self": 2}, [X])
    assert model.fix(values=3).predict(self=4) == {"x": 7}


@pytest.fixture
def workspace_model():
    shift = {"name": "shift", "type": "normsys", "data": {"hi": 1.2, "lo": 0.8}}
    stat = {"name": "stat", "type": "staterror", "data": [1.0, 2.0]}
    strength = {"name": "mu", "type": "normfactor", "data": None}
    sample = {"name": "all", "data": [10.0, 10.0], "modifiers": [shift, stat, strength]}
    return from_pyhf(
        {
            "version": "1.0.0",
            "channels": [{"name": "region", "samples": [sample]}],
            "observations": [{"name": "region", "data": [12.0, 12.0]}],
            "measurements": [{"name": "main", "config": {"poi": "mu", "parameters": []}}],
        }
    )


def test_rfit_trades_constraint_terms_for_ranges(workspace_model):
    assert workspace_model.deviance(shift=1) == pytest.approx(1)
    flat = workspace_model.rfit("sh*", "stat[1]", width=2)
    assert flat.deviance(shift=1) == pytest.approx(0, abs=1e-12)
    assert flat.parameters["shift"].bounds == (-2, 2)
    assert flat.parameters["stat[1]"].bounds == pytest.approx((0.6, 1.4))
    assert flat.deviance(stat=1.2) == pytest.approx(4)
    assert flat.rfit("stat").deviance(stat=1.2) == pytest.approx(0, abs=1e-12)
    assert workspace_model.rfit("*", width=6).parameters["stat[1]"].bounds[0] >= 0
    with pytest.raises(InputError, match="Did you mean 'shift'"):
        workspace_model.rfit("shft")


class Nameless(Input):
    def __init__(self):
        pass

    deviance = from_normal = None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("workspace.json", {}, [X]), "use from_pyhf"),
        ((abs, ["a"], [X]), "mapping of its parameters"),
        ((abs, {1: 1}, [X]), "names of parameters must be strings"),
        ((abs, {"a": (0, 1)}, [X]), r"'a'.*Parameter\(start, bounds"),
        ((abs, {"a": math.nan}, [X]), "'a'.*finite"),
        ((abs, {"a": 1}, []), "list of measurements"),
        ((abs, {"a": 1}, {"x": (1, 1)}), "list of measurements"),
        ((abs, {"a": 1}, [X, CorrelatedGaussian(["x"], [0], [[1]])]), "2 inputs are named 'x'"),
        ((abs, {"a": 1}, [Nameless()]), r"super\(\).__init__"),
        ((abs, {"x_syst": 1}, [X]), "taken by an RFit range"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Model(*arguments)


def test_an_unknown_poi_is_refused():
    with pytest.raises(InputError, match="Did you mean 'mass'"):
        Model(lambda mass: mass, {"mass": 1}, [X], poi="Mass")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model.fix(x_sys=0), "Did you mean 'x_syst'"),
        (lambda model: model.fix("a"), "by name"),
        (lambda model: model.predict(c=0), "no parameter named 'c'"),
        (lambda model: model.bound(b=(1, -1)), "wrong way round"),
        (lambda model: model.observe(xx=0), "Did you mean 'x'"),
        (lambda model: model.observe(n=1), "must have 2"),
        (lambda model: model.observe(n=[1, -1]), "zero or positive"),
        (lambda model: model.observe(x=math.inf), "finite"),
        (lambda model: model.rfit("x"), "syst="),
        (lambda model: model.rfit(), "needs the names"),
        (lambda model: model.rfit(["x"]), "needs the names"),
        (lambda model: model.scan(0), "positive whole number"),
        (lambda model: model.scan(10**12), "at most"),
        (lambda model: model.fix(b=0, x_syst=0).scan(10), "two finite bounds"),
    ],
)
def test_a_bad_change_is_refused(model, change, message):
    with pytest.raises(InputError, match=message):
        change(model)
