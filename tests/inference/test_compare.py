"""Comparisons of theories whose p is a closed form or a short sum."""

import math

import iminuit
import numpy as np
import pytest
from scipy import optimize, special, stats

import pyhf_pvalues as pv
from pyhf_pvalues import Gaussian, Model, Parameter
from tests.inference.known import (
    against,
    assert_p,
    assert_share,
    compare,
    normal_toys,
    unit_errors,
)

chi2, beyond = stats.chi2.sf, stats.norm.sf
POSITIVE = Parameter(1, (0, np.inf))


def on_off(on=6):
    """The statistic for no signal is on² / 2."""
    return Model(lambda signal, b: [signal + b, b], {"signal": 0, "b": 1}, unit_errors(on, 0))


def direct(value):
    return Model(lambda a: [a], {"a": 0}, unit_errors(value))


@pytest.mark.parametrize("threshold", [-40, -10, 0, 9])
def test_models_without_parameters_at_signed_thresholds(threshold):
    inputs = unit_errors(3, 2)
    null, alternative = Model(lambda: [0, 0], {}, inputs), Model(lambda: [3, 4], {}, inputs)
    result = compare(null, alternative, signed=True, threshold=threshold)
    assert_p(result, beyond((threshold + 25) / 10))
    assert (result.statistic, result.dof, result.p_asymptotic) == (pytest.approx(9), None, None)


def test_a_null_without_parameters_against_a_free_model():
    inputs = unit_errors(3, 2)
    free = Model(lambda a, b: [a, b], {"a": 0, "b": 0}, inputs)
    assert_p(compare(Model(lambda: [0, 0], {}, inputs), free), chi2(13, 2))


def test_models_the_wrong_way_round_give_a_hint():
    result = compare(direct(3), direct(3).fix(a=0), signed=True)
    assert result.statistic == pytest.approx(-9)
    model = direct(3)
    result = compare(model, model.fix(a=0))
    assert result.p == 1
    assert "wrong way round" in result.warnings[0]


def test_redundant_and_unused_parameters_are_no_degrees_of_freedom():
    model = Model(lambda a, b, c, d: [a + b, c], dict.fromkeys("abcd", 0), unit_errors(4, 2))
    result = against(model, {"a": 0, "b": 0, "d": 0})
    assert_p(result, chi2(16, 1))
    assert (result.dof, result.p_asymptotic) == (1, pytest.approx(chi2(16, 1)))
    result = against(model, {"a": 0})
    assert (result.p, result.dof, result.p_asymptotic) == (1, 0, None)


@pytest.mark.parametrize("size", [2, 6])
def test_a_cone_of_positive_parameters(size):
    names, n_above = "abcdef"[:size], np.arange(1, size + 1)
    inputs = unit_errors(5, *[-1] * (size - 1))
    model = Model(lambda **values: [*values.values()], dict.fromkeys(names, POSITIVE), inputs)
    result = against(model, dict.fromkeys(names, 0))
    assert_p(result, stats.binom.pmf(n_above, size, 0.5) @ chi2(25, n_above))
    assert result.p_asymptotic == pytest.approx(chi2(25, size))


@pytest.mark.parametrize(
    ("null", "alternative", "p", "p_asymptotic"),
    [
        ((-1, 1), (-np.inf, np.inf), beyond(4) + beyond(6), None),
        ((0, 0), (-1, np.inf), beyond(5), chi2(25, 1)),
        ((0, 0), (-0.1, 0.1), 2 * beyond(5), chi2(0.99, 1)),
        ((9, 9), (-np.inf, 9), beyond(4), beyond(4)),
        ((-np.inf, 0), (2, np.inf), beyond(5), None),
    ],
    ids=["narrowed", "near a bound", "between bounds", "on a bound", "disjoint"],
)
def test_ranges(null, alternative, p, p_asymptotic):
    model = direct(5)
    result = compare(model.bound(a=null), model.bound(a=alternative))
    assert_p(result, p)
    assert result.p_asymptotic == pytest.approx(p_asymptotic)


