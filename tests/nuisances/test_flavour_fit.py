"""The model of the flavour example. Its toy tests take a minute, and are left to the script."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import pyhf_pvalues as pv


def test_it_has_twelve_parameters_two_solutions_and_a_prediction():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "flavour_fit.py"))
    model, rate = example["model"], example["tauonic_rate"]
    first, mirror = (pv.fit(model.bound(phase=each)) for each in [(-0.6, 0.7), (0.7, 2)])
    best = first.parameters
    beta = np.arctan2(best["eta"], 1 - best["rho"])
    assert len(best) == 12
    assert mirror.deviance == pytest.approx(first.deviance, abs=1e-5)
    assert mirror.parameters["phase"] == pytest.approx(np.pi - 4 * beta - best["phase"], abs=0.01)
    predicted = pv.fit(model.with_poi("rate", rate)).parameters["rate"]
    right = rate(best["A"], best["rho"], best["eta"], best["f_B"])
    assert predicted == pytest.approx(right, rel=0.01)
