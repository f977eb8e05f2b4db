"""Two hypotheses fitted to the same data. Every test is one of these, or a row of them."""

from functools import cached_property, partial

import numpy as np

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.fitter import SAME_MINIMUM, Starts
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._fitting.search import search
from pyhf_pvalues._inference.departures import find_departures
from pyhf_pvalues._inference.experiment import Side, ToyExperiment
from pyhf_pvalues._inference.hints import make_hints
from pyhf_pvalues._inference.hypothesis import Hypothesis, require_model
from pyhf_pvalues._inference.joint import is_nested, join
from pyhf_pvalues._inference.tangents import Frame, Tangent, orthonormal, unit, without
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._sampling.experiment import Hints

_ZERO = 1e-7  # a smaller statistic is the noise of its two fits


class Comparison:
    """A null against the saturated model, which fits any data exactly."""

    def __init__(self, null: Model, minimizer: Minimizer | None, *guesses: Floats) -> None:
        self.joint = join(require_model(null), None)
        self.null = Hypothesis.of(null, minimizer, *guesses)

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
        tangent = self._null_tangent(self.null.optimum.point)
        return int(tangent.frame.is_live.sum()) - len(tangent.basis)

    @property
    def doubts(self) -> list[str]:
        """Reasons not to trust the statistic."""
        if all(each.optimum.converged for each in self.hypotheses):
            return []
        return ["A fit to the observed data did not converge. Try other start values or bounds."]

    def experiment(self, point: Floats, *, signed: bool = False) -> ToyExperiment:
        """Toys from a point of the null's theory, which need not lie within the null's ranges."""
        tangent = self._null_tangent(point)
        starts = self.null.optimum.starts
        if not np.array_equal(point, self.null.optimum.point):
            nearby = starts._replace(points=np.vstack([point, starts.points]))
            starts = search(
                self.null.fitter, self.joint.null.own(tangent.frame.origin), nearby
            ).starts
        null = Side(self.null.fitter, starts, self.joint.null)
        floor, hints = -np.inf if signed else 0.0, partial(self._hints, tangent)
        return ToyExperiment(
            self.joint.inputs, tangent.frame.origin, null, *self._rival(), floor, hints
        )

    def _rival(self) -> tuple[Side | None, bool]:
        """How toys are fitted with the alternative, and whether it holds the null."""
        return None, False

    def _hints(self, null: Tangent, threshold: float) -> Hints:
        return make_hints(null, None, null.basis[:0], self._observed_in(null.frame), threshold)

    def _observed_in(self, frame: Frame) -> Floats:
        return frame.sigmas(self.joint.measured - frame.origin)

    def _null_tangent(self, point: Floats) -> Tangent:
        landscape, inputs = self.null.fitter.landscape, self.joint.inputs
        predicted = landscape.theory.predict(point[None], strict=True)[0]
        truth = self.joint.null.embed(predicted, self.joint.nominal)
        for column in np.flatnonzero(inputs.is_count & (truth < -1e-4)):
            raise InputError(
                f"The rate of {inputs.label(int(column))} is {truth[column]:g} where the toys are "
                "to be generated. Choose values for generate_at that keep it positive."
            )
        frame = Frame(inputs, np.where(inputs.is_count, np.maximum(truth, 0), truth))
        return Tangent(
            frame, landscape, self.joint.null, point.clip(landscape.lower, landscape.upper)
        )


