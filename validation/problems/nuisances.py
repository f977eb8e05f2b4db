"""Models whose largest p, hybrid p or coverage is known from sums and closed forms."""

import math

import numpy as np
from scipy import special, stats

import pyhf_pvalues as pv

_TIE = 1e-7


def _deviance(count, rate):
    return 2 * special.kl_div(count, rate)


class OnOff:
    """`on` events at the rate s + b, and `off` events at the rate `exposure` × b."""

    def __init__(self, on, off, exposure, bounds=(0.05, 25.0)):
        self.on, self.off, self.exposure, self.bounds = on, off, exposure, bounds
        self.model = pv.Model(
            lambda s, b: [s + b, exposure * b],
            {"s": pv.Parameter(1.0, (0, 500)), "b": pv.Parameter(np.mean(bounds), bounds)},
            [pv.Poisson("on", on), pv.Poisson("off", off)],
            poi="s",
        )

    def _null(self, on, off, b=None):
        b = np.clip((on + off) / (1 + self.exposure), *self.bounds) if b is None else b
        return _deviance(on, b) + _deviance(off, self.exposure * b)

    def q0(self, on, off):
        b = np.clip(off / self.exposure, *self.bounds)
        return np.where(on > b, self._null(on, off) - _deviance(off, self.exposure * b), 0)

    def p(self, b):
        """At each of these backgrounds."""
        counts, b = np.arange(8 * self.bounds[1] + 60), np.atleast_1d(b)[:, None]
        is_hit = self.q0(counts[:, None], counts) >= self.q0(self.on, self.off) - _TIE
        on, off = stats.poisson.pmf(counts, b), stats.poisson.pmf(counts, self.exposure * b)
        return ((on @ is_hit) * off).sum(axis=1)

    @property
    def plug_in(self):
        return self.p(np.clip((self.on + self.off) / (1 + self.exposure), *self.bounds))[0]

    def largest(self, beta=0.0):
        b = np.linspace(*np.sqrt(self.bounds), 2000) ** 2
        rise = self._null(self.on, self.off, b) - self._null(self.on, self.off)
        return self.p(b[rise <= stats.chi2.isf(beta, 1)]).max() + beta

    @property
    def hybrid(self):
        """q0 grows with the count, so this is its tail, averaged over the gamma posterior of b."""
        b = np.linspace(*self.bounds, 200_001)
        prior = stats.poisson.pmf(self.off, self.exposure * b)
        return float(prior @ stats.poisson.sf(self.on - 1, b) / prior.sum())

    def _profile(self, s):
        """All likely data sets, with their fits of b and their statistics at this signal."""
        on, off = (each.ravel() for each in np.mgrid[:90, :90].astype(float))
        total, rest = 1 + self.exposure, on + off - (1 + self.exposure) * s
        b = np.clip((rest + np.sqrt(rest**2 + 4 * total * off * s)) / (2 * total), *self.bounds)
        t = _deviance(on, s + b) + _deviance(off, self.exposure * b) - self._null(on, off)
        return on, off, b, t + self.q0(on, off)

    def _chances(self, on, off, s, b):
        return stats.poisson.pmf(on, s + b) * stats.poisson.pmf(off, self.exposure * b)

    def largest_at(self, s, beta=0.0):
        """The largest Feldman-Cousins p of a signal. The range of b must be short."""
        on, off, fitted, t = self._profile(s)
        (seen,) = np.flatnonzero((on == self.on) & (off == self.off))
        b = np.append(fitted[seen], np.linspace(*self.bounds, 400))
        d = _deviance(self.on, s + b) + _deviance(self.off, self.exposure * b)
        b, is_hit = b[d - d[0] <= stats.chi2.isf(beta, 1), None], t >= t[seen] - _TIE
        return min(self._chances(on[is_hit], off[is_hit], s, b).sum(axis=1).max() + beta, 1)

    def hybrid_at(self, s):
        """The hybrid's Feldman-Cousins p of a signal, and its CLs."""
        on, off, _, t = self._profile(s)
        on, t, b = on[off == self.off], t[off == self.off], np.linspace(*self.bounds, 2001)
        prior = stats.poisson.pmf(self.off, self.exposure * b)
        signal, background = (
            stats.poisson.pmf(on[:, None], each + b) @ prior / prior.sum() for each in (s, 0)
        )
        cls = signal[: self.on + 1].sum() / background[: self.on + 1].sum()
        return float(signal @ (t >= t[self.on] - _TIE)), float(cls)

    def coverage(self, s, b, confidence):
        """Of the asymptotic and the plug-in interval for s."""
        on, off, fitted, t = self._profile(s)
        chances = self._chances(on, off, s, b)
        likely = np.flatnonzero(chances > 1e-6)
        p = np.array([self._chances(on, off, s, fitted[i]) @ (t >= t[i] - _TIE) for i in likely])
        by_wilks = chances @ (t < stats.chi2.ppf(confidence, 1))
        return float(by_wilks), float(chances[likely] @ (p > 1 - confidence))


def ranges(n_inputs: int, half_width: float, statistic: float) -> tuple[pv.Model, float]:
    """Unit Gaussians with RFit ranges about known values, and the largest p of their χ².

    That is at any corner. There each input adds nothing, or the square of how far it lies beyond
    the near or the far end of its range. The far ends are left out: keep `half_width` above 2.
    """
    values = [half_width + math.sqrt(statistic), *[0.0] * (n_inputs - 1)]
    inputs = [pv.Gaussian(f"x{i}", each, 1.0, syst=half_width) for i, each in enumerate(values)]
    model = pv.Model(lambda a: [a] * n_inputs, {"a": 0.0}, inputs).fix(a=0)
    beyond = np.arange(1, n_inputs + 1)
    return model, float(stats.binom.pmf(beyond, n_inputs, 0.5) @ stats.chi2.sf(statistic, beyond))


def averaged(n_inputs: int, half_width: float, statistic: float) -> tuple[pv.Model, float]:
    """A signal plus RFit offsets in one unit Gaussian, and the largest p of q0.

    That is the normal tail, at the one corner where all offsets are at their upper ends.
    """
    names = [f"d{i}" for i in range(n_inputs)]
    parameters = {name: pv.Parameter(0, (-half_width, half_width)) for name in names}
    model = pv.Model(
        lambda s, **offsets: [s + sum(offsets.values())],
        {"s": pv.Parameter(1, (0, 100)), **parameters},
        [pv.Gaussian("x", n_inputs * half_width + math.sqrt(statistic), 1.0)],
        poi="s",
    )
    return model, float(stats.norm.sf(math.sqrt(statistic)))


def linear(n_nuisances: int, sigmas: float, seed: int = 0) -> pv.Model:
    """Gaussian data, linear in a signal and in measured nuisance parameters: Wilks is exact."""
    effects = np.random.default_rng(seed).normal(size=n_nuisances) / math.sqrt(n_nuisances)
    names = [f"n{i}" for i in range(n_nuisances)]

    def theory(s, **nuisances):
        shift = sum(effect * nuisances[name] for effect, name in zip(effects, names, strict=True))
        return {"x": s + shift, **{f"{name}_aux": nuisances[name] for name in names}}

    inputs = [pv.Gaussian(f"{name}_aux", 0.0, 1.0) for name in names]
    return pv.Model(
        theory,
        {"s": pv.Parameter(1, (-100, 100)), **dict.fromkeys(names, pv.Parameter(0, (-60, 60)))},
        [pv.Gaussian("x", sigmas * math.sqrt(1 + effects @ effects), 1.0), *inputs],
        poi="s",
    )
