"""The likelihood ratio of two hypotheses: S = min D_null − min D_alternative, with D = −2 ln L.

Every test is one of these, or a row of them. A ratio fits the observed data when it is made. Its
`experiment` then gives the sampler the same statistic for toys, with the starts that their fits
need, and with hints at where the tail lies.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import ImpossibleDataError
from pyhf_pvalues._fitting.fitter import Starts
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._fitting.multistart import check_on_trial_toys, minima_in_reach
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._sampling.experiment import Hints
from pyhf_pvalues._statistic.experiment import ToyExperiment, ToyFit
from pyhf_pvalues._statistic.hints import make_hints
from pyhf_pvalues._statistic.hypothesis import Hypothesis, negative_rate, require_model
from pyhf_pvalues._statistic.look_elsewhere import Excursions, find_departures
from pyhf_pvalues._statistic.shared_data import is_nested, join
from pyhf_pvalues._statistic.tangents import Frame, Tangent, orthonormal, without

_ZERO = 1e-7  # a smaller statistic is the noise of its two fits
_TOLERABLE_BIAS = 0.01  # of the fits of trial toys

_MANY_MINIMA = "D has so many local minima that the fits of toys miss the best one, which biases p."
_MANY_LOBES = (
    "The parameters with no effect under the null span more lobes than the fits can search."
)


class LikelihoodRatio:
    """A null against the saturated model, which fits any data exactly."""

    is_nested = False
    """The alternative is the null's theory, with wider ranges."""

    def __init__(self, null: Model, minimizer: Minimizer | None, *guesses: Floats) -> None:
        self.joint = join(require_model(null), None)
        self.null = Hypothesis.of(null, minimizer, *guesses)
        self._trial_bias = 0.0

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [self.null]

    @property
    def difference(self) -> float:
        """D of the null less D of the alternative, for the observed data."""
        null, *alternative = (each.optimum.deviance for each in self.hypotheses)
        return null - sum(alternative) if abs(null - sum(alternative)) > _ZERO else 0.0

    @property
    def dof(self) -> int | None:
        """Wilks' degrees of freedom: the observables, less the directions that the null fits."""
        return int(self._near_null.frame.is_live.sum()) - len(self._near_null.basis)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """On the statistic of the observed data, and of the experiments made so far."""
        found = [each for hypothesis in self.hypotheses for each in hypothesis.diagnostics]
        if self._trial_bias > _TOLERABLE_BIAS:
            found.append(diagnose("local-minima", _MANY_MINIMA))
        return found

    @property
    def doubts(self) -> list[str]:
        return [each.message for each in self.diagnostics if each.is_serious]

    def experiment(self, point: Floats, *, signed: bool = False) -> ToyExperiment:
        """Toys from a point of the null's theory, which need not lie within the null's ranges."""
        is_best = np.array_equal(point, self.null.optimum.point)
        tangent = self._near_null if is_best else self._null_tangent(point)
        null = self._null_side(point, tangent.frame.origin)
        rival, hints = self._rival(null, tangent)
        floor = -np.inf if signed else 0.0
        return ToyExperiment(
            self.joint.inputs, tangent.frame.origin, null, rival, self.is_nested, floor, hints
        )

    def _null_side(self, point: Floats, truth: Floats) -> ToyFit:
        fitter, optimum, view = self.null.fitter, self.null.optimum, self.joint.null
        if not np.array_equal(point, optimum.point):
            nearby = optimum.starts._replace(points=np.vstack([point, optimum.starts.points]))
            optimum = search(fitter, view.own(truth), nearby)
        minima = minima_in_reach(fitter.landscape, view.own(truth), optimum.point)
        starts, bias = check_on_trial_toys(fitter, optimum.starts, view.own(truth), minima)
        self._trial_bias = max(self._trial_bias, bias)
        return ToyFit(fitter, starts, view)

    def _rival(
        self, null: ToyFit, tangent: Tangent
    ) -> tuple[ToyFit | None, Callable[[float], Hints]]:
        """How toys are fitted with the alternative, and where to look for those it prefers."""
        observed = self._observed_in(tangent.frame)
        return None, partial(make_hints, tangent, None, tangent.basis[:0], observed)

    def _observed_in(self, frame: Frame) -> Floats:
        return frame.sigmas(self.joint.measured - frame.origin)

    @cached_property
    def _near_null(self) -> Tangent:
        return self._null_tangent(self.null.optimum.point)

    def _null_tangent(self, point: Floats) -> Tangent:
        landscape, inputs = self.null.fitter.landscape, self.joint.inputs
        predicted = landscape.theory.predict(point[None], strict=True)[0]
        truth = self.joint.null.embed(predicted, self.joint.nominal)
        if finding := negative_rate(inputs, truth):
            raise ImpossibleDataError(
                f"{finding} even at the best fit of the hypothesis, so no toys can be drawn from "
                "it. Give that bin a positive total yield or leave it out, or keep the parameter "
                "of interest to values at which it has one."
            )
        frame = Frame(inputs, np.where(inputs.is_count, np.maximum(truth, 0), truth))
        return Tangent(
            frame, landscape, self.joint.null, point.clip(landscape.lower, landscape.upper)
        )


