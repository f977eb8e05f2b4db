"""Theories that JAX compiles, in its default single precision."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pyhf_pvalues as pv

X = np.linspace(0, 1, 6, dtype=np.float32)


def line(sigma, traced):
    @jax.jit
    def compiled(offset, slope):
        traced.append(jnp.shape(offset))
        return jnp.exp(jnp.float32(offset))[..., None] + jnp.float32(slope)[..., None] * X

    data = 100 + 5 * sigma * X.astype(float)
    return pv.Model(
        lambda offset, slope: {"y": np.array(compiled(offset, slope), dtype=float)},
        {"offset": 4.0, "slope": 0.0},
        [pv.Gaussian("y", data, sigma)],
    )


@pytest.mark.parametrize(("sigma", "is_noisy"), [(1.0, False), (3e-3, True)])
def test_it_is_traced_a_few_times_and_its_noise_is_told_where_it_matters(sigma, is_noisy):
    traced = []
    model = line(sigma, traced)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pv.PValueWarning)
        result = pv.compare(model.fix(slope=0), model, seed=1, workers=1, rtol=0.05)
    assert len(traced) <= 6
    assert abs(result.p - stats.chi2.sf(25 * 6 * X.var(), 1)) < 4 * result.p_error
    assert ("noisy-theory" in [each.code for each in result.diagnostics]) == is_noisy
