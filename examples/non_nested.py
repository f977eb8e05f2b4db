"""Two models of which neither contains the other, so that no asymptotic formula applies.

Does a spectrum fall as an exponential or as a power? The counts are invented.
"""

import numpy as np

import pyhf_pvalues as pv

ENERGY = np.arange(1.0, 9.0)
SPECTRUM = [pv.Poisson("spectrum", [212, 58, 24, 15, 8, 7, 3, 4])]


def exponential(height, slope):
    return {"spectrum": height * np.exp(-slope * (ENERGY - 1))}


def power_law(height, index):
    return {"spectrum": height * ENERGY**-index}


height = pv.Parameter(200, bounds=(1, 1000))
null = pv.Model(exponential, {"height": height, "slope": pv.Parameter(1, (0, 5))}, SPECTRUM)
alternative = pv.Model(power_law, {"height": height, "index": pv.Parameter(2, (0, 5))}, SPECTRUM)

if __name__ == "__main__":
    print(pv.compare(null, alternative, rtol=0.05, seed=1))
