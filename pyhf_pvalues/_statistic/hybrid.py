"""Hybrid toys (Cousins and Highland, NIM A 320 (1992) 331), as at LEP and in Combine.

For each toy the constrained parameters θ are drawn from their constraints, and the main data from
the prediction there. The auxiliary data stay as observed. That is a map from standard normals y:

    θ = the priors' quantiles of −y in the auxiliary columns,    x = the quantiles of y at x̃(θ),

so the sampler aims these toys as it does any others. With the minus sign, y pulls a parameter
from its measurement as it otherwise pulls the measurement from the parameter, and the tail lies
where the hints say.

A prior is its constraint's likelihood on the parameter's range. For m auxiliary events at the rate
f θ, that makes f θ a gamma variable of shape m + 1.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import special

from pyhf_pvalues._arrays import Floats, Integers, Mask
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.lockstep import Landscape
from pyhf_pvalues._model.input_function import kind_of
from pyhf_pvalues._model.inputs import Constraint, Gaussian, Poisson
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.toys import measured_at
from pyhf_pvalues._sampling.experiment import Outcome
from pyhf_pvalues._sampling.normal_space import FARTHEST_Y, NormalSpace
from pyhf_pvalues._statistic.experiment import ToyExperiment
from pyhf_pvalues._statistic.likelihood_ratio import LikelihoodRatio

HYBRID_WORDING = "about which each toy draws the constrained parameters anew (hybrid)."

_PROBES = 8  # points at which a theory is seen to be proportional to a parameter, or not
_AT_ONCE = 16  # toys whose Jacobians are held in memory
_STEP = 0.05  # in y, for the slope of a prior's quantile


@dataclass(frozen=True, eq=False)
class Priors:
    """The constrained parameters that are drawn. The arrays but the last have one entry each."""

    parameters: Integers
    columns: Integers
    """Of their auxiliary measurements among the model's observables."""
    factor: Floats
    """The prediction for that measurement is this times the parameter."""
    observed: Floats
    sigma: Floats
    """0 for a count."""
    lower: Floats
    upper: Floats
    is_auxiliary: Mask
    """By observable. Those of fixed parameters too stay as observed."""

    @classmethod
    def of(cls, model: Model, *others: Model, given: Collection[str] = ()) -> Self:
        """For toys from `model`, in a test against the `others`. `given` is from generate_at."""
        space, inputs = model._space, model._inputs
        found = list(_constraints(model, others))
        is_auxiliary = np.isin(np.arange(inputs.size), [column for _, column, _ in found])
        free = [each for each in found if not space.fixed[each[0]]]
        parameters, columns, factor = np.array(free, float).reshape(-1, 3).T
        parameters, columns = parameters.astype(int), columns.astype(int)
        for name in given:
            if np.isin(space.members(name), parameters).any():
                raise InputError(
                    f"The hybrid draws {name!r} from its constraint for each toy. Leave it out of "
                    "generate_at, or fix it."
                )
        sigma = np.zeros(inputs.size)
        for each, own in zip(inputs.inputs, inputs.columns, strict=True):
            sigma[own] = np.ravel(each.sigma) if isinstance(each, Gaussian) else 0
        box = space.lower[parameters], space.upper[parameters]
        observed = model._measured[columns]
        return cls(parameters, columns, factor, observed, sigma[columns], *box, is_auxiliary)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return [] if len(self.parameters) else [diagnose("nothing-to-draw")]

    def centred(self, point: Floats) -> Floats:
        """The point, with the drawn parameters at their priors' medians."""
        return self.drawn(point, np.zeros((1, len(self.is_auxiliary)))).ravel()

    def drawn(self, points: Floats, y: Floats) -> Floats:
        """The parameters of each toy. The others than the drawn are those of one point, or its."""
        points = np.array(np.broadcast_to(points, (len(y), points.shape[-1])))
        points[:, self.parameters] = self.quantiles(-y[:, self.columns])
        return points

    def measured(self, landscape: Landscape, observed: Floats, point: Floats, y: Floats) -> Floats:
        """The toys that the normals `y` stand for, in the model's own observables."""
        truths = _predicted(landscape, self.drawn(point, y))
        return np.where(self.is_auxiliary, observed, measured_at(landscape.inputs, truths, y))

    def quantiles(self, z: Floats) -> Floats:
        """The values of the parameters that standard normals stand for, by toy and parameter."""
        z = z.clip(-FARTHEST_Y, FARTHEST_Y)
        ends = np.sort(self.factor * [self.lower, self.upper], axis=0)
        predicted, is_count = np.empty_like(z), self.sigma == 0
        centre, sigma = self.observed[~is_count], self.sigma[~is_count]
        normal = (
            special.ndtr,
            lambda x: special.ndtr(-x),
            special.ndtri,
            lambda p: -special.ndtri(p),
        )
        pulls = _truncated(z[:, ~is_count], (ends[:, ~is_count] - centre) / sigma, *normal)
        predicted[:, ~is_count] = centre + sigma * pulls
        gamma = special.gammainc, special.gammaincc, special.gammaincinv, special.gammainccinv
        shaped = (partial(each, self.observed[is_count] + 1) for each in gamma)
        predicted[:, is_count] = _truncated(z[:, is_count], ends[:, is_count].clip(0), *shaped)
        return np.asarray((predicted / self.factor).clip(self.lower, self.upper))