class ModelRatio(LikelihoodRatio):
    """A null against another model."""

    def __init__(
        self, null: Model, alternative: Model, minimizer: Minimizer | None, *guesses: Floats
    ) -> None:
        joint = join(require_model(null), require_model(alternative))
        super().__init__(null, minimizer, *guesses)
        assert joint.alternative is not None
        self.joint, self._view = joint, joint.alternative
        self.is_nested = is_nested(null, alternative)
        nearest = [self.null.optimum.point] if self.is_nested else []
        self.alternative = Hypothesis.of(alternative, minimizer, *nearest, *guesses)
        if self.is_nested and self.difference > 0:
            self.null = self.null.also_from(self.alternative.optimum.point[None])

        # Where the alternative comes nearest to the null, and its tangent plane is taken.
        self._anchor = self.null.optimum.point if self.is_nested else self._nearest_to_null()
        excursions = Excursions(self._tangent(self._near_null.frame), self._near_null.roomy_basis)
        self._departures = find_departures(excursions, self.tested)
        if len(self._departures.points) or self._departures.lobes:
            points, lobes = self._departures.points, self._departures.lobes
            self.alternative = self.alternative.also_from(points, *lobes)
        self._near_null.forget()

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [self.null, self.alternative]

    @property
    def tested(self) -> Integers:
        """The parameters in which the alternative has more freedom than the null."""
        own, null = self.alternative.fitter.landscape, self.null.fitter.landscape
        if not self.is_nested:
            return own.free
        return np.flatnonzero((own.lower < null.lower) | (null.upper < own.upper))

    @property
    def hidden(self) -> list[str]:
        """The parameters with no effect under the null. A signal's RFit ranges do not count."""
        space = self.alternative.model._space
        return [space.names[each] for each in self._departures.hidden if not space.rfit[each]]

    @property
    def dof(self) -> int | None:
        """The directions that the alternative adds, or None where Wilks' theorem does not apply.

        RFit parameters that are free in both models cancel.
        """
        if not self.is_nested or self.hidden:
            return None
        free = self.null.fitter.landscape.free
        near_null, is_rfit = self._near_null, self.null.model._space.rfit[free]
        basis = near_null.span(free[~is_rfit]) if is_rfit.any() else near_null.basis
        freed = np.setdiff1d(self.tested, free)
        return len(orthonormal(without(self._ways(self._near_null.frame, freed), basis)))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        space, departures = self.alternative.model._space, self._departures
        found = [
            diagnose(
                "endless-search",
                f"{space.names[index]!r} has no effect under the null, so p depends on the range "
                "that is searched, and its range has no end.",
            )
            for index in departures.hidden
            if np.isinf(space.upper[index] - space.lower[index]) and not departures.is_one_line
        ]
        if not (found or departures.is_resolved):
            found.append(diagnose("search-capped", _MANY_LOBES))
        return super().diagnostics + found

    def _rival(
        self, null: ToyFit, tangent: Tangent
    ) -> tuple[ToyFit | None, Callable[[float], Hints]]:
        def first(measured: Floats) -> Floats | None:
            return null.fitter.minimise(measured, null.starts).points if self.is_nested else None

        fitter, expected = self.alternative.fitter, self._view.own(tangent.frame.origin)
        minima = minima_in_reach(fitter.landscape, expected, self._anchor)
        starts, bias = check_on_trial_toys(fitter, self._toy_starts(), expected, minima, first)
        self._trial_bias = max(self._trial_bias, bias)
        hints = partial(self._hints, tangent, starts.also(minima.points))
        return ToyFit(fitter, starts, self._view), hints

    def _toy_starts(self) -> Starts:
        """A nested alternative also starts from each toy's own fit of the null."""
        fitter, optimum = self.alternative.fitter, self.alternative.optimum
        points = np.vstack([self._anchor, self._departures.points, optimum.starts.points[1:]])
        starts = optimum.starts._replace(points=points)
        # Toys must find whatever the observed data found, or they would reach less far.
        found = fitter.minimise(self.alternative.model._measured[None], starts)
        if found.deviance[0] > optimum.deviance + fitter.precision:
            points = np.vstack([points, optimum.point])
        return starts._replace(points=points[1:] if self.is_nested else points)

    def _nearest_to_null(self) -> Floats:
        """The alternative's best fit to what the null predicts."""
        fitter, starts = self.alternative.fitter, self.alternative.optimum.starts
        expected = self._view.own(self._near_null.frame.origin)
        return np.asarray(fitter.minimise(expected[None], starts).points[0])

    def _tangent(self, frame: Frame, point: Floats | None = None) -> Tangent:
        point = self._anchor if point is None else point
        return Tangent(frame, self.alternative.fitter.landscape, self._view, point)

    def _ways(self, frame: Frame, parameters: Integers) -> Floats:
        """The directions in which these parameters move the alternative."""
        # One that has no slope at the null shows its direction a step away.
        away = self._anchor.copy()
        for point in self._departures.points:
            away = np.where(away == self._anchor, point, away)
        is_flat = (away != self._anchor)[parameters]
        ways = self._tangent(frame).span(parameters[~is_flat])
        if not is_flat.any():
            return ways
        return orthonormal(np.vstack([ways, self._tangent(frame, away).span(parameters[is_flat])]))

    def _hints(self, null: Tangent, starts: Starts, threshold: float) -> Hints:
        """Each place where fits start may have a lobe of the tail behind it."""
        tangent = self._tangent(null.frame)
        points = [self._anchor, self.alternative.optimum.point, starts.points]
        predicted = [tangent.landscape.theory.predict(np.vstack(points))]
        predicted += [each.predicted for each in starts.dictionaries]
        landmarks = np.nan_to_num(tangent.place(np.vstack(predicted)))
        ways = self._ways(null.frame, self.tested)
        return make_hints(null, ways, landmarks, self._observed_in(null.frame), threshold)
