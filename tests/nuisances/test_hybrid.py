"""Hybrid p-values, against sums over the priors."""

import numpy as np
import pyhf
import pytest
from scipy import stats

import pyhf_pvalues as pv
from pyhf_pvalues._model.counts import poisson_quantile
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.toys import measured_at
from validation.problems.nuisances import OnOff

HYBRID = {"rtol": 0.03, "seed": 1, "workers": 1, "progress": False, "nuisances": "hybrid"}
INPUTS = [pv.Gaussian(name, 1, 1) for name in "xyz"]


def agrees(result, right):
    return result.precise and abs(result.p - right) < 3.5 * result.p_error


@pytest.mark.parametrize("counts", [OnOff(14, 3, 2.0), OnOff(3, 0, 100.0, (0, 25))])
def test_a_count_constrains_by_its_gamma_posterior(counts):
    assert agrees(pv.discovery(counts.model, **HYBRID), counts.hybrid)


def test_a_workspace_gives_the_binomial_tail():
    """Cousins, Linnemann and Tucker (arXiv:physics/0702156): the gamma prior gives Z_Bi."""
    on, off, exposure = 21, 16, 4.0
    pdf = pyhf.simplemodels.uncorrelated_background([5.0], [off / exposure], [off**0.5 / exposure])
    result = pv.discovery(pv.from_pyhf(pdf, [on]), **HYBRID)
    assert agrees(result, stats.binom.sf(on - 1, on + off, 1 / (1 + exposure)))


def test_a_gaussian_prior_is_cut_to_the_range():
    model = pv.Model(
        lambda s, b: {"n": s + b, "sideband": -2 * b},
        {"s": pv.Parameter(1, (0, 100)), "b": pv.Parameter(2, (1, 4))},
        [pv.Poisson("n", 17), pv.Gaussian("sideband", -4, 3)],
        poi="s",
    )
    b = np.linspace(1, 4, 20_001)
    right = np.average(stats.poisson.sf(16, b), weights=stats.norm.pdf(b, 2, 1.5))
    assert agrees(pv.discovery(model, **HYBRID), right)
    # Only the count that does not answer to the signal is a constraint, also where s is fixed.
    assert pv.goodness_of_fit(OnOff(14, 3, 2.0).model.fix(s=0), **HYBRID).precise
    with pytest.raises(ValueError, match="draws 'b'"):
        pv.discovery(model, generate_at={"b": 2}, **HYBRID)


def test_two_constraints_of_one_parameter_are_refused():
    model = pv.Model(lambda s, b: [s + b, b, b], {"s": 1.0, "b": 1.0}, INPUTS, poi="s")
    with pytest.raises(ValueError, match="Both 'y' and 'z'"):
        pv.discovery(model, **HYBRID)


def test_a_theory_without_a_constraint_says_so():
    model = pv.Model(lambda s, b: [s + b, b + 1], {"s": 1.0, "b": 1.0}, INPUTS[:2], poi="s")
    result = pv.discovery(model.observe(x=4), **HYBRID)
    assert agrees(result, stats.norm.sf(4 / 2**0.5))
    assert [each.code for each in result.diagnostics] == ["nothing-to-draw"]


def test_counts_with_rates_of_their_own_are_the_same_quantiles():
    rng = np.random.default_rng(0)
    rates, y = 10 ** rng.uniform(-6, 3, (400, 1)), 4 * rng.normal(size=(400, 1))
    counts = measured_at(InputFunction([pv.Poisson("n", 0)]), rates, y)
    assert np.array_equal(counts, poisson_quantile(rates, y))
