"""Whatever a proposal looks like, its weights must give back the null."""

import numpy as np
import pytest
from scipy import stats

from pyhf_pvalues._sampling.estimator import Batch, Toys, estimate_tail
from pyhf_pvalues._sampling.experiment import Goal, Hints, Outcome
from pyhf_pvalues._sampling.mixture import Mixture, Normal
from pyhf_pvalues._sampling.normal_space import NormalSpace
from pyhf_pvalues._sampling.preselection import Preselection
from pyhf_pvalues._sampling.sampler import TUNERS
from pyhf_pvalues._sampling.separable import AxisTerms, Separable

RATES = np.array([0.02, 3.0, 80.0, 0.0])


class Lobes:
    """S is the largest square among some normals, of which the hints know only the first."""

    seconds, floor, budget = 1e-4, 0.0, 10**6

    def __init__(self, size):
        self.space, self.rng = NormalSpace(np.zeros(size)), np.random.default_rng(1)

    def evaluate(self, data, with_gradient=True):
        is_largest = np.arange(data.shape[1]) == np.abs(data).argmax(axis=1)[:, None]
        return Outcome((data**2).max(axis=1), np.zeros(len(data), bool), 2 * data * is_largest)

    def sample(self, proposal, n):
        data, log_weight = proposal.draw(self.space, self.rng, n)
        return data, log_weight, self.evaluate(data)

    def hints(self, threshold):
        first = np.eye(self.space.size)[:1]
        return Hints(first, first)


def tail_of(values, log_weight, threshold):
    return estimate_tail(Toys((Batch(values, log_weight, np.empty(0, int)),)), threshold)


def test_tilted_counts_have_the_nulls_normals_within_their_steps():
    space, normals = NormalSpace(RATES), np.random.default_rng(0).normal(size=(20_000, 4))
    y, data = space.tilt(np.zeros((1, 4)), np.zeros(len(normals), int), normals)
    np.testing.assert_allclose(y, normals, atol=1e-6)
    np.testing.assert_allclose(data, space.standardise(normals))
    counts = stats.poisson.ppf(stats.norm.cdf(normals[:, :3]), RATES[:3])
    np.testing.assert_array_equal(space.events(data), counts)


def test_a_mixture_of_tilts_and_normals_gives_far_poisson_tails():
    space = NormalSpace(RATES)
    tilts = np.array(
        [[0, 0, 0, 0], [30, 0, 0, 0], [0, 8, 0, 0], [0, 0, -5, 0], [0, 0, 0, 6]], float
    )
    wide = Normal(np.array([1.0, 1, -1, 1]), np.eye(4), np.full(4, 2.5))
    mixture = Mixture(tilts, (wide,), np.array([0.1, 0.15, 0.15, 0.15, 0.15, 0.3]))
    data, log_weight = mixture.draw(space, np.random.default_rng(0), 100_000)
    counts = space.events(data)
    for values, threshold, answer in [
        (counts[:, 0], 4, stats.poisson.sf(3, 0.02)),
        (counts[:, 1], 17, stats.poisson.sf(16, 3)),
        (-counts[:, 2], -35, stats.poisson.cdf(35, 80)),
        (data[:, 3], 6, stats.norm.sf(6)),
    ]:
        tail = tail_of(values, log_weight, threshold)
        assert tail.relative_error < 0.03
        assert abs(tail.p - answer) < 3.5 * tail.error
    assert log_weight.max() <= mixture.log_heaviest + 1e-9


def test_a_separable_component_gives_the_null_along_and_across_its_axes():
    space, axes = NormalSpace(np.zeros(4)), np.linalg.qr(np.vander([1.0, 2, 3, 4])).Q[:3]
    terms = AxisTerms(axes, np.array([[0, 2, 6.0], [1, 2, 0]]), np.ones((2, 3)))
    mixture = Mixture(np.zeros((1, 4)), (Separable.tilted(space, terms, 16, 4),), np.full(2, 0.5))
    data, log_weight = mixture.draw(space, np.random.default_rng(0), 500_000)
    for direction, threshold in [(axes[0], 4), (-axes[2], 4), (axes[1], 1), (np.eye(4)[3], 1)]:
        tail = tail_of(data @ direction, log_weight, threshold)
        assert tail.relative_error < 0.04
        assert abs(tail.p - stats.norm.sf(threshold)) < 3.5 * tail.error


def test_a_pilot_that_ends_while_it_is_finding_lobes_says_so():
    class Short(Lobes):
        def sample(self, proposal, n):
            self.budget = 60  # enough to follow some leads, but not for another round
            return super().sample(proposal, n)

    experiment, found = Short(12), []
    list(TUNERS["geometric"](experiment, Goal(25, 0.01), experiment, experiment.rng, found.append))
    assert [(each.code, each.is_serious) for each in found] == [("tail-not-covered", True)]


@pytest.mark.parametrize("size", [3, 6])
def test_the_pilot_finds_lobes_that_the_hints_do_not_know(size):
    experiment, rng = Lobes(size), np.random.default_rng(0)
    *_, proposal = TUNERS["geometric"](experiment, Goal(25, 0.01), experiment, rng)
    assert isinstance(proposal, Preselection)
    data, log_weight = proposal.draw(experiment.space, rng, 4096)
    tail = tail_of(experiment.evaluate(data).statistic, log_weight, 25)
    assert tail.relative_error < 0.03
    assert abs(tail.p - 2 * size * stats.norm.sf(5)) < 3.5 * tail.error


@pytest.mark.parametrize("method", ["geometric", "vegas"])
def test_a_proposal_tuned_for_one_tail_is_unbiased_for_another(method):
    experiment, rng = Lobes(2), np.random.default_rng(0)
    *_, proposal = TUNERS[method](experiment, Goal(12, 0.02), experiment, rng)
    data, log_weight = proposal.draw(experiment.space, rng, 40_000)
    tail = tail_of(data.sum(axis=1), log_weight, 1.5)
    assert tail.relative_error < 0.05
    assert abs(tail.p - stats.norm.sf(1.5 / np.sqrt(2))) < 3.5 * tail.error
