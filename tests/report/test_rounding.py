import math
import re
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyhf_pvalues._report.rounding import probability, rounded, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.827, 0.119, "0.83 ± 0.12"),  # these two are the Particle Data Group's examples
        (0.827, 0.367, "0.8 ± 0.4"),
        (0.827, 0.0097, "0.827 ± 0.010"),
        (3.3123e-7, 6.6e-9, "(3.31 ± 0.07)e-7"),
        (12345.6, 234.0, "12350 ± 230"),
        (2.5e9, 1e7, "(2.500 ± 0.010)e9"),
        (-0.0001, 0.05, "0.00 ± 0.05"),
        (0.0, 0.0, "0"),
        (math.inf, math.nan, "∞"),
        (1.234, math.inf, "1.2 ± ?"),
    ],
)
def test_the_error_sets_the_digits(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("value", "text"), [(-0.0, "0"), (123456.7, "123457"), (1.23456e-7, "1.235e-7"), (2.0, "2")]
)
def test_numbers_without_errors(value, text):
    assert rounded(value) == text


@given(st.floats(-1e5, -1e-3), st.floats(1e-4, 1))
def test_probabilities_read_back_however_small(log_p, relative_error):
    text = probability(log_p, relative_error)
    value, error, exponent = re.fullmatch(r"\(?([\d.]+) ± ([\d.]+)\)?(e-\d+)?", text).groups("")
    exact = Decimal(log_p).exp()
    assert float(Decimal(value + exponent) / exact) == pytest.approx(1, abs=0.15 * relative_error)
    assert float(Decimal(error + exponent) / exact) == pytest.approx(relative_error, rel=0.15)
