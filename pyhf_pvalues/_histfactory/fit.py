"""Drives the minimiser through a workspace's toys, one after the other, in compiled code."""

import math
from typing import NamedTuple

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._compiling.decorators import compiled, inlined, inner
from pyhf_pvalues._compiling.reference import by_reference
from pyhf_pvalues._fitting import descent
from pyhf_pvalues._fitting.descent import Descent, Problem
from pyhf_pvalues._fitting.lockstep import Minima
from pyhf_pvalues._fitting.newton import Expansion, assign, dot
from pyhf_pvalues._histfactory.guard import Guard, suggest
from pyhf_pvalues._histfactory.kernel import Rates, differentiate, evaluate
from pyhf_pvalues._histfactory.tables import Tables
from pyhf_pvalues._model.poisson import poisson_derivatives, poisson_deviance

_HAIR = 1e-12  # keeps α to one side of a breakpoint
_GAIN = 1e-5  # in D, for a minimum to count as a new one
_MAX_ROUNDS = 8


class Constraints(NamedTuple):
    """The auxiliary measurements, which follow the bins among the observables."""

    parameter: Integers
    factor: Floats
    """A measurement's prediction is this times its parameter."""
    weight: Floats
    """1 / σ² for a Gaussian measurement, and 0 for a count."""
    of_parameter: Integers
    """The measurement of each parameter, or −1."""


class Bench(NamedTuple):
    """Everything that one thread needs for its fits."""

    tables: Tables
    constraints: Constraints
    lower: Floats
    """The model's bounds. Those of `problem` also keep each α between two breakpoints."""
    upper: Floats
    problem: Problem
    fit: Descent
    rates: Rates
    model: Expansion
    guard: Guard
    start: Floats


@compiled
def fit_all(bench: Bench, measured: Floats, starts: Floats, out: Minima) -> None:
    bench, out = by_reference(bench), by_reference(out)
    for toy in range(len(measured)):
        out.deviance[toy], out.converged[toy] = math.inf, False
        assign(out.points[toy], starts[toy])
        assign(bench.start, starts[toy])
        _try_start(bench, measured[toy], out, toy)
        # A start that is a minimum already came from a guarded fit.
        if bench.fit.progress[0]["steps"] > 1 or len(bench.tables.breakpoints) > 2:
            _escape_local_minima(bench, measured[toy], out, toy)


@inlined
def _escape_local_minima(bench: Bench, measured: Floats, out: Minima, toy: int) -> None:
    tables, suggestions = bench.tables, bench.guard.suggestions
    for _ in range(_MAX_ROUNDS):
        _suggest_all(bench, measured)
        improved = is_current = False
        for slot in range(tables.n_systematics):
            if not math.isnan(suggestions[slot]):
                assign(bench.start, out.points[toy])
                bench.start[tables.shared[slot]] = suggestions[slot]
                is_current = _try_start(bench, measured, out, toy)
                improved |= is_current
        if not improved:
            return
        if not is_current:
            _deviance(bench, measured, out.points[toy])
            _expand(bench, measured, out.points[toy], False)
        assign(bench.fit.point, out.points[toy])


@inner
def _suggest_all(bench: Bench, measured: Floats) -> None:
    tables, constraints = bench.tables, bench.constraints
    for slot in range(tables.n_systematics):
        index = tables.shared[slot]
        alpha, term = bench.fit.point[index], constraints.of_parameter[index]
        centre = measured[len(bench.rates.by_bin) + term] if term >= 0 else 0.0
        weight = constraints.weight[term] if term >= 0 else 0.0
        value = suggest(tables, bench.rates, bench.guard, slot, alpha, centre, weight)
        for edge in tables.breakpoints:
            if edge != 0 and abs(alpha - edge) < 0.5:  # a jump may lead down
                value = edge + math.copysign(_HAIR, edge - alpha)
        inside = min(max(value, bench.lower[index]), bench.upper[index])
        is_new = not math.isnan(value) and inside != alpha
        bench.guard.suggestions[slot] = inside if is_new else math.nan


