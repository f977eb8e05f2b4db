"""A model fitted to its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.dictionary import Dictionary
from pyhf_pvalues._fitting.fitter import Fitter, Starts
from pyhf_pvalues._fitting.global_fit import Optimum, centred, far_starts, prepare, search
from pyhf_pvalues._fitting.lockstep import Minimizer
from pyhf_pvalues._fitting.scales import calibrated
from pyhf_pvalues._model.model import Model

_LOUDEST_NOISE = 5e-4  # in sigmas: it moves a statistic of 25, and so p, by some parts in 1000


@dataclass(frozen=True, eq=False)
class Hypothesis:
    model: Model
    fitter: Fitter
    optimum: Optimum

    @classmethod
    def of(cls, model: Model, minimizer: Minimizer | None, *guesses: Floats) -> Self:
        """`guesses` are tried before the model's own start values."""
        fitter, starts = prepare(require_model(model), minimizer)
        starts = starts._replace(points=np.vstack([*guesses, starts.points]))
        optimum = search(fitter, model._measured, starts)
        fitter = replace(fitter, landscape=calibrated(fitter.landscape, optimum.point))
        return cls(model, fitter, optimum)._centred()

    @property
    def doubts(self) -> list[str]:
        doubts, noise = [], self.fitter.landscape.theory.noise
        if not self.optimum.converged:
            doubts.append(
                "A fit to the observed data did not converge. Try other start values or bounds."
            )
        if noise > _LOUDEST_NOISE:
            doubts.append(
                f"The theory's predictions are rounded or noisy, by about {noise:.0e} of the "
                "errors of the inputs, which blurs every fit. Compute them to more digits."
            )
        return doubts

    @cached_property
    def hindrances(self) -> list[str]:
        """What may be the reason, if fits fail."""
        landscape = self.fitter.landscape
        far = far_starts(landscape, self.optimum.point)
        if not len(far) or np.isfinite(landscape.theory.predict(far)).all():
            return []
        return [
            "The theory is undefined for some values of the parameters, and a fit cannot follow "
            "the edge of that region. Give bounds that keep to where it is defined."
        ]

    def also_from(self, points: Floats, *dictionaries: Dictionary) -> Self:
        """The same, after a search that also starts from these."""
        known = self.optimum.starts
        starts = Starts(np.vstack([known.points, points]), known.dictionaries + dictionaries)
        optimum = search(self.fitter, self.model._measured, starts)
        if optimum.deviance > self.optimum.deviance - 1e-7:
            kept = known._replace(dictionaries=starts.dictionaries)
            return replace(self, optimum=self.optimum._replace(starts=kept))
        return replace(self, optimum=optimum)._centred()

    def point_with(self, values: Mapping[str, Any] | None) -> Floats:
        """The best fit, with the values of `generate_at` in its place."""
        space = self.model._space
        point = replace(space, start=self.optimum.point).point(values or {})
        lower, upper = space.box
        for index in np.flatnonzero((point < lower) | (point > upper)):
            raise InputError(
                f"generate_at sets {space.names[index]!r} to {point[index]:g}, but the hypothesis "
                f"holds it within ({lower[index]:g}, {upper[index]:g}). Leave it out."
            )
        return point

    def _centred(self) -> Self:
        """A theory's RFit ranges may be any bounded parameters; a workspace's are marked."""
        ranges = self.model._space.rfit | (not self.model._theory.is_workspace)
        return replace(
            self, optimum=centred(self.fitter, self.model._measured, self.optimum, ranges)
        )


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"A test takes a pyhf_pvalues Model, not a {type(model).__name__}. "
            "Make one with from_pyhf(...) or Model(...)."
        )
    return model


def require_poi(model: Model, *, reaches_zero: bool) -> tuple[str, float, float]:
    """The name and range of a parameter of interest that is free to float."""
    poi, space = require_model(model).poi, model._space
    if poi is None:
        raise InputError(f"{model.name}: no parameter of interest is named. Give poi= (--poi).")
    if poi not in space.names:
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
            "must hold 0, for no signal, and values above it. Widen it with bound() or --bound."
        )
    return poi, lower, upper
