"""A test that is to be inverted, and Feldman and Cousins's. That of limits is in `cls_ordering`.

An ordering fits the observed data at the values to be tested, says which toys each one needs, and
reads its p-values off them, beside the asymptotic ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import ImpossibleDataError, InputError
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._fitting.multistart import may_have_local_minima
from pyhf_pvalues._formulae import log_chi2_tail
from pyhf_pvalues._inference.inversion import tails
from pyhf_pvalues._inference.inversion.construction import Construction, Ensemble, Node
from pyhf_pvalues._inference.inversion.pool import Aim, Metric, SharedToys, Truth
from pyhf_pvalues._inference.inversion.profile import Profile, Survey
from pyhf_pvalues._inference.inversion.toy_fits import PoolFitter
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.settings import Settings
from pyhf_pvalues._statistic.hypothesis import Hypothesis
from pyhf_pvalues._statistic.likelihood_ratio import ModelRatio

BEYOND = 2.0  # sigmas past the level, by the formula, up to which values are tested closely
HOPELESS = 3.5  # likewise, past which a value's toys need not be aimed at its tail
BULK = 1.3  # sigmas within which a hypothesis's own toys cover its tail well enough
_ZERO = 1e-7  # a smaller statistic is the noise of its two fits


class Reading(NamedTuple):
    """What the toys at one value say."""

    envelopes: Floats
    """By shift and p-value."""
    observed: tails.Probability
    """The first of these, with the shares of heavy and failed toys."""
    clb: tails.Probability | None = None


class Ordering(ABC):
    """A test of the parameters `names`, whose smallest level of interest is `level`."""

    is_one_sided = False

    def __init__(self, model: Model, names: Sequence[str], level: float, settings: Settings):
        # A fixed parameter's constraint cancels here, and would keep counts from being summed.
        self.model, self.settings = model._without_placeholders(), settings
        self.names, self.level = list(names), level
        self.best = Hypothesis.of(self.model, settings.minimizer)
        self.has_counts = bool(self.model._inputs.is_count.any())
        self._columns = [model._space.index(name) for name in names]
        self._metric = Metric(self.model._inputs, self.best.optimum.predicted)
        self._lobes, self._diagnostics = self._look_elsewhere()
        optimum = self.best.optimum
        self.profile = Profile(self.best.fitter, self._columns, self.model._measured, optimum.point)
        self.profile.dictionaries = self._lobes

    @property
    def best_fit(self) -> tuple[float, ...]:
        return tuple(self.profile.values[self.profile.best].tolist())

    def nodes(self, values: Floats, fits: Minima | None = None) -> list[Node]:
        """For one parameter, the `fits` may be left to start from those of the survey."""
        profile = self.profile
        fits = profile.fit(values, *profile.near(values)) if fits is None else fits
        fits = profile.centred(fits, self.model._space.rfit | (not self.model._theory.is_workspace))
        truths = self._truths(fits, self._generate_at("signal"))
        is_tested = np.isfinite(fits.deviance)
        nodes = []
        for row, (truth, axes) in enumerate(zip(truths, self._axes(values, fits), strict=True)):
            node = Node(
                tuple(values[row].tolist()),
                fits.points[row],
                float(fits.deviance[row]),
                bool(fits.converged[row]),
                (truth, *self._other_truths),
                aims=(),
            )
            nodes.append(
                replace(node, aims=tuple(self._aims(node, axes))) if is_tested[row] else node
            )
        return nodes

    def settled(self, run: Run, nodes: Sequence[Node] = ()) -> list[Node]:
        """These nodes as their toys are to be drawn, where it takes a run to find that out.

        Any that are made from now on come like that.
        """
        return list(nodes)

    @property
    def remarks(self) -> list[Diagnostic]:
        """On the choice of the nuisance parameters."""
        return []

    @property
    def has_doubtful_band(self) -> bool:
        """Whether the expected values rest on a fit that no number of toys would make up for."""
        return False

    def statistic(self, values: Floats, deviance: Floats) -> Floats:
        """Of the observed data."""
        statistic = deviance - self.profile.fits.deviance.min()
        is_below = self.is_one_sided & (values[:, 0] <= self.best_fit[0])
        return np.where(is_below | (statistic < _ZERO), 0, np.minimum(statistic, 1e100))

    def asymptotic_of(self, nodes: Sequence[Node]) -> Floats:
        values, deviance = zip(*((node.values, node.deviance) for node in nodes), strict=True)
        return self.asymptotic(np.array(values), np.array(deviance))

    def reading(self, node: Node, toys: Ensemble | None) -> Reading:
        """A value with no toys is impossible or trivial, and there the formula is right."""
        if toys is not None:
            return self._read(toys)
        p = self.asymptotic_of([node])
        return Reading(p.repeat(len(tails.SHIFTS), axis=0), tails.Probability(p[0, 0], 0.0))

    def construction(self, run: Run) -> Construction:
        """Free fits also start from the nearest points of the profile, if it has any turns."""
        profile, landscape = self.profile, self.best.fitter.landscape
        best = profile.fits.points[profile.best], float(profile.fits.deviance.min())
        scans, none = self.best.optimum.starts.dictionaries, profile.fits.points[:0]
        free = Starts(none, scans + self._lobes)
        has_turns = not landscape.theory.guards_minima or profile.n_minima > 1
        if has_turns and may_have_local_minima(landscape, best[0]):
            rows = np.isfinite(profile.fits.deviance)
            ranks = [np.unique(each, return_inverse=True)[1] for each in profile.values[rows].T]
            layout = np.transpose(ranks).astype(float)
            free = free.also(
                none, Dictionary.of(landscape, profile.fits.points[rows], layout, np.inf)
            )
        fitter = PoolFitter(
            self.best.fitter, self._columns, free, Starts(none, scans + self._lobes)
        )
        how = self.model._measured, best, self._kind_of_pool()
        return Construction(run, fitter, *how, is_one_sided=self.is_one_sided)

    def diagnose(self, nodes: Sequence[Node]) -> list[Diagnostic]:
        """Of the observed data's fits: the free one, and those at the nodes that decide."""
        nodes = [node for node in nodes if node.aims]
        found = [*self.best.diagnostics, *self._diagnostics, *self.remarks]
        found += [diagnose("fit-failed") for node in nodes if not node.converged]
        return found + (self.model._diagnose(np.array([n.point for n in nodes])) if nodes else [])

    def distance(self, first: Node, second: Node) -> float:
        """Between their predictions, in sigmas."""
        places = self._metric.place(
            np.array([node.truths[0].predicted for node in (first, second)])
        )
        return float(np.nan_to_num(np.linalg.norm(places[1] - places[0]), nan=np.inf))

    @abstractmethod
    def asymptotic(self, values: Floats, deviance: Floats) -> Floats:
        """By value and p-value, given the observed data's D at each value."""

    @abstractmethod
    def _aims(self, node: Node, axes: Floats) -> list[Aim]:
        """Where the toys of a node are to come from."""

    @abstractmethod
    def _read(self, toys: Ensemble) -> Reading: ...

    _other_truths: tuple[Truth, ...] = ()

    def _axes(self, values: Floats, fits: Minima) -> list[Floats]:
        """How lowering each parameter moves the prediction, less what the others could make up for.

        That is the residual of a fit to the prediction itself, with the parameter a little off.
        """
        expected, straight = (
            np.nan_to_num(self._possible(fits.predicted)),
            self._metric.straightened,
        )
        landscape, steps = self.best.fitter.landscape, []
        for axis, column in enumerate(self._columns):
            step, moved = 0.1 * landscape.scale[column], values.copy()
            sign = np.where(values[:, axis] - step < landscape.lower[column], -1, 1)
            moved[:, axis] -= sign * step
            ends = self.profile.fit(moved, fits.points, data=expected).predicted
            steps.append(sign[:, None] * (straight(ends) - straight(expected)))
        return [self._metric.axes(each) for each in np.stack(steps, axis=1)]

    def _possible(self, predicted: Floats) -> Floats:
        """A fit may leave a rate a hair below 0."""
        return np.where(self.model._inputs.is_count, np.maximum(predicted, 0), predicted)

    def _generate_at(self, hypothesis: str) -> Mapping[str, Any]:
        values = self.settings.generate_at or {}
        for name in set(self.names) & set(values):
            raise InputError(f"The test sets {name!r} itself. Leave it out of generate_at.")
        return values

    def _truths(self, fits: Minima, generate_at: Mapping[str, Any]) -> list[Truth]:
        points, predicted = fits.points, fits.predicted
        if generate_at:
            chosen, space = self.best.point_with(generate_at), self.model._space
            columns = [index for name in generate_at for index in space.members(name)]
            points = points.copy()
            points[:, columns] = chosen[columns]
            predicted = self.best.fitter.landscape.theory.predict(points)
        return list(map(Truth, points, self._possible(predicted)))

    def _kind_of_pool(self) -> Callable[..., SharedToys] | None:
        """One that this ordering needs, in place of that which suits the inputs and the method."""
        return None

    def _look_elsewhere(self) -> tuple[tuple[Dictionary, ...], list[Diagnostic]]:
        """Where no signal hides a parameter, such as its mass, every fit must search its range."""
        landscape, column = self.best.fitter.landscape, self._columns[0]
        others = np.setdiff1d(landscape.free, self._columns)
        point = self.best.optimum.point[None].copy()
        point[0, column] = 0
        if (
            landscape.theory.guards_minima
            or not landscape.lower[column] <= 0 <= landscape.upper[column]
        ):
            return (), []
        with np.errstate(all="ignore"):
            predicted = landscape.theory.predict(point)
            slopes = landscape.jacobian(point, predicted, others)[0]
        if slopes.any(axis=1).all() or not np.isfinite(predicted).all():
            return (), []
        try:
            ratio = ModelRatio(
                self.model.fix({self.names[0]: 0}), self.model, self.settings.minimizer
            )
        except ImpossibleDataError:
            return (), []
        if ratio.alternative.optimum.deviance < self.best.optimum.deviance - _ZERO:
            self.best = self.best.also_from(ratio.alternative.optimum.point[None])
        capped = [each for each in ratio.diagnostics if each.code == "search-capped"]
        return ratio.alternative.optimum.starts.dictionaries, capped


