"""Confidence regions for two-flavour neutrino oscillations, from toys and from Wilks' theorem.

The experiment is like the toy of Feldman and Cousins (arXiv:physics/9711021), with invented counts.
Where the oscillation is fast, a fluctuation can be fitted by many values of Δm², and Wilks' regions
are too small. Where it is slow, only one combination of the parameters matters, and they are too
large. It needs the `plot` extra, and writes neutrino_oscillation.png.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import pyhf_pvalues as pv

ENERGIES = np.linspace(10, 60, 6)  # the edges of the bins, in GeV
NEAREST, FARTHEST = 0.6, 1.0  # the flight paths are uniform between these, in km
FLUX, BACKGROUND = 10_000, 100  # in each bin, if all neutrinos or none changed flavour
COUNTS = [124, 131, 112, 117, 99]


def mean_oscillation(log_dm2):
    """sin²(1.27 Δm² L / E) in each bin, averaged over the flight path and the energy."""
    energies = np.linspace(ENERGIES[:-1], ENERGIES[1:], 401)[1::2].T
    phase = np.multiply.outer(2 * 1.27 * 10**log_dm2, 1 / energies)
    mean_cosine = (np.sin(phase * FARTHEST) - np.sin(phase * NEAREST)) / (FARTHEST - NEAREST)
    return (1 - mean_cosine / phase).mean(axis=-1) / 2


KNOTS = np.linspace(0, 3, 1500)
OSCILLATION = CubicSpline(KNOTS, mean_oscillation(KNOTS))


def events(log_mixing, log_dm2):
    """The parameters are log₁₀ sin²2θ and log₁₀ Δm², in eV²."""
    return {"events": BACKGROUND + FLUX * 10 ** log_mixing[:, None] * OSCILLATION(log_dm2)}


model = pv.Model(
    events,
    parameters={
        "log_mixing": pv.Parameter(-2, bounds=(-4, 0)),
        "log_dm2": pv.Parameter(1.5, bounds=(0, 3)),
    },
    inputs=[pv.Poisson("events", COUNTS)],
    vectorized=True,
    name="two-flavour oscillation",
)


if __name__ == "__main__":
    points = {"log_mixing": np.linspace(-3, -1, 40), "log_dm2": np.linspace(0.4, 3, 40)}
    print(result := pv.region(model, points, confidence=(0.6827, 0.9), seed=1))
    ax = pv.plot.region(result)
    ax.set(xlabel=r"$\log_{10} \sin^2 2\theta$", ylabel=r"$\log_{10}(\Delta m^2 / \mathrm{eV}^2)$")
    ax.figure.savefig("neutrino_oscillation.png", dpi=150)
