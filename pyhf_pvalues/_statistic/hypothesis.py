"""A hypothesis: a model at its best fit to the observed data. And what a test needs of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.global_fit import Optimum, centred, far_starts, fit_from, prepare, search
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._fitting.scales import calibrated
from pyhf_pvalues._model.input_function import InputFunction
from pyhf_pvalues._model.model import Model

_WALL_GIVE = 1e-4  # in events: how far below 0 a fit may leave a rate that it presses against 0
_HAIR = 1e-8  # in a parameter's scale
_NARROW_OR_SCAN = "Narrow the ranges of the parameters, or use scan() with many points."
_LOUDEST_NOISE = 5e-4  # in sigmas: it moves a statistic of 25, and so p, by some parts in 1000


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A model, the fitter for it and its toys, and its global minimum on the observed data."""

    model: Model
    fitter: Fitter
    optimum: Optimum

    @classmethod
    def of(cls, model: Model, minimizer: Minimizer | None, *guesses: Floats) -> Self:
        """Fit the model. `guesses` come last, so a test finds at least what `fit` does."""
        fitter, starts = prepare(require_model(model), minimizer)
        try:
            optimum = search(fitter, model._measured, starts)
        except InputError:  # the model's own start values may lead nowhere
            if not guesses:
                raise
            optimum = search(fitter, model._measured, starts.also(np.array(guesses)))
        fitter = replace(fitter, landscape=calibrated(fitter.landscape, optimum.point))
        found = cls(model, fitter, optimum)._centred()
        return found.also_from(np.array(guesses)) if guesses else found

    @property
    def best_values(self) -> dict[str, float]:
        """To be shown: a fit may stop a hair short of a bound, and is then put on it."""
        box, point = self.fitter.landscape, self.optimum.point
        for bound in (box.lower, box.upper):
            point = np.where(np.abs(point - bound) < _HAIR * box.scale, bound, point)
        return self.model._space.named(point)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """What a result that rests on this fit must say of it, and of the model there."""
        found = [] if self.optimum.converged else [diagnose("fit-failed")]
        if self.fitter.is_in_doubt and not self.optimum.starts.dictionaries:
            finding = "D has more local minima than were searched: the best may have been missed."
            found.append(diagnose("search-capped", finding, remedy=_NARROW_OR_SCAN))
        if (noise := self.fitter.landscape.theory.noise) > _LOUDEST_NOISE:
            finding = (
                f"The theory's predictions are rounded or noisy, by about {noise:.0e} of the "
                "errors of the inputs, which blurs every fit."
            )
            found.append(diagnose("noisy-theory", finding))
        return found + self.model._diagnose(self.optimum.point[None])

    @cached_property
    def causes_of_failure(self) -> list[Diagnostic]:
        """What may be the reason, for a result in which the fits of some toys failed."""
        landscape = self.fitter.landscape
        far = far_starts(landscape, self.optimum.point)
        is_defined = not len(far) or np.isfinite(landscape.theory.predict(far)).all()
        return [] if is_defined else [diagnose("undefined-theory")]

    def also_from(self, points: Floats, *dictionaries: Dictionary) -> Self:
        """With any better minimum that these starts lead to. Toys get the dictionaries too."""
        known, measured = self.optimum, self.model._measured
        starts = known.starts.also(points[:0], *dictionaries)
        if len(points) or any(len(each.points) for each in dictionaries):
            found = fit_from(self.fitter, measured, Starts(points, dictionaries))
            if found.deviance[0] < known.deviance + (-1e-7 if known.converged else 1e-7):
                optimum = search(self.fitter, measured, starts._replace(points=found.points[:1]))
                return replace(self, optimum=optimum)._centred()
        return replace(self, optimum=known._replace(starts=starts))

    def point_with(self, values: Mapping[str, Any] | None) -> Floats:
        """The best fit, with the values of `generate_at` in its place."""
        space = self.model._space
        theory = self.fitter.landscape.theory
        point = theory.point_at(replace(space, start=self.optimum.point), values or {})
        lower, upper = space.box
        for index in np.flatnonzero((point < lower) | (point > upper)):
            raise InputError(
                f"generate_at sets {space.names[index]!r} to {point[index]:g}, but the hypothesis "
                f"holds it within ({lower[index]:g}, {upper[index]:g}). Leave it out."
            )
        if values:
            predicted = theory.predict(point[None], strict=True)[0]
            if finding := negative_rate(self.model._inputs, predicted):
                raise InputError(
                    f"{finding} where the toys are to be generated. "
                    "Choose values for generate_at that keep it positive."
                )
        return point

    def _centred(self) -> Self:
        """With flat directions at their centres. In a theory, any range may be an RFit range."""
        ranges = self.model._space.rfit | (not self.model._theory.is_workspace)
        return replace(
            self, optimum=centred(self.fitter, self.model._measured, self.optimum, ranges)
        )


def negative_rate(inputs: InputFunction, predicted: Floats) -> str | None:
    """The start of a message on the first count whose rate is below 0, if there is one."""
    for column in np.flatnonzero(inputs.is_count & (predicted < -_WALL_GIVE)):
        return f"The rate of {inputs.label(int(column))} is {predicted[column]:g}"
    return None


def require_model(model: object) -> Model:
    """`model`, or an InputError that says how to make a Model of it."""
    if isinstance(model, Model):
        return model
    packages = {each.__module__.partition(".")[0] for each in type(model).__mro__}
    if "pyhf" in packages and not isinstance(model, Mapping):
        raise InputError(
            "A test takes a pyhf_pvalues.Model, and this is a pyhf.Model, which holds no data. "
            "Convert it with pyhf_pvalues.from_pyhf(model, data)."
        )
    raise InputError(
        f"A test takes a pyhf_pvalues Model, not a {type(model).__name__}. "
        "Make one with from_pyhf(...) or Model(...)."
    )


def require_poi(model: Model, *, reaches_zero: bool) -> tuple[str, float, float]:
    """The name and range of a parameter of interest that is free to float."""
    poi, space = require_model(model).poi, model._space
    if poi is None:
        raise InputError(f"{model.name}: no parameter of interest is named. Give poi= (--poi).")
    if poi not in space.names and not space.elements(poi):  # `index` explains a vector
        raise InputError(
            f"{model.name}: the parameter of interest {poi!r} is not in the model. Apply a signal "
            "patch, or name another parameter with poi= (--poi)."
        )
    index = space.index(poi)
    lower, upper = float(space.lower[index]), float(space.upper[index])
    if space.fixed[index]:
        raise InputError(
            f"{model.name}: the parameter of interest {poi!r} is fixed. "
            "Let it float, with bound() or --bound."
        )
    if reaches_zero and not lower <= 0 < upper:
        raise InputError(
            f"{model.name}: the range ({lower:g}, {upper:g}) of the parameter of interest {poi!r} "
            "must hold 0, for no signal, and values above it. Widen it with bound(), --bound or "
            "pyhf's par_bounds."
        )
    return poi, lower, upper
