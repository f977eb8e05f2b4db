"""Mixtures of tilts of the null and of normal distributions in y."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_pvalues._arrays import Floats
from pyhf_pvalues._sampling.latent import Latent


@dataclass(frozen=True, eq=False)
class Normal:
    """Unit widths about `mean`, but for the `scales` along some orthonormal `axes`."""

    mean: Floats
    axes: Floats
    scales: Floats

    def transform(self, normals: Floats) -> Floats:
        return self.mean + normals + (normals @ self.axes.T * (self.scales - 1)) @ self.axes

    def log_ratio(self, y: Floats) -> Floats:
        """Of this density over the null's."""
        along = y @ self.axes.T - self.axes @ self.mean
        offset = self.mean @ self.mean / 2 + np.log(self.scales).sum()
        return np.asarray(y @ self.mean + along**2 @ (1 - self.scales**-2) / 2 - offset)


class Candidates(NamedTuple):
    """Independent draws from a mixture."""

    y: Floats
    data: Floats
    log_weight: Floats
    relative: Floats
    """Each component's density over the mixture's, by component and draw."""


@dataclass(frozen=True, eq=False)
class Mixture:
    tilts: Floats
    """Their means. The first is the null itself."""
    normals: tuple[Normal, ...]
    shares: Floats
    """Of the tilts, then of the normals."""

    @classmethod
    def null(cls, size: int) -> "Mixture":
        return cls(np.zeros((1, size)), (), np.ones(1))

    @property
    def log_heaviest(self) -> float:
        return float(-np.log(self.shares[0]))

    def draw(self, latent: Latent, rng: np.random.Generator, n: int) -> tuple[Floats, Floats]:
        candidates = self.candidates(latent, rng, n)
        return candidates.data, candidates.log_weight

    def merged(self, other: "Mixture") -> "Mixture":
        """Half of each."""
        own, others = (np.split(each.shares / 2, [len(each.tilts)]) for each in (self, other))
        shares = np.concatenate([own[0], others[0], own[1], others[1]])
        return Mixture(np.vstack([self.tilts, other.tilts]), self.normals + other.normals, shares)

    def candidates(self, latent: Latent, rng: np.random.Generator, n: int) -> Candidates:
        which = np.searchsorted(np.cumsum(self.shares)[:-1], rng.random(n))
        normals = rng.standard_normal((n, latent.size))
        y, data = np.empty_like(normals), np.empty_like(normals)
        rows = np.flatnonzero(which < len(self.tilts))
        y[rows], data[rows] = latent.tilt(self.tilts, which[rows], normals[rows])
        for index, normal in enumerate(self.normals, start=len(self.tilts)):
            rows = np.flatnonzero(which == index)
            y[rows] = normal.transform(normals[rows])
        rows = np.flatnonzero(which >= len(self.tilts))
        data[rows] = latent.standardise(y[rows])
        return self.weigh(latent, y, data)

    def weigh(self, latent: Latent, y: Floats, data: Floats) -> Candidates:
        ratios = latent.log_ratios(self.tilts, data)
        if self.normals:
            ratios = np.vstack([ratios, *(normal.log_ratio(y) for normal in self.normals)])
        log_unit = ratios.max(axis=0)
        ratios -= log_unit
        np.exp(ratios, out=ratios)
        total = self.shares @ ratios
        ratios /= total
        return Candidates(y, data, -log_unit - np.log(total), ratios)
