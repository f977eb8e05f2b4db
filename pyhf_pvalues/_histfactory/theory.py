"""A workspace as a theory: the rate of each bin, then each constraint's prediction."""

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats, Integers, packed
from pyhf_pvalues._compiling.lanes import LANES
from pyhf_pvalues._diagnostics import diagnose
from pyhf_pvalues._fitting.lockstep import Landscape, Minima
from pyhf_pvalues._histfactory.fit import Bench, allocate_bench
from pyhf_pvalues._histfactory.guard import Guard, allocate_guard
from pyhf_pvalues._histfactory.local_minima import Explorer
from pyhf_pvalues._histfactory.objective import (
    Constraints,
    allocate_objective,
    differentiate_rates,
    predict_all,
)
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

    is_workspace = True
    diagnostics = (diagnose("slow-model"),)

    @property
    def seconds(self) -> float:
        return 2e-3 * len(self.names)

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        with np.errstate(all="ignore"):
            rows = [self.source.expected_actualdata(pyhf.tensorlib.astensor(row)) for row in points]
        rates = np.array([pyhf.tensorlib.tolist(row) for row in rows], dtype=float)
        constraints = self._constraints
        auxiliary = points[:, constraints.parameter] * constraints.factor
        return np.hstack([rates.reshape(len(points), self.source.config.nmaindata), auxiliary])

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


class _Scratch(threading.local):
    """The arrays that compiled code works in. Each thread has its own, and a copy has none."""

    arrays: tuple[Bench, Guard] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Scratch, ()


@dataclass(frozen=True, eq=False)
class KernelTheory(PyhfTheory):
    """Rates, derivatives and fits from the compiled kernel."""

    source: Tables
    _scratch: _Scratch = field(default_factory=_Scratch, init=False, repr=False)

    diagnostics = ()  # type: ignore[assignment]
    is_regular = guards_minima = releases_gil = True

    @property
    def may_have_local_minima(self) -> bool:
        return self.source.n_systematics > 0

    @cached_property
    def seconds(self) -> float:
        """Of a fit in a full batch: the tables are read, and a Gram matrix summed, ten times."""
        tables = self.source
        short, long = sorted((len(tables.shared), len(tables.cells.pedestal)))
        entries = len(tables.shifts.cell) + 2 * len(tables.norms.sample) + 8 * len(tables.cells.bin)
        # Norms that change by more than a factor e cost further steps, and trials of the guard.
        n_wild = int(np.sum(np.maximum(abs(tables.norms.log_high), abs(tables.norms.log_low)) > 1))
        effort = 1 + min(4 * n_wild / max(tables.n_systematics, 1), 5)
        return effort * (5e-7 + 8e-9 * entries + 4e-10 * short**2 * long)

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        objective = self._arrays[0].objective
        out = np.empty((len(points), len(objective.measured)))
        predict_all(objective, packed(points), out)
        return out

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        tables, constraints, bench = self.source, self._constraints, self._arrays[0]
        n_bins, model = len(tables.cells.pedestal), bench.model
        out = np.zeros((len(points), len(self.names), predicted.shape[1]))
        out[:, constraints.parameter, n_bins + np.arange(len(self.terms))] = constraints.factor
        for first in range(0, len(points), LANES):
            group, size = out[first : first + LANES], min(LANES, len(points) - first)
            bench.objective.point["lane"][:, :size] = points[first : first + LANES].T
            differentiate_rates(bench.objective, model)
            group[:, tables.shared, :n_bins] = np.moveaxis(model.jacobian["lane"], -1, 0)[:size]
            group[:, tables.local, tables.local_bin] = model.local_slope["lane"].T[:size]
        return out[:, columns]

    @property
    def own_fit(self) -> Callable[[Landscape, Floats, Floats, float], Minima]:
        return self._descend

    def _descend(
        self, landscape: Landscape, measured: Floats, starts: Floats, tolerance: float
    ) -> Minima:
        explorer = Explorer(*self._arrays, landscape, float(tolerance))
        ends = explorer.best_minima(packed(measured), starts)
        return Minima(ends.points, self.predict(ends.points), ends.deviance, ends.converged)

    @property
    def _arrays(self) -> tuple[Bench, Guard]:
        if self._scratch.arrays is None:
            bench = allocate_bench(allocate_objective(self.source, self._constraints))
            self._scratch.arrays = bench, allocate_guard(self.source)
        return self._scratch.arrays
