"""A workspace as a theory: the rate of each bin, then each constraint's prediction."""

import threading
import uuid
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pyhf

from pyhf_pvalues._arrays import Floats, Integers, Mask, packed
from pyhf_pvalues._compiling.lanes import LANES
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._errors import InputError
from pyhf_pvalues._fitting.lockstep import Landscape, Minima
from pyhf_pvalues._histfactory.contents import Channel
from pyhf_pvalues._histfactory.diagnostics import (
    lost_uncertainties,
    negative_yields,
    nuisances_at_bounds,
)
from pyhf_pvalues._histfactory.fit import Bench, allocate_bench
from pyhf_pvalues._histfactory.guard import Guard, allocate_guard
from pyhf_pvalues._histfactory.internals import PyhfSettings
from pyhf_pvalues._histfactory.leaps import Leaps, leaps_of
from pyhf_pvalues._histfactory.local_minima import Explorer
from pyhf_pvalues._histfactory.objective import (
    Constraints,
    Yields,
    allocate_objective,
    differentiate_rates,
    predict_all,
    yields_at,
)
from pyhf_pvalues._histfactory.tables import Tables, digest, restricted, scaled, with_clip
from pyhf_pvalues._model.inputs import Constraint, GaussianConstraint
from pyhf_pvalues._model.model import Model
from pyhf_pvalues._model.theory import Theory, forward_differences


class PyhfRates(NamedTuple):
    """The rates of a `pyhf.Model`, times a `factor`, in some `bins` and for some `parameters`."""

    pdf: Any
    identity: str
    """Survives pickling, unlike that of the object."""
    bins: tuple[int, ...]
    parameters: tuple[int, ...]
    factor: float = 1.0

    @classmethod
    def of(cls, pdf: Any) -> Self:
        config = pdf.config
        return cls(
            pdf, uuid.uuid4().hex, tuple(range(config.nmaindata)), tuple(range(config.npars))
        )

    def at(self, points: Floats) -> Floats:
        config = self.pdf.config
        whole = np.tile(np.array(config.suggested_init(), dtype=float), (len(points), 1))
        whole[:, self.parameters] = points
        with np.errstate(all="ignore"):
            rows = [self.pdf.expected_actualdata(pyhf.tensorlib.astensor(row)) for row in whole]
        rates = np.array([pyhf.tensorlib.tolist(row) for row in rows], dtype=float)
        return np.asarray(self.factor * rates.reshape(len(points), config.nmaindata)[:, self.bins])


