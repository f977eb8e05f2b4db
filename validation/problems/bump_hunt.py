"""A diphoton peak of unknown mass, with the brute-force global p-values of arXiv:2105.13923.

The spectrum and the p-values are those of A. Fowlie, S. Hoof and W. Handley.
"""

from typing import Any

import numpy as np
from scipy import special

import pyhf_pvalues as pv
from validation.problems.problem import Problem, comparison

EDGES = np.linspace(100, 160, 31)  # GeV
RESOLUTION = 3.9 / np.sqrt(8 * np.log(2))  # from the full width at half maximum
BACKGROUND = np.ravel(
    [
        [3575.23, 3397.47, 3229.98, 3071.98, 2922.76, 2781.64, 2647.99, 2521.24, 2400.87, 2286.37],
        [2177.33, 2073.36, 1974.11, 1879.31, 1788.70, 1702.09, 1619.34, 1540.35, 1465.07, 1393.49],
        [1325.66, 1261.69, 1201.69, 1145.88, 1094.48, 1047.78, 1006.12, 969.86, 939.46, 915.37],
    ]
)


def spectrum(scale: Any, mass: Any, signal_yield: Any) -> dict[str, Any]:
    peak = np.diff(special.ndtr((EDGES - np.expand_dims(mass, -1)) / RESOLUTION))
    signal = np.expand_dims(signal_yield, -1) * peak
    return {"events": np.multiply.outer(scale, BACKGROUND) + signal}


def bump_hunt() -> tuple["pv.Model", "pv.Model"]:
    """The data are a placeholder: each row gives the threshold, and where to make the toys."""
    parameters = {
        "scale": pv.Parameter(1, bounds=(0.7, 1.3)),
        "mass": pv.Parameter(125, bounds=(110, 150)),
        "signal_yield": pv.Parameter(100, bounds=(0, 600)),
    }
    model = pv.Model(spectrum, parameters, [pv.Poisson("events", BACKGROUND.round())])
    return model.fix(signal_yield=0), model


BUMP_HUNT = tuple(
    Problem(
        f"bump-hunt-{sigmas}sigma",
        comparison(bump_hunt, threshold=threshold, generate_at={"scale": 1.0}),
        p,
        p_error,
        rtol,
    )
    for sigmas, threshold, p, p_error, rtol in [
        (1, 5.0251, 2.169e-1, 7e-5, 0.02),
        (2, 10.0503, 1.817e-2, 5e-6, 0.02),
        (3, 15.0754, 1.461e-3, 1e-6, 0.02),
        (4, 25.1256, 9.43e-6, 7e-8, 0.05),
        (5, 31.9095, 2.97e-7, 1.2e-8, 0.05),
    ]
)