class ModelComparison(Comparison):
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

        self._near_null = self._null_tangent(self.null.optimum.point)
        self._anchor = self.null.optimum.point if self.is_nested else self._nearest_to_null()
        tangent = self._tangent(self._near_null.frame)
        self._departures = find_departures(tangent, self._near_null.roomy_basis, self.tested)
        if len(self._departures.points) or self._departures.lobes:
            points, lobes = self._departures.points, self._departures.lobes
            self.alternative = self.alternative.also_from(points, *lobes)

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
        """RFit parameters that are free in both models cancel."""
        if not self.is_nested or self.hidden:
            return None
        free = self.null.fitter.landscape.free
        basis = self._near_null.span(free[~self.null.model._space.rfit[free]])
        freed = np.setdiff1d(self.tested, free)
        return len(orthonormal(without(self._ways(self._near_null.frame, freed), basis)))

    @property
    def doubts(self) -> list[str]:
        doubts, landscape = super().doubts, self.alternative.fitter.landscape
        names, hidden = self.alternative.model._space.names, self._departures.hidden
        for index in hidden[~np.isfinite(landscape.upper - landscape.lower)[hidden]]:
            if not self._departures.is_resolved or not self._is_mere_factor(index):
                doubts.append(
                    f"{names[index]!r} has no effect under the null, so p depends on the range "
                    "that is searched, and its range has no end. Give it bounds."
                )
        if not self._departures.is_resolved and not doubts:
            doubts.append(
                "The parameters with no effect under the null span more lobes than the fits can "
                "search. Narrow their ranges, or use scan() with many points."
            )
        return doubts

    def _is_mere_factor(self, index: int) -> bool:
        """Whether all lobes lie along one line, so that the range searched does not matter."""
        tangent = self._tangent(self._near_null.frame)
        places = np.vstack([tangent.place(each.predicted) for each in self._departures.lobes])
        return len(orthonormal(unit(without(places, self._near_null.basis)), weakest=0.1)) <= 1

    def _rival(self) -> tuple[Side | None, bool]:
        return Side(self.alternative.fitter, self._toy_starts, self._view), self.is_nested

    @cached_property
    def _toy_starts(self) -> Starts:
        """Toys must find whatever the observed data found, or they would reach less far."""
        fitter, optimum = self.alternative.fitter, self.alternative.optimum
        points = np.vstack([self._anchor, self._departures.points, optimum.starts.points[1:]])
        starts = optimum.starts._replace(points=points)
        found = fitter.minimise(self.alternative.model._measured[None], starts)
        alone = fitter.descend(self.alternative.model._measured[None], self._anchor)
        is_missed = (alone if len(points) > 1 else found).deviance[
            0
        ] > optimum.deviance + SAME_MINIMUM
        if is_missed and not (
            starts.dictionaries and found.deviance[0] < optimum.deviance + SAME_MINIMUM
        ):
            points = np.vstack([points, optimum.point])
        return starts._replace(points=points[int(self.is_nested) :])

    def _nearest_to_null(self) -> Floats:
        fitter, starts = self.alternative.fitter, self.alternative.optimum.starts
        expected = self._view.own(self._near_null.frame.origin)
        return np.asarray(fitter.minimise(expected[None], starts).points[0])

    def _tangent(self, frame: Frame) -> Tangent:
        return Tangent(frame, self.alternative.fitter.landscape, self._view, self._anchor)

    def _ways(self, frame: Frame, parameters: Integers) -> Floats:
        """The directions in which these parameters move the alternative."""
        tangent, flat = self._tangent(frame), self._departures.points
        flat = flat[(flat != self._anchor)[:, parameters].any(axis=1)]
        sloped = np.setdiff1d(parameters, np.flatnonzero((flat != self._anchor).any(axis=0)))
        ways = tangent.span(sloped)
        if len(flat):
            secants = tangent.place(tangent.landscape.theory.predict(flat))
            ways = orthonormal(
                np.vstack([ways, unit(secants - tangent.place(tangent.predicted))]), 0.1
            )
        return ways

    def _hints(self, null: Tangent, threshold: float) -> Hints:
        tangent, starts = self._tangent(null.frame), self._toy_starts
        points = np.vstack([self._anchor, self.alternative.optimum.point, starts.points])
        predicted = [tangent.landscape.theory.predict(points)]
        predicted += [each.predicted for each in starts.dictionaries]
        landmarks = np.nan_to_num(tangent.place(np.vstack(predicted)))
        ways = self._ways(null.frame, self.tested)
        return make_hints(null, ways, landmarks, self._observed_in(null.frame), threshold)