def _predicted(landscape: Landscape, points: Floats) -> Floats:
    predicted = landscape.theory.predict(points)
    for point in points[~np.isfinite(predicted).all(axis=1)][:1]:
        landscape.theory.predict(point[None], strict=True)  # raises, and says what to do
    return predicted


def _truncated(z: Floats, ends: Floats, *functions: Callable[[Floats], Floats]) -> Floats:
    """The quantiles Φ(z) of a distribution cut to its `ends`, each from its nearer tail."""
    cdf, survival, from_below, from_above = functions
    (below, up_to), (from_on, above) = cdf(ends), survival(ends)
    mass = np.where(below < 0.5, up_to - below, from_on - above)
    below, above = below + mass * special.ndtr(z), above + mass * special.ndtr(-z)
    is_low = below < 0.5  # the inverses are quick for 0
    return np.where(is_low, from_below(below * is_low), from_above(above * ~is_low))


def hybrid_experiment(
    ratio: LikelihoodRatio, priors: Priors, point: Floats, *, signed: bool = False
) -> ToyExperiment:
    """As `ratio.experiment`, with the parameters that are not drawn at their values in `point`."""
    plain = ratio.experiment(point := priors.centred(point), signed=signed)
    if not priors.is_auxiliary.any():
        return plain
    same = {each.name: getattr(plain, each.name) for each in fields(plain)}
    return HybridExperiment(**same, priors=priors, point=point, observed=ratio.joint.measured)


