"""The combination of independent runs of one test."""

import os
from collections import Counter
from typing import Any

from pyhf_pvalues._diagnostics import CATALOGUE
from pyhf_pvalues._errors import InputError, warn
from pyhf_pvalues._report.result import RunFacts, ToyResult
from pyhf_pvalues._runfile.run_file import load


def merge(*runs: ToyResult | str | os.PathLike[str]) -> Any:
    """The result of the toys of several results or run files of one test, with different seeds.

    Every toy counts alike. Weighting runs by their errors would favour those that came out low.

    Example:
        >>> import pyhf_pvalues as pv
        >>> model = pv.Model(lambda s: [s], {"s": 1}, [pv.Gaussian("x", 4, 1)], poi="s")
        >>> first, second = (pv.discovery(model, rtol=0.1, seed=seed) for seed in (1, 2))
        >>> pv.merge(first, second).n_toys == first.n_toys + second.n_toys
        True
    """
    merged = merge_results(_checked(runs))
    for message in () if merged.precise else merged.warnings:
        warn(message)
    return merged


def merge_results(results: list[Any]) -> Any:
    """It is judged by the smallest `rtol`, and keeps all diagnostics that more toys cannot mend."""
    first = results[0]
    lasting = (d for each in results for d in each.diagnostics if not CATALOGUE[d.code].is_of_run)
    facts = RunFacts(
        test=first.test,
        model=first.model,
        method=first.method,
        rtol=min(each.rtol for each in results),
        seeds=tuple(seed for each in results for seed in each._seeds),
        n_toys=sum(each.n_toys for each in results),
        n_failed=sum(each.n_failed for each in results),
        n_calls=sum(each.n_calls for each in results),
        fingerprint=first._fingerprint,
        diagnostics=tuple(lasting),
    )
    return first._merge(results, facts)


def _checked(runs: tuple[Any, ...]) -> list[ToyResult]:
    if not runs:
        raise InputError("merge needs at least one result or run file.")
    results: list[ToyResult] = []
    for number, run in enumerate(runs, start=1):
        label = f"run {number}" if isinstance(run, ToyResult) else str(run)
        result = run if isinstance(run, ToyResult) else load(run)
        if results and not result._is_same_test(results[0]):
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
