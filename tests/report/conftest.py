"""Results made by hand, so that every case can be reached."""

import math

import pytest
from scipy import stats

from pyhf_pvalues import Exclusion, Interval, Limit, PValue
from pyhf_pvalues._sampling.estimator import Toys

RUN = {
    "model": "search.json",
    "method": "geometric",
    "rtol": 0.01,
    "seed": 7,
    "n_toys": 12345,
    "n_failed": 0,
    "n_calls": 0,
    "_fingerprint": "",
    "_seeds": (7,),
}
BAND = {
    "expected": (0.011, 0.022, 0.044, 0.13, 0.35),
    "expected_error": (0.001,) * 5,
    "expected_asymptotic": (0.0101, 0.0202, 0.0441, 0.121, 0.333),
}


def maker(kind, **usual):
    return lambda **changes: kind(**RUN | usual | changes)


@pytest.fixture
def p_value():
    return maker(
        PValue,
        test="discovery",
        statistic=25.0,
        threshold=25.0,
        log_p=math.log(5.123e-7),
        relative_error=0.01,
        is_upper_bound=False,
        p_asymptotic=stats.norm.sf(5),
        significance_asymptotic=5.0,
        dof=1,
        generated_at={"mu": 0.0, "gamma[0]": 1.04321},
        toys=Toys(),
        _wilks_share=0.5,
    )


@pytest.fixture
def exclusion():
    return maker(
        Exclusion,
        **BAND,
        test="exclusion",
        poi="mu",
        poi_test=1.0,
        statistic=6.0,
        cls=0.05,
        cls_error=0.0005,
        clsb=0.02,
        clsb_error=0.0002,
        clb=0.4,
        clb_error=0.002,
        is_upper_bound=False,
        cls_asymptotic=0.02,
        clsb_asymptotic=0.007,
        clb_asymptotic=0.35,
        generated_at={"signal": {"b": 0.9, "mu": 1.0}, "background": {"b": 1.1, "mu": 0.0}},
        toys={"signal": Toys(), "background": Toys()},
        _asimov=(4.0, True),
    )


@pytest.fixture
def limit():
    return maker(
        Limit,
        **BAND,
        test="upper-limit",
        poi="mu",
        level=0.05,
        limit=3.0,
        limit_error=0.03,
        limit_asymptotic=2.1,
        excluded=((3.0, 10.0),),
        scan=(),
    )


@pytest.fixture
def interval():
    return maker(
        Interval,
        test="interval",
        poi="mu",
        confidence=0.6827,
        best_fit=0.5,
        lower=0.0,
        lower_error=0.0,
        upper=1.51,
        upper_error=0.01,
        lower_asymptotic=0.0,
        upper_asymptotic=1.5,
        pieces=((0.0, 1.51),),
        pieces_error=((0.0, 0.01),),
        scan=(),
    )
