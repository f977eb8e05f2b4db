"""Searches with few events, whose p0 is a sum over all data sets."""

import numpy as np

import pyhf_pvalues as pv
from validation import exact
from validation.exact import Counting
from validation.problems.problem import Problem


def counting(name: str, experiment: Counting, rtol: float) -> Problem:
    return _discovery(name, experiment, exact.discovery(experiment), rtol)


def cut_into(whole: Counting, n_parts: int) -> Counting:
    """Each bin of `whole` cut into `n_parts` equal ones, most of them empty.

    With a known background, a likelihood ratio depends only on the total of the bins that share a
    ratio of signal to background, so all p-values are those of `whole`.
    """

    def cut(yields: np.ndarray) -> list[float]:
        return np.repeat(yields / n_parts, n_parts).tolist()

    dealt = [len(range(part, int(n), n_parts)) for n in whole.observed for part in range(n_parts)]
    return Counting(cut(np.array(whole.signal)), cut(np.array(whole.background)), None, dealt)


def sparse_bins(whole: Counting, n_parts: int, rtol: float) -> Problem:
    parts = cut_into(whole, n_parts)
    return _discovery(f"sparse-bins-{len(parts.observed)}", parts, exact.discovery(whole), rtol)


def _discovery(name: str, experiment: Counting, p: float, rtol: float) -> Problem:
    return Problem(name, lambda **options: pv.discovery(experiment.model(), **options), p, 0, rtol)
