"""Each command and model option, against closed forms."""

import json
import math
from importlib.metadata import version

import pytest
from scipy import stats

NINE_ON_TWO = stats.poisson.sf(8, 2)
SIGNALS = "--patchset patchset.json --null-signal weak --signal strong --fix mu=1"


def near(result, field, exact):
    return result[field] == pytest.approx(exact, abs=4 * result[f"{field}_error"], rel=0.01)


@pytest.mark.parametrize(
    ("line", "exact"),
    [
        ("discovery count.json", NINE_ON_TWO),
        ("discovery count.json --method plain --observed SR=4", stats.poisson.sf(3, 2)),
        ("discovery count.json --measurement search --poi mu", NINE_ON_TWO),
        ("discovery background.json -p patch.json", NINE_ON_TWO),
        ("discovery background.json --patchset patchset.json --signal weak", NINE_ON_TWO),
        ("discovery uncertain.json --fix rate=1", stats.poisson.sf(8, 3)),
        ("discovery linear.py:free --poi a --bound a=0:", stats.norm.sf(3)),
        ("compare count.json --null mu=0", NINE_ON_TWO),
        (f"compare background.json {SIGNALS}", stats.poisson.sf(8, 3)),
        ("compare linear.py:origin linear.py:free", stats.chi2.sf(10, 2)),
        ("compare linear.py:null linear.py:free --bound a=0:inf", stats.norm.sf(3)),
        ("compare linear.py:null linear.py:free --fix a=1 --signed", stats.norm.sf(3)),
        ("compare linear.py:free --null a=0 --null b=0 --threshold 20", stats.chi2.sf(20, 2)),
        ("goodness-of-fit linear.py:origin --observed y=2", stats.chi2.sf(13, 2)),
        ("goodness-of-fit linear.py:null --fix b=5 --bound b=-1:5", stats.chi2.sf(25, 2)),
    ],
)
def test_p_values(answer, line, exact):
    assert near(answer(line), "p", exact)


def test_rfit_frees_a_systematic_within_its_range(answer):
    result = answer("discovery uncertain.json --rfit 'r*'")
    assert result["statistic"] == pytest.approx(2 * (9 * math.log(9 / 3) - 6), abs=1e-3)


def test_a_parameter_is_fixed_in_those_of_two_workspaces_that_have_it(answer):
    result = answer("compare count.json uncertain.json --fix mu=0 --fix rate=1")
    gain = 2 * (stats.poisson.logpmf(9, 3) - stats.poisson.logpmf(9, 2))
    assert result["statistic"] == pytest.approx(gain - 1)  # the constraint costs 1


def test_a_range_is_widened_before_a_value_is_fixed(answer):
    result = answer("goodness-of-fit count.json --fix mu=12 --bound mu=:20 --observed SR=30")
    assert result["statistic"] == pytest.approx(2 * (30 * math.log(30 / 38) + 8))


def test_both_signals_of_a_workspace_on_standard_input(answer, folder):
    result = answer(f"compare - {SIGNALS}", input=(folder / "background.json").read_text())
    assert near(result, "p", stats.poisson.sf(8, 3))


def test_exclusion(answer):
    result = answer("exclusion count.json --observed SR=1 --test-poi 2")
    assert near(result, "cls", stats.poisson.cdf(1, 8) / stats.poisson.cdf(1, 2))


def test_upper_limit(answer):
    result = answer("upper-limit count.json --observed SR=0 --level 0.1")
    assert near(result, "limit", -math.log(0.1) / 3)


def test_interval(answer):
    result = answer("interval linear.py:free --poi a --confidence 0.9")
    assert near(result, "lower", 3 - stats.norm.isf(0.05))
    assert near(result, "upper", 3 + stats.norm.isf(0.05))


def test_merge(run, answer):
    jobs = [answer(f"discovery count.json --save {seed}.run", seed) for seed in (1, 2)]
    merged = json.loads(run("merge 1.run 2.run --json").stdout)
    assert merged["n_toys"] == sum(job["n_toys"] for job in jobs)
    assert near(merged, "p", NINE_ON_TWO)
    assert "2 merged runs" in run("merge 1.run 2.run").stdout


def test_version(run):
    assert run("--version").stdout == f"pyhf-pvalues {version('pyhf_pvalues')}\n"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("discovery missing.json", "missing.json"),
        ("discovery count.json --fix mv=1", "Did you mean 'mu'?"),
        ("discovery count.json --fix mu", "NAME=V"),
        ("discovery count.json --bound mu=1", "NAME=LO:HI"),
        ("discovery count.json --bound mu=2:1", "wrong way round"),
        ("discovery count.json --bound mu=nan:1", "'mu'"),
        ("discovery count.json --observed SR=1,x", "CHANNEL=N,N"),
        ("discovery count.json --observed SR=1,2", "'SR'"),
        ("discovery count.json --observed SR=-1", "'SR'"),
        ("discovery count.json --signal weak", "--patchset"),
        ("discovery background.json --patchset patchset.json", "'weak', 'strong'"),
        ("discovery count.json --rtol -1", "rtol"),
        ("discovery count.json --seed -1", "seed"),
        ("discovery count.json --workers 0", "workers"),
        ("discovery count.json --scheduler ''", "scheduler"),
        ("upper-limit count.json --level 0.95", "level"),
        ("compare count.json", "two models"),
        ("compare count.json count.json --null mu=0", "two models"),
        ("compare count.json --null-signal weak", "--patchset"),
        ("merge count.json", "count.json"),
    ],
)
def test_bad_input(run, line, said):
    outcome = run(line)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert said in outcome.stderr.splitlines()[-1]


def test_names_in_errors_cannot_steer_the_terminal(run):
    assert r"a\x1b[2J.json" in run(["discovery", "a\x1b[2J.json"]).stderr
