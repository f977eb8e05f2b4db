import json

import numpy as np
import pyhf
import pytest

import pyhf_pvalues as pv
from pyhf_pvalues._fitting.audit import audit
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.lockstep import Landscape


def test_a_missed_valley_becomes_a_start():
    inputs = [pv.Gaussian("square", 4, 0.5), pv.Gaussian("itself", 0, 2)]
    model, three = pv.Model(lambda a: [a**2, a], {"a": -2}, inputs), np.array([3.0])
    fitter = Fitter(Landscape(model._theory, model._inputs, -three, three, three), -three)
    toys, shares = np.column_stack([np.full(50, 4.0), np.linspace(0.5, 2, 50)]), np.full(50, 0.02)

    wrong_side = fitter.minimise(toys, Starts(np.array([[-2.0]])))
    starts, bias = audit(fitter, toys, wrong_side, shares, 0.003)
    assert starts.ravel() == pytest.approx([2], abs=0.05)
    assert bias < 1e-6
    right_side = fitter.minimise(toys, Starts(starts))
    assert not len(audit(fitter, toys, right_side, shares, 0.003).starts)


def test_local_minima_do_not_raise_the_p_of_a_real_search(shared, tmp_path):
    """The answer takes the best of 30 random starts for each fit. One start gives 7e-7."""
    folder = shared / "workspaces"
    signals = pyhf.PatchSet(json.loads((folder / "atlas_3L_eRJR.patchset.json").read_text()))
    model = pv.from_pyhf(folder / "atlas_3L_eRJR.json", patches=signals.patches[:1])
    model = model.bound({model.poi: (0, 1000)})
    model = model.observe(CRISR_cuts=[483], CRlow_cuts=[445], SRISR_cuts=[56], SRlow_cuts=[67])
    options = {"rtol": 0.03, "seed": 1, "workers": 1}
    result = pv.discovery(model, **options, save=tmp_path / "run")
    assert abs(result.p - 4.82e-7) < 3 * np.hypot(result.p_error, 0.08e-7)

    # The starts that the pilot has found are kept for a longer run.
    finer = pv.discovery(model, **options | {"rtol": 0.015}, save=tmp_path / "run")
    assert finer.n_toys > result.n_toys
    assert abs(finer.p - 4.82e-7) < 3 * np.hypot(finer.p_error, 0.08e-7)
