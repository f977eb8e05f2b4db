import pytest

from pyhf_pvalues._fitting.global_fit import prepare, search


@pytest.fixture
def best_fit():
    """The search on a model's own data."""

    def best_fit(model, minimizer=None):
        fitter, starts = prepare(model, minimizer)
        return search(fitter, model._measured, starts)

    return best_fit


@pytest.fixture
def fit_toys():
    """Fits of toys, from the starts that the model's own data suggest. All must converge."""

    def fit_toys(model, toys, minimizer=None):
        fitter, starts = prepare(model, minimizer)
        minima = fitter.minimise(toys, search(fitter, model._measured, starts).starts)
        assert minima.converged.all()
        return minima

    return fit_toys
