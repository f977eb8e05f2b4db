"""A flavour fit with twelve parameters: what can be said of a new phase in B mixing?

The measurements are invented, and the formulae simplified. Theory errors (`syst`) are RFit ranges,
and each adds a parameter. sin 2β cannot tell a phase from its mirror image, so there are two
solutions. It takes about a minute. Give a file name to have the plots saved there.
"""

import sys

import numpy as np

import pyhf_pvalues as pv
from pyhf_pvalues import plot


def observables(A, rho, eta, phase, size, f_B, xi, B_K):
    """New physics multiplies the amplitude of B mixing by size × exp(i phase)."""
    wolfenstein_lambda = 0.225
    beta, side = np.arctan2(eta, 1 - rho), np.hypot(1 - rho, eta)
    return {
        "Vcb": A * wolfenstein_lambda**2,
        "Vub": A * wolfenstein_lambda**3 * np.hypot(rho, eta),
        "gamma": np.degrees(np.arctan2(eta, rho)),
        "sin 2beta": np.sin(2 * beta + phase),
        "Delta m_d": 17.6 * size * (A * side * f_B / xi) ** 2,
        "Delta m_s": 343 * (A * f_B) ** 2,
        "epsilon_K": 10.5 * B_K * A**2 * eta * (1.3 * A**2 * (1 - rho) + 0.4),
        "f_B": f_B,
        "xi": xi,
        "B_K": B_K,
    }


model = pv.Model(
    observables,
    parameters={
        "A": pv.Parameter(0.8, (0.6, 1.0)),
        "rho": pv.Parameter(0.15, (0.0, 0.4)),
        "eta": pv.Parameter(0.35, (0.2, 0.6)),
        "phase": pv.Parameter(0.0, (-0.6, 2.0)),
        "size": pv.Parameter(1.0, (0.4, 1.8)),
        "f_B": pv.Parameter(0.27, (0.2, 0.35)),
        "xi": pv.Parameter(1.2, (1.0, 1.4)),
        "B_K": pv.Parameter(0.76, (0.5, 1.0)),
    },
    inputs=[
        pv.Gaussian("Vcb", 41.5e-3, 0.4e-3, syst=0.5e-3),
        pv.Gaussian("Vub", 4.15e-3, 0.10e-3, syst=0.15e-3),
        pv.AsymmetricGaussian("gamma", 67.0, plus=3.5, minus=4.0),
        pv.Gaussian("sin 2beta", 0.66, 0.015),
        pv.Gaussian("Delta m_d", 0.507, 0.004),
        pv.Gaussian("Delta m_s", 17.77, 0.02),
        pv.Gaussian("epsilon_K", 2.23, 0.02, syst=0.10),
        pv.CorrelatedGaussian.from_correlation(
            ["f_B", "xi"], [0.274, 1.21], [0.006, 0.015], [[1, -0.4], [-0.4, 1]]
        ),
        pv.Gaussian("B_K", 0.76, 0.01, syst=0.02),
    ],
    poi="phase",
    name="B mixing",
)


def tauonic_rate(A, rho, eta, f_B):
    """The branching ratio of B → τν in units of 10⁻⁴, which is not among the inputs."""
    return 0.9 * (A * np.hypot(rho, eta) / 0.32 * f_B / 0.274) ** 2


if __name__ == "__main__":
    run = {"rtol": 0.1, "seed": 1}
    # Is there no new phase? RFit errors mean "anywhere in the range", so take the largest p.
    print(pv.compare(model.fix(phase=0), model, nuisances="supremum", over="*_syst", **run), "\n")

    # The 1 − CL curve about each solution, and the first solution in two dimensions.
    phases = [np.linspace(start, start + 0.3, 16) for start in (-0.36, 1.34)]
    curves = [pv.region(model, {"phase": each}, **run) for each in phases]
    grid = {"phase": np.linspace(-0.34, -0.04, 11), "size": np.linspace(0.8, 1.2, 9)}
    plane = pv.region(model, grid, **run)
    print(*curves, plane, sep="\n\n", end="\n\n")

    print(pv.interval(model.with_poi("B → τν", tauonic_rate, bounds=(0.5, 2)), **run))

    if sys.argv[1:]:
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, 3, figsize=(16, 5), layout="constrained")
        for result, ax in zip([*curves, plane], axes, strict=True):
            plot.region(result, ax)
        figure.savefig(sys.argv[1])
