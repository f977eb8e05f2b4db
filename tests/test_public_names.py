"""What is released stays: a name may be added here, but never removed."""

import inspect
import pkgutil
from dataclasses import fields

import pytest

import pyhf_pvalues as pv

TOY_RESULT = """test model method rtol seed n_toys n_failed n_calls precise warnings
    diagnostics version"""
FIELDS = {
    "Fit": "model parameters errors pulls deviance converged diagnostics version",
    "PValue": f"""{TOY_RESULT} statistic threshold log_p relative_error is_upper_bound p p_error
        significance significance_two_sided p_asymptotic significance_asymptotic dof generated_at
        toys nuisances p_plug_in p_plug_in_error""",
    "Coverage": f"""{TOY_RESULT} poi confidence at asymptotic asymptotic_error toys toys_error
        n_experiments""",
    "Exclusion": f"""{TOY_RESULT} poi poi_test statistic cls cls_error clsb clsb_error clb
        clb_error is_upper_bound expected expected_error cls_asymptotic clsb_asymptotic
        clb_asymptotic expected_asymptotic generated_at toys""",
    "Limit": f"""{TOY_RESULT} poi level limit limit_error expected expected_error
        limit_asymptotic expected_asymptotic scan excluded""",
    "Interval": f"""{TOY_RESULT} poi confidence best_fit lower lower_error upper upper_error
        lower_asymptotic upper_asymptotic scan pieces pieces_error""",
    "Region": f"""{TOY_RESULT} points p p_error p_asymptotic best_fit confidence contours
        contours_asymptotic""",
    "Grid": f"{TOY_RESULT} level labels coordinates results limits failed changes_side",
    "ModelIndependent": f"{TOY_RESULT} level luminosity rows failed",
    "ExpectedSignificance": f"""{TOY_RESULT} poi poi_true expected expected_error
        expected_asymptotic is_lower_bound generated_at toys""",
}
FIELDS["GlobalPValue"] = (
    f"{FIELDS['PValue']} best local statistics trials_factor trials_factor_error"
)
for name in ("Exclusion", "Limit", "Interval", "Region"):
    FIELDS[name] += " nuisances"
SIGNATURES = {
    "from_pyhf": "source data measurement patches poi patchset signal verify clip",
    "signals": "source patchset region data measurement patches poi verify clip",
    "Model": "theory parameters inputs poi jacobian vectorized name",
    "Parameter": "start bounds",
    "Input": "name value syst",
    "Gaussian": "name value sigma syst",
    "AsymmetricGaussian": "name value plus minus syst",
    "CorrelatedGaussian": "names values covariance syst",
    "Poisson": "name count",
    "fit": "model minimizer",
    "compare": "null alternative signed threshold options",
    "coverage": "model at confidence options",
    "discovery": "model options",
    "goodness_of_fit": "model options",
    "exclusion": "model poi_test options",
    "upper_limit": "model level options",
    "interval": "model confidence options",
    "exclusion_grid": "signals level limits options",
    "model_independent": "source channels luminosity level options",
    "expected_significance": "model poi_true options",
    "global_discovery": "signals options",
    "region": "model points confidence options",
    "load": "path",
    "merge": "runs",
}


def public(names):
    return {name for name in names if not name.startswith("_")}


def test_the_top_level():
    assert set(pv.__all__) == {*FIELDS, *SIGNATURES, "Diagnostic", "PValueError", "PValueWarning"}
    assert all(getattr(pv, name).__doc__ for name in pv.__all__)


def test_the_modules():
    assert public(each.name for each in pkgutil.iter_modules(pv.__path__)) == {"infer", "plot"}
    assert set(pv.infer.__all__) == {"ToyCalculator", "hypotest", "upper_limit"}
    assert set(pv.plot.__all__) == {
        "contour",
        "distribution",
        "region",
        "result",
        "scan",
        "significance",
    }


def test_the_members_of_a_model():
    members = "bound deviance fix name observe parameters poi predict rfit scan"
    members += " asimov blind scale with_poi without"
    assert public(dir(pv.Model)) == set(members.split())


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_arguments(name):
    assert list(inspect.signature(getattr(pv, name)).parameters) == SIGNATURES[name].split()


@pytest.mark.parametrize("name", FIELDS)
def test_the_fields(name):
    assert public(each.name for each in fields(getattr(pv, name))) == set(FIELDS[name].split())


def test_the_options():
    options = inspect.signature(pv.compare).parameters["options"].annotation.__args__[0]
    names = "rtol max_toys max_seconds seed method generate_at minimizer workers executor save"
    assert set(options.__annotations__) == {*names.split(), "progress", "nuisances", "over", "beta"}
