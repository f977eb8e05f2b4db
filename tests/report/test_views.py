import contextlib
import io
import math
from html.parser import HTMLParser

import pytest
from scipy import stats

from pyhf_pvalues import Diagnostic, Fit

LATE = Diagnostic("out-of-time", "Out of time.", True)

KINDS = ["p_value", "exclusion", "limit", "interval"]
NO_FORMULA = {"p_asymptotic": None, "significance_asymptotic": None, "dof": None}


def words(result):
    return " ".join(str(result).split())


def verdict(result):
    return " ".join(str(result).split("\n\n")[-1].split())


class Page(HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_a_p_value_stands_beside_the_formula_with_its_conventions(p_value):
    text = words(p_value())
    assert "p-value (5.12 ± 0.05)e-7 2.87e-7" in text
    sigmas, error = stats.norm.isf(5.123e-7), 5.123e-9 / stats.norm.pdf(stats.norm.isf(5.123e-7))
    assert f"significance {sigmas:.4f} ± {error:.4f} σ 5.000 σ" in text
    for fact in ("one-sided", "mu=0, gamma[0]=1.04", "not the largest", "12,345", "seed 7"):
        assert fact in text
    assert "theory call" not in text


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "1.8 times too small"),
        ({"log_p": stats.norm.logsf(5) - math.log(0.8)}, "20% too small"),
        ({}, "overstates the significance by 0.11σ. Do not use"),
        ({"log_p": stats.norm.logsf(5) - math.log(3)}, "3 times too large"),
        ({"log_p": stats.norm.logsf(5) + 0.02}, "agrees"),
        ({"log_p": stats.norm.logsf(5) + 0.04}, "only where so small a difference"),
        ({"diagnostics": (LATE,)}, "no verdict"),
        ({"is_upper_bound": True}, "no verdict"),
        (NO_FORMULA, "No asymptotic formula applies"),
    ],
)
def test_verdicts_on_p_values(p_value, changes, said):
    assert said in verdict(p_value(**changes))


def test_a_statistic_of_zero_is_explained(p_value):
    zero = dict.fromkeys(
        ["statistic", "threshold", "log_p", "relative_error", "significance_asymptotic"], 0.0
    )
    result = p_value(**zero, p_asymptotic=0.5)
    assert "p-value 1 0.5" in words(result)
    assert "gives 0.5 because it leaves out the toys that tie" in verdict(result)


def test_a_bound_is_shown_as_one(p_value):
    text = words(p_value(is_upper_bound=True, log_p=math.log(3e-4), relative_error=1.0))
    assert "p-value < 3e-4" in text
    assert "significance > 3.4 σ" in text


def test_a_p_value_below_the_smallest_float(p_value):
    log_p = math.log(2.5) - 500 * math.log(10)
    text = words(p_value(log_p=log_p, p_asymptotic=0.0, significance_asymptotic=40.0))
    assert "(2.500 ± 0.025)e-500 3.66e-350" in text  # Φ(−40) = 3.656e-350


def test_the_run_is_accounted_for(p_value):
    result = p_value(n_failed=1, n_calls=4321, _seeds=(7, 8), diagnostics=(LATE,))
    for fact in (
        "1 failed fit,",
        "4,321 theory calls",
        "seeds 7, 8",
        "NOT precise",
        "Out of time.",
    ):
        assert fact in words(result)


def test_exclusion(exclusion):
    assert "CLs 0.0500 ± 0.0005 0.02 " in words(exclusion())
    assert "Signal at mu=1, b=0.9" in words(exclusion())
    assert "2.5 times too small" in verdict(exclusion())
    assert "CLs < 0.05" in words(exclusion(is_upper_bound=True))
    assert "CLs < 1e-300" in words(exclusion(cls=0.0, cls_error=0.0))
    assert "tie at 0" in verdict(exclusion(statistic=0.0, cls=1.0, cls_error=0.0))


def test_limit(limit):
    assert "at 95% CL" in words(limit())
    assert "observed limit is too low by 0.9" in verdict(limit())
    assert "agree" in verdict(limit(limit_asymptotic=2.95))
    assert "too high" in verdict(limit(limit_asymptotic=math.inf))
    assert "observed above the range" in words(limit(limit=math.inf, limit_error=math.nan))
    assert "no verdict" in verdict(limit(limit=math.inf))


def test_interval(interval):
    assert "lower end 0 0 upper end 1.510 ± 0.010 1.5" in words(interval())
    assert "agree" in verdict(interval())
    assert "lower end is too high by 0.2" in verdict(interval(lower_asymptotic=0.2))


def test_fit():
    fit = Fit(model="line", parameters={"slope": 1.234567}, deviance=2.5, converged=False)
    assert "slope 1.2346" in words(fit)
    assert "did not converge" in verdict(fit)


@pytest.mark.parametrize("kind", KINDS)
def test_all_views_say_the_same(kind, request):
    result = request.getfixturevalue(kind)()
    assert repr(result) == str(result)
    assert "".join(Page(result).text.split()) == "".join(str(result).split())


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text(kind, request):
    name = "<img>[bold]$x$\x1b[2J\r\n\u202e\ud800"
    shown = r"<img>[bold]$x$\x1b[2J\r\n\u202e\ud800"
    result = request.getfixturevalue(kind)(
        model=name, diagnostics=(Diagnostic("blinded", name, False),)
    )
    assert str(result).count(shown) == Page(result).text.count(shown) == 2
    assert "img" not in Page(result).tags


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("kind", KINDS)
def test_printing_to_a_stream_that_lacks_the_symbols(kind, encoding, request):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with contextlib.redirect_stdout(stream):
        print(request.getfixturevalue(kind)(model="信号"))
    stream.seek(0)
    text = stream.read()
    assert r"\u4fe1\u53f7" in text
    assert text.count("\\") == 2
    assert ("+/-" in text) != ("±" in text)