@inner
def _try_start(bench: Bench, measured: Floats, out: Minima, toy: int) -> bool:
    """Fit from `bench.start`, and keep the result if it is the best so far."""
    progress = bench.fit.progress[0]
    before = math.inf
    for _ in range(3 * _MAX_ROUNDS):
        _confine(bench)
        _descend(bench, measured)
        if not (progress["value"] < before - 0.01 * _GAIN and _cross_kinks(bench)):
            break
        before = progress["value"]
    if not progress["value"] < out.deviance[toy] - _GAIN:
        return False
    out.deviance[toy] = progress["value"]
    out.converged[toy] = progress["state"] == descent.CONVERGED
    assign(out.points[toy], bench.fit.point)
    return True


@inner
def _confine(bench: Bench) -> None:
    """Bound each α by the breakpoints around its start: between them, D is smooth."""
    edges = bench.tables.breakpoints
    for slot in range(bench.tables.n_systematics if len(edges) > 2 else 0):
        index, piece = bench.tables.shared[slot], 1
        lower, upper = bench.lower[index], bench.upper[index]
        while edges[piece] <= min(max(bench.start[index], lower), upper):
            piece += 1
        bench.problem.lower[index] = min(max(edges[piece - 1] + _HAIR, lower), upper)
        bench.problem.upper[index] = max(min(edges[piece] - _HAIR, upper), lower)


@inner
def _cross_kinks(bench: Bench) -> bool:
    """Set a start just across 0 for each α that has stopped there. Returns whether any has."""
    crossed = False
    assign(bench.start, bench.fit.point)
    for slot in range(bench.tables.n_systematics):
        index = bench.tables.shared[slot]
        if abs(bench.start[index]) == _HAIR:
            bench.start[index], crossed = -bench.start[index], True
    return crossed


@inlined
def _descend(bench: Bench, measured: Floats) -> None:
    fit, progress = bench.fit, bench.fit.progress[0]
    descent.begin(fit, bench.problem, bench.start)
    while progress["state"] == descent.RUNNING:
        if descent.judge(fit, bench.problem, _deviance(bench, measured, fit.trial)):
            _expand(bench, measured, fit.point, progress["steps"] < descent.FAR_STEPS)
            descent.propose(fit, bench.problem, bench.model)


@inner
def _deviance(bench: Bench, measured: Floats, point: Floats) -> float:
    constraints, rates, total = bench.constraints, bench.rates.by_bin, 0.0
    evaluate(bench.tables, point, bench.rates)
    for row in range(len(rates)):
        total += poisson_deviance(rates[row], measured[row])
    auxiliary = measured[len(rates) :]
    for term in range(len(auxiliary)):
        predicted = constraints.factor[term] * point[constraints.parameter[term]]
        if constraints.weight[term] > 0:
            total += constraints.weight[term] * (predicted - auxiliary[term]) ** 2
        else:
            total += poisson_deviance(predicted, auxiliary[term])
    return total


@inner
def _expand(bench: Bench, measured: Floats, point: Floats, far: bool) -> None:
    """Expand D about the point that `_deviance` saw last."""
    constraints, rates, model = bench.constraints, bench.rates, bench.model
    for row in range(len(rates.by_bin)):
        rates.slope[row], model.curvature[row], model.headroom[row] = poisson_derivatives(
            rates.by_bin[row], measured[row], far
        )
    differentiate(bench.tables, point, rates, model)
    for slot in range(len(model.shared)):
        model.gradient[model.shared[slot]] = dot(model.jacobian[slot], rates.slope)
    for slot in range(len(model.local)):
        slope = rates.slope[model.local_row[slot]]
        model.gradient[model.local[slot]] = model.local_slope[slot] * slope
    auxiliary = measured[len(rates.by_bin) :]
    for index in range(len(point)):
        term, slope, curvature = constraints.of_parameter[index], 0.0, 0.0
        if term >= 0 and constraints.weight[term] > 0:
            curvature = 2 * constraints.weight[term]
            slope = curvature * (point[index] - auxiliary[term])
        elif term >= 0:
            factor = constraints.factor[term]
            slope, curvature, _ = poisson_derivatives(factor * point[index], auxiliary[term], far)
            slope, curvature = factor * slope, factor**2 * curvature
        model.gradient[index] += slope
        # The interpolation's own curvature, as far as the model stays convex with it.
        bent = curvature if far else curvature + model.diagonal[index]
        model.diagonal[index] = max(bent, 0.25 * curvature)
