"""Toys that serve many hypotheses at once.

D gives the likelihood of any toy x under any prediction x̃: P(x | x̃) ∝ exp(−D(x̃, x) / 2). So if nₛ
toys come from each of some *sources* s, all of them count for any hypothesis, with the weight

    w = P(x | x̃) / Σₛ nₛ P(x | x̃ₛ).

A tested value asks for toys from its own prediction and from some in its tail, and gets those of
any source that is near enough already (Berns, arXiv:2303.11290). Where the weights cannot be
trusted, `OwnToys` stands in. Where few data sets are possible, `AllOutcomes` sums over them.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._model.counts import poisson_quantile
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._sampling.estimator import GROUP

_NEAR = 0.6  # in sigmas: a source this near is shared. Farther ones would have uneven weights
_SMALLEST_BATCH = 2 * GROUP  # two groups, to see their scatter
_BATCHES_PER_DOUBLING = 4  # so that a source gets at most a quarter more toys than it asks for

NEGLECTED_SIGMAS = 5.5
"""An exact sum leaves out the counts beyond so many sigmas: 2 × 10⁻⁸ on each side of each."""


class Metric:
    """Distances between predictions in sigmas. A count goes by 2√rate, whose variance is 1."""

    def __init__(self, inputs: InputFunction, predicted: Floats) -> None:
        self._inputs, self._is_count = inputs, inputs.is_count
        self._reference = np.where(inputs.is_count, 1.0, predicted)

    def straightened(self, predicted: Floats) -> Floats:
        """The coordinates in which predictions are interpolated and extrapolated."""
        return np.where(self._is_count, 2 * np.sqrt(np.maximum(predicted, 0)), predicted)

    def sigmas(self, step: Floats) -> Floats:
        """Of a step in the straightened coordinates."""
        return self._inputs.in_sigmas(step, self._reference)

    def place(self, predicted: Floats) -> Floats:
        return self.sigmas(self.straightened(predicted))

    def moved(self, predicted: Floats, step: Floats) -> Floats:
        end = self.straightened(predicted) + step
        return np.where(self._is_count, np.maximum(end, 0) ** 2 / 4, end)

    def axes(self, steps: Floats) -> Floats:
        """Steps of one sigma each, at right angles, that span the `steps` which move at all."""
        axes = steps[:0]
        for step in steps[np.isfinite(steps).all(axis=1)]:
            step = step - (self.sigmas(axes) @ self.sigmas(step)) @ axes
            if (length := np.linalg.norm(self.sigmas(step))) > 1e-5:
                axes = np.vstack([axes, step / length])
        return axes


class Truth(NamedTuple):
    """A hypothesis that toys can be generated from."""

    point: Floats
    predicted: Floats

    @property
    def key(self) -> bytes:
        return key_of(self.predicted.tobytes())


class Aim(NamedTuple):
    """A `share` of a tested value's toys, to come from `offset` sigmas beside a truth."""

    truth: Truth
    axes: Floats
    """From `Metric.axes`: the ways in which the parameters of interest move the prediction."""
    offset: tuple[float, ...]
    share: float


@dataclass(frozen=True, eq=False)
class Source:
    """A numbered row of seeded batches."""

    key: bytes
    start: Floats
    """Where the free fits of its toys begin."""
    draw: Callable[[int], tuple[Floats, Floats]]
    """The measured values of a batch, and the normals behind them if weights need those."""
    place: Floats
    """What its toys are generated from: a prediction, or for `OwnToys` a shift of the normals."""
    truth: bytes = b""
    batches: dict[int, tuple[Floats, Floats]] = field(default_factory=dict)

    def batch(self, number: int) -> tuple[Floats, Floats]:
        if number not in self.batches:
            self.batches[number] = self.draw(number)
        return self.batches[number]


Sample = dict[Source, int]
"""The toys for one estimate: so many of the first batches of each source."""


def key_of(*parts: bytes | float) -> bytes:
    pieces = (each if isinstance(each, bytes) else np.float64(each).tobytes() for each in parts)
    return hashlib.blake2b(b"|".join(pieces), digest_size=8).digest()


def union(*samples: Sample) -> Sample:
    joined: Sample = {}
    for source, n_batches in (pair for sample in samples for pair in sample.items()):
        joined[source] = max(n_batches, joined.get(source, 0))
    return joined


def gathered(sample: Sample, part: int = 0) -> Floats:
    """The measured values of its toys, source after source; or with `part` 1, their normals."""
    return np.vstack([each.batch(i)[part] for each, n in sample.items() for i in range(n)])


