"""Expected and global significances, against Poisson sums and Gaussian closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyhf_pvalues as pv

RUN = {"seed": 1, "workers": 1, "rtol": 0.05}


def gaussian(theory, *values):
    inputs = [pv.Gaussian(f"x{at}", value, 1.0) for at, value in enumerate(values)]
    return pv.Model(theory, {"mu": pv.Parameter(1.0, (0, 50))}, inputs, poi="mu")


def q0(n, b):
    return np.where(n > b, 2 * (stats.poisson.logpmf(n, n) - stats.poisson.logpmf(n, b)), 0)


@pytest.mark.parametrize(("signal", "background"), [(5.0, 0.5), (2.0, 3.2)])
def test_the_expected_significance_of_a_count(counting, signal, background):
    result = pv.expected_significance(counting([signal], [background], [0]), **RUN)
    n = stats.poisson.ppf(stats.norm.cdf(np.arange(-2, 3)), signal + background)
    right = np.where(n > background, stats.norm.isf(stats.poisson.sf(n - 1, background)), 0)
    assert result.precise
    assert np.all(np.abs(result.expected - right) <= 4 * np.array(result.expected_error))
    assert result.expected_asymptotic[2] ** 2 == pytest.approx(
        2 * ((signal + background) * np.log1p(signal / background) - signal)
    )


def test_the_expected_significance_of_a_gaussian_saves_and_merges(tmp_path):
    model = gaussian(lambda mu: [mu], 0.0)
    runs = [
        pv.expected_significance(model, 6, **RUN | {"seed": s}, save=tmp_path / str(s))
        for s in (1, 2)
    ]
    merged = pv.merge(tmp_path / "1", tmp_path / "2")
    assert merged.expected_asymptotic == pytest.approx([4, 5, 6, 7, 8])
    assert np.all(
        np.abs(np.subtract(merged.expected, range(4, 9))) < 4 * np.array(merged.expected_error)
    )
    assert merged.expected_error[2] < min(each.expected_error[2] for each in runs)
    pv.plot.result(merged, Figure().add_subplot())


def test_the_best_of_several_counts(counting):
    backgrounds, observed = [0.5, 2.0, 6.0], [1, 13, 7]
    models = {
        f"s{i}": counting(list(5 * row), backgrounds, observed) for i, row in enumerate(np.eye(3))
    }
    result, n = pv.global_discovery(models, **RUN), np.arange(80)
    tails = [stats.poisson.pmf(n, b)[q0(n, b) > q0(13, 2.0) - 1e-6].sum() for b in backgrounds]
    assert (result.best, result.precise) == ("s1", True)
    assert result.p == pytest.approx(sum(tails), abs=4 * result.p_error)
    assert result.local.p == pytest.approx(tails[1], abs=4 * result.local.p_error)
    assert result.trials_factor == pytest.approx(result.p / result.local.p)


def test_overlapping_signals_at_five_sigma_save_and_merge(tmp_path):
    """q0 is the square of the larger of two unit normals with a correlation of 0.8."""
    models = {
        "a": gaussian(lambda mu: [mu, 0 * mu], 5.0, 0.0),
        "b": gaussian(lambda mu: [0.8 * mu, 0.6 * mu], 5.0, 0.0),
    }
    for seed in (1, 2):
        pv.global_discovery(models, **RUN | {"seed": seed}, save=tmp_path / str(seed))
    result, x = pv.merge(tmp_path / "1", tmp_path / "2"), np.linspace(-5, 5, 4001)
    only_b = np.trapezoid(stats.norm.pdf(x) * stats.norm.sf((5 - 0.8 * x) / 0.6), x)
    assert result.p == pytest.approx(stats.norm.sf(5) + only_b, abs=4 * result.p_error)
    assert isinstance(result, pv.PValue)
    assert "trials factor" in repr(result)


def test_a_signals_own_uncertainty_changes_nothing_in_a_count(counting):
    def own(name):
        return [{"name": name, "type": "normsys", "data": {"lo": 0.8, "hi": 1.2}}]

    models = {
        "first": counting([5.0, 0.0], [2.0, 2.0], [9, 1], own("z")),
        "second": counting([0.0, 5.0], [2.0, 2.0], [9, 1], own("a")),
    }
    result = pv.global_discovery(models, **RUN)
    assert result.p == pytest.approx(1 - stats.poisson.cdf(8, 2) ** 2, abs=4 * result.p_error)


def test_signals_must_share_their_data_and_background(counting):
    first = counting([5.0], [2.0], [9])
    uncertain = [{"name": "rate", "type": "normsys", "data": {"lo": 0.8, "hi": 1.2}}]
    others = {
        "observed data": counting([3.0], [2.0], [8]),
        "one background": counting([3.0], [2.5], [9]),
        "background-only model": counting([3.0], [2.0], [9], (), uncertain),
    }
    for said, other in others.items():
        with pytest.raises(pv.PValueError, match=f"'other'.*{said}"):
            pv.global_discovery({"first": first, "other": other}, **RUN)
