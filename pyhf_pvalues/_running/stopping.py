"""How many toys to add, and when to stop."""

from collections.abc import Sequence

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._running.run import Run, Stopped
from pyhf_pvalues._running.stream import Stream
from pyhf_pvalues._sampling.estimator import Tail

_MOST_AT_FIRST = 4096
_HITLESS = 20_000  # importance-sampled toys without a hit, after which more would not help


def sample_tails(run: Run, streams: Sequence[Stream], fewest: float = 0) -> None:
    """Until the product or ratio of the streams' tails has the error that was asked for."""
    rtol = run.settings.rtol
    # Too few toys would not meet the rare heavy weights, and stop with too small an error.
    first = max(fewest, np.clip(0.1 / rtol**2, 512, _MOST_AT_FIRST))
    sizes = {stream: max(first, stream.record.n_pilot) for stream in streams}
    while True:
        run.grow(sizes)
        tails, counts = [each.tail() for each in streams], [len(each.toys) for each in streams]
        if (combined := shortfall(tails, rtol)) <= 1:
            return
        is_hitless = [t.is_upper_bound and n > _HITLESS for t, n in zip(tails, counts, strict=True)]
        if any(is_hitless) and run.settings.method != "plain":
            raise Stopped("The sampler found no way to the threshold: it may be out of reach.")
        if combined > 100 and any(tail.p == 0 for tail in tails) and max(counts) >= _MOST_AT_FIRST:
            raise Stopped("p is too small for a float, and more toys would hardly move its sigmas.")
        factors = _growth(tails, counts, rtol)
        run.outlook = run.n_toys + int(np.maximum(factors - 1, 0) @ counts)
        if any(tail.is_upper_bound for tail in tails):
            run.outlook = None
        # Far from the goal, the error itself is rough: go part of the way, and look again.
        steps = np.minimum(factors * (1.02 if combined < 3 else 0.7), 6)
        steps[factors.argmax()] = max(steps[factors.argmax()], 1.05)
        sizes = dict(zip(streams, steps * counts, strict=True))


def shortfall(tails: Sequence[Tail], rtol: float) -> float:
    """At most 1 where the tails together reach `rtol`, and each error can be trusted."""
    together = sum(tail.relative_error**2 for tail in tails) / rtol**2
    return max(together, *(tail.shortfall(rtol) for tail in tails))


def _growth(tails: Sequence[Tail], counts: Sequence[int], rtol: float) -> Floats:
    """The fewest toys in all go to each stream in line with its error per toy."""
    per_toy = np.array([tail.relative_error for tail in tails]) * np.sqrt(counts)
    needed = per_toy * per_toy.sum() / rtol**2
    return np.asarray(np.maximum(needed / counts, [tail.shortfall(rtol) for tail in tails]))
