"""A workspace as a theory: the rate of each bin, then each constraint's prediction."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._fitting import descent
from pyhf_pvalues._fitting.fitter import CompiledTheory
from pyhf_pvalues._fitting.lockstep import Landscape, Minima
from pyhf_pvalues._fitting.newton import allocate_factors
from pyhf_pvalues._histfactory import guard, kernel
from pyhf_pvalues._histfactory.fit import Bench, Constraints, fit_all
from pyhf_pvalues._histfactory.tables import Tables
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint
from pyhf_pvalues._model.theory import Theory, forward_differences


@dataclass(frozen=True, eq=False)
class PyhfTheory(Theory):
    """Rates from pyhf's own prediction: slow, but right for any modifier."""

    source: Any
    """What gives the rates: here, the pyhf model."""
    digest: str
    names: tuple[str, ...]
    terms: Sequence[Constraint]

    notes = (
        "The model has modifiers that the compiled fit does not know, so it runs through pyhf's "
        "own prediction, which is far slower.",
    )

    @property
    def seconds(self) -> float:
        return 2e-3 * len(self.names)

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        constraints = self._constraints
        auxiliary = points[:, constraints.parameter] * constraints.factor
        return np.hstack([self._rates(points), auxiliary])

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        return forward_differences(self.predict, points, predicted, columns, steps)

    def same_as(self, other: Theory) -> bool:
        return (
            isinstance(other, PyhfTheory)
            and self.digest == other.digest
            and np.array_equal(self._constraints.parameter, other._constraints.parameter)
        )

    def without_constraints(self, names: Collection[str]) -> Self:
        return replace(self, terms=[term for term in self.terms if term.name not in names])

    def _rates(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            rows = [self.source.expected_actualdata(pyhf.tensorlib.astensor(row)) for row in points]
        return np.array([pyhf.tensorlib.tolist(row) for row in rows], dtype=float)

    @cached_property
    def _constraints(self) -> Constraints:
        index = {name: i for i, name in enumerate(self.names)}
        parameter = np.array([index[term.name] for term in self.terms], dtype=np.uint32)
        of_parameter = np.full(len(self.names), -1)
        of_parameter[parameter] = np.arange(len(parameter))
        factor = [getattr(term, "factor", 1.0) for term in self.terms]
        weight = [t.sigma**-2 if isinstance(t, GaussianConstraint) else 0.0 for t in self.terms]
        return Constraints(
            parameter, np.array(factor, float), np.array(weight, float), of_parameter
        )


@dataclass(frozen=True, eq=False)
class KernelTheory(PyhfTheory, CompiledTheory):
    """Rates, derivatives and fits from the compiled kernel."""

    source: Tables

    notes = ()  # type: ignore[assignment]

    @property
    def seconds(self) -> float:
        tables = self.source
        short, long = sorted((len(tables.shared), len(tables.cells.pedestal)))
        entries = len(tables.shifts.cell) + 2 * len(tables.norms.sample) + 8 * len(tables.cells.bin)
        return 2e-6 + 5e-8 * entries + 2e-9 * short**2 * long

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        tables, constraints = self.source, self._constraints
        rates, n_bins = kernel.allocate_rates(tables), len(tables.cells.pedestal)
        model = kernel.allocate_expansion(tables, len(self.names))
        out = np.zeros((len(points), len(self.names), predicted.shape[1]))
        out[:, constraints.parameter, n_bins + np.arange(len(self.terms))] = constraints.factor
        for matrix, point in zip(out, np.array(points, order="C"), strict=True):
            kernel.differentiate_at(tables, point, rates, model)
            matrix[tables.shared, :n_bins] = model.jacobian
            matrix[tables.local, tables.local_bin] = model.local_slope
        return out[:, columns]

    def descend(
        self, landscape: Landscape, measured: Floats, starts: Floats, tolerance: float
    ) -> Minima:
        tables, n_parameters = self.source, len(self.names)
        factors = allocate_factors(n_parameters, len(tables.shared), len(tables.cells.pedestal))
        bench = Bench(
            tables,
            self._constraints,
            landscape.lower,
            landscape.upper,
            descent.pose(landscape.lower, landscape.upper, landscape.scale, tolerance, factors),
            descent.Descent._make(lane[0] for lane in descent.allocate_descents(1, n_parameters)),
            kernel.allocate_rates(tables),
            kernel.allocate_expansion(tables, n_parameters),
            guard.allocate_guard(tables, self._norms_on_grid),
            np.zeros(n_parameters),
        )
        starts = np.clip(starts, landscape.lower, landscape.upper, order="C")
        out = Minima(
            np.empty_like(starts), starts, np.empty(len(starts)), np.empty(len(starts), bool)
        )
        fit_all(bench, np.array(measured, order="C"), starts, out)
        return out._replace(predicted=self.predict(out.points))

    def _rates(self, points: Floats) -> Floats:
        out = np.empty((len(points), len(self.source.cells.pedestal)))
        rates = kernel.allocate_rates(self.source)
        kernel.evaluate_all(self.source, np.array(points, order="C"), rates, out)
        return out

    @cached_property
    def _norms_on_grid(self) -> Floats:
        return np.ascontiguousarray(guard.norms_on_grid(self.source))
