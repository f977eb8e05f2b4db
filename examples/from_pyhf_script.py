"""Moving a pyhf script over: only the import changes. The yields are invented."""

import pyhf

from pyhf_pvalues.infer import hypotest  # was: from pyhf.infer import hypotest

model = pyhf.simplemodels.uncorrelated_background(
    signal=[3.0, 2.5], bkg=[2.0, 0.8], bkg_uncertainty=[0.5, 0.3]
)
data = [2, 0, *model.config.auxdata]

for calctype, options in (("asymptotics", {}), ("toybased", {"seed": 1})):
    observed, expected = hypotest(
        1.0, data, model, calctype=calctype, return_expected_set=True, **options
    )
    band = ", ".join(f"{float(value):.4f}" for value in expected)
    print(f"{calctype}: CLs = {float(observed):.4f}, expected {band}")