@dataclass(frozen=True, eq=False)
class PyhfTheory(Theory):
    """Rates from pyhf's own prediction: slow, but right for any modifier."""

    source: Any
    """What gives the rates: here, `PyhfRates`."""
    names: tuple[str, ...]
    terms: Sequence[Constraint]
    channels: dict[str, Channel]

    is_workspace = True
    diagnostics = (diagnose("slow-model"),)

    @property
    def seconds(self) -> float:
        return 2e-3 * len(self.names)

    def predict(self, points: Floats, *, strict: bool = False) -> Floats:
        constraints = self._constraints
        auxiliary = points[:, constraints.parameter] * constraints.factor
        return np.hstack([self.source.at(points), auxiliary])

    def jacobian(
        self, points: Floats, predicted: Floats, columns: Integers, steps: Floats
    ) -> Floats:
        return forward_differences(self.predict, points, predicted, columns, steps)

    def same_as(self, other: Theory) -> bool:
        return (
            isinstance(other, PyhfTheory)
            and self.names == other.names
            and self._identity == other._identity
            and np.array_equal(self._constraints.parameter, other._constraints.parameter)
        )

    def without_constraints(self, names: Collection[str]) -> Self:
        return replace(self, terms=[term for term in self.terms if term.name not in names])

    def diagnose(self, model: Model, fits: Floats) -> list[Diagnostic]:
        if not len(fits):
            return list(self.diagnostics)
        lost = lost_uncertainties(model, fits, self.channels)
        return [*self.diagnostics, *nuisances_at_bounds(model, fits), *lost]

    def part(self, observables: Mask) -> tuple[Self, Mask]:
        firsts = np.cumsum([0, *(channel.n_bins for channel in self.channels.values())])
        is_kept = observables[firsts[:-1]]
        kept, dropped = (
            dict(compress(self.channels.items(), mask)) for mask in (is_kept, ~is_kept)
        )
        unused = set[str]().union(*(channel.parameters for channel in dropped.values()))
        unused = unused.difference(*(channel.parameters for channel in kept.values()))
        parameters = np.array([name not in unused for name in self.names])
        samples = np.repeat(is_kept, [len(channel.samples) for channel in self.channels.values()])
        source = self._restricted(observables[: firsts[-1]], samples, parameters)
        names = tuple(compress(self.names, parameters))
        part = replace(self, source=source, names=names, channels=kept)
        return part.without_constraints(unused), parameters

    def scaled(self, factor: float) -> Self:
        channels = {
            name: channel._replace(
                lost=tuple(each._replace(size=factor * each.size) for each in channel.lost)
            )
            for name, channel in self.channels.items()
        }
        return replace(self, source=self._scaled(factor), channels=channels)

    def clipped(self) -> Self:
        """The theory in which no sample's yield falls below 0."""
        raise InputError(
            "A model with modifiers of its own cannot be clipped afterwards. "
            "Build it with clip_sample_data=0 instead."
        )

    def _restricted(self, bins: Mask, samples: Mask, parameters: Mask) -> Any:
        return self.source._replace(
            bins=tuple(compress(self.source.bins, bins)),
            parameters=tuple(compress(self.source.parameters, parameters)),
        )

    def _scaled(self, factor: float) -> Any:
        return self.source._replace(factor=factor * self.source.factor)

    @property
    def _identity(self) -> object:
        """Equal where the rates are."""
        return self.source[1:]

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
    settings: PyhfSettings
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
        n_kinks = len(tables.kinks.cell)
        short, long = sorted((len(tables.shared), len(tables.cells.pedestal) + n_kinks))
        entries = len(tables.shifts.cell) + 2 * len(tables.norms.sample) + 8 * len(tables.cells.bin)
        # Norms that change by more than a factor e cost further steps, and trials of the guard.
        n_wild = int(np.sum(np.maximum(abs(tables.norms.log_high), abs(tables.norms.log_low)) > 1))
        effort = 1 + min(4 * n_wild / max(tables.n_systematics, 1), 5)
        effort += bool(n_kinks) * (1 + len(self.leaps.steps))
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
            by_lane = np.moveaxis(model.jacobian["lane"], -1, 0)
            group[:, tables.shared, :n_bins] = by_lane[:size, :, :n_bins]
            group[:, tables.local, tables.local_bin] = model.local_slope["lane"].T[:size]
        return out[:, columns]

    @property
    def own_fit(self) -> Callable[[Landscape, Floats, Floats, float], Minima]:
        return self._descend

    def diagnose(self, model: Model, fits: Floats) -> list[Diagnostic]:
        return [*super().diagnose(model, fits), *negative_yields(model, fits, self)]

    def yields(self, points: Floats) -> Yields:
        return yields_at(self._arrays[0].objective, points)

    def clipped(self) -> Self:
        clip = np.maximum(self.source.cells.clip, 0)
        return replace(self, source=with_clip(self.source, clip))

    def _restricted(self, bins: Mask, samples: Mask, parameters: Mask) -> Tables:
        return restricted(self.source, self.settings, bins, samples, parameters)

    def _scaled(self, factor: float) -> Tables:
        return scaled(self.source, factor)

    @cached_property
    def _identity(self) -> object:
        return digest(self.source)

    def _descend(
        self, landscape: Landscape, measured: Floats, starts: Floats, tolerance: float
    ) -> Minima:
        explorer = Explorer(*self._arrays, self.leaps, landscape, float(tolerance))
        ends = explorer.best_minima(packed(measured), starts)
        return Minima(ends.points, self.predict(ends.points), ends.deviance, ends.converged)

    @cached_property
    def leaps(self) -> Leaps:
        return leaps_of(self.source)

    @property
    def _arrays(self) -> tuple[Bench, Guard]:
        if self._scratch.arrays is None:
            bench = allocate_bench(allocate_objective(self.source, self._constraints))
            self._scratch.arrays = bench, allocate_guard(self.source)
        return self._scratch.arrays
