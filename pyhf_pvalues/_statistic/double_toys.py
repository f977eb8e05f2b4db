"""Toys within toys, for coverage: would the plug-in accept the true value in each experiment?

A simulated experiment i has the statistic Sᵢ at the true value of the parameter of interest, and
the conditional fit θᵢ. Its plug-in p is P(S ≥ Sᵢ | θᵢ). A block of experiments shares its toys:
nⱼ come from each θⱼ, and a toy x counts for experiment i with the weight

    w = P(x | θᵢ) / Σⱼ nⱼ P(x | θⱼ).

Where the fits lie close together, every toy serves them all. Among many nuisance parameters they
lie far apart, and each experiment is left with its own toys.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._fitting.lockstep import descend_in_lockstep
from pyhf_pvalues._model.input_function import kind_of
from pyhf_pvalues._model.inputs import Input
from pyhf_pvalues._model.toys import measured_at
from pyhf_pvalues._sampling.estimator import lowest_hit
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio

FOLDS = 8
"""Toys are summed in so many folds, whose scatter gives the errors that experiments share."""
_SPRINGS = (1e-2, 1e-4, 1e-6, 0)  # in D, at the ends of a range: as for the fit to observed data


class Block(NamedTuple):
    """Experiments that share their toys."""

    statistic: Floats
    truths: Floats
    """The predictions of their conditional fits."""
    n_toys: Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class DoubleToys(ToyExperiment):
    """Its tasks return the number of failed fits, and their results as one vector."""

    is_range: Mask
    """By parameter: whether it goes to the centre of its range where D is flat."""
    given: Floats
    """The values of generate_at, and NaN for the other parameters."""

    @classmethod
    def of(cls, ratio: LikelihoodRatio, point: Floats, given: Floats) -> Self:
        plain, model = ratio.experiment(point), ratio.null.model
        lower, upper = model._space.box
        is_range = (model._space.rfit | (not model._theory.is_workspace)) & (lower < upper)
        same = {each.name: getattr(plain, each.name) for each in fields(plain)}
        return cls(**same, is_range=is_range & np.isfinite(upper - lower), given=given)

    def simulate(self, size: int, seed: np.random.SeedSequence) -> tuple[int, Floats]:
        """For each of some experiments: its statistic, then its conditional fit's prediction."""
        measured = self._draw(np.tile(self.truth, (size, 1)), seed)
        outcome, (fitter, starts, _) = self.evaluate(measured, with_gradient=False), self.null
        points = self._centred(measured, fitter.minimise(measured, starts).points)
        truths = fitter.landscape.theory.predict(np.where(np.isnan(self.given), points, self.given))
        truths = np.where(np.isfinite(truths), truths, self.truth)
        truths[:, self.inputs.is_count] = truths[:, self.inputs.is_count].clip(0)
        rows = np.column_stack([outcome.statistic.clip(0, 1e9), truths])
        return int(outcome.failed.sum()), rows.ravel()

    def test(
        self, block: Block, owners: Integers, seed: np.random.SeedSequence
    ) -> tuple[int, Floats]:
        """One toy from each of the `owners`. By experiment: Σ w², and by fold Σ w and Σ w [hit]."""
        measured = self._draw(block.truths[owners], seed)
        outcome = self.evaluate(measured, with_gradient=False)
        if any(kind_of(each) is Input for each in self.inputs.inputs):  # its D is no density
            weight = np.equal.outer(owners, np.arange(len(block.n_toys))) / block.n_toys
        else:
            exponents = np.log(block.n_toys) - self.inputs.table(block.truths, measured) / 2
            weight = special.softmax(exponents, axis=1) / block.n_toys
        is_hit = outcome.statistic.clip(0)[:, None] >= lowest_hit(block.statistic)
        in_fold = 1.0 * np.equal.outer(np.arange(FOLDS), np.arange(len(owners)) % FOLDS)
        sums = np.vstack([(weight**2).sum(axis=0), in_fold @ weight, in_fold @ (weight * is_hit)])
        return int(outcome.failed.sum()), sums.ravel()

    def _measured(self, data: Floats) -> Floats:
        """It is given measured values."""
        return data

    def _draw(self, truths: Floats, seed: np.random.SeedSequence) -> Floats:
        y = np.random.default_rng(seed).standard_normal(truths.shape)
        return measured_at(self.inputs, truths, y)

    def _centred(self, measured: Floats, points: Floats) -> Floats:
        """Along flat directions, fits stay where they start: at the truth, which nobody knows."""
        landscape, moved = self.null.fitter.landscape, points
        if not self.is_range.any():
            return points
        lower, upper = np.where(self.is_range, [landscape.lower, landscape.upper], [[-1], [1]])
        before = self.inputs.deviance(landscape.theory.predict(points), measured)
        for strength in _SPRINGS:
            springs = (lower + upper) / 2, strength * self.is_range * 8 / (upper - lower) ** 2
            found = descend_in_lockstep(landscape, measured, moved, 1e-11, springs)
            moved = found.points
        return np.where((found.deviance < before + 1e-5)[:, None], moved, points)