@dataclass(frozen=True, eq=False, kw_only=True)
class HybridExperiment(ToyExperiment):
    """Its standardised data are the normals y themselves, since each toy has rates of its own."""

    priors: Priors
    point: Floats
    """With the drawn parameters at their medians. `truth` is the prediction there."""
    observed: Floats

    @cached_property
    def space(self) -> NormalSpace:
        return NormalSpace(np.zeros(self.inputs.size))

    def evaluate(self, data: Floats, with_gradient: bool) -> Outcome:
        outcome = super().evaluate(data, with_gradient)
        if with_gradient:
            for rows in np.array_split(np.arange(len(data)), 1 + len(data) // _AT_ONCE):
                outcome.gradient[rows] = self._in_normals(outcome.gradient[rows], data[rows])
        return outcome

    def _measured(self, data: Floats) -> Floats:
        """Observables beyond the null's own are the alternative's constraints."""
        own, measured = len(self.priors.is_auxiliary), np.tile(self.observed, (len(data), 1))
        landscape, observed = self.null.fitter.landscape, self.observed[:own]
        measured[:, :own] = self.priors.measured(landscape, observed, self.point, data[:, :own])
        return measured

    def _in_normals(self, gradient: Floats, y: Floats) -> Floats:
        """The chain rule, from the gradient in the data, in their sigmas about `truth`."""
        priors, landscape = self.priors, self.null.fitter.landscape
        inputs, own = landscape.inputs, len(priors.is_auxiliary)
        y, truth, in_data = y[:, :own], self.truth[:own], gradient[:, :own] * ~priors.is_auxiliary
        points, z = priors.drawn(self.point, y), -y[:, priors.columns]
        truths = _predicted(landscape, points)
        # For n events at the rate ν, y is nearly the signed root of their deviance.
        rates, widths = np.abs(truths) + 0.1, np.sqrt(np.maximum(truth, 1e-10))
        ratio = (np.abs(measured_at(inputs, truths, y)) + 0.1) / rates
        per_rate = np.where(inputs.is_count, special.exprel(np.log(ratio)), 1)
        per_y = np.where(inputs.is_count, np.sqrt(rates) * np.cbrt(ratio) / widths, 1)

        slopes = inputs.in_sigmas(landscape.jacobian(points, truths, priors.parameters), truth)
        per_z = (priors.quantiles(z + _STEP) - priors.quantiles(z - _STEP)) / (2 * _STEP)
        found = np.zeros_like(gradient)
        found[:, :own] = in_data * per_y
        found[:, priors.columns] = -np.einsum("tpo,to->tp", slopes, in_data * per_rate) * per_z
        return np.nan_to_num(found, posinf=0, neginf=0)


def _constraints(model: Model, others: tuple[Model, ...]) -> Iterator[tuple[int, int, float]]:
    """Each constrained parameter, the observable that measures it, and the factor between them."""
    space, inputs = model._space, model._inputs
    if model._theory.is_workspace:
        for each, columns in zip(inputs.inputs, inputs.columns, strict=True):
            if isinstance(each, Constraint):
                yield space.index(each.name), int(columns[0]), getattr(each, "factor", 1.0)
        return
    own, *rivals = (_direct_measurements(each) for each in (model, *others))
    taken: dict[int, str] = {}
    for label, (parameter, column, factor) in own.items():
        if space.names[parameter] == model.poi or not all(label in each for each in rivals):
            continue
        if taken.setdefault(parameter, label) != label:
            raise InputError(
                f"Both {taken[parameter]} and {label} measure {space.names[parameter]!r} directly, "
                "so the hybrid cannot tell which is its constraint. Combine the two into one "
                "input, or choose other nuisances."
            )
        yield parameter, column, factor


def _direct_measurements(model: Model) -> dict[str, tuple[int, int, float]]:
    """By label, the Gaussian and Poisson observables that are proportional to a free parameter.

    One that also answers to a fixed parameter, as a count does to a signal that the null sets to
    0, is main data, unless the free parameter has no other measurement.
    """
    space, inputs, found = model._space, model._inputs, dict[str, tuple[int, int, float]]()
    pairs = zip(inputs.inputs, inputs.columns, strict=True)
    plain = [c for each, columns in pairs if kind_of(each) in (Gaussian, Poisson) for c in columns]
    size = model._theory.surface.size if model._theory.surface else len(space.names)
    reach = np.where(space.start == 0, 1, np.abs(space.start)) / 2
    fractions = np.random.default_rng(0).random((_PROBES, len(reach)))
    for lower, upper in (space.lower, space.upper), space.box:
        first, last = np.maximum(lower, space.start - reach), np.minimum(upper, space.start + reach)
        points = (first + fractions * (last - first))[:, :size]
        with np.errstate(all="ignore"):
            predicted = model._theory.underlying.predict(points)
            factors = (predicted[:, plain, None] / points[:, None])[np.isfinite(predicted).all(1)]
        if len(factors) < 3:
            continue
        with np.errstate(invalid="ignore"):
            is_direct = np.ptp(factors, axis=0) < 1e-6 * np.abs(factors[0])
        is_direct &= ~(space.fixed | space.rfit)[:size]
        is_direct[:, [parameter for parameter, _, _ in found.values()]] = False
        for row, parameter in zip(*np.nonzero(is_direct), strict=True):
            column = int(plain[row])
            found[inputs.label(column)] = int(parameter), column, float(factors[0, row, parameter])
    return found
