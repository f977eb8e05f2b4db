"""The paper's tables, the closed forms far into the tail, and the reference discoveries."""

import json

import pyhf
import pytest

import pyhf_pvalues as pv
from tests.inference.known import RUN, assert_p
from validation.exact import Counting
from validation.problems import PAPER, gaussian


@pytest.mark.parametrize("row", PAPER[1::2], ids=lambda row: row.name)
def test_the_tables_of_the_paper(row):
    """Those at 3σ and 5σ. `validation.paper` runs all."""
    result = row.run(**RUN | {"rtol": 0.01, "max_toys": row.paper_evaluations["geometric"]})
    assert_p(result, row.p, row.p_error, slack=0.005)


@pytest.mark.parametrize("sigmas", range(1, 8))
def test_the_closed_forms(sigmas):
    ordering = gaussian.mass_ordering(distance=36, statistic=12 * sigmas - 36, rtol=0.01)
    for problem in (gaussian.on_bound(sigmas, rtol=0.01), ordering):
        assert problem.significance == pytest.approx(sigmas)
        assert_p(problem.run(**RUN | {"rtol": problem.rtol}), problem.p, slack=0.005)


def discoveries(shared, name):
    return json.loads((shared / "reference" / f"{name}.json").read_text())["discovery"]


def test_counting_experiments(shared):
    for row in discoveries(shared, "counting"):
        model = Counting(row["signal"], row["bkg"], row["bkg_uncertainty"], row["observed"]).model()
        result = pv.discovery(model, **RUN | {"rtol": 0.01})
        assert result.statistic == pytest.approx(row["statistic"], abs=1e-3)
        assert_p(result, row["p0"])


@pytest.mark.slow
def test_public_workspaces(shared):
    for row in discoveries(shared, "workspaces"):
        path, patches = shared / "workspaces" / f"{row['workspace']}.json", []
        if (patchset := path.with_suffix(".patchset.json")).exists():
            patches = pyhf.PatchSet(json.loads(patchset.read_text())).patches[:1]
        model = pv.from_pyhf(path, patches=patches).observe(row["observed"])
        result = pv.discovery(model, **RUN)
        assert result.statistic == pytest.approx(row["statistic"], abs=1e-3)
        assert_p(result, *row["p0"])