class FeldmanCousins(Ordering):
    """p = P(t ≥ t_obs) for the profile likelihood ratio t = D(value) − D_min."""

    @property
    def best_fit(self) -> tuple[float, ...]:
        """Of a flat minimum, the point that `fit` gives."""
        optimum = self.best.optimum
        if optimum.deviance > self.profile.fits.deviance.min() + self.best.fitter.precision:
            return super().best_fit
        return tuple(optimum.point[self._columns].tolist())

    @property
    def radius(self) -> float:
        """√t at the level, by Wilks' theorem."""
        return float(np.sqrt(special.chdtri(len(self.names), self.level)))

    def survey(self, profile: Profile) -> Survey:
        """Of the profile along one parameter, over its range."""
        landscape, (column,) = self.best.fitter.landscape, profile.columns
        profile.dictionaries = self._lobes
        span = float(landscape.lower[column]), float(landscape.upper[column])
        return Survey([profile], span, profile.roots, self.radius + BEYOND)

    def asymptotic(self, values: Floats, deviance: Floats) -> Floats:
        return np.exp(log_chi2_tail(self.statistic(values, deviance), len(self.names)))[:, None]

    def _aims(self, node: Node, axes: Floats) -> list[Aim]:
        """The tail lies on both sides of one parameter, and in a ring around two."""
        root = float(np.sqrt(self.statistic(np.array([node.values]), np.array([node.deviance]))[0]))
        own = Aim(node.truths[0], axes, (0, 0), share=0.35)
        if not (len(axes) and BULK < root < self.radius + HOPELESS):
            return [own]
        n_aims = 2 if len(axes) == 1 else int(np.clip(2.5 * root, 4, 12))
        angles = 2 * np.pi * np.arange(n_aims) / n_aims
        offsets = zip(root * np.cos(angles), root * np.sin(angles), strict=True)
        return [own, *(own._replace(offset=each, share=0.65 / n_aims) for each in offsets)]

    def _read(self, toys: Ensemble) -> Reading:
        p = tails.tail(toys)
        return Reading(p.envelope()[:, None], p)
