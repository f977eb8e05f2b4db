"""What a limit and an interval share: a survey of the whole range, and a scan with toys."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import elementwise

from pyhf_pvalues._arrays import Floats, Integers
from pyhf_pvalues._diagnostics import Diagnostic, diagnose
from pyhf_pvalues._inference.inversion.orderings import Ordering
from pyhf_pvalues._inference.inversion.profile import Survey
from pyhf_pvalues._inference.inversion.scan import Scan, Target
from pyhf_pvalues._inference.inversion.stretches import margins_of
from pyhf_pvalues._inference.toy_test import ResultT, ToyTest
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._sampling.estimator import diagnose_error
from pyhf_pvalues._sampling.sampler import diagnose_bias

# An end moves by about this share of a relative change of p, so p may be rougher than `rtol`.
_END_PER_P = 0.3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScanResult(ToyResult):
    """A limit or an interval."""

    _is_at_fit: bool = True
    """The toys come from the fits to the data, for which the formulae stand."""

    @property
    @abstractmethod
    def _error(self) -> float:
        """The one that `rtol` is about."""

    def _is_same_test(self, other: ToyResult) -> bool:
        if self.version == other.version:
            return super()._is_same_test(other)
        # Another version may have found other asymptotic values.
        return type(self) is type(other) and self._fingerprint == other._fingerprint

    def _is_behind(self, other: ToyResult) -> bool:
        """A run that begins again with a tighter goal may have more toys, and yet be worse."""
        assert isinstance(other, ScanResult)
        is_worse = self._error > other._error and (other.precise or math.isinf(self._error))
        return is_worse or super()._is_behind(other)


class InvertedTest(ToyTest[ResultT]):
    """A subclass says which ends it wants, and builds its result from them."""

    def invert(self, ordering: Ordering, survey: Survey) -> None:
        """The end of `prepare`."""
        survey.explore()
        self.ordering, self.survey = ordering, survey
        self.scan = Scan(ordering, survey, ordering.level)
        self._diagnosed: dict[object, list[Diagnostic]] = {}

    @abstractmethod
    def targets(self) -> Sequence[Target]:
        """The ends of the scan's present curves."""

    @property
    @abstractmethod
    def size(self) -> float:
        """Roughly, of the smallest thing that `rtol` is relative to."""

    def advance(self, run: Run) -> None:
        for record in run.ledger.streams.values():  # of format 1, which had toys for each value
            run.count(record.n_pilot + sum(slot.size for slot in record.finished))
        self.scan.run(run, self.targets, self.size)

    def asymptotic_ends(self, side: int) -> list[float]:
        """For each p-value, the outermost value that the formula accepts on this side, −1 or 1."""
        ordering, profile, (lower, upper) = self.ordering, self.ordering.profile, self.survey.span
        rows = np.flatnonzero((lower <= self.survey.values) & (self.survey.values <= upper))[::side]
        values, level = self.survey.values[rows], ordering.level
        p = ordering.asymptotic(profile.values[rows], profile.fits.deviance[rows])
        last = len(rows) - 1 - (p[::-1] >= level).argmax(axis=0)
        ends = np.full(p.shape[1], upper if side > 0 else lower)

        def margin(at: Floats, curve: Integers) -> Floats:
            column = at.reshape(-1, 1)
            p = ordering.asymptotic(column, profile.fit(column, *profile.near(column)).deviance)
            return margins_of(p[np.arange(len(p)), curve.astype(int)], level)

        if len(curves := np.flatnonzero(last < len(rows) - 1)):
            brackets = np.sort([values[last[curves]], values[last[curves] + 1]], axis=0)
            tolerances = {"xatol": 1e-6 * np.ptp(brackets, axis=0).min(), "fatol": 1e-6}
            found = elementwise.find_root(margin, brackets, args=(curves,), tolerances=tolerances)
            ends[curves] = np.where(np.isfinite(found.x), found.x, brackets.mean(axis=0))
        return list(map(float, ends))

    def diagnose(self, facts: RunFacts, targets: Sequence[Target]) -> list[Diagnostic]:
        """`targets` are the ends that must meet their goals for the result to be precise."""
        scan, rtol = self.scan, self.settings.rtol
        nodes = [scan.nearest(each.end.value) for each in targets]
        # A doubtful fit behind any number that is quoted, as in the band, reaches the result.
        quoted = tuple(scan.nearest(each.end.value) for each in (self.targets() if targets else ()))
        if quoted not in self._diagnosed:  # this is asked at every save
            self._diagnosed[quoted] = self.ordering.diagnose(quoted)
        found = self._diagnosed[quoted] + diagnose_bias(scan.bias, rtol / _END_PER_P)
        if not self.survey.is_complete:
            finding = "The profile likelihood has more separate solutions than could be found."
            found.append(diagnose("search-capped", finding))
        errors = [rtol * scan.error_of(each) / each.goal for each in targets]
        found += diagnose_error(max(errors, default=0.0), rtol)
        if max(errors, default=0.0) > rtol and not facts.diagnostics:  # no budget was the cause
            found.append(diagnose("plateau"))
        failed = max((scan.tested[node].observed.failed_share for node in nodes), default=0.0)
        if facts.n_failed:
            found += facts.diagnose_failures(failed, rtol / _END_PER_P)
            found += self.ordering.best.causes_of_failure
        return found


def joined_rows(scans: Sequence[Sequence[dict[str, Any]]]) -> tuple[dict[str, Any], ...]:
    """The rows of several runs' scans, ascending. Of those for one value, the first stays."""
    rows = {row["poi"]: row for scan in reversed(scans) for row in scan}
    return tuple(rows[value] for value in sorted(rows))
