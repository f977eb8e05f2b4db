"""A few of the random problems, and the brute force that they are judged by."""

import numpy as np
import pytest
from scipy import optimize, stats

from validation.problems import brute_force
from validation.problems.generated import KINDS
from validation.random_problems import compare_with_brute_force


@pytest.mark.parametrize("seed", range(1, len(KINDS) + 1))
def test_a_random_problem_of_each_kind(seed):
    found = compare_with_brute_force(seed)
    assert found.is_precise, found.line
    assert not found.is_wrong, found.line


def test_the_convolution_gives_chi2_for_ranges_of_no_width():
    values, tail = brute_force.tail_of_sum([brute_force.beyond_range(0)] * 7, 60)
    assert np.interp(45, values, tail) == pytest.approx(stats.chi2.sf(45, 7), rel=0.005)


def test_the_faces_of_a_box_give_its_bounded_least_squares():
    rng, box = np.random.default_rng(0), (np.array([0, -np.inf, -1]), np.array([np.inf, 1, 0.5]))
    data, design = 3 * rng.normal(size=(20, 3)), rng.normal(size=(3, 3))
    right = [2 * optimize.lsq_linear(design.T, row, box, method="bvls").cost for row in data]
    assert brute_force.least_in_box(data, design, *box) == pytest.approx(right, abs=1e-8)