class Pool(ABC):
    """A way to get toys for hypotheses, and to weight them."""

    is_exact = False
    """Its toys are all possible data sets, each once."""
    is_shared = True
    """Any toy has a weight under any hypothesis, so values between tested ones need no toys."""

    @abstractmethod
    def sample(self, aims: Sequence[Aim], n_toys: float) -> Sample:
        """At least so many toys, shared out among the aims."""

    @abstractmethod
    def size(self, number: int) -> int:
        """Of the batch of this number, in any source."""

    @abstractmethod
    def log_weights(self, sample: Sample, truths: Sequence[Truth]) -> Floats:
        """By truth and toy, but for a constant."""

    def sizes(self, sample: Sample) -> Integers:
        """The toys from each source."""
        return np.array([sum(map(self.size, range(n))) for n in sample.values()])


class SharedToys(Pool):
    """Toys from predictions about a sigma apart, weighted by their likelihoods."""

    def __init__(
        self,
        inputs: InputFunction,
        metric: Metric,
        seed_of: Callable[[str, int], np.random.SeedSequence],
        largest_batch: float,
    ) -> None:
        self._inputs, self._metric, self._seed_of = inputs, metric, seed_of
        self._most_doublings = int(math.log2(max(largest_batch / _SMALLEST_BATCH, 1)))
        self._sources: dict[bytes, tuple[list[Source], Floats]] = {}
        self._chosen: dict[bytes, Source] = {}

    def sample(self, aims: Sequence[Aim], n_toys: float) -> Sample:
        shares: dict[Source, float] = {}
        for aim in aims:
            source = self._source_for(aim)
            shares[source] = shares.get(source, 0) + aim.share
        total = sum(shares.values())
        return {each: self._batches_for(n_toys * share / total) for each, share in shares.items()}

    def size(self, number: int) -> int:
        doublings = max(number // _BATCHES_PER_DOUBLING - 1, 0)
        return _SMALLEST_BATCH << min(doublings, self._most_doublings)

    def log_weights(self, sample: Sample, truths: Sequence[Truth]) -> Floats:
        predicted = np.array([*(each.place for each in sample), *(t.predicted for t in truths)])
        logs = -self._inputs.table(predicted, gathered(sample)).T / 2
        of_sources = logs[: len(sample)] + np.log(self.sizes(sample))[:, None]
        return np.asarray(logs[len(sample) :] - np.logaddexp.reduce(of_sources, axis=0))

    def _batches_for(self, n_toys: float) -> int:
        n_batches = 1
        while (n_toys := n_toys - self.size(n_batches - 1)) > 0:
            n_batches += 1
        return n_batches

    def _source_for(self, aim: Aim) -> Source:
        """The nearest one of its family, or a new one. An aim keeps the source that it got."""
        step = np.array(aim.offset, float)[: len(aim.axes)] @ aim.axes
        key = key_of(aim.truth.key, aim.axes.tobytes(), step.tobytes())
        if key not in self._chosen:
            family, place, position = self._locate(aim.truth, step)
            sources, positions = self._sources.get(family, ([], np.empty((0, len(position)))))
            distances = np.linalg.norm(positions - position, axis=1)
            # A toy that the truth allows must be possible in the source that stands in for it.
            near = (sources[i] for i in np.argsort(distances)[: np.sum(distances < _NEAR)])
            source = next((each for each in near if self._covers(each.place, place)), None)
            if source is None:
                source = self._new_source(key, aim, place, family)
                self._sources[family] = [*sources, source], np.vstack([positions, position])
            self._chosen[key] = source
        return self._chosen[key]

    def _locate(self, truth: Truth, step: Floats) -> tuple[bytes, Floats, Floats]:
        """The family within which sources are shared, the source's place, and that in sigmas."""
        predicted = self._metric.moved(truth.predicted, step)
        return b"", predicted, self._metric.place(predicted)

    def _covers(self, given: Floats, wanted: Floats) -> bool:
        """Small rates can be near and yet differ by a large factor, which the weights would too."""
        given, wanted = given[self._inputs.is_count], wanted[self._inputs.is_count]
        with np.errstate(all="ignore"):
            return bool(np.nansum((wanted - given) ** 2 / given) < 2 * _NEAR**2)

    def _measured(self, truth: Truth, place: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._inputs.from_normal(place, y, np.zeros(len(place), bool)), y[:, :0]

    def _new_source(self, key: bytes, aim: Aim, place: Floats, family: bytes) -> Source:
        axes = self._metric.sigmas(aim.axes)

        def draw(number: int) -> tuple[Floats, Floats]:
            rng = np.random.default_rng(self._seed_of(key.hex(), number))
            return self._measured(aim.truth, place, _stratified(rng, self.size(number), axes))

        return Source(key, aim.truth.point, draw, place, family)


class OwnToys(SharedToys):
    """Toys of its own for each hypothesis, since a user's input need not be distributed as its D.

    A source shifts the standard normals y that toys are made from, so the weights are exact.
    """

    is_shared = False

    def log_weights(self, sample: Sample, truths: Sequence[Truth]) -> Floats:
        y, sizes = gathered(sample, 1), self.sizes(sample)
        shifts, owners = (
            np.array([s.place for s in sample]),
            np.array([s.truth.hex() for s in sample]),
        )
        ratios = shifts @ y.T + (np.log(sizes) - (shifts**2).sum(axis=1) / 2)[:, None]
        logs = np.full((len(truths), len(y)), -np.inf)
        for row, truth in zip(logs, truths, strict=True):
            is_own = owners == truth.key.hex()
            toys = np.repeat(is_own, sizes)
            row[toys] = -np.logaddexp.reduce(ratios[is_own][:, toys], axis=0)
        return logs

    def _locate(self, truth: Truth, step: Floats) -> tuple[bytes, Floats, Floats]:
        return truth.key, self._metric.sigmas(step), self._metric.sigmas(step)

    def _covers(self, given: Floats, wanted: Floats) -> bool:
        return True

    def _measured(self, truth: Truth, place: Floats, y: Floats) -> tuple[Floats, Floats]:
        return super()._measured(truth, truth.predicted, y + place)[0], y + place


class PlainToys(OwnToys):
    """Unweighted toys, for cross-checks."""

    def _source_for(self, aim: Aim) -> Source:
        return super()._source_for(aim._replace(axes=aim.axes[:0]))


def _stratified(rng: np.random.Generator, n: int, axes: Floats) -> Floats:
    """Standard normals. Along each axis, a group has one toy in each of its equal quantiles.

    The statistic and the weights depend mostly on these axes, so this removes most of the noise.
    """
    y = rng.standard_normal((n, axes.shape[1]))
    strata = rng.permuted(np.tile(np.arange(GROUP), (len(axes), n // GROUP, 1)), axis=2)
    along = special.ndtri((strata + rng.random(strata.shape)) / GROUP).reshape(len(axes), n).T
    return np.asarray(y + (along - y @ axes.T) @ axes)


class AllOutcomes(Pool):
    """Every data set of a few counts, once. A source is a block of the lattice of counts."""

    is_exact = True

    def __init__(self, measured: Floats, most: float) -> None:
        self._measured, self._most = measured, most
        self._side = max(round(32 ** (1 / len(measured))), 8 if len(measured) == 2 else 2)
        self._blocks: dict[tuple[int, ...], Source] = {}
        self._samples: dict[bytes, Sample] = {}

    def sample(self, aims: Sequence[Aim], n_toys: float) -> Sample:
        """It is empty where the data sets are too many."""
        truths = {aim.truth.key: aim.truth for aim in aims}
        if (key := key_of(*truths)) not in self._samples:
            self._samples[key] = self._covering(list(truths.values()))
        return self._samples[key]

    def size(self, number: int) -> int:
        return int(self._side ** len(self._measured))

    def log_weights(self, sample: Sample, truths: Sequence[Truth]) -> Floats:
        counts, rates = gathered(sample), np.array([each.predicted for each in truths])
        logs = np.log(np.maximum(rates, 1e-300)) @ counts.T
        return np.asarray(
            logs - rates.sum(axis=1)[:, None] - special.gammaln(counts + 1).sum(axis=1)
        )

    def _covering(self, truths: list[Truth]) -> Sample:
        """The blocks about each truth, and about the data: a tail that matters may lie there."""
        if self.size(0) > self._most:
            return {}
        rates = np.array([*(each.predicted for each in truths), self._measured])
        ends = [poisson_quantile(rates, np.array(y)) for y in (-NEGLECTED_SIGMAS, NEGLECTED_SIGMAS)]
        first, last = (each // self._side for each in ends)
        if np.prod(last - first + 1, axis=1).max() * self.size(0) > self._most:
            return {}
        boxes = (map(range, *box) for box in np.stack([first, last + 1], 1).astype(int).tolist())
        corners = sorted({corner for box in boxes for corner in product(*box)})
        return {self._block(corner, truths[0].point): 1 for corner in corners}

    def _block(self, corner: tuple[int, ...], start: Floats) -> Source:
        if corner not in self._blocks:
            within = np.indices([self._side] * len(corner)).reshape(len(corner), -1).T
            counts = (within + self._side * np.array(corner)).astype(float)
            key = key_of(b"block", *corner)
            self._blocks[corner] = Source(key, start, lambda _: (counts, counts[:, :0]), counts[0])
        return self._blocks[corner]
