"""The catalogue's answers, found again in another way and without the package."""

import numpy as np
import pytest
from scipy import special

from validation import exact, integrals
from validation.exact import Counting
from validation.problems import COVERAGE, PAPER, gaussian, lobes
from validation.problems.paper import HALF_WIDTH

N_TOYS = 400_000

INTEGRALS = {
    "curved-0.1": lambda r: integrals.curved(0.1, r),
    "curved-1": lambda r: integrals.curved(1, r),
    "bounded": lambda r: integrals.bounded(HALF_WIDTH, r),
    "non-nested": integrals.non_nested,
}


@pytest.fixture
def random():
    return np.random.default_rng(1)


def assert_mean(samples, p):
    assert abs(np.mean(samples) - p) < 3 * np.std(samples) / np.sqrt(len(samples))


@pytest.mark.parametrize("problem", PAPER, ids=lambda problem: problem.name)
def test_paper_rows_by_quadrature(problem):
    allowed = 3 * problem.p_error + 5e-4 * problem.p
    assert INTEGRALS[problem.table](problem.r) == pytest.approx(problem.p, abs=allowed)


def test_coverage_answers_are_five_times_as_precise_as_the_runs():
    assert all(5 * each.p_error < each.rtol * each.p for each in COVERAGE)


def test_rfit_by_plain_toys(random):
    toys = random.normal([1, 0.4], size=(N_TOYS, 2))
    statistic = (np.maximum(np.abs(toys) - 1, 0) ** 2).sum(axis=1)
    assert_mean(statistic >= 1.5**2, gaussian.rfit(2.5, 0.4, rtol=0.1).p)


def test_asymmetric_errors_by_plain_toys(random):
    plus, minus = 1.5, 0.6
    grid = np.linspace(-10, 10, 20_001)
    density = np.exp(-0.5 * (grid / np.where(grid < 0, plus, minus)) ** 2)
    toys = random.choice(grid, (N_TOYS, 3), p=density / density.sum())
    hits = (np.maximum(toys, 0) ** 2).sum(axis=1) >= 0.9**2 + 0.5**2
    assert_mean(hits, gaussian.asymmetric([0.9, 0.5, -1], plus, minus, rtol=0.1).p)


def test_sliding_peak_by_sampling_each_position_in_turn(random):
    """A toy forced over the threshold at one position counts as 1 / (positions that are over)."""
    positions, sigmas, n_toys = np.linspace(3, 20, 400), 5.5, 40_000
    shapes = np.exp(-0.5 * (np.subtract.outer(positions, np.arange(24)) / 1.5) ** 2)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    forced, toys = random.choice(shapes, n_toys), random.normal(size=(n_toys, 24))
    excess = -special.ndtri(random.random(n_toys) * special.ndtr(-sigmas))
    toys += (excess - np.vecdot(toys, forced))[:, None] * forced
    n_over = (toys @ shapes.T >= sigmas).sum(axis=1)
    p = lobes.sliding_peak(24, sigmas, rtol=0.1).p
    assert_mean(len(positions) * special.ndtr(-sigmas) / n_over, p)


def test_cutting_a_bin_in_two_leaves_p0_alone():
    whole = exact.discovery(Counting([1, 2], [2, 0.2], None, [4, 3]))
    parts = exact.discovery(Counting([1, 1, 1], [2, 0.1, 0.1], None, [4, 2, 1]))
    assert parts == pytest.approx(whole, rel=1e-4)
