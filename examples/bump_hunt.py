"""A bump of unknown mass: the local p-value, and the global one with the look-elsewhere effect.

The counts are invented. The mass has no effect without a signal, so Wilks' theorem does not apply
to it, and every toy is searched over the whole range.
"""

import numpy as np

import pyhf_pvalues as pv

MASSES = np.linspace(105, 162, 20)
WIDTH = 3.0
COUNTS = [205, 176, 178, 149, 151, 130, 121, 131, 140, 106, 84, 86, 70, 69, 55, 60, 46, 48, 38, 39]


def spectrum(background, signal, mass):
    """Each parameter is an array with one entry a toy; `outer` puts the bins on a second axis."""
    falling = np.exp(-(MASSES - 105) / 34)
    bump = np.exp(-0.5 * (np.subtract.outer(mass, MASSES) / WIDTH) ** 2)
    return {"counts": np.outer(background, falling) + signal[:, None] * bump}


model = pv.Model(
    spectrum,
    parameters={
        "background": pv.Parameter(200, bounds=(50, 500)),
        "signal": pv.Parameter(10, bounds=(0, 200)),
        "mass": pv.Parameter(130, bounds=(108, 159)),
    },
    inputs=[pv.Poisson("counts", COUNTS)],
    vectorized=True,
)

if __name__ == "__main__":
    mass = pv.fit(model.scan(100)).parameters["mass"]
    at_peak = model.fix(mass=mass)
    print(f"Local, as if the mass of {mass:.1f} had been known:\n")
    print(pv.compare(at_peak.fix(signal=0), at_peak, rtol=0.05, seed=1))
    print("\nGlobal:\n")
    print(pv.compare(model.fix(signal=0), model, rtol=0.1, seed=1))
