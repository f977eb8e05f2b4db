"""The catalogue of all that a result can say about itself: codes, meanings and remedies.

The manual's page of diagnostics is written from it. A released code never changes its meaning.
"""

from collections.abc import Iterable
from typing import NamedTuple


class Diagnostic(NamedTuple):
    """A doubt about a result, or a remark on it. Every result lists its own as `diagnostics`.

    Example:
        >>> import pyhf_pvalues as pv
        >>> fit = pv.fit(pv.from_pyhf("examples/demo_workspace.json").blind())
        >>> [(each.code, each.is_serious) for each in fit.diagnostics]
        [('blinded', False)]
    """

    code: str
    """Short and fixed, such as "nuisance-at-bound". Each has an entry in the manual."""
    message: str
    """What was found, and what to do about it."""
    is_serious: bool
    """The result is not precise because of it."""


class Entry(NamedTuple):
    """What a code stands for."""

    meaning: str
    remedy: str
    is_serious: bool = True
    """Unless the test finds that the cause matters more, or less, than it usually does."""
    is_of_run: bool = False
    """It is about one run's toys, so a merge of several runs judges it afresh."""
    is_of_fits: bool = False
    """Each fit behind a result may find it, in words of its own. The result says it once."""


_WIDEN = "Widen it with bound() or --bound."
_MORE_TOYS = "Allow more toys and time, or merge runs with other seeds."

