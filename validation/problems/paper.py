"""The 16 rows of the three tables of M. Wiebusch, arXiv:1207.1446.

The paper does not print r, so it is recovered from the Wilks column. `p` is the accurate value,
which `validation.integrals` reproduces. The paper is 8% and 6% low at λ = 0.1, 4σ and 5σ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyhf_pvalues as pv
from validation.problems.problem import Problem, comparison

METHODS = ("geometric", "vegas", "_misaligned", "plain")
HALF_WIDTH = 0.25

Pair = tuple["pv.Model", "pv.Model"]


@dataclass(frozen=True, kw_only=True)
class PaperProblem(Problem):
    table: str
    r: float
    paper_p: float
    paper_evaluations: dict[str, int | None]
    """By method, for an error of 1%. None where the paper gave up."""


def curved(curvature: float, r: float) -> Pair:
    model = _paraboloid(curvature, [0, 0, 0, 0, 1, 1, 1])
    return model.fix(xi1=r, xi2=0), model


def bounded(r: float) -> Pair:
    model = _paraboloid(0, [0, 0, 0, 0, 1, 1, 1]).bound(xi2=(-HALF_WIDTH, HALF_WIDTH))
    return model.fix(xi1=r, xi2=0), model


def non_nested(r: float) -> Pair:
    def diagonal(xi1: Any, xi2: Any) -> list[Any]:
        return [xi1, xi2, 0, 0, xi1, xi2, 0]

    measured = [r, r, 1, 0, r, r, 1]
    return _paraboloid(0, measured), pv.Model(diagonal, {"xi1": 0, "xi2": 0}, _inputs(measured))


def _paraboloid(curvature: float, measured: list[float]) -> "pv.Model":
    def paraboloid(xi1: Any, xi2: Any, xi3: Any, xi4: Any) -> list[Any]:
        return [xi1, xi2, xi3, xi4, 0, 0, -curvature * (xi1**2 + xi2**2 + xi3**2 + xi4**2)]

    return pv.Model(paraboloid, dict.fromkeys(["xi1", "xi2", "xi3", "xi4"], 0), _inputs(measured))


def _inputs(measured: list[float]) -> list["pv.Input"]:
    return [pv.Gaussian(f"x{index}", value, 1) for index, value in enumerate(measured, start=1)]


def _table(table: str, build: Callable[[float], Pair], *rows: Any) -> list[PaperProblem]:
    return [
        PaperProblem(
            f"{table}-{sigmas}sigma",
            comparison(partial(build, r)),
            p,
            p_error,
            table=table,
            r=r,
            paper_p=paper_p,
            paper_evaluations={
                method: count and 1000 * count
                for method, count in zip(METHODS, thousands, strict=True)
            },
        )
        for sigmas, (r, p, p_error, paper_p, thousands) in enumerate(rows, start=2)
    ]


# Each row: r, p, its error, the paper's p, and the paper's thousands of evaluations by method.
PAPER = (
    *_table(
        "curved-0.1",
        partial(curved, 0.1),
        (2.151, 5.1254e-2, 5.7e-6, 5.1e-2, (40, 60, 90, 200)),
        (2.978, 2.8487e-3, 9.3e-7, 2.9e-3, (150, 240, 360, None)),
        (3.749, 6.6276e-5, 2.7e-8, 6.1e-5, (210, 2100, 3000, None)),
        (4.490, 5.7253e-7, 9.4e-10, 5.4e-7, (270, None, None, None)),
    ),
    *_table(
        "curved-1",
        partial(curved, 1.0),
        (1.080, 5.1932e-2, 5.3e-6, 5.2e-2, (50, 60, 70, 200)),
        (1.429, 3.0169e-3, 8.4e-7, 3.0e-3, (180, 210, 210, None)),
        (1.700, 8.2573e-5, 6.4e-8, 8.2e-5, (700, 2100, 1800, None)),
        (1.940, 8.2304e-7, 7.4e-10, 8.1e-7, (6000, None, None, None)),
    ),
    *_table(
        "bounded",
        bounded,
        (2.101, 4.4326e-2, 0, 4.4e-2, (30, 30, 110, 240)),
        (3.052, 2.7775e-3, 0, 2.8e-3, (30, 50, 460, 4100)),
        (4.050, 6.2110e-5, 0, 6.3e-5, (30, 1500, 5100, None)),
        (5.050, 5.3377e-7, 0, 5.4e-7, (40, None, None, None)),
    ),
    *_table(
        "non-nested",
        non_nested,
        (1.090, 5.0586e-2, 0, 5.0e-2, (50, 70, 100, 200)),
        (1.900, 2.7396e-3, 0, 2.7e-3, (60, 210, 270, 4000)),
        (2.650, 6.6829e-5, 0, 6.7e-5, (70, 330, 540, None)),
        (3.400, 5.6721e-7, 0, 5.7e-7, (80, None, None, None)),
    ),
)
