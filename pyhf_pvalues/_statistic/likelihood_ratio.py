"""The likelihood ratio of two hypotheses: S = min D_null − min D_alternative, with D = −2 ln L.

Every test is one of these, or a row of them. A ratio fits the observed data when it is made. Its
`experiment` then gives the sampler the same statistic for toys, with the starts that their fits
need, and with hints at where the tail lies.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import ImpossibleDataError
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.global_fit import search
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._fitting.multistart import (
    check_on_trial_toys,
    may_have_local_minima,
    minima_in_reach,
)
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._sampling.experiment import Hints
from pyhf_pvalues._statistic.experiment import Ceiling, ToyExperiment, ToyFit
from pyhf_pvalues._statistic.hints import make_hints
from pyhf_pvalues._statistic.hypothesis import Hypothesis, negative_rate, require_model
from pyhf_pvalues._statistic.look_elsewhere import Excursions, find_departures
from pyhf_pvalues._statistic.shared_data import is_nested, join
from pyhf_pvalues._statistic.tangents import Frame, Tangent, orthonormal, without

_ZERO = 1e-7  # a smaller statistic is the noise of its two fits
_TOLERABLE_BIAS = 0.02  # of the fits of trial toys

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

    def experiment(self, point: Floats, *, signed: bool = False) -> ToyExperiment:
        """Toys from a point of the null's theory, which need not lie within the null's ranges."""
        tangent = self._tangent_at(point)
        null, hints = self._null_side(point, tangent.frame.origin), partial(self._hints, tangent)
        floor, truth = -np.inf if signed else 0.0, tangent.frame.origin
        saturated = ToyExperiment(self.joint.inputs, truth, null, None, False, floor, hints)
        return self._with_alternative(saturated, tangent)

    def hints_at(self, point: Floats) -> Callable[[float], Hints]:
        """Nearly those of `experiment(point)`, without the fits that it takes to make one."""
        return partial(self._hints, self._tangent_at(point))

    def _tangent_at(self, point: Floats) -> Tangent:
        is_best = np.array_equal(point, self.null.optimum.point)
        return self._near_null if is_best else self._null_tangent(point)

    def _hints(self, null: Tangent, threshold: float) -> Hints:
        return make_hints(null, None, null.basis[:0], self._observed_in(null.frame), threshold)

    def _with_alternative(self, experiment: ToyExperiment, tangent: Tangent) -> ToyExperiment:
        """With the fits of the alternative, and the hints at where toys prefer it."""
        return experiment

    def _null_side(self, point: Floats, truth: Floats) -> ToyFit:
        fitter, optimum, view = self.null.fitter, self.null.optimum, self.joint.null
        if not np.array_equal(point, optimum.point):
            nearby = optimum.starts._replace(points=np.vstack([point, optimum.starts.points]))
            optimum = search(fitter, view.own(truth), nearby)
        minima = minima_in_reach(fitter.landscape, view.own(truth), optimum.point)
        starts, bias = check_on_trial_toys(fitter, optimum.starts, view.own(truth), minima)
        self._trial_bias = max(self._trial_bias, bias)
        return ToyFit(fitter, starts, view)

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
    """A null against another model.

    With `upper_limit_on`, the statistic is q or q̃ of arXiv:1007.1727. The null fixes that
    parameter, the alternative spans its whole range, and S = 0 wherever the best fit lies above
    the null's value. Among equally good minima, the one with the largest value counts.
    """

    _ceiling: Ceiling | None = None
    _above: Hypothesis | None = None

    def __init__(
        self,
        null: Model,
        alternative: Model,
        minimizer: Minimizer | None,
        *guesses: Floats,
        upper_limit_on: str | None = None,
    ) -> None:
        joint = join(require_model(null), require_model(alternative))
        if upper_limit_on is not None:
            column = null._space.index(upper_limit_on)
            self._ceiling = Ceiling(column, float(null._space.start[column]))
        super().__init__(null, minimizer, *guesses)
        assert joint.alternative is not None
        self.joint, self._view = joint, joint.alternative
        self.is_nested = is_nested(null, alternative)
        nearest = [self.null.optimum.point] if self.is_nested else []
        self.alternative = Hypothesis.of(alternative, minimizer, *nearest, *guesses)
        if self.is_nested and super().difference > 0:
            self.null = self.null.also_from(self.alternative.optimum.point[None])

        # Where the alternative comes nearest to the null, and its tangent plane is taken.
        self._anchor = self.null.optimum.point if self.is_nested else self._nearest_to_null()
        excursions = Excursions(self._tangent(self._near_null.frame), self._near_null.roomy_basis)
        self._departures = find_departures(excursions, self.tested)
        if len(self._departures.points) or self._departures.lobes:
            points, lobes = self._departures.points, self._departures.lobes
            self.alternative = self.alternative.also_from(points, *lobes)
        self._near_null.forget()
        if self._ceiling:
            self._fit_above(*self._ceiling)

    @property
    def hypotheses(self) -> list[Hypothesis]:
        return [self.null, self.alternative]

    @property
    def difference(self) -> float:
        is_above = (
            self._ceiling
            and self.alternative.optimum.point[self._ceiling.column] > self._ceiling.value
        )
        return 0.0 if is_above else super().difference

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
        surface = self.alternative.model._theory.surface
        # What a derived quantity hides is fitted as in the plain model, with no search.
        searched = np.setdiff1d(departures.hidden, surface.causes if surface else [])
        found = [
            diagnose(
                "endless-search",
                f"{space.names[index]!r} has no effect under the null, so p depends on the range "
                "that is searched, and its range has no end.",
            )
            for index in searched
            if np.isinf(space.upper[index] - space.lower[index]) and not departures.is_one_line
        ]
        if len(searched) and not (found or departures.is_resolved):
            found.append(diagnose("search-capped", _MANY_LOBES))
        return super().diagnostics + found

    def _fit_above(self, column: int, value: float) -> None:
        """Fit above the ceiling alone, for a theory that can have equal minima, as c² does."""
        whole, space = self.alternative, self.alternative.model._space
        landscape = whole.fitter.landscape
        if landscape.theory.guards_minima or value >= space.upper[column]:
            return
        if may_have_local_minima(landscape, self._anchor):
            model = whole.model.bound({space.names[column]: (value, space.upper[column])})
            self._above = Hypothesis.of(model, whole.fitter.minimizer, self._anchor)
            if self._above.optimum.deviance < whole.optimum.deviance + whole.fitter.precision:
                best = self._above.optimum._replace(starts=whole.optimum.starts)
                self.alternative = replace(whole, optimum=best)

    def _with_alternative(self, experiment: ToyExperiment, tangent: Tangent) -> ToyExperiment:
        null, expected = experiment.null, self._view.own(tangent.frame.origin)

        def first(measured: Floats) -> Floats | None:
            return null.fitter.minimise(measured, null.starts).points if self.is_nested else None

        def checked(fitter: Fitter, starts: Starts) -> tuple[ToyFit, Floats]:
            """Also returns the local minima for the expected data."""
            minima = minima_in_reach(fitter.landscape, expected, self._anchor)
            starts, bias = check_on_trial_toys(fitter, starts, expected, minima, first)
            self._trial_bias = max(self._trial_bias, bias)
            return ToyFit(fitter, starts, self._view), minima.points

        alternative, minima = checked(self.alternative.fitter, self._toy_starts())
        above = self._above
        return replace(
            experiment,
            alternative=alternative,
            is_nested=self.is_nested,
            hints=partial(self._hints, tangent, starts=alternative.starts.also(minima)),
            ceiling=self._ceiling,
            above=checked(above.fitter, above.optimum.starts)[0] if above else None,
        )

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

    def _hints(self, null: Tangent, threshold: float, starts: Starts | None = None) -> Hints:
        """Each place where fits start may have a lobe of the tail behind it."""
        tangent = self._tangent(null.frame)
        starts = starts or self.alternative.optimum.starts.also(self._departures.points)
        points = [self._anchor, self.alternative.optimum.point, starts.points]
        predicted = [tangent.landscape.theory.predict(np.vstack(points))]
        predicted += [each.predicted for each in starts.dictionaries]
        landmarks = np.nan_to_num(tangent.place(np.vstack(predicted)))
        ways = self._ways(null.frame, self.tested)
        return make_hints(null, ways, landmarks, self._observed_in(null.frame), threshold)