CATALOGUE = {
    # The run and its toys
    "out-of-toys": Entry(
        "The budget of toys ran out.",
        "Raise max_toys (--max-toys), or pyhf's ntoys.",
        is_of_run=True,
    ),
    "out-of-time": Entry(
        "The budget of time ran out.", "Raise max_seconds (--max-seconds).", is_of_run=True
    ),
    "interrupted": Entry(
        "The run was interrupted. If it has a run file, the same call resumes it.",
        "",
        is_of_run=True,
    ),
    "unfinished": Entry(
        "The run had not ended when this was saved.",
        "Repeat the call to resume it.",
        is_of_run=True,
    ),
    "goal-missed": Entry("The Monte Carlo error is above rtol.", _MORE_TOYS, is_of_run=True),
    "heavy-toys": Entry(
        "A few toys carry much of the result, so its error may be too small.",
        _MORE_TOYS,
        is_of_run=True,
    ),
    "no-hit": Entry(
        "No toy reached the threshold, so the result is only a bound.", _MORE_TOYS, is_of_run=True
    ),
    "out-of-reach": Entry(
        "The sampler found no way to the threshold: it may be out of reach.",
        "Check whether bounds cap the statistic.",
        is_of_run=True,
    ),
    "tail-not-covered": Entry(
        "The tail has more lobes than the sampler can cover, so p may be too small.",
        'Compare with method="plain" at a lower threshold.',
    ),
    "underflow": Entry(
        "The probability is too small for a float.",
        "Quote the significance, or its logarithm.",
        is_of_run=True,
    ),
    "band-is-bound": Entry(
        "No signal toy reached the low end of the band, which is only a bound there.",
        "A smaller rtol reaches farther.",
        is_serious=False,
        is_of_run=True,
    ),
    "run-file-stale": Entry(
        "The run file could not be written, so it is out of date.",
        "Make room for it, or save elsewhere.",
        is_serious=False,
        is_of_run=True,
    ),
    "run-file-ahead": Entry(
        "The run file holds a result from more toys than this one, and keeps it.",
        "See load().",
        is_serious=False,
        is_of_run=True,
    ),
    # Fits
    "fit-failed": Entry(
        "A fit to the observed data did not converge.", "Try other start values or bounds."
    ),
    "toy-fits-failed": Entry(
        "The fits of some toys did not converge. That is serious where they could move the result "
        "by more than its error.",
        "Give the parameters bounds, or look for huge systematics.",
        is_of_run=True,
    ),
    "local-minima": Entry(
        "The fits of some toys miss their best minima, even from more starts.",
        "In a workspace, look for huge or one-sided systematics. For a theory, give the parameters "
        "bounds, as narrow as they can be, and use scan() with many points.",
    ),
    "search-capped": Entry(
        "A search met its cap before it was complete.", "Narrow the ranges of the parameters."
    ),
    "noisy-theory": Entry(
        "The theory's predictions are rounded or noisy, which blurs every fit.",
        "Compute them to more digits.",
        is_of_fits=True,
    ),
    "undefined-theory": Entry(
        "The theory is undefined for some values of the parameters, and a fit cannot follow the "
        "edge of that region.",
        "Give bounds that keep to where it is defined.",
        is_serious=False,
    ),
    "no-hessian": Entry(
        "D has no positive curvature in some direction, so some errors are undefined.",
        "Fix the parameters that the data do not determine.",
        is_serious=False,
    ),
    # Ranges
    "poi-at-bound": Entry(
        "The best fit of the parameter of interest is at or near its upper bound, which caps the "
        "statistic of the data and of the toys.",
        _WIDEN,
        is_serious=False,
    ),
    "nuisance-at-bound": Entry(
        "A nuisance parameter sits on a bound that pyhf chose, which can fake a signal.",
        _WIDEN,
        is_of_fits=True,
    ),
    "endless-search": Entry(
        "A parameter has no effect under the null, so p depends on the range that is searched, "
        "and its range has no end.",
        "Give it bounds.",
    ),
    "limit-above-range": Entry(
        "A limit lies above the range of the parameter of interest. That is serious for the "
        "observed limit.",
        _WIDEN,
    ),
    "range-widened": Entry(
        "A limit lies above pyhf's default range of the parameter of interest, which was widened.",
        "To keep a range, set it with bound() or --bound.",
        is_serious=False,
    ),
    "range-reached": Entry(
        "The accepted values reach the end of a parameter's range, or of the grid.",
        "Unless that is a physical bound, widen it.",
        is_serious=False,
    ),
    "plateau": Entry(
        "The p-value stays so near the level over a stretch that the toys cannot tell its side.",
        "Ask for a smaller rtol, or see the scan and quote the wider choice.",
        is_of_run=True,
    ),
    "coarse-grid": Entry(
        "The grid is too coarse or too sparse for its contours.",
        "Give more points.",
        is_serious=False,
    ),
    # The model
    "negative-yield": Entry(
        "A fit makes a sample's yield negative, and that moves the result.",
        "Use clip=True (--clip), which keeps yields at or above 0 as ROOT's HistFactory does.",
        is_of_fits=True,
    ),
    "lost-uncertainty": Entry(
        "A stated uncertainty has no effect, because pyhf drops it.",
        "State it in another way, such as a histosys.",
        is_of_fits=True,
    ),
    "patchset-mismatch": Entry(
        "The patchset was made for another workspace, so its signal may be in the wrong place.",
        "Use the background-only workspace that was published with it.",
    ),
    "slow-model": Entry(
        "The model has modifiers that the compiled fit does not know, so it runs through pyhf's "
        "own prediction, which is far slower.",
        "For speed, express them by pyhf's own modifiers.",
        is_serious=False,
    ),
    "blinded": Entry(
        "Some data are predictions, so this is no observed result.",
        "Quote it as expected.",
        is_serious=False,
    ),
    # The question that was asked
    "models-swapped": Entry(
        "The null contains the alternative.", "Are the two the wrong way round?", is_serious=False
    ),
    "low-confidence": Entry(
        "The confidence level is below 50%.",
        "If the level of a test was meant, give 1 minus that.",
        is_serious=False,
    ),
    "largest-p-at-edge": Entry(
        "The largest p lies at the edge of a nuisance parameter's range, and so depends on it.",
        'Check that range, or choose the parameters with over=, or use nuisances="berger-boos".',
        is_serious=False,
    ),
    "nothing-to-draw": Entry(
        "The hybrid found no constrained parameter to draw, so p is the plug-in's.",
        "Give a nuisance parameter a Gaussian or Poisson input of its own, whose prediction is "
        "proportional to it.",
        is_serious=False,
    ),
    "many-nuisances": Entry(
        "The largest p over so many parameters cannot be found reliably, and means little.",
        "Choose the few that matter with over= (--over).",
    ),
    "part-failed": Entry(
        "A signal or region of an analysis could not be tested. The others went on.",
        "See its reason, and mend or leave out that part.",
    ),
    "part-imprecise": Entry(
        "A signal or region of an analysis has a result that is not precise.",
        "See the diagnostics of that part.",
        is_of_run=True,
    ),
    "format-1": Entry(
        "A warning from a run file of format 1, which stored no codes.", "Run the test again."
    ),
}


def diagnose(
    code: str,
    finding: str | None = None,
    *,
    remedy: str | None = None,
    is_serious: bool | None = None,
) -> Diagnostic:
    """The diagnostic of a code. A `finding` with names and numbers replaces its general meaning."""
    entry = CATALOGUE[code]
    message = f"{finding or entry.meaning} {remedy or entry.remedy}".rstrip()
    return Diagnostic(code, message, entry.is_serious if is_serious is None else is_serious)


def in_order(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Each once, the serious ones first."""
    kept: dict[object, Diagnostic] = {}
    for each in sorted(diagnostics, key=lambda each: not each.is_serious):
        kept.setdefault(each.code if CATALOGUE[each.code].is_of_fits else each, each)
    return tuple(kept.values())
