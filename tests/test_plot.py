"""What the plots draw is read back from their axes, and compared with closed forms."""

import io
import re
from dataclasses import replace

import mplhep
import numpy as np
import pytest
from matplotlib import pyplot, rcParams, style
from matplotlib.figure import Figure
from scipy import special, stats

import pyhf_pvalues as pv
from pyhf_pvalues import plot
from pyhf_pvalues._report.canvas import typeset
from pyhf_pvalues._sampling.estimator import Toys

RUN = {"seed": 1, "workers": 1}

PLANE = pv.Model(
    lambda a, b: [a, b], {"a": 0, "b": 0}, [pv.Gaussian("x", 0, 1), pv.Gaussian("y", 0, 1)]
)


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
        "curve": pv.region(gaussian(4), {"mu": np.linspace(1, 7, 13)}, rtol=0.1, **RUN),
        "region": pv.region(PLANE, dict.fromkeys("ab", np.linspace(-3, 3, 9)), rtol=0.2, **RUN),
        "reach": pv.expected_significance(gaussian(0), 3, rtol=0.1, **RUN),
        "coverage": pv.coverage(gaussian(0), {"mu": 5}, rtol=0.1, **RUN),
        "line": pv.exclusion_grid({x: gaussian(x) for x in (0.5, -1, 0)}, **RUN),
        "limits": pv.exclusion_grid({x: gaussian(x) for x in (2, 1)}, limits=True, **RUN),
        "names": pv.exclusion_grid({"low": gaussian(0), "high": gaussian(1)}, **RUN),
    }


def drawn(function, result):
    """The axes, rendered, since matplotlib finds faults only then."""
    ax = Figure().add_subplot()
    assert function(result, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def curve(ax, label):
    [line] = [line for line in ax.lines if line.get_label().partition(":")[0] == label]
    x, y = line.get_xydata().T
    assert np.isfinite(y).any()
    return x[np.isfinite(y)], y[np.isfinite(y)]


def legend(ax):
    return "\n".join(text.get_text() for text in [ax.legend_.get_title(), *ax.legend_.texts])


def bins(ax, label):
    """The lower edges, upper edges and heights."""
    x, y = curve(ax, label)
    return x[::2], x[1::2], y[::2]


@pytest.mark.slow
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


def test_a_limit_shows_the_range_that_matters_and_the_asymptotic_expectation(results):
    ax = drawn(plot.scan, results["limit"])
    assert 3.73 < ax.get_xlim()[1] < 5  # the +2σ limit, and far from the range's end at 100
    mu, cls = curve(ax, "Expected, asymptotic")
    assert cls == pytest.approx(2 * stats.norm.sf(mu), rel=0.05, abs=1e-4)


def test_an_interval_shows_each_piece():
    model = pv.Model(
        lambda a: [a**2], {"a": pv.Parameter(1, (-50, 50))}, [pv.Gaussian("x", 9, 1)], poi="a"
    )
    ax = drawn(plot.scan, pv.interval(model, rtol=0.05, **RUN))
    [boxes] = [each for each in ax.collections if each.get_label().startswith("Accepted")]
    ends = [box.get_extents().intervalx for box in boxes.get_paths()]
    assert np.ravel(ends) == pytest.approx(np.sqrt([10, 8, 8, 10]) * [-1, -1, 1, 1], abs=0.05)
    assert ax.get_xlim()[1] < 10


def test_a_region_of_two_gaussians_is_a_circle(results):
    radii = np.hypot(*curve(drawn(plot.region, results["region"]), "68.27% CL, Wilks"))
    assert radii == pytest.approx(stats.chi2.ppf(0.6827, 2) ** 0.5, rel=0.05)


@pytest.mark.parametrize(
    ("function", "kind", "numbers"),
    [
        (plot.distribution, "discovery", r"Toys: \$p\$ = \(3\.\d+ ± 0\.0\d+\)\$\\times 10\^\{-5\}"),
        (plot.significance, "discovery", r"Toys: (3\.99|4\.00)\d* ± 0\.00\d"),
        (plot.distribution, "exclusion", r"= 0\.00[89]\d* ± 0\.000\d+, asymptotic 0\.00898"),
        (plot.scan, "limit", r"Observed, toys: 2\.\d+ ± 0\.0\d"),
        (plot.scan, "interval", r"Asymptotic: \[3, 5\]"),
        (plot.result, "reach", r"Toys: median [23]\.\d+ ± 0\.\d+"),
        (plot.result, "coverage", r"Plug-in: 0\.[67]\d+ ± 0\.0\d"),
        (plot.region, "curve", r"95\.45% CL: .*, asymptotic \[2, 6\]"),
    ],
)
def test_the_legend_carries_the_numbers(results, function, kind, numbers):
    assert re.search(numbers, legend(drawn(function, results[kind])))


def test_powers_and_signs_are_typeset():
    assert typeset("(-2.1 ± 0.4)e-7") == r"($-$2.1 ± 0.4)$\times 10^{-7}$"
    assert typeset("[-∞, 3]") == r"[$-\infty$, 3]"


def test_a_grid_along_one_coordinate_shows_its_limits_or_else_cls(results):
    x, cls = curve(drawn(plot.contour, results["line"]), "Observed, toys")
    assert list(x) == [-1, 0, 0.5]
    assert cls == pytest.approx(stats.norm.cdf(x - 1) / stats.norm.cdf(x), rel=0.2)
    x, limit = curve(drawn(plot.contour, results["limits"]), "Observed, toys")
    assert limit == pytest.approx(x + stats.norm.isf(0.05 * stats.norm.cdf(x)), rel=0.1)


@pytest.mark.parametrize(
    "kind",
    ["exclusion", "limit", "interval", "curve", "region", "reach", "coverage", "line", "names"],
)
def test_in_an_experiments_style_the_legend_fits_and_warns(results, kind):
    doubted = replace(results[kind], diagnostics=(pv.Diagnostic("goal-missed", "", True),))
    with style.context(mplhep.style.CMS):
        before = dict(rcParams)
        ax = drawn(plot.result, doubted)
        assert ax.bbox.containsx(ax.legend_.get_window_extent().x1)
        assert ax.xaxis.label.get_fontsize() == mplhep.style.CMS["font.size"]
        assert dict(rcParams) == before
    assert "NOT precise" in legend(ax)


def test_the_scan_of_an_interval(results):
    mu, p = curve(drawn(plot.scan, results["interval"]), "Toys")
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