def test_generate_at_moves_the_toys():
    model = direct(4)
    result = compare(model.bound(a=(-1, 1)), model, generate_at={"a": 0})
    assert_p(result, 2 * beyond(4))
    assert result.generated_at == {"a": 0}
    with pytest.raises(ValueError, match="holds it within"):
        compare(model.bound(a=(-1, 1)), model, generate_at={"a": 2})


@pytest.mark.parametrize(
    ("theory", "p", "dof"),
    [
        (lambda g, h: [g**2, h**2], chi2(25, 1) / 2 + chi2(25, 2) / 4, 2),
        (lambda g, h: [g**2 - h**2, 2 * g * h], chi2(25, 2), 2),
        (lambda g, h: [g**2 + h**2, 0 * g], beyond(4), 1),
        (lambda g, h: [g**3, h], chi2(25, 2), 2),
    ],
)
def test_couplings_without_a_slope(theory, p, dof):
    result = against(Model(theory, {"g": 0, "h": 0}, unit_errors(4, 3)), {"g": 0, "h": 0})
    assert_p(result, p)
    assert result.dof == dof


@pytest.mark.parametrize(("unit", "sigma"), [(1e-12, 1e-6), (1e15, 1), (1e30, 1e9)])
def test_units_do_not_matter(unit, sigma):
    inputs = [Gaussian("on", 91 + 6 * sigma, sigma), Gaussian("off", 91, sigma)]
    model = Model(lambda a, b: [a / unit + b, b], {"a": 0, "b": 90}, inputs)
    result = against(model, {"a": 0})
    assert result.statistic == pytest.approx(18)
    assert_p(result, chi2(18, 1))


def blurred(blur):
    inputs = unit_errors(26, 20)
    return Model(lambda a, b: blur([a + b + 20, b + 20]), {"a": 0.3, "b": 1}, inputs)


@pytest.mark.parametrize("blur", [np.float32, lambda values: np.round(values, 4)])
def test_a_theory_with_few_digits(blur):
    result = against(blurred(blur), {"a": 0})
    assert_p(result, chi2(18, 1))
    assert result.n_failed == 0


def test_a_theory_with_too_few_digits_is_named_as_the_cause():
    with pytest.warns(pv.PValueWarning) as caught:
        result = against(blurred(lambda values: np.round(values, 2)), {"a": 0})
    assert "rounded or noisy" in str(caught[0].message)
    assert result.statistic == pytest.approx(18, abs=0.1)


def test_kinks_are_not_taken_for_noise():
    edges = np.linspace(-1, 5, 60)
    model = Model(
        lambda a: {"x": a, "ramps": np.maximum(np.subtract.outer(a, edges), 0) / 10},
        {"a": 0},
        [Gaussian("x", 0, 1), Gaussian("ramps", np.maximum(-edges, 0) / 10, 1)],
    )
    assert against(model, {"a": 1}).precise


def test_a_theory_that_ends_at_the_null():
    model = Model(lambda a: [np.sqrt(a)], {"a": 1}, unit_errors(4))
    assert_p(against(model, {"a": 0}), beyond(4))


@pytest.mark.slow
def test_fits_that_fail_at_the_edge_of_a_theory_say_so():
    model = Model(lambda a, b: [np.sqrt(a) + b, b], {"a": 1, "b": 1}, unit_errors(6, 1))
    with pytest.warns(pv.PValueWarning):
        result = against(model, {"a": 0}, rtol=0.1)
    assert "Give bounds that keep to where it is defined" in result.warnings[-1]


def test_a_scalar_theory_is_called_sparingly():
    calls = []

    def theory(a, b):
        calls.append(a)
        return [math.sinh(a) + b, b]

    result = against(Model(theory, {"a": 0, "b": 1}, unit_errors(6, 0)), {"a": 0})
    assert_p(result, chi2(18, 1))
    assert len(calls) < 50 * result.n_toys


