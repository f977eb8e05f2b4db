"""Whether a result is precise, and the warnings that say why not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from pyhf_pvalues._report.results import ToyResult
from pyhf_pvalues._running.run import Run
from pyhf_pvalues._running.stopping import shortfall
from pyhf_pvalues._sampling.estimator import CERTAIN, Tail

ResultT = TypeVar("ResultT", bound=ToyResult)


def with_verdict(
    result: ResultT, flaws: Sequence[str], failed_share: float, error: float, stop: str | None
) -> ResultT:
    """The result with `precise` and `warnings` filled in.

    Args:
        flaws: What more toys would mend.
        failed_share: How far the failed fits could move a probability, relative to it.
        error: The relative error of that probability.
        stop: Why the run ended early, if it did.
    """
    doubts, notes = [*flaws, *result._doubts], [*result._notes]
    if result.n_failed:
        (doubts if failed_share > error else notes).append(
            f"The fits of {result.n_failed} of {result.n_toys} toys did not converge. They count "
            f"with the best values found, and could change p by {100 * failed_share:.2g}%."
        )
    if stop:  # a run that is cut off may look precise by luck, before it has met its heavy toys
        doubts.insert(0, stop)
    return replace(result, precise=not doubts, warnings=(*doubts, *notes))


def flaws_of(tails: Sequence[Tail], rtol: float) -> list[str]:
    """Of a product or ratio of these tails."""
    if any(tail.is_upper_bound for tail in tails):
        return ["No toy reached the threshold, so the result is only a bound."]
    if shortfall(tails, rtol) <= 1:
        return []
    error = sum(tail.relative_error**2 for tail in tails) ** 0.5
    flaws = [missed_goal(error, rtol)] * (error > rtol)
    if not flaws or shortfall(tails, error) > 1:
        flaws.append("A few toys carry much of the result, so its error may be too small.")
    return flaws


def missed_goal(error: float, rtol: float) -> str:
    return f"The Monte Carlo error is {100 * error:.3g}%, above the goal of {100 * rtol:.3g}%."


def with_scan_verdict(result: ResultT, flaws: Sequence[str], run: Run, stop: str | None) -> ResultT:
    """For a limit or an interval, whose failed fits are judged at the point they affect most."""
    tails = [each.tail() for each in run.streams.values() if len(each.toys)]
    worst = max(tails, key=lambda tail: tail.failed_share - tail.relative_error, default=CERTAIN)
    return with_verdict(result, flaws, worst.failed_share, worst.relative_error, stop)
