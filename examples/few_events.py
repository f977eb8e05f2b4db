"""A search with almost no background, where the asymptotic formulae mislead.

The yields are invented. With no event seen, the formulae exclude signals that toys do not: CLs is
exp(−signal) here, so no limit at 95% CL can be below 3.0 events.
"""

import pyhf

import pyhf_pvalues as pv

# With one signal event, mu counts events.
counting = pyhf.simplemodels.uncorrelated_background(signal=[1.0], bkg=[0.3], bkg_uncertainty=[0.1])

print(pv.upper_limit(pv.from_pyhf(counting, data=[0]), rtol=0.02, seed=1))