@pytest.mark.slow
@pytest.mark.parametrize("minimizer", [optimize.minimize, iminuit.minimize])
def test_other_minimizers(minimizer):
    assert pv.fit(on_off(), minimizer=minimizer).parameters["signal"] == pytest.approx(6, abs=0.02)
    assert_p(against(on_off(), {"signal": 0}, minimizer=minimizer, rtol=0.1), chi2(18, 1))


@pytest.mark.parametrize("start", [0, 3, -7])
def test_a_flat_best_fit_is_nearest_the_centres_of_the_ranges(start):
    inputs = [Gaussian("x", 6, 1), Gaussian("y", 0.5, 1, syst=2), Gaussian("z", 0, 1, syst=1)]
    model = Model(lambda a, b: [a, b, b], {"a": start, "b": start}, inputs)
    result = against(model, {"a": 0})
    # The least of (y_syst / 2)² + z_syst², where y_syst − z_syst = 0.5.
    nearest = {"a": 0, "b": 0.1, "y_syst": 0.4, "z_syst": -0.1}
    assert result.generated_at == pytest.approx(nearest, abs=1e-4)
    assert_p(result, chi2(36, 1))


def test_a_product_with_an_rfit_range():
    inputs = [Gaussian("x", 2.6, 1, syst=0.4), Gaussian("y", 0.2, 1), Gaussian("z", 0, 2)]
    model = Model(lambda a, b: [a, b, a * b], {"a": 1, "b": Parameter(0, (-0.25, 0.25))}, inputs)
    x, y, z = (normal_toys(np.array([0.4, 0, 0]), 200_000) * [1, 1, 2]).T
    least = np.inf
    for b in np.linspace(-0.25, 0.25, 41):  # a and x_syst in closed form
        misfit = np.maximum(abs(z - b * x) - 0.4 * abs(b), 0) ** 2 / (4 + b**2)
        least = np.minimum(least, (y - b) ** 2 + misfit)
    statistics = np.maximum(abs(x) - 0.4, 0) ** 2 + y**2 + z**2 / 4 - least
    assert_share(against(model, {"a": 0, "b": 0}, rtol=0.01), statistics)


class Binomial(pv.Input):
    def deviance(self, predicted, measured):
        failures = special.rel_entr(20 - measured, 20 - predicted)
        return 2 * (special.rel_entr(measured, predicted) + failures)

    def from_normal(self, predicted, y):
        return stats.binom.isf(beyond(y), 20, predicted / 20)


class Cauchy(pv.Input):
    def deviance(self, predicted, measured):
        return 2 * np.log1p((predicted - measured) ** 2)

    def from_normal(self, predicted, y):
        return predicted + np.sign(y) / np.tan(np.pi * special.ndtr(-abs(y)))


class Lifetime(pv.Input):
    def deviance(self, predicted, measured):
        return 2 * (measured / predicted - 1 - np.log(measured / predicted))

    def from_normal(self, predicted, y):
        return -predicted * np.log(special.ndtr(-y))


@pytest.mark.parametrize("observed", [0, 14])
def test_a_discrete_input_of_the_user(observed):
    term, counts = Binomial("passed", observed), np.arange(21)
    model = Model(lambda share: [20 * share], {"share": Parameter(0.5, (0, 1))}, [term])
    is_hit = term.deviance(4, counts) >= term.deviance(4, observed)
    assert_p(against(model, {"share": 0.2}), stats.binom.pmf(counts, 20, 0.2)[is_hit].sum())


def test_continuous_inputs_of_the_user():
    model = Model(lambda tau: [tau], {"tau": Parameter(1, (1, np.inf))}, [Lifetime("time", 12)])
    assert_p(against(model, {"tau": 1}), np.exp(-12))
    model = Model(lambda a: [a], {"a": 0}, [Cauchy("x", 20)])
    assert_p(against(model, {"a": 0}), 2 * stats.cauchy.sf(20))
