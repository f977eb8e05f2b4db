"""The combination of independent runs of one test."""

import os
from collections import Counter
from dataclasses import replace

from pyhf_pvalues._errors import InputError, warn
from pyhf_pvalues._inference import cls, p_values
from pyhf_pvalues._inference.fingerprint import same_test
from pyhf_pvalues._inference.run_file import load
from pyhf_pvalues._report.results import Exclusion, PValue, ToyResult
from pyhf_pvalues._sampling.estimator import Toys, estimate_tail

_TOO_RARE = 0.1  # a probability below which a few unweighted toys do more harm than good


def merge(*runs: PValue | Exclusion | str | os.PathLike[str]) -> PValue | Exclusion:
    """Pool the toys of results or run files of one p-value or CLs test, with different seeds.

    Every toy counts alike. Weighting runs by their errors would favour those that came out low.
    """
    results = _checked(runs)
    first = replace(
        results[0],
        rtol=min(each.rtol for each in results),
        n_toys=sum(each.n_toys for each in results),
        n_failed=sum(each.n_failed for each in results),
        n_calls=sum(each.n_calls for each in results),
        _seeds=tuple(seed for each in results for seed in each._seeds),
    )
    merged: PValue | Exclusion
    if isinstance(first, PValue):
        sets = [each.toys for each in results if isinstance(each, PValue)]
        merged = p_values.with_toys(first, _pooled(sets, first.threshold))
    else:
        parts = [each.toys for each in results if isinstance(each, Exclusion)]
        toys = {
            name: _pooled([part[name] for part in parts], first.statistic)
            for name in cls.HYPOTHESES
        }
        merged = cls.with_toys(first, toys)
    for message in () if merged.precise else merged.warnings:
        warn(message)
    return merged


def _pooled(sets: list[Toys], threshold: float) -> Toys:
    """A job that ended in its pilot has unweighted toys. They miss the tail, and would dilute p."""
    weighted = sum((toys for toys in sets if toys._log_heaviest > 0), Toys())
    if len(weighted) and estimate_tail(weighted, threshold).p < _TOO_RARE:
        return weighted
    return sum(sets, Toys())


def _checked(runs: tuple[object, ...]) -> list[PValue | Exclusion]:
    if not runs:
        raise InputError("merge needs at least one result or run file.")
    results: list[PValue | Exclusion] = []
    for number, run in enumerate(runs, start=1):
        label = f"run {number}" if isinstance(run, ToyResult) else str(run)
        result = run if isinstance(run, ToyResult) else load(run)  # type: ignore[arg-type]
        if not isinstance(result, PValue | Exclusion):
            raise InputError(
                f"{label} is of the test {result.test!r}, whose runs try different points and "
                "cannot be merged. Extend one run with a smaller rtol, on a cluster if need be."
            )
        if results and not same_test(result, results[0]):
            raise InputError(
                f"{label} is of another test than the first run: the model, the data, the method "
                "or an argument differs. Merge only runs that differ in their seeds and budgets."
            )
        results.append(result)
    seed, count = Counter(seed for each in results for seed in each._seeds).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"{count} of the runs have the seed {seed}, so they repeat the same toys. "
            "Leave out all but one, and give each job a seed of its own."
        )
    return results
