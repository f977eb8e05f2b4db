import json
from dataclasses import replace

import numpy as np
import pyhf
import pytest

import pyhf_pvalues as pv
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._fitting.multistart import check_starts, may_have_local_minima
from tests.inference.known import least_on_grid, unit_errors


def fitter_of(theory, names, n_inputs, reach=3.0):
    model = pv.Model(theory, dict.fromkeys(names, 1.0), unit_errors(*np.zeros(n_inputs)))
    ones = np.ones(len(names))
    return Fitter(Landscape(model._theory, model._inputs, -reach * ones, reach * ones, ones), ones)


def test_a_missed_minimum_becomes_a_start():
    fitter = fitter_of(lambda a: [2 * a**2, a / 2], "a", 2)
    toys, weight = np.column_stack([np.full(50, 8.0), np.linspace(0.25, 1, 50)]), np.ones(50)
    starts, bias = check_starts(fitter, toys, weight, Starts(np.array([[-2.0]])), tolerance=0.003)
    assert starts.points.ravel() == pytest.approx([-2, 2], abs=0.05)
    assert not starts.dictionaries
    assert bias < 1e-6
    assert check_starts(fitter, toys, weight, starts, tolerance=0.003).starts is starts


def test_toys_without_weight_get_no_start():
    fitter, starts = fitter_of(lambda a: [2 * a**2, a / 2], "a", 2), Starts(np.array([[-2.0]]))
    toys = np.array([[8.0, 1.0], [8.0, -1.0]])
    assert check_starts(fitter, toys, np.array([0.0, 1.0]), starts, tolerance=1e-3).starts is starts


def test_many_missed_minima_become_a_dictionary():
    def helix(t):
        return [3 * np.sin(3 * t), 3 * np.cos(3 * t), t]

    fitter, rng = fitter_of(helix, "t", 3, reach=10.0), np.random.default_rng(1)
    toys, fresh = np.transpose(helix(rng.uniform(-9, 9, (200, 2)))) + rng.normal(size=(2, 200, 3))
    check = check_starts(fitter, toys, np.ones(200), Starts(np.zeros((1, 1))), tolerance=0.003)
    assert (len(check.starts.points), len(check.starts.dictionaries)) == (1, 1)
    least = least_on_grid(fresh, np.column_stack(helix(np.linspace(-10, 10, 20_001))))
    assert fitter.minimise(fresh, check.starts).deviance == pytest.approx(least, abs=1e-3)


def test_each_toy_keeps_its_own_value_of_a_held_parameter():
    fitter = fitter_of(lambda a, b: [2 * a**2, a / 2, b], "ab", 3)
    fitter = replace(fitter, landscape=replace(fitter.landscape, held=(1,)))
    toys, held = np.tile([8.0, 1.0, 0.0], (20, 1)), np.linspace(1, 2, 20)
    first, planned = np.column_stack([np.full(20, -2.0), held]), Starts(np.array([[-1.0, 0.0]]))
    starts, bias = check_starts(fitter, toys, np.ones(20), planned, first=first, tolerance=0.003)
    found = fitter.minimise(toys, starts, first)
    assert found.points == pytest.approx(np.column_stack([np.full(20, 2.0), held]), abs=1e-3)
    assert bias == 0


@pytest.mark.parametrize(
    ("theory", "is_linear"),
    [
        (lambda a, b: [a + b, 3 - 2 * b], True),
        (lambda a, b: [a * b, b], False),
        (lambda a, b: [abs(a), b], False),
        (lambda a, b: [a**3, b], False),
    ],
)
def test_only_a_linear_theory_is_spared_the_check(theory, is_linear):
    assert may_have_local_minima(fitter_of(theory, "ab", 2).landscape, np.zeros(2)) != is_linear


@pytest.mark.slow
def test_local_minima_do_not_raise_the_p_of_a_real_search(shared, tmp_path):
    """The answer takes the best of 30 random starts for each fit. One start gives 7e-7."""
    folder = shared / "workspaces"
    signals = pyhf.PatchSet(json.loads((folder / "atlas_3L_eRJR.patchset.json").read_text()))
    model = pv.from_pyhf(folder / "atlas_3L_eRJR.json", patches=signals.patches[:1])
    model = model.bound({model.poi: (0, 1000)})
    model = model.observe(CRISR_cuts=[483], CRlow_cuts=[445], SRISR_cuts=[56], SRlow_cuts=[67])
    options = {"rtol": 0.05, "seed": 1, "workers": 1}
    result = pv.discovery(model, **options, save=tmp_path / "run")
    assert abs(result.p - 4.82e-7) < 3 * np.hypot(result.p_error, 0.08e-7)

    # The starts that the pilot has found are kept for a longer run.
    options["rtol"] = result.relative_error / 1.3
    finer = pv.discovery(model, **options, save=tmp_path / "run")
    assert finer.n_toys > result.n_toys
    assert abs(finer.p - 4.82e-7) < 3 * np.hypot(finer.p_error, 0.08e-7)
