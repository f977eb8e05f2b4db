"""The catalogue of problems with known answers, for the scripts and the tests."""

from dataclasses import replace

from validation.exact import Counting
from validation.problems import counts, gaussian, lobes
from validation.problems.bump_hunt import BUMP_HUNT
from validation.problems.paper import PAPER, PaperProblem
from validation.problems.problem import Problem

__all__ = ["BUMP_HUNT", "BY_NAME", "COVERAGE", "PAPER", "PaperProblem", "Problem"]


def _from_paper(name: str, rtol: float) -> Problem:
    return replace(next(each for each in PAPER if each.name == name), rtol=rtol)


COVERAGE = (
    _from_paper("curved-0.1-2sigma", rtol=0.02),
    _from_paper("curved-1-5sigma", rtol=0.05),
    _from_paper("bounded-4sigma", rtol=0.03),
    _from_paper("non-nested-3sigma", rtol=0.05),
    gaussian.on_bound(sigmas=8, rtol=0.02),
    gaussian.mass_ordering(distance=30, statistic=36, rtol=0.1),
    gaussian.correlated(statistic=58, rtol=0.05),
    gaussian.rfit(first=5.0, second=0.4, rtol=0.03),
    gaussian.asymmetric(measured=[2.4, 1.2, -0.5], plus=1.5, minus=0.6, rtol=0.05),
    gaussian.straight_line(n_points=40, scatter=1.6, rtol=0.1),
    counts.counting("known-background", Counting([5], [0.5], None, [8]), rtol=0.03),
    counts.counting("one-bin", Counting([10], [3], [1], [21]), rtol=0.02),
    counts.counting("two-bins", Counting([4, 3], [1, 0.5], [0.7, 0.4], [6, 4]), rtol=0.05),
    counts.sparse_bins(Counting([1, 2, 2], [2, 0.8, 0.2], None, [4, 5, 4]), n_parts=8, rtol=0.05),
    lobes.ring(local_sigmas=4, rtol=0.05),
    lobes.separate_peaks(n_bins=8, local_sigmas=4.5, rtol=0.1),
    lobes.sliding_peak(n_bins=24, local_sigmas=5.5, rtol=0.1),
)
"""Cheap problems whose answers are known to 0.3% or better."""

BY_NAME = {problem.name: problem for problem in (*COVERAGE, *PAPER, *BUMP_HUNT)}
"""A row of the paper that is also in `COVERAGE` comes with the paper's `rtol`."""
