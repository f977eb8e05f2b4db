"""Signals whose position has no effect under the null, so that the tail has many lobes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import pyhf_pvalues as pv
from validation.problems.problem import Problem, Run, comparison


def ring(local_sigmas: float, rtol: float) -> Problem:
    """A wave of unknown phase. Its two quadratures make the statistic a χ²₂."""

    def wave(phase: Any) -> Any:
        return np.cos(np.subtract.outer(phase, np.arange(8) * np.pi / 4)) / 2

    # More than a full turn, so that no fit is caught at a bound.
    run = _search(wave, (-2 * np.pi, 2 * np.pi), local_sigmas)
    return Problem("ring", run, stats.chi2.sf(local_sigmas**2, 2), rtol=rtol)


def separate_peaks(n_bins: int, local_sigmas: float, rtol: float) -> Problem:
    """A line so narrow that it never shows in two bins: the largest of independent excesses."""
    run = _search(_peak(n_bins, width=0.1), (0, n_bins - 1), local_sigmas)
    p = -np.expm1(n_bins * stats.norm.logcdf(local_sigmas))
    return Problem("separate-peaks", run, p, rtol=rtol)


def sliding_peak(n_bins: int, local_sigmas: float, rtol: float) -> Problem:
    """A wide peak, by Rice's formula for the number of excursions above the threshold.

    That counts a toy with two excursions twice, a share of less than exp(−local_sigmas² / 4).
    """
    shape, bounds = _peak(n_bins, width=1.5), (3, n_bins - 4)
    path = shape(np.linspace(*bounds, 2000))
    path /= np.linalg.norm(path, axis=1, keepdims=True)
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    p = stats.norm.sf(local_sigmas) + length / (2 * np.pi) * np.exp(-(local_sigmas**2) / 2)
    run = _search(shape, bounds, local_sigmas)
    return Problem("sliding-peak", run, p, p * np.exp(-(local_sigmas**2) / 4), rtol)


def _peak(n_bins: int, width: float) -> Callable[[Any], Any]:
    return lambda at: np.exp(-0.5 * (np.subtract.outer(at, np.arange(n_bins)) / width) ** 2)


def _search(shape: Callable[[Any], Any], bounds: tuple[float, float], local_sigmas: float) -> Run:
    """No signal against a positive one anywhere within `bounds`, in bins of unit noise."""
    start = round(sum(bounds) / 2)
    injected = shape(start + 1)
    measured = local_sigmas * injected / np.linalg.norm(injected)

    def signal(height: Any, position: Any) -> dict[str, Any]:
        return {"bins": np.expand_dims(height, -1) * shape(position)}

    def build() -> tuple["pv.Model", "pv.Model"]:
        model = pv.Model(
            signal,
            {"height": pv.Parameter(1, bounds=(0, 20)), "position": pv.Parameter(start, bounds)},
            [pv.Gaussian("bins", measured, np.ones_like(measured))],
        )
        return model.fix(height=0), model

    return comparison(build)
