"""A global fit in the style of the CKM fits: is there a new phase in B mixing?

The measurements are invented, and the formulae simplified. Theory errors (`syst`) are RFit ranges,
within which a prediction moves for free. That breaks Wilks' theorem.
"""

import numpy as np

import pyhf_pvalues as pv


def unitarity_triangle(A, rho, eta, phase):
    """NumPy's functions let one call serve a whole batch of toys."""
    wolfenstein_lambda = 0.225
    beta, gamma = np.arctan2(eta, 1 - rho), np.arctan2(eta, rho)
    return {
        "Vcb": A * wolfenstein_lambda**2,
        "Vub": A * wolfenstein_lambda**3 * np.hypot(rho, eta),
        "Vtd/Vts": wolfenstein_lambda * np.hypot(1 - rho, eta),
        "sin 2beta": np.sin(2 * beta + phase),
        "gamma": np.degrees(gamma),
    }


model = pv.Model(
    unitarity_triangle,
    parameters={
        "A": pv.Parameter(0.8, bounds=(0.5, 1.2)),
        "rho": pv.Parameter(0.15, bounds=(-0.5, 0.8)),
        "eta": pv.Parameter(0.35, bounds=(0.05, 1.0)),
        "phase": pv.Parameter(0.0, bounds=(-0.6, 0.6)),
    },
    inputs=[
        pv.Gaussian("Vcb", 41.5e-3, 0.4e-3, syst=0.5e-3),
        pv.Gaussian("Vub", 4.25e-3, 0.12e-3, syst=0.15e-3),
        pv.Gaussian("Vtd/Vts", 0.207, 0.002, syst=0.004),
        pv.Gaussian("sin 2beta", 0.69, 0.015),
        pv.AsymmetricGaussian("gamma", 67.0, plus=3.5, minus=4.0),
    ],
)

if __name__ == "__main__":
    print(pv.fit(model), end="\n\n")
    print(pv.compare(model.fix(phase=0), model, rtol=0.03, seed=1))
