"""What the plots draw is read back from their axes, and compared with closed forms."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import special, stats

import pyhf_pvalues as pv
from pyhf_pvalues import plot
from pyhf_pvalues._sampling.estimator import Toys

RUN = {"seed": 1, "workers": 1}


def gaussian(value):
    mu = pv.Parameter(1, (0, 100))
    return pv.Model(lambda mu: [mu], {"mu": mu}, [pv.Gaussian("x", value, 1)], poi="mu")


@pytest.fixture(scope="module")
def results():
    return {
        "discovery": pv.discovery(gaussian(4), **RUN),
        "exclusion": pv.exclusion(gaussian(0.5), 3, rtol=0.02, **RUN),
        "limit": pv.upper_limit(gaussian(0.5), rtol=0.02, **RUN),
        "interval": pv.interval(gaussian(4), rtol=0.02, **RUN),
    }


def drawn(function, result):
    """The axes, rendered, since matplotlib finds faults only then."""
    ax = Figure().add_subplot()
    assert function(result, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def curve(ax, label):
    [line] = [line for line in ax.lines if line.get_label() == label]
    x, y = line.get_xydata().T
    assert np.isfinite(y).any()
    return x[np.isfinite(y)], y[np.isfinite(y)]


def bins(ax, label):
    """The lower edges, upper edges and heights."""
    x, y = curve(ax, label)
    return x[::2], x[1::2], y[::2]


def test_the_distribution_of_q0_is_half_a_chi_square(results):
    ax = drawn(plot.distribution, results["discovery"])
    lower, upper, heights = bins(ax, "Toys")
    exact = np.where(lower == 0, 1, stats.norm.sf(lower**0.5)) - stats.norm.sf(upper**0.5)
    assert ax.get_yscale() == "log"
    assert np.median(np.abs(heights / exact - 1)) < 0.2
    assert heights[lower > 15.99].sum() == pytest.approx(stats.norm.sf(4), rel=0.05)
    centres, formula = curve(ax, "Asymptotic")
    assert np.interp((lower + upper) / 2, centres, formula) == pytest.approx(exact)


def test_an_exclusion_shows_both_hypotheses(results):
    ax = drawn(plot.distribution, results["exclusion"])
    for label, exact in (("with signal", stats.norm.sf(2.5)), ("background", stats.norm.cdf(0.5))):
        lower, _, heights = bins(ax, f"Toys, {label}")
        assert heights[lower > 6.24].sum() == pytest.approx(exact, rel=0.1)
        centres, formula = curve(ax, f"Asymptotic, {label}")
        assert formula[centres > 6.25].sum() == pytest.approx(exact, rel=0.02)


def test_the_significance_is_the_root_of_q0(results):
    ax = drawn(plot.significance, results["discovery"])
    q0, sigmas = curve(ax, "Toys")
    assert sigmas[q0 > 15] == pytest.approx(np.sqrt(q0[q0 > 15]), abs=0.1)
    q0, sigmas = curve(ax, "Asymptotic")
    assert sigmas == pytest.approx(np.sqrt(q0))


def test_a_tail_below_the_smallest_float_is_drawn_by_its_exponent():
    result = pv.discovery(gaussian(45), rtol=0.05, **RUN)
    lower, _, exponents = bins(drawn(plot.distribution, result), "Toys")
    exact = special.log_ndtr(-45) / np.log(10)
    assert exponents[lower > 2024].max() == pytest.approx(exact, abs=0.1)
    assert curve(drawn(plot.significance, result), "Toys")[1].max() == pytest.approx(45, abs=0.5)


def test_the_scan_of_a_limit(results):
    mu, cls = curve(drawn(plot.scan, results["limit"]), "Observed, toys")
    exact = stats.norm.sf(mu - 0.5) / stats.norm.cdf(0.5)
    assert cls[mu > 0.5] == pytest.approx(exact[mu > 0.5], rel=0.2, abs=0.005)


def test_the_scan_of_an_interval(results):
    mu, p = curve(drawn(plot.scan, results["interval"]), "Observed, toys")
    assert p == pytest.approx(2 * stats.norm.sf(np.abs(mu - 4)), abs=0.05)


@pytest.mark.parametrize(
    ("function", "kind", "emptied"),
    [
        (plot.distribution, "discovery", {"toys": Toys()}),
        (plot.significance, "discovery", {"toys": Toys()}),
        (plot.distribution, "exclusion", {"toys": {"signal": Toys(), "background": Toys()}}),
        (plot.scan, "limit", {"scan": ()}),
        (plot.scan, "interval", {"scan": ()}),
    ],
)
def test_a_run_that_was_stopped_before_its_first_toy(results, function, kind, emptied):
    [text] = drawn(function, replace(results[kind], **emptied)).texts
    assert text.get_text() == "No toys were run."


@pytest.mark.parametrize(
    ("function", "kind"), [(plot.distribution, "exclusion"), (plot.scan, "limit")]
)
def test_names_are_not_formulae(results, function, kind):
    ax = drawn(function, replace(results[kind], poi="$\\nonsense{$\x1b"))
    assert "nonsense" in ax.get_xlabel()


def test_without_axes_a_figure_is_made(results):
    pyplot.switch_backend("agg")
    ax = plot.scan(results["limit"])
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("function", "kind", "remedy"),
    [
        (plot.scan, "discovery", "Use plot.distribution"),
        (plot.distribution, "interval", "Use plot.scan"),
        (plot.significance, "exclusion", "Use plot.distribution"),
    ],
)
def test_the_wrong_type_names_the_right_function(results, function, kind, remedy):
    with pytest.raises(ValueError, match=remedy):
        function(results[kind])
